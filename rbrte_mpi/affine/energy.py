"""The collision operator as a sum of positive semidefinite parts with non-negative weights.

The error bound needs this form. A cross section that is written in it is taken as it stands.
Otherwise each term θ s with θ in [low, high] is rewritten as

    θ s = (θ - low) s⁺ + (high - θ) s⁻ + (low s⁺ - high s⁻),

and the last brackets join the constant term, which must then be non-negative. A side that returns a
share r is a part too, with the weight 1 - r. What beams give to other directions passes one way.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rbrte_mpi.affine.envelope import add_side_energy
from rbrte_mpi.affine.terms import AffineOperator, Shape
from rbrte_mpi.arrays import Floats
from rbrte_mpi.discretization.fields import FieldTerm
from rbrte_mpi.discretization.mesh import Mesh
from rbrte_mpi.problem.expressions.evaluation import tabulate
from rbrte_mpi.problem.expressions.tree import ONE
from rbrte_mpi.problem.parameters import ParameterBox
from rbrte_mpi.reduction.protocol import Inverse, Operator
from rbrte_mpi.sides import Side
from rbrte_mpi.solvers.solver import Solver
from rbrte_mpi.transport.cross_section import CrossSection
from rbrte_mpi.transport.medium import Collision, Medium
from rbrte_mpi.transport.reflection import Reflection
from rbrte_mpi.transport.streaming import Stream
from rbrte_mpi.transport.transfer_matrix import TransferMatrix

# How far past its range a shifted θ is anchored: the further, the better the bound at the ends.
_MARGINS = (1.0, 0.3, 0.1, 0.03, 0.01, 0.0)
_MOST_ROWS = 256  # Of the table of least absorptions.


@dataclass(frozen=True)
class _Part:
    """The moments of a non-negative shape, with the weight offset + slope · θ_term."""

    shape: Floats
    offset: float = 1.0
    slope: float = 0.0
    term: int = 0


def _sign(values: Floats) -> int:
    """1 or -1 where the values have one sign, round-off aside, and otherwise 0."""
    noise = 1e-14 * np.abs(values).max()
    return 1 if values.min() >= -noise else -1 if values.max() <= noise else 0


def _split_by_sign(mesh: Mesh, moments: Floats) -> tuple[Floats, Floats]:
    """s⁺ and s⁻, whose blocks are positive semidefinite and whose difference is s."""
    least, largest = CrossSection.of(mesh, moments).extremes()
    noise = 1e-14 * np.maximum(-least, largest)
    below = np.where((largest <= noise)[:, None], -moments, 0)
    is_mixed = (least < -noise) & (largest > noise)
    below[is_mixed, 0] = -least[is_mixed]
    return moments + below, below


def _attempt(
    mesh: Mesh,
    shapes: list[tuple[Floats, Floats]],
    thetas: Floats,
    is_constant: list[bool],
    shifted: list[bool],
    margin: float,
) -> list[_Part] | None:
    parts, constant, size = [], np.zeros_like(shapes[0][0]), 0.0
    for term, ((above, below), theta) in enumerate(zip(shapes, thetas.T, strict=True)):
        if not shifted[term]:
            parts.append(_Part(above + below, 0, -1 if below.any() else 1, term))
            continue
        width = np.ptp(theta)
        low, high = theta.min() - margin * width, theta.max() + margin * width
        constant += low * above - high * below
        size = max(size, np.abs(theta).max() * (above + below).max())
        if not is_constant[term]:
            parts += [_Part(above, -low, 1, term), _Part(below, high, -1, term)]
    if CrossSection.of(mesh, constant).extremes()[0].min() < -1e-14 * size:
        return None
    return [*parts, _Part(np.where(constant[:, :1] > 0, constant, 0))]


def _nonnegative_parts(mesh: Mesh, box: ParameterBox, terms: list[FieldTerm]) -> list[_Part] | None:
    shapes = [_split_by_sign(mesh, term.dg_coefficients) for term in terms]
    expressions = [term.theta for term in terms]
    thetas = tabulate(expressions, box.names, box.probes(4096))
    is_mixed = [
        bool((above.any() and _sign(theta) != 1) or (below.any() and _sign(theta) != -1))
        for (above, below), theta in zip(shapes, thetas.T, strict=True)
    ]
    is_constant = [theta == ONE for theta in expressions]
    choices = [is_mixed] if not any(is_mixed) else []
    choices += [np.logical_or(is_mixed, is_constant).tolist(), [True] * len(shapes)]
    for shifted in choices:
        for margin in _MARGINS:
            if (parts := _attempt(mesh, shapes, thetas, is_constant, shifted, margin)) is not None:
                return [part for part in parts if part.shape.any()]
    return None


def _least_values(table: Floats) -> Floats:
    """A few rows of lower bounds on the columns, such that one of them holds for each given row."""
    if not table.shape[1]:
        return table[:1]
    rows = np.unique(np.maximum(table, 0), axis=0)
    rows = np.minimum.reduceat(rows, np.arange(0, len(rows), 1 + len(rows) // _MOST_ROWS))
    rows = np.unique(rows, axis=0)
    return np.array([row for row in rows if (rows <= row).all(axis=1).sum() == 1])


def _least_losses(operator: AffineOperator, transfer_matrix: TransferMatrix) -> Floats | None:
    """The least eigenvalue on the diffuse directions and on each beam; None if one is negative."""
    space, count = operator.space, len(operator.space.orders)
    values = np.linalg.eigvalsh(
        transfer_matrix.on_angular_moments(space, operator.pairs)[:count, :count]
    )
    least = np.append(
        min(values[0], *transfer_matrix.total[0, : 1 if count < space.first_beam else 0], np.inf),
        transfer_matrix.total[0, 1:],
    )
    noise = 1e-13 * max(np.abs(values).max(), np.abs(transfer_matrix.total).max())
    return None if least.min() < -noise else np.where(least > noise, least, 0)


@dataclass(frozen=True)
class _Return:
    """A side's one varying reflection on some directions. Its weight is room - slope · θ."""

    side: Side
    reflection: Reflection
    rows: Any
    room: float
    slope: float


class _NoForm(Exception):
    pass


class TransportEnergy:
    """Follows `reduction.protocol.EnergyForm`. The collisions' parts come before the sides'."""

    def __init__(self, operator: AffineOperator, box: ParameterBox, solver: Solver) -> None:
        self._operator, self._space, self._solver = operator, operator.space, solver
        self.has_fixed_rest = not operator.streaming_varies
        self.one_way_norms: Floats = np.zeros(len(operator.terms))
        self._collisions: list[Collision] = []
        self._returns: list[_Return] = []
        self._fixed: list[tuple[float, Side, Reflection]] = []
        self._rows: list[Floats] = []
        self._passing: list[tuple[int, float, Shape]] = []
        self._passing_at_sides = np.zeros(len(operator.terms))
        least = self._add_collisions(box)
        self._add_sides()
        self.weights: Floats = np.reshape(self._rows, (-1, len(operator.terms)))
        trace_norms = [Stream(x.side.axis, True, {}).norm_bound(self._space) for x in self._returns]
        self.part_norms: Floats = np.array(
            [*(x.norm_bound() for x, _ in self._collisions), *trace_norms]
        )
        self.one_way_parts: Floats = self._one_way_parts(box)
        self.coercivity: Floats = np.pad(least, ((0, 0), (0, len(self._returns))))

    def _add_row(self, offset: float, slope: float, term: int) -> None:
        self._rows.append(row := np.zeros(len(self._operator.terms)))
        row[0] = offset  # The first term's θ is 1.
        row[term] += slope

    def _add_collisions(self, box: ParameterBox) -> Floats:
        """Returns the table of least losses."""
        operator, space, losses = self._operator, self._space, []
        by_coupling: dict[TransferMatrix, list[tuple[int, Shape]]] = defaultdict(list)
        for index, term in enumerate(operator.terms):
            for shape in term.shapes:
                by_coupling[shape.transfer_matrix].append((index, shape))
        for whole, members in by_coupling.items():
            if whole.fission.any():
                raise _NoForm
            scattered = (
                np.linalg.norm(
                    whole.from_beams[0] @ space.discrete_to_moment[: len(space.orders)], 2
                )
                if space.beams
                else 0
            )
            for index, shape in members:
                self.one_way_norms[index] += scattered * shape.section.norm_bound()
                self._passing += [(index, float(scattered), shape)] * bool(scattered)
            if (transfer_matrix := replace(whole, from_beams=0 * whole.from_beams)).is_zero:
                continue
            terms = [
                FieldTerm(operator.terms[index].theta, shape.dg_coefficients)
                for index, shape in members
            ]
            least = _least_losses(operator, transfer_matrix)
            parts = _nonnegative_parts(space.mesh, box, terms)
            if least is None or parts is None:
                raise _NoForm
            for part in parts:
                self._add_row(part.offset, part.slope, members[part.term][0])
                self._collisions.append(
                    (section := CrossSection.of(space.mesh, part.shape), transfer_matrix)
                )
                losses.append(np.outer(least, section.extremes()[0]).ravel())
        return _least_values(
            np.reshape(losses, (len(losses), (1 + space.beams) * space.mesh.cell_count)).T
        )

    def _add_sides(self) -> None:
        space, varying = self._space, []
        for index, term in enumerate(self._operator.terms):
            for stream, (side, whole) in (
                (x, entry) for x in term.streams for entry in x.reflections.items()
            ):
                passing = Stream(
                    stream.axis,
                    False,
                    {side: Reflection(0 * whole.specular, 0, whole.diffuse_from_beams)},
                )
                self.one_way_norms[index] += passing.norm_bound(space) * (
                    1 if stream.mask is None else np.abs(stream.mask).max()
                )
                if space.beams and whole.diffuse_from_beams:
                    # With no image to feed, half the square of a beam's outflow is lost.
                    (reflection,) = passing.reflections.values()
                    trace = (space.mesh.degree + 1) / space.mesh.widths[side.axis].min() ** 0.5
                    is_lost = self.has_fixed_rest and not space.geometry.surfaces[side].has_images
                    self._passing_at_sides[index] += (
                        2**0.5 * trace * reflection.norm_bound(space, side) if is_lost else np.inf
                    )
                part = replace(whole, diffuse_from_beams=0.0)
                if index:
                    varying.append((index, side, part))
                else:
                    self._fixed.append((1.0, side, part))
        for index, side, part in varying if self.has_fixed_rest else ():
            rows = (part.specular != 0) | (space.all_diffuse & bool(part.diffuse))
            fixed = Reflection.sum(
                [(0.0, part), *((1.0, x) for _, own, x in self._fixed if own == side)]
            )
            room = 1 - fixed.shares(space)[rows].max()
            is_shared = any(x.side == side and (x.rows & rows).any() for x in self._returns)
            if (
                is_shared
                or room <= 0
                or min(part.specular.min(), part.diffuse, fixed.specular.min(), fixed.diffuse) < 0
            ):
                raise _NoForm
            self._returns.append(_Return(side, part, rows, room, part.shares(space).max()))
            self._add_row(room, -self._returns[-1].slope, index)

    def _one_way_parts(self, box: ParameterBox) -> Floats:
        """Where a beam scatters, it also loses. Each term is set against the best such loss."""
        table = np.vstack([self._passing_at_sides, np.zeros_like(self.weights)])
        typical = (
            self.weights
            @ tabulate([x.theta for x in self._operator.terms], box.names, box.centre[None])[0]
        )
        least = [section.extremes()[0].clip(0) for section, _ in self._collisions]
        for index, scattered, shape in self._passing:
            cells, beams = shape.section.support, shape.transfer_matrix.from_beams[0].any(axis=1)
            sizes = np.abs(shape.section.extremes()).max(axis=0)[cells]
            with np.errstate(divide="ignore"):
                ratios = np.array(
                    [
                        (sizes / np.sqrt(own[cells] * max(x.total[0, 1:][beams].min(), 0))).max()
                        for own, (_, x) in zip(least, self._collisions, strict=True)
                    ]
                )
                best = int(np.argmin(ratios / np.sqrt(typical[: len(ratios)].clip(1e-300))))
            table[1 + best, index] += scattered * ratios[best]
        return table

    def _medium(
        self, factors: Floats, reflections: Iterable[tuple[float, Side, Reflection]] = ()
    ) -> Medium:
        collisions = (
            (factor, *collision)
            for factor, collision in zip(factors, self._collisions, strict=False)
        )
        return Medium.sum(self._space, self._operator.pairs, collisions, reflections)

    def combination(self, factors: Floats) -> Operator:
        medium, space = self._medium(factors), self._space

        def apply(vector: Floats) -> Floats:
            result = medium.collide(vector)
            for factor, x in zip(factors[len(self._collisions) :], self._returns, strict=True):
                add_side_energy(
                    space, x.side, False, 2 * factor * x.rows[space.rows], vector, result
                )
            return result.ravel()

        return apply

    def inverse(self, weights: Floats) -> Inverse:
        pairs = zip(weights[len(self._collisions) :], self._returns, strict=True)
        varying = [((x.room - weight) / x.slope, x.side, x.reflection) for weight, x in pairs]
        return self._solver.inverse(self._medium(weights, [*self._fixed, *varying]))


def energy_form(
    operator: AffineOperator, box: ParameterBox, solver: Solver
) -> TransportEnergy | None:
    """The form of this operator, if one can be found."""
    try:
        return TransportEnergy(operator, box, solver) if operator.space.groups == 1 else None
    except _NoForm:
        return None
