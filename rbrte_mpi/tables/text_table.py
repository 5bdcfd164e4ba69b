"""The wanted columns of a text table, however it was saved. What is ambiguous is an error."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import InputError, blaming, warn
from rbrte_mpi.files.text import read_text
from rbrte_mpi.tables.text_cells import is_comment, is_number, records, split, to_number
from rbrte_mpi.tables.text_layout import find_layout

_HEADER_WITHIN = 1000  # Lines.
_BATCH = 8192  # Rows that are held as text at a time.
_PLAIN = re.compile(r"[-+.0-9eE]*")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")

Place = tuple[int, str, str]  # A cell's index among the rows, its column and its text.


def _values(cells: list[str]) -> Floats:
    if _PLAIN.fullmatch("".join(cells)):
        with suppress(ValueError):
            return np.array(list(map(float, cells)))
    return np.array(list(map(to_number, cells)))


class TextTable:
    """Messages give the line number in the file as the row.

    With `labels`, the first required column holds one of them, and such a row is never a comment.
    """

    def __init__(
        self,
        path: Path,
        required: Sequence[str],
        optional: Sequence[str] = (),
        labels: Sequence[str] = (),
    ) -> None:
        self._path, self._text, self._labels = path, read_text(path), labels
        with blaming(str(path)):
            head = list(islice(records(self._text), _HEADER_WITHIN))
            self._layout = find_layout(head, required, optional)
        self.names, self._has_warned = tuple(self._layout.positions), False
        self.headings, self.all_headings = self._layout.headings, self._layout.all_headings
        self._numeric = [self._layout.positions[name] for name in required[bool(labels) :]]
        self._label = self._layout.positions[required[0]]
        self._last = max(self._layout.positions.values())

    def _without_comment(self, cells: list[str]) -> list[str]:
        for index, cell in list(enumerate(cells))[self._last :]:
            before, mark, _ = (part.strip() for part in cell.partition("#"))
            if mark and (is_number(before) or (not before and index > self._last)):
                return [*cells[:index], before] if before else cells[:index]
        return cells

    def _note_comment(self, row: int, cells: list[str]) -> None:
        """A label such as "#1" in the first column makes a row of data look like a comment."""
        if self._has_warned or not max(self._numeric) < len(cells) <= self._layout.width:
            return
        if all(is_number(cells[position]) for position in self._numeric):
            self._has_warned = True
            warn(f"{self._path}: row {row} and any like it look like data, but count as comments")

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        """Each row's number, and its cells up to the table's width."""
        layout, count = self._layout, 0
        # Blanks cannot show an empty cell, so a short row could lack any of its columns.
        needs_all = layout.delimiter == " " and self._last >= len(self.names)
        with blaming(str(self._path)):
            for row, line in records(self._text):
                cells = split(line, layout.delimiter)
                if row <= layout.header_row:
                    self._note_comment(row, cells if self._labels else [])
                    continue
                label = cells[self._label] if self._label < len(cells) else ""
                if is_comment(line) and not (self._label == 0 and label in self._labels):
                    self._note_comment(row, cells)
                    continue
                if "#" in line:
                    cells = self._without_comment(cells)
                if len(cells) > layout.width or (needs_all and len(cells) < layout.width):
                    hint = " A decimal comma needs semicolons between the columns."
                    raise InputError(
                        f"row {row} has {len(cells)} columns, but the table has {layout.width}."
                        + hint * (layout.delimiter == ",")
                    )
                count += 1
                yield row, cells + [""] * (layout.width - len(cells))
            if not count:
                raise InputError("the table has no rows")

    def _row_number(self, index: int) -> int:
        return next(islice(self._rows(), index, None))[0]

    def fault(self, index: int, name: str, cause: str) -> InputError:
        return InputError(f"{self._path}: row {self._row_number(index)}, column '{name}': {cause}")

    def texts(self, name: str) -> list[str]:
        return [cells[self._layout.positions[name]] for _, cells in self._rows()]

    def numbers(self, names: Sequence[str]) -> Floats:
        """(rows, names)."""
        rows, parts, start = self._rows(), [], 0
        marks: dict[str, Place] = {}  # The first cell with each mark.
        may_be_thousands = self._layout.delimiter != ";"
        while batch := list(islice(rows, _BATCH)):
            parts.append(np.empty((len(batch), len(names))))
            for values, name in zip(parts[-1].T, names, strict=True):
                cells = [row[self._layout.positions[name]] for _, row in batch]
                values[:] = _values(cells)
                for index in np.flatnonzero(~np.isfinite(values))[:1].tolist():
                    cell = cells[index][:40]
                    cause = f"'{cell}' is not a finite number" if cell else "the cell is empty"
                    raise self.fault(start + index, name, cause)
                for mark in {".", ","} - marks.keys():
                    for index in [i for i, cell in enumerate(cells) if mark in cell][:1]:
                        marks[mark] = start + index, name, cells[index]
                may_be_thousands &= all(_THOUSANDS.fullmatch(c) for c in cells if "," in c)
            start += len(batch)
        if "," in marks:
            self._check_comma(marks[","], marks.get("."), may_be_thousands)
        return np.concatenate(parts)

    def _check_comma(self, comma: Place, point: Place | None, may_be_thousands: bool) -> None:
        index, name, cell = comma
        if point is not None:
            other = f"row {self._row_number(point[0])} has '{point[2]}'"
            advice = "use one decimal mark, and no thousands marks"
            raise self.fault(index, name, f"'{cell}' has a comma but {other}; {advice}")
        if may_be_thousands:
            cause = f"the comma in '{cell}' could mark decimals or thousands; use a decimal point"
            raise self.fault(index, name, cause)
