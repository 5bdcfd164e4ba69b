"""Turn the signals that end a batch job into a request to stop.

A scheduler sends SIGTERM, or SIGUSR1 if it is asked to, some time before it kills a job. The
handler only notes the signal. Training looks at the note between its steps, and then ends with a
usable model.
"""

import signal
from types import FrameType


class StopRequest:
    """Call it to learn whether SIGTERM, SIGUSR1 or Ctrl-C has reached this rank."""

    def __init__(self) -> None:
        self._is_received = False

    def listen(self) -> None:
        """Take over the three signals, for the rest of the process."""
        for number in (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT):
            signal.signal(number, self._receive)

    def _receive(self, number: int, _frame: FrameType | None) -> None:
        self._is_received = True
        if number == signal.SIGINT:
            # A second Ctrl-C ends the process at once. The checkpoint stays.
            signal.signal(signal.SIGINT, signal.SIG_DFL)

    def __call__(self) -> bool:
        return self._is_received
