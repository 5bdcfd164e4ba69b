"""The full solves of one round of a greedy loop, each started from the reduced solution."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from rbrte_mpi.arrays import Floats
from rbrte_mpi.reduction.offline.state import GreedyState
from rbrte_mpi.reduction.online.evaluation import Evaluation
from rbrte_mpi.reduction.protocol import (
    PRIMAL,
    Equation,
    GreedyModel,
    OutputOrPrimal,
    Snapshot,
    SolvedState,
)


class SolveRequest(NamedTuple):
    """The primal equation, or the adjoint equation of an output, at a point."""

    point: Floats
    output: OutputOrPrimal

    def equation(self, full: GreedyModel) -> Equation:
        return full.primal if self.output is PRIMAL else full.adjoint


def solve_snapshots(state: GreedyState, requests: Sequence[SolveRequest]) -> Iterator[Snapshot]:
    """The snapshot of each request, in order. Collective, and so is each step of the iterator.

    All are solved at once, shared among the teams. That leaves only their iteration states. Each
    vector is regenerated from its state when the iterator comes to it, so that a batch does not
    hold all of its vectors at the same time.
    """
    with state.stopwatch.phase("full_solves"):
        results = state.full.share([partial(_solve, state, request) for request in requests])
    pairs = zip(requests, results, strict=True)
    return (_regenerated(state, request, solved) for request, solved in pairs)


def _solve(state: GreedyState, request: SolveRequest, full: GreedyModel) -> SolvedState:
    """One job for `share`. Collective over `full`, which may be a copy on one team."""
    start = _reduced_solution(state, request)
    is_usable = start is not None and bool(np.isfinite(start).all())
    if not full.communicator.min(is_usable):
        start = None
    return request.equation(full).solve(request.point, request.output, start)


def _reduced_solution(state: GreedyState, request: SolveRequest) -> Floats | None:
    """The model's solution as an iteration state; None if the model has none for this equation.

    That solution is Σ λ_i f_i over the snapshots. A state is linear in its vector, so the same
    weights λ combine the snapshots' states. They are not finite where a Galerkin matrix is
    singular.
    """
    if request.output is PRIMAL:
        if not state.dimension:
            return None
        weights = Evaluation(state.model, request.point[None]).weights[0]
        return _linear_combination(weights, state.primal_states)

    corrected = state.history.corrected
    if request.output not in corrected:
        return None
    weights_by_output = Evaluation(state.model, request.point[None]).adjoint_weights[0]
    weights = weights_by_output[corrected.index(request.output)]
    return _linear_combination(weights, state.adjoint_states)


def _linear_combination(weights: Floats, vectors: Sequence[Floats]) -> Floats:
    """Σ weights[i] vectors[i], without stacking the vectors into one more copy of them all."""
    total = np.zeros(len(vectors[0]))
    for weight, vector in zip(weights, vectors, strict=True):
        blas.daxpy(vector, total, a=weight)
    return total


def _regenerated(state: GreedyState, request: SolveRequest, solved: SolvedState) -> Snapshot:
    with state.stopwatch.phase("full_solves"):
        equation = request.equation(state.full)
        return Snapshot(equation.regenerate(request.point, request.output, solved.state), solved)
