"""Open a file of text, `.npy` or HDF5 as a `Table`, and read parameter points from one."""

from collections.abc import Sequence
from pathlib import Path

from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import warn
from rbrte_mpi.files.atomic import HDF5_SUFFIXES, FilePath, suffix
from rbrte_mpi.files.hdf5 import is_hdf5
from rbrte_mpi.tables.array_table import hdf5_table, npy_table
from rbrte_mpi.tables.headings import unit_of
from rbrte_mpi.tables.table import Table
from rbrte_mpi.tables.text_table import TextTable


def open_table(
    path: FilePath,
    required: Sequence[str],
    optional: Sequence[str] = (),
    labels: Sequence[str] = (),
) -> Table:
    """The table with these columns. A file that is neither HDF5 nor `.npy` counts as text.

    `labels` matter only to text, and are as in `TextTable`.
    """
    if is_hdf5(path) or suffix(path) in HDF5_SUFFIXES:
        return hdf5_table(path, required, optional)
    if suffix(path) == ".npy":
        return npy_table(path, required, optional)
    return TextTable(Path(path), required, optional, labels)


def read_points(path: FilePath, names: Sequence[str]) -> Floats:
    """The columns of these parameters, (rows, names), with the rows in the order of the file.

    Units in headings are never converted. Percentages get a warning, as a user may expect them to.
    """
    table = open_table(path, names)
    for heading in table.headings.values():
        if unit_of(heading) == "%":
            warn(f"{path}: the column '{heading}' is read as it stands, not as hundredths")
    return table.numbers(names)
