"""The errors and the warning that users can meet, and helpers for their messages.

The message of an `RbrteError` is all that a user of the command line sees, so it names the file or
the entry at fault and the cause. Any other exception counts as a failure of the program.
"""

import difflib
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager


class RbrteError(Exception):
    """An error whose message is meant for the user. The command exits with `exit_status`."""

    exit_status = 1


class InputError(RbrteError, ValueError):
    """A problem, file, parameter or launch that cannot be used."""

    exit_status = 2


class MissingValues(InputError):
    """A table or a point that lacks some of the values that it needs.

    `names` are names that are known to be missing. There may be more, and values without labels
    give none. `tables/points.py` catches this error to fill in the parameters' defaults.
    """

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


_UNPRINTABLE = re.compile(
    r"[\x00-\x08\x0b-\x1f\x7f-\x9f"  # Control characters, except the tab and the line feed.
    r"\u202a-\u202e\u2066-\u2069"  # Marks that change the direction of writing.
    r"\ud800-\udfff\ufffe\uffff]"  # Surrogates and non-characters, which XML forbids.
)
# One warning names at most so many outputs, so that it stays readable when there are hundreds.
_MOST_NAMED = 5
# How alike a known word must be for it to be suggested, as difflib measures it. 0.6 is difflib's
# default. With one wrong letter of two, a word scores only 0.5.
_LEAST_LIKENESS = 0.6
_LEAST_LIKENESS_OF_SHORT_WORDS = 0.5


def printable(text: str) -> str:
    """The text with escapes for the characters that would steer a terminal or break an XML file."""
    return _UNPRINTABLE.sub(_escaped, text)


def _escaped(match: re.Match[str]) -> str:
    return ascii(match[0]).strip("'")


def warn(message: str) -> None:
    """Issue an `RbrteWarning`, attributed to the caller of the function that warns."""
    warnings.warn(printable(message), RbrteWarning, stacklevel=3)


def warn_of_each(sentences: Sequence[str], advice: str, what: str = "output(s)") -> None:
    """Give one warning for all the `sentences`, of which each is about one of `what`."""
    if not sentences:
        return
    message = "; ".join(sentences[:_MOST_NAMED])
    if len(sentences) > _MOST_NAMED:
        message += f"; and likewise {len(sentences) - _MOST_NAMED} more {what}"
    warn(f"{message}. {advice}")


@contextmanager
def without_warnings() -> Iterator[None]:
    """Drop the block's `RbrteWarning`s. It is for work on variants that the user never sees."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RbrteWarning)
        yield


@contextmanager
def blaming(place: str) -> Iterator[None]:
    """Put `place`, a file or a key, in front of the message of any `RbrteError` from the block.

    Nested blocks give "file: key: cause". The error keeps its class and its traceback.
    """
    try:
        yield
    except RbrteError as error:
        error.args = (f"{place}: {error}",)
        raise


def suggestion(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown word: the nearest known one, or else all of them."""
    by_lower_case = {name.lower(): name for name in known}
    cutoff = _LEAST_LIKENESS_OF_SHORT_WORDS if len(word) <= 2 else _LEAST_LIKENESS
    nearest = difflib.get_close_matches(word.lower(), by_lower_case, n=1, cutoff=cutoff)
    if nearest:
        return f"did you mean '{by_lower_case[nearest[0]]}'?"
    return f"known: {', '.join(by_lower_case.values()) or 'none'}"
