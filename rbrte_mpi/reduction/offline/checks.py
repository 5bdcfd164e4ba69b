"""Check a reduced model against full solves that are in no basis, for its error estimates."""

from functools import cached_property, partial

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.reduction.history import Check
from rbrte_mpi.reduction.offline.state import GreedyState
from rbrte_mpi.reduction.online.evaluation import Evaluation
from rbrte_mpi.reduction.online.reduced_model import ReducedModel
from rbrte_mpi.reduction.protocol import PRIMAL, CheckableModel, SolvedState


def _true_solve(point: Floats, full: CheckableModel) -> tuple[SolvedState, Floats]:
    return full.true_outputs(point)


class EstimateChecker:
    """Records `Check`s in a state, whose bases must not change while this is in use."""

    def __init__(self, full: CheckableModel, state: GreedyState) -> None:
        self._full = full
        self._state = state

    @cached_property
    def _nested_models(self) -> list[ReducedModel]:
        """The models of the first 1, 2, ... snapshots."""
        model = self._state.model
        return [model.truncated(dimension) for dimension in range(1, model.dimension + 1)]

    def check(self, points: Floats) -> None:
        """Solve the true problem at the points, and record every dimension's error. Collective."""
        state = self._state
        with state.stopwatch.phase("full_solves"):
            results = self._full.share([partial(_true_solve, point) for point in points])
        for point, (solved, outputs) in zip(points, results, strict=True):
            state.record_check(Check(point, outputs, self._field_errors(point, solved)))

    def _field_errors(self, point: Floats, solved: SolvedState) -> Floats:
        """The distance of each nested model's solution from the full one, (dimension,)."""
        state = self._state
        with state.stopwatch.phase("full_solves"):
            vector = self._full.primal.regenerate(point, PRIMAL, solved.state)
        weights = np.zeros((state.dimension, state.dimension))
        for row, model in enumerate(self._nested_models):
            weights[row, : model.dimension] = Evaluation(model, point[None]).weights[0]
        return state.distances_from(vector, weights)
