"""Evaluate a reduced model at any number of points, and lay the results out as columns.

An `Evaluation` keeps intermediate arrays that are much larger than its results, so a long list of
points is taken in batches. Nothing here is collective.
"""

from contextlib import nullcontext

import numpy as np

from rbrte_mpi.api.accuracy_diagnostics import discretization_errors, warn_of_points
from rbrte_mpi.api.model_diagnostics import (
    diagnose_gradients,
    explain_interpolated_outputs,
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
    """The quantities of an `Evaluation` at (n, d) `points`, each with n rows.

    `tables["norms"]` is the attribute `norms`, and so on. Each is computed at its first use, and
    kept. Only the coefficients are computed at once.

    Many points go through compiled kernels, whose last digits differ from NumPy's. So if the points
    are a part of a longer table, give its `whole_length`, and all parts will choose alike.
    """

    def __init__(self, reduced: ReducedModel, points: Floats, whole_length: int = 0) -> None:
        self.reduced = reduced
        self.points = points
        self._is_compiled = max(len(points), whole_length) >= COMPILED_FROM
        self._computed: dict[str, Floats] = {}
        if not self._is_compiled:
            self.coefficients = reduced.coefficients(points)
            return
        self.coefficients = np.empty((len(points), reduced.dimension))
        with one_blas_thread():  # More only wait for each other, over products this small.
            for batch in batches(len(points), reduced.batch_size):
                self.coefficients[batch] = reduced.coefficients(points[batch], compiled=True)

    def __getitem__(self, quantity: str) -> Floats:
        self.compute(quantity)
        return self._computed[quantity]

    def compute(self, *quantities: str) -> None:
        """Compute several quantities in one pass, in which they share their intermediate arrays."""
        missing = [name for name in quantities if name not in self._computed]
        if not missing:
            return
        # Setting the number of threads would outlast a prediction at a few points.
        with one_blas_thread() if self._is_compiled else nullcontext():
            self._computed |= self._evaluate(missing)

    def _evaluate(self, quantities: list[str]) -> dict[str, Floats]:
        count = len(self.points)
        tables: dict[str, Floats] = {}
        # Without any points, one empty batch gives the tables their shapes.
        for batch in batches(count, self.reduced.batch_size) or [slice(0)]:
            evaluation = Evaluation(
                self.reduced,
                self.points[batch],
                self.coefficients[batch],
                compiled=self._is_compiled,
            )
            for name in quantities:
                values = getattr(evaluation, name)
                if name not in tables:
                    tables[name] = np.empty((count, *values.shape[1:]))
                tables[name][batch] = values
        return tables


def by_stated_output(tables: Tables, quantity: str) -> dict[str, Floats]:
    """The columns of an (n, outputs) quantity by name, but for the first: `flux_integral`."""
    return dict(zip(tables.reduced.output_names[1:], tables[quantity].T[1:], strict=True))


def gradients_by_name(reduced: ReducedModel, gradients: Floats) -> dict[str, dict[str, Floats]]:
    """From (n, outputs, d) to result[output][parameter].

    `flux_integral`, the first output, is given only if the problem states no others.
    """
    names = reduced.output_names
    first = 1 if len(names) > 1 else 0
    return {
        names[index]: dict(zip(reduced.parameters, gradients[:, index].T, strict=True))
        for index in range(first, len(names))
    }


def columns_of(record: ModelRecord, tables: Tables, gradients: bool) -> Columns:
    """All columns of a table of predictions, in their order. Estimates need a model with some."""
    reduced = tables.reduced
    has_estimates = reduced.estimator is not None
    quantities = ["norms", "outputs", "residuals", "error_bounds", "output_bounds"]
    if has_estimates:
        quantities += ["error_estimates", "output_estimates"]
    if gradients:
        quantities.append("gradients")
    tables.compute(*quantities)

    columns: dict[tuple[str, ...], Floats] = {}

    def add_group(prefix: tuple[str, ...], by_name: dict[str, Floats]) -> None:
        for name, values in by_name.items():
            columns[(*prefix, name)] = values

    add_group(("parameters",), dict(zip(reduced.parameters, tables.points.T, strict=True)))
    columns[("norm",)] = tables["norms"]
    columns[("flux_integral",)] = tables["outputs"][:, 0]
    add_group(("outputs",), by_stated_output(tables, "outputs"))
    columns[("residual",)] = tables["residuals"]
    columns[("error_bound",)] = tables["error_bounds"]
    add_group(("output_bounds",), by_stated_output(tables, "output_bounds"))
    if has_estimates:
        columns[("error_estimate",)] = tables["error_estimates"]
        add_group(("output_estimates",), by_stated_output(tables, "output_estimates"))
    if gradients:
        for output, slopes in gradients_by_name(reduced, tables["gradients"]).items():
            add_group(("gradients", output), slopes)
    if record.accuracy is not None:
        errors = discretization_errors(record, tables.points, tables["outputs"])
        add_group(("discretization_errors",), errors)
    return columns


def diagnose_columns(record: ModelRecord, dimension: int, columns: Columns) -> None:
    """Give the warnings for a table from `columns_of`, of the model cut to `dimension`."""
    explain_missing_bounds(record, columns[("error_bound",)], "the estimates")
    explain_interpolated_outputs(record, "the estimates")
    if any(key[0] == "gradients" for key in columns):
        diagnose_gradients(record)

    names = record.reduced.output_names[1:]
    points = np.column_stack([columns["parameters", name] for name in record.box.names])
    outputs = [columns[("flux_integral",)], *(columns["outputs", name] for name in names)]
    warn_of_points(record, points, np.column_stack(outputs))
    if not names:
        return
    warn_if_unchecked(record)
    values = {}
    errors = {}
    for name in names:
        values[name] = columns["outputs", name]
        # A point has a bound or an estimate, and fmin takes the one that is not NaN.
        estimates = columns.get(("output_estimates", name), np.nan)
        errors[name] = np.fmin(columns["output_bounds", name], estimates)
    warn_unresolved(record, points, dimension, values, errors)


def write_table(path: FilePath, columns: Columns) -> None:
    """Write HDF5 or CSV, by the suffix."""
    if suffix(path) in HDF5_SUFFIXES:
        write_columns(path, columns)
        return
    by_heading: dict[str, Floats] = {}
    for key, values in columns.items():
        name = heading(key)
        while name in by_heading:  # An output may have the name of an estimate's column.
            name += "_"
        by_heading[name] = values
    write_csv(path, by_heading)
