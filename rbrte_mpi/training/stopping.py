"""Stop a training early, on all ranks together."""

import time
from collections.abc import Callable

from rbrte_mpi.parallel.communicator import Communicator


class StopEarly(Exception):
    """Its one argument is an early `StopReason`."""


class StopRule:
    """Stops when any rank is asked to, or when the next piece of work might pass the time limit.

    The limit waits for one finished piece, so that every run of a requeued job gets further.
    """

    def __init__(
        self,
        communicator: Communicator,
        time_limit: float | None,
        should_stop: Callable[[], bool] | None,
    ) -> None:
        self._communicator, self._should_stop = communicator, should_stop
        self._deadline = None if time_limit is None else time.monotonic() + time_limit
        self._last_check: float | None = None
        self.has_progressed = False

    def check(self, reserve: float) -> None:
        """`reserve` is the time that saving the model will take. Collective."""
        now = time.monotonic()
        piece, self._last_check = now - (self._last_check or now), now
        is_late = self._deadline is not None and now + 1.5 * piece + reserve > self._deadline
        is_asked = self._should_stop is not None and self._should_stop()
        if verdict := self._communicator.max(2 if is_asked else is_late and self.has_progressed):
            raise StopEarly("signal" if verdict == 2 else "time_limit")
