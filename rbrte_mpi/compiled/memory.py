"""Arrays that start on a cache line, so that no vector load straddles two."""

import math
import mmap
from contextlib import suppress

import numpy as np

from rbrte_mpi.arrays import Floats

_HUGE_PAGE = 2**21
_NO_RESERVE = 0x4000  # Linux's MAP_NORESERVE.
_LINE = 8  # Doubles in a cache line.


def reserved(shape: tuple[int, ...]) -> Floats:
    """Zeros that take memory only where they are written, and so may outnumber what fits."""
    size = 8 * math.prod(shape)
    if size < _HUGE_PAGE:
        array = aligned_empty(shape)
        array.fill(0)
        return array
    memory = mmap.mmap(-1, size, mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | _NO_RESERVE)
    with suppress(OSError):
        memory.madvise(mmap.MADV_HUGEPAGE)
    return np.frombuffer(memory).reshape(shape)


def aligned_empty(shape: tuple[int, ...]) -> Floats:
    """Like `np.empty`, which takes memory only where it is first touched, and in huge pages."""
    size = math.prod(shape)
    padded = np.empty(size + _LINE)
    start = -padded.ctypes.data // 8 % _LINE
    return padded[start : start + size].reshape(shape)
