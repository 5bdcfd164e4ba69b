"""What a training will need and use, known before any work starts."""

import math

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import InputError, blaming
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.parallel.resources import require_memory
from rbrte_mpi.problem.problem import Problem
from rbrte_mpi.tables.reading import read_points

_DEFAULT_GRIDS = {1: 101, 2: 21, 3: 11}
_DEFAULT_SAMPLES, _OUTPUT_SAMPLES = 4096, 384


def _grid_counts(problem: Problem) -> list[int] | None:
    training, count = problem.file.training, len(problem.box)
    if training.points is not None:
        return training.points * count if len(training.points) == 1 else training.points
    is_default = training.samples is None and training.file is None and count in _DEFAULT_GRIDS
    return [_DEFAULT_GRIDS[count]] * count if is_default else None


def training_points(problem: Problem, communicator: Communicator) -> Floats:
    """(count, d), the same on every rank. Collective."""
    training, box = problem.file.training, problem.box
    if not len(box):
        raise InputError(
            f"{problem.origin}: parameters: there is nothing to train without a parameter"
        )
    if (path := training.file) is not None:
        with blaming(f"{problem.origin}: training.file"):
            points = communicator.array_from_root(lambda: read_points(path, box.names))
            outside = np.argwhere((points < box.lowest) | (points > box.highest))
            for row, column in outside[:1]:
                name, (low, high) = list(box.ranges.items())[column]
                raise InputError(
                    f"{path}: point {row + 1} has {name} = {points[row, column]:g}, "
                    f"outside [{low:g}, {high:g}]"
                )
        return points
    counts, samples = _grid_counts(problem), training.samples or _DEFAULT_SAMPLES
    count = math.prod(counts) if counts else samples
    task = f"{problem.origin}: training: a set of {count:,} points"
    require_memory(
        communicator,
        16.0 * count * (4 * len(box) + 6 + 3 * len(problem.file.output)),
        task,
        "Use fewer, as with training.samples = 4096.",
    )
    return box.grid(counts) if counts else box.sobol(samples)


def output_points(problem: Problem) -> Floats | None:
    """What stands in for a default Sobol set while outputs are trained; None for any other set.

    That search is dearer, and its worst points lie on the faces. Fresh points make up for the rest.
    """
    training, box = problem.file.training, problem.box
    if _grid_counts(problem) or training.samples or training.file:
        return None
    return np.unique(np.vstack([box.corners()[:128], box.fresh(_OUTPUT_SAMPLES, 2**31)]), axis=0)


def output_tolerances(problem: Problem) -> tuple[Floats, Floats]:
    """The relative and the absolute ones. `flux_integral` leads, and is asked for nothing."""
    default, tables = problem.file.training.output_tolerance, problem.file.output
    relative = [default if table.tolerance is None else table.tolerance for table in tables]
    return np.array([0, *relative]), np.array(
        [0, *(table.absolute_tolerance or 0 for table in tables)]
    )
