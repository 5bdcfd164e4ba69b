"""Evaluate a DG function at points, and project it onto another mesh of the same domain.

Both are products of one sparse matrix for each axis.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse

from rbrte_mpi.arrays import Floats
from rbrte_mpi.discretization import basis
from rbrte_mpi.discretization.axis_rule import AxisRule, apply_per_axis
from rbrte_mpi.discretization.mesh import Mesh
from rbrte_mpi.problem.expressions.edges import cut_at
from rbrte_mpi.problem.expressions.intervals import SAME_POSITION


def evaluation(mesh: Mesh, axis: int, points: Floats) -> scipy.sparse.csr_matrix:
    """The matrix (points, cells · size) that takes coefficients along an axis to values.

    A DG function has two values on a mesh line, and this takes their mean. So every point gets
    half from the cell just below it and half from the one just above, which are mostly the same.
    """
    lines = mesh.lines[axis]
    size = mesh.basis_shape[axis]
    cell_count = mesh.shape[axis]
    round_off = SAME_POSITION * np.abs(lines).max()
    below_and_above = points[:, None] + [-round_off, round_off]
    cells = np.clip(np.searchsorted(lines, below_and_above) - 1, 0, cell_count - 1)  # (points, 2)
    local_points = np.clip((points[:, None] - lines[cells]) / mesh.widths[axis][cells], 0, 1)
    entries = basis.values(size, local_points) / 2
    columns = cells[..., None] * size + np.arange(size)
    row_starts = 2 * size * np.arange(len(points) + 1)
    return scipy.sparse.csr_matrix(
        (entries.ravel(), columns.ravel(), row_starts), shape=(len(points), size * cell_count)
    )


def point_weights(mesh: Mesh, point: Sequence[float]) -> Floats:
    """(cells, basis) weights, whose sum against a function's coefficients is its value there."""
    columns = [
        evaluation(mesh, axis, np.array([coordinate])).T for axis, coordinate in enumerate(point)
    ]
    return apply_per_axis(columns, np.ones(1), mesh.basis_shape).reshape(mesh.cell_count, -1)


def transfer(coefficients: Floats, source: Mesh, target: Mesh) -> Floats:
    """The L2 projection onto `target` of functions with (..., cells, basis) on `source`.

    The target's cells are cut at the source's lines. The function is a polynomial on each piece,
    so the Gauss rule is exact.
    """
    matrices = []
    for axis, lines in enumerate(target.lines):
        pieces = cut_at(lines, source.lines[axis])
        rule = AxisRule(lines, pieces, target.basis_shape[axis], stepwise=False)
        matrices.append(rule.to_coefficients @ evaluation(source, axis, rule.points))
    leading_shape = coefficients.shape[:-2]
    projected = np.empty((*leading_shape, target.cell_count, target.basis_size))
    for index in np.ndindex(leading_shape):
        one = apply_per_axis(matrices, source.by_axis(coefficients[index]), target.basis_shape)
        projected[index] = one.reshape(target.cell_count, -1)
    return projected
