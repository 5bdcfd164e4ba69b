"""The level at which the search for an accuracy starts, from the problem's data alone.

It is coarse, so that the first rounds cost little. But it has a cell for every boundary layer and
every thin feature, which no comparison of two levels could find if both missed it.
"""

from dataclasses import replace

import numpy as np

from rbrte_mpi.accuracy import grading
from rbrte_mpi.accuracy.levels import HIGHEST_DEGREE, Level, has_slanted_shadow
from rbrte_mpi.arrays import Floats
from rbrte_mpi.full_order.model import open_transport
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.problem.accuracy import demands
from rbrte_mpi.problem.phases import highest_order
from rbrte_mpi.problem.problem import Problem

# By the dimension: the fewest cells along an axis, and the optical thickness of the first cell at
# an interface. A cell more costs little in a slab, and much in 3D.
_LEAST_CELLS = {1: 4, 2: 4, 3: 3}
_FIRST_THICKNESS = {1: 0.5, 2: 2.0, 3: 3.0}
# On a few cells, two levels may smear the edge of a slanted shadow alike, and agree by chance.
_LEAST_CELLS_IF_SLANTED = {2: 32, 3: 12}
_GROWTH = 3.0  # Of a cell's optical thickness, with its distance from the interface.
_WIDEST_STEP = 4.0  # Between neighbouring cells, in 2D and 3D.
_FIRST_ORDER = 3  # In 2D and 3D. A slab keeps all that its directions carry.

# An accuracy below this is *fine*. A slab then starts near where it will end, which saves rounds.
_FINE_ACCURACY = 5e-4
_DECAY_LENGTHS = 2.0  # In a slab's cell.
_DECAY_LENGTHS_IF_FINE = 0.9
_POLAR_IF_ANISOTROPIC = 16
_POLAR_IF_ANISOTROPIC_AND_FINE = 32


def _is_fine(problem: Problem) -> bool:
    return any((demand.accuracy or 1) < _FINE_ACCURACY for demand in demands(problem.file))


def wanted_degree(problem: Problem) -> int:
    """The degree from which the search halves cells. Up to it, a higher degree gains more."""
    dimension = len(problem.axes)
    if dimension == 1 or (dimension == 2 and _is_fine(problem)):
        return HIGHEST_DEGREE
    return 2


def first_levels(problem: Problem, points: Floats, communicator: Communicator) -> list[Level]:
    """The level to start at for these (n, d) points, and then coarser ones, if it is too large.

    Collective.
    """
    least = Level.of(problem)
    aligned = _with_first_order(problem, _aligned(problem, least, points[0]))
    graded = _graded(problem, aligned, points, communicator)
    if least.dimension > 1 and problem.file.mesh.nx is not None:
        return [graded, aligned, least]  # A mesh that the user has counted may do at its degree.
    raised = replace(graded, degree=max(graded.degree, wanted_degree(problem)))
    return [raised, graded, aligned, least]


def _aligned(problem: Problem, level: Level, point: Floats) -> Level:
    """With a line at each interface, no sudden steps in width, and a few cells on each axis."""
    level = grading.with_lines(level, grading.interfaces(problem, point))
    if level.dimension > 1:
        level = grading.without_steps(level, _WIDEST_STEP)
    least_cells = _LEAST_CELLS_IF_SLANTED if has_slanted_shadow(problem) else _LEAST_CELLS
    share = (1 + 1e-9) / least_cells[level.dimension]  # Round-off must not split a cell.
    while True:
        marks = [np.diff(lines) > share * np.ptp(lines) for lines in level.lines]
        if not any(mark.any() for mark in marks):
            return replace(level, degree=max(level.degree, 1))
        level = level.split(marks)


def _with_first_order(problem: Problem, level: Level) -> Level:
    if level.dimension > 1:
        return level.with_order(max(problem.file.angles.order or 0, _FIRST_ORDER), problem)
    if problem.needed_order > highest_order(level.angles):
        polar = _POLAR_IF_ANISOTROPIC_AND_FINE if _is_fine(problem) else _POLAR_IF_ANISOTROPIC
        level = level.with_angles(polar=max(level.angles.polar_count, polar))
    return level.with_order(highest_order(level.angles), problem)


def _graded(problem: Problem, level: Level, points: Floats, communicator: Communicator) -> Level:
    """Graded for the optical data at every one of the points."""
    first = _FIRST_THICKNESS[level.dimension]
    lengths = _DECAY_LENGTHS_IF_FINE if _is_fine(problem) else _DECAY_LENGTHS
    # The cross sections' means are all that grading needs, and degree 0 gives those.
    with open_transport(replace(level, degree=0).problem(problem), communicator) as model:
        for point in points:
            level = grading.graded_for_optics(level, model, point, first, _GROWTH)
            if level.dimension == 1:
                level = grading.resolving_decay(level, model, point, lengths)
    return level
