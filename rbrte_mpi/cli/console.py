"""Progress, warnings and errors on standard error: a bar on a terminal, plain lines in a log."""

import os
import sys
from typing import Any

from rbrte_mpi.errors import printable

# Fractions go up to 1. The bar's end lies just beyond, because Rich stops the clock of a finished
# bar, and one bar serves all of a command's tasks in turn.
_END_OF_BAR = 1.001


class Console:
    """One rank's standard error.

    Every rank reports the same progress and warnings, so only the one that is `speaking` shows
    them. `quiet` leaves out the progress, but not the warnings.
    """

    def __init__(self, speaking: bool, quiet: bool = False) -> None:
        self.speaking = speaking
        self.quiet = quiet
        self._is_terminal = _is_terminal()
        self._bar: Any = None  # Made at the first progress, so that Rich is loaded only if needed.
        self._shown_warnings: set[str] = set()

    def progress(self, task: str, fraction: float, detail: str) -> None:
        """Show how far a task has come. This is the API's `progress` callback."""
        if self.quiet or not self.speaking:
            return
        if not self._is_terminal:
            self.line(f"{task}: {detail}")
            return
        if self._bar is None:
            self._bar = _started_bar()
        self._bar.update(
            self._bar.task_ids[0], description=task, completed=fraction, detail=printable(detail)
        )

    def show_warning(self, message: Any, *_: Any, **__: Any) -> None:
        """Stands in for `warnings.showwarning`: each text once, and without a place in the code."""
        text = str(message)
        if self.speaking and text not in self._shown_warnings:
            self._shown_warnings.add(text)
            self.line(f"warning: {text}")

    def line(self, text: str) -> None:
        """Write a line at once, even from a rank that is not speaking."""
        sys.stderr.write(printable(text) + "\n")
        sys.stderr.flush()

    def close(self) -> None:
        """Take the bar away, before a result or an error is printed."""
        if self._bar is not None:
            self._bar.stop()
            self._bar = None


def _is_terminal() -> bool:
    """RBRTE_TERMINAL overrides the test, since a launcher hides the terminal from its ranks."""
    if "RBRTE_TERMINAL" in os.environ:
        return os.environ["RBRTE_TERMINAL"] == "1"
    return sys.stderr.isatty()


def _started_bar() -> Any:
    """A running `rich.progress.Progress` of one line: the task, a bar, a clock and the detail."""
    from rich import console, progress, table

    detail_column = table.Column(no_wrap=True, overflow="ellipsis", ratio=1)
    bar = progress.Progress(
        progress.TextColumn("{task.description}"),
        progress.BarColumn(bar_width=16),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.fields[detail]}", markup=False, table_column=detail_column),
        console=console.Console(stderr=True, force_terminal=True),
        transient=True,
        expand=True,
        refresh_per_second=4,
    )
    bar.add_task("", total=_END_OF_BAR, detail="")
    bar.start()
    return bar
