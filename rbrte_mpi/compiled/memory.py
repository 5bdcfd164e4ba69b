"""Arrays that start on a cache line, so that no vector load straddles two."""

import math

import numpy as np

from rbrte_mpi.arrays import Floats

_LINE = 8  # Doubles in a cache line.


def aligned_empty(shape: tuple[int, ...]) -> Floats:
    """Like `np.empty`, which takes memory only where it is first touched, and in huge pages."""
    size = math.prod(shape)
    padded = np.empty(size + _LINE)
    start = -padded.ctypes.data // 8 % _LINE
    return padded[start : start + size].reshape(shape)
