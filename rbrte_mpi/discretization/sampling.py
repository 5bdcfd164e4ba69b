"""Integrate fields against the basis, per axis on the union of mesh lines and the fields' jumps."""

from collections.abc import Iterable, Sequence
from typing import Protocol

import numpy as np
import scipy.sparse

from rbrte_mpi.arrays import Floats
from rbrte_mpi.discretization import basis
from rbrte_mpi.discretization.mesh import Mesh
from rbrte_mpi.discretization.quadrature import Quadrature
from rbrte_mpi.problem.expressions.tree import Expression, is_stepwise, thresholds

GAUSS_POINTS = 6


class Sampling(Protocol):
    """Points at which to evaluate a field, and the linear map from those values to moments."""

    places: dict[str, Floats]  # Coordinates that broadcast to `shape`.
    shape: tuple[int, ...]

    def project(self, values: Floats) -> Floats: ...


class AxisRule:
    """Gauss points on each piece of each cell; just one if the field is constant on pieces."""

    def __init__(self, edges: Floats, jumps: Iterable[float], size: int, stepwise: bool) -> None:
        cuts = np.array([jump for jump in jumps if edges[0] < jump < edges[-1]])
        above = np.searchsorted(edges, cuts)
        gaps = np.minimum(edges[above] - cuts, cuts - edges[above - 1])
        # A jump that misses a mesh line only by round-off must not cut off a sliver.
        pieces = np.union1d(edges, cuts[gaps > 1e-14 * np.abs(edges).max()])
        cell = np.searchsorted(edges, pieces[:-1], side="right") - 1
        lengths, widths = np.diff(pieces)[:, None], np.diff(edges)[cell, None]
        nodes, weights = basis.gauss_rule(GAUSS_POINTS)
        local = (pieces[:-1] - edges[cell])[:, None] / widths + lengths / widths * nodes
        entries = basis.values(size, local) * (lengths / widths * weights)[..., None]
        if stepwise:
            nodes, entries = np.array([0.5]), entries.sum(axis=1, keepdims=True)
        self.points = (pieces[:-1, None] + lengths * nodes).ravel()
        rows = np.broadcast_to(cell[:, None, None] * size + np.arange(size), entries.shape)
        self.to_moments = scipy.sparse.csc_matrix(
            (entries.ravel(), rows.ravel(), size * np.arange(len(self.points) + 1)),
            shape=(size * (len(edges) - 1), len(self.points)),
        )


def _axis_rule(
    mesh: Mesh, axis: int, size: int, field: Expression, cuts: Sequence[Expression]
) -> AxisRule:
    name = "xy"[axis]
    jumps = set().union(*(thresholds(expression, name) for expression in (field, *cuts)))
    return AxisRule(mesh.edges[axis], jumps, size, is_stepwise(field, frozenset(name)))


def apply_per_axis(matrices: Sequence[scipy.sparse.spmatrix], values: Floats, mesh: Mesh) -> Floats:
    """Apply a matrix with rows (cell, moment) along each axis of `values`: (cells, moments)."""
    both = matrices[1] @ (matrices[0] @ values).T
    nx, ny = mesh.shape
    by_axis = both.reshape(ny, both.shape[0] // ny, nx, -1)
    return by_axis.transpose(2, 0, 3, 1).reshape(mesh.cells, -1)


class DomainSampling:
    """For a field over the domain. `project` gives (cells, sizes[0] · sizes[1]).

    Cells are cut at the jumps of `cuts` too, so that all fields see a curved region alike.
    """

    def __init__(
        self, mesh: Mesh, sizes: Sequence[int], field: Expression, cuts: Sequence[Expression]
    ) -> None:
        self._mesh = mesh
        self._rules = [_axis_rule(mesh, axis, sizes[axis], field, cuts) for axis in (0, 1)]
        x, y = (rule.points for rule in self._rules)
        self.places = dict(zip("xy"[: mesh.dimension], (x[:, None], y[None, :]), strict=False))
        self.shape: tuple[int, ...] = (len(x), len(y))

    def project(self, values: Floats) -> Floats:
        matrices = [rule.to_moments for rule in self._rules]
        return apply_per_axis(matrices, np.broadcast_to(values, self.shape), self._mesh)


class InflowSampling:
    """For a field on a side's incoming directions. `project` gives (directions, faces, moments)."""

    def __init__(self, mesh: Mesh, quadrature: Quadrature, side: int, field: Expression) -> None:
        axis, end = divmod(side, 2)
        self._rule = _axis_rule(mesh, 1 - axis, mesh.sizes[1 - axis], field, ())
        self._incoming = quadrature.velocities[axis] * (1 - 2 * end) > 0
        self._faces = mesh.shape[1 - axis]
        vx, vy = quadrature.velocities[:, self._incoming, None]
        position = [self._rule.points[None, :]] * 2
        position[axis] = np.full((1, 1), mesh.edges[axis][-end])
        self.places = {"x": position[0], "vx": vx}
        if mesh.dimension == 2:
            self.places |= {"y": position[1], "vy": vy}
        self.shape: tuple[int, ...] = (len(vx), len(self._rule.points))

    def project(self, values: Floats) -> Floats:
        moments = np.zeros((len(self._incoming), self._rule.to_moments.shape[0]))
        moments[self._incoming] = (self._rule.to_moments @ np.broadcast_to(values, self.shape).T).T
        return moments.reshape(len(moments), self._faces, -1)
