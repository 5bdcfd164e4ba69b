"""The adjoint correction of outputs. See docs/error-bound.md, "Outputs".

Let f̃ be the primal reduced solution, and z̃ a reduced solution of Aᵀz = ℓ. The corrected output is

    s̃ = ℓᵀf̃ + z̃ᵀ(b - A f̃).

Its error is at most ‖A⁻¹‖ times the residuals of both, and so is the product of two small numbers.
"""

from dataclasses import dataclass, replace

import numpy as np

from rbrte_mpi.arrays import Floats, Integers
from rbrte_mpi.reduction.online.space import ReducedSpace


@dataclass(frozen=True)
class Correction:
    """The adjoint snapshots z_j, and their products with the loads and the primal snapshots f_i.

    The products are those of the snapshots themselves, and not of orthonormal bases. So they keep
    the digits of a tiny output, which any orthogonal factor would cover with round-off of the size
    of the field. The *overlaps* are the same products of magnitudes, and set their round-off.
    """

    outputs: Integers  # The outputs that are corrected.
    terms: Integers  # The output terms ℓ that are the load terms of `space`.
    space: ReducedSpace  # The span of the z_j. All corrected outputs share it.
    load_products: Floats  # (adjoint dimension, load terms): z_jᵀ b_p
    products: Floats  # (operator terms, adjoint dimension, dimension): z_jᵀ A_q f_i
    load_overlaps: Floats  # (adjoint dimension, load terms): at least |z_j|ᵀ |b_p|.
    overlaps: Floats  # (adjoint dimension, dimension): at least |z_j|ᵀ |A_q| |f_i| / ‖A_q‖.

    def tested_residuals(self, thetas: Floats, load_thetas: Floats, weights: Floats) -> Floats:
        """z_jᵀ (b - A f̃), (count, adjoint dimension), where f̃ = Σ λ_i f_i.

        The arguments are (count, operator terms), (count, load terms), and λ as (count, dimension).
        """
        term_count, adjoint_dimension, dimension = self.products.shape
        by_term = weights @ self.products.reshape(-1, dimension).T  # z_jᵀ A_q f̃
        by_term = by_term.reshape(-1, term_count, adjoint_dimension)
        tested_images = (thetas[:, None] @ by_term)[:, 0]
        tested_loads = load_thetas @ self.load_products.T
        return tested_loads - tested_images

    def cancelled_sizes(
        self, operator_norms: Floats, load_thetas: Floats, weights: Floats
    ) -> Floats:
        """What `tested_residuals` would be at most if nothing in it cancelled.

        `operator_norms`, (count,), are at least ‖A(μ)‖.
        """
        of_loads = np.abs(load_thetas) @ self.load_overlaps.T
        of_images = operator_norms[:, None] * (np.abs(weights) @ self.overlaps.T)
        return of_loads + of_images

    def truncated(self, dimension: int) -> "Correction":
        """That of the first `dimension` snapshots of each kind, primal and adjoint."""
        first = slice(dimension)
        return replace(
            self,
            space=self.space.truncated(dimension),
            load_products=self.load_products[first],
            products=self.products[:, first, first],
            load_overlaps=self.load_overlaps[first],
            overlaps=self.overlaps[first, first],
        )
