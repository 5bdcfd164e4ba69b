"""Whether a training has a pilot, and the coarse discretisation that the pilot runs on.

Both depend on the problem alone, so a model is the same on any machine. Nothing is collective.
"""

import itertools
import math
from contextlib import suppress

import numpy as np

from rbrte_mpi.accuracy.levels import Level
from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import InputError, without_warnings
from rbrte_mpi.full_order.problem_size import ProblemSize
from rbrte_mpi.problem.discretization import carrying, least_discretization
from rbrte_mpi.problem.problem import Problem
from rbrte_mpi.problem.schema import AnglesTable
from rbrte_mpi.training.plan import has_output_goals

# The unknowns that are swept, from which on a pilot pays. A training for outputs holds about four
# times the vectors of one for the field alone, so it gains sooner.
_LEAST_UNKNOWNS_FOR_OUTPUTS = 1e6
_LEAST_UNKNOWNS_FOR_FIELD = 4e6
# With fewer in each group, a solve's time is that of its calls, which a pilot has too.
_LEAST_UNKNOWNS_IN_A_GROUP = 2.5e5

# A pilot has this share of the spatial unknowns, but no more than so many. Coarser ones than these
# still picked well in trials, but would hardly be quicker.
_SHARE_OF_UNKNOWNS = 1 / 16
_MOST_UNKNOWNS = 4000
_LEAST_CELLS_ALONG_AXIS = 4
_POLAR = {1: 8, 2: 2, 3: 4}  # By the dimension.
_AZIMUTHAL = 8
_HIGHEST_ORDER = 3  # Of scattering. A higher one needs many more directions.

# A solve starts from those before it. So up to a few teams cost next to nothing, while more are
# worth it only once a team has more ranks than it can use. A pilot has seldom more picks than this.
_FEW_TEAMS = 4
_MOST_TEAMS = 32


def wants_pilot(problem: Problem) -> bool:
    """`training.pilot`, with "auto" resolved."""
    stated = problem.file.training.pilot
    if stated != "auto":
        return stated
    size = ProblemSize.of(problem)
    in_a_group = size.cells * size.basis_size * size.directions
    least = _LEAST_UNKNOWNS_FOR_OUTPUTS if has_output_goals(problem) else _LEAST_UNKNOWNS_FOR_FIELD
    is_large = in_a_group * problem.geometry.groups >= least
    return is_large and in_a_group >= _LEAST_UNKNOWNS_IN_A_GROUP


def solves_at_a_time(problem: Problem, ranks: int) -> int:
    """How many solves a training on so many ranks should run side by side."""
    batch = problem.file.training.batch
    if not wants_pilot(problem):
        return batch
    efficient_teams = math.ceil(ranks / ProblemSize.of(problem).efficient_ranks)
    return max(batch, min(max(efficient_teams, _FEW_TEAMS), _MOST_TEAMS))


def pilot_problem(problem: Problem) -> Problem:
    """The problem with few directions, linear elements, and some of its own mesh lines."""
    level = Level.of(problem)
    size = ProblemSize.of(problem)
    degree = min(level.degree, 1)
    unknowns = min(_SHARE_OF_UNKNOWNS * size.cells * size.basis_size, _MOST_UNKNOWNS)
    cells = unknowns / (degree + 1) ** level.dimension
    stride = max((size.cells / cells) ** (1 / level.dimension), 1)
    lines = [
        _thinned(own, needed, stride)
        for own, needed in zip(level.lines, _needed_lines(problem), strict=True)
    ]
    coarse = Level(tuple(lines), degree, _few_directions(level)).problem(problem)
    # With the direct solver's accuracy, a pilot would pick what the real solves cannot tell apart.
    return coarse.with_solver(problem.file.solver.model_copy(update={"method": size.method.value}))


def _few_directions(level: Level) -> AnglesTable:
    """No more than the level has."""
    angles = level.angles
    counts = {"polar": _POLAR[level.dimension]}
    if angles.azimuthal is not None:
        counts["azimuthal"] = _AZIMUTHAL
    few = carrying(angles.model_copy(update=counts), min(level.order, _HIGHEST_ORDER))
    if few.polar_count * (few.azimuthal or 1) < angles.polar_count * (angles.azimuthal or 1):
        return few
    return angles


def _needed_lines(problem: Problem) -> list[Floats]:
    """For each axis, the edges of the regions and the outputs; or else all its break points."""
    needed = [np.array(axis.breaks) for axis in problem.axes]
    if not problem.moves:
        with suppress(InputError), without_warnings():
            least = least_discretization(problem.file, problem.box)
            needed = [np.array(axis.breaks) for axis in problem.discretized(least).axes]
    return needed


def _thinned(lines: Floats, needed: Floats, stride: float) -> Floats:
    """The lines that are nearest to the `needed` ones, and between those about one in `stride`."""
    stride = min(stride, max((len(lines) - 1) / _LEAST_CELLS_ALONG_AXIS, 1))
    fixed = np.unique([np.abs(lines - place).argmin() for place in needed])
    kept = [
        np.linspace(first, last, 1 + round((last - first) / stride))
        for first, last in itertools.pairwise(fixed)
    ]
    return lines[np.unique(np.concatenate([fixed, *kept]).round().astype(int))]
