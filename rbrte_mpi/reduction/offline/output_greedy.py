"""The greedy loop for outputs: solve both equations where an output is furthest from its tolerance.

An output s = ℓᵀf is corrected with a reduced solution of its adjoint equation Aᵀz = ℓ. Its error is
then at most ‖A⁻¹‖ ‖r‖ ‖r*‖, with the primal residual r and the adjoint residual r*; see
docs/error-bound.md. A snapshot of each equation at one point lowers both factors there. A round is:

1. Evaluate each output's excess on the training set. That is its error bound over what is allowed,
   or over what can be had if that is more; see `output_goals`.
2. Pick the pair of a point and an output with the largest excess above 1, or a batch of such pairs,
   which grows with the bases. No pair is picked twice.
3. If there is none, look at fresh points. Those that fail join the set, and 2 is repeated. If none
   fails, the loop ends.
4. Solve the primal equation and that output's adjoint equation at the point, and add the snapshots.

So the loop also ends when what is missed cannot be had, or was tried in vain. Only
`tolerance_reports` says whether the tolerances are met, and `training.run` goes by that.

Outputs are numbered as in the full model, where 0 is the flux integral and the users' own follow.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rbrte_mpi.arrays import Floats
from rbrte_mpi.reduction.history import AdjointPick
from rbrte_mpi.reduction.offline.admission import Standard
from rbrte_mpi.reduction.offline.fresh_points import ScoredPoints
from rbrte_mpi.reduction.offline.output_goals import OutputGoals, OutputTable
from rbrte_mpi.reduction.offline.search import RULED_OUT, SAME_POINT, Pick
from rbrte_mpi.reduction.offline.solves import solve_round
from rbrte_mpi.reduction.offline.state import GreedyState
from rbrte_mpi.reduction.online.reduced_model import ReducedModel
from rbrte_mpi.reduction.protocol import PRIMAL, SolveRequest
from rbrte_mpi.reduction.stop_reason import StopReason
from rbrte_mpi.reduction.tolerance_report import ToleranceReport

# Training ends after so many rounds in a row that add nothing. One such round may be an output at
# its floor while others can still gain, but each costs up to two full solves.
_MOST_FRUITLESS_ROUNDS = 3
# A round may enlarge the bases by this share. Picks that are made together are a little less apt
# than those made one by one, and with a larger share that shows in the final dimension.
_GROWTH = 0.25
# What fails at fresh points lies in a few places, and falls about this many times faster.
_GAIN_AT_FRESH_POINTS = 3
_WELL_WITHIN = 0.5  # An excess from which a point is not expected to rise above 1 again.


class _Survey(NamedTuple):
    model: ReducedModel
    points: Floats  # The whole training set.
    measured: Floats  # What `OutputGoals.measure` gave at this rank's points.
    is_stale: NDArray[np.bool_]  # For each row, whether it is of an earlier model.


class _Draw(NamedTuple):
    model: ReducedModel
    points: ScoredPoints


class OutputGreedy:
    """Call `advance` until it gives a reason to stop. All methods are collective.

    The state must have a primal snapshot already. `max_dimension` limits each basis on its own.
    """

    def __init__(
        self, state: GreedyState, goals: OutputGoals, max_dimension: int, batch: int = 1
    ) -> None:
        self._state = state
        self._goals = goals  # Each survey renews their least magnitudes.
        self._max_dimension = min(max_dimension, state.room.snapshots)
        self._batch = batch
        self._last_survey: _Survey | None = None
        self._passed_draw: _Draw | None = None
        self.largest_excess = math.nan  # Over the training set, when the last picks were made.

    def advance(self, after_primal: Callable[[], None]) -> StopReason | None:
        """Add a round of snapshots, or give the reason why none is added.

        `after_primal` is called whenever the primal basis has grown.
        """
        state = self._state
        for _ in range(_MOST_FRUITLESS_ROUNDS):
            picks = self._next_picks()
            if not picks:
                return StopReason.OUTPUT_TOLERANCE
            primal_room = max(self._max_dimension - len(state.history.steps), 0)
            adjoint_room = max(self._max_dimension - len(state.history.adjoint_steps), 0)
            if primal_room == 0 and adjoint_room == 0:
                return StopReason.MAX_DIMENSION

            # A pick is tried while either basis has room. A full one goes without its snapshot,
            # and the pair still counts as tried, or it would be picked again and again.
            taken = picks[: max(primal_room, adjoint_room)]
            state.record_adjoint_picks(
                [AdjointPick(output=pick.column, point=pick.point.tolist()) for pick in taken]
            )
            requests = self._requests(picks, primal_room, adjoint_room)
            if self._add_snapshots(requests, after_primal):
                return None

        if primal_room == 0 or adjoint_room == 0:
            return StopReason.MAX_DIMENSION  # The full basis may be the one that had to grow.
        return StopReason.DEPENDENT_SNAPSHOT

    def _requests(
        self, picks: list[Pick], primal_room: int, adjoint_room: int
    ) -> list[SolveRequest]:
        """The two solves at a point follow each other, as they can share their set-up."""
        requests = []
        for number, pick in enumerate(picks):
            if primal_room and not self._has_primal_snapshot(pick.point):
                requests.append(SolveRequest(pick.point, PRIMAL))
                primal_room -= 1
            if number < adjoint_room:
                requests.append(SolveRequest(pick.point, pick.column))
        return requests

    def _has_primal_snapshot(self, point: Floats) -> bool:
        return any((step.parameters == point).all() for step in self._state.history.steps)

    def _add_snapshots(
        self, requests: list[SolveRequest], after_primal: Callable[[], None]
    ) -> bool:
        """Solve, and hand the snapshots to the state. Says whether either basis grew."""
        state = self._state
        solves = solve_round(state, requests)
        if not solves:
            return False
        added = state.add(solves, Standard(is_for_outputs=True), self.largest_excess)
        if any(not snapshot.request.is_adjoint for snapshot in added):
            after_primal()
        return bool(added)

    def _next_picks(self) -> list[Pick]:
        """The picks of a round, whose columns are outputs. Empty if no pair is worth a solve."""
        with self._state.stopwatch.phase("search"):
            picks = self._picks_in_training_set(is_lazy=True)
            picks = picks or self._picks_in_training_set(is_lazy=False)
            if not picks and self._state.enrich(self._fresh_points()):
                picks = self._picks_in_training_set(is_lazy=False)
        return picks

    def _fresh_points(self, is_last: bool = False) -> ScoredPoints:
        """The present draw. It is dear, so the reports take one that has ended the loop."""
        state = self._state
        if self._passed_draw is not None and self._passed_draw.model is state.model:
            return self._passed_draw.points
        drawn = state.draw_fresh_points(self._goals.measure, self._goals.worst_excesses, is_last)
        if not len(drawn.failing()):
            self._passed_draw = _Draw(state.model, drawn)
        return drawn

    def _picks_in_training_set(self, is_lazy: bool) -> list[Pick]:
        """The largest excesses above 1, leaving out the pairs that were picked before."""
        state = self._state
        table = self._survey(is_lazy)
        excesses = self._goals.excesses(table)

        earlier_picks = state.history.adjoint_picks
        for output in {pick.output for pick in earlier_picks}:
            tried = [pick.point for pick in earlier_picks if pick.output == output]
            was_tried = state.training_set.distances(tried) <= SAME_POINT
            excesses[was_tried, output] = 0
        self.largest_excess = state.communicator.max(excesses.max(initial=0))

        open_excesses = np.where(excesses > 1, excesses, RULED_OUT)
        size = self._round_size()
        return state.training_set.best_batch(state.model, open_excesses, size, of_outputs=True)

    def _round_size(self) -> int:
        """The user's batch, or more as the bases grow.

        A round costs a search and a new model, which grow far faster with the dimension than a
        solve does. The bounds fall about geometrically, so the earlier steps tell how many picks
        are still needed, and no round takes many more.
        """
        history = self._state.history
        steps = history.adjoint_steps
        size = 1 + int(_GROWTH * len(steps))
        recent = steps[len(steps) // 2 :]
        if recent and 1 < self.largest_excess < recent[0].largest_excess < math.inf:
            gain_per_step = math.log(recent[0].largest_excess / self.largest_excess) / len(recent)
            if history.enrichment_rounds:
                gain_per_step *= _GAIN_AT_FRESH_POINTS
            size = min(size, math.ceil(math.log(self.largest_excess) / gain_per_step))
        return max(size, self._batch)

    def _survey(self, is_lazy: bool) -> OutputTable:
        """The outputs at this rank's training points. They also show which outputs change sign.

        A bound hardly ever rises as the bases grow. So a lazy survey keeps the last rows of the
        points that were well within their tolerances.
        """
        state = self._state
        training_set = state.training_set
        last = self._last_survey
        if last is None or last.points is not training_set.points:
            measured = training_set.measure(state.model, self._goals.measure)
            is_stale = np.zeros(len(measured), bool)
        else:
            measured = last.measured
            is_stale = last.is_stale | (last.model is not state.model)
            is_due = is_stale.copy()
            if is_lazy:
                is_due &= self._goals.worst_excesses(measured) > _WELL_WITHIN
                is_due |= is_stale & np.isnan(measured).any(axis=(1, 2))
            rows = np.flatnonzero(is_due)
            measured[rows] = training_set.measure(state.model, self._goals.measure, rows)
            is_stale[rows] = False
        self._last_survey = _Survey(state.model, training_set.points, measured, is_stale)
        table = OutputTable.unstack(measured)
        self._goals = self._goals.allowing_for_sign_changes(state.communicator, table)
        return table

    def tolerance_reports(self) -> list[ToleranceReport]:
        """How each output stands, over the training set and the latest draw of fresh points."""
        state = self._state
        with state.stopwatch.phase("search"):
            training_table = self._survey(is_lazy=False)
            fresh = self._fresh_points(is_last=True)
        own = state.communicator.share(len(fresh.points))
        fresh_table = OutputTable.unstack(fresh.table[own])
        points = np.vstack([state.training_set.own_points, fresh.points[own]])
        table = OutputTable(*np.concatenate([training_table, fresh_table], axis=1))
        return self._goals.reports(state.communicator, points, table, state.box.centre)
