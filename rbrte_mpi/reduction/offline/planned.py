"""Solve at the picks of a pilot: a training of the same problem on a coarser discretisation.

Which points a basis needs depends on how the solution varies with the parameters, and hardly on the
mesh. With all picks known, the solves are independent, so any number of teams can share them, and
one pass factorises them all. The pilot's model also tells each solve where to start.
"""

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

    def __init__(self, state: GreedyState, plan: Plan) -> None:
        self._state = state
        self._model = plan.model
        self._primal = [step.request for step in plan.history.steps]
        self._adjoint = [step.request for step in plan.history.adjoint_steps]
        self.count = len(self._primal) + len(self._adjoint)

    def _known_states(self) -> dict[tuple[bytes, OutputOrPrimal], Floats]:
        return {_key(request): solved.state for request, solved in self._state.solves}

    @property
    def pending(self) -> list[SolveRequest]:
        """Those that are not solved yet. The equations take turns, for the sake of the guesses."""
        known = self._known_states()
        numbered = [*enumerate(self._primal), *enumerate(self._adjoint)]
        in_order = [request for _, request in sorted(numbered, key=lambda pair: pair[0])]
        return [request for request in in_order if _key(request) not in known]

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
            by_term *= terms.owners == request.output
            load_thetas = by_term[:, None, model.correction.terms]
        assert space.system is not None
        with np.errstate(all="ignore"):  # A guess that is not finite is not used.
            coefficients = space.system.nested_solutions(thetas[0], load_thetas[0, 0], [dimension])
        return space.weights(coefficients)[0, :dimension]
