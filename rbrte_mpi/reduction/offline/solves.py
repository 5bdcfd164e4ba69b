"""The full solves of one round, each started from a combination of the earlier ones."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import blas

from rbrte_mpi.arrays import Floats
from rbrte_mpi.reduction.offline.state import GreedyState, Solve
from rbrte_mpi.reduction.online.evaluation import Evaluation
from rbrte_mpi.reduction.protocol import GreedyModel, SolvedState, SolveRequest

# Gives an iteration state to start a solve from, or None. It is not collective.
Guess = Callable[[SolveRequest], Floats | None]


def solve_round(
    state: GreedyState, requests: Sequence[SolveRequest], guess: Guess | None = None
) -> list[Solve]:
    """Solve all at once, shared among the teams. Collective.

    The guess is by default the solution of the state's model.
    """
    full = state.full
    guess = guess or partial(_reduced_solution, state)

    def keep(solved: SolvedState) -> SolvedState:
        return replace(solved, state=full.keep(solved.state))

    jobs = [partial(_solve, own, guess, state.is_certified(own.point)) for own in requests]
    with state.stopwatch.phase("full_solves"):
        results = full.share(jobs, keep)
    return [Solve(*pair) for pair in zip(requests, results, strict=True)]


def _solve(
    request: SolveRequest, guess: Guess, is_certified: bool, full: GreedyModel
) -> SolvedState:
    """One job for `share`. Collective over `full`, which may be a copy on one team."""
    start = guess(request)
    is_usable = start is not None and bool(np.isfinite(start).all())
    if not full.communicator.min(is_usable):
        start = None
    equation = full.adjoint if request.is_adjoint else full.primal
    return equation.solve(request, start, is_certified)


def _reduced_solution(state: GreedyState, request: SolveRequest) -> Floats | None:
    """The model's solution as an iteration state; None if the model has none for this equation.

    That solution is Σ λ_i f_i over the snapshots. A state is linear in its vector, so the same
    weights λ combine the snapshots' states. They are not finite where a Galerkin matrix is
    singular.
    """
    if not request.is_adjoint:
        if not state.dimension:
            return None
        weights = Evaluation(state.model, request.point[None]).weights[0]
        return linear_combination(weights, state.primal_states)

    corrected = state.history.corrected
    if request.output not in corrected:
        return None
    weights_by_output = Evaluation(state.model, request.point[None]).adjoint_weights[0]
    weights = weights_by_output[corrected.index(request.output)]
    return linear_combination(weights, state.adjoint_states)


def linear_combination(weights: Floats, vectors: Sequence[Floats]) -> Floats:
    """Σ weights[i] vectors[i] over the first vectors, without stacking them into one more copy."""
    total = np.zeros(len(vectors[0]))
    for weight, vector in zip(weights, vectors, strict=False):
        blas.daxpy(vector, total, a=weight)
    return total
