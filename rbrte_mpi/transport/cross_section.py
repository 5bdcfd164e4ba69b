"""Multiplication by a field, as a block-diagonal matrix."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, reduce
from typing import Any

import numpy as np
import scipy.sparse

from rbrte_mpi.arrays import Floats, Integers
from rbrte_mpi.discretization import basis
from rbrte_mpi.discretization.integration import INTEGRATION_ERROR
from rbrte_mpi.discretization.mesh import Mesh
from rbrte_mpi.errors import InputError
from rbrte_mpi.transport.medium_kernel import multiplication

_LARGEST = 1e150
_FLAT = 4e-15  # Higher moments this small against the mean are round-off.


def cross_section_basis_shape(mesh: Mesh) -> list[int]:
    """Moments up to twice the degree determine a cross section's matrix."""
    return [2 * size - 1 for size in mesh.basis_shape]


@cache
def _moments_to_block(size: int, dimension: int) -> Floats:
    products = reduce(np.kron, [basis.triple_products(size)] * dimension)
    return products.reshape(len(products), -1)


@dataclass(frozen=True, eq=False)
class CrossSection:
    """Only the cells in which it varies keep a full block."""

    means: Floats
    block_of: Integers  # -1 for the other cells.
    blocks: Floats  # (count, moments, moments)

    @classmethod
    def of(cls, mesh: Mesh, moments: Floats) -> "CrossSection":
        """From (cells, product of `cross_section_basis_shape`) moments."""
        means = np.ascontiguousarray(moments[:, 0])
        variation = np.abs(moments) @ (np.arange(moments.shape[1]) > 0)
        varies = variation > _FLAT * moments.shape[1] * np.abs(means)
        blocks = moments[varies] @ _moments_to_block(mesh.degree + 1, mesh.dimension)
        return cls(means, _numbered(varies), blocks.reshape(-1, mesh.basis_size, mesh.basis_size))

    @classmethod
    def flat(cls, mesh: Mesh, means: Floats) -> "CrossSection":
        return cls(means, np.full(len(means), -1), np.zeros((0, mesh.basis_size, mesh.basis_size)))

    @classmethod
    def sum(cls, mesh: Mesh, terms: Iterable[tuple[float, "CrossSection"]]) -> "CrossSection":
        """Of pairs of a factor and a section."""
        means, varies, used = np.zeros(mesh.cell_count), np.zeros(mesh.cell_count, bool), []
        for factor, section in terms:
            if factor:
                used.append((factor, section))
                means += factor * section.means
                if len(section.blocks):
                    varies |= section.block_of >= 0
        blocks = np.zeros((np.count_nonzero(varies), mesh.basis_size, mesh.basis_size))
        for factor, section in used if len(blocks) else ():
            blocks += factor * section.dense_blocks(varies)
        return cls(means, _numbered(varies), blocks)

    @classmethod
    def chain(cls, parts: Sequence["CrossSection"]) -> "CrossSection":
        """On the cells of each in turn."""
        starts = np.cumsum([0, *(len(part.blocks) for part in parts)])
        numbers = [
            np.where(x.block_of < 0, -1, x.block_of + n)
            for x, n in zip(parts, starts, strict=False)
        ]
        return cls(
            np.concatenate([x.means for x in parts]),
            np.concatenate(numbers),
            np.concatenate([x.blocks for x in parts]),
        )

    @cached_property
    def support(self) -> Integers:
        return np.flatnonzero((self.means != 0) | (self.block_of >= 0))

    def restricted(self, cells: slice) -> "CrossSection":
        return CrossSection(self.means[cells], self.block_of[cells], self.blocks)

    def times_deviation(
        self, values: Floats, shares: Floats, offset: Floats, result: Floats
    ) -> None:
        """result[j] = σ (values[j] - shares[j] · offset), for (rows, cells, moments)."""
        multiply = multiplication(self.blocks.shape[1])
        multiply(self.means, self.block_of, self.blocks, values, shares, offset, result)

    def times(self, values: Floats) -> Floats:
        """σ times (..., cells, moments)."""
        result = np.empty(values.shape)
        if values.size:
            rows = np.ascontiguousarray(values).reshape(-1, *values.shape[-2:])
            self.times_deviation(rows, np.zeros(len(rows)), rows[0], result.reshape(rows.shape))
        return result

    def dense_blocks(self, cells: Any) -> Floats:
        blocks = self.means[cells, None, None] * np.eye(self.blocks.shape[1])
        block_of = self.block_of[cells]
        blocks[block_of >= 0] = self.blocks[block_of[block_of >= 0]]
        return blocks

    @cached_property
    def sparse(self) -> scipy.sparse.csr_matrix:
        index = np.arange(len(self.means) + 1)
        matrix = scipy.sparse.bsr_matrix(
            (self.dense_blocks(slice(None)), index[:-1], index)
        ).tocsr()
        matrix.eliminate_zeros()
        return matrix

    def extremes(self) -> tuple[Floats, Floats]:
        """The least and the largest eigenvalue of each cell's block."""
        least, largest = self.means.copy(), self.means.copy()
        if len(self.blocks):
            least[self.block_of >= 0], largest[self.block_of >= 0] = np.linalg.eigvalsh(
                self.blocks
            ).T[[0, -1]]
        return least, largest

    def require_physical(self, mesh: Mesh, scale: float) -> None:
        """`scale` sets what round-off may be."""
        if scale > _LARGEST:
            raise InputError(f"is {scale:.3g}, and more than {_LARGEST:g} would overflow")
        diagonals = np.einsum("ckk->ck", self.blocks)
        is_dominant = (2 * diagonals >= np.abs(self.blocks).sum(axis=2)).all()
        least = self.means if is_dominant else self.extremes()[0]
        # An edge is integrated less well than a constant.
        if (least < -np.where(self.block_of < 0, 1e-13, INTEGRATION_ERROR) * scale).any():
            place = mesh.describe(int(least.argmin()))
            raise InputError(f"is negative ({least.min():.4g}) near {place}")

    def norm_bound(self) -> float:
        return float(max(np.abs(self.means).max(), np.abs(self.blocks).sum(axis=2).max(initial=0)))


def _numbered(chosen: Any) -> Integers:
    numbers = np.full(len(chosen), -1)
    numbers[chosen] = np.arange(np.count_nonzero(chosen))
    return numbers
