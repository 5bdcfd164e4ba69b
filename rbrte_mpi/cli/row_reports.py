"""Results with a row for each parameter point, as text and as JSON.

They come as `Columns`: arrays of one length, each under the path of its value in a row's JSON, such
as ("norm",) or ("outputs", "dose"). A table may have millions of rows, so its lines are made one at
a time.
"""

import json
import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from rbrte_mpi.cli.job import Result
from rbrte_mpi.cli.layout import aligned_line, labelled_lines, show
from rbrte_mpi.digits import meaningful_digits
from rbrte_mpi.parallel.partition import batches

if TYPE_CHECKING:
    from rbrte_mpi.storage.prediction_file import Columns

# Rows that are turned into Python numbers together: enough to be quick, and little memory.
_ROWS_AT_A_TIME = 1024

# A column's width is fixed before its values are seen. It holds a number such as -1.2345678e-05.
_DIGITS = 8
_NUMBER_WIDTH = 14
_DIGITS_OF_ONE_ROW = 10
_DIGITS_OF_ERRORS = 2

# The sections of a row that hold errors. Those that go by an output's name add up to its whole one.
_ERROR_SECTIONS = (
    "error_bound",
    "error_estimate",
    "output_bounds",
    "output_estimates",
    "discretization_errors",
)


def as_text(columns: "Columns", written: list[str], row_name: str) -> Iterator[str]:
    """The lines for a person. A table of several rows is left out if it was written to files."""
    from rbrte_mpi.tables.csv_output import heading

    headings = [heading(path) for path in columns]
    count = _row_count(columns)
    if count == 1:
        only_row = _as_words(columns, next(_rows(columns)), _DIGITS_OF_ONE_ROW)
        yield labelled_lines(dict(zip(headings, only_row, strict=True)))
    if written:
        yield f"wrote {count:,} {row_name}(s) to {' and '.join(written)}"
    elif count > 1:
        widths = [max(len(name), _NUMBER_WIDTH) for name in headings]
        yield aligned_line(map(show, headings), widths)
        for row in _rows(columns):
            yield aligned_line(_as_words(columns, row, _DIGITS), widths)


def _as_words(columns: "Columns", row: Sequence[float], most_digits: int) -> list[str]:
    """A row's numbers. An output keeps the digits that its whole error leaves a meaning."""
    by_path = dict(zip(columns, row, strict=True))
    words = []
    for path, value in by_path.items():
        name = path[-1]
        if path[0] in _ERROR_SECTIONS:
            words.append(show(value, _DIGITS_OF_ERRORS))
        elif path[0] in ("outputs", "flux_integral") and ("discretization_errors", name) in by_path:
            errors = [by_path.get((section, name), math.nan) for section in _ERROR_SECTIONS]
            whole_error = sum(error for error in errors if not math.isnan(error))
            words.append(show(value, min(meaningful_digits(value, whole_error), most_digits)))
        else:
            words.append(show(value, most_digits))
    return words


def predictions_as_json(columns: "Columns") -> Iterator[str]:
    """The lines of the object {"predictions": [...]}, with one line for each row."""
    output_names = [path[1] for path in columns if path[0] == "outputs"]
    count = _row_count(columns)
    yield '{"predictions": ['
    for number, values in enumerate(_rows(columns), start=1):
        prediction = _empty_prediction(output_names)
        for path, value in zip(columns, values, strict=True):
            _set_at(prediction, path, value if math.isfinite(value) else None)
        comma = "," if number < count else ""
        yield f" {json.dumps(prediction)}{comma}"
    yield "]}"


def _empty_prediction(output_names: list[str]) -> Result:
    """The keys that every prediction has, even where the table has no column for them."""
    return {
        "parameters": {},
        "outputs": {},
        "output_bounds": {},
        "gradients": None,
        "error_estimate": None,
        "output_estimates": dict.fromkeys(output_names),
        "discretization_errors": dict.fromkeys(output_names or ["flux_integral"]),
    }


def _set_at(nested: Result, path: Sequence[str], value: float | None) -> None:
    """Set nested[path[0]][path[1]]... to the value, making the dictionaries on the way."""
    for name in path[:-1]:
        if nested.get(name) is None:
            nested[name] = {}
        nested = nested[name]
    nested[path[-1]] = value


def _row_count(columns: "Columns") -> int:
    return len(columns[("norm",)])  # Every table has this column.


def _rows(columns: "Columns") -> Iterator[Sequence[float]]:
    for batch in batches(_row_count(columns), _ROWS_AT_A_TIME):
        parts = [column[batch].tolist() for column in columns.values()]
        yield from zip(*parts, strict=True)
