"""Sparse LU of the whole system. Every rank factorises it, so it suits small problems only."""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import ConvergenceError
from rbrte_mpi.transport.medium import Medium
from rbrte_mpi.transport.phase_space import PhaseSpace
from rbrte_mpi.transport.streaming import Streaming

_WORST_ERROR = 1e-6


class DirectSolver:
    """ρ is an extra unknown, which keeps the scattering term sparse."""

    def __init__(self, space: PhaseSpace) -> None:
        self._space = space
        directions = space.all_directions
        self._streaming = Streaming(space.mesh, space.reflecting).assemble(directions)
        self._roots = np.sqrt(directions.weights)
        count, spatial = len(directions), space.mesh.cells * space.mesh.moments
        mean = scipy.sparse.kron(self._roots[None], scipy.sparse.identity(spatial), "csr")
        fixed = [[self._streaming, None], [-mean, scipy.sparse.identity(spatial)]]
        self._fixed = scipy.sparse.bmat(fixed, "csc")
        self._collide = scipy.sparse.diags(np.append(np.ones(count), 0))
        self._scatter = scipy.sparse.coo_matrix(
            np.outer(np.append(self._roots, 0), np.eye(count + 1)[-1])
        )

    def prepare(self, medium: Medium) -> None:
        self._medium = medium
        matrix = self._fixed + scipy.sparse.kron(self._collide, medium.total.sparse(), "csc")
        matrix -= scipy.sparse.kron(self._scatter, medium.scattering.sparse(), "csc")
        try:
            self._factors = scipy.sparse.linalg.splu(matrix)
        except RuntimeError as error:
            raise ConvergenceError(f"the direct solve failed: {error}") from error

    def _inverse(self, vector: Floats, adjoint: bool) -> Floats:
        padded = np.append(vector, np.zeros(vector[0].size))
        solution = self._factors.solve(padded, "T" if adjoint else "N")
        return solution[: vector.size].reshape(vector.shape)

    def _apply(self, flux: Floats, adjoint: bool) -> Floats:
        anisotropic = flux
        for _ in range(2):  # Twice, or round-off in f - ρ would act as a source of size ε σ_s f.
            mean = np.tensordot(self._roots, anisotropic, 1)
            anisotropic = anisotropic - self._roots[:, None, None] * mean
        streaming = self._streaming.T if adjoint else self._streaming
        collisions = self._medium.absorption.times(flux) + self._medium.scattering.times(
            anisotropic
        )
        return (streaming @ flux.ravel()).reshape(flux.shape) + collisions

    def solve(self, vector: Floats, adjoint: bool) -> tuple[Floats, float]:
        """This rank's directions of A⁻¹ b (or A⁻ᵀ b), and its relative error. Collective."""
        space = self._space
        load = space.team.join(vector, space.direction_starts)
        flux = self._inverse(load, adjoint)
        for _ in range(2):  # The last correction measures the error that remains.
            correction = self._inverse(load - self._apply(flux, adjoint), adjoint)
            flux += correction
        error = float(np.linalg.norm(correction) / (np.linalg.norm(flux) or 1))
        if not error < _WORST_ERROR:
            raise ConvergenceError(
                f"the direct solve has a relative error of {error:.1e}: the problem is singular "
                "to working precision"
            )
        return flux[space.rows], space.team.max(error)
