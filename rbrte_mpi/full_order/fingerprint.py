"""Tell whether saved work belongs to a problem, and if not, which key differs."""

import hashlib
import json
from collections.abc import Iterator
from typing import Any

from rbrte_mpi.arrays import Floats
from rbrte_mpi.problem.loading import stored_problem
from rbrte_mpi.problem.problem import Problem
from rbrte_mpi.problem.schema import ProblemFile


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


def training_fingerprint(problem: Problem, points: Floats) -> str:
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
