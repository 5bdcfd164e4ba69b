"""The ranks that work on one task, and every message that passes between them.

`Communicator` adds three things to mpi4py:

- An exception on one rank is raised on all, where it would otherwise hang the job. Read the rules
  in `error_check.py` before you write collective code.
- Arrays and objects may have any size. Before version 4, MPI counts a message's items in a 32-bit
  integer, so that a pickle must stay below 2 GiB. Here, whatever is long travels in pieces.
- A lone process takes the same calls, and never starts MPI.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from typing import Any, NamedTuple, TypeVar

import numpy as np

from rbrte_mpi.arrays import Floats, Integers
from rbrte_mpi.errors import InputError
from rbrte_mpi.parallel.error_check import ErrorCheck, StrandedHandler
from rbrte_mpi.parallel.launch import start_mpi, world
from rbrte_mpi.parallel.partition import batches, share
from rbrte_mpi.parallel.pickling import Bytes, pickle_in_parts, unpickle_parts
from rbrte_mpi.timing import Stopwatch

T = TypeVar("T")

# The most items, doubles or bytes, in one message. That is at most 128 MiB: far below MPI's limit,
# and long enough for the cost of starting a message not to matter.
MESSAGE_LENGTH = 2**24
# Squares lose digits to underflow below 1e-308. In a sum above this, such terms do not count.
_SMALLEST_SAFE_SQUARE = 1e-200


class _Envelope(NamedTuple):
    """The first message about an object: all of a small one, or what to expect of a large one."""

    small_pickle: bytes  # Empty for a large object.
    part_lengths: list[int]  # In bytes. Empty for a small object.


@cache
def _private_copy_key() -> int:
    """The key of the MPI attribute under which a communicator holds our duplicate of it."""

    def free_copy(comm: Any, key: int, private_copy: Any) -> None:
        private_copy.Free()

    return start_mpi().Comm.Create_keyval(delete_fn=free_copy)


def _private_copy(comm: Any) -> Any:
    """A duplicate that lives as long as `comm`, so that our messages never meet the caller's.

    It is made once, as MPI has only so many communicators. That first call is collective.
    """
    key = _private_copy_key()
    if comm.Get_attr(key) is None:
        comm.Set_attr(key, comm.Dup())
    return comm.Get_attr(key)


def _pieces(array: Any) -> list[Any]:
    """Flat views that cover a C-contiguous array, each short enough for one message."""
    flat = array.reshape(-1)
    return [flat[piece] for piece in batches(flat.size, MESSAGE_LENGTH)]


class Communicator:
    """An MPI communicator, or a lone process without MPI if `comm` is None.

    Every method is collective unless it says otherwise: all ranks must call it, in the same order.
    Use it inside `failing_together`, and branch only on values that all ranks share.

    `stranded(error)` is called, on another thread, if this rank has failed and the others do not
    come to an error check within some seconds. They are then inside another library's collective,
    or busy for long. The command line aborts the job there. Without it, the rank goes on waiting.

    Attributes:
        rank, size: as in MPI.
        mpi_comm: our duplicate of `comm`, for other libraries. None on a lone process.
        stopwatch: counts the time in collectives, waiting included, as the phase "communication".
    """

    def __init__(self, comm: Any = None, stranded: StrandedHandler | None = None) -> None:
        self.rank: int = 0 if comm is None else comm.rank
        self.size: int = 1 if comm is None else comm.size
        self.stopwatch = Stopwatch()
        self.mpi_comm: Any = None
        self._stranded = stranded
        if self.size > 1:
            self.mpi_comm = _private_copy(comm)
            self._mpi = start_mpi()
            self._error_check = ErrorCheck(self.mpi_comm, stranded)

    @classmethod
    def of(cls, comm: Any) -> "Communicator":
        """The communicator for the `comm` argument of an API call, where None means all ranks."""
        if isinstance(comm, Communicator):
            return comm
        if comm is None:
            return cls(world())
        if not hasattr(comm, "Allreduce"):
            raise InputError(f"comm must be an mpi4py communicator, but is {comm!r:.60}")
        return cls(comm)

    def subset(self, comm: Any) -> "Communicator":
        """The communicator of some of these ranks, with the same stopwatch. Collective on them."""
        communicator = Communicator(comm, self._stranded)
        communicator.stopwatch = self.stopwatch
        return communicator

    def share(self, count: int) -> slice:
        """This rank's contiguous part of `count` items. Not collective."""
        return share(count, self.size, self.rank)

    # Failing together.

    @contextmanager
    def failing_together(self) -> Iterator[None]:
        """Make an exception that any rank raises in the block leave the block on all ranks.

        Every rank must enter it. Catch errors around the block, and never around a collective
        call inside it. `error_check.py` gives the method and all the rules.
        """
        with self._announcing_errors():
            yield
        self.check_for_errors()

    def check_for_errors(self) -> None:
        """Raise if any rank has failed. Call it just before another library's collective."""
        if self.size > 1:
            self._error_check.raise_if_any_failed()

    def _announcing_errors(self) -> AbstractContextManager[None]:
        return self._error_check.announcing() if self.size > 1 else nullcontext()

    @contextmanager
    def _communicating(self) -> Iterator[None]:
        """Begin a collective with the error check. Nothing in the block may fail on some ranks."""
        with self.stopwatch.phase("communication"):
            self._error_check.raise_if_any_failed()
            yield

    # Reductions, whose results all ranks get.

    def sum(self, values: Any) -> Floats:
        """The elementwise sum over ranks. It overwrites `values` if they are contiguous doubles."""
        return self._reduce(values, "SUM")

    def max(self, value: float) -> float:
        return float(self._reduce(value, "MAX"))

    def min(self, value: float) -> float:
        return float(self._reduce(value, "MIN"))

    def dot(self, left: Floats, right: Floats) -> float:
        """The inner product of two vectors, of which each rank holds a part."""
        return float(self.sum(np.vdot(left, right)))

    def norm(self, vector: Floats) -> float:
        """The Euclidean norm of a vector of which each rank holds a part.

        Where the squares overflow or underflow, it is m ‖vector / m‖ with m the largest magnitude.
        """
        with np.errstate(over="ignore"):
            square = self.dot(vector, vector)
        if _SMALLEST_SAFE_SQUARE < square < np.inf or np.isnan(square):
            return square**0.5
        largest = self.max(np.abs(vector).max(initial=0))
        if not 0 < largest < np.inf:
            return largest
        scaled = vector / largest
        return largest * self.dot(scaled, scaled) ** 0.5

    def _reduce(self, values: Any, operation_name: str) -> Floats:
        """The operation goes by its name in `mpi4py.MPI`, which a lone process never imports."""
        values = np.require(values, dtype=float, requirements="C")
        if self.size > 1:
            operation = getattr(self._mpi, operation_name)
            with self._communicating():
                for piece in _pieces(values):
                    self.mpi_comm.Allreduce(self._mpi.IN_PLACE, piece, operation)
        return values

    # Arrays of doubles whose rows are shared out. Rank r owns the rows starts[r] to starts[r + 1].

    def join(self, local: Floats, starts: Integers) -> Floats:
        """All ranks' rows, stacked on every rank. A lone process gets `local` itself."""
        if self.size == 1:
            return local
        row_shape = local.shape[1:]
        whole = np.empty((starts[-1], *row_shape))
        whole[starts[self.rank] : starts[self.rank + 1]] = local
        flat = whole.reshape(-1)
        flat_starts = np.asarray(starts, dtype=np.int64) * math.prod(row_shape)
        with self._communicating():
            for piece in batches(flat.size, MESSAGE_LENGTH):
                # Counted from the piece's own start, the displacements fit 32 bits too.
                starts_in_piece = np.clip(flat_starts, piece.start, piece.stop) - piece.start
                counts = np.diff(starts_in_piece)
                displacements = starts_in_piece[:-1]
                self.mpi_comm.Allgatherv(self._mpi.IN_PLACE, [flat[piece], (counts, displacements)])
        return whole

    def fill_halo(self, whole: Floats, starts: Integers, width: int) -> None:
        """Fetch the `width` rows on either side of this rank's own from their owners, in place.

        `whole` is C-contiguous and has room for all ranks' rows. A halo may span several owners.
        """
        if self.size == 1:
            return
        if not whole.flags.c_contiguous:
            raise ValueError("a halo can be filled only in a C-contiguous array")

        def halo_pieces(receiver: int, owner: int) -> list[Floats]:
            first = max(starts[receiver] - width, starts[owner])
            stop = min(starts[receiver + 1] + width, starts[owner + 1])
            return _pieces(whole[first:stop]) if first < stop else []

        others = [rank for rank in range(self.size) if rank != self.rank]
        with self._communicating():
            # MPI keeps the order of messages between two ranks, so the pieces need no tags.
            requests = []
            for other in others:
                for piece in halo_pieces(receiver=self.rank, owner=other):
                    requests.append(self.mpi_comm.Irecv(piece, other))
            for other in others:
                for piece in halo_pieces(receiver=other, owner=self.rank):
                    requests.append(self.mpi_comm.Isend(piece, other))
            self._mpi.Request.Waitall(requests)

    def funnel(self, local: Floats, write: Callable[[slice, Floats], None]) -> None:
        """Call `write(rows, values)` on rank 0 with each rank's rows in turn.

        Rank 0 never holds more than one other rank's share: it receives them all into the same
        room, so `write` must not keep `values`. An error of `write` is raised on rank 0 alone.
        """
        counts = self.gather_objects(len(local))
        if self.rank > 0:
            outgoing = np.ascontiguousarray(local, dtype=float)
            self.check_for_errors()
            self.send(outgoing, 0)
            return

        room = np.empty((max(counts[1:], default=0), *local.shape[1:]))
        self.check_for_errors()
        failure = None
        start = 0
        for rank, count in enumerate(counts):
            if rank == 0:
                values = local
            else:
                values = room[:count]
                self.receive_into(values, rank)
            if count > 0 and failure is None:
                try:
                    write(slice(start, start + count), values)
                except Exception as error:  # The other ranks are sending, so go on receiving.
                    failure = error
            start += count
        if failure is not None:
            raise failure

    def send(self, array: Floats, rank: int) -> None:
        """Send doubles to `rank`, which must call `receive_into`.

        Not collective, and so without an error check: have all ranks call `check_for_errors` first.
        """
        for piece in _pieces(np.ascontiguousarray(array, dtype=float)):
            self.mpi_comm.Send(piece, dest=rank)

    def receive_into(self, array: Floats, rank: int) -> None:
        """Fill a C-contiguous array with what `rank` sends. Not collective, like `send`."""
        for piece in _pieces(array):
            self.mpi_comm.Recv(piece, source=rank)

    # Objects of any size, which travel as pickles.
    #
    # The sender unpickles its object too, so that all ranks have arrays of the same memory layout
    # and go on to round alike. Its large arrays are not copied for that: they share their memory
    # with those that it gave.

    def from_root(self, function: Callable[[], T], root: int = 0) -> T:
        """Call `function` on the rank `root` alone, and give its result to all ranks.

        `function` must call nothing collective. If it fails, or its result cannot be pickled, all
        ranks raise here, even outside `failing_together`.
        """
        if self.size == 1:
            return function()
        own_parts: list[Bytes] = []
        envelope = None
        if self.rank == root:
            with self._announcing_errors():
                own_parts = pickle_in_parts(function())
                envelope = self._envelope(own_parts)
        with self._communicating():
            envelope = self.mpi_comm.bcast(envelope, root)
        return self._deliver(envelope, root, own_parts)

    def array_from_root(self, function: Callable[[], Floats]) -> Floats:
        """Like `from_root`, for an array. Several ranks get it as writable C-contiguous doubles."""
        if self.size == 1:
            return function()
        return self.from_root(lambda: np.require(function(), float, ["C", "WRITEABLE"]))

    def gather_objects(self, value: T) -> list[T]:
        """Every rank's `value`, in the order of the ranks, on every rank.

        If any of them cannot be pickled, all ranks raise here, even outside `failing_together`.
        """
        if self.size == 1:
            return [value]
        with self._announcing_errors():
            own_parts = pickle_in_parts(value)
            own_envelope = self._envelope(own_parts)
        with self._communicating():
            envelopes = self.mpi_comm.allgather(own_envelope)
        return [
            self._deliver(envelope, sender, own_parts) for sender, envelope in enumerate(envelopes)
        ]

    def _envelope(self, parts: list[Bytes]) -> _Envelope:
        """An object counts as small if one like it from every rank would fit in one message."""
        if len(parts) == 1 and parts[0].size * self.size <= MESSAGE_LENGTH:
            return _Envelope(small_pickle=parts[0].tobytes(), part_lengths=[])
        return _Envelope(small_pickle=b"", part_lengths=[part.size for part in parts])

    def _deliver(self, envelope: _Envelope, sender: int, own_parts: list[Bytes]) -> Any:
        """The object of `sender`, whose envelope all ranks have. Collective if it is large."""
        if not envelope.part_lengths:
            return unpickle_parts([np.frombuffer(envelope.small_pickle, dtype=np.uint8)])
        if self.rank == sender:
            parts = own_parts
        else:
            with self._announcing_errors():  # This rank may lack the memory.
                parts = [np.empty(length, dtype=np.uint8) for length in envelope.part_lengths]
        with self._communicating():
            for part in parts:
                for piece in _pieces(part):
                    self.mpi_comm.Bcast(piece, sender)
        return unpickle_parts(parts)
