"""Gauss rules along one axis of a mesh, and their products."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse

from rbrte_mpi.arrays import Floats
from rbrte_mpi.discretization import basis

GAUSS_POINTS = 6


class AxisRule:
    """Gauss points on `pieces`, none of which crosses a mesh line; one each if `stepwise`.

    `to_moments` takes values at the `points` to the (cell, moment) pairs of the `cells` they touch.
    """

    def __init__(self, lines: Floats, pieces: Floats, size: int, stepwise: bool) -> None:
        self.cell_of = cell = np.searchsorted(lines, (pieces[:-1] + pieces[1:]) / 2) - 1
        self.cells = slice(int(cell[0]), int(cell[-1]) + 1)
        lengths, widths = np.diff(pieces)[:, None], np.diff(lines)[cell, None]
        nodes, weights = basis.gauss_rule(GAUSS_POINTS)
        local = (pieces[:-1] - lines[cell])[:, None] / widths + lengths / widths * nodes
        entries = basis.values(size, local) * (lengths / widths * weights)[..., None]
        if stepwise:
            nodes, entries = np.array([0.5]), entries.sum(axis=1, keepdims=True)
        self.order = len(nodes)
        self.points = (pieces[:-1, None] + lengths * nodes).ravel()
        rows = (cell - cell[0])[:, None, None] * size + np.arange(size)
        self.to_moments = scipy.sparse.csc_matrix(
            (
                entries.ravel(),
                np.broadcast_to(rows, entries.shape).ravel(),
                size * np.arange(len(self.points) + 1),
            ),
            shape=(size * (self.cells.stop - self.cells.start), len(self.points)),
        )


def apply_per_axis(
    matrices: Sequence[scipy.sparse.spmatrix], values: Floats, sizes: Sequence[int]
) -> Floats:
    """Apply a matrix with rows (cell, moment) along each axis: (*cells by axis, moments)."""
    for matrix in matrices:  # Each pass moves its axis from the front to the back.
        values = (matrix @ values.reshape(matrix.shape[1], -1)).T
    split = [n for m, size in zip(matrices, sizes, strict=True) for n in (m.shape[0] // size, size)]
    order = [*range(0, len(split), 2), *range(1, len(split), 2)]
    return values.reshape(split).transpose(order).reshape(*split[::2], -1)
