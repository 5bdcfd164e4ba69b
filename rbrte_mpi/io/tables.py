"""Read samples, training sets and measurements from text, `.npy` or HDF5."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import InputError, suggestion
from rbrte_mpi.io.atomic import HDF5_SUFFIXES, FilePath, suffix
from rbrte_mpi.io.hdf5 import is_hdf5, reading
from rbrte_mpi.io.text_table import TextTable, match_name


class ArrayTable:
    """The wanted columns of a binary file, with the methods of `TextTable`."""

    def __init__(
        self,
        path: FilePath,
        columns: Mapping[str, Any],
        required: Sequence[str],
        optional: Sequence[str],
    ) -> None:
        self._path = path
        self.cells: dict[str, Any] = {}
        for name in (*required, *optional):
            found = match_name(name, list(columns))
            if len(found) > 1:
                raise InputError(f"{path}: more than one column could be '{name}'")
            if found:
                values = np.ravel(list(columns.values())[found[0]][()])
                is_text = values.dtype.kind in "SO"
                self.cells[name] = (
                    [v.decode() if isinstance(v, bytes) else v for v in values]
                    if is_text
                    else values
                )
            elif name in required:
                raise InputError(
                    f"{path}: there is no column '{name}'; {suggestion(name, columns)}"
                )
        lengths = {len(values) for values in self.cells.values()}
        if len(lengths) > 1 or lengths == {0}:
            raise InputError(f"{path}: the columns are empty or differ in length")

    def fault(self, index: int, name: str, cause: str) -> InputError:
        return InputError(f"{self._path}: row {index + 1}, column '{name}': {cause}")

    def numbers(self, names: Sequence[str]) -> Floats:
        for name in names:
            values = np.asarray(self.cells[name])
            if values.dtype.kind not in "fiu":
                raise self.fault(0, name, "the column does not hold real numbers")
            if not np.isfinite(values).all():
                raise self.fault(
                    int(np.isfinite(values).argmin()), name, "this is not a finite number"
                )
        return np.column_stack([self.cells[name] for name in names]).astype(float, copy=False)


def _columns_of(
    path: FilePath, array: Any, required: Sequence[str], labels: Any = None
) -> dict[str, Any]:
    """By the array's field names or `labels`, else in the order of `required`."""
    if array.dtype.names:
        return {name: array[name] for name in array.dtype.names}
    names = (
        required
        if labels is None
        else [n.decode() if isinstance(n, bytes) else str(n) for n in labels]
    )
    if array.ndim == 1 and len(names) in (1, len(array)):
        array = array.reshape(-1, len(names))
    if array.ndim != 2 or array.shape[1] != len(names):
        raise InputError(
            f"{path}: expected one column for each of {', '.join(names)}, but the array has shape {array.shape}"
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
    labels = tables[0].attrs.get("columns", tables[0].attrs.get("names"))
    return _columns_of(path, np.asarray(tables[0][()]), required, labels)


def open_table(
    path: FilePath, required: Sequence[str], optional: Sequence[str] = ()
) -> TextTable | ArrayTable:
    if is_hdf5(path) or suffix(path) in HDF5_SUFFIXES:
        with reading(path) as file:
            return ArrayTable(path, _hdf5_columns(path, file, required), required, optional)
    if suffix(path) != ".npy":
        return TextTable(Path(path), required, optional)
    try:
        with open(path, "rb") as stream:
            array = np.lib.format.read_array(stream, allow_pickle=False)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error
    except (ValueError, EOFError) as error:
        raise InputError(f"{path}: this is not a whole .npy file of numbers ({error})") from error
    return ArrayTable(path, _columns_of(path, array, required), required, optional)


def read_points(path: FilePath, names: Sequence[str]) -> Floats:
    """(rows, names), in the order of the file."""
    return open_table(path, names).numbers(names)


def read_measurements(
    path: FilePath, outputs: Sequence[str]
) -> tuple[list[str], Floats, Floats | None]:
    """The output that each row measures, its value, and its standard deviation if given."""
    table = open_table(path, ("output", "value"), ("sigma",))
    names = []
    for index, cell in enumerate(map(str, table.cells["output"])):
        found = match_name(cell, outputs)
        if len(found) != 1:
            raise table.fault(
                index, "output", f"the model has no output '{cell}'; {suggestion(cell, outputs)}"
            )
        names.append(outputs[found[0]])
    if all(cell == "" for cell in map(str, table.cells.get("sigma", ()))):
        return names, table.numbers(["value"])[:, 0], None
    values, sigmas = table.numbers(["value", "sigma"]).T
    if sigmas.min() <= 0:
        raise table.fault(int(sigmas.argmin()), "sigma", "must be positive")
    return names, values, sigmas
