"""The span of some snapshots, in small coordinates: all that a prediction needs of one equation.

The snapshots are the columns of F = U R, with an orthonormal basis U and a triangle R. A vector of
the span is U c = F λ. We call c its *coefficients* and λ = R⁻¹ c its *weights*. Reduced systems are
solved for c, in which they are well conditioned. Outputs and the snapshots' own residuals are known
snapshot by snapshot, and so take λ.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas

from rbrte_mpi.arrays import EPSILON, Floats, row_norms
from rbrte_mpi.reduction.online.affine_system import AffineSystem

# The round-off that is allowed for in a sum, relative to the magnitudes of what cancels in it. It
# is a judgement and not the worst case, which grows with the number of summands. A larger value
# would raise the least error that can be certified.
ROUND_OFF = 8 * EPSILON


@dataclass(frozen=True)
class ReducedSpace:
    """The snapshots of the primal or of the adjoint equation.

    `system` is the least-squares problem for the residual. It takes each snapshot to solve its own
    equation exactly, and `noise` makes up for that. It is None only in an old Galerkin model that
    was stored without residuals.
    """

    triangle: Floats  # (dimension, dimension): R
    system: AffineSystem | None
    lengths: Floats  # (dimension,): the norms ‖f_i‖ of the snapshots.
    snapshot_residuals: Floats  # (dimension,): at least ‖b(μ_i) - A(μ_i) f_i‖.

    @property
    def dimension(self) -> int:
        return len(self.triangle)

    def weights(self, coefficients: Floats) -> Floats:
        """λ = R⁻¹ c, for (..., dimension) coefficients, in the same shape."""
        flat = coefficients.reshape(-1, self.dimension)
        return blas.dtrsm(1.0, self.triangle, flat.T).T.reshape(coefficients.shape)

    def noise(self, operator_norms: Floats, load_thetas: Floats, weights: Floats) -> Floats:
        """By how much the true residual's norm may exceed that of `system`, (count, loads).

        As in docs/error-bound.md, "What is numerical", it is

            Σ |λ_i| ‖r_i‖ + ROUND_OFF · (‖A‖ Σ |λ_i| ‖f_i‖ + Σ |θ_p| ‖b_p‖),

        for the snapshot residuals r_i. `operator_norms`, (count,), are at least ‖A(μ)‖. The others
        are (count, loads, load terms) and (count, loads, dimension).
        """
        assert self.system is not None
        sums = np.abs(weights) @ np.transpose([self.snapshot_residuals, self.lengths])
        of_snapshot_residuals = sums[..., 0]
        of_lengths = sums[..., 1]
        of_loads = np.abs(load_thetas) @ row_norms(self.system.loads)
        cancelled = operator_norms[:, None] * of_lengths + of_loads
        return of_snapshot_residuals + ROUND_OFF * cancelled

    def truncated(self, dimension: int) -> "ReducedSpace":
        """The span of the first `dimension` snapshots, or of all if there are fewer."""
        if dimension >= self.dimension:
            return self
        first = slice(dimension)
        return ReducedSpace(
            triangle=self.triangle[first, first],
            system=None if self.system is None else self.system.truncated(dimension),
            lengths=self.lengths[first],
            snapshot_residuals=self.snapshot_residuals[first],
        )
