"""Multiplication by a scalar field σ(x), on the DG space.

The matrix ∫ σ ψ_k ψ_l of the orthonormal basis has one block for each cell. Where σ is constant in
a cell, which is nearly everywhere in most problems, that block is σ times the identity. So a
`CrossSection` keeps every cell's mean, and a full block only for the cells in which σ varies.

Nothing here is collective.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, reduce

import numpy as np
import scipy.sparse

from rbrte_mpi.arrays import Floats, Integers
from rbrte_mpi.discretization import basis
from rbrte_mpi.discretization.integration import INTEGRATION_ERROR
from rbrte_mpi.discretization.mesh import Mesh
from rbrte_mpi.errors import InputError
from rbrte_mpi.transport.medium_kernel import multiplication

NO_BLOCK = -1  # In `CrossSection.block_of`. The kernels test for a negative number.

# The iterations square products of a cross section, and a double ends near 1e308.
_LARGEST = 1e150
# Integrating a constant leaves up to this share of it in each higher DG coefficient.
_ROUND_OFF_OF_A_CONSTANT = 4e-15
# A constant is integrated exactly, so it is negative only by the round-off of its terms.
_ROUND_OFF_OF_A_MEAN = 1e-13


def cross_section_basis_shape(mesh: Mesh) -> list[int]:
    """The DG coefficients along each axis that a field needs, to give its blocks exactly.

    A product of two basis functions has twice their degree, and σ is tested against those.
    """
    return [2 * size - 1 for size in mesh.basis_shape]


@cache
def _coefficients_to_block(size: int, dimension: int) -> Floats:
    """The matrix that takes a field's DG coefficients in a cell to its flattened block."""
    products = reduce(np.kron, [basis.triple_products(size)] * dimension)
    return products.reshape(len(products), -1)


def _numbered(has_block: np.ndarray) -> Integers:
    """A `block_of` that numbers the blocks of these cells in order."""
    block_of = np.full(len(has_block), NO_BLOCK)
    block_of[has_block] = np.arange(np.count_nonzero(has_block))
    return block_of


@dataclass(frozen=True, eq=False)
class CrossSection:
    """The block-diagonal matrix of a field."""

    means: Floats  # (cells,)
    block_of: Integers  # (cells,): each cell's place in `blocks`, or NO_BLOCK.
    blocks: Floats  # (cells in which it varies, basis, basis)

    @classmethod
    def of(cls, mesh: Mesh, dg_coefficients: Floats) -> "CrossSection":
        """From a field's DG coefficients, (cells, product of `cross_section_basis_shape`)."""
        count = dg_coefficients.shape[1]
        means = np.ascontiguousarray(dg_coefficients[:, 0])
        is_higher = np.arange(count) > 0
        variation = np.abs(dg_coefficients) @ is_higher
        varies = variation > _ROUND_OFF_OF_A_CONSTANT * count * np.abs(means)
        blocks = dg_coefficients[varies] @ _coefficients_to_block(mesh.degree + 1, mesh.dimension)
        return cls(means, _numbered(varies), blocks.reshape(-1, mesh.basis_size, mesh.basis_size))

    @classmethod
    def flat(cls, mesh: Mesh, means: Floats) -> "CrossSection":
        """The field that is constant in each cell."""
        no_blocks = np.zeros((0, mesh.basis_size, mesh.basis_size))
        return cls(means, np.full(len(means), NO_BLOCK), no_blocks)

    @classmethod
    def sum(cls, mesh: Mesh, terms: Iterable[tuple[float, "CrossSection"]]) -> "CrossSection":
        """Σ factor · section, over pairs of a factor and a section."""
        nonzero_terms = [(factor, section) for factor, section in terms if factor]
        means = np.zeros(mesh.cell_count)
        varies = np.zeros(mesh.cell_count, bool)
        for factor, section in nonzero_terms:
            means += factor * section.means
            if len(section.blocks):
                varies |= section.has_block
        blocks = np.zeros((np.count_nonzero(varies), mesh.basis_size, mesh.basis_size))
        if len(blocks):
            for factor, section in nonzero_terms:
                blocks += factor * section.dense_blocks(varies)
        return cls(means, _numbered(varies), blocks)

    @classmethod
    def chain(cls, parts: Sequence["CrossSection"]) -> "CrossSection":
        """One section on the cells of each part in turn, such as on the sites of all groups."""
        block_of = []
        earlier_blocks = 0
        for part in parts:
            block_of.append(np.where(part.has_block, part.block_of + earlier_blocks, NO_BLOCK))
            earlier_blocks += len(part.blocks)
        return cls(
            np.concatenate([part.means for part in parts]),
            np.concatenate(block_of),
            np.concatenate([part.blocks for part in parts]),
        )

    @property
    def has_block(self) -> np.ndarray:
        """(cells,): whether the field varies within each."""
        return self.block_of != NO_BLOCK

    @cached_property
    def support(self) -> Integers:
        """The cells in which the field is not zero."""
        return np.flatnonzero((self.means != 0) | self.has_block)

    def restricted(self, cells: slice | Integers) -> "CrossSection":
        """The section on these cells alone. It shares the blocks of this one."""
        return CrossSection(self.means[cells], self.block_of[cells], self.blocks)

    def times_deviation(
        self, values: Floats, shares: Floats, offset: Floats, result: Floats
    ) -> None:
        """Set result[j] = σ (values[j] - shares[j] · offset), without forming the difference.

        `values` and `result` are (rows, cells, basis), `shares` (rows,), `offset` (cells, basis).
        """
        multiply = multiplication(self.blocks.shape[1])
        multiply(self.means, self.block_of, self.blocks, values, shares, offset, result)

    def times(self, values: Floats) -> Floats:
        """σ times DG functions, (..., cells, basis)."""
        result = np.empty(values.shape)
        if values.size:
            rows = np.ascontiguousarray(values).reshape(-1, *values.shape[-2:])
            no_shares = np.zeros(len(rows))
            self.times_deviation(rows, no_shares, rows[0], result.reshape(rows.shape))
        return result

    def dense_blocks(self, cells: slice | np.ndarray) -> Floats:
        """The full blocks of some cells, (cells, basis, basis), whether σ varies there or not."""
        blocks = self.means[cells, None, None] * np.eye(self.blocks.shape[1])
        block_of = self.block_of[cells]
        has_block = block_of != NO_BLOCK
        blocks[has_block] = self.blocks[block_of[has_block]]
        return blocks

    @cached_property
    def sparse(self) -> scipy.sparse.csr_matrix:
        """The whole matrix, on the DG coefficients of all cells."""
        cell_count = len(self.means)
        one_block_a_row = (np.arange(cell_count), np.arange(cell_count + 1))
        matrix = scipy.sparse.bsr_matrix((self.dense_blocks(slice(None)), *one_block_a_row)).tocsr()
        matrix.eliminate_zeros()
        return matrix

    def extremes(self) -> tuple[Floats, Floats]:
        """The least and the largest eigenvalue of each cell's block, each (cells,)."""
        least = self.means.copy()
        largest = self.means.copy()
        if len(self.blocks):
            eigenvalues = np.linalg.eigvalsh(self.blocks)
            least[self.has_block] = eigenvalues[:, 0]
            largest[self.has_block] = eigenvalues[:, -1]
        return least, largest

    def require_physical(self, mesh: Mesh, scale: float) -> None:
        """Raise where the field is negative, or so large that a solve would overflow.

        `scale` is the magnitude of the cross sections from which it may have been subtracted. It
        sets how far below zero round-off can take it.
        """
        if scale > _LARGEST:
            raise InputError(f"is {scale:.3g}, and more than {_LARGEST:g} would overflow")
        # A block whose diagonal dominates has no negative eigenvalue, which spares finding them.
        diagonals = np.einsum("ckk->ck", self.blocks)
        is_dominant = (2 * diagonals >= np.abs(self.blocks).sum(axis=2)).all()
        least = self.means if is_dominant else self.extremes()[0]
        if least.min() >= 0:
            return
        # An edge within a cell is integrated less well than a constant.
        allowance = np.where(self.has_block, INTEGRATION_ERROR, _ROUND_OFF_OF_A_MEAN)
        if (least < -allowance * scale).any():
            place = mesh.describe(int(least.argmin()))
            raise InputError(f"is negative ({least.min():.4g}) near {place}")

    def norm_bound(self) -> float:
        """At least the matrix's 2-norm: its largest row sum, as it is symmetric."""
        largest_row_sum = np.abs(self.blocks).sum(axis=2).max(initial=0)
        return float(max(np.abs(self.means).max(), largest_row_sum))
