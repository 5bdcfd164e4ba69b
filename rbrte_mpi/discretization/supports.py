"""Where a field lives: in the cells, or on a side's incoming directions."""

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

_CANDIDATES = 20_000  # Points that one expression offers to an interpolation.


class Support(Protocol):
    def integrate(self, expression: Expression) -> Integrals: ...

    def points(self, expression: Expression) -> dict[str, Floats]:
        """Coordinates, as flat arrays, that cover the support and the expression's features."""


def _visited(
    expression: Expression, lines: Mapping[str, Floats], sizes: Sequence[int]
) -> dict[str, Floats]:
    found: list[Floats] = []
    random = np.random.default_rng(0)

    def keep_some(rows: Floats) -> Floats:
        return rows if len(rows) <= _CANDIDATES else random.choice(rows, _CANDIDATES, False)

    def visit(place: dict[str, Floats]) -> None:
        columns = np.broadcast_arrays(*(place[name] for name in lines))
        found.append(keep_some(np.column_stack([column.ravel() for column in columns])))

    integrate(expression, lines, sizes, visit)
    rows = np.vstack(found)
    return dict(zip(lines, (keep_some(rows) if len(found) > 4 else rows).T, strict=True))


class CellSupport:
    """Moments are (cells, product of `sizes`)."""

    def __init__(self, mesh: Mesh, sizes: Sequence[int]) -> None:
        self._lines = dict(zip(AXES, mesh.lines, strict=False))
        self._sizes = sizes

    def integrate(self, expression: Expression) -> Integrals:
        return integrate(expression, self._lines, self._sizes)

    def points(self, expression: Expression) -> dict[str, Floats]:
        return _visited(expression, self._lines, self._sizes)


class SideSupport:
    """Moments are (directions, faces, moments), and zero in the directions that do not enter."""

    def __init__(self, mesh: Mesh, quadrature: Quadrature, side: Side, rows: Any) -> None:
        """Only the directions in the mask `rows` count."""
        self._axis, self._end = axis, end = divmod(side, 2)
        self._names = AXES[: mesh.dimension]
        self._fixed = {self._names[axis]: float(mesh.lines[axis][-end])}
        along = [other for other in range(mesh.dimension) if other != axis]
        self._lines = {self._names[a]: mesh.lines[a] for a in along}
        self._sizes = [mesh.basis_shape[a] for a in along]
        self._incoming = rows & (quadrature.velocities[axis] * (1 - 2 * end) > 0)
        entering = quadrature.velocities[:, self._incoming]
        self._velocities = {"v" + n: v for n, v in zip(self._names, entering, strict=False)}

    def _on_faces(self, expression: Expression) -> Integrals:
        return integrate(expression, self._lines, self._sizes)

    def _by_direction(self, expression: Expression) -> Split:
        return separate(substitute(expression, self._fixed), dict.fromkeys(self._velocities, 0.0))

    def integrate(self, expression: Expression) -> Integrals:
        split, rows = self._by_direction(expression), np.flatnonzero(self._incoming)
        moments = np.zeros((len(self._incoming), *self._on_faces(ZERO).dg_coefficients.shape))
        doubts = [0.0]
        for angular, spatial in split.terms:
            factors = np.broadcast_to(evaluate(angular, self._velocities), len(rows))
            require_usable(factors, self._velocities, may_be_negative=True)
            found = self._on_faces(spatial)
            moments[rows] += factors[:, None, None] * found.dg_coefficients
            doubts.append(found.doubt)
        for index, row in enumerate(rows if split.rest != ZERO else ()):
            direction = {name: v[index] for name, v in self._velocities.items()}
            found = self._on_faces(substitute(split.rest, direction))
            moments[row] += found.dg_coefficients
            doubts.append(found.doubt)
        return Integrals(moments, doubt=max(doubts))

    def points(self, expression: Expression) -> dict[str, Floats]:
        middle = {name: v[len(v) // 2] for name, v in self._velocities.items()}
        spatial = substitute(expression, self._fixed | middle)
        places = _visited(spatial, self._lines, self._sizes) if self._lines else {}
        columns = [
            *(np.array(x) for x in self._fixed.values()),
            *places.values(),
            *(v[:, None] for v in self._velocities.values()),
        ]
        flat = (column.ravel() for column in np.broadcast_arrays(*columns))
        return dict(zip([*self._fixed, *places, *self._velocities], flat, strict=True))

    def exact_current(self, expression: Expression) -> float:
        """The current that enters over the whole side, with no quadrature of the directions."""
        polar, around = ex.name("polar"), ex.name("around")
        cosine, sine = build("cos", polar), build("sin", polar)
        tangents = (multiply(sine, build(turn, around)) for turn in ("cos", "sin"))
        inwards = multiply(number(1 - 2 * self._end), cosine)
        direction = {
            name: inwards if axis == self._axis else next(tangents)
            for axis, name in enumerate(self._velocities)
        }
        sphere = {"polar": np.linspace(0, np.pi / 2, 3), "around": np.linspace(0, 2 * np.pi, 9)}
        ends = {name: lines[[0, -1]] for name, lines in self._lines.items()}

        def mean(part: Expression, lines: Mapping[str, Floats]) -> float:
            return float(integrate(part, lines, [1] * len(lines)).dg_coefficients.mean())

        def current(angular: Expression) -> float:
            if angular.is_number:
                return angular.value / 4
            return np.pi / 4 * mean(multiply(cosine, sine, substitute(angular, direction)), sphere)

        split = self._by_direction(expression)
        total = sum(current(angular) * mean(spatial, ends) for angular, spatial in split.terms)
        if split.rest != ZERO:  # It ties direction to place, so sample both.
            from scipy.stats import qmc

            both = sphere | ends
            sample = qmc.Sobol(len(both), rng=0).random_base2(17).T
            place = {
                n: x[0] + np.ptp(x) * u for (n, x), u in zip(both.items(), sample, strict=True)
            }
            weighted = multiply(cosine, sine, substitute(split.rest, direction))
            total += np.pi / 4 * float(np.nanmean(evaluate(weighted, place)))
        return total * math.prod(float(np.ptp(x)) for x in ends.values())
