"""A measured figure beside its target, and the yardstick T."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from experiments import measurements
from experiments.processes import isolated


@dataclass(frozen=True)
class Row:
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
        bounds = {"≤": self.at_most, "≥": self.at_least}
        target = "".join(f"{sign} {x:g}" for sign, x in bounds.items() if math.isfinite(x))
        verdict = "" if not target else "met" if self.is_met else "MISSED"
        figure = f"{self.value:.3g} {self.unit}"
        return f"{self.what:56} {figure:12} {target:8} {verdict:7} {self.detail}".rstrip()


def unit() -> float:
    """T, the seconds of one DGEMM now. Take it beside each measurement, as machines drift."""
    return isolated(measurements.dgemm)


def require_same(found: float, expected: float) -> None:
    if not math.isclose(found, expected, rel_tol=1e-8):
        raise RuntimeError(f"a baseline solves another problem: norm {found}, not {expected}")


def alternating(rounds: int, *runs: Callable[[], dict[str, float]]) -> list[dict[str, float]]:
    """The best of each run. They take turns, so that a slow spell does not hit only one."""
    results = [[run() for run in runs] for _ in range(rounds)]
    return [min(found, key=lambda x: x["total"]) for found in zip(*results, strict=True)]


def in_units(what: str, seconds: float, at_most: float = math.inf, detail: str = "") -> Row:
    details = [f"{seconds:.3g} s", f"T = {(now := unit()):.3f} s", *filter(None, [detail])]
    return Row(what, seconds / now, "T", ", ".join(details), at_most)


def ratio(
    what: str, top: float, bottom: float, at_most: float = math.inf, at_least: float = -math.inf
) -> Row:
    return Row(what, top / bottom, "×", f"{top:.3g} and {bottom:.3g}", at_most, at_least)


def microseconds(what: str, seconds: float, at_most: float) -> Row:
    """The target is for T = 0.26 s."""
    return Row(what, 1e6 * seconds * 0.26 / unit(), "µs", f"{1e6 * seconds:.3g} µs here", at_most)
