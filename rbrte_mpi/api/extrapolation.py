"""Check the parameter points that lie outside a model's trained ranges.

A reduced model gives numbers at any point, even where the problem does not exist and a full solve
refuses it. Inside the ranges, the problem was checked when it was loaded. Outside them, the stored
problem's own expressions are evaluated here at all points at once, with no mesh and no directions.

A geometry that cannot exist, such as a layer of negative thickness or a beam that points outwards,
is an error. Impossible data, such as a negative cross section, get a warning: the model continues
smoothly there, and the tail of a normal distribution may reach them in a sample or two. Only a
system that has become critical cannot be told so.

Nothing here is collective.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import InputError, warn
from rbrte_mpi.parallel.partition import batches
from rbrte_mpi.problem.expressions.evaluation import evaluate, tabulate
from rbrte_mpi.problem.expressions.tree import Expression
from rbrte_mpi.sides import Side
from rbrte_mpi.storage.model_file import ModelRecord

if TYPE_CHECKING:
    from rbrte_mpi.problem.problem import Problem

# By how much a value of size 1 may pass its limit through round-off, as in a full solve.
_ROUND_OFF = 1e-12
# A listed moment may pass 1 by the rounding of single precision.
_MOMENT_ROUNDING = 1e-6
# A cross section that varies in space is probed at cell centres: at most so many in the domain,
# and of those so many in each region. More would find narrower dips, and take longer.
_MOST_PLACES = 20_000
_MOST_PLACES_IN_A_REGION = 64
# Points that are checked at a time, which bounds the memory of tables over points and places.
_BATCH = 8192


@dataclass(frozen=True)
class _Fault:
    """The first of some points that breaks one rule."""

    row: int
    cause: str


def check_points(record: ModelRecord, points: Floats) -> None:
    """Warn of (n, d) points outside the ranges, and check them as `require_existing` does."""
    box = record.box
    is_outside = (points < box.lowest) | (points > box.highest)
    if np.count_nonzero(is_outside):  # Quicker than any() on one point.
        require_existing(record, points)
        box.warn_outside(points)


def require_existing(record: ModelRecord, points: Floats, *, numbered: bool = True) -> None:
    """Raise if the geometry does not exist at one of the (n, d) points, or warn if the data do not.

    The message names the first such point, with its number unless `numbered` is false.
    """
    message = _first_fault(record, points, _geometry_faults, numbered)
    if message is not None:
        raise InputError(message)
    message = _first_fault(record, points, _data_faults, numbered)
    if message is not None:
        warn(f"{message}. The model's numbers mean nothing at such a point.")


def _first_fault(
    record: ModelRecord,
    points: Floats,
    find_faults: Callable[[ModelRecord, Floats], Iterator[_Fault]],
    numbered: bool,
) -> str | None:
    """The message on the first point outside the ranges that has a fault, if there is one."""
    box = record.box
    rows = np.flatnonzero(((points < box.lowest) | (points > box.highest)).any(axis=1))
    for batch in batches(len(rows), _BATCH):
        faults = find_faults(record, points[rows[batch]])
        first = min(faults, key=lambda fault: fault.row, default=None)
        if first is None:
            continue
        row = rows[batch][first.row]
        place = box.describe(points[row])
        if numbered and len(points) > 1:
            place = f"point {row + 1:,} of {len(points):,} ({place})"
        return f"the problem does not exist at {place}, outside the trained ranges: {first.cause}"
    return None


def _geometry_faults(record: ModelRecord, points: Floats) -> Iterator[_Fault]:
    yield from _break_point_faults(record.checked_problem, points)
    yield from _beam_faults(record.checked_problem, points)


def _data_faults(record: ModelRecord, points: Floats) -> Iterator[_Fault]:
    """Those that explain most come first."""
    problem = record.checked_problem
    yield from _reflection_faults(problem, points)
    yield from _cross_section_faults(record, points)
    yield from _phase_function_faults(problem, points)
    yield from _undefined_terms(record, points)


def _values(problem: "Problem", expression: Expression, points: Floats) -> Floats:
    return tabulate([expression], problem.box.names, points)[:, 0]


def _break_point_faults(problem: "Problem", points: Floats) -> Iterator[_Fault]:
    """The break points of each axis must increase."""
    for axis in problem.axes:
        if not axis.moves:
            continue
        for low, high in itertools.pairwise(axis.stated):
            if not (low.names or high.names) or low == high:
                continue  # The parameters have no effect on this length.
            starts = _values(problem, low, points)
            ends = _values(problem, high, points)
            is_wrong = ~(starts < ends)
            if is_wrong.any():
                row = int(is_wrong.argmax())
                yield _Fault(
                    row,
                    f"mesh.{axis.name}: the break points {low} and {high} meet or cross, as they "
                    f"are {starts[row]:.12g} and {ends[row]:.12g}",
                )


def _beam_faults(problem: "Problem", points: Floats) -> Iterator[_Fault]:
    """A beam must point inwards, both as it arrives and after a side has refracted it."""
    for source in problem.fixed_sources:
        if source.beam is None:
            continue
        key = f"boundary.{source.beam.side.key}"
        cosines = _values(problem, source.beam.outside_cosine, points)
        is_wrong = ~((cosines > 0) & (cosines <= 1 + _ROUND_OFF))
        if is_wrong.any():
            row = int(is_wrong.argmax())
            rule = "must be above 0, and at most 1"
            yield _Fault(row, f"{key}.cosine: {rule}, but is {cosines[row]:.13g}")
        is_reflected = ~(_values(problem, source.beam.direction.cosine, points) > 0)
        if is_reflected.any():
            yield _Fault(int(is_reflected.argmax()), f"{key}: the beam is totally reflected")


def _reflection_faults(problem: "Problem", points: Floats) -> Iterator[_Fault]:
    """A side returns no negative share, and no more than reaches it."""
    for side, surface in zip(Side, problem.geometry.surfaces, strict=False):
        specular = _values(problem, surface.specular, points)
        diffuse = _values(problem, surface.diffuse, points)
        is_negative = np.minimum(specular, diffuse) < -_ROUND_OFF
        is_wrong = is_negative | (specular + diffuse > 1 + _ROUND_OFF)
        if is_wrong.any():
            row = int(is_wrong.argmax())
            yield _Fault(
                row,
                f"boundary.{side.key}: it must reflect a share from 0 to 1, but specular is "
                f"{specular[row]:.13g} and diffuse is {diffuse[row]:.13g}",
            )


def _cell_centres(record: ModelRecord) -> dict[str, Floats]:
    """Each coordinate at a grid of cell centres of the reference mesh, flat."""
    mesh = record.mesh
    most_on_axis = round(_MOST_PLACES ** (1 / mesh.dimension))
    axes = [_thinned((lines[:-1] + lines[1:]) / 2, most_on_axis) for lines in mesh.lines]
    grids = [grid.ravel() for grid in np.meshgrid(*axes, indexing="ij")]
    return dict(zip(record.checked_problem.geometry.coordinates, grids, strict=True))


def _thinned(values: np.ndarray, most: int) -> np.ndarray:
    """Evenly spread entries, with the first and the last, where a slope has its extremes."""
    return values[np.linspace(0, len(values) - 1, min(most, len(values))).astype(int)]


def _cross_section_faults(record: ModelRecord, points: Floats) -> Iterator[_Fault]:
    """No cross section or density may be negative in its own region.

    Tables have a row for each point, and a column for each place if anything varies in space.
    """
    problem = record.checked_problem
    parameters = {name: points[:, [column]] for column, name in enumerate(problem.box.names)}
    central_parameters = problem.box.named(problem.box.centre)
    centres = _cell_centres(record)
    # A region whose edges move is looked for where it is at the centre of the ranges.
    owners = evaluate(problem.owner, centres | central_parameters)
    owners = np.broadcast_to(owners, centres["x"].shape)

    for number, region in enumerate(problem.regions, start=1):
        chosen = _thinned(np.flatnonzero(owners == number), _MOST_PLACES_IN_A_REGION)
        variables = parameters | {name: values[chosen] for name, values in centres.items()}
        for coefficient in region.coefficients:
            expression = coefficient.expression
            if coefficient.may_be_negative or expression.names.isdisjoint(parameters):
                continue
            values = evaluate(expression, variables)
            if problem.regions_move and not expression.names.isdisjoint(centres):
                values = np.where(evaluate(problem.owner, variables) == number, values, 0)
            # Round-off goes by the terms of a difference, or by the size within the ranges.
            usual = evaluate(expression, variables | central_parameters).max(initial=0)
            scale = np.maximum(np.abs(evaluate(coefficient.scale, variables)), usual)
            is_negative = (values < -_ROUND_OFF * scale).any(axis=1)
            if is_negative.any():
                row = int(is_negative.argmax())
                yield _Fault(row, f"{coefficient.key}: is negative ({values[row].min():.4g})")


def _phase_function_faults(problem: "Problem", points: Floats) -> Iterator[_Fault]:
    """A phase function is nowhere negative, so none of its Legendre moments exceeds the first."""
    for reaction in problem.reactions:
        thetas = [theta for theta, _ in reaction.materials]
        if not any(theta.names for theta in thetas):
            continue
        # All pairs of groups share the phase function, so their sum is a multiple of its moments.
        by_term = np.array(
            [material.scattering.sum(axis=(1, 2)) for _, material in reaction.materials]
        )
        factors = tabulate(thetas, problem.box.names, points)
        with np.errstate(all="ignore"):
            moments = np.abs(factors @ by_term)
            is_wrong = moments.max(axis=1) > moments[:, 0] * (1 + _MOMENT_ROUNDING)
        if is_wrong.any():
            cause = f"{reaction.key}: a moment of its phase function is outside -1 to 1"
            yield _Fault(int(is_wrong.argmax()), cause)


def _undefined_terms(record: ModelRecord, points: Floats) -> Iterator[_Fault]:
    """Every θ must be finite, which a root or a logarithm of a negative parameter is not."""
    reduced = record.reduced
    thetas = [*reduced.operator_thetas, *reduced.load_thetas, *reduced.output_terms.thetas]
    is_undefined = ~np.isfinite(tabulate(thetas, reduced.parameters, points))
    if is_undefined.any():
        row, term = np.argwhere(is_undefined)[0]
        yield _Fault(int(row), f"its factor {thetas[term].text:.80} is not finite")
