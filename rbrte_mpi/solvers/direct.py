"""Sparse LU of the whole system. Every rank factorises it, so it suits small problems only.

Iterative refinement with residuals in extended precision takes the solution to its last digit even
in a thick medium, and so lets a reduced basis grow that far before it meets noise.
"""

from contextlib import suppress
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from scipy.linalg import blas
from scipy.sparse import identity, kron

from rbrte_mpi.arrays import EPSILON, Floats
from rbrte_mpi.errors import ConvergenceError
from rbrte_mpi.solvers.fixed_point import WORST_FLOOR
from rbrte_mpi.transport.medium import Medium
from rbrte_mpi.transport.phase_space import PhaseSpace
from rbrte_mpi.transport.streaming import streaming_matrix
from rbrte_mpi.transport.transfer_matrix import TransferMatrix

_MOST_REFINEMENTS = 40
_SHIFT = 1e-13  # Of each row's largest entry.


class DirectSolver:
    """Where the channels are few they are extra unknowns, which keeps scattering sparse."""

    def __init__(self, space: PhaseSpace) -> None:
        self._space, count = space, len(space.all_directions)
        # In a narrow band, padding to supernodes doubles the time.
        is_narrow = space.mesh.dimension == 1 and count * space.groups <= 32
        self._options = {"relax": 1, "panel_size": 1} if is_narrow else {}
        self._to_channels = kron(space.discrete_to_moment, identity(space.groups), "csr")
        self._extra = (
            space.angular_moment_count * space.groups * (2 * space.angular_moment_count <= count)
        )
        self._fixed_for: Any = None

    def _set_streaming(self, medium: Medium) -> None:
        space, size = medium.space, medium.space.mesh.cell_count * medium.space.mesh.basis_size
        shares = [
            x.shares(space).tobytes() + x.specular.tobytes() for x in medium.reflections.values()
        ]
        if self._fixed_for != (space.mesh, shares):
            self._fixed_for = space.mesh, shares
            self._fixed = streaming = streaming_matrix(space, medium.reflections, space.groups)
            self._streaming = streaming.astype(np.longdouble)
            if self._extra:
                definitions = [
                    -kron(self._to_channels, identity(size)),
                    identity(self._extra * size),
                ]
                self._fixed = scipy.sparse.bmat([[streaming, None], definitions], "csc")

    def _angular_parts(self, medium: Medium, transfer_matrix: TransferMatrix) -> tuple[Floats, Any]:
        """The total for each direction and group, and the transfers."""
        columns = np.maximum(
            np.arange(len(self._space.all_directions)) - self._space.first_beam + 1, 0
        )
        return transfer_matrix.total[:, columns].T.ravel(), transfer_matrix.matrix(medium.pairs)

    def prepare(self, medium: Medium) -> None:
        self._set_streaming(medium)
        self._parts = [
            (x.sparse, *self._angular_parts(medium, transfer_matrix))
            for x, transfer_matrix in medium.collisions
        ]
        self._unrefined_error = np.inf  # As last seen with these factors.
        matrix, lift, groups = self._fixed, self._to_channels.T, self._space.groups
        for section, totals, transfers in self._parts:
            within = np.append(totals[:groups], np.zeros(transfers.shape[0] - groups))
            gains = lift @ (transfers + scipy.sparse.diags(within))
            if self._extra:
                angular = scipy.sparse.hstack([scipy.sparse.diags(totals), -gains], "csr")
                angular.resize(angular.shape[1], angular.shape[1])
            else:
                angular = scipy.sparse.diags(totals) - gains @ self._to_channels
            angular.eliminate_zeros()
            matrix = matrix + kron(angular, section, "csc")
        self._factors = self._factorised(matrix.tocsc())

    def _factorised(self, matrix: Any) -> Any:
        """In clear glass, total reflection traps some directions, and makes the matrix singular.

        A shift leaves them empty if nothing feeds them. If something does, refinement fails.
        """
        with suppress(RuntimeError):
            return scipy.sparse.linalg.splu(matrix, **self._options)
        shift = scipy.sparse.diags(_SHIFT * abs(matrix).max(axis=1).toarray().ravel().clip(1e-100))
        try:
            return scipy.sparse.linalg.splu((matrix + shift).tocsc(), **self._options)
        except RuntimeError as error:
            raise ConvergenceError(f"the direct solve failed: {error}") from error

    def _inverse(self, vector: Floats, adjoint: bool) -> Floats:
        padded = np.append(vector, np.zeros(self._factors.shape[0] - vector.size))
        return self._factors.solve(padded, "T" if adjoint else "N")[: vector.size]

    def _residual(self, load: Floats, flux: Floats, adjoint: bool) -> Floats:
        whole, roots = flux.astype(np.longdouble), self._space.discrete_to_moment[0]
        deviation = whole.reshape(len(roots), -1)
        for _ in range(2):  # Twice, or the rounding of the weights would act as absorption.
            deviation = deviation - np.outer(roots, roots @ deviation)
        residual = load - (self._streaming.T if adjoint else self._streaming) @ whole
        rows = self._to_channels.shape[1]
        angular_moments = self._to_channels @ whole.reshape(rows, -1)
        for section, totals, transfers in self._parts:
            gains = self._to_channels.T @ (
                (transfers.T if adjoint else transfers) @ angular_moments
            )
            residual -= (
                section @ (totals[:, None] * deviation.reshape(rows, -1) - gains).T
            ).T.ravel()
        return residual.astype(float)

    def solve(self, vector: Floats, adjoint: bool, tolerance: float) -> tuple[Floats, float]:
        """This rank's directions of A⁻¹ b (or A⁻ᵀ b), and its relative error. Collective."""
        space = self._space
        load = space.communicator.join(vector, space.direction_starts).ravel()
        flux, error = self._inverse(load, adjoint), np.inf
        if 1e3 * self._unrefined_error < tolerance:
            return flux.reshape(-1, *space.shape[1:])[space.rows], self._unrefined_error
        # The last correction measures the error that remains.
        for step in range(_MOST_REFINEMENTS):
            correction = self._inverse(self._residual(load, flux, adjoint), adjoint)
            flux += correction
            before, error = error, blas.dnrm2(correction) / (blas.dnrm2(flux) or 1)
            if not step:
                self._unrefined_error = space.communicator.max(error or np.inf)
            if not 2 * EPSILON < error < before / 2:
                break
        error = space.communicator.max(error if error < np.inf else np.inf)
        if error > WORST_FLOOR:
            raise ConvergenceError(
                f"the direct solve has a relative error of {error:.1e}: the problem is singular "
                "to working precision, as when particles can neither leave nor be absorbed"
            )
        return flux.reshape(-1, *space.shape[1:])[space.rows], error
