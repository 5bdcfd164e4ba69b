"""The estimate for a full solve, and the choice of a level for one or for a table of them."""

from collections.abc import Callable
from functools import partial

import numpy as np

from rbrte_mpi.accuracy.choice import Choice, Chooser
from rbrte_mpi.accuracy.estimate import Estimator
from rbrte_mpi.accuracy.other_levels import TooLarge
from rbrte_mpi.accuracy.trial import Solved, Trial, with_default_solver
from rbrte_mpi.arrays import Floats, number_or_none
from rbrte_mpi.discretization.error_estimate import Cause, ErrorEstimate
from rbrte_mpi.discretization.error_warnings import remedy
from rbrte_mpi.errors import ConvergenceError, InputError, RbrteError, warn, without_warnings
from rbrte_mpi.full_order.model import FullSolution, TransportModel, open_transport
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.problem.accuracy import demands, has_accuracy
from rbrte_mpi.problem.problem import Problem
from rbrte_mpi.progress import Progress

# A table's level is chosen at so many of its rows. If it has more, the level gets this share of the
# accuracy, which leaves room for those in between.
_MOST_ROWS = 12
_SHARE_FOR_MANY_ROWS = 0.7


def estimate_of(model: TransportModel, point: Floats, solution: FullSolution) -> ErrorEstimate:
    """The estimate for the model's latest solve. Collective.

    It never costs the user that solve: if it fails, its parts are NaN, and a warning says why.
    """
    values = solution.values[model.judged]
    gross_values = solution.gross_values[model.judged]
    try:
        with model.space.communicator.failing_together(), without_warnings():
            solved = Solved(Trial(model, point), solution.solved.state, values, gross_values)
            return Estimator(solved).compare().estimate
    except (TooLarge, MemoryError):
        reason = "there is no memory for the levels to compare it with"
    except RbrteError as error:
        reason = f"a level to compare it with failed: {error}"
    warn(f"the discretisation's error is not known, as {reason}")
    return ErrorEstimate.unknown(values)


def summary_of(problem: Problem, estimate: ErrorEstimate | None) -> dict[str, object]:
    """The keys of `solve --json` on the discretisation."""
    names = [demand.name for demand in demands(problem.file)]
    parts = np.full((len(Cause), len(names)), np.nan) if estimate is None else estimate.parts
    by_cause = {}
    for name, own_parts in zip(names, parts.T, strict=True):
        by_cause[name] = {cause.name.lower(): number_or_none(own_parts[cause]) for cause in Cause}
    return {
        "discretization_errors": dict(
            zip(names, map(number_or_none, parts.sum(axis=0)), strict=True)
        ),
        "discretization_error_parts": by_cause,
        "discretization": problem.used_discretization(),
    }


def advice_for(problem: Problem, choice: Choice | None) -> Callable[[list[Cause]], str]:
    """What would make a solve of the problem more accurate, by the causes."""
    if choice is not None and choice.shortfall is not None:
        return lambda _: f"The accuracy is out of reach: {choice.shortfall}."
    if has_accuracy(problem.file):
        return lambda _: (
            "The discretisation was chosen for other parameters or outputs. Solve this point by "
            "itself, from the problem file, with an accuracy for each output."
        )
    return partial(remedy, dimension=len(problem.axes))


def choose_for_rows(
    problem: Problem, points: Floats, communicator: Communicator, progress: Progress
) -> Choice:
    """One level for all rows of a table, chosen at the most extreme. Collective."""
    share = 1.0 if len(points) <= _MOST_ROWS else _SHARE_FOR_MANY_ROWS
    chooser = Chooser(problem, communicator, progress, share)
    rows = points[_spread_rows(points)]
    try:
        with communicator.failing_together():
            return chooser.choose(rows)
    except (InputError, ConvergenceError):
        # A row that has no solution must not take the others with it.
        rows = rows[[_is_solvable(problem, row, communicator) for row in rows]]
    if not len(rows):
        return Choice(problem.discretized(problem.discretization), [])
    return chooser.choose(rows)


def _spread_rows(points: Floats) -> list[int]:
    """The row nearest the middle, and then each time the one farthest from those before."""
    spans = np.ptp(points, axis=0)
    places = (points - points.min(axis=0)) / np.where(spans > 0, spans, 1)
    rows = [int(((places - 0.5) ** 2).sum(axis=1).argmin())]
    distances = np.full(len(points), np.inf)
    while len(rows) < _MOST_ROWS:
        distances = np.minimum(distances, ((places - places[rows[-1]]) ** 2).sum(axis=1))
        if not distances.any():
            break
        rows.append(int(distances.argmax()))
    return rows


def _is_solvable(problem: Problem, point: Floats, communicator: Communicator) -> bool:
    try:
        with (
            without_warnings(),
            open_transport(with_default_solver(problem), communicator) as model,
        ):
            model.solve(point)
    except (InputError, ConvergenceError):
        return False
    return True
