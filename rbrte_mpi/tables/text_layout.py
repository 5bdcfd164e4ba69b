"""Find a text table's header, its delimiter and the positions of the wanted columns.

The delimiter is not guessed from the data. Each line at the start of the file is split at each
delimiter in turn, and a split that holds all the required names is a candidate for the header. A
title or a comment may mention those names too, so the best candidate is taken. Failing any, the
table must consist of exactly the required columns, in order.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from rbrte_mpi.errors import InputError, MissingValues, suggestion
from rbrte_mpi.tables.headings import match_name
from rbrte_mpi.tables.text_cells import BLANKS, Line, is_comment, is_number, split

# In the order of trial. Commas and blanks also occur inside cells, so they come late.
_DELIMITERS = ("\t", ";", ",", "|", BLANKS)
# A header without any delimiter has one column. This one leaves its decimal commas whole.
_ONE_COLUMN_DELIMITER = ";"
_COMMENT_MARKS = "#%!/ "
_NO_HEADER = 0  # As the header's row. Rows count from 1, so all of them come after it.
_LINES_TO_BLAME = 20  # A faulty header is looked for among so many, for the message.


@dataclass(frozen=True)
class Layout:
    """How to read the rows of a text table. The last two fields are as in `Table`."""

    delimiter: str
    width: int  # The number of columns, wanted or not.
    positions: dict[str, int]  # Of each wanted column that is there, by name, counted from 0.
    header_row: int  # The data are in the rows after it.
    headings: dict[str, str] = field(default_factory=dict)
    all_headings: Sequence[str] = ()


@dataclass(frozen=True)
class _Header:
    """A candidate for the header: a line that, split in this way, holds all the required names."""

    row: int
    delimiter: str
    headings: list[str]
    is_comment: bool
    is_over_numbers: bool  # Whether the next line that is no comment has a number among its cells.

    @property
    def is_certain(self) -> bool:
        return self.is_over_numbers and not self.is_comment


class _SplitLine(NamedTuple):
    row: int
    cells: list[str]


def find_layout(head: list[Line], required: Sequence[str], optional: Sequence[str]) -> Layout:
    """The layout of the table whose first lines are `head`.

    It raises `MissingValues` if a required column cannot be found.
    """
    header = _best_header(head, required)
    if header is not None:
        return _layout_from_header(header, (*required, *optional))

    uncommented = [(row, line) for row, line in head if not is_comment(line)]
    if not uncommented:
        raise InputError("the table has no rows")
    _, first_line = uncommented[0]
    layout = _layout_without_header(first_line, required)
    if layout is None:
        raise _missing_column_error(uncommented, required)
    return layout


def _best_header(head: list[Line], required: Sequence[str]) -> _Header | None:
    """The first plain line over numbers that has all the names, or else the likeliest candidate.

    Among the others a plain line beats a comment, then one over numbers beats one that is not, and
    then the later line wins, as it is nearer the data.
    """
    candidates = []
    for header in _candidate_headers(head, required):
        if header.is_certain:
            return header
        candidates.append(header)

    def merit(header: _Header) -> tuple[bool, bool, int]:
        return not header.is_comment, header.is_over_numbers, header.row

    return max(candidates, key=merit, default=None)


def _candidate_headers(head: list[Line], required: Sequence[str]) -> Iterator[_Header]:
    """Every way to read a line of `head` so that it holds all the required names, from the top."""
    for index, (row, line) in enumerate(head):
        is_commented = is_comment(line)
        line_below = _first_uncommented(head[index + 1 :])
        for delimiter, headings in _ways_to_split(line):
            cells_below = split(line_below, delimiter)
            # A comment counts only with a heading for each column, or any sentence would do.
            if is_commented and len(headings) != len(cells_below):
                continue
            if all(match_name(name, headings) for name in required):
                is_over_numbers = any(is_number(cell) for cell in cells_below)
                yield _Header(row, delimiter, headings, is_commented, is_over_numbers)


def _first_uncommented(lines: list[Line]) -> str:
    for _, line in lines:
        if not is_comment(line):
            return line
    return ""


def _ways_to_split(line: str) -> Iterator[tuple[str, list[str]]]:
    """The pairs (delimiter, headings) as which a line could be a header."""
    # NumPy writes its header as a comment, but "#" may also be the heading of a first column.
    readings = [line.lstrip(_COMMENT_MARKS), line] if is_comment(line) else [line]
    content = readings[0].strip(" ")
    delimiters = [delimiter for delimiter in _DELIMITERS if delimiter in content]
    for delimiter in delimiters or [_ONE_COLUMN_DELIMITER]:
        for reading in readings:
            yield delimiter, split(reading, delimiter)


def _layout_from_header(header: _Header, wanted: Sequence[str]) -> Layout:
    """Give each wanted name its column. Neither a name nor a column may have two matches."""
    name_at: dict[int, str] = {}
    for name in wanted:
        matches = match_name(name, header.headings)
        if not matches:  # An optional column.
            continue
        position = matches[0]
        if len(matches) > 1:
            raise InputError(
                f"row {header.row}: columns {position + 1} and {matches[1] + 1} are both '{name}'"
            )
        if position in name_at:
            rival = name_at[position]
            raise InputError(
                f"row {header.row}: column {position + 1} could be '{rival}' or '{name}'"
            )
        name_at[position] = name
    return Layout(
        delimiter=header.delimiter,
        width=len(header.headings),
        positions={name: position for position, name in name_at.items()},
        header_row=header.row,
        headings={name: header.headings[position] for position, name in name_at.items()},
        all_headings=header.headings,
    )


def _layout_without_header(first_line: str, required: Sequence[str]) -> Layout | None:
    """The layout, if the line has exactly one number for each name. Nothing else can be trusted."""
    if len(required) == 1 and "," in first_line:  # Two columns, or one with a decimal comma?
        return None
    for delimiter in _DELIMITERS:
        cells = split(first_line, delimiter)
        if len(cells) == len(required) and all(is_number(cell) for cell in cells):
            positions = {name: position for position, name in enumerate(required)}
            return Layout(delimiter, len(cells), positions, _NO_HEADER)
    return None


def _missing_column_error(lines: list[Line], required: Sequence[str]) -> MissingValues:
    """The error for a table without a usable header. It blames the line that looks most like one.

    That is a line without numbers. It lacks the fewest names, then has the most cells, and then is
    the last.
    """
    attempts: list[_SplitLine] = []
    for row, line in lines[:_LINES_TO_BLAME]:
        has_numbers = any(is_number(word) for word in re.split(r"[,;|\s]+", line))
        if not has_numbers:
            attempts += [_SplitLine(row, split(line, delimiter)) for delimiter in _DELIMITERS]
    needed = ", ".join(required)
    if not attempts:
        first_row, _ = lines[0]
        return MissingValues(f"row {first_row}: add a header that names the columns {needed}")

    def missing_names(attempt: _SplitLine) -> list[str]:
        return [name for name in required if not match_name(name, attempt.cells)]

    def unlikeness(attempt: _SplitLine) -> tuple[int, int]:
        return len(missing_names(attempt)), -len(attempt.cells)

    likeliest = min(reversed(attempts), key=unlikeness)
    missing = missing_names(likeliest)
    name = missing[0] if missing else required[0]
    cause = f"there is no column '{name}'; {suggestion(name, likeliest.cells)}"
    return MissingValues(f"row {likeliest.row}: {cause} (the table needs {needed})", [name])
