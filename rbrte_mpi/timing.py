"""Wall-clock times that leave out start-up and compilation."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

_left_out = 0.0


def clock() -> float:
    """Seconds from an arbitrary origin, not counting those spent in `start_up`."""
    return time.perf_counter() - _left_out


@contextmanager
def start_up() -> Iterator[None]:
    """Stop `clock` for work that a process does once, such as compiling a kernel."""
    global _left_out
    stopped_at = clock()
    try:
        yield
    finally:
        _left_out = time.perf_counter() - stopped_at


class Stopwatch:
    """Adds up the seconds spent in named phases. One inside another counts only once."""

    def __init__(self) -> None:
        self.seconds: defaultdict[str, float] = defaultdict(float)

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        start = clock() - sum(self.seconds.values())
        try:
            yield
        finally:
            self.seconds[name] += clock() - sum(self.seconds.values()) - start
