"""A training history as a tree, for model files and checkpoints alike."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rbrte_mpi.reduction.history import AdjointStep, Check, History, Step
from rbrte_mpi.storage.sealed import Tree, members

_TABLES: dict[str, Any] = {"steps": Step, "adjoint_steps": AdjointStep, "checks": Check}
_LISTS = ("skipped", "corrected", "served", "joined")


def _table(rows: Sequence[Any]) -> Any:
    """One dataset for all: checkpoints write it often, and each costs more than its data."""
    columns = {name: [getattr(row, name) for row in rows] for name in members(rows[0])}
    if "errors" in columns:
        columns["errors"] = [x[: min(map(len, columns["errors"]))] for x in columns["errors"]]
    arrays = {name: np.array(column) for name, column in columns.items()}
    table = np.empty(len(rows), [(name, x.dtype, x.shape[1:]) for name, x in arrays.items()])
    for name, array in arrays.items():
        table[name] = array
    return table


def _rows(kind: Any, table: Any) -> list[Any]:
    columns = {n: table[n] if table[n].ndim > 1 else table[n].tolist() for n in table.dtype.names}
    return [kind(**{n: column[i] for n, column in columns.items()}) for i in range(len(table))]


def history_tree(history: History) -> Tree:
    tree = {name: _table(rows) for name in _TABLES if (rows := getattr(history, name))}
    tree |= {name: np.array(rows) for name in _LISTS if (rows := getattr(history, name))}
    if history.eigenvalues:
        tree["eigenvalue_keys"] = list(history.eigenvalues)
        tree["eigenvalues"] = np.array(list(history.eigenvalues.values()))
    return tree | {"@fresh_rounds": history.fresh_rounds}


def history_from(tree: Tree) -> History:
    known = zip(tree.get("eigenvalue_keys", ()), tree.get("eigenvalues", ()), strict=True)
    return History(
        **{name: _rows(kind, tree[name]) for name, kind in _TABLES.items() if name in tree},
        **{name: tree[name].tolist() for name in _LISTS if name in tree},
        eigenvalues={key: (float(value), float(residual)) for key, (value, residual) in known},
        fresh_rounds=int(tree.get("@fresh_rounds", 0)),
    )
