"""The `rbrte` command: run one command on all ranks, and end them all with one message.

An error can arise in three ways, and each gives one line on standard error and one exit status:

- Before MPI has started, as with a bad flag. Every copy meets it, and the first one speaks.
- Inside the command. The collective error check raises it on all ranks, and rank 0 speaks.
- On a rank that the others never join in that check. It speaks itself, and aborts the job.
"""

import os
import signal
import sys
import time
import traceback
import warnings
from argparse import Namespace
from collections.abc import Iterable
from contextlib import redirect_stdout
from io import StringIO
from typing import TYPE_CHECKING

from rbrte_mpi.cli.arguments import parse_arguments
from rbrte_mpi.cli.console import Console
from rbrte_mpi.cli.signals import StopRequest
from rbrte_mpi.errors import RbrteError, RbrteWarning, printable
from rbrte_mpi.parallel.launch import start_mpi, world
from rbrte_mpi.parallel.launch_variables import is_first_copy
from rbrte_mpi.parallel.threads import default_to_one_thread

if TYPE_CHECKING:
    from rbrte_mpi.parallel.communicator import Communicator

# Seconds that a silent copy waits before it fails. A launcher kills the other copies as soon as one
# has failed, and the first must have the time to print its message.
_MESSAGE_HEAD_START = 2.0

_UNEXPECTED_FAILURE = 1  # The exit status for an exception that is not one of ours.


def main() -> int:
    """Run the command in `sys.argv`, and return its exit status. Collective over all ranks."""
    began = time.monotonic()
    default_to_one_thread()  # Nothing may import NumPy before this.
    # Python handles Ctrl-C only between its own steps, which a rank that waits in MPI never takes.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    return _Run(began).execute(sys.argv[1:])


class _Run:
    """One process's part in a command, from the words on the command line to the exit status."""

    def __init__(self, began: float) -> None:
        self._began = began
        # Until MPI has started, only the launcher's variables tell which copy this is.
        self._console = Console(speaking=is_first_copy())
        self._stop_request = StopRequest()
        self._communicator: Communicator | None = None

    def execute(self, words: list[str]) -> int:
        try:
            # argparse prints --help and --version itself, and one copy of them is enough.
            with redirect_stdout(sys.stdout if self._console.speaking else StringIO()):
                arguments = parse_arguments(words)
            return self._run_command(arguments)
        except Exception as error:
            return self._report_failure(error)

    def _run_command(self, arguments: Namespace) -> int:
        """Join the other ranks, do the command's work, and print its report."""
        stops_on_request = arguments.command == "train"
        if stops_on_request:
            self._stop_request.listen()  # Now, since the imports and the start of MPI take a while.
        from rbrte_mpi.cli.commands import COMMANDS
        from rbrte_mpi.cli.job import Job

        communicator = self._join_ranks(arguments.command)
        if stops_on_request:
            self._stop_request.listen()  # Again, as some MPIs take SIGUSR1 when they start.

        console = self._console
        console.quiet = arguments.quiet
        warnings.simplefilter("always", RbrteWarning)
        warnings.showwarning = console.show_warning

        job = Job(arguments, communicator, console, self._stop_request, self._began)
        with communicator.failing_together():
            report = COMMANDS[arguments.command](job)
            console.close()
            if console.speaking:
                _print(report.json() if arguments.json else map(printable, report.text()))
        return report.status

    def _join_ranks(self, command: str) -> "Communicator":
        """Make the communicator of all ranks, and let its rank 0 speak from here on."""
        from rbrte_mpi.parallel.communicator import Communicator

        if command == "doctor":
            # It must be able to describe a broken launch, which `world` would refuse.
            self._communicator = Communicator(None, stranded=self._abort)
        else:
            self._communicator = Communicator(world(), stranded=self._abort)
            self._console.speaking = self._communicator.rank == 0
        return self._communicator

    def _report_failure(self, error: Exception) -> int:
        """Print an error that all copies have met, and return the exit status for it."""
        self._console.close()
        message, status = _explain(error, rank=0)
        if self._console.speaking:
            self._console.line(message)
        elif self._communicator is None:
            time.sleep(_MESSAGE_HEAD_START)
        return status

    def _abort(self, error: BaseException) -> None:
        """End the whole job from a rank that has failed, and cannot tell the others."""
        rank = 0 if self._communicator is None else self._communicator.rank
        message, status = _explain(error, rank)
        self._console.line(message)
        start_mpi().COMM_WORLD.Abort(status)


def _explain(error: BaseException, rank: int) -> tuple[str, int]:
    """The message and the exit status for an error. With RBRTE_TRACEBACK=1, print its traceback."""
    if os.environ.get("RBRTE_TRACEBACK") == "1":
        traceback.print_exception(error)
    if isinstance(error, RbrteError):
        return f"error: {error}", error.exit_status
    failure = f"rank {rank} failed with {type(error).__name__}: {error}"
    return f"error: {failure}. Set RBRTE_TRACEBACK=1 to see where.", _UNEXPECTED_FAILURE


def _print(lines: Iterable[str]) -> None:
    """Print to standard output, with "?" for any symbol that its encoding lacks."""
    encoding = sys.stdout.encoding or "utf-8"
    try:
        for line in lines:
            print(line.encode(encoding, "replace").decode(encoding))
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader has left, as in `rbrte predict ... | head`. Python flushes once more as it
        # exits, and that must not fail again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
