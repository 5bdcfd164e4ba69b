"""The collective error check, which turns an exception on one rank into an exception on all.

The trouble. A rank that raises skips its next collective call, and MPI lets the other ranks wait
in that call for ever.

The method. Every collective of `Communicator` begins with the same small reduction, the *check*,
in which each rank says whether it has failed. So wherever the healthy ranks have got to, the next
thing that they do together is a check, and the failed rank need not know which one. It joins one
check from its exception handler and broadcasts its message, and all ranks raise:

    with communicator.failing_together():
        values = read_my_part()     # Rank 1 raises. On leaving the block it joins one check.
        communicator.sum(values)    # The other ranks come to that check here, and raise too.

If no collective is left in the block, they meet in the check with which the block ends. The rank
that failed raises its own exception, with its traceback. The others raise the copy that `portable`
describes. Afterwards the ranks are in step again, and the communicator can be used as before.

The rules that keep the ranks in step:

1. Put all collective work inside `failing_together`, and have every rank enter the block. Blocks
   may be nested: an error that all ranks already raise is not announced a second time.
2. Use the block of the communicator on which the others will wait. A check on all ranks does not
   meet a check within a team, so a team's work needs `team.failing_together()`.
3. To recover from an error, catch it *outside* a block, where every rank has it. A handler inside
   the block runs on the failed rank alone, so it must not skip or add any collective call. The
   same holds for `finally`. Catch only classes that `portable` keeps, as the other ranks see no
   others, and raise a replacement with `raise ... from error`.
4. Call `check_for_errors()` just before any collective that does not go through `Communicator`,
   such as one of PETSc or of `mpi_comm`, and do nothing that can fail between the two.
5. Between the check and the messages that follow it, nothing may fail either. So a new method of
   `Communicator` allocates and pickles first, and checks last.

Only an `Exception` is announced, and so neither `KeyboardInterrupt` nor `SystemExit`.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from rbrte_mpi.errors import ConvergenceError, CriticalError, InputError, RbrteError
from rbrte_mpi.parallel.launch import start_mpi

StrandedHandler = Callable[[BaseException], None]

# How long a failed rank waits for the others before it counts as stranded. Waiting longer gives
# busy ranks more time to end in good order, and keeps a job that hangs on its nodes for longer.
_PATIENCE_SECONDS = 5.0
# The ranks' waits are spread over this time, so that one speaks first when several are stranded.
_STAGGER_SECONDS = 2.0
# An error's text travels in one message. No text meant for a reader comes near this length.
_LONGEST_TEXT = 2**20
# The attribute of an exception that holds the MPI communicator whose ranks all raise it.
_RAISED_BY_ALL_OF = "_raised_by_all_of"
# Each class comes before its base classes, so the first that fits is the most specific.
_PORTABLE_CLASSES = (CriticalError, InputError, ConvergenceError, RbrteError)


def portable(error: BaseException, rank: int) -> tuple[type[RbrteError], str]:
    """The class and the text with which other ranks raise the error of `rank`.

    An arbitrary exception may not survive pickling, so only these two are sent. An error for users
    keeps its text and the class that sets the exit status. Any other becomes a plain `RbrteError`
    that names the rank.
    """
    for error_class in _PORTABLE_CLASSES:
        if isinstance(error, error_class):
            return error_class, str(error)
    return RbrteError, f"rank {rank} failed with {type(error).__name__}: {error}"


class ErrorCheck:
    """Both sides of the check, on an MPI communicator of at least two ranks.

    The healthy ranks call `raise_if_any_failed`, and a failed one answers from `announcing`.
    `stranded` is as in `Communicator`.
    """

    def __init__(self, mpi_comm: Any, stranded: StrandedHandler | None) -> None:
        self._mpi = start_mpi()
        self._mpi_comm = mpi_comm
        self._stranded = stranded
        self._rank: int = mpi_comm.rank
        self._size: int = mpi_comm.size

    def raise_if_any_failed(self) -> None:
        """Join a check as a healthy rank, and raise the error of the lowest rank that failed."""
        # Each failed rank offers its number to a minimum, and each healthy one this larger number.
        nobody = self._size
        failed_rank = self._minimum(nobody)
        if failed_rank == nobody:
            return
        error_class, text = self._mpi_comm.bcast(None, root=failed_rank)
        error = error_class(text)
        setattr(error, _RAISED_BY_ALL_OF, self._mpi_comm)
        raise error

    @contextmanager
    def announcing(self) -> Iterator[None]:
        """If the block raises, join one check as a failed rank, and then let the error go on.

        A block that succeeds communicates nothing, so a check must follow it.
        """
        try:
            yield
        except Exception as error:
            if not self._is_raised_by_all(error):
                self._announce(error)
            raise

    def _minimum(self, offer: int) -> int:
        lowest = np.array([offer], dtype=np.int32)
        self._mpi_comm.Allreduce(self._mpi.IN_PLACE, lowest, op=self._mpi.MIN)
        return int(lowest[0])

    def _is_raised_by_all(self, error: BaseException) -> bool:
        """Whether the error, or one that it replaces, has been through a check of these ranks.

        The other ranks are then leaving too, and would not come to a second check.
        """
        link: BaseException | None = error
        while link is not None:
            if getattr(link, _RAISED_BY_ALL_OF, None) is self._mpi_comm:
                return True
            link = link.__cause__
        return False

    def _announce(self, error: Exception) -> None:
        error_class, text = portable(error, self._rank)
        with self._alarm_if_stranded(error):
            failed_rank = self._minimum(self._rank)
            # If a lower rank failed too, its error is the one that the healthy ranks get.
            self._mpi_comm.bcast((error_class, text[:_LONGEST_TEXT]), root=failed_rank)
        setattr(error, _RAISED_BY_ALL_OF, self._mpi_comm)

    @contextmanager
    def _alarm_if_stranded(self, error: Exception) -> Iterator[None]:
        """Call `stranded` if the block takes too long. A thread does, as this one waits in MPI."""
        if self._stranded is None:
            yield
            return
        delay = _PATIENCE_SECONDS + _STAGGER_SECONDS * self._rank / self._size
        alarm = threading.Timer(delay, self._stranded, [error])
        alarm.start()
        try:
            yield
        finally:
            alarm.cancel()
