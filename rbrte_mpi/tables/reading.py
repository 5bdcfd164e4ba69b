"""Read samples, training sets and measurements from text, `.npy` or HDF5."""

from collections.abc import Sequence
from pathlib import Path

from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import suggestion
from rbrte_mpi.files.atomic import HDF5_SUFFIXES, FilePath, suffix
from rbrte_mpi.files.hdf5 import is_hdf5
from rbrte_mpi.tables.array_table import ArrayTable, hdf5_table, npy_table
from rbrte_mpi.tables.text_cells import match_name
from rbrte_mpi.tables.text_table import TextTable

# The output that each row measures, its value, and its standard deviation if given.
Measurements = tuple[list[str], Floats, Floats | None]


def _open(
    path: FilePath, required: Sequence[str], optional: Sequence[str] = ()
) -> TextTable | ArrayTable:
    if is_hdf5(path) or suffix(path) in HDF5_SUFFIXES:
        return hdf5_table(path, required, optional)
    if suffix(path) == ".npy":
        return npy_table(path, required, optional)
    return TextTable(Path(path), required, optional)


def read_points(path: FilePath, names: Sequence[str]) -> Floats:
    """(rows, names), in the order of the file."""
    return _open(path, names).numbers(names)


def read_measurements(path: FilePath, outputs: Sequence[str]) -> Measurements:
    table, names = _open(path, ("output", "value"), ("sigma",)), []
    for index, cell in enumerate(table.texts("output")):
        found = match_name(cell, outputs)
        if len(found) != 1:
            cause = f"the model has no output '{cell}'; {suggestion(cell, outputs)}"
            raise table.fault(index, "output", cause)
        names.append(outputs[found[0]])
    if "sigma" not in table.names or not any(table.texts("sigma")):
        return names, table.numbers(["value"])[:, 0], None
    values, sigmas = table.numbers(["value", "sigma"]).T
    if sigmas.min() <= 0:
        raise table.fault(int(sigmas.argmin()), "sigma", "must be positive")
    return names, values, sigmas
