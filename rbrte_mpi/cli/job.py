"""What a command is given, a `Job`, and what it hands back, a `Report`."""

import json
from argparse import Namespace
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import rbrte_mpi as rb
from rbrte_mpi.cli.console import Console
from rbrte_mpi.files.atomic import check_output
from rbrte_mpi.parallel.communicator import Communicator

if TYPE_CHECKING:
    from rbrte_mpi.problem.problem import Problem

Result = dict[str, Any]  # A JSON object, with the keys that docs/commands.md lists.

# The exit statuses of commands that end with a result. Errors carry their own `exit_status`.
DONE = 0
STOPPED_EARLY = 4


@dataclass(frozen=True)
class Job:
    """One run of a command, as each rank sees it."""

    arguments: Namespace
    communicator: Communicator
    console: Console
    should_stop: Callable[[], bool]  # Whether a signal has asked this rank to stop.
    began: float  # `time.monotonic()` as the command started.

    def load_problem(self) -> "Problem":
        """The command's PROBLEM, with what --set overrides."""
        return rb.load_problem(self.arguments.problem, dict(self.arguments.set))

    def check_output(
        self, path: str | None, suffixes: tuple[str, ...], *inputs: str | None
    ) -> None:
        """Refuse a path that cannot be written or is an input, before the work. Collective."""
        if path is not None:
            self.communicator.from_root(lambda: check_output(path, suffixes, inputs))


@dataclass(frozen=True)
class Report:
    """A command's result in its two forms, and its exit status.

    Each form is a function that gives the lines to print. So only the form that is asked for is
    made, only on rank 0, and a large table is never held as text.
    """

    json: Callable[[], Iterable[str]]
    text: Callable[[], Iterable[str]]
    status: int = DONE

    @classmethod
    def of(cls, result: Result, describe: Callable[[Result], str], status: int = DONE) -> "Report":
        """The report whose JSON is `result`, and whose text is what `describe` makes of it."""
        return cls(json=lambda: [as_json(result)], text=lambda: [describe(result)], status=status)


def as_json(result: Result) -> str:
    """Strict JSON, which has no NaN: a value that does not exist must be None."""
    return json.dumps(result, indent=1, allow_nan=False)
