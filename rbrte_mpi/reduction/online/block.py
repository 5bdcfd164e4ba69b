"""Some rows of a reduced system Y(μ) c ≈ b(μ), in which only a few matrices need be summed.

In general Y(μ) = Σ θ_q Y_q has a matrix for every operator term. But in the rows that come from one
zone, most terms are zero or multiples of each other. So a block keeps a few matrices M_s, one in
each *slot*, and its rows of Y(μ) are Σ φ_s M_s, with the slots' weights φ = mix @ θ.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rbrte_mpi.arrays import Floats


@dataclass(frozen=True)
class Block:
    """Its rows of Y(μ) are Σ_s (mix @ θ)_s matrices[s], and those of b(μ) are Σ_p θ_p loads[p]."""

    mix: Floats  # (slots, operator terms)
    matrices: Floats  # (slots, rows, dimension)
    loads: Floats  # (load terms, rows)

    @cached_property
    def factor(self) -> Floats:
        """The loads, and then the columns of each matrix: (load terms + slots · dimension, rows).

        The residual is [θ_p, -φ_s c] times this.
        """
        return np.vstack([self.loads, *(matrix.T for matrix in self.matrices)])

    def residuals(self, thetas: Floats, load_thetas: Floats, solutions: Floats) -> Floats:
        """Its rows of b - Y c, (count, loads, rows). The arguments are as in `AffineSystem`."""
        count, loads, _ = solutions.shape
        negated_weights = -thetas @ self.mix.T  # (count, slots)
        products = negated_weights[:, None, :, None] * solutions[:, :, None, :]
        multipliers = np.concatenate([load_thetas, products.reshape(count, loads, -1)], axis=2)
        residuals = multipliers.reshape(-1, len(self.factor)) @ self.factor
        return residuals.reshape(count, loads, -1)

    def truncated(self, dimension: int) -> "Block":
        """The block for the first `dimension` coefficients, with no more rows than it needs.

        Its residuals keep their norms, but may be rotated. So it does not serve for Galerkin.
        """
        block = Block(self.mix, self.matrices[..., :dimension], self.loads)
        columns, rows = block.factor.shape
        if rows <= columns:
            return block
        triangle = np.linalg.qr(block.factor.T, mode="r")
        loads, matrices = np.hsplit(triangle, [len(self.loads)])
        by_slot = matrices.reshape(len(matrices), len(self.mix), dimension)
        return Block(self.mix, by_slot.transpose(1, 0, 2), loads.T)
