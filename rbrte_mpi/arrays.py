"""The types of arrays, the names of the axes, and small helpers that every layer uses."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Integers = NDArray[np.integer[Any]]

AXES = ("x", "y", "z")
EPSILON = float(np.finfo(float).eps)

# Doubles reach from about 1e-308 to 1e308. The square of a norm between these two, and every term
# that matters in it, stays well inside that range.
_SMALLEST_SAFE_NORM = 1e-140
_LARGEST_SAFE_NORM = 1e140


def row_norms(rows: Floats) -> Floats:
    """The Euclidean norms along the last axis, also where squares would overflow or underflow.

    The few extreme rows are done again with `hypot`, which is safe but slow.
    """
    with np.errstate(all="ignore"):
        norms = np.sqrt(np.einsum("...i,...i->...", rows, rows))
        is_extreme = (norms < _SMALLEST_SAFE_NORM) | (norms > _LARGEST_SAFE_NORM)
        if is_extreme.any():
            norms[is_extreme] = np.hypot.reduce(rows[is_extreme], axis=-1, initial=0)
    return norms


def number_or_none(value: float) -> float | None:
    """The value for JSON, which has neither NaN nor infinity."""
    return float(value) if math.isfinite(value) else None


def named_by_group(name: str, field: Floats, axes: int) -> list[tuple[str, Floats]]:
    """The named arrays, each of `axes` axes, under which a field is written to a file.

    A field with that many axes stands for itself. One with an axis of energy groups in front gives
    its sum over the groups as NAME, and then each group as NAME_group_1, NAME_group_2 and so on.
    """
    if field.ndim == axes:
        return [(name, field)]
    named = [(name, field.sum(axis=0))]
    for number, group_field in enumerate(field, start=1):
        named.append((f"{name}_group_{number}", group_field))
    return named
