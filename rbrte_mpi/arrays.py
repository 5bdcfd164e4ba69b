"""Array types, the names of the axes, and norms that do not overflow."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Integers = NDArray[np.integer[Any]]

AXES = ("x", "y", "z")
EPSILON = float(np.finfo(float).eps)


def row_norms(rows: Floats) -> Floats:
    """Along the last axis, also where the squares would overflow or underflow."""
    with np.errstate(all="ignore"):
        norms = np.sqrt(np.einsum("...i,...i->...", rows, rows))
        if (is_extreme := (norms < 1e-140) | (norms > 1e140)).any():
            norms[is_extreme] = np.hypot.reduce(rows[is_extreme], axis=-1, initial=0)
    return norms


def number_or_none(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def named_by_group(name: str, field: Floats, axes: int) -> list[tuple[str, Floats]]:
    """A field of so many axes. With one more in front: the sum over those groups, and then each."""
    if field.ndim == axes:
        return [(name, field)]
    return [
        (name, field.sum(axis=0)),
        *((f"{name}_group_{g}", x) for g, x in enumerate(field, start=1)),
    ]
