"""Warn of data that the mesh or the directions do not resolve.

Every function is collective.
"""

import itertools
import math
from collections.abc import Iterable, Iterator

import numpy as np

from rbrte_mpi.arrays import AXES, Floats
from rbrte_mpi.discretization import basis
from rbrte_mpi.discretization.quadrature import Quadrature, chebyshev_legendre
from rbrte_mpi.discretization.supports import SideSupport
from rbrte_mpi.errors import warn
from rbrte_mpi.full_order.model import TransportModel
from rbrte_mpi.problem.expressions.tree import substitute
from rbrte_mpi.problem.geometry import Geometry
from rbrte_mpi.sides import Side
from rbrte_mpi.transport.medium import Load, Medium
from rbrte_mpi.transport.reflection import fresnel_shares
from rbrte_mpi.transport.trapping import trapped_direction

_THICK_FEATURE = 0.5  # Optical thickness from which a feature shields itself, or leaks.
_MISSED_INFLOW, _MISSED_ESCAPE = 0.05, 0.05
_MOST_CORNERS = 16


def _thin_features(model: TransportModel, point: Floats, medium: Medium) -> Iterator[str]:
    for reaction, (_, transfer_matrix) in zip(
        model.discrete_problem.reactions, medium.collisions, strict=True
    ):
        effect, cell = reaction.field.thin_feature(point)
        if effect * np.abs(transfer_matrix.total).max() > _THICK_FEATURE:
            yield (
                f"the {reaction.field.key} has a feature near {medium.space.mesh.describe(cell)} "
                f"that is thinner than the cells but not optically thin, so the mesh cannot "
                f"resolve its effect. Put mesh break points at its edges, or use a finer mesh."
            )
            return


def _trapped_directions(model: TransportModel, medium: Medium) -> Iterator[str]:
    groups = (g for g in range(medium.space.groups) if medium.total(g).means.any())
    if (found := next(filter(None, (trapped_direction(medium, g) for g in groups)), None)) is None:
        return
    (velocity, cell), angles = found, model.problem.geometry.angles
    name = ", ".join(f"v{axis} = {v + 0:.3g}" for axis, v in zip(AXES, velocity, strict=False))
    how, better = "parallel to the slab", f"angles.polar = {angles.polar + 1}"
    if angles.azimuthal is not None:
        how = "between mirrors"
        better = better if velocity[:2].all() else f"angles.azimuthal = {angles.azimuthal + 2}"
    yield (
        f"the direction with {name} runs {how}, and never leaves the near-void at "
        f"{medium.space.mesh.describe(cell)}, so the flux there can be far off. Use {better}."
    )


def _inflows(model: TransportModel, point: Floats, medium: Medium) -> Iterator[str]:
    space = model.space
    for emitter in model.discrete_problem.sources:
        field, side = emitter.field, emitter.fixed_source.side
        if side is None or not isinstance(field.support, SideSupport):
            continue
        means = field.dg_coefficients(point)[..., 0]
        if means.min() < -1e-12 * means.max():
            yield f"{field.key} is negative (down to {means.min():.3g}), so it takes particles away"
        elif emitter.fixed_source.beam is None:
            exact = field.support.exact_current(
                substitute(field.expression, model.problem.box.named(point))
            )
            rates = space.all_directions.weights * space.all_speeds(side, False)
            if abs(
                (found := rates @ means @ space.mesh.face_areas(side.axis)) - exact
            ) > _MISSED_INFLOW * abs(exact):
                stretch = (
                    rates @ means @ medium.space.mesh.face_areas(side.axis) / found if found else 1
                )
                found, exact = stretch * found, float(stretch * exact)
                remedy = "Raise angles.polar and angles.azimuthal"
                if space.mesh.dimension == 1:
                    remedy = 'Raise angles.polar, or use angles.rule = "double-gauss"'
                yield (
                    f"the directions miss {field.key}: they let in a current of {found:.3g}, where "
                    f"{exact:.3g} is stated. {remedy}."
                )


def _escaping_share(directions: Quadrature, side: Side, index: float) -> float:
    speeds = np.abs(directions.velocities[side.axis])
    rates = directions.weights * speeds
    return float(rates @ (1 - fresnel_shares(speeds, index)) / (rates.sum() or 1))


def _critical_angles(geometry: Geometry) -> Iterator[str]:
    """Outside a slab, the quadrature does not break at them."""
    indices = {
        side: x.index for side, x in zip(Side, geometry.surfaces, strict=False) if x.index != 1
    }
    if not indices or (azimuthal := geometry.angles.azimuthal) is None:
        return
    cosines, weights = basis.gauss_rule(200)

    def misses(azimuthal: int, polar: int) -> dict[Side, float]:
        directions = chebyshev_legendre(azimuthal, polar, False)
        return {
            side: _escaping_share(directions, side, index)
            / (2 * (weights * cosines) @ (1 - fresnel_shares(cosines, index)))
            - 1
            for side, index in indices.items()
        }

    polar = geometry.angles.polar
    side, miss = max(misses(azimuthal, polar).items(), key=lambda pair: abs(pair[1]))
    if abs(miss) > _MISSED_ESCAPE:
        counts = itertools.product(range(azimuthal, azimuthal + 49, 2), range(polar, polar + 13))
        pairs = (x for x in sorted(counts, key=math.prod) if x[0] % 4 == x[1] % 2 == 0)
        good = (x for x in pairs if max(map(abs, misses(*x).values())) < _MISSED_ESCAPE / 2.5)
        better = next(
            ("angles.azimuthal = {} and angles.polar = {}".format(*x) for x in good),
            "many more directions",
        )
        yield (
            f"the directions miss the critical angle of boundary.{side.key}: they let out "
            f"{1 + miss:.0%} of the diffuse light that Fresnel's law does. Use {better}."
        )


def _cells_under_beams(model: TransportModel, medium: Medium) -> Iterator[str]:
    """Beyond these decay lengths across a cell, a reflectance is off by some percent."""
    mesh = medium.space.mesh
    for fixed_source in (x for x in model.problem.fixed_sources if x.beam):
        side = fixed_source.side or Side.LEFT
        cells, width = mesh.side_cells(side), mesh.widths[side.axis][-(side.is_high)]
        for group in np.flatnonzero(fixed_source.spectrum).tolist():
            total, removal, transport = (
                x(group).means[cells] for x in (medium.total, medium.removal, medium.transport)
            )
            rate = np.minimum(total, np.sqrt(3 * (removal * transport).clip(0))).max()
            if rate * width > (most := (mesh.degree + 1) ** 2 / 2):
                yield (
                    f"the cells under {fixed_source.key} are {rate * width:.3g} decay lengths "
                    f"thick, so what it reflects can be far off. "
                    f"Make them thinner than {most / rate:.2g}."
                )
                return


def _empty_groups(medium: Medium, load: Load) -> Iterator[str]:
    """A library has zeros where no particle was tallied."""
    is_empty = np.array([not medium.total(g).means.any() for g in range(medium.space.groups)])
    is_fed = load.gains(medium.space, np.abs).any(axis=0)
    if (is_empty & is_fed).any() and not is_empty.all():
        yield (
            f"particles enter the group(s) "
            f"{', '.join(map(str, 1 + np.flatnonzero(is_empty & is_fed)))}, whose total cross "
            f"section is zero everywhere, so they pass through unhindered"
        )


def diagnose_input(model: TransportModel, points: Iterable[Floats]) -> None:
    """Each kind of warning is given once, for the first of the points that has it."""
    said: dict[int, list[str]] = {}
    for point in points:
        medium, load = model.data(point)
        kinds = (
            _thin_features(model, point, medium),
            _trapped_directions(model, medium),
            _inflows(model, point, medium),
            _critical_angles(model.problem.geometry),
            _cells_under_beams(model, medium),
            _empty_groups(medium, load),
        )
        for kind, messages in enumerate(kinds):
            said[kind] = said.get(kind) or list(messages)
    for message in itertools.chain(*said.values()):
        warn(message)


def diagnose_ranges(model: TransportModel) -> None:
    """At the centre, and at the two extreme corners."""
    box = model.problem.box
    diagnose_input(model, [box.centre, box.lower, box.upper] if len(box) else [box.centre])


def require_subcritical_corners(model: TransportModel) -> None:
    """Where k is largest, as a rule. The general error bound proves it for all between them."""
    box = model.problem.box
    for point in (
        [box.centre, box.upper, *box.corners()[:_MOST_CORNERS]]
        if model.problem.may_multiply
        else ()
    ):
        with model.blame(point):
            model.solver.prepare(model.data(point)[0])
