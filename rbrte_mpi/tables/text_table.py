"""The wanted columns of a text table, however it was saved. What is ambiguous is an error.

Only the file's text is kept, and each request reads through it again in batches of rows. A large
table is thus never held as one Python string for each cell.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import InputError, blaming, warn
from rbrte_mpi.files.text import read_text
from rbrte_mpi.tables.text_cells import (
    BLANKS,
    content_lines,
    is_comment,
    is_number,
    split,
    to_number,
)
from rbrte_mpi.tables.text_layout import find_layout

# The header must be among so many lines. It leaves room for a long preamble, and spares a large
# table without a header from being searched to its end.
_HEADER_WITHIN_LINES = 1000
_BATCH_ROWS = 8192  # Rows that are held as cells at a time. More would only take more memory.
_LONGEST_QUOTATION = 40  # Characters of a bad cell that a message repeats.
# A number made of these characters means the same to `float` as to `to_number`.
_PLAIN_CHARACTERS = re.compile(r"[-+.0-9eE]*")
_LIKE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")  # Such as 1,234.


class _Cell(NamedTuple):
    row_index: int  # Among the rows of data, from 0.
    column: str
    text: str


class _DecimalMarks:
    """Gathers the evidence, over all cells of numbers, on whether a comma is a decimal mark."""

    def __init__(self) -> None:
        self.first_cell_with: dict[str, _Cell] = {}  # For "." and for ",", once they are seen.
        self.all_commas_fit_thousands = True

    def observe(self, cells: list[str], column: str, first_index: int) -> None:
        """Take in consecutive cells of a column, from the row of `first_index` on."""
        for mark in (".", ","):
            if mark in self.first_cell_with:
                continue
            for row_index, cell in enumerate(cells, start=first_index):
                if mark in cell:
                    self.first_cell_with[mark] = _Cell(row_index, column, cell)
                    break
        if not all(_LIKE_THOUSANDS.fullmatch(cell) for cell in cells if "," in cell):
            self.all_commas_fit_thousands = False


class TextTable:
    """A `Table` from a text file. In its messages, a row is a line number of the file.

    With `labels`, the first required column holds one of those texts in each row, and the other
    required columns hold numbers. A row that begins with a label, such as "#1", is not a comment.
    """

    def __init__(
        self,
        path: Path,
        required: Sequence[str],
        optional: Sequence[str] = (),
        labels: Sequence[str] = (),
    ) -> None:
        self._path = path
        self._text = read_text(path)
        with blaming(str(path)):
            head = list(islice(content_lines(self._text), _HEADER_WITHIN_LINES))
            self._layout = find_layout(head, required, optional)
        positions = self._layout.positions
        self.names = tuple(positions)
        self.headings = self._layout.headings
        self.all_headings = self._layout.all_headings

        self._labels = labels
        self._are_labels_first = positions[required[0]] == 0
        number_names = required[1:] if labels else required
        self._number_positions = [positions[name] for name in number_names]
        self._last_wanted_position = max(positions.values())
        self._has_warned_of_comments = False

    def texts(self, name: str) -> list[str]:
        position = self._layout.positions[name]
        return [cells[position] for _, cells in self._data_rows()]

    def numbers(self, names: Sequence[str]) -> Floats:
        """These columns, (rows, names). Every cell must be finite, and all use one decimal mark."""
        rows = self._data_rows()
        marks = _DecimalMarks()
        blocks = []
        first_index = 0
        while batch := list(islice(rows, _BATCH_ROWS)):
            block = np.empty((len(batch), len(names)))
            for column, name in enumerate(names):
                position = self._layout.positions[name]
                cells = [row_cells[position] for _, row_cells in batch]
                block[:, column] = self._finite_numbers(cells, name, first_index)
                marks.observe(cells, name, first_index)
            blocks.append(block)
            first_index += len(batch)
        self._refuse_ambiguous_commas(marks)
        return np.concatenate(blocks)

    def fault(self, index: int, name: str, cause: str) -> InputError:
        return InputError(f"{self._path}: row {self._row_number(index)}, column '{name}': {cause}")

    def _row_number(self, index: int) -> int:
        """The line number of a row of data. It reads the text again, so it is for messages only."""
        row, _ = next(islice(self._data_rows(), index, None))
        return row

    def _data_rows(self) -> Iterator[tuple[int, list[str]]]:
        """The line number and the cells of each row of data, padded to the table's width."""
        layout = self._layout
        has_rows = False
        with blaming(str(self._path)):
            for row, line in content_lines(self._text):
                cells = split(line, layout.delimiter)
                if row <= layout.header_row:
                    if self._labels:
                        self._warn_if_like_data(row, cells)
                    continue
                if is_comment(line) and not self._begins_with_label(cells):
                    self._warn_if_like_data(row, cells)
                    continue
                if "#" in line:
                    cells = self._without_trailing_comment(cells)
                if len(cells) != layout.width:
                    cells = self._padded(row, cells)
                has_rows = True
                yield row, cells
            if not has_rows:
                raise InputError("the table has no rows")

    def _begins_with_label(self, cells: list[str]) -> bool:
        first_cell = cells[0] if cells else ""
        return self._are_labels_first and first_cell in self._labels

    def _warn_if_like_data(self, row: int, cells: list[str]) -> None:
        """Warn, once for the table, of a skipped line that has a number wherever the data have.

        A run's name such as "#1" in the first column makes a row of data look like a comment.
        """
        if self._has_warned_of_comments:
            return
        fits_the_table = max(self._number_positions) < len(cells) <= self._layout.width
        if fits_the_table and all(is_number(cells[i]) for i in self._number_positions):
            self._has_warned_of_comments = True
            warn(f"{self._path}: row {row} and any like it look like data, but count as comments")

    def _without_trailing_comment(self, cells: list[str]) -> list[str]:
        """Cut the row at a "#" that follows a number, or that opens a cell after the wanted ones.

        Any other "#" is part of its cell, and so is every one before the last wanted column.
        """
        for position in range(self._last_wanted_position, len(cells)):
            before, mark, _ = cells[position].partition("#")
            if not mark:
                continue
            before = before.strip()
            if is_number(before):
                return [*cells[:position], before]
            if not before and position > self._last_wanted_position:
                return cells[:position]
        return cells

    def _padded(self, row: int, cells: list[str]) -> list[str]:
        """A row of the wrong length with empty cells added, unless its cells may have shifted."""
        layout = self._layout
        # Blanks cannot show an empty cell, so a short row may lack any of its columns. If the
        # wanted ones do not come first, another column's value could move into their place.
        are_wanted_first = self._last_wanted_position < len(self.names)
        may_have_shifted = layout.delimiter == BLANKS and not are_wanted_first
        if len(cells) > layout.width or may_have_shifted:
            message = f"row {row} has {len(cells)} columns, but the table has {layout.width}."
            if layout.delimiter == ",":
                message += " A decimal comma needs semicolons between the columns."
            raise InputError(message)
        return cells + [""] * (layout.width - len(cells))

    def _finite_numbers(self, cells: list[str], name: str, first_index: int) -> Floats:
        """The numbers in consecutive cells of a column, from the row of `first_index` on."""
        values = _to_numbers(cells)
        bad_indices = np.flatnonzero(~np.isfinite(values))
        if bad_indices.size:
            index = int(bad_indices[0])
            cell = cells[index][:_LONGEST_QUOTATION]
            cause = f"'{cell}' is not a finite number" if cell else "the cell is empty"
            raise self.fault(first_index + index, name, cause)
        return values

    def _refuse_ambiguous_commas(self, marks: _DecimalMarks) -> None:
        """Commas in numbers were read as decimal marks. Raise if they may mark thousands."""
        comma = marks.first_cell_with.get(",")
        point = marks.first_cell_with.get(".")
        if comma is None:
            return
        if point is not None:
            cause = (
                f"'{comma.text}' has a comma but row {self._row_number(point.row_index)} has "
                f"'{point.text}'; use one decimal mark, and no thousands marks"
            )
            raise self.fault(comma.row_index, comma.column, cause)
        # Semicolons between the columns are the custom where the comma marks decimals.
        if marks.all_commas_fit_thousands and self._layout.delimiter != ";":
            cause = (
                f"the comma in '{comma.text}' could mark decimals or thousands; use a decimal point"
            )
            raise self.fault(comma.row_index, comma.column, cause)


def _to_numbers(cells: list[str]) -> Floats:
    """`to_number` of each cell. Plain cells, the usual case, go through the quicker `float`."""
    if _PLAIN_CHARACTERS.fullmatch("".join(cells)):
        with suppress(ValueError):  # An empty cell, say, or Fortran's 1.0-100.
            return np.array(list(map(float, cells)))
    return np.array(list(map(to_number, cells)))
