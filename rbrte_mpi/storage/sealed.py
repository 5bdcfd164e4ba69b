"""Trees of arrays and texts in HDF5, under a SHA-256 of all their names and contents.

A tree is a dict. Each value is an array or its `Rows`, a number, a text, a list of texts, another
tree, or None to be left out. A key that starts with "@" becomes an attribute of its group.

HDF5's own Fletcher-32 checksum would not do: it passes a chunk of zeros, which is what a crash
often leaves, and it covers neither texts nor attributes.
"""

import hashlib
import json
from collections.abc import Collection, Sequence
from dataclasses import dataclass, fields
from typing import Any

import h5py
import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.storage.hdf5 import HEADER_ATTRIBUTES

Tree = dict[str, Any]


@dataclass(frozen=True)
class Rows:
    """An array of doubles that is given row by row, so that it need never be whole in memory."""

    rows: Sequence[Floats]

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.rows), *self.rows[0].shape) if len(self.rows) else (0,)


_SEAL = "sha256"  # The attribute that holds the digest.
_FIRST_SEALED_FORMAT = 2


def write_sealed(group: h5py.Group, tree: Tree) -> None:
    """Write the tree into an empty group, with its digest."""
    _write_tree(group, tree)
    group.attrs[_SEAL] = _digest(tree)


def read_sealed(group: h5py.Group, apart: Collection[str] = ()) -> Tree:
    """Read and verify what `write_sealed` wrote. `apart` names members that were added later.

    Call it inside `reading`, which reports a mismatch as damage to the file.
    """
    tree = _read_tree(group, {_SEAL, *HEADER_ATTRIBUTES, *apart})
    # Either sign calls for a seal, so that damage to just one cannot switch the check off.
    is_sealed = _SEAL in group.attrs or group.file.attrs["format_version"] >= _FIRST_SEALED_FORMAT
    if is_sealed and group.attrs[_SEAL] != _digest(tree):
        raise ValueError("its checksum does not match")
    return tree


def members(record: Any, **changes: Any) -> Tree:
    """A dataclass's fields by name, with some replaced. Renaming a field then changes the files."""
    return {field.name: getattr(record, field.name) for field in fields(record)} | changes


def _digest(tree: Tree) -> str:
    """The SHA-256 of each entry's name and contents, and of an array's shape and type.

    It is the same for a tree that is written and for the one that is read back, in which numbers
    have become NumPy's and the order may differ. Any change here breaks all stored files.
    """
    digest = hashlib.sha256()
    for name, value in sorted(tree.items()):
        if value is None:
            continue
        if isinstance(value, dict):
            digest.update(json.dumps([name, _digest(value)]).encode())
        elif isinstance(value, str | list):
            digest.update(json.dumps([name, value]).encode())
        elif isinstance(value, Rows):
            digest.update(repr((name, value.shape, np.dtype(float).descr)).encode())
            for row in value.rows:
                digest.update(_bytes_of(row))
        else:
            array = np.asarray(value)
            digest.update(repr((name, array.shape, array.dtype.descr)).encode())
            digest.update(_bytes_of(array))
    return digest.hexdigest()


def _bytes_of(array: np.ndarray) -> memoryview:
    """A view, as a copy of a basis could take gigabytes."""
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8).data


def _write_tree(group: h5py.Group, tree: Tree) -> None:
    for name, value in tree.items():
        if value is None:
            continue
        if name.startswith("@"):
            group.attrs[name.removeprefix("@")] = value
        elif isinstance(value, dict):
            _write_tree(group.create_group(name), value)
        elif isinstance(value, str | list):
            group[name] = _encoded(value)
        elif isinstance(value, Rows):
            dataset = group.create_dataset(name, value.shape, float)
            for index, row in enumerate(value.rows):
                dataset[index] = row
        else:
            group[name] = value


def _encoded(texts: str | list[str]) -> np.ndarray:
    """As UTF-8 strings of one fixed length, which HDF5 needs to be at least 1."""
    encoded = np.char.encode(np.array(texts, str), "utf-8")
    return encoded.astype(h5py.string_dtype("utf-8", max(encoded.itemsize, 1)))


def _read_tree(group: h5py.Group, apart: Collection[str] = ()) -> Tree:
    """All but the members and attributes named in `apart`. Nothing is verified."""
    tree = {f"@{name}": group.attrs[name] for name in group.attrs if name not in apart}
    for name in group:
        if name in apart:
            continue
        member = group[name]
        if isinstance(member, h5py.Group):
            tree[name] = _read_tree(member)
        elif h5py.check_string_dtype(member.dtype):
            texts = member.asstr("utf-8")[()]
            tree[name] = np.asarray(texts).tolist()  # One text, or a list of them.
        else:
            tree[name] = member[()]
    return tree
