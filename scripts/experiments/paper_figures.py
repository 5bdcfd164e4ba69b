"""The paper's kinds of figure. `runs` maps labels to results of `paper_runs`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from rbrte_mpi.pictures.figures import draw_decay, draw_picks, panels

Runs = Mapping[str, Any]
_SMALL: Any = {"size": (3.5, 3.0), "dpi": 80}


def column(rows: list[dict[str, Any]], key: str) -> list[Any]:
    return [row[key] for row in rows]


def _columns(runs: Runs) -> int:
    return 4 if len(runs) <= 4 else 3


def errors(path: Path, title: str, runs: Runs) -> None:
    """A panel for each method, with its errors and residuals against the dimension."""
    with panels(path, len(runs), f"{title}: errors", _columns(runs), **_SMALL) as axes:
        for panel, (label, run) in zip(axes, runs.items(), strict=True):
            test, training = run["test"]["history"], run["training"]
            curves = {
                "L2, test": column(test, "l2_error"),
                "L2, training": column(training, "training_error"),
                "residual, test": column(test, "residual"),
                "residual, training": column(training, "training_residual"),
            }
            draw_decay(panel, curves)
            panel.set_title(label)
            if panel is not axes[0]:
                panel.sharey(axes[0])
                panel.get_legend().remove()


def spectra(path: Path, title: str, runs: Runs) -> None:
    """Each method's spectral ratio and largest condition number against the dimension."""
    ratios = {label: column(run["training"], "spectral_ratio") for label, run in runs.items()}
    conditions = {label: column(run["test"]["history"], "condition") for label, run in runs.items()}
    with panels(path, 2, title, dpi=80) as (left, right):
        draw_decay(left, ratios, "spectral ratio")
        draw_decay(right, conditions, "largest condition number")


def picks(path: Path, title: str, runs: Runs) -> None:
    """A panel for each method, with its first picks in the parameter box."""
    with panels(path, len(runs), f"{title}: the first 10 picks", _columns(runs), **_SMALL) as axes:
        for panel, (label, run) in zip(axes, runs.items(), strict=True):
            points = [list(step["parameters"].values()) for step in run["training"][:10]]
            draw_picks(panel, run["ranges"], np.array(points))
            panel.set_title(label)


def basis(path: Path, title: str, runs: Runs) -> None:
    with panels(path, len(runs), f"{title}: ρ of the first basis functions", 4, **_SMALL) as axes:
        for panel, (label, run) in zip(axes, runs.items(), strict=True):
            panel.plot(run["x"], np.transpose(run["basis"]))
            panel.set(title=label, xlabel="x")
        axes[0].legend(range(1, 6), fontsize="small", ncols=2)


def variants(path: Path, runs: Runs) -> None:
    with panels(path, len(runs), "Formulas for the residual", size=(5, 3.6), dpi=80) as axes:
        for panel, (name, curves) in zip(axes, runs.items(), strict=True):
            draw_decay(panel, curves, "largest test residual")
            panel.set_title(name)


def offline(path: Path, title: str, runs: Runs) -> None:
    """Each method's training time against the dimension, and its error against that time."""
    with panels(path, 2, f"{title}: offline time", size=(5, 3.6), dpi=80) as (growth, gain):
        for index, (label, steps) in enumerate(runs.items()):
            dimensions, seconds = column(steps, "dimension"), column(steps, "seconds")
            growth.plot(dimensions, seconds, f"C{index}", label=label)
            growth.plot(dimensions, column(steps, "full_solve_seconds"), f"C{index}--")
            gain.semilogy(seconds[:-1], column(steps[:-1], "training_error"), ".-")
        growth.set(xlabel="reduced dimension m", ylabel="seconds (dashed: in full solves)")
        growth.legend(fontsize="small")
        gain.set(xlabel="seconds", ylabel="L2 training error")
