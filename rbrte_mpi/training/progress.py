"""How far a training has come, and its last step in words.

The greedy loops converge about geometrically. So progress towards a tolerance is counted in
decades: the share of those between the start and the goal that lie behind.
"""

import math
from typing import NamedTuple

import numpy as np

from rbrte_mpi.problem.problem import Problem
from rbrte_mpi.reduction.history import History


class StepReport(NamedTuple):
    fraction: float  # From 0 to 1.
    detail: str


def describe_step(problem: Problem, history: History) -> StepReport:
    """After a round of the loop for the field, whose nearest goal gives the fraction."""
    settings = problem.file.training
    step = history.steps[-1]
    dimension = len(history.steps)

    fractions = [dimension / settings.max_dimension]
    values_and_goals = [(step.spectral_ratio, settings.spectral_ratio)]
    if settings.tolerance is not None:
        values_and_goals.append((step.largest_relative_bound, settings.tolerance))
    for value, goal in values_and_goals:
        if value > 0 and 0 < goal < 1:
            fractions.append(math.log(value, goal))  # Both start at about 1.

    figures = {
        "ratio": step.spectral_ratio,
        "residual": step.largest_residual,
        "bound/norm": step.largest_relative_bound,
    }
    parts = [f"m = {dimension:2}"]
    for name, figure in figures.items():
        if not math.isnan(figure):
            parts.append(f"{name} {figure:.1e}")
    parts.append(f"at {problem.box.describe(step.parameters)}")
    return StepReport(min(1, max(fractions)), "  ".join(parts))


def describe_output_step(problem: Problem, history: History, excess: float) -> StepReport:
    """After a round of the loop for outputs, whose goal is an excess of 1.

    `excess` is the largest ratio of an error bound to what its tolerance allows, before the round.
    """
    starting_excess = max([excess, *(step.largest_excess for step in history.adjoint_steps)])
    fraction = 0.0
    if 1 < excess < starting_excess < math.inf:
        fraction = 1 - math.log(excess, starting_excess)

    pick = history.adjoint_picks[-1]
    name = problem.output_names[pick.output - 1]  # Output 0 is `flux_integral`, which is not named.
    parts = [
        f"m = {len(history.steps):2}",
        f"adjoint {len(history.adjoint_steps):2}",
        f"{name} was {excess:.1e} times its tolerance",
        f"at {problem.box.describe(np.array(pick.point))}",
    ]
    return StepReport(fraction, "  ".join(parts))
