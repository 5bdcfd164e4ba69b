"""The greedy loop for outputs: solve both equations where an output is furthest from its tolerance.

An output s = ℓᵀf is corrected with a reduced solution of its adjoint equation Aᵀz = ℓ. Its error is
then at most ‖A⁻¹‖ ‖r‖ ‖r*‖, with the primal residual r and the adjoint residual r*; see
docs/error-bound.md. A snapshot of each equation at one point lowers both factors there. A round is:

1. Evaluate each output's excess on the training set. That is its error bound over what is allowed,
   or over what can be had if that is more; see `output_goals`.
2. Pick the pair of a point and an output with the largest excess above 1, or a batch of such pairs.
   No pair is picked twice.
3. If there is none, look at fresh points. Those that fail join the set, and 2 is repeated. If none
   fails, the loop ends.
4. Solve the primal equation and that output's adjoint equation at the point, and add the snapshots.

So the loop also ends when what is missed cannot be had, or was tried in vain. Only
`tolerance_reports` says whether the tolerances are met, and `training.run` goes by that.

Outputs are numbered as in the full model, where 0 is the flux integral and the users' own follow.
"""

import math
from collections.abc import Callable

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.reduction.history import AdjointPick
from rbrte_mpi.reduction.offline.fresh_points import fresh_points
from rbrte_mpi.reduction.offline.output_goals import OutputGoals, OutputTable
from rbrte_mpi.reduction.offline.search import RULED_OUT, SAME_POINT, Pick, measure_at
from rbrte_mpi.reduction.offline.solves import SolveRequest, solve_snapshots
from rbrte_mpi.reduction.offline.state import GreedyState
from rbrte_mpi.reduction.protocol import PRIMAL
from rbrte_mpi.reduction.stop_reason import StopReason
from rbrte_mpi.reduction.tolerance_report import ToleranceReport

# Training ends after so many rounds in a row that add nothing. One such round may be an output at
# its floor while others can still gain, but each costs up to two full solves.
_MOST_FRUITLESS_ROUNDS = 3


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
            primal_requests = [
                SolveRequest(pick.point, PRIMAL)
                for pick in picks
                if not self._has_primal_snapshot(pick.point)
            ]
            adjoint_requests = [SolveRequest(pick.point, pick.column) for pick in picks]
            requests = primal_requests[:primal_room] + adjoint_requests[:adjoint_room]
            if self._add_snapshots(requests, after_primal):
                return None

        if primal_room == 0 or adjoint_room == 0:
            return StopReason.MAX_DIMENSION  # The full basis may be the one that had to grow.
        return StopReason.DEPENDENT_SNAPSHOT

    def _has_primal_snapshot(self, point: Floats) -> bool:
        return any((step.parameters == point).all() for step in self._state.history.steps)

    def _add_snapshots(
        self, requests: list[SolveRequest], after_primal: Callable[[], None]
    ) -> bool:
        """Solve, and hand the snapshots to the state. Says whether either basis grew."""
        state = self._state
        has_grown = False
        snapshots = solve_snapshots(state, requests)
        for (point, output), snapshot in zip(requests, snapshots, strict=True):
            if output is PRIMAL:
                if state.add_primal(point, snapshot, for_outputs=True):
                    has_grown = True
                    after_primal()
            elif state.add_adjoint(point, output, snapshot, self.largest_excess):
                has_grown = True
        return has_grown

    def _next_picks(self) -> list[Pick]:
        """The picks of a round, whose columns are outputs. Empty if no pair is worth a solve."""
        with self._state.stopwatch.phase("search"):
            picks = self._picks_in_training_set()
            if not picks and self._state.enrich(self._goals.worst_excesses):
                picks = self._picks_in_training_set()
        return picks

    def _picks_in_training_set(self) -> list[Pick]:
        """The largest excesses above 1, leaving out the pairs that were picked before."""
        state = self._state
        table = self._survey()
        excesses = self._goals.excesses(table)

        earlier_picks = state.history.adjoint_picks
        for output in {pick.output for pick in earlier_picks}:
            tried = [pick.point for pick in earlier_picks if pick.output == output]
            was_tried = state.training_set.distances(tried) <= SAME_POINT
            excesses[was_tried, output] = 0
        self.largest_excess = state.communicator.max(excesses.max(initial=0))

        open_excesses = np.where(excesses > 1, excesses, RULED_OUT)
        return state.training_set.best_batch(state.model, open_excesses, self._batch)

    def _survey(self) -> OutputTable:
        """The outputs at this rank's training points. They also show which outputs change sign."""
        state = self._state
        table = OutputTable.unstack(state.training_set.measure(state.model, self._goals.measure))
        self._goals = self._goals.allowing_for_sign_changes(state.communicator, table)
        return table

    def tolerance_reports(self) -> list[ToleranceReport]:
        """How each output stands, over the training set and the latest draw of fresh points."""
        state = self._state
        with state.stopwatch.phase("search"):
            training_table = self._survey()
            fresh = fresh_points(
                state.communicator,
                state.box,
                state.model,
                self._goals.worst_excesses,
                state.history.enrichment_rounds,
            )
            own_fresh = fresh.points[state.communicator.share(len(fresh.points))]
            fresh_table = OutputTable.unstack(
                measure_at(state.model, own_fresh, self._goals.measure)
            )
        points = np.vstack([state.training_set.own_points, own_fresh])
        table = OutputTable(*np.concatenate([training_table, fresh_table], axis=1))
        return self._goals.reports(state.communicator, points, table, state.box.centre)
