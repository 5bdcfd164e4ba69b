"""The greedy loop for the field: add the solution that the current model gets most wrong.

This is the paper's offline stage. From a first snapshot, repeat:

1. Solve the reduced model at every point of the training set, and evaluate an error indicator.
2. Pick the point with the largest indicator, among those that were not tried before.
3. Solve the full model there, and add that snapshot to the basis.

The indicator is the norm of the residual for the methods "g-res" and "pg-res". For "g-l1" and
"pg-l1" it is Σ |λ_i|, where the reduced solution is Σ λ_i f_i in the snapshots f_i.

One pass is called a round. With `candidates` = k, a round solves at the k best points and keeps
the one with the largest true error: the paper's enhanced k-point indicator. With `batch` = k, it
solves at k points and may keep them all.
"""

from collections.abc import Callable, Sequence

import numpy as np

from rbrte_mpi.arrays import Floats, row_norms
from rbrte_mpi.errors import InputError
from rbrte_mpi.problem.expressions.evaluation import tabulate
from rbrte_mpi.problem.schema import TrainingTable
from rbrte_mpi.reduction.offline.admission import Standard
from rbrte_mpi.reduction.offline.search import RULED_OUT, SAME_POINT, largest
from rbrte_mpi.reduction.offline.solves import solve_round
from rbrte_mpi.reduction.offline.state import GreedyState, Solve
from rbrte_mpi.reduction.offline.variants import factorised
from rbrte_mpi.reduction.online.evaluation import Evaluation, nested_evaluation
from rbrte_mpi.reduction.online.reduced_model import ReducedModel
from rbrte_mpi.reduction.protocol import PRIMAL, SolveRequest
from rbrte_mpi.reduction.stop_reason import StopReason

# The norm of the residual at each point of an evaluation. See `variants` for the choices.
ResidualFormula = Callable[[ReducedModel, Evaluation], Floats]

_NO_SOURCE = "there is no source or inflow at any training point, so every solution is zero"
# How often a round with the L1 indicator tries to add something: this, plus once for each
# parameter. Each try costs a full solve, and too few would end a training that could go on.
_L1_TRIES = 3
_SHORTLIST = 2  # Points by each measure. Each costs a QR factorisation in every round.


def _relative_bounds(evaluation: Evaluation) -> Floats:
    """The error bound over the solution's norm; 0 where the solution is exactly zero."""
    bounds = evaluation.error_bounds
    return np.where(bounds == 0, 0, bounds / evaluation.norms)


class FieldGreedy:
    """Call `begin`, and then `advance` until it or `goal_reached` gives a reason to stop.

    For a state that was restored, call `survey` in place of `begin`. All methods are collective.
    """

    def __init__(
        self,
        state: GreedyState,
        settings: TrainingTable,
        residual_formula: ResidualFormula = factorised,
    ) -> None:
        self._state = state
        self._settings = settings
        self._residual_formula = residual_formula
        self._uses_l1 = settings.method.endswith("l1")
        self._indicators = np.zeros(0)  # At this rank's training points, from the last survey.

    def begin(self) -> None:
        """Add the first round. If its solutions are all zero, start where the load is largest."""
        if not self._state.full.load_thetas:
            raise InputError(_NO_SOURCE)
        if self._add_snapshots(self._first_points()):
            return
        points = self._best_untried(self._load_norms())
        if not points or not self._add_snapshots(points):
            raise InputError(_NO_SOURCE)

    def _first_points(self) -> list[Floats]:
        """The user's first point or the centre; for a batch, then the furthest from those taken."""
        points = [np.array(self._settings.first or self._state.box.centre)]
        while len(points) < self._round_size():
            distances = self._state.training_set.distances(points)
            furthest = self._best_untried(distances, also_tried=points)
            if not furthest:
                break
            points += furthest
        return points

    def _load_norms(self) -> Floats:
        """‖b(μ)‖ at this rank's training points."""
        state = self._state
        loads = state.load_parts(np.ones(len(state.full.load_thetas)))
        thetas = tabulate(state.full.load_thetas, state.box.names, state.training_set.own_points)
        return row_norms(thetas @ loads)

    def advance(self) -> StopReason | None:
        """Add one round of snapshots, or give the reason why none can be added."""
        count = max(self._round_size(), self._settings.candidates)
        points = self._best_untried(self._indicators, count)
        if not points:
            return StopReason.TRAINING_SET
        # If the point with the largest residual adds nothing, no other will. The L1 indicator says
        # less: it can pick a mere multiple of a snapshot while much is still missing. So then the
        # points that are furthest from all earlier ones are tried too.
        tries = _L1_TRIES + len(self._state.box) if self._uses_l1 else 1
        for _ in range(tries):
            if points and self._add_snapshots(points):
                return None
            points = self._best_untried(self._distances_from_tried())
        return StopReason.DEPENDENT_SNAPSHOT

    def goal_reached(self) -> StopReason | None:
        """The reason to stop without trying another snapshot, if there is one."""
        last_step = self._state.history.steps[-1]
        if self._meets_tolerance():
            return StopReason.TOLERANCE
        if last_step.spectral_ratio <= self._settings.spectral_ratio:
            return StopReason.SPECTRAL_RATIO
        if self._round_size() <= 0:
            return StopReason.MAX_DIMENSION
        if np.isnan(last_step.largest_indicator):
            return StopReason.NON_FINITE_INDICATOR
        return None

    def survey(self) -> None:
        """Evaluate the model on the training set, for the next picks and for the history.

        Call it whenever the primal basis, the certificate or the training set has changed.
        """
        state = self._state
        with state.stopwatch.phase("search"):
            table = state.training_set.measure(state.model, self._measure)
            self._indicators = table[:, 0]
            self._record(state.dimension, table)
            dimensions = state.take_passed_dimensions()
            if dimensions:
                self._survey_within_round(dimensions, table)

    def _measure(self, evaluation: Evaluation) -> Floats:
        """At each point, the indicator, the residual and the relative bound."""
        residuals = self._residual_formula(evaluation.model, evaluation)
        indicators = np.abs(evaluation.weights).sum(axis=1) if self._uses_l1 else residuals
        if evaluation.model.certificate is None:
            bounds = np.full_like(residuals, np.nan)
        else:
            bounds = _relative_bounds(evaluation)
        return np.column_stack([indicators, residuals, bounds])

    def _record(self, dimension: int, table: Floats) -> None:
        """Note the largest of all ranks' rows of `_measure`."""
        state = self._state
        indicator, residual, bound = (largest(state.communicator, column) for column in table.T)
        state.record_survey(dimension, indicator=indicator, residual=residual, relative_bound=bound)

    def _survey_within_round(self, dimensions: range, table: Floats) -> None:
        """Fill in the history within the last round, from the present model's `table`.

        Nothing is picked by those values, so only a shortlist is looked at: the round's picks,
        which were the worst points before it, and the worst points after it.
        """
        state = self._state
        points = [step.parameters for step in state.history.steps[dimensions[0] :]]
        for column in np.nan_to_num(table, nan=RULED_OUT).T[1:]:
            points += [pick.point for pick in state.training_set.best(column[:, None], _SHORTLIST)]
        own_points = points[state.communicator.share(len(points))]
        with np.errstate(all="ignore"):
            rows = [
                self._measure(nested_evaluation(state.model, x, dimensions)) for x in own_points
            ]
        by_point = np.reshape(rows, (len(rows), len(dimensions), table.shape[1]))
        for index, dimension in enumerate(dimensions):
            self._record(dimension, by_point[:, index])

    def _meets_tolerance(self) -> bool:
        """Whether it holds on the training set and at fresh points, which join the set if not."""
        state = self._state
        tolerance = self._settings.tolerance
        if tolerance is None:
            return False
        largest_bound = state.history.steps[-1].largest_relative_bound
        if np.isnan(largest_bound) or largest_bound > tolerance:
            return False
        with state.stopwatch.phase("search"):
            drawn = state.draw_fresh_points(_relative_bounds, lambda bounds: bounds / tolerance)
            has_grown = state.enrich(drawn)
        if has_grown:
            self.survey()
        return not has_grown

    def _round_size(self) -> int:
        """How many snapshots the next round may add."""
        limit = min(self._settings.max_dimension, self._state.room.snapshots)
        return min(self._settings.batch, limit - self._state.dimension)

    def _distances_from_tried(self, also_tried: Sequence[Floats] = ()) -> Floats:
        """From each of this rank's training points to the nearest that was solved at."""
        history = self._state.history
        accepted = [step.parameters for step in history.steps]
        return self._state.training_set.distances([*history.skipped, *accepted, *also_tried])

    def _best_untried(
        self, values: Floats, count: int = 1, also_tried: Sequence[Floats] = ()
    ) -> list[Floats]:
        """Up to `count` untried training points with large `values`, which are this rank's."""
        state = self._state
        with state.stopwatch.phase("search"):
            is_untried = self._distances_from_tried(also_tried) > SAME_POINT
            table = np.where(is_untried, values, RULED_OUT)[:, None]
            if self._settings.batch == 1 or count == 1:
                picks = state.training_set.best(table, count)
            else:
                picks = state.training_set.best_batch(state.model, table, count)
        return [pick.point for pick in picks]

    def _add_snapshots(self, points: list[Floats]) -> bool:
        """Solve at a batch or at candidates, worst point first. Says whether the basis grew."""
        state = self._state
        solves = solve_round(state, [SolveRequest(point, PRIMAL) for point in points])
        if self._settings.candidates > 1 and len(points) > 1:
            solves = [self._least_accurate(solves)]

        added = state.add(solves, Standard(least_ratio=self._settings.spectral_ratio))
        for request, _ in solves:
            if added and request is added[0].request:
                break
            state.record_skipped(request.point)
        if added:
            self.survey()
        return bool(added)

    def _least_accurate(self, solves: list[Solve]) -> Solve:
        """The one that is furthest from the reduced solution at its point."""
        state = self._state
        weights = [Evaluation(state.model, request.point[None]).weights for request, _ in solves]
        errors = [state.communicator.max(own[0]) for own in state.distances(solves, weights)]
        return solves[int(np.argmax(errors))]
