"""Cross sections as block-diagonal matrices, and the right-hand side of a solve."""

import copy
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any

import numpy as np
import scipy.sparse

from rbrte_mpi.arrays import Floats, Integers
from rbrte_mpi.discretization import basis
from rbrte_mpi.discretization.integration import INTEGRATION_ERROR
from rbrte_mpi.discretization.mesh import Mesh
from rbrte_mpi.errors import InputError
from rbrte_mpi.transport.medium_kernel import multiplication
from rbrte_mpi.transport.phase_space import PhaseSpace
from rbrte_mpi.transport.streaming import add_streaming

_LARGEST = 1e150
_FLAT = 4e-15  # Higher moments this small against the mean are round-off.


def cross_section_sizes(mesh: Mesh) -> tuple[int, int]:
    """Moments up to twice the degree determine a cross section's matrix."""
    return 2 * mesh.sizes[0] - 1, 2 * mesh.sizes[1] - 1


@cache
def _moments_to_block(sizes: tuple[int, int]) -> Floats:
    x, y = map(basis.triple_products, sizes)
    return np.einsum("akl,bmn->abkmln", x, y).reshape(len(x) * len(y), -1)


class CrossSection:
    """Multiplication by a field. Only the cells in which it varies keep a full block."""

    def __init__(self, mesh: Mesh, moments: Floats) -> None:
        """`moments` is (cells, product of `cross_section_sizes`)."""
        self.mesh = mesh
        self.moments = moments
        self.means = np.ascontiguousarray(moments[:, 0])
        variation = np.abs(moments) @ (np.arange(moments.shape[1]) > 0)
        varying = np.flatnonzero(variation > _FLAT * moments.shape[1] * np.abs(self.means))
        self.block_of = np.full(len(moments), -1)
        self.block_of[varying] = np.arange(len(varying))
        blocks = moments[varying] @ _moments_to_block(mesh.sizes)
        self.blocks = blocks.reshape(-1, mesh.moments, mesh.moments)

    @property
    def is_zero(self) -> bool:
        return not self.moments.any()

    def restricted(self, cells: slice | Integers) -> "CrossSection":
        """The same field on some cells, for `times`."""
        part = copy.copy(self)
        part.means, part.block_of = self.means[cells], self.block_of[cells]
        return part

    def times_deviation(self, values: Floats, shares: Floats, offset: Floats) -> Floats:
        """σ (values[j] - shares[j] · offset) for each row j of (rows, cells, moments)."""
        result = np.empty_like(values)
        multiply = multiplication(self.mesh.moments)
        multiply(self.means, self.block_of, self.blocks, values, shares, offset, result)
        return result

    def times(self, values: Floats) -> Floats:
        """σ times (..., cells, moments)."""
        if not values.size:
            return values.copy()
        rows = values.reshape(-1, len(self.means), self.mesh.moments)
        return self.times_deviation(rows, np.zeros(len(rows)), rows[0]).reshape(values.shape)

    def collide(self, kind: str, space: PhaseSpace, vector: Floats) -> Floats:
        """A flat angular flux's loss: σ f by absorption, σ (f - ρ) by scattering. Collective."""
        flux = vector.reshape(space.shape)
        if kind == "absorption":
            return self.times(flux).ravel()
        return self.times_deviation(flux, space.root_weights, space.direction_sum(flux)).ravel()

    def dense_blocks(self, cells: slice) -> Floats:
        blocks = self.means[cells, None, None] * np.eye(self.mesh.moments)
        block_of = self.block_of[cells]
        blocks[block_of >= 0] = self.blocks[block_of[block_of >= 0]]
        return blocks

    def sparse(self) -> scipy.sparse.csr_matrix:
        index = np.arange(self.mesh.cells + 1)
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

    def require_physical(self, scale: float) -> None:
        """`scale` sets what round-off may be."""
        if scale > _LARGEST:
            raise InputError(f"is {scale:.3g}, and more than {_LARGEST:g} would overflow")
        diagonals = np.einsum("ckk->ck", self.blocks)
        is_dominant = (2 * diagonals >= np.abs(self.blocks).sum(axis=2)).all()
        least = self.means if is_dominant else self.extremes()[0]
        # An edge is integrated less well than a constant.
        if (least < -np.where(self.block_of < 0, 1e-13, INTEGRATION_ERROR) * scale).any():
            place = self.mesh.describe(int(least.argmin()))
            raise InputError(f"is negative ({least.min():.4g}) near {place}")

    def norm_bound(self) -> float:
        return float(max(np.abs(self.means).max(), np.abs(self.blocks).sum(axis=2).max(initial=0)))


@dataclass(frozen=True)
class Medium:
    scattering: CrossSection
    absorption: CrossSection

    @classmethod
    def combining(
        cls, mesh: Mesh, collisions: Sequence[tuple[str, CrossSection]], factors: Floats
    ) -> "Medium":
        shape = mesh.cells, math.prod(cross_section_sizes(mesh))
        moments = {"scattering": np.zeros(shape), "absorption": np.zeros(shape)}
        for (kind, section), factor in zip(collisions, factors, strict=True):
            moments[kind] += factor * section.moments
        return cls(*(CrossSection(mesh, total) for total in moments.values()))

    @cached_property
    def total(self) -> CrossSection:
        return CrossSection(self.scattering.mesh, self.scattering.moments + self.absorption.moments)

    def collide(self, space: PhaseSpace, vector: Floats, source: Floats | None = None) -> Floats:
        """The loss by collisions, less an isotropic source, in few passes. Collective."""
        flux = vector.reshape(space.shape)
        mean = space.direction_sum(flux)
        result = self.total.times_deviation(flux, space.root_weights, mean)
        isotropic = self.absorption.times(mean)
        if source is not None:
            isotropic -= source * space.root_areas[:, None]
        for row, root in zip(result, space.root_weights if isotropic.any() else (), strict=False):
            row += root * isotropic
        return result

    def residual(self, space: PhaseSpace, flux: Floats, load: "Load") -> Floats:
        """A f - b. Collective."""
        result = self.collide(space, flux, load.source)
        add_streaming(space, flux, result)
        for side, traces in load.inflows.items():
            space.add_boundary_term(result, -traces, side, outgoing=False)
        return result if load.angular is None else np.subtract(result, load.angular, out=result)


@dataclass(frozen=True)
class Load:
    """A right-hand side: an isotropic source, inflow traces by side, and an angular source."""

    source: Floats | None = None  # (cells, moments)
    inflows: dict[int, Floats] = field(default_factory=dict)  # (directions, faces, moments)
    angular: Floats | None = None  # Scaled like an angular flux.

    @classmethod
    def combining(cls, loads: Sequence["Load"], factors: Floats) -> "Load":
        """Of sources and inflows."""
        source: Any = None
        inflows: dict[int, Any] = defaultdict(float)
        for load, factor in zip(loads, factors, strict=True):
            if load.source is not None:
                source = factor * load.source + (0 if source is None else source)
            for side, traces in load.inflows.items():
                inflows[side] += factor * traces
        return cls(source, dict(inflows))

    def vector(self, space: PhaseSpace) -> Floats:
        """b in A f = b."""
        vector = np.zeros(space.shape) if self.source is None else space.isotropic(self.source)
        for side, traces in self.inflows.items():
            space.add_boundary_term(vector, traces, side, outgoing=False)
        return vector if self.angular is None else vector + self.angular

    def strength(self, space: PhaseSpace) -> float:
        """Source plus inflow, with sinks counted as positive. Collective."""
        inflow = sum(space.flow(np.abs(t), side, False) for side, t in self.inflows.items())
        return inflow + (
            0 if self.source is None else float(space.mesh.areas @ np.abs(self.source[:, 0]))
        )
