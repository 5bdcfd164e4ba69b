"""Compare a reduced model with full solves, at every dimension."""

import math
from collections.abc import Callable
from contextlib import closing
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
from rbrte_mpi.full_order.teams import fitting_teams
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.parallel.partition import batches
from rbrte_mpi.parallel.resources import one_blas_thread, require_memory
from rbrte_mpi.parallel.team_pool import TeamPool
from rbrte_mpi.parallel.tsqr import GrowingTsqr, merged_triangles
from rbrte_mpi.progress import Progress, silent
from rbrte_mpi.tables.points import as_points
from rbrte_mpi.training.memory import Footprint, training_bytes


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
        count = whole_number(count, "the count", 1, 10**6)
        seed = whole_number(seed, "the seed", 0, 2**128)
        optional(progress, "progress", Callable, "a function")
        box, dimensions = model._record.box, range(1, model.dimension + 1)
        needed = training_bytes(model.problem, communicator.size, Footprint(), model.dimension)
        needed += 24.0 * count * model.dimension**2
        require_memory(communicator, needed, "validation", "Use more nodes, or a smaller count.")
        points = box.random(count, seed) if parameters is None else as_points(parameters, box)
        check_points(model._record, points)
        teams = fitting_teams(model.problem, communicator, len(points), teams)
        with one_blas_thread(), closing(TeamPool(communicator, teams)) as team_pool:
            models = [model._record.truncated(dimension) for dimension in dimensions]
            predictions = [Tables(reduced, points) for reduced in models]
            weights = np.zeros((len(points), model.dimension, model.dimension))
            for dimension, prediction in zip(dimensions, predictions, strict=True):
                weights[:, dimension - 1, :dimension] = prediction["weights"]
            errors, norms, outputs = _full_solves(
                model, team_pool, points, weights, progress or silent
            )
            conditions = [
                np.linalg.cond(r.system.matrices(r.thetas(points)[0])).max() for r in models
            ]
        bounds = np.transpose([prediction["error_bounds"] for prediction in predictions])
        explain_missing_bounds(model._record, bounds[:, -1], "the true errors")
        has_ratio = (errors > 0) & np.isfinite(bounds)
        ratios = np.divide(bounds, errors, out=np.full_like(errors, np.inf), where=has_ratio)
        columns = {
            "l2_error": errors.max(axis=0),
            "relative_error": (errors / np.where(norms > 0, norms, 1)[:, None]).max(axis=0),
            "residual": [prediction["residuals"].max() for prediction in predictions],
            "error_bound": bounds.max(axis=0),
            "smallest_effectivity": ratios.min(axis=0),
            "condition": conditions,
        }
        return {
            "count": len(points),
            "history": [
                {"dimension": m, **{name: number_or_none(x[m - 1]) for name, x in columns.items()}}
                for m in dimensions
            ],
            "smallest_effectivity": number_or_none(ratios.min()),
            "median_effectivity": float(np.median(ratios[has_ratio])) if has_ratio.any() else None,
            "outputs": _output_errors(predictions[-1], outputs),
        }


def _output_errors(prediction: Tables, exact: Floats) -> dict[str, dict[str, float | None]]:
    sizes = {
        "relative_error": np.abs(prediction["outputs"] - exact),
        "relative_bound": prediction["output_bounds"],
    }
    if prediction.reduced.estimator is not None:
        sizes["relative_estimate"] = prediction["output_estimates"]
    with np.errstate(all="ignore"):
        largest = {k: np.where(x == 0, 0, x / np.abs(exact)).max(axis=0) for k, x in sizes.items()}
    return {
        name: {key: number_or_none(values[index]) for key, values in largest.items()}
        for index, name in list(enumerate(prediction.reduced.output_names))[1:]
    }


def _solved(transport: TransportModel, point: Floats) -> tuple[Floats, Floats]:
    reading = transport.solve_for_outputs(point)
    return transport.solver.state_layout().joined(reading.solved.state), reading.values


def _full_solves(
    model: Model, team_pool: TeamPool, points: Floats, weights: Floats, progress: Progress
) -> tuple[Floats, Floats, Floats]:
    """The errors, (points, dimensions), and the norms and outputs of the full solutions."""
    errors, norms, outputs, dimension = [], [], [], weights.shape[1]
    with (
        open_transport(model.problem, team_pool.everyone) as transport,
        open_copy(transport, team_pool) as own,
    ):
        space = transport.space
        measures, masks = zip(*transport.discrete_problem.stretches.classes(), strict=True)
        factors = [
            GrowingTsqr(math.prod(space.shape) // len(x) * int(x.sum()), dimension + 1)
            for x in masks
        ]

        def append(vector: Floats) -> None:
            for factor, mask in zip(factors, masks, strict=True):
                factor.upcoming(1)[0] = (
                    space.by_group(vector)[:, :, mask].ravel() if len(masks) > 1 else vector
                )
                factor.append(1)

        for vector in model._snapshot_fields.scaled_fluxes(transport):
            append(vector)
        for batch in batches(len(points), team_pool.count):
            found = team_pool.map([partial(_solved, own, point) for point in points[batch]])
            for row, (unknowns, values) in enumerate(found, start=batch.start):
                append(transport.regenerate(points[row], unknowns))
                roots = np.sqrt(transport.discrete_problem.values(measures, points[row]))
                triangle = np.vstack(
                    roots[:, None, None] * merged_triangles(team_pool.everyone, factors)
                )
                for factor in factors:
                    factor.truncate(dimension)
                errors.append(row_norms(weights[row] @ triangle[:, :-1].T - triangle[:, -1]))
                norms.append(row_norms(triangle.T)[-1])
                outputs.append(values)
                detail = f"point {row + 1} of {len(points)}: error {errors[-1][-1]:.1e}"
                progress("validating", (row + 1) / len(points), detail)
    return np.array(errors), np.array(norms), np.array(outputs)
