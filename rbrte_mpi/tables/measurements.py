"""Read measured outputs, with their standard deviations if there are any, for a calibration.

The data have one of three forms, and an output may be measured several times:

- a *long table*, in a file or in memory, with the columns "output", "value" and perhaps "sigma";
- a *wide table* in memory, with a column for each output and a row for each reading;
- a mapping from each output to its value, or to a pair (value, sigma).
"""

import os
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rbrte_mpi.arguments import has_pandas_index, labelled_columns, labelled_items, named_values
from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import InputError, suggestion, warn
from rbrte_mpi.tables.array_table import ArrayTable
from rbrte_mpi.tables.headings import match_name, unit_of
from rbrte_mpi.tables.reading import open_table
from rbrte_mpi.tables.table import Table

_REQUIRED = ("output", "value")
_OPTIONAL = ("sigma",)
_EMPTY_CELLS = {"", "nan", "None"}  # As text, in a file, an array of floats and a list of records.
# Headings under which people keep their errors: a symbol, or one of these as a whole word.
_LIKE_SIGMA = re.compile(
    r"""
    σ | ± | \+/?-
    | (?<![a-z])
      ( sig(mas?)? | s[de] | std?(dev|err)? | dev(iation)? | unc(ert[a-z]*)? | err(ors?)?
        | var(iance)? )
      (?![a-z])
    """,
    re.IGNORECASE | re.VERBOSE,
)
# The units that make a sigma relative to its value, and the fraction that each stands for.
_RELATIVE_UNITS = {
    "%": 0.01,
    "rel": 1.0,
    "rel.": 1.0,
    "relative": 1.0,
    "fraction": 1.0,
    "ppm": 1e-6,
}
_RULE_FOR_PAIRS = (
    "give every output a finite value, or every output a pair (value, sigma) with sigma > 0"
)


class Measurements(NamedTuple):
    """Readings of a model's outputs. Each field has one entry for each reading."""

    outputs: list[str]  # The name of the output that was measured, as the model spells it.
    values: Floats
    sigmas: Floats | None  # Standard deviations in the units of the values, or None if not given.


def read_measurements(data: Any, outputs: Sequence[str]) -> Measurements:
    """The readings in `data`, which has any of the module's forms. `outputs` are the model's."""
    if isinstance(data, str | os.PathLike):
        return _from_long_table(open_table(data, _REQUIRED, _OPTIONAL, labels=outputs), outputs)

    pairs = labelled_items(data)
    columns = labelled_columns(data)
    if pairs is not None:
        holds_columns = "output" in dict(pairs) and "output" not in outputs
        if not holds_columns:
            return _from_pairs(pairs, outputs)
        columns = list(named_values(data, "the data").items())
    if columns is None:
        raise InputError(
            "the data must be a table or its path, or map outputs to values, but is of the type "
            f"{type(data).__name__}"
        )

    headings = [heading for heading, _ in columns]
    is_wide = not match_name("value", headings) and set(headings) <= set(outputs)
    if is_wide:
        readings = [(name, value) for name, column in columns for value in np.ravel(column)]
        return _from_pairs(readings, outputs)
    if not match_name("output", headings) and has_pandas_index(data):
        columns.append(("output", np.asarray(data.index)))
    return _from_long_table(ArrayTable("the data", columns, _REQUIRED, _OPTIONAL), outputs)


def _from_pairs(pairs: list[tuple[Any, Any]], outputs: Sequence[str]) -> Measurements:
    """The readings in pairs that are all (output, value), or all (output, (value, sigma))."""
    names = [name for name, _ in pairs]
    for name in names:
        if name not in outputs:
            raise InputError(f"the model has no output '{name}'; {suggestion(str(name), outputs)}")
    try:
        numbers = np.array([reading for _, reading in pairs], float).reshape(len(pairs), -1)
    except (TypeError, ValueError) as error:
        raise InputError(_RULE_FOR_PAIRS) from error
    numbers_per_reading = numbers.shape[1]
    if numbers_per_reading not in (1, 2) or not np.isfinite(numbers).all():
        raise InputError(_RULE_FOR_PAIRS)
    if numbers_per_reading == 1:
        return Measurements(names, numbers[:, 0], None)
    values, sigmas = numbers.T
    if (sigmas <= 0).any():
        raise InputError(_RULE_FOR_PAIRS)
    return Measurements(names, values, sigmas)


def _from_long_table(table: Table, outputs: Sequence[str]) -> Measurements:
    """The readings in a table's rows. A column "sigma" that is wholly empty counts as absent."""
    names = _measured_outputs(table, outputs)
    if unit_of(table.headings.get("value", "")) == "%":
        raise table.fault(0, "value", "give the outputs' own values, not percentages")

    has_sigmas = "sigma" in table.names and not set(table.texts("sigma")) <= _EMPTY_CELLS
    if not has_sigmas:
        _warn_of_unread_errors(table)
        return Measurements(names, table.numbers(["value"])[:, 0], None)
    # Both in one request, so that they must agree in their decimal mark.
    values, sigmas = table.numbers(["value", "sigma"]).T
    return Measurements(names, values, _absolute_sigmas(table, values, sigmas))


def _measured_outputs(table: Table, outputs: Sequence[str]) -> list[str]:
    """The model's name for the output in each row, which is matched as a heading would be."""
    names = []
    for index, cell in enumerate(table.texts("output")):
        matches = match_name(cell, outputs)
        if len(matches) != 1:
            cause = f"the model has no output '{cell}'; {suggestion(cell, outputs)}"
            raise table.fault(index, "output", cause)
        names.append(outputs[matches[0]])
    return names


def _warn_of_unread_errors(table: Table) -> None:
    """Name the columns that seem to hold errors. They may be variances, so they are not guessed."""
    for heading in table.all_headings:
        if _LIKE_SIGMA.search(heading) and heading != table.headings.get("sigma"):
            warn(f"the column '{heading}' is not read. If it holds errors, name it 'sigma'.")


def _absolute_sigmas(table: Table, values: Floats, sigmas: Floats) -> Floats:
    """The sigmas in the units of the values.

    Those with a relative unit are multiplied by |value|, unless the values have that unit too, as
    ppm may be. No other units are converted, so two that differ are an error.
    """
    sigma_unit = unit_of(table.headings["sigma"])
    value_unit = unit_of(table.headings["value"])
    if sigma_unit != value_unit:
        if sigma_unit.lower() in _RELATIVE_UNITS:
            with np.errstate(over="ignore"):  # Infinity is refused below.
                sigmas = sigmas * _RELATIVE_UNITS[sigma_unit.lower()] * np.abs(values)
        elif sigma_unit and value_unit:
            cause = f"its unit is '{sigma_unit}', but that of 'value' is '{value_unit}'"
            raise table.fault(0, "sigma", cause)

    bad_indices = np.flatnonzero((sigmas <= 0) | (sigmas == np.inf))
    if bad_indices.size:
        raise table.fault(int(bad_indices[0]), "sigma", "must be positive and finite")
    return sigmas
