"""A Cartesian mesh of one to three axes, with its DG degree.

Cells are numbered with the last axis running fastest, and so are the DG coefficients of a cell.
The faces of a plane across an axis, and their coefficients, are numbered in the same way without
that axis. Every rank holds the whole mesh.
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

# Two widths are differences of lines, each of which is rounded. So they may differ by a few
# machine epsilons of the largest coordinate, and still be meant as equal.
_LINE_ROUND_OFF = 4 * EPSILON
# But never by more than this share of themselves. Tiny cells, as in a boundary layer, would
# otherwise all count as equal.
_LARGEST_WIDTH_CHANGE = 1e-9


def _cell_widths(lines: Floats) -> Floats:
    """The widths between the lines, with the mean for each run that differs only by round-off.

    The sweep can then treat the cells of a run alike.
    """
    widths = np.diff(lines)
    round_off = np.minimum(
        _LINE_ROUND_OFF * np.abs(lines).max(), _LARGEST_WIDTH_CHANGE * widths[1:]
    )
    starts_run = np.abs(np.diff(widths)) > round_off
    run_of_cell = np.append(0, np.cumsum(starts_run))
    mean_widths = np.bincount(run_of_cell, widths) / np.bincount(run_of_cell)
    return mean_widths[run_of_cell]


def _outer_product(factors: Sequence[Floats]) -> Floats:
    """All products of one entry of each factor, flat. Without any factors it is [1]."""
    return reduce(np.multiply.outer, factors, np.ones(())).ravel()


class Mesh:
    """The cells between the given lines, each with polynomials up to `degree` along each axis.

    Attributes:
        lines: For each axis, the rising positions of the mesh lines, with both ends.
        widths: For each axis, the cells' widths.
        shape: The number of cells along each axis. Their product is `cell_count`.
        basis_shape: The number of polynomials along each axis. Their product is `basis_size`.
        volumes: (cells,). They are lengths in a slab, and areas in a plane.
    """

    def __init__(self, lines: Sequence[Floats], degree: int) -> None:
        self.dimension = len(lines)
        self.degree = degree
        self.lines = tuple(lines)
        self.widths = tuple(_cell_widths(positions) for positions in lines)
        self.shape = tuple(len(widths) for widths in self.widths)
        self.cell_count = math.prod(self.shape)
        self.basis_shape = (degree + 1,) * self.dimension
        self.basis_size = math.prod(self.basis_shape)
        self.volumes = _outer_product(self.widths)

    @classmethod
    def graded(cls, breaks: list[list[float]], counts: list[list[int]], degree: int) -> "Mesh":
        """For each axis, so many equal cells in each interval between its break points."""
        lines = []
        for axis_breaks, axis_counts in zip(breaks, counts, strict=True):
            intervals = zip(itertools.pairwise(axis_breaks), axis_counts, strict=True)
            starts = [np.linspace(*ends, count, endpoint=False) for ends, count in intervals]
            lines.append(np.concatenate([*starts, [axis_breaks[-1]]]))
        return cls(lines, degree)

    @property
    def sides(self) -> tuple[Side, ...]:
        return sides_of(self.dimension)

    def on_grid(self, by_cell: Floats) -> Floats:
        """Reshape (..., cells) to (..., *shape)."""
        return by_cell.reshape(*by_cell.shape[:-1], *self.shape)

    def describe(self, cell: int) -> str:
        """The cell's centre, for messages, as in "x = 0.5, y = 1.25"."""
        coordinates = []
        for axis, index in enumerate(np.unravel_index(cell, self.shape)):
            centre = self.lines[axis][index : index + 2].mean()
            coordinates.append(f"{AXES[axis]} = {centre:.4g}")
        return ", ".join(coordinates)

    def largest_around(self, by_cell: Floats) -> Floats:
        """For each cell of (..., cells), the largest value in it and in those that it touches.

        One pass along each axis in turn also reaches the cells that touch only at a corner.
        """
        grid = self.on_grid(by_cell)
        for axis in range(-self.dimension, 0):
            index = np.arange(self.shape[axis])
            below = grid.take(index - 1, axis, mode="clip")
            above = grid.take(index + 1, axis, mode="clip")
            grid = np.maximum(np.maximum(grid, below), above)
        return grid.reshape(by_cell.shape)

    def by_axis(self, coefficients: Any) -> Any:
        """Rearrange (cells, basis) to have an axis of (cell, coefficient) pairs for each axis.

        In a plane that gives (nx · size, ny · size), on which an operator along one axis is a
        matrix product.
        """
        unfolded = coefficients.reshape(*self.shape, *self.basis_shape)
        interleaved = []
        for axis in range(self.dimension):
            interleaved += [axis, self.dimension + axis]
        return unfolded.transpose(interleaved).reshape(np.multiply(self.shape, self.basis_shape))

    def layer(self, axis: int, index: int) -> Integers:
        """The cells with this index along an axis, in the order of the faces across that axis."""
        earlier_count = math.prod(self.shape[:axis])
        later_count = math.prod(self.shape[axis + 1 :])
        starts = (np.arange(earlier_count) * self.shape[axis] + index) * later_count
        return np.add.outer(starts, np.arange(later_count)).ravel()

    def side_cells(self, side: Side) -> Integers:
        """The cells that lie along a side, in the order of its faces."""
        index = self.shape[side.axis] - 1 if side.is_high else 0
        return self.layer(side.axis, index)

    def face_areas(self, axis: int) -> Floats:
        """The areas of the faces of a plane across an axis. A slab has one face, of area 1."""
        return _outer_product(self.widths[:axis] + self.widths[axis + 1 :])

    def face_shape(self, axis: int) -> tuple[int, int]:
        """The number of faces of a plane across an axis, and of the DG coefficients of each."""
        return self.cell_count // self.shape[axis], self.basis_size // self.basis_shape[axis]

    def trace_matrix(self, side: Side) -> Floats:
        """Takes a cell's coefficients (rows) to those of its trace on that side (columns)."""
        return basis.trace_matrix(self.degree + 1, self.dimension, side)
