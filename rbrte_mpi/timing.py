"""Wall-clock times that leave out start-up and compilation.

Compiling a kernel can take far longer than the solve that first needs it. If that counted, the
reported times would depend on the state of the kernel cache, and so would estimates made from them.
"""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

_start_up_seconds = 0.0  # All that this process has spent in `start_up`.


def clock() -> float:
    """Seconds from an arbitrary origin, not counting those spent in finished `start_up` blocks."""
    return time.perf_counter() - _start_up_seconds


@contextmanager
def start_up() -> Iterator[None]:
    """Leave the block out of `clock`. It is for work that a process does once, such as compiling.

    On leaving, the clock is set back to what it showed on entry, so blocks may be nested.
    """
    global _start_up_seconds
    clock_on_entry = clock()
    try:
        yield
    finally:
        _start_up_seconds = time.perf_counter() - clock_on_entry


class Stopwatch:
    """Adds up, in `seconds`, the time spent in each named phase.

    The time of a phase inside another counts for the inner one alone, so no second counts twice.
    """

    def __init__(self) -> None:
        self.seconds: defaultdict[str, float] = defaultdict(float)

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        # Inner phases claim their time as they end. This one gets what is still unclaimed.
        unclaimed_on_entry = clock() - sum(self.seconds.values())
        try:
            yield
        finally:
            unclaimed_on_exit = clock() - sum(self.seconds.values())
            self.seconds[name] += unclaimed_on_exit - unclaimed_on_entry
