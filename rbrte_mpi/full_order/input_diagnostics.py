"""Diagnostics of the input: warn of data that the mesh or the directions do not resolve.

Each check takes the model and a parameter point, and returns its warnings. To add one, write such
a function and list it in `_CHECKS`. Every function here is collective.
"""

import itertools
import math
from collections.abc import Callable, Iterable

import numpy as np

from rbrte_mpi.arrays import AXES, Floats
from rbrte_mpi.discretization.supports import SideSupport
from rbrte_mpi.errors import warn
from rbrte_mpi.full_order.model import TransportModel
from rbrte_mpi.problem.expressions.tree import substitute
from rbrte_mpi.problem.schema import AnglesTable
from rbrte_mpi.sides import Side
from rbrte_mpi.transport.discrete_problem import DiscreteSource
from rbrte_mpi.transport.reflection import escape_errors
from rbrte_mpi.transport.trapping import nearly_trapped_direction

# The optical thickness from which a feature shields itself, or lets particles stream through.
_THICK_FEATURE = 0.5
# The share of a current that the directions may miss. Coarse but usable rules stay within it.
_MISSED_CURRENT = 0.05
# Counts that are recommended must do clearly better than that.
_GOOD_CURRENT = _MISSED_CURRENT / 2.5
# How far beyond the stated counts a better rule is looked for.
_MORE_AZIMUTHAL = 48
_MORE_POLAR = 12
_ROUND_OFF = 1e-12  # Of the largest inflow. Less than that below zero is not negative.
_MOST_CORNERS = 16  # Each costs a search for k.


def _thin_features(model: TransportModel, point: Floats) -> list[str]:
    """A cross section with a feature that is thinner than the cells, but not optically thin."""
    medium = model.data(point).medium
    reactions = model.discrete_problem.reactions
    for reaction, (_, matrix) in zip(reactions, medium.collisions, strict=True):
        thickness, cell = reaction.field.thin_feature(point)
        if thickness * np.abs(matrix.total).max() > _THICK_FEATURE:
            return [
                f"the {reaction.field.key} has a feature near {medium.space.mesh.describe(cell)} "
                "that is thinner than the cells but not optically thin, so the mesh cannot "
                "resolve its effect. Put mesh break points at its edges, or use a finer mesh."
            ]
    return []


def _nearly_trapped_directions(model: TransportModel, point: Floats) -> list[str]:
    """A direction that runs along a near-void for ever, in any group that is not empty."""
    medium = model.data(point).medium
    angles = model.problem.geometry.angles
    for group in range(medium.space.groups):
        if not medium.total(group).means.any():
            continue
        trapped = nearly_trapped_direction(medium, group)
        if trapped is None:
            continue
        velocity, cell = trapped
        components = zip(AXES, velocity + 0.0, strict=False)  # Adding 0.0 turns -0.0 into 0.0.
        direction = ", ".join(f"v{axis} = {component:.3g}" for axis, component in components)
        course = "parallel to the slab" if angles.azimuthal is None else "between mirrors"
        # It is the azimuth that makes vx or vy zero, and an odd polar count that makes vz so.
        if angles.azimuthal is not None and not velocity[:2].all():
            remedy = f"angles.azimuthal = {angles.azimuthal + 2}"
        else:
            remedy = f"angles.polar = {angles.polar_count + 1}"
        return [
            f"the direction with {direction} runs {course}, and never leaves the near-void at "
            f"{medium.space.mesh.describe(cell)}, so the flux there can be far off. Use {remedy}."
        ]
    return []


def _inflow_currents(
    model: TransportModel, point: Floats, source: DiscreteSource, side: Side
) -> tuple[float, Floats]:
    """An inflow's stated current, and what the directions let in per area of each face."""
    space = model.space
    field = source.field
    assert isinstance(field.support, SideSupport)
    at_point = substitute(field.expression, model.problem.box.named(point))
    stated = field.support.exact_current(at_point)
    rates = space.all_directions.weights * space.all_speeds(side, outgoing=False)
    return stated, rates @ field.dg_coefficients(point)[..., 0]


def missed_share_of_inflows(model: TransportModel, point: Floats) -> float:
    """The largest share of its current by which the directions miss any inflow."""
    largest = 0.0
    for source in model.discrete_problem.sources:
        side = source.fixed_source.side
        if side is not None and source.fixed_source.beam is None:
            stated, by_face = _inflow_currents(model, point, source, side)
            let_in = by_face @ model.space.mesh.face_areas(side.axis)
            if stated:
                largest = max(largest, float(abs(let_in / stated - 1)))
    return model.space.communicator.max(largest)


def _missed_inflow(
    model: TransportModel, point: Floats, source: DiscreteSource, side: Side
) -> list[str]:
    """An inflow whose current the directions miss."""
    space = model.space
    field = source.field
    stated, by_face = _inflow_currents(model, point, source, side)
    let_in = by_face @ space.mesh.face_areas(side.axis)
    if not abs(let_in - stated) > _MISSED_CURRENT * abs(stated):
        return []
    # Both are on the reference mesh, and the message is about the true one.
    true_areas = model.data(point).medium.space.mesh.face_areas(side.axis)
    stretch = by_face @ true_areas / let_in if let_in else 1
    if space.mesh.dimension == 1:
        remedy = 'Raise angles.polar, or use angles.rule = "double-gauss"'
    else:
        remedy = "Raise angles.polar and angles.azimuthal"
    return [
        f"the directions miss {field.key}: they let in a current of {stretch * let_in:.3g}, where "
        f"{stretch * stated:.3g} is stated. {remedy}."
    ]


def _inflows(model: TransportModel, point: Floats) -> list[str]:
    """Each inflow or beam that is negative, and each inflow that the directions miss."""
    messages = []
    for source in model.discrete_problem.sources:
        side = source.fixed_source.side
        if side is None:
            continue
        face_means = source.field.dg_coefficients(point)[..., 0]
        if face_means.min() < -_ROUND_OFF * face_means.max():
            messages.append(
                f"{source.field.key} is negative (down to {face_means.min():.3g}), so it takes "
                "particles away"
            )
        elif source.fixed_source.beam is None:
            messages += _missed_inflow(model, point, source, side)
    return messages


def _better_counts(indices: dict[Side, float], angles: AnglesTable) -> str:
    """The fewest directions that get the escape right. The error does not fall steadily."""
    azimuthal, polar = angles.azimuthal, angles.polar_count
    assert azimuthal is not None
    candidates = itertools.product(
        range(azimuthal, azimuthal + _MORE_AZIMUTHAL + 1, 2), range(polar, polar + _MORE_POLAR + 1)
    )
    for more_azimuthal, more_polar in sorted(candidates, key=math.prod):
        if more_azimuthal % 4 or more_polar % 2:  # Those have directions that run along a side.
            continue
        counts = {"azimuthal": more_azimuthal, "polar": more_polar}
        errors = escape_errors(indices, angles.model_copy(update=counts))
        if max(abs(error) for error in errors.values()) < _GOOD_CURRENT:
            return f"angles.azimuthal = {more_azimuthal} and angles.polar = {more_polar}"
    return "many more directions"


def _critical_angles(model: TransportModel, point: Floats) -> list[str]:
    """A refracting side in 2D or 3D, where the quadrature does not break at the critical angle."""
    geometry = model.problem.geometry
    indices = geometry.refractive_indices
    if not indices or geometry.angles.azimuthal is None:
        return []
    errors = escape_errors(indices, geometry.angles)
    worst = max(errors, key=lambda side: abs(errors[side]))
    if abs(errors[worst]) <= _MISSED_CURRENT:
        return []
    return [
        f"the directions miss the critical angle of boundary.{worst.key}: they let out "
        f"{1 + errors[worst]:.0%} of the diffuse light that Fresnel's law does. Use "
        f"{_better_counts(indices, geometry.angles)}."
    ]


def _cells_under_beams(model: TransportModel, point: Floats) -> list[str]:
    """Cells at a beam's side that are too thick for the flux's decay.

    The flux decays at diffusion's rate √(3 σ_r σ_tr), or at σ_t if that is less. Beyond
    (degree + 1)² / 2 such lengths across a cell, a reflectance is off by some percent.
    """
    medium = model.data(point).medium
    mesh = medium.space.mesh
    most_lengths = (mesh.degree + 1) ** 2 / 2
    for source in model.problem.fixed_sources:
        if source.beam is None:
            continue
        side = source.beam.side
        cells = mesh.side_cells(side)
        width = mesh.widths[side.axis][-1 if side.is_high else 0]
        for group in np.flatnonzero(source.spectrum).tolist():
            removal = medium.removal(group).means[cells]
            transport = medium.transport(group).means[cells]
            diffusion_rate = np.sqrt(3 * (removal * transport).clip(min=0))
            rate = np.minimum(medium.total(group).means[cells], diffusion_rate).max()
            if rate * width > most_lengths:
                return [
                    f"the cells under {source.key} are {rate * width:.3g} decay lengths thick, so "
                    "what it reflects can be far off. Make them thinner than "
                    f"{most_lengths / rate:.2g}."
                ]
    return []


def _empty_groups(model: TransportModel, point: Floats) -> list[str]:
    """A source in a group without cross sections. A library has such where nothing was tallied."""
    medium, load = model.data(point)
    is_empty = np.array([not medium.total(g).means.any() for g in range(medium.space.groups)])
    gains = load.gains(medium.space, np.abs)
    is_fed = (gains.source > 0) | (gains.inflow > 0)
    if is_empty.all() or not (is_empty & is_fed).any():
        return []
    groups = ", ".join(str(group + 1) for group in np.flatnonzero(is_empty & is_fed))
    return [
        f"particles enter the group(s) {groups}, whose total cross section is zero everywhere, so "
        "they pass through unhindered"
    ]


_CHECKS = (
    _thin_features,
    _nearly_trapped_directions,
    _inflows,
    _critical_angles,
    _cells_under_beams,
    _empty_groups,
)


# These guess at what a chosen discretisation has been tested for, on the outputs themselves.
_GUESSES = (_thin_features, _critical_angles, _cells_under_beams)


def diagnose_input(model: TransportModel, points: Iterable[Floats]) -> None:
    """Give each check's warnings once, for the first of the points that has any."""
    checks = [x for x in _CHECKS if not (model.problem.is_chosen and x in _GUESSES)]
    messages: dict[object, list[str]] = {check: [] for check in checks}
    for point in points:
        for check in checks:
            if not messages[check]:
                messages[check] = check(model, point)
    for message in itertools.chain.from_iterable(messages.values()):
        warn(message)


def diagnose_ranges(model: TransportModel) -> None:
    """`diagnose_input` at the centre of the ranges, and at their two extreme corners."""
    box = model.problem.box
    diagnose_input(model, [box.centre, box.lower, box.upper] if len(box) else [box.centre])


def require_subcritical_corners(
    model: TransportModel, is_certified: Callable[[Floats], bool]
) -> None:
    """Refuse ranges whose centre or corners are supercritical, before any training is spent.

    As a rule k is largest at a corner. The error bound proves it for all between them, so a point
    that `is_certified` already needs no test. Collective.
    """
    if not model.problem.may_multiply:
        return
    box = model.problem.box
    for point in [box.centre, box.upper, *box.corners()[:_MOST_CORNERS]]:
        if is_certified(point):
            continue
        medium = model.data(point).medium
        with model.blame(point):
            model.solver.prepare(medium)
