"""The wanted columns of a `.npy` or HDF5 table, or of one in memory."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import h5py
import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import InputError, MissingValues, suggestion
from rbrte_mpi.files.atomic import FilePath
from rbrte_mpi.files.hdf5 import open_hdf5
from rbrte_mpi.tables.text_cells import match_name


def _texts(values: Iterable[Any]) -> list[str]:
    return [v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in values]


class ArrayTable:
    """Has the methods of `TextTable`."""

    def __init__(
        self,
        path: FilePath,
        columns: Iterable[tuple[str, Any]],
        required: Sequence[str],
        optional: Sequence[str],
    ) -> None:
        self._path = path
        self._columns: dict[str, Any] = {}
        self.headings: dict[str, str] = {}
        headings, arrays = zip(*pairs, strict=True) if (pairs := list(columns)) else ((), ())
        self.all_headings = list(headings)
        for name in (*required, *optional):
            found = match_name(name, headings)
            if len(found) > 1:
                raise InputError(f"{path}: more than one column could be '{name}'")
            if found:
                if np.ma.is_masked(arrays[found[0]]):
                    raise InputError(f"{path}: the column '{name}' has masked entries")
                self._columns[name] = np.ravel(arrays[found[0]])
                self.headings[name] = headings[found[0]]
            elif name in required:
                hint = suggestion(name, headings)
                raise MissingValues(f"{path}: there is no column '{name}'; {hint}", [name])
        self.names = tuple(self._columns)
        lengths = set(map(len, self._columns.values()))
        if len(lengths) > 1 or lengths == {0}:
            raise InputError(f"{path}: the columns are empty or differ in length")

    def fault(self, index: int, name: str, cause: str) -> InputError:
        return InputError(f"{self._path}: row {index + 1}, column '{name}': {cause}")

    def texts(self, name: str) -> list[str]:
        return _texts(self._columns[name])

    def numbers(self, names: Sequence[str]) -> Floats:
        for name in names:
            if self._columns[name].dtype == object:
                with suppress(TypeError, ValueError):
                    self._columns[name] = self._columns[name].astype(float)
            values = self._columns[name]
            if values.dtype.kind not in "fiu":
                raise self.fault(0, name, "the column does not hold real numbers")
            for index in np.flatnonzero(~np.isfinite(values))[:1].tolist():
                raise self.fault(index, name, f"'{values[index]}' is not a finite number")
        return np.column_stack([self._columns[name] for name in names]).astype(float, copy=False)


def _columns_of(path: FilePath, array: Any, names: Sequence[str]) -> dict[str, Any]:
    """By the array's own field names, else by `names` in order."""
    if array.dtype.names:
        return {name: array[name] for name in array.dtype.names}
    if array.ndim == 1 and len(names) in (1, len(array)):
        array = array.reshape(-1, len(names))
    if array.ndim != 2 or array.shape[1] != len(names):
        raise MissingValues(
            f"{path}: expected one column for each of {', '.join(names)}, "
            f"but the array has shape {array.shape}"
        )
    return dict(zip(names, array.T, strict=True))


def _hdf5_columns(path: FilePath, file: h5py.File, required: Sequence[str]) -> dict[str, Any]:
    group = file["parameters"] if isinstance(file.get("parameters"), h5py.Group) else file
    while len(group) == 1 and isinstance(only := next(iter(group.values())), h5py.Group):
        group = only
    datasets = {name: item for name, item in group.items() if isinstance(item, h5py.Dataset)}
    if any(match_name(name, list(datasets)) for name in required):
        return datasets
    named = [datasets[name] for name in ("parameters", "samples") if name in datasets]
    if len(tables := named or list(datasets.values())) != 1:
        return datasets
    labels = tables[0].attrs.get("columns", tables[0].attrs.get("names", required))
    return _columns_of(path, np.asarray(tables[0][()]), _texts(labels))


def hdf5_table(path: FilePath, required: Sequence[str], optional: Sequence[str]) -> ArrayTable:
    with open_hdf5(path, "table") as file:
        return ArrayTable(path, _hdf5_columns(path, file, required).items(), required, optional)


def npy_table(path: FilePath, required: Sequence[str], optional: Sequence[str]) -> ArrayTable:
    try:
        with open(path, "rb") as stream:
            array = np.lib.format.read_array(stream, allow_pickle=False)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error
    except (ValueError, EOFError) as error:
        raise InputError(f"{path}: this is not a whole .npy file of numbers ({error})") from error
    return ArrayTable(path, _columns_of(path, array, required).items(), required, optional)
