"""Lay values out as text, in aligned columns. `digits` always counts significant digits."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from rbrte_mpi.errors import printable


def show(value: Any, digits: int = 10) -> str:
    """One value, on one line. None, NaN and an empty mapping are all "none"."""
    if value is None:
        return "none"
    if isinstance(value, float):
        return "none" if math.isnan(value) else f"{value:.{digits}g}"
    if isinstance(value, Mapping):
        entries = [f"{name} = {show(entry, digits)}" for name, entry in value.items()]
        return ", ".join(entries) or "none"
    # Titles and names come from users' files, and may hold line breaks or control characters.
    return " ".join(printable(str(value)).splitlines())


def aligned_line(cells: Iterable[str], widths: Sequence[int]) -> str:
    padded = [cell.ljust(width) for cell, width in zip(cells, widths, strict=True)]
    return "  ".join(padded).rstrip()


def table(rows: Iterable[Sequence[Any]], digits: int = 4) -> str:
    """Rows of equal length, with each column as wide as its widest cell."""
    cells = [[show(value, digits) for value in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(aligned_line(row, widths) for row in cells)


def records_table(records: Sequence[Mapping[str, Any]], digits: int = 4) -> str:
    """A table of records that all have the same keys, which become its headings."""
    headings = list(records[0])
    rows = [list(record.values()) for record in records]
    return table([headings, *rows], digits)


def labelled_lines(*groups: Mapping[str, Any]) -> str:
    """A line for each label and its value.

    Labels that users choose, such as the names of outputs, go in a group of their own, so that
    they cannot replace one of ours.
    """
    rows: list[tuple[str, Any]] = []
    for group in groups:
        rows.extend(group.items())
    return table(rows, digits=10)
