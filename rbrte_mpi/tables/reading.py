"""Read a table from text, `.npy` or HDF5."""

from collections.abc import Sequence
from pathlib import Path

from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import warn
from rbrte_mpi.files.atomic import HDF5_SUFFIXES, FilePath, suffix
from rbrte_mpi.files.hdf5 import is_hdf5
from rbrte_mpi.tables.array_table import ArrayTable, hdf5_table, npy_table
from rbrte_mpi.tables.text_cells import unit_of
from rbrte_mpi.tables.text_table import TextTable


def open_table(
    path: FilePath,
    required: Sequence[str],
    optional: Sequence[str] = (),
    labels: Sequence[str] = (),
) -> TextTable | ArrayTable:
    if is_hdf5(path) or suffix(path) in HDF5_SUFFIXES:
        return hdf5_table(path, required, optional)
    if suffix(path) == ".npy":
        return npy_table(path, required, optional)
    return TextTable(Path(path), required, optional, labels)


def read_points(path: FilePath, names: Sequence[str]) -> Floats:
    """(rows, names), in the order of the file."""
    table = open_table(path, names)
    for name in (name for name, heading in table.headings.items() if unit_of(heading) == "%"):
        warn(f"{path}: the column '{table.headings[name]}' is read as it stands, not as hundredths")
    return table.numbers(names)
