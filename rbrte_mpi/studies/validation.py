"""Compare a reduced model with full solves, at every dimension.

The error at dimension m is ‖Σ_{i ≤ m} λ_i f_i − f‖, with the snapshots f_i, the weights λ that the
model of m vectors predicts, and the full solution f. Forming each such difference would take a pass
over the angular fluxes for each m, and a Gram matrix would lose errors below 1e-8 of the norm. So
the snapshots are factorised once by TSQR, and each f is appended as a last column:

    [f_1 … f_M  f] = Q R,     and then     ‖Σ λ_i f_i − f‖ = ‖R (λ, −1)‖.

That is exact to round-off, and needs only the small triangle R for all dimensions.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from rbrte_mpi.api.extrapolation import check_points
from rbrte_mpi.api.model import Model, as_model
from rbrte_mpi.api.model_diagnostics import explain_missing_bounds
from rbrte_mpi.api.prediction_tables import Tables
from rbrte_mpi.arguments import optional, whole_number
from rbrte_mpi.arrays import Floats, number_or_none, row_norms
from rbrte_mpi.files.atomic import FilePath
from rbrte_mpi.full_order.model import TransportModel, open_copy, open_transport
from rbrte_mpi.full_order.problem_size import ProblemSize
from rbrte_mpi.full_order.teams import fitting_teams
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.parallel.partition import batches
from rbrte_mpi.parallel.resources import one_blas_thread, require_memory
from rbrte_mpi.parallel.team_pool import TeamPool
from rbrte_mpi.parallel.tsqr import GrowingTsqr, merged_triangles
from rbrte_mpi.progress import Progress, silent
from rbrte_mpi.tables.points import as_points

# Each point is a full solve, so a larger count is surely a slip.
_MOST_POINTS = 10**6
_WORK_FLUXES = 3  # Besides the snapshots: a full solution, its column, and a temporary.
_LARGEST_SEED = 2**128
# For each point and each pair of dimensions, about three doubles are held: the table of weights,
# and the predictions that fill it.
_BYTES_PER_WEIGHT = 24.0


@dataclass(frozen=True)
class _FullSolves:
    """What the full solves show. Each array has a row for each point."""

    errors: Floats  # (points, dimensions): the L² distance to the prediction at each dimension.
    norms: Floats  # (points,): of the full solution.
    outputs: Floats  # (points, outputs): of the full solution, with `flux_integral` first.


def validate(
    model: Model | FilePath,
    count: int = 20,
    seed: int = 0,
    *,
    parameters: Any = None,
    comm: Any = None,
    progress: Progress | None = None,
    teams: int | None = None,
) -> dict[str, Any]:
    """Solve in full at `count` random points, or at `parameters`, and report the largest errors.

    The result is what `rbrte validate --json` prints. Collective over `comm`.
    """
    communicator = Communicator.of(comm)
    with communicator.failing_together():
        model = as_model(model)
        count = whole_number(count, "the count", 1, _MOST_POINTS)
        seed = whole_number(seed, "the seed", 0, _LARGEST_SEED)
        optional(progress, "progress", Callable, "a function")
        record = model._record

        size = ProblemSize.of(model.problem)
        fluxes = (model.dimension + _WORK_FLUXES) * size.flux_bytes(communicator.size)
        needed = size.solve_bytes(communicator.size) + fluxes + model.dimension * size.state_bytes
        needed += _BYTES_PER_WEIGHT * count * model.dimension**2
        require_memory(communicator, needed, "validation", "Use more nodes, or a smaller count.")
        if parameters is None:
            points = record.box.random(count, seed)
        else:
            points = as_points(parameters, record.box)
        check_points(record, points)
        teams = fitting_teams(model.problem, communicator, len(points), teams)

        with one_blas_thread(), closing(TeamPool(communicator, teams)) as team_pool:
            dimensions = range(1, model.dimension + 1)
            predictions = [Tables(record.truncated(dimension), points) for dimension in dimensions]
            weights = _snapshot_weights(predictions)
            solves = _solve_in_full(model, team_pool, points, weights, progress or silent)
            conditions = [_largest_condition(prediction) for prediction in predictions]
        explain_missing_bounds(record, predictions[-1]["error_bounds"], "the true errors")
        return _report(predictions, conditions, solves)


def _snapshot_weights(predictions: Sequence[Tables]) -> Floats:
    """λ as (points, dimensions, snapshots), with zeros for the snapshots beyond each dimension."""
    whole = predictions[-1]
    weights = np.zeros((len(whole.points), len(predictions), len(predictions)))
    for index, prediction in enumerate(predictions):
        weights[:, index, : prediction.reduced.dimension] = prediction["weights"]
    return weights


def _largest_condition(prediction: Tables) -> float:
    """The largest condition number of the reduced system, over the points."""
    operator_thetas, _ = prediction.reduced.thetas(prediction.points)
    return np.linalg.cond(prediction.reduced.system.matrices(operator_thetas)).max()


class _SnapshotFactors:
    """The TSQR of the snapshots, against which one full solution at a time is measured.

    Fluxes are flat, on this rank's directions, and scaled for the norm of the reference mesh. Where
    sizes are parameters, the true norm weighs each cell by how its volume is stretched. Cells that
    stretch alike get a factorisation of their own, whose triangle is scaled at each point.
    """

    def __init__(self, transport: TransportModel, dimension: int) -> None:
        self._transport = transport
        self._dimension = dimension
        classes = transport.discrete_problem.stretches.classes()
        self._stretches = [stretch for stretch, _ in classes]
        self._cell_masks = [mask for _, mask in classes]
        entries_per_cell = math.prod(transport.space.shape) // transport.space.mesh.cell_count
        self._factors = [
            GrowingTsqr(entries_per_cell * int(mask.sum()), dimension + 1)
            for mask in self._cell_masks
        ]

    def append(self, flux: Floats) -> None:
        """Add a column. Not collective."""
        for factor, mask in zip(self._factors, self._cell_masks, strict=True):
            room = factor.room(factor.columns, 1)
            if len(self._factors) == 1:
                room[0] = flux  # Picking all cells would cost a copy.
            else:
                room[0] = self._transport.space.by_group(flux)[:, :, mask].ravel()
            factor.append(1)

    def triangle_with(self, flux: Floats, point: Floats) -> Floats:
        """R of the snapshots and then `flux`, in the true norm at `point`. Collective.

        It is the classes' triangles on top of each other, (rows, dimension + 1).
        """
        self.append(flux)
        triangles = merged_triangles(self._transport.space.communicator, self._factors)
        for factor in self._factors:
            factor.truncate(self._dimension)
        scales = np.sqrt(self._transport.discrete_problem.values(self._stretches, point))
        return np.vstack(scales[:, None, None] * triangles)


def _solve_on_team(transport: TransportModel, point: Floats) -> tuple[Floats, Floats]:
    """The flat iteration state of a full solve, and its outputs. Collective over the team."""
    solution = transport.solve_for_outputs(point)
    return transport.solver.state_layout().flatten(solution.solved.state), solution.values


def _solve_in_full(
    model: Model, team_pool: TeamPool, points: Floats, weights: Floats, progress: Progress
) -> _FullSolves:
    """Solve at each point, and measure the predictions with these `weights`. Collective.

    Each team solves at one point of a batch. Then all ranks together make each solution's angular
    flux from its state, by one sweep, since the snapshots are spread over all of them.
    """
    errors = []
    norms = []
    outputs = []
    with (
        open_transport(model.problem, team_pool.everyone) as transport,
        open_copy(transport, team_pool) as team_transport,
    ):
        factors = _SnapshotFactors(transport, model.dimension)
        for flux in model._snapshot_fields.scaled_fluxes(transport):
            factors.append(flux)

        for batch in batches(len(points), team_pool.count):
            jobs = [partial(_solve_on_team, team_transport, point) for point in points[batch]]
            for row, (state, values) in enumerate(team_pool.map(jobs), start=batch.start):
                point = points[row]
                triangle = factors.triangle_with(transport.regenerate(point, state), point)
                snapshot_columns = triangle[:, :-1]
                solution_column = triangle[:, -1]
                by_dimension = row_norms(weights[row] @ snapshot_columns.T - solution_column)
                errors.append(by_dimension)
                norms.append(row_norms(triangle.T)[-1])
                outputs.append(values)
                detail = f"point {row + 1} of {len(points)}: error {by_dimension[-1]:.1e}"
                progress("validating", (row + 1) / len(points), detail)
    return _FullSolves(np.array(errors), np.array(norms), np.array(outputs))


def _report(
    predictions: Sequence[Tables], conditions: Sequence[float], solves: _FullSolves
) -> dict[str, Any]:
    """The worst values over the points, for each dimension and for the whole model.

    An effectivity is a bound over its true error, so one below 1 would be a bound that fails.
    """
    errors = solves.errors
    bounds = np.transpose([prediction["error_bounds"] for prediction in predictions])
    has_effectivity = (errors > 0) & np.isfinite(bounds)
    effectivities = np.full_like(
        errors, np.inf
    )  # Which no minimum takes, unless there is no other.
    np.divide(bounds, errors, out=effectivities, where=has_effectivity)
    relative_errors = errors / np.where(solves.norms > 0, solves.norms, 1)[:, None]

    history = []
    for index, prediction in enumerate(predictions):
        entry = {
            "dimension": prediction.reduced.dimension,
            "l2_error": number_or_none(errors[:, index].max()),
            "relative_error": number_or_none(relative_errors[:, index].max()),
            "residual": number_or_none(prediction["residuals"].max()),
            "error_bound": number_or_none(bounds[:, index].max()),
            "smallest_effectivity": number_or_none(effectivities[:, index].min()),
            "condition": number_or_none(conditions[index]),
        }
        history.append(entry)

    median_effectivity = None
    if has_effectivity.any():
        median_effectivity = float(np.median(effectivities[has_effectivity]))
    return {
        "count": len(errors),
        "history": history,
        "smallest_effectivity": number_or_none(effectivities.min()),
        "median_effectivity": median_effectivity,
        "outputs": _output_errors(predictions[-1], solves.outputs),
    }


def _output_errors(prediction: Tables, exact: Floats) -> dict[str, dict[str, float | None]]:
    """Each stated output's largest error, bound and any estimate, relative to its `exact` value."""
    absolute = {
        "relative_error": np.abs(prediction["outputs"] - exact),
        "relative_bound": prediction["output_bounds"],
    }
    if prediction.reduced.estimator is not None:
        absolute["relative_estimate"] = prediction["output_estimates"]

    names = prediction.reduced.output_names
    by_output: dict[str, dict[str, float | None]] = {name: {} for name in names[1:]}
    for key, table in absolute.items():
        with np.errstate(all="ignore"):  # An exact value may be zero.
            largest = np.where(table == 0, 0, table / np.abs(exact)).max(axis=0)
        for name, value in zip(names[1:], largest[1:], strict=True):
            by_output[name][key] = number_or_none(value)
    return by_output
