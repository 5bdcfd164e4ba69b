"""Sparse LU of the whole system. Every rank factorises it, so it suits small problems only.

Iterative refinement with residuals in extended precision takes the solution to its last digit even
in a thick medium, and so lets a reduced basis grow that far before it meets noise.
"""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from scipy.linalg import blas

from rbrte_mpi.arrays import EPSILON, Floats
from rbrte_mpi.errors import ConvergenceError
from rbrte_mpi.solvers.fixed_point import WORST_FLOOR
from rbrte_mpi.transport.medium import Medium
from rbrte_mpi.transport.phase_space import PhaseSpace
from rbrte_mpi.transport.streaming import Streaming

_MOST_REFINEMENTS = 40


class DirectSolver:
    """ρ is an extra unknown, which keeps the scattering term sparse."""

    def __init__(self, space: PhaseSpace) -> None:
        self._space = space
        directions = space.all_directions
        streaming = Streaming(space.mesh, space.reflecting).assemble(directions)
        self._streaming = streaming.astype(np.longdouble)
        # In a narrow band, padding to supernodes doubles the time.
        is_narrow = space.mesh.dimension == 1 and len(directions) <= 32
        self._options = {"relax": 1, "panel_size": 1} if is_narrow else {}
        self._roots = roots = np.sqrt(directions.weights)
        identity = scipy.sparse.identity(space.mesh.cells * space.mesh.moments)
        mean = scipy.sparse.kron(roots[None], identity, "csr")
        self._fixed = scipy.sparse.bmat([[streaming, None], [-mean, identity]], "csc")
        is_mean = np.arange(len(roots) + 1) == len(roots)
        self._collide = scipy.sparse.diags(1.0 - is_mean)
        self._scatter = scipy.sparse.coo_matrix(np.outer(np.append(roots, 0), is_mean))

    def prepare(self, medium: Medium) -> None:
        self._scattering, self._absorption = medium.scattering.sparse(), medium.absorption.sparse()
        total = self._scattering + self._absorption
        self._unrefined_error = np.inf  # As last seen with these factors.
        matrix = self._fixed + scipy.sparse.kron(self._collide, total, "csc")
        matrix -= scipy.sparse.kron(self._scatter, self._scattering, "csc")
        try:
            self._factors = scipy.sparse.linalg.splu(matrix, **self._options)
        except RuntimeError as error:
            raise ConvergenceError(f"the direct solve failed: {error}") from error

    def _inverse(self, vector: Floats, adjoint: bool) -> Floats:
        padded = np.append(vector, np.zeros(self._scattering.shape[0]))
        return self._factors.solve(padded, "T" if adjoint else "N")[: vector.size]

    def _residual(self, load: Floats, flux: Floats, adjoint: bool) -> Floats:
        anisotropic = whole = flux.astype(np.longdouble).reshape(len(self._roots), -1)
        for _ in range(2):  # Twice, or the rounding of the weights would act as absorption.
            anisotropic = anisotropic - np.outer(self._roots, self._roots @ anisotropic)
        collisions = self._absorption @ whole.T + self._scattering @ anisotropic.T
        streaming = self._streaming.T if adjoint else self._streaming
        return (load - streaming @ whole.ravel() - collisions.T.ravel()).astype(float)

    def solve(self, vector: Floats, adjoint: bool, tolerance: float) -> tuple[Floats, float]:
        """This rank's directions of A⁻¹ b (or A⁻ᵀ b), and its relative error. Collective."""
        space = self._space
        load = space.team.join(vector, space.direction_starts).ravel()
        flux, error = self._inverse(load, adjoint), np.inf
        if 1e3 * self._unrefined_error < tolerance:
            return flux.reshape(-1, *space.shape[1:])[space.rows], self._unrefined_error
        for step in range(
            _MOST_REFINEMENTS
        ):  # The last correction measures the error that remains.
            correction = self._inverse(self._residual(load, flux, adjoint), adjoint)
            flux += correction
            before, error = error, blas.dnrm2(correction) / (blas.dnrm2(flux) or 1)
            if not step:
                self._unrefined_error = space.team.max(error or np.inf)
            if not 2 * EPSILON < error < before / 2:
                break
        error = space.team.max(error if error < np.inf else np.inf)
        if error > WORST_FLOOR:
            raise ConvergenceError(
                f"the direct solve has a relative error of {error:.1e}: the problem is singular "
                "to working precision"
            )
        return flux.reshape(-1, *space.shape[1:])[space.rows], error
