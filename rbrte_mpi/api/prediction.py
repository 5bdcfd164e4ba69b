"""What a reduced model predicts at a set of parameter points."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from rbrte_mpi.arguments import whole_number
from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import warn
from rbrte_mpi.files.atomic import HDF5_SUFFIXES, VTK_SUFFIXES, FilePath, check_output, suffix
from rbrte_mpi.parallel.partition import batches
from rbrte_mpi.storage.model_file import ModelRecord
from rbrte_mpi.storage.prediction_file import Columns, write_columns, write_fields
from rbrte_mpi.tables.csv_output import heading, write_csv
from rbrte_mpi.training.trained import Trained

TABLE_SUFFIXES = (".csv", *HDF5_SUFFIXES)
FIELD_SUFFIXES = (*HDF5_SUFFIXES, *VTK_SUFFIXES)


def explain_missing_bounds(record: ModelRecord, bounds: Floats) -> None:
    if not record.problem["training"]["certify"] or not np.isnan(bounds).any():
        return
    reason = record.no_bound_reason or (
        f"at {np.isnan(bounds).sum()} of {len(bounds)} points, a term of a cross section is "
        "negative, or too near zero for the stability constants that training computed"
    )
    warn(f"there is no error bound: {reason}")


class Prediction:
    """Results at n points, as arrays with n rows, even for one point. NaN stands for "none".

    Only `coefficients` is computed at once; the rest is computed when first asked for.
    """

    def __init__(self, trained: Trained, dimension: int | None, points: Floats) -> None:
        self._trained, self._points = trained, points
        self._reduced = reduced = trained.reduced(dimension)
        self.coefficients: Floats = self._in_batches(reduced.coefficients, points)

    def __repr__(self) -> str:
        return f"<Prediction at {len(self)} point(s) of dimension {self._reduced.dimension}>"

    def __len__(self) -> int:
        return len(self._points)

    def _in_batches(self, function: Callable[..., Floats], *arrays: Floats) -> Floats:
        """Keeps the working memory small, whatever the number of points."""
        size = self._reduced.batch_size
        first = function(*(array[:size] for array in arrays))
        if len(self) <= size:
            return first
        result = np.empty((len(self), *first.shape[1:]))
        result[:size] = first
        for batch in batches(len(self), size)[1:]:
            result[batch] = function(*(array[batch] for array in arrays))
        return result

    def _by_output(self, table: Floats, names: tuple[str, ...]) -> dict[str, Floats]:
        return {name: table[:, self._reduced.output_names.index(name)] for name in names}

    @property
    def parameters(self) -> dict[str, Floats]:
        return dict(zip(self._reduced.parameters, self._points.T, strict=True))

    @cached_property
    def norm(self) -> Floats:
        return self._in_batches(self._reduced.norms, self.coefficients)

    @cached_property
    def _output_table(self) -> Floats:
        return self._in_batches(self._reduced.outputs, self._points, self.coefficients)

    @property
    def flux_integral(self) -> Floats:
        return self._output_table[:, 0]

    @property
    def outputs(self) -> dict[str, Floats]:
        return self._by_output(self._output_table, self._reduced.output_names[1:])

    @cached_property
    def residual(self) -> Floats:
        return self._in_batches(self._reduced.residuals, self._points, self.coefficients)

    @cached_property
    def _bounds(self) -> Floats:
        return self._in_batches(
            self._reduced.error_bounds, self._points, self.coefficients, self.residual
        )

    @cached_property
    def error_bound(self) -> Floats:
        """At least the distance to the full solution. Where it is NaN, a warning says why."""
        explain_missing_bounds(self._trained.record, self._bounds)
        return self._bounds

    @cached_property
    def output_bounds(self) -> dict[str, Floats]:
        table = self._in_batches(self._reduced.output_bounds, self._points, self._bounds)
        return self._by_output(table, self._reduced.output_names[1:])

    @cached_property
    def gradients(self) -> dict[str, dict[str, Floats]]:
        """gradients[output][parameter]; of `flux_integral` if the problem states no outputs."""
        table = self._in_batches(self._reduced.gradients, self._points, self.coefficients)
        by_output = self._by_output(table, self._reduced.output_names[1:] or ("flux_integral",))
        names = self._reduced.parameters
        return {
            output: dict(zip(names, slopes.T, strict=True)) for output, slopes in by_output.items()
        }

    def scalar_flux_moments(self, index: int = 0) -> Floats:
        """(cells, moments) at one of the points."""
        index = whole_number(index, "the index", -len(self), len(self) - 1)
        return np.tensordot(
            self.coefficients[index], self._trained.scalar_fluxes[: self._reduced.dimension], 1
        )

    def scalar_flux(self, index: int = 0) -> Floats:
        """Cell means at one of the points, (nx,) or (nx, ny)."""
        return self._trained.record.mesh.on_grid(self.scalar_flux_moments(index)[:, 0])

    def save(self, path: FilePath, *, gradients: bool = False) -> None:
        """Write parameters, outputs and bounds as CSV or HDF5. Not collective."""
        check_output(path, TABLE_SUFFIXES, [self._trained.path])
        explain_missing_bounds(self._trained.record, self._bounds)
        write_table(path, columns_of(self, gradients))

    def save_fields(self, path: FilePath) -> None:
        """Write the scalar flux at every point as HDF5 or VTK. Not collective."""
        check_output(path, FIELD_SUFFIXES, [self._trained.path])
        write_fields(path, columns_of(self), self._trained.record.mesh, self.scalar_flux_moments)


def columns_of(prediction: Prediction, gradients: bool = False) -> Columns:
    columns: dict[tuple[str, ...], Floats] = {
        ("parameters", n): v for n, v in prediction.parameters.items()
    }
    columns |= {("norm",): prediction.norm, ("flux_integral",): prediction.flux_integral}
    columns |= {("outputs", name): values for name, values in prediction.outputs.items()}
    columns |= {("residual",): prediction.residual, ("error_bound",): prediction._bounds}  # noqa: SLF001
    columns |= {
        ("output_bounds", name): values for name, values in prediction.output_bounds.items()
    }
    for output, slopes in prediction.gradients.items() if gradients else ():
        columns |= {("gradients", output, name): values for name, values in slopes.items()}
    return columns


def write_table(path: FilePath, columns: Columns) -> None:
    if suffix(path) in HDF5_SUFFIXES:
        write_columns(path, columns)
    else:
        write_csv(path, {heading(key): values for key, values in columns.items()})
