"""A Cartesian mesh of one to three axes, with its DG degree.

Cells and moments are numbered with the last axis running fastest. Side 2a + e is end e (0 low,
1 high) of axis a, and its faces and their moments are numbered like the cells without that axis.
"""

import itertools
import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from rbrte_mpi.arrays import AXES, EPSILON, Floats, Integers
from rbrte_mpi.discretization import basis
from rbrte_mpi.sides import Side, sides_of


def _widths(edges: Floats) -> Floats:
    """Neighbours that differ only by round-off are made equal, so the sweep treats them alike."""
    widths = np.diff(edges)
    noise = np.minimum(4 * EPSILON * np.abs(edges).max(), 1e-9 * widths[1:])
    run = np.append(0, np.cumsum(np.abs(np.diff(widths)) > noise))
    return (np.bincount(run, widths) / np.bincount(run))[run]


def _product(factors: Sequence[Floats]) -> Floats:
    return reduce(np.multiply.outer, factors, np.ones(())).ravel()


class Mesh:
    def __init__(self, lines: Sequence[Floats], degree: int) -> None:
        self.dimension, self.degree, self.lines = len(lines), degree, tuple(lines)
        self.widths = tuple(map(_widths, lines))
        self.shape = tuple(map(len, self.widths))
        self.basis_shape = (degree + 1,) * self.dimension
        self.cell_count, self.basis_size = math.prod(self.shape), math.prod(self.basis_shape)
        self.volumes = _product(self.widths)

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
    def sides(self) -> tuple[Side, ...]:
        return sides_of(self.dimension)

    def on_grid(self, by_cell: Floats) -> Floats:
        """Reshape (..., cells) to an axis for each of the mesh's."""
        return by_cell.reshape(*by_cell.shape[:-1], *self.shape)

    def describe(self, cell: int) -> str:
        """The cell's centre, for messages."""
        places = zip(AXES, self.lines, np.unravel_index(cell, self.shape), strict=False)
        return ", ".join(f"{axis} = {x[i : i + 2].mean():.4g}" for axis, x, i in places)

    def largest_around(self, by_cell: Floats) -> Floats:
        """For each cell of (..., cells), the largest value in it and in those that it touches."""
        grid = self.on_grid(by_cell)
        for axis in range(-self.dimension, 0):
            index = np.arange(self.shape[axis])
            beside = (grid.take(index + step, axis, mode="clip") for step in (-1, 1))
            grid = reduce(np.maximum, beside, grid)
        return grid.reshape(by_cell.shape)

    def by_axis(self, moments: Any) -> Any:
        """Rearrange (cells, moments) to have an axis of (cell, moment) pairs for each axis."""
        order = np.arange(2 * self.dimension).reshape(2, -1).T.ravel()
        pairs = np.multiply(self.shape, self.basis_shape)
        return moments.reshape(*self.shape, *self.basis_shape).transpose(order).reshape(pairs)

    def layer(self, axis: int, index: int) -> Integers:
        """The cells with this index along an axis."""
        inner, outer = math.prod(self.shape[axis + 1 :]), math.prod(self.shape[:axis])
        starts = (np.arange(outer) * self.shape[axis] + index) * inner
        return np.add.outer(starts, np.arange(inner)).ravel()

    def side_cells(self, side: Side) -> Integers:
        return self.layer(side.axis, side.is_high * (self.shape[side.axis] - 1))

    def face_areas(self, axis: int) -> Floats:
        return _product(self.widths[:axis] + self.widths[axis + 1 :])

    def face_shape(self, axis: int) -> tuple[int, int]:
        """The faces of a plane across an axis, and the moments of each."""
        return self.cell_count // self.shape[axis], self.basis_size // self.basis_shape[axis]

    def trace_matrix(self, side: Side) -> Floats:
        """Takes a cell's moments (rows) to those of its trace on that side (columns)."""
        return basis.trace_matrix(self.degree + 1, self.dimension, side)
