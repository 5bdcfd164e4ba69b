"""The span of some snapshots, in small coordinates: all that a prediction needs of one equation."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas

from rbrte_mpi.arrays import EPSILON, Floats, row_norms
from rbrte_mpi.reduction.online.affine_system import AffineSystem

ROUND_OFF = 8 * EPSILON


@dataclass(frozen=True)
class ReducedSpace:
    """Coefficients c are in an orthonormal basis U. The snapshots are F = U R, so U c = F λ.

    `system` gives the residual as if each snapshot solved its own equation exactly.
    """

    triangle: Floats  # R
    system: AffineSystem | None  # None only in old models that never factorised B.
    lengths: Floats  # Of the snapshots.
    slacks: Floats  # At least each snapshot's own residual.

    @property
    def dimension(self) -> int:
        return len(self.triangle)

    def weights(self, coefficients: Floats) -> Floats:
        """λ, in the shape of `coefficients`."""
        flat = coefficients.reshape(-1, self.dimension)
        return blas.dtrsm(1.0, self.triangle, flat.T).T.reshape(coefficients.shape)

    def noise(self, operator_norms: Floats, load_thetas: Floats, weights: Floats) -> Floats:
        """What the true residual may exceed that of `system` by, (count, loads).

        `operator_norms` are at least ‖A(μ)‖ at each point.
        """
        assert self.system is not None
        slacks, lengths = np.moveaxis(
            np.abs(weights) @ np.transpose([self.slacks, self.lengths]), -1, 0
        )
        loads = np.abs(load_thetas) @ row_norms(self.system.loads)
        return slacks + ROUND_OFF * (operator_norms[:, None] * lengths + loads)

    def truncated(self, dimension: int) -> "ReducedSpace":
        if dimension >= self.dimension:
            return self
        first, system = slice(dimension), self.system and self.system.truncated(dimension)
        return ReducedSpace(
            self.triangle[first, first], system, self.lengths[first], self.slacks[first]
        )
