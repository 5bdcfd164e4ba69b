"""The wanted columns of a table of arrays: in memory, in a `.npy` file or in an HDF5 file."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import h5py
import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import InputError, MissingValues, suggestion
from rbrte_mpi.files.atomic import FilePath
from rbrte_mpi.files.hdf5 import open_hdf5
from rbrte_mpi.tables.headings import match_name

_REAL_KINDS = "fiu"  # NumPy's codes for floats, signed integers and unsigned integers.
_USUAL_DATASET_NAMES = ("parameters", "samples")  # For a whole table in one dataset.


class ArrayTable:
    """A `Table` from pairs (heading, column). In its messages, rows count from 1.

    `origin` begins each message: a file's path, or words such as "the table". Only the wanted
    columns are read, so the others may be anything.
    """

    def __init__(
        self,
        origin: FilePath,
        columns: Iterable[tuple[str, Any]],
        required: Sequence[str],
        optional: Sequence[str],
    ) -> None:
        self._origin = origin
        all_columns = list(columns)
        self.all_headings: Sequence[str] = [heading for heading, _ in all_columns]
        self.headings: dict[str, str] = {}
        self._columns: dict[str, Any] = {}
        for name in (*required, *optional):
            matches = match_name(name, self.all_headings)
            if len(matches) > 1:
                raise InputError(f"{origin}: more than one column could be '{name}'")
            if matches:
                heading, column = all_columns[matches[0]]
                if np.ma.is_masked(column):
                    raise InputError(f"{origin}: the column '{name}' has masked entries")
                self._columns[name] = np.ravel(column)
                self.headings[name] = heading
            elif name in required:
                hint = suggestion(name, self.all_headings)
                raise MissingValues(f"{origin}: there is no column '{name}'; {hint}", [name])
        self.names = tuple(self._columns)

        lengths = {len(column) for column in self._columns.values()}
        if len(lengths) > 1 or lengths == {0}:
            raise InputError(f"{origin}: the columns are empty or differ in length")

    def texts(self, name: str) -> list[str]:
        return _as_texts(self._columns[name])

    def numbers(self, names: Sequence[str]) -> Floats:
        columns = [self._finite_column(name) for name in names]
        return np.column_stack(columns).astype(float, copy=False)

    def fault(self, index: int, name: str, cause: str) -> InputError:
        return InputError(f"{self._origin}: row {index + 1}, column '{name}': {cause}")

    def _finite_column(self, name: str) -> Any:
        """The column, which must hold finite real numbers."""
        values = self._columns[name]
        if values.dtype == object:  # Mixed types in pandas, or records with gaps, give these.
            with suppress(TypeError, ValueError):
                values = values.astype(float)
        if values.dtype.kind not in _REAL_KINDS:
            raise self.fault(0, name, "the column does not hold real numbers")
        bad_indices = np.flatnonzero(~np.isfinite(values))
        if bad_indices.size:
            index = int(bad_indices[0])
            raise self.fault(index, name, f"'{values[index]}' is not a finite number")
        return values


def npy_table(path: FilePath, required: Sequence[str], optional: Sequence[str]) -> ArrayTable:
    """The table in a `.npy` file: an array with named fields, or the required columns in order."""
    try:
        with open(path, "rb") as stream:
            array = np.lib.format.read_array(stream, allow_pickle=False)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error
    except (ValueError, EOFError) as error:
        raise InputError(f"{path}: this is not a whole .npy file of numbers ({error})") from error
    return ArrayTable(path, _columns_of_array(path, array, required).items(), required, optional)


def hdf5_table(path: FilePath, required: Sequence[str], optional: Sequence[str]) -> ArrayTable:
    """The table in an HDF5 file: a dataset for each column, or one dataset for them all."""
    with open_hdf5(path, "table") as file:
        return ArrayTable(path, _columns_of_hdf5(path, file, required).items(), required, optional)


def _columns_of_hdf5(path: FilePath, file: h5py.File, required: Sequence[str]) -> dict[str, Any]:
    """The file's columns by heading.

    If no dataset has a required name, one dataset may be the whole table: the only one with a usual
    name, or the only one at all. Its attribute "columns" or "names" may give the headings.
    """
    group = _group_with_table(file)
    datasets = {name: item for name, item in group.items() if isinstance(item, h5py.Dataset)}
    if any(match_name(name, list(datasets)) for name in required):
        return datasets

    candidates = [datasets[name] for name in _USUAL_DATASET_NAMES if name in datasets]
    if not candidates:
        candidates = list(datasets.values())
    if len(candidates) != 1:
        return datasets  # `ArrayTable` then says which column is missing.
    dataset = candidates[0]
    headings = dataset.attrs.get("columns", dataset.attrs.get("names", required))
    return _columns_of_array(path, np.asarray(dataset[()]), _as_texts(headings))


def _group_with_table(file: h5py.File) -> h5py.Group:
    """The group "parameters" or else the root, or the group that this alone wraps, at any depth."""
    group = file
    if isinstance(file.get("parameters"), h5py.Group):
        group = file["parameters"]
    while len(group) == 1:
        (only_member,) = group.values()
        if not isinstance(only_member, h5py.Group):
            break
        group = only_member
    return group


def _columns_of_array(path: FilePath, array: Any, names: Sequence[str]) -> dict[str, Any]:
    """The array's columns, by its own field names if it has any, and else by `names` in order."""
    if array.dtype.names:
        return {name: array[name] for name in array.dtype.names}
    if array.ndim == 1:
        is_one_column = len(names) == 1
        is_one_row = len(names) == len(array)
        if is_one_column or is_one_row:
            array = array.reshape(-1, len(names))
    if array.ndim != 2 or array.shape[1] != len(names):
        raise MissingValues(
            f"{path}: expected one column for each of {', '.join(names)}, "
            f"but the array has shape {array.shape}"
        )
    return dict(zip(names, array.T, strict=True))


def _as_texts(values: Iterable[Any]) -> list[str]:
    """The values as strings. HDF5 gives its strings as bytes."""
    return [
        value.decode(errors="replace") if isinstance(value, bytes) else str(value)
        for value in values
    ]
