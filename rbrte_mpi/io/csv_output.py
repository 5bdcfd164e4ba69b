"""Write columns of numbers as CSV."""

import csv
import re
from collections.abc import Mapping

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.io.atomic import FilePath, replacing
from rbrte_mpi.parallel.partition import batches

# What a spreadsheet would take for a formula, a number, a date or a truth value.
_NOT_TEXT = re.compile(
    r"\s*[-=+@'#$(.\d]|(true|false)$"
    r"|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,2}[- ]?\d+$",
    re.IGNORECASE,
)


def as_text(name: str) -> str:
    return f"'{name}" if _NOT_TEXT.match(name) else name


def write_csv(path: FilePath, columns: Mapping[str, Floats]) -> None:
    """Numbers keep all their digits, and NaN becomes an empty cell."""
    # Without the mark, a spreadsheet reads names that are not ASCII in its own code page.
    encoding = "utf-8" if all(name.isascii() for name in columns) else "utf-8-sig"
    with replacing(path) as partial, open(partial, "w", encoding=encoding, newline="") as stream:
        csv.writer(stream, lineterminator="\n").writerow(map(as_text, columns))
        for batch in batches(len(next(iter(columns.values()))), 4096):
            rows = np.column_stack([column[batch] for column in columns.values()]).tolist()
            stream.write(
                "".join(",".join(map(repr, row)) + "\n" for row in rows).replace("nan", "")
            )
