"""How long work reports on itself."""

from collections.abc import Callable

# Called on every rank with the task, the fraction of it that is done, and a line of detail.
Progress = Callable[[str, float, str], None]


def silent(task: str, fraction: float, detail: str) -> None:
    pass
