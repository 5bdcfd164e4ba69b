"""Warn of data that the mesh or the directions do not resolve, and of results that show it.

Every function is collective.
"""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import warn
from rbrte_mpi.problem.expressions.tree import substitute
from rbrte_mpi.training.full_model import Reading, TransportModel
from rbrte_mpi.transport.medium import Load, Medium
from rbrte_mpi.transport.trapping import trapped_direction

_THICK_FEATURE = 0.5  # Optical thickness from which a feature shields itself, or leaks.
_MISSED_INFLOW = 0.05
_NOTICEABLY_NEGATIVE = 1e-3  # Of the largest cell mean.
_DOUBTFUL = 1e-6


def _thin_features(model: TransportModel, point: Floats) -> Iterator[str]:
    effect, cell, kind = max(
        (*model.fields[kind].thin_feature(point), kind) for kind in ("scattering", "absorption")
    )
    if effect > _THICK_FEATURE:
        yield (
            f"the {kind} has a feature near {model.space.mesh.describe(cell)} that is thinner than "
            "the cells but not optically thin, so the mesh cannot resolve its effect. Put mesh "
            "break points at its edges, or use a finer mesh."
        )


def _trapped_directions(model: TransportModel, medium: Medium) -> Iterator[str]:
    if (found := trapped_direction(model.space, medium.total.means)) is None:
        return
    (velocity, cell), angles = found, model.problem.geometry.angles
    name = ", ".join(f"v{axis} = {v + 0:.3g}" for axis, v in zip("xy", velocity, strict=False))
    how, better = "parallel to the slab", f"angles.polar = {angles.polar + 1}"
    if angles.azimuthal is not None:
        how, better = "between mirrors", f"angles.azimuthal = {angles.azimuthal + 2}"
    yield (
        f"the direction with {name} runs {how}, and never leaves the near-void at "
        f"{model.space.mesh.describe(cell)}, so the flux there can be far off. Use {better}."
    )


def _inflows(model: TransportModel, point: Floats, load: Load) -> Iterator[str]:
    space = model.space
    for side, traces in load.inflows.items():
        field, means = model.inflows[side], traces[..., 0]
        lowest, highest = space.team.min(means.min(initial=0)), space.team.max(means.max(initial=0))
        if lowest < -1e-12 * highest:
            yield f"{field.key} is negative (down to {lowest:.3g}), so it takes particles away"
            continue
        stated = substitute(field.expression, model.problem.box.named(point))
        exact, found = model.sides[side].exact_current(stated), space.flow(traces, side, False)
        if abs(found - exact) > _MISSED_INFLOW * abs(exact):
            remedy = "Raise angles.polar and angles.azimuthal"
            if space.mesh.dimension == 1:
                remedy = 'Raise angles.polar, or use angles.rule = "double-gauss"'
            yield (
                f"the directions miss {field.key}: they let in a current of {found:.3g}, where "
                f"{exact:.3g} is stated. {remedy}."
            )


def review_data(model: TransportModel, points: Iterable[Floats]) -> None:
    """Each kind of warning is given once, for the first of the points that has it."""
    said: dict[int, list[str]] = {}
    for point in points:
        medium, load = model.data(point)
        kinds = (
            _thin_features(model, point),
            _trapped_directions(model, medium),
            _inflows(model, point, load),
        )
        for kind, messages in enumerate(kinds):
            said[kind] = said.get(kind) or list(messages)
    for message in itertools.chain(*said.values()):
        warn(message)


def review_ranges(model: TransportModel) -> None:
    """At the centre, and at the two extreme corners."""
    box = model.problem.box
    review_data(model, [box.centre, box.lower, box.upper] if len(box) else [box.centre])


def review_solution(model: TransportModel, reading: Reading) -> None:
    mesh, rho, load = model.space.mesh, reading.rho, reading.load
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
    rows = zip(model.outputs, reading.values, reading.doubts, strict=True)
    for output, value, doubt in list(rows)[1:]:
        if doubt > _DOUBTFUL * abs(value):
            warn(
                f"the output '{output.name}' has not settled: it is {value:.3g}, give or take "
                f"{doubt:.1g}. Its parts cancel, or the iteration cannot reach so small a value."
            )
        elif value < 0 and not has_sink:
            warn(
                f"the output '{output.name}' is negative ({value:.3g}). The cells on the way to it "
                "are too thick; use a finer mesh."
            )
