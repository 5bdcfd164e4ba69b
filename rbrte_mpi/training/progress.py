"""How far a training has come, and its last step in words."""

import math

import numpy as np

from rbrte_mpi.problem.problem import Problem
from rbrte_mpi.reduction.history import History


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


def describe_output_step(problem: Problem, history: History, excess: float) -> tuple[float, str]:
    """`excess` is the picked output's margin over its tolerance, before the step."""
    output, *point = history.served[-1]
    name, where = problem.output_names[int(output) - 1], problem.box.describe(np.array(point))
    first = max([excess, *(step.largest_excess for step in history.adjoint_steps)])
    fraction = 1 - math.log(excess, first) if 1 < excess < first < math.inf else 0.0
    sizes = f"m = {len(history.steps):2}  adjoint {len(history.adjoint_steps):2}"
    return fraction, f"{sizes}  {name} was {excess:.1e} times its tolerance  at {where}"
