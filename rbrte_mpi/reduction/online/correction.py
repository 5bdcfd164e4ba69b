"""The adjoint correction of outputs: s̃ = ℓᵀf̃ + z̃ᵀ(b - A f̃), where Aᵀz̃ is near ℓ.

Its error is z's residual times A⁻¹ times f's, so it is the product of two small numbers.
"""

from dataclasses import dataclass, replace

import numpy as np

from rbrte_mpi.arrays import Floats, Integers
from rbrte_mpi.reduction.online.space import ReducedSpace


@dataclass(frozen=True)
class Correction:
    """The products are plain ones of the snapshots. Those keep the digits of a tiny output, which
    any orthogonal factor would cover with round-off of the size of the field.
    """

    outputs: Integers  # Those that are corrected.
    terms: Integers  # The output terms that are the loads of `space`.
    space: ReducedSpace
    load_products: Floats  # (adjoint dimension, load terms): z_jᵀ b_p
    products: Floats  # (operator terms, adjoint dimension, dimension): z_jᵀ A_q f_i
    load_overlaps: Floats  # Like `load_products`, but at least |z_j|ᵀ |b_p|.
    overlaps: Floats  # (adjoint dimension, dimension): at least |z_j|ᵀ |A_q| |f_i| / ‖A_q‖.

    def tested_residuals(self, thetas: Floats, load_thetas: Floats, weights: Floats) -> Floats:
        """z_jᵀ (b - A F λ), (count, adjoint dimension)."""
        terms, rows, columns = self.products.shape
        images = (weights @ self.products.reshape(-1, columns).T).reshape(-1, terms, rows)
        return load_thetas @ self.load_products.T - (thetas[:, None] @ images)[:, 0]

    def cancelled_sizes(
        self, operator_norms: Floats, load_thetas: Floats, weights: Floats
    ) -> Floats:
        """The size of what cancels in `tested_residuals`."""
        loads = np.abs(load_thetas) @ self.load_overlaps.T
        return loads + operator_norms[:, None] * (np.abs(weights) @ self.overlaps.T)

    def truncated(self, dimension: int) -> "Correction":
        """To the first snapshots of both kinds."""
        first = slice(dimension)
        return replace(
            self,
            space=self.space.truncated(dimension),
            load_products=self.load_products[first],
            products=self.products[:, first, first],
            load_overlaps=self.load_overlaps[first],
            overlaps=self.overlaps[first, first],
        )
