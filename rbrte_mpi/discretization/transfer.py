"""Evaluate a DG function at points, and move it to another mesh."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse

from rbrte_mpi.arrays import Floats
from rbrte_mpi.discretization import basis
from rbrte_mpi.discretization.axis_rule import AxisRule, apply_per_axis
from rbrte_mpi.discretization.mesh import Mesh
from rbrte_mpi.problem.expressions.edges import cut_at


def evaluation(mesh: Mesh, axis: int, points: Floats) -> scipy.sparse.csr_matrix:
    """(points, cells · size) along one axis. On a mesh line it takes the mean of both sides."""
    edges, size = mesh.lines[axis], mesh.basis_shape[axis]
    slack = 1e-14 * np.abs(edges).max()
    sides = np.searchsorted(edges, points[:, None] + [-slack, slack]) - 1
    cell = np.clip(sides, 0, len(edges) - 2)
    local = np.clip((points[:, None] - edges[cell]) / mesh.widths[axis][cell], 0, 1)
    columns = cell[..., None] * size + np.arange(size)
    return scipy.sparse.csr_matrix(
        (
            basis.values(size, local).ravel() / 2,
            columns.ravel(),
            2 * size * np.arange(len(cell) + 1),
        ),
        shape=(len(points), size * (len(edges) - 1)),
    )


def point_weights(mesh: Mesh, point: Sequence[float]) -> Floats:
    """(cells, moments) weights whose sum against a function's moments is its value at `point`."""
    columns = [evaluation(mesh, axis, np.array([at])).T for axis, at in enumerate(point)]
    return apply_per_axis(columns, np.ones(1), mesh.basis_shape).reshape(mesh.cell_count, -1)


def transfer(moments: Floats, source: Mesh, target: Mesh) -> Floats:
    """The L2 projection of (cells, moments) on `source` to `target`."""
    matrices = []
    for axis, lines in enumerate(target.lines):
        rule = AxisRule(
            lines, cut_at(lines, source.lines[axis]), target.basis_shape[axis], stepwise=False
        )
        matrices.append(rule.to_moments @ evaluation(source, axis, rule.points))
    return apply_per_axis(matrices, source.by_axis(moments), target.basis_shape).reshape(
        target.cell_count, -1
    )
