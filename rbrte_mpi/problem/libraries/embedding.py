"""Copy the materials that a problem uses out of its libraries and into the problem."""

import itertools
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from rbrte_mpi.arguments import path_argument
from rbrte_mpi.errors import InputError, blaming, suggestion
from rbrte_mpi.files.atomic import HDF5_SUFFIXES, suffix
from rbrte_mpi.problem.libraries.library import CrossSections, Entry
from rbrte_mpi.problem.libraries.opensn import read_opensn
from rbrte_mpi.problem.schema import ProblemFile


def _read(name: str) -> dict[str, Entry]:
    from rbrte_mpi.files.hdf5 import is_hdf5
    from rbrte_mpi.problem.libraries.openmc import read_openmc

    path = Path(path_argument(name, "a library"))
    return (read_openmc if is_hdf5(path) or suffix(path) in HDF5_SUFFIXES else read_opensn)(path)


def read_libraries(stated: str | Mapping[str, str]) -> dict[str, Entry]:
    """Each material by the name that regions use."""
    if isinstance(stated, str):
        return _read(stated)
    entries, read = {}, cache(_read)
    for name, path in stated.items():
        found = read(path)
        if name not in found and len(found) != 1:
            raise InputError(f"{path}: has no material '{name}'; {suggestion(name, found)}")
        entries[name] = found.get(name) or next(iter(found.values()))
    return entries


def _require_one_structure(entries: Mapping[str, Entry]) -> None:
    known = [(name, np.ravel(x.edges)) for name, x in entries.items() if x.edges is not None]
    for (name, edges), (other, others) in itertools.pairwise(known):
        if len(edges) != len(others):
            continue  # The counts of groups are compared later.
        # Programs differ in the unit of energy, and in the two outer edges.
        own, its = edges[1:-1] * others[-2], others[1:-1] * edges[-2]
        if not np.allclose(own, its, rtol=0.01, atol=0):
            raise InputError(f"the groups of '{name}' and of '{other}' have different edges")


def embedded(file: ProblemFile) -> ProblemFile:
    """With `library_data` for every material that a region names. Libraries are read if needed."""
    used: dict[str, str] = {}
    for index, region in enumerate(file.region):
        names = [region.material] if isinstance(region.material, str) else region.material or ()
        used |= dict.fromkeys(names, f"region[{index}].material")
    if file.library is None:
        return file

    def origin(name: str) -> Any:
        return file.library.get(name) if isinstance(file.library, dict) else file.library

    held = {n: x for n, x in (file.library_data or {}).items() if isinstance(x, dict)}
    if used and all(name in held and held[name].get("origin") == origin(name) for name in used):
        return file
    with blaming("library"):
        entries = read_libraries(file.library)
        for name, key in used.items():
            if name not in entries:
                raise InputError(
                    f"there is no material '{name}' for {key}; {suggestion(name, entries)}"
                )
        chosen = {name: entries[name] for name in used or list(entries)[:1]}
        for entry in (entry for entry in chosen.values() if entry.fault):
            raise InputError(entry.fault)
        _require_one_structure(chosen)
    data = {
        name: {
            "origin": origin(name),
            "is_nuclide": entry.is_nuclide,
            "temperatures": {f"{t:g}": x.to_dict() for t, x in entry.temperatures.items()},
        }
        for name, entry in chosen.items()
    }
    return file.model_copy(update={"library_data": data})


def embedded_entries(data: Mapping[str, Any]) -> dict[str, Entry]:
    try:
        entries = {
            name: Entry(
                dict(
                    sorted(
                        (float(t), CrossSections.from_dict(x))
                        for t, x in held["temperatures"].items()
                    )
                ),
                bool(held.get("is_nuclide")),
            )
            for name, held in data.items()
        }
        if not all(entry.temperatures for entry in entries.values()):
            raise ValueError("a material has no temperature")
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"library_data: is damaged ({error}); leave it out") from error
    return entries
