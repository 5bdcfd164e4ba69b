"""From the text of a table to its lines, cells, column names and numbers."""

import csv
import math
import re
from collections.abc import Iterator, Sequence

from rbrte_mpi.errors import InputError

Record = tuple[int, str]  # A line's number, and its text.

_COMMENT = re.compile(r'\s*"?(?:[%!]|//|#(?!N/A|[A-Z/0]+[!?]))')  # "#DIV/0!" is a bad cell.
_NUMBER = re.compile(
    r"([-+]?(?:\d++[.,]?\d*+|[.,]\d++))(?:[eEdD]([-+]?\d+)|([-+]\d{3}))?", re.ASCII
)
_OPEN_QUOTE = re.compile(r'(^|[,;\t])"[^"]*(""[^"]*)*$')
_UNIT = re.compile(
    r"\s{0,9}(\[[^]]{0,99}\]|\([^)]{0,99}\)|(?:[_/]|\bin)?\s{0,9}%|[_ "
    r"](?i:pct|percent|rel|relative))$"
)
_WORD = re.compile(r'"[^"]*"|\S+')


def is_comment(line: str) -> bool:
    return _COMMENT.match(line) is not None


def records(text: str) -> Iterator[Record]:
    """The lines that are neither empty nor a rule. A quoted cell may run over several."""
    lines = enumerate((match[0] for match in re.finditer("(?m)^.*$", text)), start=1)
    for number, line in lines:
        while line.count('"') % 2 and _OPEN_QUOTE.search(line) and not is_comment(line):
            following = next(lines, None)
            if following is None:
                raise InputError(f"row {number}: a quotation mark is never closed")
            line += " " + following[1]
        is_rule = not line.strip("-=+|: \t") and ("---" in line or "===" in line)
        if line.strip(' \t,;|"\xa0') and not is_rule:
            yield number, line


def split(line: str, delimiter: str) -> list[str]:
    """The cells, without the empty ones at the end. A space stands for any run of blanks."""
    if delimiter == " ":
        return [word.strip('"') for word in _WORD.findall(line)]
    if '"' not in line:
        cells = line.split(delimiter)
    else:
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            cells = [line]
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def to_number(cell: str) -> float:
    """With a decimal point or comma, and C's or Fortran's exponent. NaN if it is no number."""
    match = _NUMBER.fullmatch(cell.replace("−", "-").removeprefix("'"))
    if match is None:
        return math.nan
    return float(f"{match[1].replace(',', '.')}e{match[2] or match[3] or 0}")


def is_number(cell: str) -> bool:
    return not math.isnan(to_number(cell))


def unit_of(heading: str) -> str:
    """What follows a column's name, as in `sigma [%]`. Every spelling of percent becomes "%"."""
    match = _UNIT.search(heading.strip("'"))
    unit = match[1].strip("[]()_ ") if match else ""
    return "%" if re.search(r"%|^pct$|per ?cent", unit, re.IGNORECASE) else unit


def match_name(wanted: str, names: Sequence[str]) -> list[int]:
    """Where `wanted` is among the names: as written, else in any case, else without a unit."""
    spellings = (
        lambda name: name,
        str.strip,
        lambda name: name.removeprefix("'").strip().casefold(),
        lambda name: re.sub(r"[\s-]+", "_", _UNIT.sub("", name.strip("'"))).casefold(),
    )
    for spell in spellings:
        if found := [index for index, name in enumerate(names) if spell(name) == spell(wanted)]:
            return found
    return []
