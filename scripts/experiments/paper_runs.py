"""The computations behind the paper's tables and figures. All are collective, and return JSON.

Each takes the name of an example, and settings that change it as `--set` would.
"""

from functools import partial
from typing import Any

import numpy as np

import rbrte_mpi as rb
from rbrte_mpi.affine.model import AffineTransport
from rbrte_mpi.arrays import Floats
from rbrte_mpi.discretization.transfer import transfer
from rbrte_mpi.full_order.model import TransportModel, open_transport
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.reduction.offline import variants
from rbrte_mpi.reduction.offline.greedy import FieldGreedy
from rbrte_mpi.reduction.offline.state import GreedyState
from rbrte_mpi.reduction.offline.streaming_tsqr import Room
from rbrte_mpi.reduction.online.evaluation import Evaluation
from rbrte_mpi.training.plan import training_points

from experiments.measurements import Settings, best_time

# Each curve's label, with its method and its formula for the residual.
RESIDUAL_FORMULAS = {
    "PG-Res": ("pg-res", variants.factorised),
    "PG-Res, difference of squares": ("pg-res", variants.difference_of_squares),
    "PG-Res, orthogonal components": ("pg-res", variants.orthogonal_components),
    "G-Res": ("g-res", variants.factorised),
    "G-Res, Gram matrix": ("g-res", variants.gram_matrix),
}
_PAPERS_SOLVER = {"solver.method": "source-iteration", "solver.dsa": "consistent"}
_SEED = 0  # Of the test points.
_BASIS_FUNCTIONS_SHOWN = 5
# A time is the best of so many repeats. A prediction is far shorter, and so needs more of them.
_SOLVE_REPEATS = 5
_PREDICTION_REPEATS = 500


def convergence(name: str, settings: Settings, count: int) -> dict[str, Any]:
    """A training, its errors at `count` random points and, in a slab, its first basis functions."""
    model = rb.train(rb.load_problem(name, settings), estimate=False)
    result: dict[str, Any] = {
        "ranges": model.parameters,
        "stopped_by": model.stopped_by,
        "training": model.history,
    }
    edges_by_axis = model._record.mesh.lines
    if len(edges_by_axis) == 1:
        edges = edges_by_axis[0]
        result["x"] = ((edges[1:] + edges[:-1]) / 2).tolist()
        result["basis"] = _first_basis_functions(model)
    result["test"] = rb.validate(model, count, _SEED)
    return result


def _first_basis_functions(model: rb.Model) -> list[list[float]]:
    """The cell means of the scalar flux of each."""
    unit_coefficients = np.eye(model.dimension)[:_BASIS_FUNCTIONS_SHOWN]
    any_point = np.zeros(len(model.parameters))  # It would matter only with beams.
    functions = []
    for weights in model._record.reduced.space.weights(unit_coefficients):
        dg_coefficients = model._snapshot_fields.scalar_flux(weights, any_point)
        functions.append(dg_coefficients[:, 0].tolist())
    return functions


def variant_residuals(name: str, settings: Settings, count: int, label: str) -> list[float]:
    """The largest test residual at each dimension, with one formula for the picks and the test."""
    method, formula = RESIDUAL_FORMULAS[label]
    communicator = Communicator.of(None)
    problem = rb.load_problem(name, settings | {"training.method": method})
    training = problem.file.training
    points = training_points(problem, communicator)
    test_points = problem.box.random(count, _SEED)

    residuals = []
    with open_transport(problem, communicator) as transport:
        full = AffineTransport(transport)
        state = GreedyState(full, problem.box, training, Room(training.max_dimension), points)
        greedy = FieldGreedy(state, training, formula)
        greedy.begin()
        while True:
            at_tests = Evaluation(state.model, test_points)
            residuals.append(float(formula(state.model, at_tests).max()))
            if greedy.goal_reached() is not None or greedy.advance() is not None:
                return residuals


def offline_history(name: str, settings: Settings) -> list[dict[str, Any]]:
    return rb.train(rb.load_problem(name, settings), estimate=False).history


def online_times(
    name: str, settings: Settings, methods: dict[str, Settings], points: list[list[float]]
) -> list[dict[str, Any]]:
    """For each point, the seconds of a full solve and of one call to each reduced model."""
    problem = rb.load_problem(name, settings)
    rows = []
    for point in points:
        seconds = [
            rb.solve(problem, point, estimate=False).seconds["total"] for _ in range(_SOLVE_REPEATS)
        ]
        rows.append({"parameters": problem.box.describe(np.array(point)), "full": min(seconds)})
    for label, method in methods.items():
        model = rb.train(rb.load_problem(name, settings | method), estimate=False)
        for row, point in zip(rows, points, strict=True):
            row[label] = best_time(partial(model.predict, point), _PREDICTION_REPEATS)
    return rows


def mean_sweeps(
    name: str, settings: Settings, count: int, guesses: dict[str, Settings], dimensions: list[int]
) -> dict[str, Any]:
    """The mean sweeps of the paper's iteration at `count` random points, from various starts.

    "zero" is from no guess. "guessed" is from the prediction of a model, with a row for each of the
    `dimensions` and a column for each of the `guesses`, which are that model's further settings.
    "ratios" has those models' spectral ratios.

    The iteration's diffusion solve is a serial LU, so the ranks share the points, not the
    directions.
    """
    communicator = Communicator.of(None)
    problem = rb.load_problem(name, settings | _PAPERS_SOLVER)
    points = problem.box.random(count, _SEED)
    models = [
        rb.train(rb.load_problem(name, settings | changes), estimate=False)
        for changes in guesses.values()
    ]

    from_zero = 0
    from_guesses = np.zeros((len(dimensions), len(models)))
    with communicator.failing_together(), open_transport(problem, Communicator()) as transport:
        solver = transport.solver
        for point in points[communicator.share(count)]:
            medium, load = transport.data(point)
            solver.prepare(medium)
            from_zero += solver.solve(load, None).sweeps
            for column, model in enumerate(models):
                for row, dimension in enumerate(dimensions):
                    flux = _predicted_flux(model, point, dimension, transport)
                    start = solver.state_layout().from_scalar_flux(medium, flux[None])
                    from_guesses[row, column] += solver.solve(load, start).sweeps

    ratios = []
    for dimension in dimensions:
        ratios.append([model.history[dimension - 1]["spectral_ratio"] for model in models])
    return {
        "zero": float(communicator.sum(from_zero)) / count,
        "guessed": (communicator.sum(from_guesses) / count).tolist(),
        "ratios": ratios,
    }


def _predicted_flux(
    model: rb.Model, point: Floats, dimension: int, transport: TransportModel
) -> Floats:
    """The DG coefficients of a model's scalar flux, on the mesh of `transport`."""
    flux = model.predict(point, dimension).scalar_flux_moments()
    return transfer(flux, model._record.mesh, transport.space.mesh)


def mesh_difference(name: str, settings: Settings, coarser: Settings) -> float:
    """‖f − f_coarse‖ at the centre of the ranges, in the L2 norm over space and angle."""
    fine = rb.solve(rb.load_problem(name, settings), estimate=False)
    coarse = rb.solve(rb.load_problem(name, settings | coarser), estimate=False)
    fine_mesh = fine._record.mesh
    coarse_mesh = coarse._record.mesh
    refined = [transfer(flux, coarse_mesh, fine_mesh) for flux in coarse.angular_flux]
    difference = fine.angular_flux - refined  # (this rank's directions, cells, basis)
    direction_weights = fine.directions[:, 2]
    square = direction_weights @ (difference**2).sum(axis=2) @ fine_mesh.volumes
    return float(Communicator.of(None).sum(square)) ** 0.5
