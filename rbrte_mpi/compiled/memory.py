"""Arrays that start on a cache line, so that no vector load straddles two."""

import math

import numpy as np

from rbrte_mpi.arrays import Floats

_LINE = 8  # Doubles in a cache line.


def aligned_zeros(shape: tuple[int, ...]) -> Floats:
    """Like `np.zeros`, which takes memory from the system only where it is first touched."""
    size = math.prod(shape)
    padded = np.zeros(size + _LINE)
    start = -padded.ctypes.data // 8 % _LINE
    return padded[start : start + size].reshape(shape)
