"""What a training will need and use, known before any work starts."""

import hashlib
import json
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from rbrte_mpi.arguments import whole_number
from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import InputError, blaming
from rbrte_mpi.parallel.resources import rank_memory, require_memory
from rbrte_mpi.parallel.team import Team
from rbrte_mpi.problem.loading import stored_problem
from rbrte_mpi.problem.problem import Problem
from rbrte_mpi.problem.schema import ProblemFile
from rbrte_mpi.tables.reading import read_points
from rbrte_mpi.training.sizes import Sizes

_DEFAULT_GRIDS = {1: 101, 2: 21, 3: 11}
_DEFAULT_SAMPLES, _OUTPUT_SAMPLES = 4096, 384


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
        team,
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


def _deciding_keys(file: ProblemFile) -> dict[str, Any]:
    """All that decides the snapshots, as opposed to when they stop.

    Defaults are left out, so that a key which a later release adds changes nothing.
    """
    limits = {"spectral_ratio", "max_dimension", "max_dimension_stated", "certify", "file"}
    free: dict = {
        "title": True,
        "library": True,
        "library_data": {"__all__": {"origin"}},
        "solver": {"max_sweeps"},
        "training": limits | {"tolerance", "output_tolerance"},
        "output": {"__all__": {"tolerance", "absolute_tolerance"}},
    }
    stated = file.model_dump(exclude=free, exclude_defaults=True)
    return {key: value for key, value in stated.items() if value}


def fingerprint(problem: Problem, points: Floats) -> str:
    stated = [problem.box.names, _deciding_keys(problem.file)]
    digest = hashlib.sha256(json.dumps(stated, sort_keys=True).encode())
    if problem.file.training.file is not None:
        digest.update(points.astype("<f8").tobytes())
    return digest.hexdigest()


def _differences(old: Any, new: Any, key: str) -> Iterator[str]:
    if isinstance(old or {}, dict) and isinstance(new or {}, dict) and (old or new):
        old, new = old or {}, new or {}
        for name in dict.fromkeys([*old, *new]):
            yield from _differences(old.get(name), new.get(name), f"{key}.{name}".lstrip("."))
    elif key in ("region", "output") and len(old or ()) == len(new or ()):
        for index, tables in enumerate(zip(old, new, strict=True)):
            yield from _differences(*tables, key=f"{key}[{index}]")
    elif old != new:
        before, now = ("not stated" if x is None else f"{x!r:.40}" for x in (old, new))
        yield f"{key} was {before} and is {now}"


def describe_changes(earlier: dict[str, Any] | None, problem: Problem) -> str:
    """Why two fingerprints differ."""
    if earlier is None:
        return "its checkpoint, of format 1, does not tell in which key"
    old = stored_problem(earlier, problem.origin)
    changes = list(_differences(_deciding_keys(old.file), _deciding_keys(problem.file), ""))
    if not changes and old.box.names != problem.box.names:
        return "parameters has another order"
    return "; ".join(changes[:3]) or "training.file holds other points"


def team_count(ranks: int, jobs: int, asked: int | None) -> int:
    """For rounds of so many solves. By default, as many teams as pay."""
    if asked is not None:
        return whole_number(asked, "the number of teams, at most that of the ranks,", 1, ranks)
    # Of the counts that need the fewest turns, the smallest has the largest teams.
    turns = -(-jobs // min(ranks, jobs))
    return -(-jobs // turns)


def fitting_teams(problem: Problem, team: Team, jobs: int, asked: int | None) -> int:
    """`team_count`, as far as a solve then fits the memory of a team. Collective."""
    count = team_count(team.size, jobs, asked)
    sizes = Sizes.of(problem)
    available = rank_memory(team)
    while asked is None and count > 1 and sizes.solve_bytes(team.size // count) > available / 2:
        count -= 1
    return count


def solve_fingerprint(problem: Problem) -> str:
    """Of all that decides a full solve at given parameters."""
    stated = {
        key: x
        for key, x in _deciding_keys(problem.file).items()
        if key not in ("training", "parameters")
    }
    return hashlib.sha256(
        json.dumps([problem.box.names, stated], sort_keys=True).encode()
    ).hexdigest()
