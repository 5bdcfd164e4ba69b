"""OpenMC's mgxs.h5."""

import re
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import InputError, blaming
from rbrte_mpi.files.hdf5 import open_hdf5
from rbrte_mpi.problem.libraries.library import MOST_ENTRIES, CrossSections, Entry, fission_matrix
from rbrte_mpi.problem.schema import MOST_GROUPS


def _text(value: Any) -> str:
    return (value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)).strip()


def _whole_attribute(item: h5py.Group, name: str) -> int:
    values = np.ravel(item.attrs.get(name, []))
    if len(values) != 1 or values.dtype.kind not in "iuf" or not float(values[0]).is_integer():
        raise InputError(f"the attribute '{name}' is missing, or is not a whole number")
    return int(values[0])


def _array(group: h5py.Group, name: str, *shapes: tuple[int, ...], signed: bool = False) -> Floats:
    with blaming(f"the dataset {group.name}/{name}"):
        if not isinstance(dataset := group.get(name), h5py.Dataset):
            raise InputError("is missing")
        if dataset.shape not in shapes and (dataset.shape or (1,)) not in shapes:
            raise InputError(f"has the shape {dataset.shape}, where {shapes[0]} is needed")
        try:
            values = np.atleast_1d(np.array(dataset[()], float))
        except (OSError, TypeError, ValueError) as error:
            raise InputError("cannot be read as numbers") from error
        if not np.isfinite(values).all():
            raise InputError("holds a value that is not finite")
        if not signed and values.min(initial=0) < 0:
            raise InputError(f"holds a negative value, {values.min():g}")
    return values


def _scattering(data: h5py.Group, groups: int, moments: int) -> Floats:
    """The multiplicity is already in these values."""
    if not isinstance(packed := data.get("scatter_data"), h5py.Group):
        raise InputError(f"the group {data.name}/scatter_data is missing")
    first, last = (_array(packed, name, (groups,)) for name in ("g_min", "g_max"))
    if not ((first >= 1) & (first <= last) & (last <= groups)).all():
        raise InputError(f"{packed.name}: g_min and g_max must be in order, from 1 to {groups}")
    targets = np.arange(1, groups + 1)
    pairs = np.nonzero((first[:, None] <= targets) & (targets <= last[:, None]))
    values = _array(packed, "scatter_matrix", (len(pairs[0]) * moments,), signed=True)
    matrices = np.zeros((moments, groups, groups))
    matrices[:, *pairs] = values.reshape(-1, moments).T
    return matrices


def _production(data: h5py.Group, groups: int) -> Floats:
    vector, matrix = (groups,), (groups, groups)

    def part(yields: Floats, *spectra: str) -> Floats:
        if yields.ndim == 2:
            return yields
        name = next((name for name in spectra if name in data), spectra[0])
        return fission_matrix(yields, _array(data, name, vector))

    if "nu-fission" in data or "prompt-nu-fission" not in data:
        return part(_array(data, "nu-fission", vector, matrix), "chi", "chi-prompt")
    total = part(_array(data, "prompt-nu-fission", vector, matrix), "chi-prompt", "chi")
    if "delayed-nu-fission" not in data:
        return total
    count = (*data["delayed-nu-fission"].shape[:1], 0)[0]
    delayed = _array(data, "delayed-nu-fission", (count, groups), (count, groups, groups))
    if delayed.ndim == 3:
        return total + delayed.sum(axis=0)
    name = next((name for name in ("chi-delayed", "chi") if name in data), "chi-delayed")
    spectra = np.broadcast_to(_array(data, name, (count, groups), vector), delayed.shape)
    return total + sum(map(fission_matrix, delayed, spectra))


def _cross_sections(material: h5py.Group, data: h5py.Group, groups: int) -> CrossSections:
    if not isinstance(data, h5py.Group):
        raise InputError(f"{data.name} must be a group of datasets")
    moments = _whole_attribute(material, "order") + 1
    if not 0 < moments * groups**2 <= MOST_ENTRIES:
        raise InputError(f"its order, {moments - 1}, is negative or too large")
    scattering = _scattering(data, groups, moments)
    if "total" in data or "absorption" not in data:
        total = _array(data, "total", (groups,))
    else:
        total = _array(data, "absorption", (groups,)) + scattering[0].sum(axis=1)
    is_fissile = bool(np.ravel(material.attrs.get("fissionable", "nu-fission" in data))[0])
    production = _production(data, groups) if is_fissile else np.zeros((groups, groups))
    return CrossSections(total, scattering, production)


def _entry(material: h5py.Group, groups: int, edges: Floats | None) -> Entry:
    supported = {
        "representation": ("isotropic", "cross sections that depend on the direction of flight"),
        "scatter_format": ("legendre", "scattering that is not given as Legendre moments"),
        "scatter_shape": ("[g][g'][order]", "another order of the axes than [G][G'][Order]"),
    }
    for name, (expected, what) in supported.items():
        if (found := _text(material.attrs.get(name, expected))).lower() != expected:
            raise InputError(f"its {name} is '{found}': there is no support for {what}")
    names = [name for name in material if re.fullmatch(r"[0-9]{1,6}K", name)]
    if not names:
        raise InputError("it has no temperature, such as 294K")
    found_at = {
        float(name[:-1]): _cross_sections(material, material[name], groups) for name in names
    }
    return Entry(dict(sorted(found_at.items())), "atomic_weight_ratio" in material.attrs, edges)


def read_openmc(path: Path) -> dict[str, Entry]:
    entries = {}
    with open_hdf5(path, "library") as file:
        if _text(file.attrs.get("filetype", "")) != "mgxs" or "energy_groups" not in file.attrs:
            raise InputError(
                f"{path}: this is no multigroup library of OpenMC, as it lacks the attributes "
                "filetype = mgxs and energy_groups"
            )
        with blaming(str(path)):
            groups = _whole_attribute(file, "energy_groups")
        if not 0 < groups <= MOST_GROUPS:
            raise InputError(f"{path}: energy_groups is {groups}, outside 1 to {MOST_GROUPS}")
        edges = file.attrs.get("group structure")
        for name, material in file.items():
            try:
                if isinstance(material, h5py.Group):
                    entries[name] = _entry(material, groups, edges)
            except InputError as error:
                entries[name] = Entry(fault=f"{path}: material '{name}': {error}")
    return entries
