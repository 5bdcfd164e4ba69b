"""Upper bounds on ‖A(μ)⁻¹‖ at a cost independent of the full model. See docs/error-bound.md."""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from rbrte_mpi.arrays import EPSILON, Floats

_ROUND_OFF = 16 * EPSILON


def part_weights(weights: Floats, thetas: Floats) -> Floats:
    """w(μ), (count, parts), exactly 0 where it is 0 but for round-off."""
    values = thetas @ weights.T
    return np.where(np.abs(values) <= _ROUND_OFF * (np.abs(thetas) @ np.abs(weights).T), 0, values)


def anchored_factors(values: Floats, anchor: Floats, constants: Floats, is_pooled: bool) -> Floats:
    """¼ (K + √(K² + 4 C₀))² at each row of weights `values`; infinite where one has fallen to 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        change = ((values - anchor) * constants[1:]) ** 2
        terms = np.where(change > 0, change / values, 0)
        k_squared = terms.max(axis=1, initial=0) if is_pooled else terms.sum(axis=1)
        return (np.sqrt(k_squared) + np.sqrt(k_squared + 4 * constants[0])) ** 2 / 4


@dataclass(frozen=True)
class EnergyBound:
    """For symmetric terms of one sign. Its `factors` are infinite where it does not hold."""

    weights: Floats  # As in `EnergyForm`, with `coercivity`.
    coercivity: Floats
    anchors: Floats  # (anchors, parts): w at each anchor.
    constants: Floats  # (anchors, 1 + parts): C₀ and the C_p, with their margins.
    is_pooled: bool = False  # The C_p come from one constant for all parts.
    one_way_norms: Floats | None = None
    one_way_parts: Floats | None = None

    def _passed(self, sizes: Floats, values: Floats, factors: Floats) -> Floats:
        """At least ‖N A₀⁻¹‖, from |θ|, the weights and the bounds on ‖A₀⁻¹‖."""
        assert self.one_way_norms is not None
        if self.one_way_parts is None:
            return factors * (sizes @ self.one_way_norms)
        squares = (sizes @ self.one_way_parts.T) ** 2
        ratios = np.where(
            squares > 0, squares / np.pad(values, ((0, 0), (1, 0)), constant_values=1), 0
        )
        return np.fmin(
            factors * (sizes @ self.one_way_norms), np.sqrt(factors * ratios.sum(axis=1))
        )

    def factors(self, thetas: Floats) -> Floats:
        values = part_weights(self.weights, thetas)
        with np.errstate(divide="ignore"):
            factors = 1 / np.abs((values @ self.coercivity.T).min(axis=1))
        for anchor, constants in zip(self.anchors, self.constants, strict=True):
            factors = np.fmin(factors, anchored_factors(values, anchor, constants, self.is_pooled))
        if self.one_way_norms is not None:  # A⁻¹ = A₀⁻¹ - A₀⁻¹ N A₀⁻¹
            with np.errstate(divide="ignore", invalid="ignore"):
                factors = factors * np.fmax(1, 1 + self._passed(np.abs(thetas), values, factors))
        return np.where((values >= 0).all(axis=1), factors, np.inf)


@dataclass(frozen=True)
class BoxBound:
    """For any local terms, in boxes of θ around anchors. Like `EnergyBound`."""

    anchors: Floats  # (boxes, terms): θ
    spreads: Floats  # (boxes, terms): Δ
    constants: Floats  # (boxes, 4): ‖Ā⁻¹‖, ‖Ā⁻¹ L‖, ‖R Ā⁻¹‖ and Γ, with their margins.

    def factors(self, thetas: Floats) -> Floats:
        factors = np.full(len(thetas), np.inf)
        for anchor, spread, (own, left, right, gamma) in zip(
            self.anchors, self.spreads, self.constants, strict=True
        ):
            with np.errstate(divide="ignore", invalid="ignore"):
                offsets = np.abs(thetas - anchor)
                delta = np.where(offsets == 0, 0, offsets / spread).max(axis=1)
                bound = own + left * right * delta / (1 - gamma * delta)
                factors = np.fmin(factors, np.where(gamma * delta < 1, bound, np.inf))
        return factors


@dataclass(frozen=True)
class Certificate:
    energy: EnergyBound | None = None
    boxes: BoxBound | None = None

    def stability(self, thetas: Floats) -> Floats:
        """The least bound on ‖A⁻¹‖ at each row of operator θ's, and NaN where none holds."""
        bounds = (bound.factors(thetas) for bound in (self.energy, self.boxes) if bound)
        factors = reduce(np.fmin, bounds, np.full(len(thetas), np.inf))
        return np.where(np.isfinite(factors), factors, np.nan)
