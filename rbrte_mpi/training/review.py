"""Warn of data that the mesh or the directions do not resolve, and of results that show it.

Every function is collective.
"""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from rbrte_mpi.arrays import AXES, Floats
from rbrte_mpi.discretization import basis
from rbrte_mpi.discretization.supports import SideSupport
from rbrte_mpi.errors import CriticalError, warn
from rbrte_mpi.problem.expressions.tree import ONE, substitute
from rbrte_mpi.problem.schema import SIDES
from rbrte_mpi.training.full_model import Reading, TransportModel
from rbrte_mpi.transport.medium import Medium
from rbrte_mpi.transport.phase_space import PhaseSpace
from rbrte_mpi.transport.reflection import fresnel_shares
from rbrte_mpi.transport.trapping import trapped_direction

_THICK_FEATURE = 0.5  # Optical thickness from which a feature shields itself, or leaks.
_MISSED_INFLOW, _MISSED_ESCAPE = 0.05, 0.1
_NOTICEABLY_NEGATIVE = 1e-3  # Of the largest cell mean.
_DOUBTFUL = 1e-6
_MOST_CORNERS = 16


def _thin_features(model: TransportModel, point: Floats, medium: Medium) -> Iterator[str]:
    for collider, (_, coupling) in zip(
        model.coefficients.colliders, medium.collisions, strict=True
    ):
        effect, cell = collider.field.thin_feature(point)
        if effect * np.abs(coupling.total).max() > _THICK_FEATURE:
            yield (
                f"the {collider.field.key} has a feature near {medium.space.mesh.describe(cell)} "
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


def _inflows(model: TransportModel, point: Floats) -> Iterator[str]:
    space = model.space
    for emitter in model.coefficients.emitters:
        field, side = emitter.field, emitter.emission.side
        if side is None or not isinstance(field.support, SideSupport):
            continue
        means = field.moments(point)[..., 0]
        if means.min() < -1e-12 * means.max():
            yield f"{field.key} is negative (down to {means.min():.3g}), so it takes particles away"
        elif emitter.emission.beam is None:
            exact = field.support.exact_current(
                substitute(field.expression, model.problem.box.named(point))
            )
            rates = space.all_directions.weights * space.all_speeds(side, False)
            if abs(
                (found := rates @ means @ space.mesh.face_areas(side // 2)) - exact
            ) > _MISSED_INFLOW * abs(exact):
                remedy = "Raise angles.polar and angles.azimuthal"
                if space.mesh.dimension == 1:
                    remedy = 'Raise angles.polar, or use angles.rule = "double-gauss"'
                yield (
                    f"the directions miss {field.key}: they let in a current of {found:.3g}, where "
                    f"{exact:.3g} is stated. {remedy}."
                )


def _critical_angles(space: PhaseSpace) -> Iterator[str]:
    """Outside a slab, the quadrature does not break at them."""
    cosines, weights = basis.gauss_rule(200)
    for side, surface in enumerate(space.geometry.surfaces if space.mesh.dimension > 1 else ()):
        speeds = space.all_speeds(side, True) * space.all_diffuse
        if surface.index == 1 or not (rates := space.all_directions.weights * speeds).any():
            continue
        found = rates @ (1 - fresnel_shares(speeds, surface.index)) / rates.sum()
        exact = 2 * (weights * cosines) @ (1 - fresnel_shares(cosines, surface.index))
        if abs(found - exact) > _MISSED_ESCAPE * exact:
            yield (
                f"the directions miss the critical angle of boundary.{SIDES[side]}: they let "
                f"{found:.3g} of diffuse light out, where Fresnel's law gives {exact:.3g}. Use "
                f"more, or another number, of angles.polar and angles.azimuthal."
            )


def review_data(model: TransportModel, points: Iterable[Floats]) -> None:
    """Each kind of warning is given once, for the first of the points that has it."""
    said: dict[int, list[str]] = {}
    for point in points:
        medium = model.data(point)[0]
        kinds = (
            _thin_features(model, point, medium),
            _trapped_directions(model, medium),
            _inflows(model, point),
            _critical_angles(model.space),
        )
        for kind, messages in enumerate(kinds):
            said[kind] = said.get(kind) or list(messages)
    for message in itertools.chain(*said.values()):
        warn(message)


def review_ranges(model: TransportModel) -> None:
    """At the centre, and at the two extreme corners."""
    box = model.problem.box
    review_data(model, [box.centre, box.lower, box.upper] if len(box) else [box.centre])


def require_subcritical_corners(model: TransportModel) -> None:
    """Where k is largest, as a rule. The general error bound proves it for all between them."""
    box = model.problem.box
    for point in (
        [box.centre, box.upper, *box.corners()[:_MOST_CORNERS]] if model.problem.has_fission else ()
    ):
        with model.blame(point):
            model.solver.prepare(model.data(point)[0])


def review_solution(model: TransportModel, reading: Reading) -> None:
    mesh, rho, load = reading.medium.space.mesh, reading.rho.sum(axis=0), reading.load
    data = [load.source, *load.inflows.values()]
    has_sink = any(d[..., 0].min(initial=0) < 0 for d in data if d is not None)
    has_sink = bool(model.space.team.max(has_sink))
    ends = [rho @ mesh.trace_matrix(side)[:, 0] for side in mesh.sides]
    lowest, largest = np.min([rho[:, 0], *ends], axis=0), np.abs(rho[:, 0]).max()
    if not has_sink and lowest.min() < -_NOTICEABLY_NEGATIVE * largest:
        warn(
            f"the scalar flux is negative near {mesh.describe(int(lowest.argmin()))} "
            f"({lowest.min():.2g}, against a largest value of {largest:.2g}). The cells there are "
            "too thick; use a finer mesh."
        )
    gains = any(x.absorption.min() < 0 for _, x in reading.medium.collisions)
    if gains and not has_sink and reading.values[0] < 0:
        raise CriticalError(
            f"{model.problem.origin}: the system is supercritical, as its scattering yields more "
            "particles than it loses, so a source has no steady solution"
        )
    for output, value, doubt in zip(
        model.problem.requests, reading.values[1:], reading.doubts[1:], strict=True
    ):
        is_signed = (output.kind == "current" and output.sense == "net") or (
            output.kind == "absorption" and gains
        )
        is_signed |= any(theta != ONE or x.min() < 0 for theta, x in output.weights.items())
        if doubt > _DOUBTFUL * abs(value):
            warn(
                f"the output '{output.name}' has not settled: it is {value:.3g}, give or take "
                f"{doubt:.1g}. Its parts cancel, or the iteration cannot reach so small a value."
            )
        elif value < 0 and not (has_sink or is_signed):
            warn(
                f"the output '{output.name}' is negative ({value:.3g}). The cells on the way to it "
                "are too thick; use a finer mesh."
            )
