"""The callback through which long work, such as a training, reports its progress."""

from collections.abc import Callable

# Called on every rank as progress(task, fraction, detail): the name of the task, the fraction of it
# that is done, from 0 to 1, and a line of text about the latest step.
Progress = Callable[[str, float, str], None]


def silent(task: str, fraction: float, detail: str) -> None:
    """The `Progress` that reports nothing."""
