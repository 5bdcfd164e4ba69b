"""Where a field lives: in the cells, or on a side's faces and incoming directions.

A support integrates an expression to DG coefficients, and offers points at which `interpolation`
can sample it. So `fields` treats cross sections, sources and inflows alike.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from rbrte_mpi.arrays import AXES, Floats
from rbrte_mpi.discretization.integration import Integrals, integrate
from rbrte_mpi.discretization.mesh import Mesh
from rbrte_mpi.discretization.quadrature import Quadrature
from rbrte_mpi.problem.admissibility import require_usable
from rbrte_mpi.problem.expressions import tree as ex
from rbrte_mpi.problem.expressions.affine import Split, separate
from rbrte_mpi.problem.expressions.evaluation import evaluate
from rbrte_mpi.problem.expressions.tree import ZERO, Expression, build, multiply, number, substitute
from rbrte_mpi.sides import Side

# Each batch of an integration offers at most so many points to an interpolation. If there are more
# than a few batches, all of them together do. That limits the memory on a fine mesh.
_MOST_OFFERED_POINTS = 20_000
_FEW_BATCHES = 4

# The directions that enter by a side, by their angle to its inward normal and their azimuth about
# it. The lines make cells of 45 degrees each way, on which sines and cosines are smooth.
_HEMISPHERE = {"polar": np.linspace(0, np.pi / 2, 3), "around": np.linspace(0, 2 * np.pi, 9)}
# The current is ∫ f cos θ sin θ dθ dφ / 4π. The two angles span an area of π², so it is this
# multiple of the mean of f cos θ sin θ over them.
_CURRENT_PER_MEAN = np.pi / 4
_SOBOL_EXPONENT = 17  # 131072 points. The current serves only a warning, and needs few digits.


class Support(Protocol):
    """The set on which a field is defined."""

    def integrate(self, expression: Expression) -> Integrals:
        """The DG coefficients of an expression that has no parameters."""

    def points(self, expression: Expression) -> dict[str, Floats]:
        """Coordinates, as flat arrays, that cover the support and the expression's features."""


def _integration_points(
    expression: Expression, lines: Mapping[str, Floats], basis_shape: Sequence[int]
) -> dict[str, Floats]:
    """The points at which the integration evaluates an expression, or a random choice of them.

    They crowd at the expression's edges and peaks, which is where an interpolation needs them.
    """
    batches: list[Floats] = []  # Each is (points, axes).
    random = np.random.default_rng(0)

    def thinned(points: Floats) -> Floats:
        if len(points) <= _MOST_OFFERED_POINTS:
            return points
        return random.choice(points, _MOST_OFFERED_POINTS, replace=False)

    def visit(coordinates: dict[str, Floats]) -> None:
        columns = np.broadcast_arrays(*[coordinates[name] for name in lines])
        batches.append(thinned(np.column_stack([column.ravel() for column in columns])))

    integrate(expression, lines, basis_shape, visit)
    points = np.vstack(batches)
    if len(batches) > _FEW_BATCHES:
        points = thinned(points)
    return dict(zip(lines, points.T, strict=True))


class CellSupport:
    """The cells of a mesh. Coefficients are (cells, basis), with `basis_shape` along the axes."""

    def __init__(self, mesh: Mesh, basis_shape: Sequence[int]) -> None:
        self._lines = dict(zip(AXES, mesh.lines, strict=False))
        self._basis_shape = basis_shape

    def integrate(self, expression: Expression) -> Integrals:
        return integrate(expression, self._lines, self._basis_shape)

    def points(self, expression: Expression) -> dict[str, Floats]:
        return _integration_points(expression, self._lines, self._basis_shape)


class SideSupport:
    """The faces of a side, with the directions that enter there.

    Expressions may hold the velocities vx, vy and vz besides the coordinates. Coefficients are
    (directions, faces, basis of a face), and zero in the directions that do not enter.
    """

    def __init__(self, mesh: Mesh, quadrature: Quadrature, side: Side, rows: Any) -> None:
        """Only the directions in the mask `rows` count: the ordinates, say, or one beam."""
        self._side = side
        normal_lines = mesh.lines[side.axis]
        position = normal_lines[-1] if side.is_high else normal_lines[0]
        self._fixed_coordinate = {AXES[side.axis]: float(position)}
        tangent_axes = [axis for axis in range(mesh.dimension) if axis != side.axis]
        self._lines = {AXES[axis]: mesh.lines[axis] for axis in tangent_axes}
        self._basis_shape = [mesh.basis_shape[axis] for axis in tangent_axes]
        self._face_shape = mesh.face_shape(side.axis)
        outward_speeds = quadrature.velocities[side.axis] * side.outward_sign
        self._is_incoming = rows & (outward_speeds < 0)
        incoming = quadrature.velocities[:, self._is_incoming]
        self._velocities = {f"v{AXES[axis]}": incoming[axis] for axis in range(mesh.dimension)}

    def _separate_velocities(self, expression: Expression) -> Split:
        """The expression on the side, as terms whose θ's are functions of the direction."""
        on_side = substitute(expression, self._fixed_coordinate)
        return separate(on_side, dict.fromkeys(self._velocities, 0.0))

    def _direction(self, index: int) -> dict[str, float]:
        """The velocity of one of the incoming directions."""
        return {name: speeds[index] for name, speeds in self._velocities.items()}

    def integrate(self, expression: Expression) -> Integrals:
        """What separates is integrated once for all directions, and the rest once for each."""
        split = self._separate_velocities(expression)
        incoming = np.flatnonzero(self._is_incoming)
        coefficients = np.zeros((len(self._is_incoming), *self._face_shape))
        error = 0.0
        for angular, spatial in split.terms:
            factors = np.broadcast_to(evaluate(angular, self._velocities), len(incoming))
            require_usable(factors, self._velocities, may_be_negative=True)
            integrals = integrate(spatial, self._lines, self._basis_shape)
            coefficients[incoming] += factors[:, None, None] * integrals.dg_coefficients
            error = max(error, integrals.integration_error)
        if split.rest != ZERO:
            for index, row in enumerate(incoming):
                spatial = substitute(split.rest, self._direction(index))
                integrals = integrate(spatial, self._lines, self._basis_shape)
                coefficients[row] += integrals.dg_coefficients
                error = max(error, integrals.integration_error)
        return Integrals(coefficients, integration_error=error)

    def points(self, expression: Expression) -> dict[str, Floats]:
        """Every incoming direction, at the places that the integration visits for a middle one."""
        middle_direction = self._direction(np.count_nonzero(self._is_incoming) // 2)
        spatial = substitute(expression, self._fixed_coordinate | middle_direction)
        variables = {name: np.array(position) for name, position in self._fixed_coordinate.items()}
        if self._lines:  # A slab's side is one point.
            variables |= _integration_points(spatial, self._lines, self._basis_shape)
        for name, speeds in self._velocities.items():
            variables[name] = speeds[:, None]
        grids = np.broadcast_arrays(*variables.values())  # Each is (directions, places).
        return {name: grid.ravel() for name, grid in zip(variables, grids, strict=True)}

    def exact_current(self, expression: Expression) -> float:
        """The current that enters over the whole side, with no quadrature of the directions.

        Set against the current that the ordinates carry, it shows an inflow that is too narrow for
        them.
        """
        side_ends = {name: positions[[0, -1]] for name, positions in self._lines.items()}
        split = self._separate_velocities(expression)
        per_area = sum(
            self._current_of(angular) * _mean(spatial, side_ends)
            for angular, spatial in split.terms
        )
        if split.rest != ZERO:  # It ties the direction to the place, so sample both.
            mean = _sampled_mean(self._current_integrand(split.rest), _HEMISPHERE | side_ends)
            per_area += _CURRENT_PER_MEAN * mean
        area = math.prod(float(np.ptp(ends)) for ends in side_ends.values())
        return per_area * area

    def _current_of(self, angular: Expression) -> float:
        """The current through a unit of area, of an inflow that depends only on the direction."""
        if angular.is_number:  # An isotropic flux carries a quarter of its value.
            return angular.value / 4
        return _CURRENT_PER_MEAN * _mean(self._current_integrand(angular), _HEMISPHERE)

    def _current_integrand(self, inflow: Expression) -> Expression:
        """inflow · cos θ · sin θ, with the velocities written in the angles of `_HEMISPHERE`."""
        polar = ex.name("polar")
        azimuth = ex.name("around")
        cosine = build("cos", polar)
        sine = build("sin", polar)
        tangential = [multiply(sine, build("cos", azimuth)), multiply(sine, build("sin", azimuth))]
        velocity = {}
        for axis, name in enumerate(self._velocities):
            if axis == self._side.axis:
                velocity[name] = multiply(number(-self._side.outward_sign), cosine)
            else:
                velocity[name] = tangential.pop(0)
        return multiply(cosine, sine, substitute(inflow, velocity))


def _mean(expression: Expression, lines: Mapping[str, Floats]) -> float:
    """The mean over a grid of equal cells."""
    means_only = [1] * len(lines)
    return float(integrate(expression, lines, means_only).dg_coefficients.mean())


def _sampled_mean(expression: Expression, lines: Mapping[str, Floats]) -> float:
    """The mean over the box that the lines span, from Sobol points. NaN is left out."""
    from scipy.stats import qmc

    fractions = qmc.Sobol(len(lines), rng=0).random_base2(_SOBOL_EXPONENT)
    coordinates = {}
    for axis, (name, positions) in enumerate(lines.items()):
        coordinates[name] = positions[0] + np.ptp(positions) * fractions[:, axis]
    return float(np.nanmean(evaluate(expression, coordinates)))
