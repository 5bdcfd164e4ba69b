"""Upper bounds on ‖A(μ)⁻¹‖, at a cost that does not depend on the full model.

The error of a prediction is at most ‖A(μ)⁻¹‖ times its residual. Training computes a few norms
of the inverse Ā⁻¹ at some *anchors*, and the formulas here carry those over to any other θ's. Each
is proved in docs/error-bound.md, whose sections the docstrings name.

A *factor* is such a bound. Methods take the operator's θ's as (count, operator terms), and give
(count,) factors.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rbrte_mpi.arrays import EPSILON, Floats, Integers

# A weight this small against its summands counts as 0. It allows for a few roundings in each θ.
_ROUND_OFF = 16 * EPSILON


def part_weights(weights: Floats, thetas: Floats) -> Floats:
    """The parts' weights w(μ), (count, parts), from their (parts, operator terms) table.

    A weight that is 0 but for round-off is made exactly 0. Else it might come out negative at the
    end of a range, and leave that point without a bound.
    """
    values = thetas @ weights.T
    noise = _ROUND_OFF * (np.abs(thetas) @ np.abs(weights).T)
    return np.where(np.abs(values) <= noise, 0, values)


class EnergyAnchor(NamedTuple):
    """An anchor of the energy bound, with its constants."""

    weights: Floats  # (parts,): w̄
    inverse_norm: float  # C₀ ≥ ‖Ā⁻¹‖
    part_constants: Floats  # (parts,): C_p ≥ ‖Ā⁻¹ L_p‖

    @classmethod
    def from_rows(cls, anchor: Floats, constants: Floats) -> "EnergyAnchor":
        """From a row of `EnergyBound.anchors`, and one of `EnergyBound.constants`."""
        return cls(anchor, inverse_norm=constants[0], part_constants=constants[1:])

    def factors(self, weights: Floats, is_pooled: bool) -> Floats:
        """The bound on ‖A⁻¹‖ at each row of (count, parts) weights. See "Proof".

        It is ¼ (K + √(K² + 4 C₀))², with K² = Σ_p (w_p - w̄_p)² C_p² / w_p. If the C_p come from
        one pooled constant, the largest summand stands in for the sum. The bound is infinite where
        a weight is 0, unless the anchor's is too.
        """
        with np.errstate(divide="ignore", invalid="ignore"):
            numerators = ((weights - self.weights) * self.part_constants) ** 2
            summands = np.where(numerators > 0, numerators / weights, 0)
            k_squared = summands.max(axis=1, initial=0) if is_pooled else summands.sum(axis=1)
            return (np.sqrt(k_squared) + np.sqrt(k_squared + 4 * self.inverse_norm)) ** 2 / 4


@dataclass(frozen=True)
class EnergyBound:
    """The bound for an operator in the form of `reduction.protocol.EnergyForm`.

    That class describes the tables of the same names.
    """

    weights: Floats  # (parts, operator terms)
    coercivity: Floats  # (rows, parts)
    anchors: Floats  # (anchors, parts): the weights at each anchor.
    constants: Floats  # (anchors, 1 + parts): the constants of each `EnergyAnchor`.
    is_pooled: bool = False  # Whether the C_p come from one constant for all parts.

    @cached_property
    def _anchors(self) -> list[EnergyAnchor]:
        rows = zip(self.anchors, self.constants, strict=True)
        return [EnergyAnchor.from_rows(anchor, constants) for anchor, constants in rows]

    def factors(self, thetas: Floats) -> Floats:
        """The least bound from the coercivity and all anchors. It is infinite where none holds."""
        weights = part_weights(self.weights, thetas)

        # "Coercivity": ‖A⁻¹‖ ≤ 1 / σ*. The magnitude keeps a σ* of -0 from giving -∞.
        least_loss = (weights @ self.coercivity.T).min(axis=1)
        with np.errstate(divide="ignore"):
            factors = 1 / np.abs(least_loss)
        for anchor in self._anchors:
            factors = np.fmin(factors, anchor.factors(weights, self.is_pooled))

        # Every step of the proof needs assumption 3.
        has_no_negative_weight = (weights >= 0).all(axis=1)
        return np.where(has_no_negative_weight, factors, np.inf)


@dataclass(frozen=True)
class BeamBound:
    """What beams add to the bound for the diffuse directions alone. See "Beams".

    `reduction.protocol.Beams` describes the tables. `losses` is None if it has an infinite entry.
    """

    energy: EnergyBound  # For the beams alone.
    norms: Floats  # (operator terms,)
    losses: Floats | None  # (rows, operator terms)
    loss_parts: Integers  # (rows,)

    def factors(self, thetas: Floats, of_diffuse: Floats) -> Floats:
        """max(a_d, a_b) + a_d ‖N A_b⁻¹‖, from the bounds a_d on the diffuse directions' inverse."""
        of_beams = self.energy.factors(thetas)
        with np.errstate(divide="ignore", invalid="ignore"):
            # `fmax` drops the NaN of an infinite factor times 0.
            passed_on = np.fmax(0, of_diffuse * self._passed_on(thetas, of_beams))
        return np.maximum(of_diffuse, of_beams) + passed_on

    def _passed_on(self, thetas: Floats, of_beams: Floats) -> Floats:
        """At least ‖N A_b⁻¹‖: the less of a_b ‖N‖ and √(a_b Σ n² / w), over the rows n."""
        by_norm = of_beams * (np.abs(thetas) @ self.norms)
        if self.losses is None:
            return by_norm
        numerators = (np.abs(thetas) @ self.losses.T) ** 2
        weights = part_weights(self.energy.weights, thetas)
        # Entry 0 of `loss_parts` stands for the beams' outflow, whose weight is 1.
        with_outflow = np.pad(weights, ((0, 0), (1, 0)), constant_values=1)
        summands = np.where(numerators > 0, numerators / with_outflow[:, self.loss_parts], 0)
        return np.fmin(by_norm, np.sqrt(of_beams * summands.sum(axis=1)))


class BoxConstants(NamedTuple):
    """Upper bounds on four norms at the anchor of a box, in the order in which they are stored."""

    inverse_norm: float  # ‖Ā⁻¹‖
    left_norm: float  # ‖Ā⁻¹ W_L^½‖
    right_norm: float  # ‖W_R^½ Ā⁻¹‖
    gamma: float  # Γ = ‖W_R^½ Ā⁻¹ W_L^½‖


@dataclass(frozen=True)
class BoxBound:
    """The bound for terms of any sign, in boxes of θ's around anchors. See "Any local terms"."""

    anchors: Floats  # (boxes, operator terms): θ̄
    spreads: Floats  # (boxes, operator terms): Δ, the half-widths.
    constants: Floats  # (boxes, 4): the members of `BoxConstants`.

    @cached_property
    def _constants(self) -> list[BoxConstants]:
        return [BoxConstants(*row) for row in self.constants]

    def factors(self, thetas: Floats) -> Floats:
        """The least bound from all boxes. It is infinite where none holds.

        With δ = max_q |θ_q - θ̄_q| / Δ_q, a box gives ‖Ā⁻¹‖ + left · right · δ / (1 - Γ δ)
        wherever Γ δ < 1. That reaches beyond the box itself, in which δ ≤ 1.
        """
        factors = np.full(len(thetas), np.inf)
        with np.errstate(divide="ignore", invalid="ignore"):
            for anchor, spreads, box in zip(
                self.anchors, self.spreads, self._constants, strict=True
            ):
                offsets = np.abs(thetas - anchor)
                # A constant θ has neither an offset nor a spread, and must not give 0 / 0.
                delta = np.where(offsets == 0, 0, offsets / spreads).max(axis=1)
                contraction = box.gamma * delta
                growth = box.left_norm * box.right_norm * delta / (1 - contraction)
                bound = np.where(contraction < 1, box.inverse_norm + growth, np.inf)
                factors = np.fmin(factors, bound)
        return factors


@dataclass(frozen=True)
class Certificate:
    """The bounds that a model has. Boxes cover what the energy bound does not."""

    energy: EnergyBound | None = None
    boxes: BoxBound | None = None
    beams: BeamBound | None = None  # If there is one, `energy` need only cover the rest.

    def stability(self, thetas: Floats) -> Floats:
        """The least bound on ‖A⁻¹‖ at each row of the operator's θ's, and NaN where none holds."""
        factors = np.full(len(thetas), np.inf)
        if self.energy is not None:
            factors = self.energy.factors(thetas)
        if self.beams is not None:
            factors = self.beams.factors(thetas, factors)
        if self.boxes is not None:
            factors = np.fmin(factors, self.boxes.factors(thetas))
        return np.where(np.isfinite(factors), factors, np.nan)
