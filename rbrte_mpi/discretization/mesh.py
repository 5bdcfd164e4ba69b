"""A Cartesian mesh with its DG degree.

A slab is one row of cells of unit height that is constant in y, so one code serves both. Cell
(i, j) has the number i · ny + j, and moment (kx, ky) the number kx · sizes[1] + ky.
"""

import itertools
from collections.abc import Sequence
from functools import reduce

import numpy as np

from rbrte_mpi.arrays import EPSILON, Floats, Integers
from rbrte_mpi.discretization import basis


def _widths(edges: Floats) -> Floats:
    """Neighbours that differ only by round-off are made equal, so the sweep treats them alike."""
    widths = np.diff(edges)
    noise = np.minimum(4 * EPSILON * np.abs(edges).max(), 1e-9 * widths[1:])
    run = np.append(0, np.cumsum(np.abs(np.diff(widths)) > noise))
    return (np.bincount(run, widths) / np.bincount(run))[run]


class Mesh:
    def __init__(self, edges: Sequence[Floats], degree: int) -> None:
        """`edges` holds the mesh lines of x, and in 2D those of y."""
        self.dimension = len(edges)
        self.degree = degree
        self.edges = (*edges, np.array([0.0, 1.0]))[:2]
        self.widths = tuple(_widths(lines) for lines in self.edges)
        self.shape = (len(self.widths[0]), len(self.widths[1]))
        self.sizes = (degree + 1, degree + 1 if self.dimension == 2 else 1)
        self.cells = self.shape[0] * self.shape[1]
        self.moments = self.sizes[0] * self.sizes[1]
        self.areas = np.outer(*self.widths).ravel()

    @classmethod
    def graded(cls, breaks: list[list[float]], counts: list[list[int]], degree: int) -> "Mesh":
        """Equal cells within each interval between break points."""
        edges = []
        for points, cells in zip(breaks, counts, strict=True):
            intervals = zip(itertools.pairwise(points), cells, strict=True)
            parts = [np.linspace(a, b, n, endpoint=False) for (a, b), n in intervals]
            edges.append(np.concatenate([*parts, points[-1:]]))
        return cls(edges, degree)

    @property
    def sides(self) -> range:
        """Side 2a + e is end e (0 low, 1 high) of axis a."""
        return range(2 * self.dimension)

    @property
    def lines(self) -> tuple[Floats, ...]:
        """The mesh lines of the axes that the user stated."""
        return self.edges[: self.dimension]

    def on_grid(self, by_cell: Floats) -> Floats:
        """Reshape (..., cells) to (..., nx) for a slab, or (..., nx, ny)."""
        return by_cell.reshape(*by_cell.shape[:-1], *self.shape[: self.dimension])

    def describe(self, cell: int) -> str:
        """The cell's centre, for messages."""
        places = zip("xy", self.lines, np.unravel_index(cell, self.shape), strict=False)
        return ", ".join(f"{axis} = {x[i : i + 2].mean():.4g}" for axis, x, i in places)

    def largest_around(self, by_cell: Floats) -> Floats:
        """For each cell, the largest value in it and in the cells that it touches."""
        grid = by_cell.reshape(self.shape)
        for axis in range(self.dimension):
            index = np.arange(self.shape[axis])
            beside = (grid.take(index + step, axis, mode="clip") for step in (-1, 1))
            grid = reduce(np.maximum, beside, grid)
        return grid.ravel()

    def by_axis(self, moments: Floats) -> Floats:
        """Rearrange (cells, moments) to a matrix whose rows are the (cell, moment) pairs of x."""
        blocks = moments.reshape(*self.shape, *self.sizes).transpose(0, 2, 1, 3)
        return blocks.reshape(self.shape[0] * self.sizes[0], -1)

    def side_cells(self, side: int) -> Integers:
        axis, end = divmod(side, 2)
        along = np.arange(self.shape[1 - axis])
        layer = end * (self.shape[axis] - 1)
        return layer * self.shape[1] + along if axis == 0 else along * self.shape[1] + layer

    def side_lengths(self, side: int) -> Floats:
        return self.widths[1 - side // 2]

    def trace_matrix(self, side: int) -> Floats:
        """Takes a cell's moments (rows) to those of its trace on that side (columns)."""
        axis, end = divmod(side, 2)
        factors = [np.eye(size) for size in self.sizes]
        factors[axis] = basis.traces(self.sizes[axis])[end][:, None]
        return np.kron(*factors)
