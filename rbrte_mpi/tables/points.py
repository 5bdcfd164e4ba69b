"""Parameter points, from whatever a user has them in. What has names is read by its names."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rbrte_mpi.arguments import labelled_columns, labelled_items
from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import InputError, MissingValues, suggestion, warn
from rbrte_mpi.problem.parameters import ParameterBox
from rbrte_mpi.tables.array_table import ArrayTable
from rbrte_mpi.tables.reading import read_points


def _from_mapping(pairs: list[tuple[Any, Any]], names: Sequence[str]) -> Any:
    values = dict(pairs)
    for name in values:
        if name not in names:
            raise InputError(f"unknown parameter '{name}'; {suggestion(str(name), names)}")
    if missing := [name for name in names if name not in values]:
        raise MissingValues(f"no value for the parameter(s) {', '.join(missing)}", missing)
    if len(values) < len(pairs):
        raise InputError("a parameter is given twice")
    indices = [v.index for v in values.values() if hasattr(getattr(v, "index", 0), "equals")]
    if not all(index.equals(indices[0]) for index in indices):
        raise InputError("the parameters' Series have different indices; join them in one table")
    if masked := [name for name in names if np.ma.is_masked(values[name])]:
        raise InputError(f"parameter '{masked[0]}' has masked entries")
    try:
        return np.transpose(np.broadcast_arrays(*(np.asarray(values[name]) for name in names)))
    except ValueError as error:
        raise InputError("the parameters have different numbers of values") from error


def _unlabelled(values: Any, names: Sequence[str]) -> Any:
    if isinstance(values, str | os.PathLike):
        return read_points(values, names)
    if len(names) == 1 and getattr(values, "name", None) == names[0]:
        return values  # A column, whose labels are those of its rows.
    if (pairs := labelled_items(values)) is not None:
        if not isinstance(values, Mapping) and set(names) < dict(pairs).keys():
            pairs = [pair for pair in pairs if pair[0] in names]  # A row of a wider table.
        return _from_mapping(pairs, names)
    if hasattr(values, "index") and hasattr(values, "columns"):
        by_rows, by_columns = (any(n in x for n in names) for x in (values.index, values.columns))
        values = values.T if by_rows and not by_columns else values
    if isinstance(values, list | tuple) and values and hasattr(values[0], "name"):
        series = [(str(getattr(column, "name", "")), column) for column in values]
        if any(name in names for name, _ in series):
            return ArrayTable("the table", series, names, ()).numbers(names)
    if (columns := labelled_columns(values)) is not None:
        return ArrayTable("the table", columns, names, ()).numbers(names)
    return values


def _as_array(values: Any, names: Sequence[str]) -> Floats:
    if type(values) is not np.ndarray or values.dtype.names:
        values = _unlabelled(values, names)
    try:
        given = np.asarray(values)
        if given.dtype.kind in "cmM" or values is None or np.ma.is_masked(values):
            raise TypeError(f"got {values!r:.60}")
        points = given.astype(float, order="C")
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"parameter values must be real numbers: {error}") from error
    if points.ndim < 2:
        points = points.reshape((-1, 1) if len(names) == 1 else (1, -1))
    if points.ndim > 2 or points.shape[1] != len(names):
        raise MissingValues(
            f"expected {len(names)} parameter value(s) ({', '.join(names) or 'none'}), "
            f"but got an array of shape {given.shape}"
        )
    if np.count_nonzero(np.isfinite(points)) < points.size:  # Quicker than all() on one point.
        row, column = np.argwhere(~np.isfinite(points))[0]
        raise InputError(f"parameter '{names[column]}' is {points[row, column]}")
    return points


def _with_defaults(values: Any, box: ParameterBox, error: MissingValues) -> Floats | None:
    """Values without names may leave out those with a default from the last one back."""
    names = list(box.names)
    while len(names) > 1 or (isinstance(values, Mapping) and not values):
        lacking = [x for x in error.names or names[::-1] if x in box.defaults]
        if not lacking:
            break
        names.remove(lacking[0])
        try:
            given = dict(zip(names, _as_array(values, names).T, strict=True))
        except MissingValues as next_error:
            error = next_error
            continue
        absent = {name: x for name, x in box.defaults.items() if name not in given}
        said = ", ".join(f"{name}, so it is {x:g}" for name, x in absent.items())
        warn(f"no value is given for {said}")
        return np.column_stack(np.broadcast_arrays(*((absent | given)[x] for x in box.names)))
    return None


def as_points(values: Any, box: ParameterBox) -> Floats:
    """A new (n, d) array, from a table or its path, a mapping, a vector or an (n, d) array."""
    try:
        return _as_array(values, box.names)
    except MissingValues as error:
        if (points := _with_defaults(values, box, error)) is None:
            raise
        return points


def named_values(values: Any, box: ParameterBox) -> dict[str, float]:
    """Values for some of the parameters, each under its name."""
    if (pairs := labelled_items(values)) is None:
        raise InputError(
            f"expected names with values, such as {box.names[0]}=1; got {values!r:.60}"
        )
    whole = box.named(as_point(box.named(box.centre) | dict(pairs), box))
    return {name: whole[name] for name, _ in pairs}


def as_point(values: Any, box: ParameterBox) -> Floats:
    """Like `as_points`, for exactly one. None means the centre."""
    points = box.centre[None] if values is None else as_points(values, box)
    if len(points) != 1:
        raise InputError(f"expected one parameter point, but got {len(points)}")
    return points[0]
