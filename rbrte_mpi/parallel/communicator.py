"""The ranks that work on one task, and how they fail together.

Every collective here begins with a roll call: a reduction of one flag. A rank that raises inside
`failing_together` answers the next roll call with its error, so the others raise too instead of
waiting for it.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import numpy as np

from rbrte_mpi.arrays import Floats, Integers
from rbrte_mpi.errors import ConvergenceError, CriticalError, InputError, RbrteError
from rbrte_mpi.parallel.launch import start_mpi, world
from rbrte_mpi.parallel.partition import batches, share
from rbrte_mpi.timing import Stopwatch

T = TypeVar("T")

MESSAGE_LENGTH = 2**24  # Doubles in one message: 128 MB, far below MPI's limit of 2 GB.
_PATIENCE = 5.0  # Seconds that a failed rank waits for the roll call before `stranded` runs.
_SHARED = "_known_to"  # The communicator whose ranks all raise this error.


@cache
def _private_key() -> int:
    return start_mpi().Comm.Create_keyval(delete_fn=lambda comm, key, private: private.Free())


def _private_copy(comm: Any) -> Any:
    """A duplicate that lives as long as `comm`, so our messages never meet the caller's."""
    if comm.Get_attr(_private_key()) is None:
        comm.Set_attr(_private_key(), comm.Dup())
    return comm.Get_attr(_private_key())


def portable(error: BaseException, rank: int) -> tuple[type[RbrteError], str]:
    for kind in (CriticalError, InputError, ConvergenceError, RbrteError):
        if isinstance(error, kind):
            return kind, str(error)
    return RbrteError, f"rank {rank} failed with {type(error).__name__}: {error}"


class Communicator:
    """An MPI communicator, or a lone process without MPI. All methods are collective.

    `stranded(error)` is called, on another thread, if this rank has failed and the others do not
    come to the roll call: they are then inside another library's collective, or busy for long.
    """

    def __init__(
        self, comm: Any = None, stranded: Callable[[BaseException], None] | None = None
    ) -> None:
        self.rank: int = 0 if comm is None else comm.rank
        self.size: int = 1 if comm is None else comm.size
        self.mpi_comm: Any = _private_copy(comm) if self.size > 1 else None
        self.stopwatch = Stopwatch()
        self._stranded = stranded
        self._mpi: Any = start_mpi() if self.size > 1 else None

    @classmethod
    def of(cls, comm: Any) -> "Communicator":
        """The team of an API call's `comm` argument; None means all ranks."""
        if not (comm is None or isinstance(comm, Communicator) or hasattr(comm, "Allreduce")):
            raise InputError(f"comm must be an mpi4py communicator, but is {comm!r:.60}")
        return comm if isinstance(comm, Communicator) else cls(world() if comm is None else comm)

    def subset(self, comm: Any) -> "Communicator":
        """Of some of these ranks. It is collective over them."""
        communicator = Communicator(comm, self._stranded)
        communicator.stopwatch = self.stopwatch
        return communicator

    def share(self, count: int) -> slice:
        """This rank's part of `count` items. Not collective."""
        return share(count, self.size, self.rank)

    def _first_failure(self, error: BaseException | None) -> RbrteError | None:
        first = np.array([self.size if error is None else self.rank], dtype=np.int32)
        self.mpi_comm.Allreduce(self._mpi.IN_PLACE, first, op=self._mpi.MIN)
        if first[0] == self.size:
            return None
        kind, message = self.mpi_comm.bcast(
            error and portable(error, self.rank), root=int(first[0])
        )
        return kind(message)

    def check_for_errors(self) -> None:
        """Raise if any rank has failed. Call it before another library's collective."""
        if self.size > 1 and (failure := self._first_failure(None)):
            setattr(failure, _SHARED, self.mpi_comm)
            raise failure

    @contextmanager
    def failing_together(self) -> Iterator[None]:
        """Make an exception that any rank raises in the block leave it on all ranks."""
        try:
            yield
        except Exception as error:
            if self.size > 1 and getattr(error, _SHARED, None) is not self.mpi_comm:
                self._announce(error)
            raise
        self.check_for_errors()

    def _announce(self, error: Exception) -> None:
        # Staggered, so that one rank speaks when several are stranded.
        delay = _PATIENCE + 2 * self.rank / self.size
        alarm = threading.Timer(delay, self._stranded or (lambda _: None), [error])
        alarm.start()
        try:
            self._first_failure(error)
        finally:
            alarm.cancel()
        setattr(error, _SHARED, self.mpi_comm)

    @contextmanager
    def _communicating(self) -> Iterator[None]:
        with self.stopwatch.phase("communication"):
            self.check_for_errors()
            yield

    def _reduce(self, values: Any, operation: str) -> Floats:
        values = np.require(values, dtype=float, requirements="C")
        if self.size > 1:
            flat = values.reshape(-1)
            with self._communicating():
                for part in batches(flat.size, MESSAGE_LENGTH):
                    self.mpi_comm.Allreduce(
                        self._mpi.IN_PLACE, flat[part], getattr(self._mpi, operation)
                    )
        return values

    def sum(self, values: Any) -> Floats:
        """The elementwise sum over ranks. It may overwrite `values`."""
        return self._reduce(values, "SUM")

    def max(self, value: float) -> float:
        return float(self._reduce(value, "MAX"))

    def min(self, value: float) -> float:
        return float(self._reduce(value, "MIN"))

    def dot(self, left: Floats, right: Floats) -> float:
        """The inner product of two distributed vectors."""
        return float(self.sum(np.vdot(left, right)))

    def norm(self, vector: Floats) -> float:
        with np.errstate(over="ignore"):
            square = self.dot(vector, vector)
        if 1e-200 < square < np.inf or np.isnan(square):
            return square**0.5
        largest = self.max(np.abs(vector).max(initial=0))
        if not 0 < largest < np.inf:
            return largest
        return largest * self.dot(vector / largest, vector / largest) ** 0.5

    def join(self, local: Floats, starts: Integers) -> Floats:
        """All ranks' rows, stacked on every rank. Rank r holds rows starts[r] to starts[r + 1]."""
        if self.size == 1:
            return local
        whole = np.empty((starts[-1], *local.shape[1:]))
        whole[starts[self.rank] : starts[self.rank + 1]] = local
        flat = whole.reshape(-1)
        bounds = starts * int(np.prod(local.shape[1:]))
        with self._communicating():
            for part in batches(flat.size, MESSAGE_LENGTH):
                within = np.clip(bounds, part.start, part.stop) - part.start
                self.mpi_comm.Allgatherv(
                    self._mpi.IN_PLACE, [flat[part], (np.diff(within), within[:-1])]
                )
        return whole

    def fill_halo(self, whole: Floats, starts: Integers, width: int) -> None:
        """Give this rank the `width` rows of `whole` on either side of its own, as in `join`."""
        if self.size == 1:
            return

        def wanted(rank: int, owner: int) -> Floats:
            low, high = starts[rank] - width, starts[rank + 1] + width
            return whole[max(low, starts[owner]) : max(min(high, starts[owner + 1]), 0)]

        with self._communicating():
            others = [rank for rank in range(self.size) if rank != self.rank]
            requests = [
                self.mpi_comm.Irecv(x, r) for r in others if (x := wanted(self.rank, r)).size
            ]
            requests += [
                self.mpi_comm.Isend(x, r) for r in others if (x := wanted(r, self.rank)).size
            ]
            self._mpi.Request.Waitall(requests)

    def gather_objects(self, value: T) -> list[T]:
        """Every rank's small object, on every rank."""
        if self.size == 1:
            return [value]
        with self._communicating():
            return self.mpi_comm.allgather(value)

    def from_root(self, function: Callable[[], T], root: int = 0) -> T:
        """Call `function` on one rank alone, and give its result, of less than 2 GB, to all."""
        result = function() if self.rank == root else None
        if self.size > 1:
            with self._communicating():
                result = self.mpi_comm.bcast(result, root)
        return result  # type: ignore[return-value]

    def array_from_root(self, function: Callable[[], Floats]) -> Floats:
        """Like `from_root`, for an array of any size."""
        array = function() if self.rank == 0 else np.empty(0)
        shape = self.from_root(lambda: array.shape)
        starts = np.array([0] + [shape[0]] * self.size)
        return self.join(array if self.rank == 0 else np.empty((0, *shape[1:])), starts)

    def send(self, array: Floats, rank: int) -> None:
        """Not collective: `rank` must call `receive`."""
        flat = np.ascontiguousarray(array).reshape(-1)
        for part in batches(flat.size, MESSAGE_LENGTH):
            self.mpi_comm.Send(flat[part], dest=rank)

    def receive(self, shape: tuple[int, ...], rank: int) -> Floats:
        array = np.empty(shape)
        for part in batches(array.size, MESSAGE_LENGTH):
            self.mpi_comm.Recv(array.reshape(-1)[part], source=rank)
        return array

    def funnel(self, local: Floats, write: Callable[[slice, Floats], None]) -> None:
        """Call `write(rows, values)` on rank 0 for each rank's rows in turn.

        Rank 0 never holds more than one other rank's share.
        """
        counts = self.gather_objects(len(local))
        if self.rank > 0:
            self.send(local, 0)
            return
        failure, start = None, 0
        for rank, count in enumerate(counts):
            values = local if rank == 0 else self.receive((count, *local.shape[1:]), rank)
            try:
                if count and failure is None:
                    write(slice(start, start + count), values)
            except Exception as error:  # The other ranks are sending, so go on receiving.
                failure = error
            start += count
        if failure is not None:
            raise failure
