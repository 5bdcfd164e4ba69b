"""Turn whatever a user holds parameter values in into an array of points, (points, parameters).

What has names is read by its names, in any order. What has none is read in the order of the
problem's parameters. A parameter that has a default may be left out, with a warning.

Every prediction passes through `as_points`, so a plain array takes the shortest way.
"""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rbrte_mpi.arguments import has_pandas_index, labelled_columns, labelled_items
from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import InputError, MissingValues, suggestion, warn
from rbrte_mpi.problem.parameters import ParameterBox
from rbrte_mpi.tables.array_table import ArrayTable
from rbrte_mpi.tables.reading import read_points

# NumPy's codes for complex numbers, durations and dates, all of which it would cast to floats.
_UNREAL_KINDS = "cmM"


def as_points(values: Any, box: ParameterBox) -> Floats:
    """A new array (points, parameters), from a table or its path, a mapping, a vector or an array.

    The values are finite, but may lie outside the box.
    """
    try:
        return _as_array(values, box.names)
    except MissingValues as error:
        points = _with_defaults(values, box, error.names)
        if points is None:
            raise
        return points


def as_point(values: Any, box: ParameterBox) -> Floats:
    """Like `as_points`, for exactly one point: (parameters,). None means the centre of the box."""
    if values is None:
        return box.centre
    points = as_points(values, box)
    if len(points) != 1:
        raise InputError(f"expected one parameter point, but got {len(points)}")
    return points[0]


def named_values(values: Any, box: ParameterBox) -> dict[str, float]:
    """The values that a user gave, by name, for some of the parameters."""
    pairs = labelled_items(values)
    if pairs is None:
        raise InputError(
            f"expected names with values, such as {box.names[0]}=1; got {values!r:.60}"
        )
    # Completed to a whole point, they get the same checks as any other.
    completed = box.named(box.centre) | dict(pairs)
    checked = box.named(as_point(completed, box))
    return {name: checked[name] for name, _ in pairs}


def _as_array(values: Any, names: Sequence[str]) -> Floats:
    """A new array (points, names) of finite floats. It raises `MissingValues` if some are lacking.

    A vector is one point, unless there is only one parameter: then each entry is a point.
    """
    is_plain_array = type(values) is np.ndarray and not values.dtype.names
    if not is_plain_array:
        values = _in_order_of_names(values, names)
    try:
        given = np.asarray(values)
        if given.dtype.kind in _UNREAL_KINDS or values is None or np.ma.is_masked(values):
            raise TypeError(f"got {values!r:.60}")
        points = given.astype(float, order="C")
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"parameter values must be real numbers: {error}") from error

    if points.ndim < 2:
        points = points.reshape(-1, 1) if len(names) == 1 else points.reshape(1, -1)
    if points.ndim > 2 or points.shape[1] != len(names):
        raise MissingValues(
            f"expected {len(names)} parameter value(s) ({', '.join(names) or 'none'}), "
            f"but got an array of shape {given.shape}"
        )
    if np.count_nonzero(np.isfinite(points)) < points.size:  # Quicker than all() on one point.
        row, column = np.argwhere(~np.isfinite(points))[0]
        raise InputError(f"parameter '{names[column]}' is {points[row, column]}")
    return points


def _in_order_of_names(values: Any, names: Sequence[str]) -> Any:
    """Read whatever has labels into an array in the order of `names`. The rest passes unchanged."""
    if isinstance(values, str | os.PathLike):
        return read_points(values, names)

    is_the_only_column = len(names) == 1 and getattr(values, "name", None) == names[0]
    if is_the_only_column:  # A Series, whose labels are those of rows and not of parameters.
        return values

    pairs = labelled_items(values)
    if pairs is not None:
        # An unknown key of a mapping is a slip, but a row of a table may well have more columns.
        is_wider_row = not isinstance(values, Mapping) and set(names) < dict(pairs).keys()
        if is_wider_row:
            pairs = [(name, value) for name, value in pairs if name in names]
        return _from_pairs(pairs, names)

    if hasattr(values, "index") and hasattr(values, "columns"):  # A DataFrame of pandas.
        names_its_rows = any(name in values.index for name in names)
        names_its_columns = any(name in values.columns for name in names)
        if names_its_rows and not names_its_columns:
            values = values.T

    if isinstance(values, list | tuple) and values and hasattr(values[0], "name"):
        # Several Series are columns if they are named for parameters, and else each is a point.
        named_series = [(str(getattr(series, "name", "")), series) for series in values]
        if any(name in names for name, _ in named_series):
            return ArrayTable("the table", named_series, names, ()).numbers(names)

    columns = labelled_columns(values)
    if columns is not None:
        return ArrayTable("the table", columns, names, ()).numbers(names)
    return values


def _from_pairs(pairs: list[tuple[Any, Any]], names: Sequence[str]) -> Any:
    """The array for pairs (name, a value or a column). A single value holds for every point."""
    by_name = dict(pairs)
    for name in by_name:
        if name not in names:
            raise InputError(f"unknown parameter '{name}'; {suggestion(str(name), names)}")
    missing = [name for name in names if name not in by_name]
    if missing:
        raise MissingValues(f"no value for the parameter(s) {', '.join(missing)}", missing)
    if len(by_name) < len(pairs):
        raise InputError("a parameter is given twice")

    # pandas would pair the entries of Series by their labels, and NumPy pairs them by position.
    indices = [column.index for column in by_name.values() if has_pandas_index(column)]
    if not all(index.equals(indices[0]) for index in indices):
        raise InputError("the parameters' Series have different indices; join them in one table")
    for name in names:
        if np.ma.is_masked(by_name[name]):
            raise InputError(f"parameter '{name}' has masked entries")
    try:
        columns = [np.asarray(by_name[name]) for name in names]
        return np.transpose(np.broadcast_arrays(*columns))
    except ValueError as error:
        raise InputError("the parameters have different numbers of values") from error


def _with_defaults(values: Any, box: ParameterBox, missing: Sequence[str]) -> Floats | None:
    """The points with defaults for the parameters that `values` lack, or None if those fall short.

    One parameter with a default at a time is no longer asked for, until the values can be read.
    It is one that the last attempt named as `missing`. Values without labels name none, and then it
    is the last in the problem's order.
    """
    asked_for = list(box.names)
    # Only an empty mapping may leave out everything. A table must give at least one parameter.
    may_omit_all = isinstance(values, Mapping) and not values
    while len(asked_for) > 1 or may_omit_all:
        suspects = missing or list(reversed(asked_for))
        omissible = [name for name in suspects if name in box.defaults]
        if not omissible:
            break
        asked_for.remove(omissible[0])
        try:
            given = _as_array(values, asked_for)
        except MissingValues as error:
            missing = error.names
            continue

        defaults = {name: value for name, value in box.defaults.items() if name not in asked_for}
        clauses = [f"{name}, so it is {value:g}" for name, value in defaults.items()]
        warn(f"no value is given for {', '.join(clauses)}")
        by_name = defaults | dict(zip(asked_for, given.T, strict=True))
        columns = np.broadcast_arrays(*(by_name[name] for name in box.names))
        return np.column_stack(columns)
    return None
