"""How long work reports on itself."""

import math
from collections.abc import Callable

from rbrte_mpi.problem.problem import Problem
from rbrte_mpi.reduction.history import History

# Called on every rank with the task, the fraction of it that is done, and a line of detail.
Progress = Callable[[str, float, str], None]


def silent(task: str, fraction: float, detail: str) -> None:
    pass


def describe_step(problem: Problem, history: History) -> tuple[float, str]:
    """How far a training has come towards the nearest of its goals, and its last step in words."""
    settings, step, dimension = problem.file.training, history.steps[-1], len(history.steps)
    goals = (
        (step.spectral_ratio, settings.spectral_ratio),
        (step.largest_relative_bound, settings.tolerance or 0),
    )
    decades = [math.log(value, goal) for value, goal in goals if value > 0 and 0 < goal < 1]
    figures = {
        "ratio": step.spectral_ratio,
        "residual": step.largest_residual,
        "bound/norm": step.largest_relative_bound,
    }
    detail = "".join(f"  {name} {x:.1e}" for name, x in figures.items() if not math.isnan(x))
    fraction = min(1, max([dimension / settings.max_dimension, *decades]))
    return fraction, f"m = {dimension:2}{detail}  at {problem.box.describe(step.parameters)}"
