"""The next level of the search for an accuracy, from the findings on the present one.

- The **mesh** gets a higher degree, and then has the layers of cells halved that hold most of its
  error.
- The **directions** get more azimuths or more polar cosines, and the better rule of azimuths.
- The **order** is raised, with the directions that this needs.

Nothing here is collective.
"""

from dataclasses import replace

import numpy as np

from rbrte_mpi.accuracy.examination import Finding
from rbrte_mpi.accuracy.first_level import wanted_degree
from rbrte_mpi.accuracy.indicators import marked
from rbrte_mpi.accuracy.levels import Level
from rbrte_mpi.discretization.error_estimate import Cause
from rbrte_mpi.problem.discretization import rounded_up
from rbrte_mpi.problem.phases import highest_order
from rbrte_mpi.problem.problem import Problem
from rbrte_mpi.transport.reflection import escape_errors

# Counts grow by a factor within these limits, as if the error fell with their square.
LEAST_GROWTH = 1.25
MOST_GROWTH = 2.0

# The share of the mesh's error whose layers are halved, by the dimension. In 3D a needless layer
# costs more than another round does.
_LEAST_BULK = 0.5
_MOST_BULK = {1: 0.95, 2: 0.9, 3: 0.6}
_BULK_IF_STALLED = {1: 0.995, 2: 0.98, 3: 0.8}
_WORST_POINTS = 0.5  # Of the largest excess by the mesh. Points with more have their cells halved.
_NEARBY_AZIMUTHAL = 4  # The counts that are tried for a side that refracts.
_NEARBY_POLAR = 2


def _growth(need: float) -> float:
    return float(np.clip(need**0.5, LEAST_GROWTH, MOST_GROWTH))


def refined(problem: Problem, level: Level, failing: list[Finding], has_stalled: bool) -> Level:
    """With every cause refined that any of the findings blames.

    `has_stalled` says that the last halving of cells gained little, so that more must be halved.
    """
    blaming = {cause: [x for x in failing if cause in x.causes] for cause in Cause}
    needs = {cause: max(finding.need(cause) for finding in failing) for cause in Cause}
    if blaming[Cause.MESH]:
        level = _with_finer_mesh(problem, level, blaming[Cause.MESH], has_stalled)

    if level.dimension == 1:  # A slab keeps every order that its directions carry.
        if blaming[Cause.DIRECTIONS] or blaming[Cause.ORDER]:
            growth = _growth(max(needs[Cause.DIRECTIONS], needs[Cause.ORDER]))
            level = with_more_directions(problem, level, 1, growth)
        return level
    if blaming[Cause.DIRECTIONS]:
        level = _with_better_directions(problem, level, blaming[Cause.DIRECTIONS])
    if blaming[Cause.ORDER]:
        order = max(level.order + 2, int(_growth(needs[Cause.ORDER]) * level.order))
        level = level.with_order(order, problem)
    if blaming[Cause.DIRECTIONS] or blaming[Cause.ORDER]:
        level = _suited_to_refraction(problem, level)
    return level


def _with_finer_mesh(
    problem: Problem, level: Level, findings: list[Finding], has_stalled: bool
) -> Level:
    if level.degree < wanted_degree(problem):
        return replace(level, degree=level.degree + 1)
    marks = [np.zeros(count, bool) for count in level.shape]
    for finding in findings:
        # Halving takes away most of a layer's error, so what is left alone must be small enough.
        bulk = 1 - 0.5 / finding.need(Cause.MESH)
        bulk = float(np.clip(bulk, _LEAST_BULK, _MOST_BULK[level.dimension]))
        if has_stalled:
            bulk = _BULK_IF_STALLED[level.dimension]
        for mark, own_mark in zip(marks, marked(finding.mesh_shares, bulk), strict=True):
            mark |= own_mark
        _mark_points(problem, level, finding, marks)
    return level.split(marks)


def _mark_points(problem: Problem, level: Level, finding: Finding, marks: list[np.ndarray]) -> None:
    """Mark the cells of the points that the mesh fails most.

    A value at a point has its own cell's error to first order, and the shares hold only the second.
    At the edge of a shadow that is all of it.
    """
    excesses = finding.excesses[Cause.MESH]
    least = max(1, _WORST_POINTS * excesses.max())
    for request, excess in zip(problem.requests, excesses, strict=False):
        if request.at and excess >= least:
            for lines, coordinate, mark in zip(level.lines, request.at, marks, strict=True):
                mark |= (lines[:-1] <= coordinate) & (coordinate <= lines[1:])


def _with_better_directions(problem: Problem, level: Level, findings: list[Finding]) -> Level:
    """Take the rule with the smaller error, and raise each count by its part of the error."""
    rules = findings[0].azimuthal_excess
    by_rule = {rule: max(x.azimuthal_excess[rule] for x in findings) for rule in rules}
    rule = min(by_rule, key=lambda name: by_rule[name])
    excesses = (by_rule[rule], max(finding.polar_excess for finding in findings))

    # The smaller of the two may stay if it is no more than the larger is to be left with.
    need = max(finding.need(Cause.DIRECTIONS) for finding in findings)
    goal = max(excesses) / min(need, MOST_GROWTH**2)
    growths = [_growth(excess / goal) if excess > goal else 1 for excess in excesses]
    if growths == [1, 1]:  # Neither trial has shown the error.
        growths = [LEAST_GROWTH, LEAST_GROWTH]
    return with_more_directions(problem, level.with_angles(azimuthal_rule=rule), *growths)


def with_more_directions(problem: Problem, level: Level, azimuthal: float, polar: float) -> Level:
    """The level with its counts multiplied by these factors."""
    angles = level.angles
    level = level.with_angles(polar=rounded_up(polar * angles.polar_count, 2))
    if angles.azimuthal is None:
        return level.with_order(highest_order(level.angles), problem)
    return level.with_angles(azimuthal=rounded_up(azimuthal * angles.azimuthal, 4))


def _suited_to_refraction(problem: Problem, level: Level) -> Level:
    """The counts, at or just above these, that let the right share of diffuse light escape.

    A product rule does not break at the critical angle, so its error there is a matter of luck.
    """
    indices = problem.geometry.refractive_indices
    angles = level.angles
    if not indices or angles.azimuthal is None:
        return level
    candidates = [
        level.with_angles(
            azimuthal=angles.azimuthal + 4 * more, polar=angles.polar_count + 2 * extra
        )
        for more in range(_NEARBY_AZIMUTHAL)
        for extra in range(_NEARBY_POLAR)
    ]
    return min(candidates, key=lambda x: max(map(abs, escape_errors(indices, x.angles).values())))
