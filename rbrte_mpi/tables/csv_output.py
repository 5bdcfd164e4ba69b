"""Write columns of numbers as CSV."""

import csv
import re
from collections.abc import Mapping

import numpy as np

from rbrte_mpi.arrays import AXES, Floats, named_by_group
from rbrte_mpi.discretization.mesh import Mesh
from rbrte_mpi.files.atomic import FilePath, replacing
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


def write_cell_table(path: FilePath, mesh: Mesh, scalar_flux: Floats, current: Floats) -> None:
    """One row for each cell: its centre, and the means of these moments."""
    centres = np.meshgrid(*((x[1:] + x[:-1]) / 2 for x in mesh.lines), indexing="ij")
    columns: dict[str, Floats] = {a: c.ravel() for a, c in zip(AXES, centres, strict=False)}
    columns |= named_by_group("scalar_flux", scalar_flux[..., 0], 1)
    for axis, component in zip(AXES, np.moveaxis(current[..., 0], -2, 0), strict=False):
        columns |= named_by_group(f"current_{axis}", component, 1)
    write_csv(path, columns)


def heading(key: tuple[str, ...]) -> str:
    """The column's name in a flat table."""
    if key[0] == "gradients":
        return f"d({key[1]})/d({key[2]})"
    return key[-1] + {"output_bounds": "_bound", "output_estimates": "_estimate"}.get(key[0], "")
