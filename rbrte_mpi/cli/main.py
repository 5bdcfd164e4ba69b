"""The `rbrte` command: run one subcommand on all ranks, and end them all with one message."""

import os
import signal
import sys
import time
import traceback
import warnings
from collections.abc import Iterable
from contextlib import redirect_stdout
from io import StringIO

from rbrte_mpi.cli.arguments import parse_arguments
from rbrte_mpi.cli.console import Console
from rbrte_mpi.cli.signals import StopRequest
from rbrte_mpi.errors import RbrteError, RbrteWarning, printable
from rbrte_mpi.parallel.launch import is_first_copy, start_mpi, world
from rbrte_mpi.parallel.threads import default_to_one_thread

_MESSAGE_HEAD_START = 2.0  # Seconds. A launcher kills the other copies as soon as one has failed.


def _explain(error: BaseException, rank: int = 0) -> tuple[str, int]:
    """The one message, and the exit status."""
    if os.environ.get("RBRTE_TRACEBACK") == "1":
        traceback.print_exception(error)
    if isinstance(error, RbrteError):
        return f"error: {error}", error.exit_status
    place = f"rank {rank} failed with {type(error).__name__}: {error}"
    return f"error: {place}. Set RBRTE_TRACEBACK=1 to see where.", 1


def main() -> int:
    began = time.monotonic()
    default_to_one_thread()
    console, stop_request = Console(is_first_copy()), StopRequest()
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # One rank may be deep in MPI, where Python waits.
    communicator = None

    def abort(error: BaseException) -> None:
        message, status = _explain(error, communicator.rank if communicator else 0)
        console.line(message)
        start_mpi().COMM_WORLD.Abort(status)

    try:
        with redirect_stdout(sys.stdout if console.speaking else StringIO()):
            arguments = parse_arguments(sys.argv[1:])
        if arguments.command == "train":
            stop_request.listen()
        from rbrte_mpi.cli import commands
        from rbrte_mpi.parallel.communicator import Communicator

        # The doctor must be able to speak of a broken launch.
        communicator = Communicator(
            None if arguments.command == "doctor" else world(), stranded=abort
        )
        if arguments.command == "train":
            stop_request.listen()  # Again, as some MPIs take SIGUSR1 when they start.
        console.speaking = (
            is_first_copy() if arguments.command == "doctor" else communicator.rank == 0
        )
        console.quiet = arguments.quiet
        warnings.simplefilter("always", RbrteWarning)
        warnings.showwarning = console.show_warning
        with communicator.failing_together():
            report = getattr(commands, arguments.command)(
                commands.Job(arguments, communicator, console, stop_request, began)
            )
            console.close()
            if console.speaking:
                _print(report.json() if arguments.json else map(printable, report.text()))
        return report.status
    except Exception as error:
        console.close()
        message, status = _explain(error)
        if console.speaking:
            console.line(message)
        elif communicator is None:
            time.sleep(_MESSAGE_HEAD_START)
        return status


def _print(texts: Iterable[str]) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    try:
        for text in texts:
            print(text.encode(encoding, "replace").decode(encoding))
        sys.stdout.flush()
    except BrokenPipeError:  # As in `rbrte predict ... | head`.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
