"""Measured outputs, from a table or a mapping."""

import os
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rbrte_mpi.arguments import labelled_columns, labelled_items, named_values
from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import InputError, suggestion, warn
from rbrte_mpi.tables.array_table import ArrayTable
from rbrte_mpi.tables.reading import open_table
from rbrte_mpi.tables.text_cells import match_name, unit_of
from rbrte_mpi.tables.text_table import TextTable

_REQUIRED = ("output", "value")
_LIKE_SIGMA = re.compile(
    r"(?i)σ|±|\+/?-|(?<![a-z])(sig(mas?)?|s[de]|std?(dev|err)?|dev(iation)?|unc(ert[a-z]*)?"
    r"|err(ors?)?|var(iance)?)(?![a-z])"
)
_RELATIVE = {"%": 0.01, "rel": 1.0, "rel.": 1.0, "relative": 1.0, "fraction": 1.0, "ppm": 1e-6}


class Measurements(NamedTuple):
    outputs: list[str]  # The one that each row measures.
    values: Floats
    sigmas: Floats | None  # Standard deviations, in the units of the values.


def _sigmas(table: TextTable | ArrayTable, values: Floats, sigmas: Floats) -> Floats:
    own, of_value = (unit_of(table.headings[name]) for name in ("sigma", "value"))
    if own != of_value and own.lower() in _RELATIVE:
        with np.errstate(over="ignore"):
            sigmas = sigmas * _RELATIVE[own.lower()] * np.abs(values)
    elif own and of_value and own != of_value:
        raise table.fault(0, "sigma", f"its unit is '{own}', but that of 'value' is '{of_value}'")
    for index in np.flatnonzero((sigmas <= 0) | (sigmas == np.inf))[:1].tolist():
        raise table.fault(index, "sigma", "must be positive and finite")
    return sigmas


def _from_table(table: TextTable | ArrayTable, outputs: Sequence[str]) -> Measurements:
    names = []
    for index, cell in enumerate(table.texts("output")):
        found = match_name(cell, outputs)
        if len(found) != 1:
            cause = f"the model has no output '{cell}'; {suggestion(cell, outputs)}"
            raise table.fault(index, "output", cause)
        names.append(outputs[found[0]])
    if unit_of(table.headings.get("value", "")) == "%":
        raise table.fault(0, "value", "give the outputs' own values, not percentages")
    if "sigma" not in table.names or set(table.texts("sigma")) <= {"", "nan", "None"}:
        for heading in filter(_LIKE_SIGMA.search, table.all_headings):
            if heading != table.headings.get("sigma"):
                warn(f"the column '{heading}' is not read. If it holds errors, name it 'sigma'.")
        return Measurements(names, table.numbers(["value"])[:, 0], None)
    values, sigmas = table.numbers(["value", "sigma"]).T
    return Measurements(names, values, _sigmas(table, values, sigmas))


def _from_pairs(pairs: list[tuple[Any, Any]], outputs: Sequence[str]) -> Measurements:
    for name, _ in pairs:
        if name not in outputs:
            raise InputError(f"the model has no output '{name}'; {suggestion(str(name), outputs)}")
    rule = "give every output a finite value, or every output a pair (value, sigma) with sigma > 0"
    try:
        values, *sigmas = np.array([value for _, value in pairs], float).reshape(len(pairs), -1).T
    except (TypeError, ValueError) as error:
        raise InputError(rule) from error
    if len(sigmas) > 1 or not np.isfinite([values, *sigmas]).all() or (np.array(sigmas) <= 0).any():
        raise InputError(rule)
    return Measurements([name for name, _ in pairs], values, sigmas[0] if sigmas else None)


def read_measurements(data: Any, outputs: Sequence[str]) -> Measurements:
    if isinstance(data, str | os.PathLike):
        return _from_table(open_table(data, _REQUIRED, ("sigma",), outputs), outputs)
    pairs, columns = labelled_items(data), labelled_columns(data)
    if pairs is not None and "output" in dict(pairs) and "output" not in outputs:
        pairs, columns = None, list(named_values(data, "the data").items())
    if pairs is not None:
        return _from_pairs(pairs, outputs)
    if columns is None:
        raise InputError(
            "the data must be a table or its path, or map outputs to values, but is of the type "
            f"{type(data).__name__}"
        )
    headings = [heading for heading, _ in columns]
    if not match_name("value", headings) and set(headings) <= set(outputs):  # A row is a reading.
        return _from_pairs([(n, x) for n, column in columns for x in np.ravel(column)], outputs)
    if not match_name("output", headings) and hasattr(getattr(data, "index", 0), "equals"):
        columns.append(("output", np.asarray(data.index)))
    return _from_table(ArrayTable("the data", columns, _REQUIRED, ("sigma",)), outputs)
