"""Turn the signals that end a batch job into a request to stop."""

import signal
from typing import Any


class StopRequest:
    """Call it to learn whether SIGTERM, SIGUSR1 or Ctrl-C has come."""

    def __init__(self) -> None:
        self._received = False

    def listen(self) -> None:
        for number in (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT):
            signal.signal(number, self._receive)

    def _receive(self, number: int, _: Any) -> None:
        self._received = True
        if number == signal.SIGINT:  # A second Ctrl-C ends the process; the checkpoint stays.
            signal.signal(signal.SIGINT, signal.SIG_DFL)

    def __call__(self) -> bool:
        return self._received
