"""Gauss rules along one axis of a mesh, and their products.

A cell's DG coefficient k is the mean of the function times ψ_k. Along one axis, a Gauss rule makes
that a sparse matrix on the function's values. On a Cartesian mesh the rule for all axes is the
product of these, and is applied one axis at a time.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse

from rbrte_mpi.arrays import Floats
from rbrte_mpi.discretization import basis

# On each piece. The rule is exact up to degree 11, and the limits in `expressions.roughness` are
# set for it. The work grows as its power of the dimension.
GAUSS_POINTS = 6


class AxisRule:
    """A Gauss rule on each piece of an axis, where a piece is a cell or a part of one.

    Attributes:
        points: Where the function's values are needed, piece by piece.
        points_per_piece: How many of those each piece has.
        cell_of_piece: (pieces,): the index of the cell in which each lies.
        cells: The range of cells that the pieces touch.
        to_coefficients: The sparse matrix that takes values at the `points` to the pieces' share
            of the DG coefficients. It has a row for each (cell, coefficient) pair of the `cells`.
    """

    def __init__(self, lines: Floats, pieces: Floats, size: int, stepwise: bool) -> None:
        """`pieces` are the pieces' rising ends, and `size` is the number of coefficients.

        A `stepwise` function is constant on each piece, so one point on each is enough.
        """
        starts = pieces[:-1]
        cell_of_piece = np.searchsorted(lines, (starts + pieces[1:]) / 2) - 1
        self.cell_of_piece = cell_of_piece
        self.cells = slice(int(cell_of_piece[0]), int(cell_of_piece[-1]) + 1)

        lengths = np.diff(pieces)[:, None]
        cell_widths = np.diff(lines)[cell_of_piece, None]
        nodes, weights = basis.gauss_rule(GAUSS_POINTS)
        # With each cell as the unit interval:
        local_starts = (starts - lines[cell_of_piece])[:, None] / cell_widths
        local_lengths = lengths / cell_widths
        psi = basis.values(size, local_starts + local_lengths * nodes)
        entries = psi * (local_lengths * weights)[..., None]  # (pieces, points, size)
        if stepwise:
            nodes = np.array([0.5])
            entries = entries.sum(axis=1, keepdims=True)
        self.points_per_piece = len(nodes)
        self.points = (starts[:, None] + lengths * nodes).ravel()

        # Each point is a column, with entries in the `size` rows of its cell.
        first_rows = (cell_of_piece - self.cells.start) * size
        rows = np.broadcast_to(first_rows[:, None, None] + np.arange(size), entries.shape)
        column_starts = size * np.arange(len(self.points) + 1)
        row_count = size * (self.cells.stop - self.cells.start)
        self.to_coefficients = scipy.sparse.csc_matrix(
            (entries.ravel(), rows.ravel(), column_starts), shape=(row_count, len(self.points))
        )


def apply_per_axis(
    matrices: Sequence[scipy.sparse.spmatrix], values: Floats, basis_shape: Sequence[int]
) -> Floats:
    """Apply one matrix along each axis of `values`, and return (*cells by axis, basis).

    The rows of each matrix are (cell, coefficient) pairs, with `basis_shape[axis]` coefficients.
    """
    for matrix in matrices:  # Each pass moves its axis from the front to the back.
        values = (matrix @ values.reshape(matrix.shape[1], -1)).T
    cell_counts = []
    interleaved_shape = []  # Cells along x, coefficients along x, cells along y, and so on.
    for matrix, size in zip(matrices, basis_shape, strict=True):
        cell_counts.append(matrix.shape[0] // size)
        interleaved_shape += [cell_counts[-1], size]
    cell_axes = range(0, len(interleaved_shape), 2)
    coefficient_axes = range(1, len(interleaved_shape), 2)
    cells_first = values.reshape(interleaved_shape).transpose([*cell_axes, *coefficient_axes])
    return cells_first.reshape(*cell_counts, -1)
