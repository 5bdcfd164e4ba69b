"""What a reduced model predicts at a set of parameter points, as users see it."""

from functools import cached_property

from rbrte_mpi.api.accuracy_diagnostics import discretization_errors, warn_of_points
from rbrte_mpi.api.model_diagnostics import (
    diagnose_gradients,
    explain_missing_bounds,
    explain_missing_output_bounds,
    warn_if_unchecked,
    warn_unresolved,
)
from rbrte_mpi.api.prediction_tables import (
    Tables,
    by_stated_output,
    columns_of,
    diagnose_columns,
    gradients_by_name,
    write_table,
)
from rbrte_mpi.api.snapshot_fields import SnapshotFields
from rbrte_mpi.arguments import whole_number
from rbrte_mpi.arrays import Floats
from rbrte_mpi.files.atomic import HDF5_SUFFIXES, VTK_SUFFIXES, FilePath, check_output
from rbrte_mpi.storage.model_file import ModelRecord
from rbrte_mpi.storage.prediction_file import Columns, write_fields

TABLE_SUFFIXES = (".csv", *HDF5_SUFFIXES)
FIELD_SUFFIXES = (*HDF5_SUFFIXES, *VTK_SUFFIXES)


class Prediction:
    """Results at n points, as arrays with n rows, even for one point. NaN stands for "none".

    Only `coefficients` is computed at once; the rest is computed when first asked for. Get one
    from `Model.predict`. Nothing here is collective.
    """

    def __init__(
        self, record: ModelRecord, fields: SnapshotFields, dimension: int | None, points: Floats
    ) -> None:
        self._record = record
        self._snapshot_fields = fields
        self._points = points
        self._reduced = record.truncated(dimension)
        self._tables = Tables(self._reduced, points)
        self.coefficients: Floats = self._tables.coefficients  # (n, dimension)

    def __repr__(self) -> str:
        return f"<Prediction at {len(self)} point(s) of dimension {self._reduced.dimension}>"

    def __len__(self) -> int:
        return len(self._points)

    @property
    def parameters(self) -> dict[str, Floats]:
        return dict(zip(self._reduced.parameters, self._points.T, strict=True))

    @property
    def norm(self) -> Floats:
        """The L² norm of the angular flux, over space, directions and groups."""
        return self._tables["norms"]

    @property
    def flux_integral(self) -> Floats:
        """The integral of the scalar flux, over the domain and all groups."""
        return self._tables["outputs"][:, 0]

    @cached_property
    def outputs(self) -> dict[str, Floats]:
        """A warning names those whose bound, or estimate, is above a tenth of their value."""
        if len(self._reduced.output_names) == 1:  # There is only `flux_integral`.
            return {}
        warn_if_unchecked(self._record)
        self._tables.compute("outputs", "output_bounds_or_estimates")
        values = by_stated_output(self._tables, "outputs")
        errors = by_stated_output(self._tables, "output_bounds_or_estimates")
        warn_unresolved(self._record, self._points, self._reduced.dimension, values, errors)
        warn_of_points(self._record, self._points, self._tables["outputs"])
        return values

    @property
    def discretization_errors(self) -> dict[str, Floats]:
        """An estimate of each output's distance from the full solution to the transport equation's.

        An output's whole error is this plus its bound. Without outputs it is of `flux_integral`.
        """
        return discretization_errors(self._record, self._points, self._tables["outputs"])

    @property
    def residual(self) -> Floats:
        """The norm of what the reduced solution leaves of the full equation."""
        return self._tables["residuals"]

    @cached_property
    def error_bound(self) -> Floats:
        """At least the distance to the full solution. Where it is NaN, a warning says why."""
        bounds = self._tables["error_bounds"]
        explain_missing_bounds(self._record, bounds, "error_estimate")
        return bounds

    @property
    def error_estimate(self) -> Floats:
        """An estimate of the same distance, where there is no bound."""
        return self._tables["error_estimates"]

    @property
    def output_bounds(self) -> dict[str, Floats]:
        """At least each output's distance to that of the full solution. NaN is explained."""
        if self._reduced.estimator is None:
            # Without estimates these are the bounds, and `outputs` may have computed them already.
            bounds = by_stated_output(self._tables, "output_bounds_or_estimates")
        else:
            bounds = by_stated_output(self._tables, "output_bounds")
        explain_missing_output_bounds(self._record, bounds, "output_estimates")
        return bounds

    @property
    def output_estimates(self) -> dict[str, Floats]:
        """Estimates of the same distances, where there are no bounds."""
        return by_stated_output(self._tables, "output_estimates")

    @cached_property
    def gradients(self) -> dict[str, dict[str, Floats]]:
        """gradients[output][parameter]; of `flux_integral` if the problem states no outputs."""
        diagnose_gradients(self._record)
        return gradients_by_name(self._reduced, self._tables["gradients"])

    def _row(self, index: int) -> int:
        return whole_number(index, "the index", -len(self), len(self) - 1)

    def _snapshot_weights(self, row: int) -> Floats:
        return self._reduced.space.weights(self.coefficients[row])

    def scalar_flux_moments(self, index: int = 0) -> Floats:
        """The DG coefficients at one of the points, (cells, basis).

        With groups, every field has their axis first.
        """
        row = self._row(index)
        return self._snapshot_fields.scalar_flux(self._snapshot_weights(row), self._points[row])

    def edges(self, index: int = 0) -> tuple[Floats, ...]:
        """The mesh lines along each axis, at one of the points."""
        return self._record.mesh_at(self._points[self._row(index)]).lines

    def scalar_flux(self, index: int = 0) -> Floats:
        """Cell means at one of the points, with an axis for each of the mesh's."""
        cell_means = self.scalar_flux_moments(index)[..., 0]
        return self._record.mesh.on_grid(cell_means)

    def angular_flux(self, index: int = 0) -> Floats:
        """(directions, cells, basis) at one of the points, for all directions.

        It takes one sweep for each basis vector.
        """
        row = self._row(index)
        return self._snapshot_fields.angular_flux(self._snapshot_weights(row), self._points[row])

    def _columns(self, *, gradients: bool) -> Columns:
        columns = columns_of(self._record, self._tables, gradients)
        diagnose_columns(self._record, self._reduced.dimension, columns)
        return columns

    def save(self, path: FilePath, *, gradients: bool = False) -> None:
        """Write parameters, outputs and bounds as CSV or HDF5."""
        check_output(path, TABLE_SUFFIXES, [self._record.path])
        write_table(path, self._columns(gradients=gradients))

    def save_fields(self, path: FilePath) -> None:
        """Write the scalar flux at every point as HDF5 or VTK."""
        check_output(path, FIELD_SUFFIXES, [self._record.path])
        columns = self._columns(gradients=False)
        meshes = [self._record.mesh_at(point) for point in self._points]
        write_fields(path, columns, meshes, self.scalar_flux_moments)
