"""Compare a reduced model with full solves, at every dimension.

The error at dimension m is ‖Σ_{i ≤ m} λ_i f_i − f‖, with the snapshots f_i, the weights λ that the
model of m vectors predicts, and the full solution f. Forming each such difference would take a pass
over the angular fluxes for each m, and a Gram matrix would lose errors below 1e-8 of the norm. So
the snapshots are factorised by TSQR, together with each f:

    [f_1 … f_M  f] = Q R,     and then     ‖Σ λ_i f_i − f‖ = ‖R (λ, −1)‖.

That is exact to round-off, and needs only the small triangle R for all dimensions. As in training,
the TSQR takes some directions at a time, so no flux is held whole.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from itertools import chain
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
from rbrte_mpi.transport.phase_space import PhaseSpace
from rbrte_mpi.transport.sweep.sweeper import Sweeper, family_runs

# Each point is a full solve, so a larger count is surely a slip.
_MOST_POINTS = 10**6
# Each pass makes all snapshots again, so it serves this many full solutions.
_POINTS_IN_A_PASS = 32
# A rank's block of directions may take so many bytes in all its columns, or one family's if more.
_BLOCK_BYTES = 5e8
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
        ranks = size.useful_ranks if model._snapshot_fields.has_states else communicator.size
        per_column = size.state_bytes + size.flux_bytes(ranks)
        needed = size.solve_bytes(communicator.size)
        needed += (model.dimension + _POINTS_IN_A_PASS) * per_column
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


def _triangles(
    model: Model, transport: TransportModel, points: Floats, states: Sequence[Floats]
) -> Floats:
    """R of the snapshots and then the solutions with these states: (classes, columns, columns).

    Fluxes are scaled for the norm of the reference mesh. Where sizes are parameters, the true norm
    weighs each cell by how its volume is stretched. So each class of cells that stretch alike gets
    a factorisation of its own. Collective.
    """
    space = transport.space
    fields = model._snapshot_fields
    columns = model.dimension + len(points)
    most_rows = _BLOCK_BYTES / np.dtype(float).itemsize / columns if fields.has_states else math.inf
    parts = [space.part(run) for run in family_runs(space, most_rows)]
    masks = [mask for _, mask in transport.discrete_problem.stretches.classes()]

    def rows(part: PhaseSpace, mask: Floats) -> int:
        return math.prod(part.shape) // len(mask) * int(mask.sum())

    factors = [GrowingTsqr(max(rows(part, mask) for part in parts), columns) for mask in masks]
    for part in parts:
        sweeper = Sweeper(part)
        solutions = map(partial(transport.regenerate, sweeper=sweeper), points, states)
        for factor, mask in zip(factors, masks, strict=True):
            factor.next_rows(rows(part, mask))
        for column, flux in enumerate(chain(fields.scaled_fluxes(transport, sweeper), solutions)):
            for factor, mask in zip(factors, masks, strict=True):
                # Picking all cells would cost a copy.
                in_class = flux if len(masks) == 1 else part.by_group(flux)[:, :, mask].ravel()
                factor.room(column, 1)[0] = in_class
        for factor in factors:
            factor.append(columns)
    return np.array(merged_triangles(space.communicator, factors))


def _solve_on_team(transport: TransportModel, point: Floats) -> tuple[Floats, Floats]:
    """The flat iteration state of a full solve, and its outputs. Collective over the team."""
    solution = transport.solve_for_outputs(point)
    return transport.solver.state_layout().flatten(solution.solved.state), solution.values


def _solve_in_full(
    model: Model, team_pool: TeamPool, points: Floats, weights: Floats, progress: Progress
) -> _FullSolves:
    """Solve at each point, and measure the predictions with these `weights`. Collective.

    Each team solves at one point at a time. After some turns, all ranks together make the angular
    fluxes from their states.
    """
    errors = []
    norms = []
    outputs = []
    with (
        open_transport(model.problem, team_pool.everyone) as transport,
        open_copy(transport, team_pool) as team_transport,
    ):
        stretches = [stretch for stretch, _ in transport.discrete_problem.stretches.classes()]
        for in_pass in batches(len(points), max(_POINTS_IN_A_PASS, team_pool.count)):
            own_points = points[in_pass]
            states = []
            for turn in batches(len(own_points), team_pool.count):
                jobs = [
                    partial(_solve_on_team, team_transport, point) for point in own_points[turn]
                ]
                for state, values in team_pool.map(jobs):
                    states.append(state)
                    outputs.append(values)
                    detail = f"point {len(outputs)} of {len(points)}"
                    progress("validating", len(outputs) / len(points), detail)

            triangles = _triangles(model, transport, own_points, states)
            for index, (point, own_weights) in enumerate(
                zip(own_points, weights[in_pass], strict=True)
            ):
                scales = np.sqrt(transport.discrete_problem.values(stretches, point))
                triangle = np.vstack(scales[:, None, None] * triangles)  # In the true norm.
                solution = triangle[:, model.dimension + index]
                errors.append(row_norms(own_weights @ triangle[:, : model.dimension].T - solution))
                norms.append(row_norms(solution[None])[0])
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
