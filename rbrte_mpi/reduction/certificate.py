"""An upper bound on ‖A(μ)⁻¹‖ at a cost independent of the full model. See docs/error-bound.md."""

from dataclasses import dataclass

import numpy as np

from rbrte_mpi.arrays import EPSILON, Floats

_ROUND_OFF = 16 * EPSILON


def part_weights(weights: Floats, thetas: Floats) -> Floats:
    """w(μ), (count, parts), exactly 0 where it is 0 but for round-off."""
    values = thetas @ weights.T
    return np.where(np.abs(values) <= _ROUND_OFF * (np.abs(thetas) @ np.abs(weights).T), 0, values)


def anchored_factors(values: Floats, anchor: Floats, constants: Floats) -> Floats:
    """¼ (K + √(K² + 4 C₀))² at each row of weights `values`; infinite where one has fallen to 0."""
    change = ((values - anchor) * constants[1:]) ** 2
    with np.errstate(divide="ignore", invalid="ignore"):
        k_squared = np.where(change > 0, change / values, 0).sum(axis=1)
        return (np.sqrt(k_squared) + np.sqrt(k_squared + 4 * constants[0])) ** 2 / 4


@dataclass(frozen=True)
class Certificate:
    weights: Floats  # As in `EnergyForm`, with `coercivity`.
    coercivity: Floats
    anchors: Floats  # (anchors, parts): w at each anchor.
    constants: Floats  # (anchors, 1 + parts): C₀ and the C_p, with their margins.
    operator_norms: Floats
    solver_error: float  # Relative. Full solutions are known no better than this.

    def stability(self, thetas: Floats) -> Floats:
        """The bound on ‖A⁻¹‖ at each row of operator θ's, and NaN where none holds."""
        values = part_weights(self.weights, thetas)
        with np.errstate(divide="ignore"):
            factors = 1 / (values @ self.coercivity.T).min(axis=1)
        for anchor, constants in zip(self.anchors, self.constants, strict=True):
            factors = np.minimum(factors, anchored_factors(values, anchor, constants))
        return np.where((values >= 0).all(axis=1) & np.isfinite(factors), factors, np.nan)

    def error_bounds(
        self, thetas: Floats, residuals: Floats, sizes: Floats, norms: Floats
    ) -> Floats:
        """`sizes` is Σ |z_k| ‖B_k‖, the scale of the round-off in `residuals`."""
        noise = _ROUND_OFF * (sizes + (np.abs(thetas) @ self.operator_norms) * norms)
        return self.stability(thetas) * (residuals + noise) + self.solver_error * norms
