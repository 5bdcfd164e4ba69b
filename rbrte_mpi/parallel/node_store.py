"""Hold arrays that are the same on all ranks only once for each node.

A node's first rank makes a file in memory that has no name, and the others map it through /proc.
Such a file needs no folder and no clean-up: it goes with its last array, also after `kill -9`.
MPI's shared windows would have to be freed by all ranks together, while a model's arrays outlive
its training. A rank that may not map the file, as in some containers, keeps arrays of its own.
"""

import mmap
import os
import platform
import uuid
from contextlib import ExitStack, suppress
from typing import NamedTuple

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.parallel.communicator import Communicator

LEAST_SHARED_BYTES = 2**16  # A smaller array is not worth the wait for the node's first rank.
# A file has room for so many arrays like its first, as each takes one of a process's descriptors.
# Room that is not used takes no memory.
_ARRAYS_IN_A_FILE = 32


class _MemoryFile(NamedTuple):
    path: str
    name: str  # Tells it from whatever another process may have at that path.


class NodeStore:
    """Construction and `keep` are collective."""

    def __init__(self, communicator: Communicator) -> None:
        self._communicator = communicator
        own_node = platform.node()
        self._first_rank = communicator.gather_objects(own_node).index(own_node)
        self._free_entries = 0
        self._room: Floats | None = None  # Those entries, if this rank could map them.

    def keep(self, array: Floats) -> Floats:
        """An equal array in the node's memory. All ranks must give the same, and none change it."""
        communicator = self._communicator
        if communicator.size == 1 or array.nbytes < LEAST_SHARED_BYTES:
            return array
        if array.size > self._free_entries:
            self._free_entries = _ARRAYS_IN_A_FILE * array.size
            self._room = self._shared_room(self._free_entries)
        self._free_entries -= array.size

        kept = array
        if self._room is not None:
            kept = self._room[: array.size].reshape(array.shape)
            self._room = self._room[array.size :]
            if communicator.rank == self._first_rank:
                kept[...] = array
        communicator.check_for_errors()  # No rank may read before the first has written.
        return kept

    def _shared_room(self, entries: int) -> Floats | None:
        """New room, or None on a rank that cannot have its node's."""
        communicator = self._communicator
        size_in_bytes = entries * np.dtype(float).itemsize
        with ExitStack() as open_files:
            own_file = room = None
            if communicator.rank == self._first_rank:
                with suppress(OSError, AttributeError):  # Only Linux has such files.
                    name = f"rbrte-{uuid.uuid4().hex}"
                    descriptor = os.memfd_create(name)
                    open_files.callback(os.close, descriptor)
                    os.ftruncate(descriptor, size_in_bytes)
                    room = np.frombuffer(mmap.mmap(descriptor, size_in_bytes))
                    own_file = _MemoryFile(f"/proc/{os.getpid()}/fd/{descriptor}", name)
            file = communicator.gather_objects(own_file)[self._first_rank]
            if room is None and file is not None:
                room = _mapped(file, size_in_bytes)
            communicator.check_for_errors()  # The path must last until all have opened it.
        return room


def _mapped(file: _MemoryFile, size_in_bytes: int) -> Floats | None:
    with suppress(OSError):
        if file.name in os.readlink(file.path):
            with open(file.path, "r+b") as opened:
                return np.frombuffer(mmap.mmap(opened.fileno(), size_in_bytes))
    return None
