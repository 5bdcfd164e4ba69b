"""Rows of results as a CSV file."""

import csv
from pathlib import Path
from typing import Any

from rbrte_mpi.files.atomic import replacing


def write_records(path: Path, rows: list[dict[str, Any]]) -> None:
    """The columns are all keys, in the order in which they first appear."""
    with replacing(path) as partial, open(partial, "w", newline="", encoding="utf-8") as stream:
        writer = csv.DictWriter(stream, list(dict.fromkeys(key for row in rows for key in row)))
        writer.writeheader()
        writer.writerows(rows)
