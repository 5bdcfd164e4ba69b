"""Progress, warnings and errors on standard error: bars on a terminal, plain lines in a log."""

import os
import sys
from typing import Any

from rbrte_mpi.errors import printable


class Console:
    """Only the `speaking` rank shows progress and warnings."""

    def __init__(self, speaking: bool, quiet: bool = False) -> None:
        self.speaking, self.quiet = speaking, quiet
        self._has_bars = os.environ.get("RBRTE_TERMINAL", str(int(sys.stderr.isatty()))) == "1"
        self._bar: Any = None
        self._said: set[str] = set()

    def progress(self, task: str, fraction: float, detail: str) -> None:
        if self.quiet or not self.speaking:
            return
        if not self._has_bars:
            self.line(f"{task}: {detail}")
            return
        if self._bar is None:
            self._start_bar()
        self._bar.update(
            self._bar.task_ids[0], description=task, completed=fraction, detail=printable(detail)
        )

    def _start_bar(self) -> None:
        from rich import console, progress, table

        detail = table.Column(no_wrap=True, overflow="ellipsis", ratio=1)
        self._bar = progress.Progress(
            progress.TextColumn("{task.description}"),
            progress.BarColumn(16),
            progress.TimeElapsedColumn(),
            progress.TextColumn("{task.fields[detail]}", markup=False, table_column=detail),
            console=console.Console(stderr=True, force_terminal=True),
            transient=True,
            expand=True,
            refresh_per_second=4,
        )
        self._bar.add_task("", total=1.001, detail="")  # At 100% its clock would stop.
        self._bar.start()

    def show_warning(self, message: Any, *_: Any, **__: Any) -> None:
        """Has the form of `warnings.showwarning`."""
        if self.speaking and str(message) not in self._said:
            self._said.add(str(message))
            self.line(f"warning: {message}")

    def line(self, text: str) -> None:
        sys.stderr.write(printable(text) + "\n")
        sys.stderr.flush()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.stop()
            self._bar = None
