"""Checked reads of the attributes and datasets of an HDF5 library. Errors name what is at fault."""

from typing import Any

import h5py
import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import InputError, blaming

Shape = tuple[int, ...]


def text_attribute(item: h5py.Group, name: str, default: str) -> str:
    value: Any = item.attrs.get(name, default)
    if isinstance(value, bytes):
        value = value.decode("utf-8", "replace")
    return str(value).strip()


def whole_attribute(item: h5py.Group, name: str) -> int:
    values = np.ravel(item.attrs.get(name, []))
    is_one_number = len(values) == 1 and values.dtype.kind in "iuf"
    if not is_one_number or not float(values[0]).is_integer():
        raise InputError(f"the attribute '{name}' is missing, or is not a whole number")
    return int(values[0])


def leading_length(group: h5py.Group, name: str) -> int:
    """The length of a dataset's first axis. A single number counts as a list of one."""
    shape = getattr(group.get(name), "shape", None)
    return int(shape[0]) if shape else 1


def read_array(group: h5py.Group, name: str, *shapes: Shape, signed: bool = False) -> Floats:
    """A dataset of finite numbers in one of these shapes, none negative unless it is `signed`."""
    with blaming(f"the dataset {group.name}/{name}"):
        dataset = group.get(name)
        if not isinstance(dataset, h5py.Dataset):
            raise InputError("is missing")
        if (dataset.shape or (1,)) not in shapes:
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
