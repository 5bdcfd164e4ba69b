"""A measured figure beside its target, and the yardstick T."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from experiments import measurements
from experiments.processes import isolated

_REFERENCE_T = 0.26  # Seconds: the T for which the targets in microseconds are stated.


@dataclass(frozen=True)
class Row:
    """One line of the benchmark. Without a finite limit it only reports its figure."""

    what: str
    value: float
    unit: str
    detail: str = ""
    at_most: float = math.inf
    at_least: float = -math.inf

    @property
    def is_met(self) -> bool:
        return self.at_least <= self.value <= self.at_most

    def __str__(self) -> str:
        target = ""
        if math.isfinite(self.at_most):
            target += f"≤ {self.at_most:g}"
        if math.isfinite(self.at_least):
            target += f"≥ {self.at_least:g}"
        verdict = ""
        if target:
            verdict = "met" if self.is_met else "MISSED"
        figure = f"{self.value:.3g} {self.unit}"
        return f"{self.what:56} {figure:12} {target:8} {verdict:7} {self.detail}".rstrip()


def unit() -> float:
    """T, the seconds of one DGEMM now. Take it beside each measurement, as machines drift."""
    return isolated(measurements.dgemm)


def require_same(found: float, expected: float) -> None:
    """Refuse a comparison with a baseline whose solution has another norm than ours."""
    if not math.isclose(found, expected, rel_tol=1e-8):
        raise RuntimeError(f"a baseline solves another problem: norm {found}, not {expected}")


def alternating(rounds: int, *runs: Callable[[], dict[str, float]]) -> list[dict[str, float]]:
    """The best of each run. They take turns, so that a slow spell does not hit only one."""
    results = [[run() for run in runs] for _ in range(rounds)]
    return [min(repeats, key=lambda run: run["total"]) for repeats in zip(*results, strict=True)]


def in_units(what: str, seconds: float, at_most: float = math.inf, detail: str = "") -> Row:
    """A row for a time in units of T, so that its target holds on any machine."""
    yardstick = unit()
    details = [f"{seconds:.3g} s", f"T = {yardstick:.3f} s"]
    if detail:
        details.append(detail)
    return Row(what, seconds / yardstick, "T", ", ".join(details), at_most)


def ratio(
    what: str, top: float, bottom: float, at_most: float = math.inf, at_least: float = -math.inf
) -> Row:
    return Row(what, top / bottom, "×", f"{top:.3g} and {bottom:.3g}", at_most, at_least)


def microseconds(what: str, seconds: float, at_most: float) -> Row:
    """A row for a short time, scaled to a machine with the reference T."""
    scaled = 1e6 * seconds * _REFERENCE_T / unit()
    return Row(what, scaled, "µs", f"{1e6 * seconds:.3g} µs here", at_most)
