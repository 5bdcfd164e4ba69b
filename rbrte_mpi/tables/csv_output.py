"""Write columns of numbers as CSV that a spreadsheet, and our own reader, take as it was meant."""

import csv
import re
from collections.abc import Mapping

import numpy as np

from rbrte_mpi.arrays import AXES, Floats, named_by_group
from rbrte_mpi.discretization.mesh import Mesh
from rbrte_mpi.files.atomic import FilePath, replacing
from rbrte_mpi.parallel.partition import batches

_BATCH_ROWS = 4096  # Rows that are held as text at a time. More would only take more memory.
# The headings that a spreadsheet would not keep as text.
_NOT_TEXT = re.compile(
    r"\s*[-=+@'#$(.\d]"  # The start of a formula or a number.
    r"|(true|false)$"
    r"|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,2}[- ]?\d+$",  # A date, as MAR1.
    re.IGNORECASE,
)
_HEADING_SUFFIXES = {
    "output_bounds": "_bound",
    "output_estimates": "_estimate",
    "discretization_errors": "_discretization_error",
}


def write_csv(path: FilePath, columns: Mapping[str, Floats]) -> None:
    """Write columns of equal length under their names, whole or not at all.

    Numbers keep all their digits, and NaN becomes an empty cell.
    """
    # Without a byte-order mark, a spreadsheet reads names that are not ASCII in its own code page.
    encoding = "utf-8" if all(name.isascii() for name in columns) else "utf-8-sig"
    arrays = list(columns.values())
    with replacing(path) as partial, open(partial, "w", encoding=encoding, newline="") as stream:
        csv.writer(stream, lineterminator="\n").writerow(_kept_as_text(name) for name in columns)
        for batch in batches(len(arrays[0]), _BATCH_ROWS):
            rows = np.column_stack([array[batch] for array in arrays]).tolist()
            # `repr` gives the fewest digits that read back as the same double.
            lines = [",".join(map(repr, row)) + "\n" for row in rows]
            stream.write("".join(lines).replace("nan", ""))


def write_cell_table(path: FilePath, mesh: Mesh, scalar_flux: Floats, current: Floats) -> None:
    """Write a row for each cell, with its centre and its mean scalar flux and current.

    The fields are DG coefficients, of which the first is the cell's mean. `scalar_flux` is
    (cells, basis) and `current` is (dimension, cells, basis), each with any groups in front.
    """
    midpoints = [(lines[1:] + lines[:-1]) / 2 for lines in mesh.lines]
    centres = np.meshgrid(*midpoints, indexing="ij")
    axis_names = AXES[: len(centres)]
    columns: dict[str, Floats] = {}
    for axis_name, coordinates in zip(axis_names, centres, strict=True):
        columns[axis_name] = coordinates.ravel()

    columns.update(named_by_group("scalar_flux", scalar_flux[..., 0], axes=1))
    mean_current_by_axis = np.moveaxis(current[..., 0], -2, 0)
    for axis_name, component in zip(AXES, mean_current_by_axis, strict=False):
        columns.update(named_by_group(f"current_{axis_name}", component, axes=1))
    write_csv(path, columns)


def heading(key: tuple[str, ...]) -> str:
    """The heading, in a flat table, of the column that has this path of keys in a nested result.

    ("outputs", "T") gives "T", ("output_bounds", "T") gives "T_bound", and ("gradients", "T", "a")
    gives "d(T)/d(a)".
    """
    section = key[0]
    if section == "gradients":
        _, output, parameter = key
        return f"d({output})/d({parameter})"
    return key[-1] + _HEADING_SUFFIXES.get(section, "")


def _kept_as_text(name: str) -> str:
    """The name, behind an apostrophe if a spreadsheet would otherwise interpret it."""
    return f"'{name}" if _NOT_TEXT.match(name) else name
