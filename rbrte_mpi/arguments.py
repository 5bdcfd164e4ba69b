"""Check the types of what Python callers pass, and read the labels of pandas and its like.

No such package is imported: their objects are known by what they can do.
"""

import numbers
import os
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from rbrte_mpi.errors import InputError


def _wrong(what: str, expected: str, value: Any) -> InputError:
    return InputError(f"{what} must be {expected}, but is {value!r:.60} ({type(value).__name__})")


def path_argument(value: Any, what: str, expected: str = "a path") -> str:
    if not isinstance(value, str | os.PathLike) or "\0" in str(value):
        raise _wrong(what, expected, value)
    return os.fsdecode(value)


def whole_number(value: Any, what: str, lowest: int, highest: int) -> int:
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not is_number or not lowest <= value <= highest or value != int(value):
        raise _wrong(what, f"a whole number from {lowest:,} to {highest:,}", value)
    return int(value)


def optional(value: Any, what: str, kind: Any, expected: str) -> None:
    if value is not None and not isinstance(value, kind):
        raise _wrong(what, expected, value)


def _is_named(labels: Iterable[Any]) -> bool:
    """Tables that were given no names have numbers for them, or polars' column_0."""
    return any(isinstance(x, str) and not re.fullmatch(r"column_\d+", x) for x in labels)


def labelled_items(value: Any) -> list[tuple[Any, Any]] | None:
    """The pairs of a mapping, or of a Series or a named tuple with names; else None."""
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return list(zip(value._fields, value, strict=True))
    is_series = hasattr(value, "items") and hasattr(value, "index") and np.ndim(value) == 1
    return list(value.items()) if is_series and _is_named(value.index) else None


def named_values(value: Any, what: str) -> dict[str, Any]:
    pairs = labelled_items(value)
    if pairs is None or not all(isinstance(name, str) for name, _ in pairs):
        raise _wrong(what, "a mapping from names to values", value)
    return dict(pairs)


def labelled_columns(value: Any) -> list[tuple[str, Any]] | None:
    """The columns of a table with names, or of a list of records; else None."""
    if isinstance(value, np.ndarray | np.void):
        names = value.dtype.names
        return None if names is None else [(name, value[name]) for name in names]
    if isinstance(value, list | tuple):
        if not value or labelled_items(value[0]) is None:
            return None
        rows = [named_values(row, "each row") for row in value]
        names = dict.fromkeys(name for row in rows for name in row)
        return [(name, [row.get(name) for row in rows]) for name in names]
    if hasattr(value, "collect") and hasattr(value, "lazy"):
        raise _wrong("a table", "collected first", value)
    if hasattr(getattr(value, "dtype", None), "fields") and hasattr(value, "struct"):
        value = value.struct.unnest()
    names = getattr(value, "column_names", getattr(value, "columns", None))
    if names is None or not _is_named(names):
        return None
    columns = value.items() if hasattr(value, "items") else ((n, value[n]) for n in names)
    return [(str(name), np.asarray(column)) for name, column in columns]
