"""A training history as a tree, for model files and checkpoints alike.

The stored names are all spelled out here, so that renaming a field of `History` changes no file.
An empty list is left out.

    steps, adjoint_steps, checks   tables with the columns named below, and a row for each record
    skipped                        (count, parameters)
    corrected                      (count,), indices of outputs
    served                         (count, 1 + parameters), the adjoint picks: output, then point
    joined                         (count, parameters), the enrichment points
    waiting                        a table like `steps`, of a pilot's picks that are solved
    pilot                          the history of that pilot, in this layout; see @is_pilot_finished
    @seconds                       of all runs: in total, and in full solves
    @fresh_rounds                  the number of enrichment rounds
    eigenvalue_keys, eigenvalues   texts, and (count, 2): each Ritz value and its margin
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from rbrte_mpi.reduction.history import AdjointPick, AdjointStep, Check, History, Step, Waiting
from rbrte_mpi.storage.sealed import Tree

Record = TypeVar("Record")

# Each table's columns in their stored order: the stored name, and the field that it holds.
_STEP_COLUMNS = {
    "parameters": "parameters",
    "spectral_ratio": "spectral_ratio",
    "snapshot_error": "snapshot_error",
    "sweeps": "sweeps",
    "seconds": "seconds",
    "full_solve_seconds": "full_solve_seconds",
    "largest_indicator": "largest_indicator",
    "largest_residual": "largest_residual",
    "largest_relative_bound": "largest_relative_bound",
    "training_error": "training_error",
    "training_residual": "training_residual",
}
_ADJOINT_STEP_COLUMNS = {
    "parameters": "parameters",
    "output": "output",
    "snapshot_error": "snapshot_error",
    "sweeps": "sweeps",
    "dimension": "dimension",
    "largest_excess": "largest_excess",
}
_WAITING_COLUMNS = {
    "parameters": "parameters",
    "output": "output",
    "snapshot_error": "snapshot_error",
    "sweeps": "sweeps",
}
_CHECK_COLUMNS = {"parameters": "parameters", "outputs": "outputs", "errors": "errors"}


def _table(records: Sequence[Any], columns: dict[str, str]) -> np.ndarray:
    """The records as one structured array.

    That makes one dataset of them all. Checkpoints write the history after every step, and a
    dataset costs more than the few numbers in it.
    """
    arrays = {}
    for stored_name, field in columns.items():
        arrays[stored_name] = np.array([getattr(record, field) for record in records])
    layout = [(name, array.dtype, array.shape[1:]) for name, array in arrays.items()]
    table = np.empty(len(records), layout)
    for name, array in arrays.items():
        table[name] = array
    return table


def _records(table: np.ndarray | None, kind: type[Record], columns: dict[str, str]) -> list[Record]:
    """The inverse of `_table`. A column that the table lacks leaves its field at the default."""
    if table is None:
        return []
    by_field = {}
    for stored_name in table.dtype.names or ():
        column = table[stored_name]
        # Single numbers become Python's own, so that they can go into JSON.
        by_field[columns[stored_name]] = column if column.ndim > 1 else column.tolist()
    records = []
    for row in range(len(table)):
        records.append(kind(**{field: column[row] for field, column in by_field.items()}))
    return records


def _with_equal_lengths(checks: Sequence[Check]) -> list[Check]:
    """The checks, with the errors of those dimensions only that all of them have.

    A resumed training may have made its later checks with a larger basis.
    """
    shortest = min(len(check.errors) for check in checks)
    return [replace(check, errors=check.errors[:shortest]) for check in checks]


def history_tree(history: History) -> Tree:
    """The history in the layout that this module's docstring gives."""
    tree: Tree = {}
    if history.steps:
        tree["steps"] = _table(history.steps, _STEP_COLUMNS)
    if history.adjoint_steps:
        tree["adjoint_steps"] = _table(history.adjoint_steps, _ADJOINT_STEP_COLUMNS)
    if history.checks:
        tree["checks"] = _table(_with_equal_lengths(history.checks), _CHECK_COLUMNS)
    if history.skipped:
        tree["skipped"] = np.array(history.skipped)
    if history.corrected:
        tree["corrected"] = np.array(history.corrected)
    if history.adjoint_picks:
        tree["served"] = np.array([[pick.output, *pick.point] for pick in history.adjoint_picks])
    if history.enrichment_points:
        tree["joined"] = np.array(history.enrichment_points)
    if history.eigenvalues:
        tree["eigenvalue_keys"] = list(history.eigenvalues)
        tree["eigenvalues"] = np.array(list(history.eigenvalues.values()))
    if history.waiting:
        tree["waiting"] = _table(history.waiting, _WAITING_COLUMNS)
    if history.pilot is not None:
        tree["pilot"] = history_tree(history.pilot)
        tree["@is_pilot_finished"] = int(history.is_pilot_finished)
    tree["@seconds"] = np.array([history.seconds, history.full_solve_seconds])
    tree["@fresh_rounds"] = history.enrichment_rounds
    return tree


def history_from(tree: Tree) -> History:
    """The inverse of `history_tree`."""

    def as_list(name: str) -> list[Any]:
        return tree[name].tolist() if name in tree else []

    eigenvalues = {}
    keys = tree.get("eigenvalue_keys", ())
    for key, (value, residual) in zip(keys, as_list("eigenvalues"), strict=True):
        eigenvalues[key] = (value, residual)
    steps = _records(tree.get("steps"), Step, _STEP_COLUMNS)
    at_last_step = (steps[-1].seconds, steps[-1].full_solve_seconds) if steps else (0.0, 0.0)
    seconds, full_solve_seconds = tree.get("@seconds", at_last_step)
    return History(
        steps=steps,
        skipped=as_list("skipped"),
        eigenvalues=eigenvalues,
        adjoint_steps=_records(tree.get("adjoint_steps"), AdjointStep, _ADJOINT_STEP_COLUMNS),
        corrected=as_list("corrected"),
        adjoint_picks=[AdjointPick(int(output), point) for output, *point in as_list("served")],
        enrichment_points=as_list("joined"),
        enrichment_rounds=int(tree.get("@fresh_rounds", 0)),
        checks=_records(tree.get("checks"), Check, _CHECK_COLUMNS),
        pilot=history_from(tree["pilot"]) if "pilot" in tree else None,
        is_pilot_finished=bool(tree.get("@is_pilot_finished", False)),
        seconds=float(seconds),
        full_solve_seconds=float(full_solve_seconds),
        waiting=_records(tree.get("waiting"), Waiting, _WAITING_COLUMNS),
    )
