"""The modified interior penalty (MIP) form of the diffusion equation, on the DG space.

Diffusion synthetic acceleration estimates the error that a sweep leaves from -∇·D∇u + σ_a u = load.
The MIP form discretises that with the transport equation's own polynomials:

    a(u, v) = Σ_cells ∫ D ∇u·∇v + σ_a u v
            + Σ_inner faces ∫ κ [u] [v] - {D ∂ₙu} [v] - [u] {D ∂ₙv}
            + Σ_faces of sides that return nothing ∫ κ u v - ½ D ∂ₙu v - ½ u D ∂ₙv
            + Σ_faces of sides with an albedo α > 0 ∫ (1 - α) / (2 (1 + α)) · u v.

On a face, n points out of a cell, [u] is the cell's value less its neighbour's, and {u} is their
mean. The form is symmetric. It is the usual interior penalty form, but that the penalty κ is never
below ¼, the mean of |v · n| / 2 over all directions. That is the upwind scheme's own penalty on a
jump, and it keeps the correction consistent with the sweep in thick cells, where D / h vanishes.

D is constant in each cell, and the basis is a product of orthonormal ones. So the terms along one
axis are small fixed tables times a few *weights* for each cell.
"""

import math
from dataclasses import dataclass
from functools import cache, cached_property, reduce
from typing import NamedTuple

import numpy as np
import scipy.sparse

from rbrte_mpi.arrays import Floats, Integers
from rbrte_mpi.discretization import basis
from rbrte_mpi.discretization.mesh import Mesh
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.parallel.partition import offsets
from rbrte_mpi.sides import Side
from rbrte_mpi.solvers.diffusion.smoothing_kernel import (
    BLOCKS_PER_AXIS,
    HIGH_NEIGHBOUR,
    LOW_NEIGHBOUR,
    OWN_CELL,
)
from rbrte_mpi.transport.cross_section import CrossSection
from rbrte_mpi.transport.medium import Medium

_UPWIND_PENALTY = 0.25
# In units of D / L², which is the scale of the least eigenvalue that is not zero. It is far enough
# below that to leave the other modes alone, and far enough above round-off to factorise.
_REGULARISING_ABSORPTION = 1e-8


@dataclass(frozen=True)
class DiffusionProblem:
    """The equation -∇·D∇u + σ_a u = load of one group, with D = 1 / (3 σ_tr)."""

    medium: Medium  # For its mesh and its sides.
    transport: CrossSection  # σ_tr
    absorption: CrossSection  # σ_a

    @cached_property
    def coefficients(self) -> Floats:
        """D in each cell. In a void, the domain's longest edge stands in for the mean free path."""
        longest_edge = max(lines[-1] - lines[0] for lines in self.medium.space.mesh.lines)
        return 1 / (3 * np.maximum(self.transport.means, 1 / longest_edge))

    @cached_property
    def masses(self) -> CrossSection:
        """The matrices of ∫ σ_a u v in each cell: the absorption times the volume.

        A group that neither leaks nor is absorbed would have a singular matrix, and so is given a
        slight absorption.
        """
        mesh = self.medium.space.mesh
        absorption = self.absorption
        if self.medium.is_closed and not len(absorption.support):
            length = np.ptp(mesh.lines[0])
            slight = _REGULARISING_ABSORPTION * self.coefficients / length**2
            absorption = CrossSection.flat(mesh, slight)
        block_volumes = mesh.volumes[absorption.block_of >= 0, None, None]
        return CrossSection(
            absorption.means * mesh.volumes, absorption.block_of, absorption.blocks * block_volumes
        )


class _End(NamedTuple):
    """One end of a cell along an axis, and the rows of the weights of the face there."""

    is_high: bool
    normal: int  # Out of the cell: 1 or -1.
    neighbour: int  # The block that couples the cell to its neighbour there.
    penalty: int  # The row of κ.
    own_flux: int  # The row of the cell's D / h, which is 0 if the face has no term in ∂ₙ.
    neighbour_flux: int  # The row of the neighbour's D / h.


_STIFFNESS = 0  # The row of the cell's D / h, as the weight of ∫ u' v'.
_ENDS = (
    _End(False, normal=-1, neighbour=LOW_NEIGHBOUR, penalty=1, own_flux=2, neighbour_flux=3),
    _End(True, normal=1, neighbour=HIGH_NEIGHBOUR, penalty=4, own_flux=5, neighbour_flux=6),
)
_WEIGHT_COUNT = 7


@cache
def _tables(per_axis: int) -> Floats:
    """What each weight multiplies, on the unit interval: (weights, 3 blocks, per_axis, per_axis).

    Rows are the cell's test functions v, and columns the trial functions u of the block's cell.
    On a face, let t be the values of the cell's polynomials and s half their normal derivatives,
    and let t' and s' be the neighbour's. The face's terms of a(u, v) are then

        weight            own block          neighbour's block
        κ                 t tᵀ               -t t'ᵀ
        own D / h         -t sᵀ - s tᵀ       s t'ᵀ
        neighbour's D / h                    -t s'ᵀ
    """
    derivative = basis.differentiation(per_axis)
    at_low_end, at_high_end = basis.traces(per_axis)
    tables = np.zeros((_WEIGHT_COUNT, BLOCKS_PER_AXIS, per_axis, per_axis))
    tables[_STIFFNESS, OWN_CELL] = derivative.T @ derivative
    for end in _ENDS:
        if end.is_high:
            traces = np.array([at_high_end, at_low_end])
        else:
            traces = np.array([at_low_end, at_high_end])
        trace, neighbour_trace = traces
        slope, neighbour_slope = (end.normal / 2 * traces) @ derivative
        tables[end.penalty, OWN_CELL] = np.outer(trace, trace)
        tables[end.penalty, end.neighbour] = -np.outer(trace, neighbour_trace)
        tables[end.own_flux, OWN_CELL] = -np.outer(trace, slope) - np.outer(slope, trace)
        tables[end.own_flux, end.neighbour] = np.outer(slope, neighbour_trace)
        tables[end.neighbour_flux, end.neighbour] = -np.outer(trace, neighbour_slope)
    return tables


class MipForm:
    """The matrix of a(u, v), for any run of cells. Nothing here is collective."""

    def __init__(self, problem: DiffusionProblem) -> None:
        self.masses = problem.masses
        self._problem = problem
        self._mesh = problem.medium.space.mesh

    def _inner_penalty(self, own: Floats, neighbour: Floats) -> Floats:
        """κ on a face between two cells, from D / h in each.

        It must outweigh the terms in ∂ₙ for the form to be positive, and those grow with the degree
        p like p (p + 1). At degree 0 they vanish, and κ carries the whole current between the two
        cells' centres: the harmonic mean of their D / h.
        """
        degree = self._mesh.degree
        if degree == 0:
            return _UPWIND_PENALTY + 2 * own * neighbour / (own + neighbour)
        return np.maximum(_UPWIND_PENALTY, 2 * degree * (degree + 1) * (own + neighbour))

    def _vacuum_penalty(self, own: Floats) -> Floats:
        """κ on a side that returns nothing. At degree 0 no current goes to a centre beyond it."""
        beyond = own if self._mesh.degree > 0 else np.zeros_like(own)
        return self._inner_penalty(own, beyond)

    def _weights(self, axis: int, cells: slice, with_inner_faces: bool) -> Floats:
        """The weights of `_tables` along an axis, times the faces' area: (cells, weights)."""
        mesh = self._mesh
        coefficients = self._problem.coefficients
        widths = mesh.widths[axis]
        numbers = np.arange(cells.start, cells.stop)
        cell_step = math.prod(mesh.shape[axis + 1 :])
        places = numbers // cell_step % mesh.shape[axis]  # The cells' indices along the axis.
        own = coefficients[cells] / widths[places]

        weights = np.zeros((_WEIGHT_COUNT, len(numbers)))
        weights[_STIFFNESS] = own
        for end in _ENDS:
            on_side = np.flatnonzero(places == (len(widths) - 1 if end.is_high else 0))
            if with_inner_faces:
                # Cells on the side have no neighbour. Their clipped values are overwritten.
                next_coefficients = coefficients.take(numbers + end.normal * cell_step, mode="clip")
                neighbour = next_coefficients / widths.take(places + end.normal, mode="clip")
                weights[end.penalty] = self._inner_penalty(own, neighbour)
                weights[end.own_flux] = own
                weights[end.neighbour_flux] = neighbour
                weights[end.own_flux, on_side] = 0
                weights[end.neighbour_flux, on_side] = 0
            albedo = self._problem.medium.albedo(Side.of(axis, end.is_high))
            if albedo:
                # Robin's condition: of the partial currents u / 4 ± J / 2, the one that enters is
                # α times the one that leaves.
                weights[end.penalty, on_side] = max(1 - albedo, 0) / (1 + albedo) / 2
            else:
                weights[end.penalty, on_side] = self._vacuum_penalty(own[on_side])
                weights[end.own_flux, on_side] = own[on_side]
        face_areas = mesh.volumes[cells] / widths[places]
        return (weights * face_areas).T

    def blocks(self, cells: slice) -> Floats:
        """All terms but the masses: (cells, axes, 3 blocks, per_axis, per_axis).

        The block for a neighbour that is not there is zero.
        """
        mesh = self._mesh
        per_axis = mesh.degree + 1
        count = cells.stop - cells.start
        blocks = np.empty((count, mesh.dimension, BLOCKS_PER_AXIS, per_axis, per_axis))
        for axis in range(mesh.dimension):
            weights = self._weights(axis, cells, with_inner_faces=True)
            blocks[:, axis] = np.tensordot(weights, _tables(per_axis), 1)
            for end in _ENDS:
                on_side = mesh.side_cells(Side.of(axis, end.is_high)) - cells.start
                on_side = on_side[(on_side >= 0) & (on_side < count)]
                blocks[on_side, axis, end.neighbour] = 0
        return blocks

    def continuous_blocks(self, cells: slice) -> Floats:
        """Each cell's matrix for the values at its nodes, masses included: (nodes, nodes, cells).

        Continuous functions do not jump, so the inner faces add nothing.
        """
        mesh = self._mesh
        per_axis = mesh.degree + 1
        nodal = nodal_matrix(mesh)
        block_of = self.masses.block_of[cells]
        mass_varies = block_of >= 0

        # A constant mass is one more weight, whose table is the identity.
        weights = [np.where(mass_varies, 0, self.masses.means[None, cells])]
        tables = [nodal.T @ nodal]
        for axis in range(mesh.dimension):
            weights.append(self._weights(axis, cells, with_inner_faces=False).T)
            for table in _tables(per_axis)[:, OWN_CELL]:
                tables.append(nodal.T @ basis.lifted(table, per_axis, mesh.dimension, axis) @ nodal)
        matrices = np.tensordot(np.stack(tables, -1), np.vstack(weights), 1)

        varying_masses = nodal.T @ self.masses.blocks[block_of[mass_varies]] @ nodal
        matrices[..., mass_varies] += np.moveaxis(varying_masses, 0, -1)
        return matrices

    def rows_of_degree_0(self, cells: slice) -> scipy.sparse.csr_matrix:
        """Some rows of the whole matrix, (cells, all cells), when each block is one number."""
        mesh = self._mesh
        values = self.blocks(cells)[..., 0, 0]  # (cells, axes, 3 blocks)
        values[:, 0, OWN_CELL] += self.masses.means[cells]
        cell_steps = [math.prod(mesh.shape[axis + 1 :]) for axis in range(mesh.dimension)]
        numbers = np.arange(cells.start, cells.stop)
        columns = numbers[:, None, None] + np.outer(cell_steps, [-1, 0, 1])
        columns = columns.clip(0, mesh.cell_count - 1)  # Those beyond the mesh have the value 0.
        rows = np.broadcast_to(np.arange(len(numbers))[:, None, None], values.shape)
        # Entries in the same place, such as the axes' terms on the diagonal, are summed.
        return scipy.sparse.csr_matrix(
            (values.ravel(), (rows.ravel(), columns.ravel())), (len(numbers), mesh.cell_count)
        )


def nodal_matrix(mesh: Mesh) -> Floats:
    """Takes a cell's values at its Gauss–Lobatto nodes to its DG coefficients: (basis, nodes)."""
    return reduce(np.kron, map(basis.nodal_coefficients, mesh.basis_shape))


def _grid_indices(shape: tuple[int, ...]) -> Integers:
    """The indices of each point of a grid, in order: (points, axes)."""
    return np.indices(shape).reshape(len(shape), -1).T


class Nodes:
    """The nodes of the continuous functions of a mesh's degree, which must be at least 1.

    They are the cells' Gauss–Lobatto points: a grid of degree · cells + 1 along each axis.
    It is numbered like the cells, and ranks share it by whole planes across the first axis. A node
    couples only to those within `degree` steps along every axis: its *stencil*. The pattern of the
    matrix is worked out once, here, and `rows` fills in its values. Nothing here is collective.

    Attributes:
        count: The number of nodes in the whole mesh.
        starts: The first node of each rank, and `count` last.
        firsts: The number of each cell's first node, (all cells,).
        offsets: From that number to those of all of the cell's nodes.
        cells: The layers of cells that touch this rank's nodes.
    """

    def __init__(self, mesh: Mesh, communicator: Communicator) -> None:
        self._mesh = mesh
        degree = mesh.degree
        shape = tuple(count * degree + 1 for count in mesh.shape)
        node_steps = [math.prod(shape[axis + 1 :]) for axis in range(mesh.dimension)]
        self.count = math.prod(shape)
        self.starts = offsets(shape[0], communicator.size) * node_steps[0]
        self._nodes_in_cell = _grid_indices(mesh.basis_shape)
        self.offsets = np.ravel_multi_index(tuple(self._nodes_in_cell.T), shape)
        self.firsts = np.ravel_multi_index(tuple(degree * np.indices(mesh.shape)), shape).ravel()

        # Layer n of the cells touches the planes n · degree to (n + 1) · degree.
        planes = communicator.share(shape[0])
        first_layer = max(planes.start - 1, 0) // degree
        end_layer = min(math.ceil(planes.stop / degree), mesh.shape[0])
        end_layer = max(end_layer, first_layer)
        cells_per_layer = mesh.cell_count // mesh.shape[0]
        self.cells = slice(first_layer * cells_per_layer, end_layer * cells_per_layer)
        # This rank's planes, counted from the first that those layers touch.
        first_plane = first_layer * degree
        self._planes = slice(planes.start - first_plane, planes.stop - first_plane)

        # Two nodes couple if they share a cell, which assembling matrices of ones reveals.
        cell_count = self.cells.stop - self.cells.start
        ones = np.broadcast_to(1.0, (mesh.basis_size, mesh.basis_size, cell_count))
        self._is_coupled = self._stencils(ones) > 0
        stencil_steps = _grid_indices((2 * degree + 1,) * mesh.dimension) - degree
        own_nodes = np.arange(self.starts[communicator.rank], self.starts[communicator.rank + 1])
        self._columns = np.add.outer(own_nodes, stencil_steps @ node_steps)[self._is_coupled]
        self._row_starts = np.append(0, np.cumsum(self._is_coupled.sum(axis=1)))

    def _stencils(self, matrices: Floats) -> Floats:
        """Assemble the (nodes, nodes, `cells`) matrices into (this rank's nodes, stencil).

        One entry of all the cells' matrices goes to one place in the stencils of a regular subgrid
        of nodes. So a strided sum for each entry does it, with no arrays of indices.
        """
        mesh = self._mesh
        degree = mesh.degree
        layers = matrices.shape[2] * mesh.shape[0] // mesh.cell_count
        cell_shape = (layers, *mesh.shape[1:])
        node_shape = tuple(count * degree + 1 for count in cell_shape)
        stencil_shape = (2 * degree + 1,) * mesh.dimension
        stencils = np.zeros((*stencil_shape, *node_shape))
        for row, row_node in enumerate(self._nodes_in_cell):
            subgrid = [
                slice(first, first + count * degree, degree)
                for first, count in zip(row_node, cell_shape, strict=True)
            ]
            for column, column_node in enumerate(self._nodes_in_cell):
                place_in_stencil = column_node - row_node + degree
                stencils[*place_in_stencil, *subgrid] += matrices[row, column].reshape(cell_shape)
        own = stencils.reshape(math.prod(stencil_shape), *node_shape)[:, self._planes]
        return own.reshape(len(own), -1).T

    def rows(self, form: MipForm) -> scipy.sparse.csr_matrix:
        """The form's matrix on the continuous functions: (this rank's nodes, all nodes)."""
        values = self._stencils(form.continuous_blocks(self.cells))[self._is_coupled]
        shape = (len(self._is_coupled), self.count)
        return scipy.sparse.csr_matrix((values, self._columns, self._row_starts), shape)
