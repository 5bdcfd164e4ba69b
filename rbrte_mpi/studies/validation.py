"""Compare a reduced model with full solves, at every dimension."""

from collections.abc import Callable
from typing import Any

import numpy as np

from rbrte_mpi.api.model import Model, as_model, number_or_none, trained
from rbrte_mpi.api.prediction import columns_of
from rbrte_mpi.arguments import optional, whole_number
from rbrte_mpi.arrays import Floats
from rbrte_mpi.files.atomic import FilePath
from rbrte_mpi.parallel.resources import one_blas_thread, require_memory
from rbrte_mpi.parallel.team import Team
from rbrte_mpi.reduction.basis import Basis
from rbrte_mpi.tables.points import as_points
from rbrte_mpi.training.full_model import open_transport
from rbrte_mpi.training.plan import training_bytes
from rbrte_mpi.training.progress import Progress


def validate(
    model: Model | FilePath,
    count: int = 20,
    seed: int = 0,
    *,
    parameters: Any = None,
    comm: Any = None,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Solve in full at `count` random points, or at `parameters`, and report the largest errors.

    The result is what `rbrte validate --json` prints. Collective over `comm`.
    """
    team = Team.of(comm)
    with team.together():
        model = as_model(model)
        count = whole_number(count, "the count", 1, 10**6)
        seed = whole_number(seed, "the seed", 0, 2**128)
        optional(progress, "progress", Callable, "a function")
        box, dimensions = trained(model).record.box, range(1, model.dimension + 1)
        needed = (
            training_bytes(model.problem, team.size, model.dimension, (0, 0))
            + 16.0 * count * model.dimension**2
        )
        require_memory(team, needed, "validation", "Use more nodes, or a smaller count.")
        points = box.random(count, seed) if parameters is None else as_points(parameters, box.names)
        with one_blas_thread():
            predictions = [model.predict(points, dimension) for dimension in dimensions]
            coefficients = np.zeros((len(points), model.dimension, model.dimension))
            for dimension, prediction in zip(dimensions, predictions, strict=True):
                coefficients[:, dimension - 1, :dimension] = prediction.coefficients
            errors, norms = _true_errors(model, team, points, coefficients, progress)
            conditions = [
                np.linalg.cond(r.system.matrices(r.thetas(points)[0])).max()
                for r in map(trained(model).reduced, dimensions)
            ]
        bounds = np.transpose(
            [
                *(columns_of(p)["error_bound",] for p in predictions[:-1]),
                predictions[-1].error_bound,
            ]
        )
        has_ratio = (errors > 0) & np.isfinite(bounds)
        ratios = np.divide(bounds, errors, out=np.full_like(errors, np.inf), where=has_ratio)
        columns = {
            "l2_error": errors.max(axis=0),
            "relative_error": (errors / np.where(norms > 0, norms, 1)[:, None]).max(axis=0),
            "residual": [prediction.residual.max() for prediction in predictions],
            "error_bound": bounds.max(axis=0),
            "smallest_effectivity": ratios.min(axis=0),
            "condition": conditions,
        }
        return {
            "count": len(points),
            "history": [
                {
                    "dimension": m,
                    **{name: number_or_none(column[m - 1]) for name, column in columns.items()},
                }
                for m in dimensions
            ],
            "smallest_effectivity": number_or_none(ratios.min()),
            "median_effectivity": float(np.median(ratios[has_ratio])) if has_ratio.any() else None,
        }


def _true_errors(
    model: Model, team: Team, points: Floats, coefficients: Floats, progress: Progress | None
) -> tuple[Floats, Floats]:
    """The errors, (points, dimensions), and the norms of the full solutions."""
    errors, norms = np.empty(coefficients.shape[:2]), np.empty(len(points))
    is_euclidean = model.problem.file.training.inner_product == "euclidean"
    with open_transport(model.problem, team) as transport:
        space = transport.space
        basis = Basis(
            team,
            int(np.prod(space.shape)),
            model.dimension,
            space.unweighted if is_euclidean else None,
        )
        for index in range(model.dimension):
            basis.append(trained(model).basis.vector(index, space.rows).ravel())
        for row, point in enumerate(points):
            flux = transport.solve(point)[0].flux.ravel()
            norms[row] = team.norm(flux)
            errors[row] = basis.distances(
                basis.decompose(flux), coefficients[row], trained(model).record.reduced.norm_factor
            )
            if progress is not None:
                progress(
                    "validating",
                    (row + 1) / len(points),
                    f"point {row + 1} of {len(points)}: error {errors[row, -1]:.1e}",
                )
    return errors, norms
