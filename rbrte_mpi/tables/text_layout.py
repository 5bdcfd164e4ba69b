"""Find a text table's header, its delimiter and the wanted columns."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from rbrte_mpi.errors import InputError, MissingValues, suggestion
from rbrte_mpi.tables.text_cells import Record, is_comment, is_number, match_name, split

_DELIMITERS = ("\t", ";", ",", "|", " ")
_MARKS = "#%!/ "


@dataclass(frozen=True)
class Layout:
    delimiter: str
    width: int
    positions: dict[str, int]
    header_row: int  # 0 if there is no header.
    headings: dict[str, str] = field(default_factory=dict)  # As they are written.
    all_headings: Sequence[str] = ()


@dataclass(frozen=True)
class _Header:
    """A line that holds all the required names. A title or a comment may do that too."""

    row: int
    delimiter: str
    names: list[str]
    is_comment: bool
    is_over_numbers: bool

    @property
    def doubt(self) -> tuple[bool, bool, int]:
        """Least for the first plain line over numbers, and else for the line nearest the data."""
        is_certain = self.is_over_numbers and not self.is_comment
        return self.is_comment, not self.is_over_numbers, self.row if is_certain else -self.row


def _headers(head: list[Record], required: Sequence[str]) -> Iterator[_Header]:
    for index, (row, line) in enumerate(head):
        following = next((text for _, text in head[index + 1 :] if not is_comment(text)), "")
        # NumPy writes the header as a comment, while "#" may also be the first column's name.
        readings = [line.lstrip(_MARKS), line] if is_comment(line) else [line]
        for delimiter in [d for d in _DELIMITERS if d in readings[0].strip(" ")] or [";"]:
            below = split(following, delimiter)
            for names in (split(reading, delimiter) for reading in readings):
                fits = not is_comment(line) or len(names) == len(below)
                if fits and all(match_name(name, names) for name in required):
                    header = _Header(
                        row, delimiter, names, is_comment(line), any(map(is_number, below))
                    )
                    yield header
                    if header.is_over_numbers and not header.is_comment:
                        return


def _named_layout(header: _Header, wanted: Sequence[str]) -> Layout:
    owners: dict[int, str] = {}
    for name in wanted:
        places = match_name(name, header.names)
        if len(places) > 1:
            first, second = places[0] + 1, places[1] + 1
            raise InputError(f"row {header.row}: columns {first} and {second} are both '{name}'")
        for place in places:
            if place in owners:
                raise InputError(
                    f"row {header.row}: column {place + 1} could be '{owners[place]}' or '{name}'"
                )
            owners[place] = name
    positions = {name: place for place, name in owners.items()}
    headings = {name: header.names[place] for name, place in positions.items()}
    return Layout(
        header.delimiter, len(header.names), positions, header.row, headings, header.names
    )


def _bare_layout(line: str, required: Sequence[str]) -> Layout | None:
    """Without a header, only exactly as many columns of numbers as are wanted can be trusted."""
    if len(required) == 1 and "," in line:  # Two columns, or one with a decimal comma.
        return None
    for delimiter in _DELIMITERS:
        cells = split(line, delimiter)
        if len(cells) == len(required) and all(map(is_number, cells)):
            return Layout(delimiter, len(cells), {name: i for i, name in enumerate(required)}, 0)
    return None


def _missing_column(data: list[Record], required: Sequence[str]) -> MissingValues:
    """Blames the line that looks most like the header."""
    worded = [
        (row, split(line, delimiter))
        for row, line in data[:20]
        if not any(map(is_number, re.split(r"[,;|\s]+", line)))
        for delimiter in _DELIMITERS
    ]
    if not worded:
        wanted = ", ".join(required)
        return MissingValues(f"row {data[0][0]}: add a header that names the columns {wanted}")

    def missing(names: list[str]) -> list[str]:
        return [name for name in required if not match_name(name, names)]

    row, names = min(reversed(worded), key=lambda line: (len(missing(line[1])), -len(line[1])))
    name = (missing(names) or required)[0]
    cause = f"there is no column '{name}'; {suggestion(name, names)}"
    return MissingValues(f"row {row}: {cause} (the table needs {', '.join(required)})", [name])


def find_layout(head: list[Record], required: Sequence[str], optional: Sequence[str]) -> Layout:
    """`head` is the start of the table."""
    if header := min(_headers(head, required), key=lambda header: header.doubt, default=None):
        return _named_layout(header, (*required, *optional))
    data = [(row, line) for row, line in head if not is_comment(line)]
    if not data:
        raise InputError("the table has no rows")
    if layout := _bare_layout(data[0][1], required):
        return layout
    raise _missing_column(data, required)
