"""The greedy loop: add the solution that the current reduced model gets most wrong."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import InputError
from rbrte_mpi.problem.expressions.evaluation import tabulate
from rbrte_mpi.problem.schema import TrainingTable
from rbrte_mpi.reduction.offline.builder import Builder
from rbrte_mpi.reduction.offline.search import TrainingSet, largest
from rbrte_mpi.reduction.offline.variants import factorised
from rbrte_mpi.reduction.online.evaluation import Evaluation
from rbrte_mpi.reduction.online.reduced_model import ReducedModel

ResidualFormula = Callable[[ReducedModel, Evaluation], Floats]

_NO_SOURCE = "there is no source or inflow at any training point, so every solution is zero"


def _relative_bounds(found: Evaluation) -> Floats:
    return np.where(found.error_bounds == 0, 0, found.error_bounds / found.norms)


class Greedy:
    """Call `begin`, and then `advance` until it or `goal_reached` gives a reason to stop.

    All methods are collective.
    """

    def __init__(
        self,
        builder: Builder,
        training_set: TrainingSet,
        settings: TrainingTable,
        formula: ResidualFormula = factorised,
    ) -> None:
        self._builder = builder
        self._set = training_set
        self._settings = settings
        self._formula = formula
        self._communicator, self._uses_l1 = (
            builder.full.communicator,
            settings.method.endswith("l1"),
        )

    def begin(self) -> None:
        """Add the first round. If its solutions are zero, start where the load is largest."""
        builder, full = self._builder, self._builder.full
        if not full.load_thetas:
            raise InputError(_NO_SOURCE)
        points = [np.array(self._settings.first or builder.box.centre)]
        while len(points) < self._room() and (
            far := self._best(self._set.distances(points), tried=points)
        ):
            points += far
        if self._try(points):
            return
        terms = range(len(full.load_thetas))
        gram = full.communicator.sum(
            [[full.primal.load(p) @ full.primal.load(q) for q in terms] for p in terms]
        )
        thetas = tabulate(full.load_thetas, builder.box.names, self._set.own)
        points = self._best(np.einsum("np,pq,nq->n", thetas, gram, thetas))
        if not (points and self._try(points)):
            raise InputError(_NO_SOURCE)

    def advance(self) -> str | None:
        """Add one round of vectors, or give the reason why none can be added."""
        points = self._best(self._indicators, max(self._room(), self._settings.candidates))
        if not points:
            return "training_set"
        # No residual is larger than the pick's. The L1 indicator says less: it can pick a multiple
        # of a snapshot while much is still missing, so then a few distant points are tried too.
        for _ in range(3 + len(self._builder.box) if self._uses_l1 else 1):
            if points and self._try(points):
                return None
            points = self._best(self._distances())
        return "dependent_snapshot"

    def goal_reached(self) -> str | None:
        """The reason to stop without trying another snapshot, if there is one."""
        settings, steps = self._settings, self._builder.history.steps
        if self._meets_tolerance():
            return "tolerance"
        if steps[-1].spectral_ratio <= settings.spectral_ratio:
            return "spectral_ratio"
        if self._room() <= 0:
            return "max_dimension"
        return "non_finite_indicator" if np.isnan(steps[-1].largest_indicator) else None

    def survey(self) -> None:
        """Evaluate the model on the training set, and note the largest values in the last step."""
        model, step = self._builder.model, self._builder.history.steps[-1]

        def measure(found: Evaluation) -> Floats:
            residuals = self._formula(model, found)
            indicators = np.abs(found.weights).sum(axis=1) if self._uses_l1 else residuals
            bounds = _relative_bounds(found) if model.certificate else np.nan * residuals
            return np.column_stack([indicators, residuals, bounds])

        with self._builder.stopwatch.phase("search"):
            self._indicators, *_ = columns = self._set.measure(model, measure).T
        found = [largest(self._communicator, column) for column in columns]
        step.largest_indicator, step.largest_residual, step.largest_relative_bound = found

    def _meets_tolerance(self) -> bool:
        """On the training set, and at fresh points too. Those that fail join the set."""
        builder, tolerance = self._builder, self._settings.tolerance
        if tolerance is None or not builder.history.steps[-1].largest_relative_bound <= tolerance:
            return False
        with builder.stopwatch.phase("search"):
            fails = self._set.admits_failures(
                builder.model, lambda found: _relative_bounds(found) / tolerance, builder.history
            )
        if fails:
            self.survey()
        return not fails

    def _room(self) -> int:
        """For the next round."""
        limit = min(self._settings.max_dimension, self._builder.room.snapshots)
        return min(self._settings.batch, limit - len(self._builder.history.steps))

    def _distances(self, tried: Sequence[Floats] = ()) -> Floats:
        history = self._builder.history
        return self._set.distances(
            [*history.skipped, *(step.parameters for step in history.steps), *tried]
        )

    def _best(self, values: Floats, count: int = 1, tried: Sequence[Floats] = ()) -> list[Floats]:
        """Of the points that have not been tried."""
        with self._builder.stopwatch.phase("search"):
            values = np.where(self._distances(tried) > 1e-12, values, -np.inf)[:, None]
            if self._settings.batch == 1 or count == 1:
                return [point for point, _ in self._set.best(values, count)]
            return [point for point, _ in self._set.best_batch(self._builder.model, values, count)]

    def _try(self, points: list[Floats]) -> bool:
        """Add the solutions at a batch, or that candidate's which the model gets most wrong."""
        builder, added = self._builder, 0
        solved: Iterable[Any] = zip(points, builder.solve([(x, None) for x in points]), strict=True)
        if self._settings.candidates > 1 and len(points) > 1:
            solved = [max(solved, key=lambda pair: builder.error_of_model(*pair))]
        for point, snapshot in solved:
            # Only a round's worst point can show that the spectral ratio is reached.
            if builder.add_direct(point, snapshot, self._settings.spectral_ratio if added else -1):
                added += 1
                self.survey()
            elif not added:
                builder.history.skipped.append(point.tolist())
        return added > 0
