"""The modified interior penalty (MIP) form of the diffusion equation, on the DG space."""

import itertools
import math
from dataclasses import dataclass
from functools import cache, cached_property, reduce

import numpy as np
import scipy.sparse

from rbrte_mpi.arrays import Floats
from rbrte_mpi.discretization import basis
from rbrte_mpi.discretization.mesh import Mesh
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.parallel.partition import offsets
from rbrte_mpi.sides import Side
from rbrte_mpi.transport.cross_section import CrossSection
from rbrte_mpi.transport.medium import Medium


@dataclass(frozen=True)
class DiffusionProblem:
    medium: Medium  # For its mesh and its sides.
    transport: CrossSection
    absorption: CrossSection

    @cached_property
    def coefficients(self) -> Floats:
        """1 / (3 σ_tr) in each cell, kept finite in a void by the domain's size."""
        size = max(lines[-1] - lines[0] for lines in self.medium.space.mesh.lines)
        return 1 / (3 * np.maximum(self.transport.means, 1 / size))

    @cached_property
    def masses(self) -> CrossSection:
        """The absorption times the volume. A group that nothing takes from must not be singular."""
        mesh, absorption = self.medium.space.mesh, self.absorption
        if self.medium.is_closed and not len(absorption.support):
            absorption = CrossSection.flat(
                mesh, 1e-8 * self.coefficients / np.ptp(mesh.lines[0]) ** 2
            )
        scales = mesh.volumes[absorption.block_of >= 0, None, None]
        return CrossSection(
            absorption.means * mesh.volumes, absorption.block_of, absorption.blocks * scales
        )


@cache
def _tables(size: int) -> Floats:
    """(weights, 3, size, size): each weight's blocks for the low neighbour, the cell, the high one.

    The weights are the cell's conductance, and for each end: the penalty, that conductance where
    the face has a flux term, and the neighbour's.
    """
    ends, slope = basis.traces(size), basis.differentiation(size)
    tables = np.zeros((7, 3, size, size))
    tables[0, 1] = slope.T @ slope
    for end, (penalty, own, other) in enumerate(tables[1:].reshape(2, 3, 3, size, size)):
        trace, other_trace = ends[end], ends[1 - end]
        half_slope, other_half_slope = (end - 0.5) * ends[[end, 1 - end]] @ slope
        penalty[1], penalty[2 * end] = np.outer(trace, trace), -np.outer(trace, other_trace)
        own[1] = -np.outer(trace, half_slope) - np.outer(half_slope, trace)
        own[2 * end] = np.outer(half_slope, other_trace)
        other[2 * end] = -np.outer(trace, other_half_slope)
    return tables


class MipForm:
    """Each cell couples to its neighbours along one axis at a time, by (size, size) blocks."""

    def __init__(self, problem: DiffusionProblem) -> None:
        self._problem, self.masses, self._mesh = problem, problem.masses, problem.medium.space.mesh

    def _penalty(self, own: Floats, other: Floats) -> Floats:
        """From D/h on both sides. The ¼ is the upwind scheme's own penalty."""
        degree = self._mesh.degree
        if degree == 0:  # The penalty is then the whole flux between two cell centres.
            return 0.25 + 2 * own * other / (own + other)
        return np.maximum(0.25, 2 * degree * (degree + 1) * (own + other))

    def _weights(self, axis: int, cells: slice, has_faces: bool) -> Floats:
        """(cells, weights), as `_tables` has them. Without faces, only the domain's sides count."""
        mesh, coefficients = self._mesh, self._problem.coefficients
        numbers, stride = np.arange(cells.start, cells.stop), math.prod(mesh.shape[axis + 1 :])
        place, widths = numbers // stride % mesh.shape[axis], mesh.widths[axis]
        weights = np.zeros((7, len(numbers)))
        weights[0] = own = coefficients[cells] / widths[place]
        for end, rows in enumerate((weights[1:4], weights[4:])):
            outer = np.flatnonzero(place == end * (len(widths) - 1))
            if has_faces:
                step = 2 * end - 1
                other = coefficients.take(numbers + step * stride, mode="clip") / widths.take(
                    place + step, mode="clip"
                )
                rows[:] = self._penalty(own, other), own, other
                rows[:, outer] = 0
            if albedo := self._problem.medium.albedo(Side.of(axis, end == 1)):
                rows[0, outer] = max(1 - albedo, 0) / (1 + albedo) / 2  # Robin's condition.
            else:
                rows[:2, outer] = (
                    self._penalty(own[outer], own[outer] * (mesh.degree > 0)),
                    own[outer],
                )
        return (weights * (mesh.volumes[cells] / widths[place])).T

    def blocks(self, cells: slice) -> Floats:
        """(cells, axes, 3, size, size), with zeros for a neighbour that is not there."""
        mesh, size = self._mesh, self._mesh.degree + 1
        blocks = np.empty((cells.stop - cells.start, mesh.dimension, 3, size, size))
        for axis in range(mesh.dimension):
            blocks[:, axis] = np.tensordot(self._weights(axis, cells, True), _tables(size), 1)
            for end in (0, 1):
                outer = mesh.side_cells(Side.of(axis, end == 1)) - cells.start
                blocks[outer[(outer >= 0) & (outer < len(blocks))], axis, 2 * end] = 0
        return blocks

    def continuous_blocks(self, cells: slice) -> Floats:
        """(nodes, nodes, cells): each cell's matrix for continuous functions, which do not jump."""
        mesh, size, nodal = self._mesh, self._mesh.degree + 1, nodal_matrix(self._mesh)
        weights, tables = [self.masses.means[None, cells]], [nodal.T @ nodal]
        for axis in range(mesh.dimension):
            weights.append(self._weights(axis, cells, False).T)
            tables += [
                nodal.T @ basis.lifted(x, size, mesh.dimension, axis) @ nodal
                for x in _tables(size)[:, 1]
            ]
        weights[0] = np.where(self.masses.block_of[cells] < 0, weights[0], 0)
        local = np.tensordot(np.stack(tables, -1), np.vstack(weights), 1)
        varying = self.masses.block_of[cells] >= 0
        local[..., varying] += np.moveaxis(
            nodal.T @ self.masses.blocks[self.masses.block_of[cells][varying]] @ nodal, 0, -1
        )
        return local

    def rows_of_degree_0(self, cells: slice) -> scipy.sparse.csr_matrix:
        mesh, values = self._mesh, self.blocks(cells)[..., 0, 0]
        values[:, 0, 1] += self.masses.means[cells]
        strides = [math.prod(mesh.shape[axis + 1 :]) for axis in range(mesh.dimension)]
        columns = np.arange(cells.start, cells.stop)[:, None, None] + np.outer(strides, [-1, 0, 1])
        rows = np.broadcast_to(np.arange(len(values))[:, None, None], values.shape)
        entries = values.ravel(), (rows.ravel(), columns.clip(0, mesh.cell_count - 1).ravel())
        return scipy.sparse.csr_matrix(entries, (len(values), mesh.cell_count))


def nodal_matrix(mesh: Mesh) -> Floats:
    """Takes a cell's values at its Gauss–Lobatto nodes to its moments."""
    return reduce(np.kron, map(basis.nodal_moments, mesh.basis_shape))


class Nodes:
    """The nodes of the continuous functions, which ranks share by planes across the first axis."""

    def __init__(self, mesh: Mesh, communicator: Communicator) -> None:
        degree, self._mesh = mesh.degree, mesh
        self._shape = shape = tuple(count * degree + 1 for count in mesh.shape)
        self.count, layer = math.prod(shape), mesh.cell_count // mesh.shape[0]
        self.starts = offsets(shape[0], communicator.size) * (self.count // shape[0])
        planes = communicator.share(shape[0])
        self._local = np.indices(mesh.basis_shape).reshape(mesh.dimension, -1).T
        self.offsets = np.ravel_multi_index(tuple(self._local.T), shape)
        self.firsts = np.ravel_multi_index(tuple(degree * np.indices(mesh.shape)), shape).ravel()
        low = max(planes.start - 1, 0) // degree
        high = min(-(-planes.stop // degree), mesh.shape[0])
        self.cells = slice(low * layer, max(high, low) * layer)  # Around this rank's nodes.
        self._planes = slice(planes.start - low * degree, planes.stop - low * degree)
        ones = np.broadcast_to(
            1.0, (mesh.basis_size, mesh.basis_size, self.cells.stop - self.cells.start)
        )
        self._present = self._stencils(ones) > 0
        steps = (
            np.indices((2 * degree + 1,) * mesh.dimension).reshape(mesh.dimension, -1).T - degree
        )
        strides = [math.prod(shape[axis + 1 :]) for axis in range(mesh.dimension)]
        numbers = np.arange(*self.starts[communicator.rank : communicator.rank + 2])
        self._columns = np.add.outer(numbers, steps @ strides)[self._present]
        self._row_starts = np.append(0, np.cumsum(self._present.sum(axis=1)))

    def _stencils(self, local: Floats) -> Floats:
        """(this rank's nodes, the nodes around one)."""
        mesh, degree = self._mesh, self._mesh.degree
        cells = (local.shape[2] * mesh.shape[0] // mesh.cell_count, *mesh.shape[1:])
        around = (2 * degree + 1,) * mesh.dimension
        stencils = np.zeros((*around, *(count * degree + 1 for count in cells)))
        for (i, row), (j, column) in itertools.product(enumerate(self._local), repeat=2):
            nodes = (
                slice(k, k + count * degree, degree) for k, count in zip(row, cells, strict=True)
            )
            stencils[*(column - row + degree), *nodes] += local[i, j].reshape(cells)
        own = stencils.reshape(math.prod(around), *stencils.shape[mesh.dimension :])[
            :, self._planes
        ]
        return own.reshape(len(own), -1).T

    def rows(self, form: MipForm) -> scipy.sparse.csr_matrix:
        """This rank's rows of the form's matrix on these functions."""
        values = self._stencils(form.continuous_blocks(self.cells))[self._present]
        return scipy.sparse.csr_matrix(
            (values, self._columns, self._row_starts), (len(self._present), self.count)
        )
