"""Copy the materials that a problem uses out of its libraries and into the problem.

The copy is the key `library_data`. Models and solutions store it with the rest of their problem,
so they keep their meaning when a library is changed or gone. For each material it holds

    origin          the library's path, as the problem stated it
    is_nuclide      whether the data are in barns
    temperatures    `CrossSections.to_dict` for each temperature in kelvin
"""

from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

from rbrte_mpi.arguments import path_argument
from rbrte_mpi.errors import InputError, blaming, suggestion
from rbrte_mpi.files.atomic import HDF5_SUFFIXES, suffix
from rbrte_mpi.problem.libraries.group_edges import require_same_groups
from rbrte_mpi.problem.libraries.library import CrossSections, Entry
from rbrte_mpi.problem.libraries.opensn import read_opensn
from rbrte_mpi.problem.schema import ProblemFile

# The key `library`: one path, or a path for each material's name.
LibraryPaths = str | Mapping[str, str]


def _read_file(name: str) -> dict[str, Entry]:
    # These import h5py, which a problem without a library does not need.
    from rbrte_mpi.files.hdf5 import is_hdf5
    from rbrte_mpi.problem.libraries.openmc import read_openmc

    path = Path(path_argument(name, "a library"))
    if is_hdf5(path) or suffix(path) in HDF5_SUFFIXES:
        return read_openmc(path)
    return read_opensn(path)


def read_libraries(stated: LibraryPaths) -> dict[str, Entry]:
    """Each material by the name that regions use.

    In the table form, a name picks the material of that name, or else its file's only material.
    """
    if isinstance(stated, str):
        return _read_file(stated)
    read_once = cache(_read_file)
    entries = {}
    for name, path in stated.items():
        in_file = read_once(path)
        if name in in_file:
            entries[name] = in_file[name]
        elif len(in_file) == 1:
            (entries[name],) = in_file.values()
        else:
            raise InputError(f"{path}: has no material '{name}'; {suggestion(name, in_file)}")
    return entries


def embedded(file: ProblemFile) -> ProblemFile:
    """The file with `library_data` for every material that a region names.

    The libraries are read only if the file does not hold all of those already.
    """
    if file.library is None:
        return file
    keys_by_name = _used_materials(file)
    if keys_by_name and all(_holds(file, file.library, name) for name in keys_by_name):
        library_data = _completed(file.library_data or {})
    else:
        with blaming("library"):
            entries = _chosen_entries(read_libraries(file.library), keys_by_name)
        library_data = {
            name: _stored(entry, _origin(file.library, name)) for name, entry in entries.items()
        }
    return file.model_copy(update={"library_data": library_data})


def embedded_entries(library_data: Mapping[str, Any]) -> dict[str, Entry]:
    """The materials that a problem holds. They have no edges, which were compared on reading."""
    entries = {}
    try:
        for name, stored in library_data.items():
            by_kelvin = {
                float(kelvin): CrossSections.from_dict(table)
                for kelvin, table in stored["temperatures"].items()
            }
            if not by_kelvin:
                raise ValueError("a material has no temperature")
            entries[name] = Entry(dict(sorted(by_kelvin.items())), bool(stored.get("is_nuclide")))
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"library_data: is damaged ({error}); leave it out") from error
    return entries


def _used_materials(file: ProblemFile) -> dict[str, str]:
    """The name of each material that a region uses, with a key that names it."""
    keys_by_name = {}
    for index, region in enumerate(file.region):
        names = [region.material] if isinstance(region.material, str) else region.material
        for name in names or ():
            keys_by_name[name] = f"region[{index}].material"
    return keys_by_name


def _origin(library: LibraryPaths, name: str) -> str | None:
    return library if isinstance(library, str) else library.get(name)


def _holds(file: ProblemFile, library: LibraryPaths, name: str) -> bool:
    """Whether the file has a copy of this material, from the library that it names."""
    stored = (file.library_data or {}).get(name)
    return isinstance(stored, dict) and stored.get("origin") == _origin(library, name)


def _chosen_entries(
    entries: Mapping[str, Entry], keys_by_name: Mapping[str, str]
) -> dict[str, Entry]:
    """The materials that regions use, checked. If they use none, the first sets the groups."""
    for name, key in keys_by_name.items():
        if name not in entries:
            raise InputError(
                f"there is no material '{name}' for {key}; {suggestion(name, entries)}"
            )
    names = list(keys_by_name) or list(entries)[:1]
    chosen = {name: entries[name] for name in names}
    for entry in chosen.values():
        if entry.fault:
            raise InputError(entry.fault)
    require_same_groups(chosen)
    return chosen


def _stored(entry: Entry, origin: str | None) -> dict[str, Any]:
    tables = {f"{kelvin:g}": table.to_dict() for kelvin, table in entry.temperatures.items()}
    return {"origin": origin, "is_nuclide": entry.is_nuclide, "temperatures": tables}


def _completed(library_data: Mapping[str, Any]) -> dict[str, Any]:
    """Read anew each material whose copy lacks the key "absorption", if its library allows.

    Such a copy is from a release that left out the library's absorption, and some delayed spectra.
    It stays as it is if the library is gone, or holds other cross sections than were copied.
    """
    completed = dict(library_data)
    entries = {}
    for name, stored in library_data.items():
        if not lacks_absorption(stored):
            continue
        try:
            entry = read_libraries({name: stored.get("origin")})[name]
        except InputError:
            continue
        fresh = _stored(entry, stored["origin"])
        if _collision_data(fresh) == _collision_data(stored):
            completed[name] = fresh
            entries[name] = entry
    with blaming("library"):
        require_same_groups(entries)
    return completed


def lacks_absorption(stored: Any) -> bool:
    """Whether a material of `library_data` was copied without looking for its own absorption."""
    tables = stored.get("temperatures") if isinstance(stored, dict) else None
    if not isinstance(tables, dict) or not tables:
        return False  # It is damaged, which `embedded_entries` reports.
    return all(isinstance(table, dict) and "absorption" not in table for table in tables.values())


def _collision_data(stored: Mapping[str, Any]) -> dict[str, Any]:
    """The part of a copy that every release reads alike, by temperature."""
    return {
        kelvin: [table.get("total"), table.get("scattering")]
        for kelvin, table in stored["temperatures"].items()
    }
