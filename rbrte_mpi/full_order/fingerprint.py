"""Tell whether saved work belongs to a problem, and if not, which key differs.

A fingerprint is the SHA-256 digest of the keys that decide the results, as JSON. Checkpoints,
models and journals store it, and resume only if it is unchanged. So the text that is digested must
stay the same from release to release for as long as a problem's meaning does.
"""

import hashlib
import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.problem.accuracy import demands, has_accuracy
from rbrte_mpi.problem.libraries.embedding import lacks_absorption
from rbrte_mpi.problem.libraries.library import CrossSections
from rbrte_mpi.problem.loading import stored_problem
from rbrte_mpi.problem.problem import Problem
from rbrte_mpi.problem.schema import ProblemFile

# The keys that may change on resuming, in the form of pydantic's `exclude`. They say when work
# stops, or where data came from. The data themselves are digested in place of their paths.
_FREE_KEYS: dict[str, Any] = {
    "title": True,
    "library": True,
    "library_data": {"__all__": {"origin"}},
    "solver": {"max_sweeps"},
    "training": {
        "spectral_ratio",
        "max_dimension",
        "max_dimension_stated",
        "certify",
        "pilot",
        "file",
        "tolerance",
        "output_tolerance",
    },
    "output": {"__all__": {"tolerance", "absolute_tolerance", "accuracy"}},
    "accuracy": True,  # Saved work keeps the discretisation that it has.
}
# A library's absorption is its total less its scattering if they agree within this share of the
# total, which allows for the round-off of summing a row.
_ROUND_OFF = 1e-14
_MOST_CHANGES_NAMED = 3


def training_fingerprint(problem: Problem, points: Floats) -> str:
    """Of all that decides the snapshots. The training `points` count if a file gave them."""
    digest = hashlib.sha256(_as_json(problem, _deciding_keys(problem.file)))
    if problem.file.training.file is not None:
        digest.update(points.astype("<f8").tobytes())
    return digest.hexdigest()


def solve_fingerprint(problem: Problem) -> str:
    """Of all that decides a full solve at given parameters, whatever their ranges are."""
    keys = _deciding_keys(problem.file)
    keys.pop("training", None)
    keys.pop("parameters", None)
    if has_accuracy(problem.file):  # It decides the discretisation of each solve anew.
        keys["accuracy"] = demands(problem.file)
    return hashlib.sha256(_as_json(problem, keys)).hexdigest()


def describe_changes(earlier: dict[str, Any], problem: Problem) -> str:
    """Why a problem's training fingerprint differs from that of an earlier, stored one."""
    old = stored_problem(earlier, problem.origin)
    old_keys = _deciding_keys(old.file)
    new_keys = _deciding_keys(problem.file)
    changes = list(_differences(old_keys, new_keys, ""))
    if not changes and old.box.names != problem.box.names:
        return "parameters has another order"
    if not changes:
        return "training.file holds other points"
    causes = list(_changes_in_reading(old.file, old_keys, new_keys))
    return "; ".join([*causes, *changes][:_MOST_CHANGES_NAMED])


def _as_json(problem: Problem, keys: Mapping[str, Any]) -> bytes:
    """The parameters' names come first, as sorting the keys loses their order."""
    return json.dumps([problem.box.names, keys], sort_keys=True).encode()


def _deciding_keys(file: ProblemFile) -> dict[str, Any]:
    """All that decides the results, as opposed to when the work stops.

    Defaults are left out, so that a key which a later release adds changes nothing. So is a
    library's own absorption, wherever the outputs would be the same without it.
    """
    stated = file.model_dump(exclude=_FREE_KEYS, exclude_defaults=True)
    for material in stated.get("library_data", {}).values():
        for table in material["temperatures"].values():
            if not _absorption_matters(file, table):
                table.pop("absorption", None)
    return {key: value for key, value in stated.items() if value}


def _absorption_matters(file: ProblemFile, table: Mapping[str, Any]) -> bool:
    """Whether an output sums a group in which this table's absorption is not the net one."""
    outputs = [output for output in file.output if output.kind == "absorption"]
    if not outputs or not table.get("absorption"):
        return False
    cross_sections = CrossSections.from_dict(table)
    gap = np.abs(cross_sections.absorption - cross_sections.net_absorption)
    differing_groups = set(1 + np.flatnonzero(gap > _ROUND_OFF * cross_sections.total))
    return any(differing_groups & set(output.groups or differing_groups) for output in outputs)


def _changes_in_reading(
    old_file: ProblemFile, old_keys: Mapping[str, Any], new_keys: Mapping[str, Any]
) -> Iterator[str]:
    """Say where the library is the same, but the release that saved the work read less of it."""
    for name, stored in (old_file.library_data or {}).items():
        if not lacks_absorption(stored) or name not in new_keys.get("library_data", {}):
            continue
        old_tables = old_keys["library_data"][name]["temperatures"]
        changed_keys = set()
        for kelvin, table in new_keys["library_data"][name]["temperatures"].items():
            old_table = old_tables.get(kelvin, {})
            changed_keys |= {key for key in table if table[key] != old_table.get(key)}
        if not changed_keys <= {"absorption", "production"}:
            continue
        if "absorption" in changed_keys:
            yield (
                f"the release that saved it took the absorption of '{name}' as the total less all "
                "scattering, where outputs must have the library's own"
            )
        if "production" in changed_keys:
            yield (
                f"the fission matrix of '{name}' differs, as it does where the release that saved "
                "it left out a delayed spectrum"
            )


def _differences(old: Any, new: Any, key: str) -> Iterator[str]:
    """A phrase for each value under `key` that differs. A table that is left out is empty."""
    are_tables = isinstance(old or {}, dict) and isinstance(new or {}, dict)
    if are_tables and (old or new):
        old_table = old or {}
        new_table = new or {}
        for name in old_table | new_table:
            inner_key = f"{key}.{name}" if key else name
            yield from _differences(old_table.get(name), new_table.get(name), inner_key)
    elif key in ("region", "output") and len(old or ()) == len(new or ()):
        for index, (old_table, new_table) in enumerate(zip(old, new, strict=True)):
            yield from _differences(old_table, new_table, f"{key}[{index}]")
    elif old != new:
        yield f"{key} was {_shown(old)} and is {_shown(new)}"


def _shown(value: Any) -> str:
    return "not stated" if value is None else f"{value!r:.40}"
