"""Read OpenMC's multigroup library, mgxs.h5.

The layout is that of OpenMC's writer, openmc/mgxs_library.py, and of its readers src/mgxs.cpp,
src/xsdata.cpp and src/scattdata.cpp:

    /                        attributes filetype, energy_groups and "group structure"
    /NAME                    a material: attributes fissionable, order, scatter_format, ...
    /NAME/294K               total, absorption, and the datasets that `openmc_fission` reads
    /NAME/294K/scatter_data  g_min, g_max and scatter_matrix
"""

import re
from pathlib import Path

import h5py
import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import InputError, blaming, suggestion
from rbrte_mpi.files.hdf5 import open_hdf5
from rbrte_mpi.problem.libraries.datasets import read_array, text_attribute, whole_attribute
from rbrte_mpi.problem.libraries.fission import Fission
from rbrte_mpi.problem.libraries.library import MOST_ENTRIES, CrossSections, Entry
from rbrte_mpi.problem.libraries.openmc_fission import read_fission
from rbrte_mpi.problem.libraries.scatter_formats import (
    ScatterFormat,
    balanced_table,
    legendre_moments,
)
from rbrte_mpi.problem.schema import MOST_GROUPS

_TEMPERATURE_NAME = r"[0-9]{1,6}K"


def read_openmc(path: Path) -> dict[str, Entry]:
    """Each material of the file by its name. One that cannot be read has a `fault`."""
    entries = {}
    with open_hdf5(path, "library") as file:
        if text_attribute(file, "filetype", "") != "mgxs" or "energy_groups" not in file.attrs:
            raise InputError(
                f"{path}: this is no multigroup library of OpenMC, as it lacks the attributes "
                "filetype = mgxs and energy_groups"
            )
        with blaming(str(path)):
            groups = whole_attribute(file, "energy_groups")
            if not 0 < groups <= MOST_GROUPS:
                raise InputError(f"energy_groups is {groups}, outside 1 to {MOST_GROUPS}")
            edges = _read_edges(file)
        for name, material in file.items():
            if not isinstance(material, h5py.Group):
                continue
            try:
                entries[name] = _read_material(material, groups, edges)
            except InputError as error:
                entries[name] = Entry(fault=f"{path}: material '{name}': {error}")
    return entries


def _read_edges(file: h5py.File) -> Floats | None:
    if "group structure" not in file.attrs:
        return None
    edges = np.ravel(file.attrs["group structure"])
    if edges.dtype.kind not in "iuf" or np.isnan(edges).any():
        raise InputError("the attribute 'group structure' must hold numbers")
    return np.sort(edges)


def _read_material(material: h5py.Group, groups: int, edges: Floats | None) -> Entry:
    _require_attribute(
        material,
        "representation",
        supported="isotropic",
        otherwise="cross sections that depend on the direction of flight",
    )
    _require_attribute(
        material,
        "scatter_shape",
        supported="[g][g'][order]",
        otherwise="another order of the axes than [G][G'][Order]",
    )
    by_kelvin = {}
    for name in material:
        if re.fullmatch(_TEMPERATURE_NAME, name):
            kelvin = float(name.removesuffix("K"))
            by_kelvin[kelvin] = _read_cross_sections(material, material[name], groups)
    if not by_kelvin:
        raise InputError("it has no temperature, such as 294K")
    is_nuclide = "atomic_weight_ratio" in material.attrs
    return Entry(dict(sorted(by_kelvin.items())), is_nuclide, edges)


def _require_attribute(material: h5py.Group, name: str, supported: str, otherwise: str) -> None:
    stated = text_attribute(material, name, default=supported)
    if stated.lower() != supported:
        raise InputError(f"its {name} is '{stated}': there is no support for {otherwise}")


def _read_cross_sections(material: h5py.Group, data: h5py.Group, groups: int) -> CrossSections:
    """Of one temperature, whose group is `data`."""
    if not isinstance(data, h5py.Group):
        raise InputError(f"{data.name} must be a group of datasets")
    scatter_format = _scatter_format(material)
    numbers = _numbers_per_transfer(material, scatter_format, groups)
    scattering = _read_scattering(data, groups, numbers)

    if "total" not in data and "absorption" in data:
        absorption = read_array(data, "absorption", (groups,))
        transfers = legendre_moments(scattering, scatter_format, 1)[0]
        total = absorption + transfers.sum(axis=1)  # As OpenMC does.
    else:
        total = read_array(data, "total", (groups,))
    own_absorption = None
    if "absorption" in data:
        own_absorption = read_array(data, "absorption", (groups,), signed=True)
        if scatter_format is ScatterFormat.TABULAR and "total" in data:
            scattering = balanced_table(scattering, total - own_absorption)

    is_fissile = np.any(material.attrs.get("fissionable", "nu-fission" in data))
    fission = read_fission(data, groups) if is_fissile else Fission.none(groups)
    return CrossSections(total, scattering, fission, own_absorption, scatter_format)


def _scatter_format(material: h5py.Group) -> ScatterFormat:
    stated = text_attribute(material, "scatter_format", default="legendre")
    try:
        return ScatterFormat(stated.lower())
    except ValueError:
        hint = suggestion(stated, ScatterFormat)
        raise InputError(f"its scatter_format is '{stated}', which is unknown; {hint}") from None


def _numbers_per_transfer(material: h5py.Group, scatter_format: ScatterFormat, groups: int) -> int:
    """`order` is the last Legendre moment, but the count of a histogram's bins or of points."""
    order = whole_attribute(material, "order")
    numbers = order + 1 if scatter_format is ScatterFormat.LEGENDRE else order
    if order < 0 or numbers * groups**2 > MOST_ENTRIES:
        raise InputError(f"its order, {order}, is negative or too large")
    fewest = 2 if scatter_format is ScatterFormat.TABULAR else 1
    if numbers < fewest:
        raise InputError(f"its order is {order}, but {scatter_format} data need at least {fewest}")
    return numbers


def _read_scattering(data: h5py.Group, groups: int, numbers: int) -> Floats:
    """(numbers, from, to), unpacked from the flat `scatter_matrix`.

    For each source group in turn, that holds the targets from `g_min` to `g_max`, which count from
    1, and for each target its numbers. The extra neutrons of (n,xn) are in these values already,
    so `multiplicity_matrix` is not read.
    """
    packed = data.get("scatter_data")
    if not isinstance(packed, h5py.Group):
        raise InputError(f"the group {data.name}/scatter_data is missing")
    first = read_array(packed, "g_min", (groups,))
    last = read_array(packed, "g_max", (groups,))
    if not ((first >= 1) & (first <= last) & (last <= groups)).all():
        raise InputError(f"{packed.name}: g_min and g_max must be in order, from 1 to {groups}")
    group_numbers = np.arange(1, groups + 1)
    is_stored = (first[:, None] <= group_numbers) & (group_numbers <= last[:, None])
    sources, targets = np.nonzero(is_stored)
    values = read_array(packed, "scatter_matrix", (len(sources) * numbers,), signed=True)
    scattering = np.zeros((numbers, groups, groups))
    scattering[:, sources, targets] = values.reshape(-1, numbers).T
    return scattering
