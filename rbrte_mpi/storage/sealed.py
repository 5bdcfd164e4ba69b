"""Nested dicts of arrays and texts in HDF5, under a SHA-256 of all their names and contents.

HDF5's own Fletcher-32 passes a chunk of zeros, and does not cover texts or attributes. A key that
starts with "@" is an attribute.
"""

import hashlib
import json
from collections.abc import Collection
from dataclasses import fields
from typing import Any

import h5py
import numpy as np

Tree = dict[str, Any]


def _digest(tree: Tree) -> str:
    digest = hashlib.sha256()
    for name, value in sorted(tree.items()):
        if isinstance(value, dict):
            value = _digest(value)
        if isinstance(value, str | list):
            digest.update(json.dumps([name, value]).encode())
        elif value is not None:
            array = np.asarray(value)
            digest.update(repr((name, array.shape, array.dtype.descr)).encode())
            digest.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return digest.hexdigest()


def _write(group: h5py.Group, tree: Tree) -> None:
    for name, value in tree.items():
        if value is None:
            continue
        if name.startswith("@"):
            group.attrs[name[1:]] = value
        elif isinstance(value, dict):
            _write(group.create_group(name), value)
        elif isinstance(value, str | list):
            texts = np.char.encode(np.array(value, str), "utf-8")
            group[name] = texts.astype(h5py.string_dtype("utf-8", max(texts.itemsize, 1)))
        else:
            group[name] = value


def read_tree(group: h5py.Group, apart: Collection[str] = ()) -> Tree:
    """All but the members and attributes named in `apart`. Nothing is verified."""
    tree = {f"@{name}": group.attrs[name] for name in group.attrs if name not in apart}
    for name in (name for name in group if name not in apart):
        member = group[name]
        if isinstance(member, h5py.Group):
            tree[name] = read_tree(member)
        elif h5py.check_string_dtype(member.dtype):
            tree[name] = np.asarray(member.asstr("utf-8")[()]).tolist()
        else:
            tree[name] = member[()]
    return tree


def write_sealed(group: h5py.Group, tree: Tree) -> None:
    """Values are arrays, numbers, texts, lists of texts, dicts, or None to be left out."""
    _write(group, tree)
    group.attrs["sha256"] = _digest(tree)


def read_sealed(group: h5py.Group, apart: Collection[str] = ()) -> Tree:
    """Files of format 1 have no seal. Call it inside `reading`, which reports the damage."""
    tree = read_tree(group, {"sha256", "format", "format_version", "written_by", *apart})
    has_seal = "sha256" in group.attrs or group.file.attrs["format_version"] > 1
    if has_seal and group.attrs["sha256"] != _digest(tree):
        raise ValueError("its checksum does not match")
    return tree


def members(record: Any, **changes: Any) -> Tree:
    """A dataclass's fields by name."""
    return {field.name: getattr(record, field.name) for field in fields(record)} | changes
