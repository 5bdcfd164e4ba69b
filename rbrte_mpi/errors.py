"""The errors and the warning that users can meet."""

import difflib
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class RbrteError(Exception):
    """An error whose message is meant for the user. The command exits with `exit_status`."""

    exit_status = 1


class InputError(RbrteError, ValueError):
    """A problem, file, parameter or launch that cannot be used."""

    exit_status = 2


class MissingValues(InputError):
    """A table or a point that lacks some of the names that it needs. `names` are those known."""

    def __init__(self, message: str, names: Iterable[str] = ()) -> None:
        super().__init__(message)
        self.names = tuple(names)


class CriticalError(InputError):
    """The particles keep themselves going, so there is no steady solution."""


class ConvergenceError(RbrteError, RuntimeError):
    """A solve that did not reach its tolerance. The message says how far it got."""

    exit_status = 3


class RbrteWarning(UserWarning):
    """A result that was produced, but needs a second look."""


_CONTROL = re.compile(
    r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]"
)


def printable(text: str) -> str:
    """With escapes for what would steer a terminal or break an XML file."""
    return _CONTROL.sub(lambda match: ascii(match[0])[1:-1], text)


def warn(message: str) -> None:
    warnings.warn(printable(message), RbrteWarning, stacklevel=3)


@contextmanager
def blaming(place: str) -> Iterator[None]:
    """Put the file or key at fault in front of the message of any error for users."""
    try:
        yield
    except RbrteError as error:
        error.args = (f"{place}: {error}",)
        raise


def suggestion(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown word: the nearest known one, else all of them."""
    by_lower_case = {name.lower(): name for name in known}
    nearest = difflib.get_close_matches(
        word.lower(), by_lower_case, n=1, cutoff=0.5 if len(word) < 3 else 0.6
    )
    if nearest:
        return f"did you mean '{by_lower_case[nearest[0]]}'?"
    return f"known: {', '.join(by_lower_case.values()) or 'none'}"
