"""Convert the text of a flag's value, for argparse's `type=`.

Bad text raises `argparse.ArgumentTypeError`, and argparse adds the flag's name to the message.
"""

import re
import tomllib
from argparse import ArgumentTypeError
from collections.abc import Callable
from typing import Any

_SECONDS_PER_UNIT = {"d": 86400, "h": 3600, "m": 60, "s": 1}

# More digits than any limit has (2**128 has 39). Python refuses to convert thousands of digits.
_TOO_MANY_DIGITS = 50


def duration(text: str) -> float:
    """Seconds from `90s`, `1h30m`, or Slurm's `MM:SS`, `HH:MM:SS` and `D-HH[:MM[:SS]]`."""
    if re.fullmatch(r"(\d+(\.\d+)?[dhms])+", text):
        parts = re.findall(r"([\d.]+)(\w)", text)
        return sum(float(count) * _SECONDS_PER_UNIT[unit] for count, unit in parts)
    if re.fullmatch(r"\d+-\d+(:\d+){0,2}", text):
        return _slurm_seconds(text, "dhms")
    if re.fullmatch(r"\d+:\d+:\d+", text):
        return _slurm_seconds(text, "hms")
    if re.fullmatch(r"\d+:\d+", text):
        return _slurm_seconds(text, "ms")
    raise ArgumentTypeError(f"expected a time such as 90s, 45m, 2h or 01:30:00, but got '{text}'")


def _slurm_seconds(text: str, units: str) -> int:
    """`units` has a letter for each field of the text. The last fields may be left out."""
    fields = zip(re.split("[-:]", text), units, strict=False)
    return sum(int(count) * _SECONDS_PER_UNIT[unit] for count, unit in fields)


def assignment(text: str) -> tuple[str, str]:
    """The two sides of KEY=VALUE, which is split at its first equals sign."""
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise ArgumentTypeError(f"expected KEY=VALUE, but got '{text}'")
    return key.strip(), value.strip()


def setting(text: str) -> tuple[str, Any]:
    """The key and the value of `--set KEY=VALUE`.

    The value is read as TOML, or else as a TOML list without its brackets, as in `3,4`. Anything
    else stays text, so that an expression needs no quotes. An empty value gives None, which
    removes the key from the problem.
    """
    key, value = assignment(text)
    if not value:
        return key, None
    for candidate in (value, f"[{value}]"):
        try:
            return key, tomllib.loads(f"value = {candidate}")["value"]
        except (tomllib.TOMLDecodeError, RecursionError):  # The second is for deep nesting.
            continue
    return key, value


def parameter_values(text: str) -> dict[str, float] | list[float]:
    """A dictionary from `mu_s=1,mu_a=10`, or a list from `1,10`. The two forms do not mix."""
    complaint = f"expected values such as mu_s=1,mu_a=10 or 1,10, but got '{text}'"
    names = []
    values = []
    for part in text.split(","):
        name, _, number = part.rpartition("=")
        names.append(name.strip())
        try:
            values.append(float(number))
        except ValueError:
            raise ArgumentTypeError(complaint) from None

    if not any(names):
        return values
    if not all(names):
        raise ArgumentTypeError(complaint)
    if len(set(names)) < len(names):
        raise ArgumentTypeError(f"a parameter is given twice in '{text}'")
    return dict(zip(names, values, strict=True))


def whole_number(lowest: int, highest: int) -> Callable[[str], int]:
    """A converter for whole numbers within these limits, both included."""

    def convert(text: str) -> int:
        is_number = text.isdecimal() and len(text) < _TOO_MANY_DIGITS
        if is_number and lowest <= int(text) <= highest:
            return int(text)
        shown = text[:_TOO_MANY_DIGITS]
        raise ArgumentTypeError(
            f"expected a whole number from {lowest} to {highest:,}, but got '{shown}'"
        )

    return convert
