"""The array types that annotations use."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Integers = NDArray[np.integer[Any]]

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
