"""An anchor of the energy bound while its constants are being found. Nothing here is collective.

A *pool* is some parts that share one constant C = ‖Ā⁻¹ (Σ a_p L_p L_pᵀ)^½‖, with factors a_p. Each
of them then has C_p = C / √a_p. Either all varying parts are one pool, or each is its own.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rbrte_mpi.arrays import Floats
from rbrte_mpi.reduction.online.certificate import EnergyAnchor
from rbrte_mpi.reduction.protocol import EnergyForm


@dataclass
class Anchor:
    weights: Floats  # (parts,): w̄
    inverse_norm: float  # C₀
    pools: Floats  # (pools, parts): the factors a_p of each pool's parts, and 0 for the others.
    is_pooled: bool  # Whether all varying parts are one pool.
    pool_norms: Floats  # (pools,): at least each C.
    is_computed: NDArray[np.bool_]  # (pools,): whether Lanczos has been tried on that.

    @classmethod
    def with_free_constants(
        cls, form: EnergyForm, weights: Floats, inverse_norm: float, pools: Floats, is_pooled: bool
    ) -> "Anchor":
        """With the bounds that follow from C₀ alone. See docs/error-bound.md, "Free constants".

        Each part takes the better of two. ‖Ā⁻¹ L_p‖² ≤ C₀² ‖L_p‖², and such terms add up. Or, by
        energy, the parts with the factors w̄_p / κ_p have C² ≤ C₀ all together, so that only the
        largest ratio of a_p to that factor counts.
        """
        by_norm = inverse_norm**2 * form.part_norms
        with np.errstate(divide="ignore"):
            by_energy = inverse_norm * form.adjoint_factors / weights
        uses_energy = by_energy < by_norm
        squares = (pools * np.where(uses_energy, by_energy, 0)).max(axis=1, initial=0)
        squares += pools @ np.where(uses_energy, 0, by_norm)
        is_computed = np.zeros(len(pools), bool)
        return cls(weights, inverse_norm, pools, is_pooled, np.sqrt(squares), is_computed)

    @property
    def constants(self) -> Floats:
        """C₀, and then each part's C_p, which is 0 for a constant part."""
        factors = self.pools.sum(axis=0)
        part_norms = self.pool_norms @ (self.pools > 0)
        return np.append(self.inverse_norm, part_norms / np.sqrt(np.where(factors, factors, 1)))

    def bounds(self, weights: Floats) -> Floats:
        """On ‖A⁻¹‖, at each row of (count, parts) weights."""
        return EnergyAnchor.from_rows(self.weights, self.constants).factors(weights, self.is_pooled)

    def heaviest_pool(self, weights: Floats) -> int:
        """The one that adds most to K² at these weights, which the anchor must reach."""
        changes = ((weights - self.weights) * self.constants[1:]) ** 2
        by_part = changes / np.where(changes > 0, weights, 1)
        return int(((self.pools > 0) @ by_part).argmax())

    def distances(self, weights: Floats, near_zero: Floats) -> Floats:
        """To each row of weights: the largest ratio of two weights, either way.

        A weight of 0 at the anchor counts as `near_zero`. One above 0 does not reach down to 0.
        """
        shifts = np.where(self.weights > 0, 0, near_zero)
        with np.errstate(divide="ignore"):
            ratios = (weights + shifts) / (self.weights + shifts)
            return np.maximum(ratios, 1 / ratios).max(axis=1, initial=1)
