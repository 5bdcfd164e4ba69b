"""Arrays of doubles that start on a cache line, so that no load of lanes straddles two."""

import math
import mmap
from contextlib import suppress

import numpy as np

from rbrte_mpi.arrays import Floats

_DOUBLE_BYTES = 8
_CACHE_LINE_BYTES = 64
_HUGE_PAGE_BYTES = 2**21
_MOST_SPARE = 3  # A `Scratch` gives back its room if that is more than so many times too large.
# Linux's flag that maps memory without setting any aside. Python 3.11's `mmap` does not name it.
_MAP_NORESERVE = 0x4000


def reserved(shape: tuple[int, ...]) -> Floats:
    """Zeros that take memory only where they are written, and so may outnumber what fits.

    It is room for an array that grows to an unknown length, without ever being copied. A large one
    is mapped straight from the system, which hands out each page, zeroed, when it is first touched.
    """
    size_in_bytes = _DOUBLE_BYTES * math.prod(shape)
    if size_in_bytes < _HUGE_PAGE_BYTES:
        return aligned_zeros(shape)
    no_file = -1
    flags = mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | _MAP_NORESERVE
    memory = mmap.mmap(no_file, size_in_bytes, flags)
    with suppress(OSError):  # Huge pages mean fewer page faults, but the system may have none.
        memory.madvise(mmap.MADV_HUGEPAGE)
    return np.frombuffer(memory).reshape(shape)


def aligned_zeros(shape: tuple[int, ...]) -> Floats:
    """Like `np.zeros`, but aligned."""
    array = aligned_empty(shape)
    array.fill(0)
    return array


def aligned_empty(shape: tuple[int, ...]) -> Floats:
    """Like `np.empty`, but aligned: a view into an array that is one cache line longer."""
    size = math.prod(shape)
    padded = np.empty(size + _CACHE_LINE_BYTES // _DOUBLE_BYTES)
    address = padded.ctypes.data
    bytes_to_next_line = -address % _CACHE_LINE_BYTES
    start = bytes_to_next_line // _DOUBLE_BYTES
    return padded[start : start + size].reshape(shape)


class Scratch:
    """Room that is used again and again, as fresh memory costs several times a pass over it."""

    def __init__(self) -> None:
        self._room = np.empty(0)

    def array(self, shape: tuple[int, ...]) -> Floats:
        """An array with any contents. It is good until the next is asked for."""
        size = math.prod(shape)
        if not size <= self._room.size <= _MOST_SPARE * size:
            self._room = np.empty(size)
        return self._room[:size].reshape(shape)
