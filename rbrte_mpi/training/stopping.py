"""Stop a training early, on all ranks together."""

import time
from collections.abc import Callable

from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.reduction.stop_reason import StopReason

# The next piece of work is taken to last this many times as long as the last one. Steps grow dearer
# with the basis, and to stop one step too soon costs less than to be killed before saving.
_GROWTH_OF_PIECES = 1.5

# What a rank may want, in rising precedence. The ranks agree on the largest place in this list.
_WISHES = (None, StopReason.TIME_LIMIT, StopReason.SIGNAL)


class StopEarly(Exception):
    """Leaves the training from wherever it is. All ranks raise it together."""

    def __init__(self, reason: StopReason) -> None:
        super().__init__(reason)
        self.reason = reason


class StopRule:
    """Stops when any rank is asked to, or when the next piece of work might pass the time limit.

    The `time_limit` is in seconds from construction. It counts only once the owner has set
    `has_progressed`, after a finished piece of work, so that every run of a requeued job gets
    further.
    """

    def __init__(
        self,
        communicator: Communicator,
        time_limit: float | None,
        should_stop: Callable[[], bool] | None,
    ) -> None:
        self._communicator = communicator
        self._should_stop = should_stop
        self._deadline = None if time_limit is None else time.monotonic() + time_limit
        self._last_check: float | None = None
        self.has_progressed = False

    def check(self, reserve: float) -> None:
        """Raise `StopEarly` if it is time. Call it before each piece of work. Collective.

        `reserve` is the number of seconds that saving the model will take.
        """
        now = time.monotonic()
        last_piece = 0.0 if self._last_check is None else now - self._last_check
        self._last_check = now

        wish = None
        if self._should_stop is not None and self._should_stop():
            wish = StopReason.SIGNAL
        elif self._deadline is not None and self.has_progressed:
            expected_end = now + _GROWTH_OF_PIECES * last_piece + reserve
            if expected_end > self._deadline:
                wish = StopReason.TIME_LIMIT

        reason = _WISHES[int(self._communicator.max(_WISHES.index(wish)))]
        if reason is not None:
            raise StopEarly(reason)
