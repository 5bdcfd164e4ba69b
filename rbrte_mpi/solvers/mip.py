"""The modified interior penalty (MIP) diffusion matrix, on the moments of the DG space."""

import numpy as np
import scipy.sparse

from rbrte_mpi.arrays import Floats
from rbrte_mpi.discretization import basis
from rbrte_mpi.discretization.mesh import Mesh
from rbrte_mpi.transport.medium import Medium


def diffusion_coefficients(medium: Medium) -> Floats:
    """1 / (3 σ_t) in each cell, kept finite in a void by the domain's size."""
    size = max(lines[-1] - lines[0] for lines in medium.total.mesh.lines)
    return 1 / (3 * np.maximum(medium.total.means, 1 / size))


class MipMatrix:
    """The rows of a range of cells. The pattern is the same for every medium.

    A row holds, in the order of their columns: the neighbours at lower x and lower y, the cell
    itself, and the neighbours at higher y and higher x.
    """

    def __init__(self, mesh: Mesh, reflecting: tuple[bool, ...], cells: slice) -> None:
        self._mesh, self._reflecting, self._cells = mesh, reflecting, cells
        (px, py), moments = mesh.sizes, mesh.moments
        numbers = np.arange(mesh.cells)[cells]
        self._position = np.divmod(numbers, mesh.shape[1])
        bounds = np.cumsum([0, px, py, moments, py, px])
        low_x, low_y, self._own_slot, high_y, high_x = map(slice, bounds[:-1], bounds[1:])
        self._slots = (low_x, high_x, low_y, high_y)
        self._row_shape = (len(numbers), px, py, bounds[-1])

        offsets = np.empty(self._row_shape[1:], dtype=int)
        offsets[..., self._own_slot] = np.arange(moments)
        present = np.ones((len(numbers), bounds[-1]), dtype=bool)
        local = np.arange(moments).reshape(px, py)
        self._interior, self._neighbours = [], []
        for side, slot in enumerate(self._slots):
            axis, end = divmod(side, 2)
            step = (2 * end - 1) * (mesh.shape[1], 1)[axis]
            interior = self._position[axis] != end * (mesh.shape[axis] - 1)
            offsets[..., slot] = step * moments + (local.T[None] if axis == 0 else local[:, None])
            present[:, slot] = interior[:, None]
            self._interior.append(interior)
            self._neighbours.append(numbers + step * interior)
        self._present = np.repeat(present, moments, axis=0).ravel()
        columns = (numbers * moments)[:, None] + offsets.ravel()
        self._columns = columns.ravel()[self._present]
        self._starts = np.append(0, np.cumsum(np.repeat(present.sum(axis=1), moments)))

    def _penalty(self, own: Floats, other: Floats, interior: Floats) -> Floats:
        """From D/h on both sides. The ¼ is the upwind scheme's own penalty."""
        degree = self._mesh.degree
        if degree == 0:  # The penalty is then the whole flux between two cell centres.
            return 0.25 + np.where(interior, 2 * own * other / (own + other), 0)
        return np.maximum(0.25, 2 * degree * (degree + 1) * (own + other))

    def _axis_blocks(self, axis: int, diffusion: Floats) -> tuple[Floats, list[Floats]]:
        """(cells, p, p) blocks of the cell itself, and of its low and high neighbour."""
        mesh, size = self._mesh, self._mesh.sizes[axis]
        widths = mesh.widths[axis][:, None] if axis == 0 else mesh.widths[axis]
        conductance = (diffusion.reshape(mesh.shape) / widths).ravel()
        own = conductance[self._cells]
        lengths = mesh.widths[1 - axis][self._position[1 - axis]]
        ends, slope = basis.traces(size), basis.differentiation(size)

        def combine(*terms: tuple[Floats, Floats]) -> Floats:
            factors = np.array([factor * lengths for factor, _ in terms])
            return np.tensordot(factors.T, np.array([matrix for _, matrix in terms]), 1)

        own_terms, neighbours = [(own, slope.T @ slope)], []
        for end in (0, 1):
            side = 2 * axis + end
            interior, other = self._interior[side], conductance[self._neighbours[side]]
            trace, other_trace = ends[end], ends[1 - end]
            half_slope, other_half_slope = (end - 0.5) * ends[[end, 1 - end]] @ slope
            penalty = self._penalty(own, other, interior)
            counts = interior | (not self._reflecting[side])
            mixed = np.outer(trace, half_slope)
            own_terms += [
                (counts * penalty, np.outer(trace, trace)),
                (counts * own, -mixed - mixed.T),
            ]
            neighbours.append(
                combine(
                    (penalty, -np.outer(trace, other_trace)),
                    (other, -np.outer(trace, other_half_slope)),
                    (own, np.outer(half_slope, other_trace)),
                )
            )
        return combine(*own_terms), neighbours

    def assemble(self, medium: Medium) -> scipy.sparse.csr_matrix:
        mesh, (px, py) = self._mesh, self._mesh.sizes
        diffusion = diffusion_coefficients(medium)
        values = np.empty(self._row_shape)
        own = medium.absorption.dense_blocks(self._cells) * mesh.areas[self._cells, None, None]
        for axis in range(mesh.dimension):
            block, neighbours = self._axis_blocks(axis, diffusion)
            units = np.eye(block.shape[1] ** 2).reshape(-1, *block.shape[1:])
            lifts = [np.kron(u, np.eye(py)) if axis == 0 else np.kron(np.eye(px), u) for u in units]
            own += np.tensordot(block.reshape(-1, len(units)), np.array(lifts), 1)
            for slot, neighbour in zip(self._slots[2 * axis :], neighbours, strict=False):
                values[..., slot] = np.expand_dims(neighbour, 2 - axis)
        values[..., self._own_slot] = own.reshape(-1, px, py, mesh.moments)
        shape = (len(self._starts) - 1, mesh.cells * mesh.moments)
        return scipy.sparse.csr_matrix(
            (values.ravel()[self._present], self._columns, self._starts), shape
        )


def continuous_embedding(mesh: Mesh, cells: slice) -> scipy.sparse.csr_matrix:
    """Rows of the matrix that takes nodal values of a continuous function to its moments."""
    position = np.divmod(np.arange(mesh.cells)[cells], mesh.shape[1])
    degrees = [size - 1 for size in mesh.sizes]
    counts = [n * degree + 1 for n, degree in zip(mesh.shape, degrees, strict=True)]
    x, y = (at[:, None] * d + np.arange(d + 1) for at, d in zip(position, degrees, strict=True))
    nodes = (x[:, :, None] * counts[1] + y[:, None, :]).reshape(-1, mesh.moments)
    block = np.kron(*(basis.nodal_moments(size) if size > 1 else [[1.0]] for size in mesh.sizes))
    rows = nodes.size
    columns = np.repeat(nodes, mesh.moments, axis=0).ravel()
    entries = np.tile(block.ravel(), len(nodes)), columns, mesh.moments * np.arange(rows + 1)
    return scipy.sparse.csr_matrix(entries, (rows, counts[0] * counts[1]))
