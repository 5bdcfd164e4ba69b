"""The points that a training searches and the tolerances that it aims for, from its settings."""

import math
from typing import NamedTuple

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import InputError, blaming
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.parallel.resources import require_memory
from rbrte_mpi.problem.accuracy import reduction_tolerances
from rbrte_mpi.problem.parameters import ParameterBox
from rbrte_mpi.problem.problem import Problem
from rbrte_mpi.problem.schema import TrainingTable
from rbrte_mpi.reduction.offline.output_goals import OutputGoals
from rbrte_mpi.tables.reading import read_points

# The default set: a grid with so many points on each axis, by the number of parameters, and for
# more parameters so many Sobol points. Every greedy step evaluates the model on all of them, so
# these trade the time of a step against the gaps in which an error could hide. The counts of a
# grid are odd, so that it has the centre of the ranges.
_DEFAULT_GRID_COUNTS = {1: 101, 2: 21, 3: 11}
_DEFAULT_SAMPLES = 4096

# The smaller set for the outputs' stage, which has at most 512 points.
_OUTPUT_CORNERS = 128
_OUTPUT_SAMPLES = 384
# The round of `ParameterBox.fresh` that gives those samples. Training counts its own rounds from 0,
# and never gets this far, so its fresh points are other ones.
_OUTPUT_ROUND = 2**31


class Goals(NamedTuple):
    """What a training aims for, and how far it may go."""

    settings: TrainingTable
    outputs: OutputGoals  # An entry for each output, `flux_integral` first.
    max_output_dimension: int

    @classmethod
    def of(cls, problem: Problem) -> "Goals":
        """An output has its own tolerances, or else only the default relative one."""
        file = problem.file
        relative = [0.0, *reduction_tolerances(file)]  # Nothing is asked of `flux_integral`.
        absolute = [0.0, *(output.absolute_tolerance or 0.0 for output in file.output)]
        outputs = OutputGoals(np.array(relative), np.array(absolute))
        return cls(file.training, outputs, file.training.max_output_dimension)


def has_output_goals(problem: Problem) -> bool:
    return any(reduction_tolerances(problem.file))


def training_points(problem: Problem, communicator: Communicator) -> Floats:
    """The training set, (count, d): a user's table, a grid or Sobol points. Collective."""
    training = problem.file.training
    box = problem.box
    if not len(box):
        raise InputError(
            f"{problem.origin}: parameters: there is nothing to train without a parameter"
        )
    if training.file is not None:
        with blaming(f"{problem.origin}: training.file"):
            return _points_from_file(training.file, box, communicator)

    grid_counts = _grid_counts(problem)
    if grid_counts:
        _require_memory_for_set(problem, communicator, math.prod(grid_counts))
        return box.grid(grid_counts)
    samples = training.samples or _DEFAULT_SAMPLES
    _require_memory_for_set(problem, communicator, samples)
    return box.sobol(samples)


def output_points(problem: Problem) -> Floats | None:
    """What stands in for a default Sobol set while outputs are trained; None for any other set.

    That search is dearer for each point, and its worst points lie on the faces of the box. So it
    gets the corners and a few other points, and fresh points make up for the rest.
    """
    training = problem.file.training
    if _grid_counts(problem) or training.samples or training.file:
        return None
    corners = problem.box.corners()[:_OUTPUT_CORNERS]
    samples = problem.box.fresh(_OUTPUT_SAMPLES, _OUTPUT_ROUND)
    return np.unique(np.vstack([corners, samples]), axis=0)


def _grid_counts(problem: Problem) -> list[int] | None:
    """The number of points along each parameter, or None if the training set is not a grid."""
    training = problem.file.training
    parameter_count = len(problem.box)
    if training.points is not None:
        if len(training.points) == 1:  # One count stands for all.
            return training.points * parameter_count
        return training.points
    states_no_set = training.samples is None and training.file is None
    if states_no_set and parameter_count in _DEFAULT_GRID_COUNTS:
        return [_DEFAULT_GRID_COUNTS[parameter_count]] * parameter_count
    return None


def _points_from_file(path: str, box: ParameterBox, communicator: Communicator) -> Floats:
    """Rank 0 reads them. All must lie in the ranges, as the problem was checked only there."""
    points = communicator.array_from_root(lambda: read_points(path, box.names))
    is_outside = (points < box.lowest) | (points > box.highest)
    if is_outside.any():
        row, column = np.argwhere(is_outside)[0]
        raise InputError(
            f"{path}: point {row + 1} has {box.names[column]} = {points[row, column]:g}, "
            f"outside [{box.lower[column]:g}, {box.upper[column]:g}]"
        )
    return points


def _require_memory_for_set(problem: Problem, communicator: Communicator, count: int) -> None:
    """Refuse a set before it is made, as a grid in many parameters is easily too large."""
    # A rough count of the doubles for each point: copies of its parameters, the search's
    # indicators and distances, and each output's value, error bound and floor. Twice that allows
    # for temporaries.
    doubles = 4 * len(problem.box) + 6 + 3 * len(problem.file.output)
    require_memory(
        communicator,
        2 * 8.0 * count * doubles,
        f"{problem.origin}: training: a set of {count:,} points",
        f"Use fewer, as with training.samples = {_DEFAULT_SAMPLES}.",
    )
