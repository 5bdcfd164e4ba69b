"""Check a reduced model against full solves that are in no basis, for its error estimates."""

from dataclasses import replace
from functools import partial

from rbrte_mpi.arrays import Floats
from rbrte_mpi.reduction.history import Check
from rbrte_mpi.reduction.offline.state import GreedyState, Solve
from rbrte_mpi.reduction.online.evaluation import nested_evaluation
from rbrte_mpi.reduction.protocol import PRIMAL, CheckableModel, SolvedState, SolveRequest


def _true_solve(point: Floats, full: CheckableModel) -> tuple[SolvedState, Floats]:
    return full.true_outputs(point)


def check_estimates(full: CheckableModel, state: GreedyState, points: Floats) -> None:
    """Solve the true problem at the points, and record every dimension's error. Collective."""

    def keep(result: tuple[SolvedState, Floats]) -> tuple[SolvedState, Floats]:
        solved, outputs = result
        return replace(solved, state=full.keep(solved.state)), outputs

    with state.stopwatch.phase("full_solves"):
        results = full.share([partial(_true_solve, point) for point in points], keep)
    dimensions = range(1, state.dimension + 1)
    solves = []
    weights = []
    for point, (solved, _) in zip(points, results, strict=True):
        solves.append(Solve(SolveRequest(point, PRIMAL), solved))
        weights.append(nested_evaluation(state.model, point, dimensions).weights)
    all_errors = state.distances(solves, weights)
    for point, (_, outputs), errors in zip(points, results, all_errors, strict=True):
        state.record_check(Check(point, outputs, errors))
