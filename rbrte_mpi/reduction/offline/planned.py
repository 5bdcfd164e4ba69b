"""Solve at the picks of a pilot: a training of the same problem on a coarser discretisation.

Which points a basis needs depends on how the solution varies with the parameters, and hardly on the
mesh. With all picks known, the solves are independent, so any number of teams can share them, and
one pass factorises them all. The pilot's model also tells each solve where to start.
"""

from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.problem.expressions.evaluation import tabulate
from rbrte_mpi.reduction.history import History
from rbrte_mpi.reduction.offline.solves import linear_combination, solve_round
from rbrte_mpi.reduction.offline.state import GreedyState
from rbrte_mpi.reduction.online.reduced_model import ReducedModel
from rbrte_mpi.reduction.protocol import OutputOrPrimal, SolveRequest


class Plan(NamedTuple):
    """What a finished pilot leaves."""

    history: History
    model: ReducedModel


def _key(request: SolveRequest) -> tuple[bytes, OutputOrPrimal]:
    return request.point.tobytes(), request.output


class PlannedSolves:
    """Call `advance` while any is `pending`, and then `GreedyState.admit_waiting`."""

    def __init__(self, state: GreedyState, plan: Plan, max_dimension: int) -> None:
        """Picks are left out once their basis would have `max_dimension` snapshots."""
        self._max_dimension = min(max_dimension, state.room.snapshots)
        self._state = state
        self._model = plan.model
        self._primal = [step.request for step in plan.history.steps]
        self._adjoint = [step.request for step in plan.history.adjoint_steps]

    def _known_states(self) -> dict[tuple[bytes, OutputOrPrimal], Floats]:
        return {_key(request): solved.state for request, solved in self._state.solves}

    @property
    def pending(self) -> list[SolveRequest]:
        """Those not solved yet. The equations take turns, as a pick's two share a set-up."""
        known = self._known_states()

        def missing(requests: list[SolveRequest], held: int) -> list[SolveRequest]:
            unsolved = [request for request in requests if _key(request) not in known]
            return unsolved[: max(self._max_dimension - held, 0)]

        primal = missing(self._primal, len(self._state.primal_states))
        adjoint = missing(self._adjoint, len(self._state.adjoint_states))
        adjoint_lags = len(self._state.adjoint_states) < len(self._state.primal_states) - 1
        turns = zip_longest(adjoint, primal) if adjoint_lags else zip_longest(primal, adjoint)
        return [request for turn in turns for request in turn if request is not None]

    def advance(self) -> None:
        """Make one solve on each team, and leave them waiting in the state. Collective."""
        state = self._state
        state.add_waiting(solve_round(state, self.pending[: state.full.teams], self._guess))

    def _guess(self, request: SolveRequest) -> Floats | None:
        """The states of the leading picks that are solved, weighted as the pilot's would be."""
        known = self._known_states()
        states = []
        for earlier in self._adjoint if request.is_adjoint else self._primal:
            if _key(earlier) not in known:
                break
            states.append(known[_key(earlier)])
        if not states:
            return None
        return linear_combination(self._pilot_weights(request, len(states)), states)

    def _pilot_weights(self, request: SolveRequest, dimension: int) -> Floats:
        """Of the pilot's first snapshots, in its least-squares solution for a request."""
        model = self._model
        points = request.point[None]
        thetas, load_thetas = model.thetas(points)
        space = model.space
        if request.is_adjoint:
            assert model.correction is not None
            space = model.correction.space
            terms = model.output_terms
            by_term = tabulate(terms.thetas, model.parameters, points)
            of_output = np.where(terms.owners == request.output, by_term, 0)
            load_thetas = of_output[:, None, model.correction.terms]  # (points, loads, load terms)
        assert space.system is not None
        with np.errstate(all="ignore"):  # A guess that is not finite is not used.
            coefficients = space.system.nested_solutions(thetas[0], load_thetas[0, 0], [dimension])
        return space.weights(coefficients)[0, :dimension]
