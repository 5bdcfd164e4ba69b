"""The quantities of `Evaluation` at any number of points, and as the columns of a table."""

from contextlib import nullcontext

import numpy as np

from rbrte_mpi.api.model_diagnostics import (
    diagnose_gradients,
    explain_missing_bounds,
    warn_if_unchecked,
    warn_unresolved,
)
from rbrte_mpi.arrays import Floats
from rbrte_mpi.files.atomic import HDF5_SUFFIXES, FilePath, suffix
from rbrte_mpi.parallel.partition import batches
from rbrte_mpi.parallel.resources import one_blas_thread
from rbrte_mpi.reduction.online.affine_system import COMPILED_FROM
from rbrte_mpi.reduction.online.evaluation import Evaluation
from rbrte_mpi.reduction.online.reduced_model import ReducedModel
from rbrte_mpi.storage.model_file import ModelRecord
from rbrte_mpi.storage.prediction_file import Columns, write_columns
from rbrte_mpi.tables.csv_output import heading, write_csv


class Tables:
    """Works batch by batch, so that its memory is that of the results."""

    def __init__(self, reduced: ReducedModel, points: Floats, among: int = 0) -> None:
        """`among` is the length of the whole table, if the points are a part of one."""
        self.reduced, self.points = reduced, points
        self._compiled = max(len(points), among) >= COMPILED_FROM
        self._known: dict[str, Floats] = {}
        if not self._compiled:
            self.coefficients = reduced.coefficients(points)
            return
        self.coefficients = np.empty((len(points), reduced.dimension))
        with one_blas_thread():  # More only wait for each other, over products this small.
            for batch in batches(len(points), reduced.batch_size):
                self.coefficients[batch] = reduced.coefficients(points[batch], compiled=True)

    def compute(self, *quantities: str) -> None:
        """Several at once share their work."""
        if missing := [name for name in quantities if name not in self._known]:
            with one_blas_thread() if self._compiled else nullcontext():
                self._known |= self._evaluated(missing)

    def _evaluated(self, missing: list[str]) -> dict[str, Floats]:
        tables: dict[str, Floats] = {}
        for batch in batches(len(self.points), self.reduced.batch_size) or [slice(0)]:
            found = Evaluation(
                self.reduced, self.points[batch], self.coefficients[batch], compiled=self._compiled
            )
            for name in missing:
                values = getattr(found, name)
                if name not in tables:
                    tables[name] = np.empty((len(self.points), *values.shape[1:]))
                tables[name][batch] = values
        return tables

    def __getitem__(self, quantity: str) -> Floats:
        self.compute(quantity)
        return self._known[quantity]


def gradients_by_name(reduced: ReducedModel, table: Floats) -> dict[str, dict[str, Floats]]:
    names = reduced.output_names
    return {
        output: dict(zip(reduced.parameters, table[:, index].T, strict=True))
        for index, output in list(enumerate(names))[len(names) > 1 :]
    }


def columns_of(tables: Tables, gradients: bool) -> Columns:
    """Estimates are among them only if the model has any."""
    reduced = tables.reduced
    margins = ("bound", "estimate")[: 1 + (reduced.estimator is not None)]
    by_kind = (f"{what}_{kind}s" for kind in margins for what in ("error", "output"))
    tables.compute("norms", "outputs", "residuals", *by_kind, *["gradients"] * gradients)
    columns: dict[tuple[str, ...], Floats] = {}

    def add_outputs(quantity: str) -> None:
        for name, values in zip(reduced.output_names[1:], tables[quantity].T[1:], strict=True):
            columns[quantity, name] = values

    for name, values in zip(reduced.parameters, tables.points.T, strict=True):
        columns["parameters", name] = values
    columns["norm",], columns["flux_integral",] = tables["norms"], tables["outputs"][:, 0]
    add_outputs("outputs")
    columns["residual",] = tables["residuals"]
    for kind in margins:
        columns[f"error_{kind}",] = tables[f"error_{kind}s"]
        add_outputs(f"output_{kind}s")
    for output, slopes in (
        gradients_by_name(reduced, tables["gradients"]).items() if gradients else ()
    ):
        columns |= {("gradients", output, name): values for name, values in slopes.items()}
    return columns


def diagnose_columns(record: ModelRecord, dimension: int, columns: Columns) -> None:
    """Give the warnings that these predictions call for."""
    explain_missing_bounds(record, columns["error_bound",], "the estimates")
    if any(key[0] == "gradients" for key in columns):
        diagnose_gradients(record)
    names = record.reduced.output_names[1:]
    if names:
        warn_if_unchecked(record)
    points = np.column_stack([columns["parameters", name] for name in record.box.names])
    margins = {
        name: np.fmin(
            columns["output_bounds", name], columns.get(("output_estimates", name), np.nan)
        )
        for name in names
    }
    warn_unresolved(
        record, points, dimension, {name: columns["outputs", name] for name in names}, margins
    )


def write_table(path: FilePath, columns: Columns) -> None:
    if suffix(path) in HDF5_SUFFIXES:
        write_columns(path, columns)
        return
    table: dict[str, Floats] = {}
    for key, values in columns.items():
        name = heading(key)
        while name in table:  # An output may have the name of an estimate's column.
            name += "_"
        table[name] = values
    write_csv(path, table)
