"""What a training will need and use, known before any work starts."""

import hashlib
import json
import math

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import InputError, blaming
from rbrte_mpi.parallel.resources import rank_memory, require_memory
from rbrte_mpi.parallel.team import Team
from rbrte_mpi.problem.problem import Problem
from rbrte_mpi.tables.reading import read_points
from rbrte_mpi.training.sizes import Sizes

_DEFAULT_GRIDS = {1: 101, 2: 21, 3: 11}
_DEFAULT_SAMPLES = 4096
_WORK_VECTORS = 8  # Lanczos, and the temporaries of one step.


def _grid_counts(problem: Problem) -> list[int] | None:
    training, count = problem.file.training, len(problem.box)
    if training.points is not None:
        return training.points * count if len(training.points) == 1 else training.points
    is_default = training.samples is None and training.file is None and count in _DEFAULT_GRIDS
    return [_DEFAULT_GRIDS[count]] * count if is_default else None


def training_points(problem: Problem, team: Team) -> Floats:
    """(count, d), the same on every rank. Collective."""
    training, box = problem.file.training, problem.box
    if not len(box):
        raise InputError(
            f"{problem.origin}: parameters: there is nothing to train without a parameter"
        )
    if (path := training.file) is not None:
        with blaming(f"{problem.origin}: training.file"):
            points = team.array_from_root(lambda: read_points(path, box.names))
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
        team, 8.0 * count * (4 * len(box) + 6), task, "Use fewer, as with training.samples = 4096."
    )
    return box.grid(counts) if counts else box.sobol(samples)


def basis_capacity(problem: Problem, points: int) -> int:
    return min(problem.file.training.max_dimension, points + 1)


def training_bytes(problem: Problem, ranks: int, dimension: int, terms: tuple[int, int]) -> float:
    """An estimate of the peak on a rank, for these numbers of operator and load terms."""
    training, sizes = problem.file.training, Sizes.of(problem)
    columns = (
        terms[1] + dimension * terms[0] if training.certify or training.method != "g-l1" else 0
    )
    loads = terms[1] if training.method.startswith("g") else 0
    vectors = dimension + columns + loads + _WORK_VECTORS + 2 * (training.candidates > 1)
    scalar_fluxes = 8.0 * sizes.cells * sizes.moments * (2 * dimension + 4 * sum(terms))
    return (
        sizes.solve_bytes(ranks)
        + vectors * sizes.flux_bytes(ranks)
        + scalar_fluxes
        + 6 * 8.0 * columns**2
    )


def require_training_memory(
    problem: Problem, team: Team, capacity: int, terms: tuple[int, int]
) -> None:
    """Collective."""
    available = rank_memory(team)
    sizes = range(1, min(capacity, 10_000))
    fitting = sum(training_bytes(problem, team.size, m, terms) <= available for m in sizes)
    remedy = f"set training.max_dimension = {fitting}" if fitting else "fewer cells or directions"
    needed = training_bytes(problem, team.size, capacity, terms)
    require_memory(
        team,
        needed,
        f"{problem.origin}: training to dimension {capacity}",
        f"Use more nodes, or {remedy}.",
    )


def fingerprint(problem: Problem, points: Floats) -> str:
    """A digest of all that decides the picks, as opposed to when they stop.

    Defaults are left out, so that a key which a later release adds does not change it.
    """
    stopping = {"spectral_ratio", "max_dimension", "tolerance", "certify", "file"}
    free: dict = {"title": True, "solver": {"max_sweeps"}, "training": stopping}
    stated = problem.file.model_dump(exclude=free, exclude_defaults=True)
    stated = {key: value for key, value in stated.items() if value}
    digest = hashlib.sha256(json.dumps([problem.box.names, stated], sort_keys=True).encode())
    if problem.file.training.file is not None:
        digest.update(points.astype("<f8").tobytes())
    return digest.hexdigest()
