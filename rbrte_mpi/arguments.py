"""Check the types of what Python callers pass, and read the labels of pandas and its like.

In each check, `what` names the argument in the message, and `expected` says in words what it should
be. No package for tables is imported, as none is required: the objects of pandas, polars and Arrow
are known by their attributes.
"""

import numbers
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from rbrte_mpi.errors import InputError


def _wrong_argument(what: str, expected: str, value: Any) -> InputError:
    return InputError(f"{what} must be {expected}, but is {value!r:.60} ({type(value).__name__})")


def path_argument(value: Any, what: str, expected: str = "a path") -> str:
    """The path as a string. One with a null character is refused, as the system cannot take it."""
    if not isinstance(value, str | os.PathLike) or "\0" in str(value):
        raise _wrong_argument(what, expected, value)
    return os.fsdecode(value)


def whole_number(value: Any, what: str, lowest: int, highest: int) -> int:
    """The value as an int, from `lowest` to `highest` inclusive. 1e6 passes, and True does not."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    # The range comes first, since int() fails on NaN and infinity.
    if not is_number or not lowest <= value <= highest or value != int(value):
        raise _wrong_argument(what, f"a whole number from {lowest:,} to {highest:,}", value)
    return int(value)


def optional(value: Any, what: str, kind: Any, expected: str) -> None:
    """Raise unless the value is None or an instance of `kind`."""
    if value is not None and not isinstance(value, kind):
        raise _wrong_argument(what, expected, value)


def named_values(value: Any, what: str) -> dict[str, Any]:
    """A dictionary of whatever `labelled_items` reads, whose labels must all be strings."""
    pairs = labelled_items(value)
    if pairs is None or not all(isinstance(name, str) for name, _ in pairs):
        raise _wrong_argument(what, "a mapping from names to values", value)
    return dict(pairs)


def labelled_items(value: Any) -> list[tuple[Any, Any]] | None:
    """The pairs (label, item) of a mapping, a named tuple, or a pandas Series with names.

    Anything else gives None. The result is a list because a Series may repeat a label.
    """
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return list(zip(value._fields, value, strict=True))
    is_series = hasattr(value, "items") and hasattr(value, "index") and np.ndim(value) == 1
    if is_series and _has_names(value.index):
        return list(value.items())
    return None


def labelled_columns(value: Any) -> list[tuple[str, Any]] | None:
    """The pairs (heading, column) of a table with names, or None for anything else.

    A table is a NumPy array with fields, a list of records, or a frame of pandas, polars or Arrow.
    """
    if isinstance(value, np.ndarray | np.void):
        if value.dtype.names is None:
            return None
        return [(name, value[name]) for name in value.dtype.names]
    if isinstance(value, list | tuple):
        return _columns_of_records(value)
    return _columns_of_frame(value)


def has_pandas_index(value: Any) -> bool:
    """Whether it is a Series or a DataFrame. A list has an `index` too, but that is a method."""
    return hasattr(getattr(value, "index", None), "equals")


def _columns_of_records(records: Sequence[Any]) -> list[tuple[str, Any]] | None:
    """The columns of rows that each have their own labels. A row has None for any that it lacks."""
    if not records or labelled_items(records[0]) is None:
        return None
    rows = [named_values(record, "each row") for record in records]
    names = dict.fromkeys(name for row in rows for name in row)  # Each once, in order.
    return [(name, [row.get(name) for row in rows]) for name in names]


def _columns_of_frame(frame: Any) -> list[tuple[str, Any]] | None:
    """The columns of a table of pandas, polars or Arrow, as arrays, if it is one and has names."""
    is_polars_lazy_frame = hasattr(frame, "collect") and hasattr(frame, "lazy")
    if is_polars_lazy_frame:
        raise _wrong_argument("a table", "collected first", frame)
    is_struct_series = hasattr(getattr(frame, "dtype", None), "fields") and hasattr(frame, "struct")
    if is_struct_series:
        frame = frame.struct.unnest()

    # Arrow has `columns` too, but those are the data.
    names = getattr(frame, "column_names", getattr(frame, "columns", None))
    if names is None or not _has_names(names):
        return None
    if hasattr(frame, "items"):  # In pandas, a name may stand for several columns.
        return [(str(name), np.asarray(column)) for name, column in frame.items()]
    return [(str(name), np.asarray(frame[name])) for name in names]


def _has_names(labels: Iterable[Any]) -> bool:
    """Whether a user chose any of the labels. By default they are numbers, or polars' column_0."""
    return any(
        isinstance(label, str) and not re.fullmatch(r"column_\d+", label) for label in labels
    )
