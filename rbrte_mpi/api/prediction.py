"""What a reduced model predicts at a set of parameter points."""

from functools import cached_property

from rbrte_mpi.api.model_diagnostics import (
    diagnose_gradients,
    explain_missing_bounds,
    explain_missing_output_bounds,
    warn_if_unchecked,
    warn_unresolved,
)
from rbrte_mpi.api.prediction_tables import (
    Tables,
    columns_of,
    diagnose_columns,
    gradients_by_name,
    write_table,
)
from rbrte_mpi.api.trained import Trained
from rbrte_mpi.arguments import whole_number
from rbrte_mpi.arrays import Floats
from rbrte_mpi.files.atomic import HDF5_SUFFIXES, VTK_SUFFIXES, FilePath, check_output
from rbrte_mpi.storage.prediction_file import Columns, write_fields

TABLE_SUFFIXES = (".csv", *HDF5_SUFFIXES)
FIELD_SUFFIXES = (*HDF5_SUFFIXES, *VTK_SUFFIXES)


class Prediction:
    """Results at n points, as arrays with n rows, even for one point. NaN stands for "none".

    Only `coefficients` is computed at once; the rest is computed when first asked for.
    """

    def __init__(self, trained: Trained, dimension: int | None, points: Floats) -> None:
        self._trained, self._points = trained, points
        self._reduced = reduced = trained.reduced(dimension)
        self._tables = Tables(reduced, points)
        self.coefficients: Floats = self._tables.coefficients

    def __repr__(self) -> str:
        return f"<Prediction at {len(self)} point(s) of dimension {self._reduced.dimension}>"

    def __len__(self) -> int:
        return len(self._points)

    def _by_output(self, quantity: str) -> dict[str, Floats]:
        return dict(zip(self._reduced.output_names[1:], self._tables[quantity].T[1:], strict=True))

    @property
    def parameters(self) -> dict[str, Floats]:
        return dict(zip(self._reduced.parameters, self._points.T, strict=True))

    @property
    def norm(self) -> Floats:
        return self._tables["norms"]

    @property
    def flux_integral(self) -> Floats:
        return self._tables["outputs"][:, 0]

    @cached_property
    def outputs(self) -> dict[str, Floats]:
        """A warning names those whose bound, or estimate, is above a tenth of their value."""
        if len(self._reduced.output_names) > 1:
            warn_if_unchecked(self._trained.record)
            self._tables.compute("outputs", "output_margins")
            warn_unresolved(
                self._trained.record,
                self._points,
                self._reduced.dimension,
                self._by_output("outputs"),
                self._by_output("output_margins"),
            )
        return self._by_output("outputs")

    @property
    def residual(self) -> Floats:
        return self._tables["residuals"]

    @cached_property
    def error_bound(self) -> Floats:
        """At least the distance to the full solution. Where it is NaN, a warning says why."""
        explain_missing_bounds(self._trained.record, self._tables["error_bounds"], "error_estimate")
        return self._tables["error_bounds"]

    @property
    def error_estimate(self) -> Floats:
        """Of the same distance, where there is no bound."""
        return self._tables["error_estimates"]

    def _margins(self, kind: str) -> dict[str, Floats]:
        """The margins are bounds wherever there is no estimator, and `outputs` has them at hand."""
        if self._reduced.estimator is None and kind == "bounds":
            kind = "margins"
        return self._by_output(f"output_{kind}")

    @property
    def output_bounds(self) -> dict[str, Floats]:
        bounds = self._margins("bounds")
        explain_missing_output_bounds(self._trained.record, bounds, "output_estimates")
        return bounds

    @property
    def output_estimates(self) -> dict[str, Floats]:
        """Where there are no bounds."""
        return self._margins("estimates")

    @cached_property
    def gradients(self) -> dict[str, dict[str, Floats]]:
        """gradients[output][parameter]; of `flux_integral` if the problem states no outputs."""
        diagnose_gradients(self._trained.record)
        return gradients_by_name(self._reduced, self._tables["gradients"])

    def _weights(self, index: int) -> Floats:
        index = whole_number(index, "the index", -len(self), len(self) - 1)
        return self._reduced.space.weights(self.coefficients[index])

    def scalar_flux_moments(self, index: int = 0) -> Floats:
        """(cells, moments) at one of the points. With groups, every field has their axis first."""
        return self._trained.scalar_flux(self._weights(index), self._points[int(index)])

    def edges(self, index: int = 0) -> tuple[Floats, ...]:
        """The mesh lines along each axis, at one of the points."""
        return self._trained.mesh_at(
            self._points[whole_number(index, "the index", -len(self), len(self) - 1)]
        ).lines

    def scalar_flux(self, index: int = 0) -> Floats:
        """Cell means at one of the points, with an axis for each of the mesh's."""
        return self._trained.record.mesh.on_grid(self.scalar_flux_moments(index)[..., 0])

    def angular_flux(self, index: int = 0) -> Floats:
        """(directions, cells, moments) at one of the points, for all directions.

        It takes one sweep for each basis vector.
        """
        return self._trained.angular_flux(self._weights(index), self._points[int(index)])

    def _columns(self, gradients: bool) -> Columns:
        columns = columns_of(self._tables, gradients)
        diagnose_columns(self._trained.record, self._reduced.dimension, columns)
        return columns

    def save(self, path: FilePath, *, gradients: bool = False) -> None:
        """Write parameters, outputs and bounds as CSV or HDF5. Not collective."""
        check_output(path, TABLE_SUFFIXES, [self._trained.path])
        write_table(path, self._columns(gradients))

    def save_fields(self, path: FilePath) -> None:
        """Write the scalar flux at every point as HDF5 or VTK. Not collective."""
        check_output(path, FIELD_SUFFIXES, [self._trained.path])
        write_fields(
            path,
            self._columns(False),
            list(map(self._trained.mesh_at, self._points)),
            self.scalar_flux_moments,
        )
