"""Cut the text of a table into lines and cells, and turn cells into numbers."""

import csv
import math
import re
from collections.abc import Iterator

from rbrte_mpi.errors import InputError

BLANKS = " "  # As a delimiter, a space stands for any run of white space.

# A spreadsheet's error, such as #N/A, #DIV/0! or #NAME?, is a bad cell and not a comment.
_COMMENT = re.compile(r'\s*"?(?:[%!]|//|#(?!N/A|[A-Z/0]+[!?]))')
# The repeats ++ and *+ never backtrack, so a very long run of digits is refused in linear time.
_NUMBER = re.compile(
    r"""
    (?P<mantissa> [-+]? (?: \d++ [.,]? \d*+ | [.,] \d++ ) )
    (?:
        [eEdD] (?P<exponent> [-+]? \d+ )
        | (?P<bare_exponent> [-+] \d{3} )  # Fortran drops the letter before three digits: 1.0-100.
    )?
    """,
    re.ASCII | re.VERBOSE,
)
# A cell that opens with a quotation mark, and has only doubled ones from there to the line's end.
_UNCLOSED_QUOTE = re.compile(r'(^|[,;\t])"[^"]*(""[^"]*)*$')
_LINE = re.compile(r"^.*$", re.MULTILINE)
_QUOTED_OR_WORD = re.compile(r'"[^"]*"|\S+')
# All that is in a spreadsheet's empty row: delimiters, quotation marks and (no-break) spaces.
_EMPTY_ROW_CHARACTERS = ' \t,;|"\xa0'


Line = tuple[int, str]  # Its row, which is its number in the file from 1, and its text.


def content_lines(text: str) -> Iterator[Line]:
    """The lines that are neither empty nor a ruled line. Comments are among them.

    A quoted cell may run over several lines of the file. They are joined by a space, and have the
    number of the first. Lines are cut out one by one, so a large table is not held twice.
    """
    numbered = enumerate(_LINE.finditer(text), start=1)
    for row, match in numbered:
        line = match[0]
        while '"' in line and _ends_inside_quotes(line):
            try:
                _, continuation = next(numbered)
            except StopIteration:
                raise InputError(f"row {row}: a quotation mark is never closed") from None
            line += " " + continuation[0]
        is_empty = not line.strip(_EMPTY_ROW_CHARACTERS)
        # Such as Markdown's |---|---|. A single dash may be a missing value, and must be reported.
        is_ruled = ("---" in line or "===" in line) and not line.strip("-=+|: \t")
        if not is_empty and not is_ruled:
            yield row, line


def _ends_inside_quotes(line: str) -> bool:
    has_unpaired_mark = line.count('"') % 2 == 1
    return has_unpaired_mark and _UNCLOSED_QUOTE.search(line) is not None and not is_comment(line)


def is_comment(line: str) -> bool:
    """Whether the line begins with #, %, ! or //, which a spreadsheet may have put in quotes."""
    return _COMMENT.match(line) is not None


def split(line: str, delimiter: str) -> list[str]:
    """The line's cells, without their quotes and padding, and without the empty ones at the end."""
    if delimiter == BLANKS:
        return [word.strip('"') for word in _QUOTED_OR_WORD.findall(line)]
    if '"' not in line:
        cells = line.split(delimiter)
    else:
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:  # As for a cell above the reader's limit on length.
            cells = [line]
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def to_number(cell: str) -> float:
    """The cell's number, or NaN if it holds none.

    It may have a decimal point or comma, the exponent of C or Fortran, a typeset minus sign, and a
    spreadsheet's apostrophe in front. "inf" and "1_0", which `float` takes, are not numbers.
    """
    match = _NUMBER.fullmatch(cell.replace("−", "-").removeprefix("'"))
    if match is None:
        return math.nan
    mantissa = match["mantissa"].replace(",", ".")
    exponent = match["exponent"] or match["bare_exponent"] or "0"
    return float(f"{mantissa}e{exponent}")


def is_number(cell: str) -> bool:
    return not math.isnan(to_number(cell))
