"""The terms and the snapshots of an `AffineTransport` as whole flat vectors of this rank."""

import math

import numpy as np

from rbrte_mpi.reduction.protocol import PRIMAL, SolveRequest
from rbrte_mpi.transport.flux_sums import FluxSums


def size_of(full):
    return math.prod(full.operator.space.shape)


def image(full, term, vector, is_adjoint=False):
    """A_q times the vector, or A_qᵀ times it. Collective."""
    space = full.operator.space.reversed() if is_adjoint else full.operator.space
    flux = np.reshape(vector, space.shape)
    sums = FluxSums.of(space, flux)
    return (
        full.operator.term(term, is_adjoint).apply(space, flux, sums, np.empty(space.shape)).ravel()
    )


def loads(full):
    """(load terms, size)."""
    return np.array([load.vector(full.operator.space).ravel() for load in full.loads])


def solution(full, point, output=PRIMAL):
    """Of the primal equation, or of an output's adjoint one. Collective."""
    request = SolveRequest(np.array(point, float), output)
    equation = full.adjoint if request.is_adjoint else full.primal
    (whole,) = full.row_blocks(math.inf)
    return equation.flux(request, equation.solve(request, None).state, whole).flatten()
