"""Find the wanted columns in a text table, however it was saved. What is ambiguous is an error."""

import csv
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import InputError, suggestion
from rbrte_mpi.problem.text import read_text

_DELIMITERS = ("\t", ";", ",", "|", " ")
_COMMENT_MARKS = ("#", "%", "!", "//")
_HEADER_WITHIN = 1000  # Lines.
_NUMBER = re.compile(r"([-+]?(?:\d+[.,]?\d*|[.,]\d+))(?:[eEdD]([-+]?\d+)|([-+]\d{3}))?", re.ASCII)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_UNIT = re.compile(r"\s*(\[[^]]*\]|\([^)]*\))$")
_WORD = re.compile(r'"[^"]*"|\S+')


def match_name(wanted: str, names: Sequence[str]) -> list[int]:
    """Where `wanted` is among the names: as it is written if possible, else in any letter case."""
    spellings = (
        lambda name: name,
        lambda name: name.removeprefix("'").casefold(),
        lambda name: re.sub(r"[\s-]+", "_", _UNIT.sub("", name.strip("'"))).casefold(),
    )
    for spell in spellings:
        if found := [index for index, name in enumerate(names) if spell(name) == spell(wanted)]:
            return found
    return []


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [word.strip('"') for word in _WORD.findall(line)]
    cells = (
        next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        if '"' in line
        else line.split(delimiter)
    )
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell.replace("−", "-")) is not None


def _is_comment(line: str) -> bool:
    # A spreadsheet's "#N/A" or "#DIV/0!" in the first column is a bad cell, not a comment.
    return line.lstrip().lstrip('"').startswith(_COMMENT_MARKS) and not re.match(
        r"\s*#(N/A|[A-Z/0]+[!?])", line
    )


def _records(text: str) -> Iterator[tuple[int, str]]:
    """Numbered lines that are not blank. A quoted cell may run over several."""
    lines = enumerate(text.split("\n"), start=1)
    for number, line in lines:
        while (
            line.count('"') % 2
            and re.search(r'(^|[,;\t])"[^"]*(""[^"]*)*$', line)
            and not _is_comment(line)
        ):
            following = next(lines, None)
            if following is None:
                raise InputError(f"row {number}: a quotation mark is never closed")
            line += " " + following[1]
        if line.strip(' \t,;|"\xa0'):
            yield number, line


@dataclass(frozen=True)
class _Layout:
    delimiter: str
    width: int
    positions: dict[str, int]
    first_record: int


def _header_layout(
    records: list[tuple[int, str]], required: Sequence[str], optional: Sequence[str]
) -> _Layout | None:
    """A header in a comment, as NumPy writes it, counts if there is no other."""
    commented = None
    for index, (number, line) in enumerate(records[:_HEADER_WITHIN]):
        is_comment = _is_comment(line)
        delimiters = [d for d in _DELIMITERS if d in line.strip("#%!/ ")] or [";"]
        following = next(
            (text for _, text in records[index + 1 : index + 50] if not _is_comment(text)), ""
        )
        for delimiter in delimiters:
            names = _cells(line.lstrip("#%!/ ") if is_comment else line, delimiter)
            if (
                is_comment
                and len(_cells(following, delimiter)) > len(names)
                and line.lstrip("#%!/ ")[:1] != delimiter
            ):
                names = _cells(line, delimiter)  # The mark is itself a column's name.
            found = {name: match_name(name, names) for name in (*required, *optional)}
            if not all(found[name] for name in required):
                continue
            # A title may mention the names too, but has no numbers under it.
            if (
                following
                and not any(map(_is_number, _cells(following, delimiter)))
                and _later_header(records, index, required)
            ):
                continue
            if is_comment and len(_cells(following, delimiter)) != len(names):
                continue
            positions = {name: places[0] for name, places in found.items() if places}
            if is_comment:
                commented = _Layout(delimiter, len(names), positions, index + 1)
                break
            for name, places in found.items():
                if len(places) > 1:
                    raise InputError(
                        f"row {number}: columns {places[0] + 1} and {places[1] + 1} are both '{name}'"
                    )
            for name, position in list(positions.items()):
                if list(positions.values()).count(position) > 1:
                    raise InputError(
                        f"row {number}: column {position + 1} could be '{name}' or a name that differs only in case"
                    )
            return _Layout(delimiter, len(names), positions, index + 1)
    return commented


def _later_header(records: list[tuple[int, str]], index: int, required: Sequence[str]) -> bool:
    later = (_cells(line, d) for _, line in records[index + 1 : index + 20] for d in _DELIMITERS)
    return any(all(match_name(name, names) for name in required) for names in later)


def _bare_layout(records: list[tuple[int, str]], required: Sequence[str]) -> _Layout:
    """Without a header, only exactly as many columns of numbers as are wanted can be trusted."""
    data = [(number, line) for number, line in records[:_HEADER_WITHIN] if not _is_comment(line)]
    if not data:
        raise InputError("the table has no rows")
    for delimiter in _DELIMITERS:
        cells = _cells(data[0][1], delimiter)
        if len(cells) == len(required) and all(map(_is_number, cells)):
            if len(required) == 1 and "," in cells[0]:
                break  # Two columns, or one with a decimal comma.
            return _Layout(delimiter, len(cells), {name: i for i, name in enumerate(required)}, 0)

    def likeness(names: list[str]) -> tuple[int, int]:
        return sum(bool(match_name(name, names)) for name in required), len(names) * (
            not any(map(_is_number, names))
        )

    candidates = ((number, _cells(line, d)) for number, line in data[:20] for d in _DELIMITERS)
    number, names = max(candidates, key=lambda candidate: likeness(candidate[1]))
    missing = next((name for name in required if not match_name(name, names)), required[0])
    if likeness(names) == (0, 0) or all(
        _is_number(part) for name in names for part in re.split(r"[,;\s]+", name)
    ):
        raise InputError(
            f"row {data[0][0]}: add a header that names the columns {', '.join(required)}"
        )
    raise InputError(f"row {number}: there is no column '{missing}'; {suggestion(missing, names)}")


class TextTable:
    """The wanted columns as text. Messages give the line number in the file as the row."""

    def __init__(self, path: Path, required: Sequence[str], optional: Sequence[str] = ()) -> None:
        text = read_text(path)
        self._path = path
        try:
            records = list(_records(text))
            layout = _header_layout(records, required, optional) or _bare_layout(records, required)
            self._split(records, layout)
        except (InputError, csv.Error) as error:
            raise InputError(f"{path}: {error}") from error

    def _split(self, records: list[tuple[int, str]], layout: _Layout) -> None:
        self.rows: list[int] = []
        self.cells: dict[str, list[str]] = {name: [] for name in layout.positions}
        self._delimiter = layout.delimiter
        for number, line in records[layout.first_record :]:
            if _is_comment(line) or not line.strip("-=+|: \t"):
                continue
            cells = _cells(line, layout.delimiter)
            if "#" in line:
                cells = self._without_comment(cells, layout)
            # Spaces cannot show an empty cell, so a short row could be missing any of its columns.
            is_short = (
                layout.delimiter == " "
                and len(cells) < layout.width
                and max(layout.positions.values()) < len(cells) + self._spare(layout)
            )
            if len(cells) > layout.width or (is_short and self._spare(layout)):
                hint = " A decimal comma needs semicolons between the columns." * (
                    layout.delimiter == ","
                )
                raise InputError(
                    f"row {number} has {len(cells)} columns, but the table has {layout.width}.{hint}"
                )
            self.rows.append(number)
            for name, position in layout.positions.items():
                self.cells[name].append(cells[position] if position < len(cells) else "")
        if not self.rows:
            raise InputError("the table has no rows")

    @staticmethod
    def _spare(layout: _Layout) -> int:
        """Unwanted columns in front of a wanted one."""
        return max(layout.positions.values()) + 1 - len(layout.positions)

    @staticmethod
    def _without_comment(cells: list[str], layout: _Layout) -> list[str]:
        for index, cell in enumerate(cells):
            before, mark, _ = cell.partition("#")
            if (
                mark
                and index >= max(layout.positions.values())
                and (not before or _is_number(before.strip()))
            ):
                return (
                    [*cells[:index], before.strip()]
                    if before
                    else cells[: index + (index < layout.width)]
                )
        return cells

    def fault(self, index: int, name: str, cause: str) -> InputError:
        return InputError(f"{self._path}: row {self.rows[index]}, column '{name}': {cause}")

    def numbers(self, names: Sequence[str]) -> Floats:
        """(rows, names)."""
        self._check_decimal_mark(names)
        table = np.empty((len(self.rows), len(names)))
        for column, name in enumerate(names):
            table[:, column] = [
                self._number(cell, index, name) for index, cell in enumerate(self.cells[name])
            ]
        return table

    def _number(self, cell: str, index: int, name: str) -> float:
        match = _NUMBER.fullmatch(cell.replace("−", "-").removeprefix("'"))
        value = (
            float(f"{match[1].replace(',', '.')}e{match[2] or match[3] or 0}")
            if match
            else math.nan
        )
        if not math.isfinite(value):
            raise self.fault(
                index,
                name,
                f"'{cell[:40]}' is not a finite number" if cell else "the cell is empty",
            )
        return value

    def _check_decimal_mark(self, names: Sequence[str]) -> None:
        def having(mark: str) -> Iterator[tuple[int, str, str]]:
            cells = ((i, name, cell) for name in names for i, cell in enumerate(self.cells[name]))
            return (place for place in cells if mark in place[2] and _is_number(place[2]))

        if (comma := next(having(","), None)) is None:
            return
        index, name, cell = comma
        if (point := next(having("."), None)) is not None:
            other = f"row {self.rows[point[0]]} has '{point[2]}'"
            raise self.fault(
                index,
                name,
                f"'{cell}' has a comma but {other}; use one decimal mark, and no thousands marks",
            )
        if self._delimiter != ";" and all(_THOUSANDS.fullmatch(place[2]) for place in having(",")):
            raise self.fault(
                index,
                name,
                f"the comma in '{cell}' could mark decimals or thousands; use a decimal point",
            )
