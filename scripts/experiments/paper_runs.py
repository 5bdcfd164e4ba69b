"""The computations behind the paper's tables and figures. All are collective, and return JSON."""

from typing import Any

import numpy as np

import rbrte_mpi as rb
from rbrte_mpi.affine.model import AffineTransport
from rbrte_mpi.discretization.transfer import transfer
from rbrte_mpi.full_order.model import open_transport
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.reduction.offline import variants
from rbrte_mpi.reduction.offline.builder import Builder, Room
from rbrte_mpi.reduction.offline.greedy import Greedy
from rbrte_mpi.reduction.offline.search import TrainingSet
from rbrte_mpi.reduction.online.evaluation import Evaluation
from rbrte_mpi.training.plan import training_points

from experiments.measurements import Settings, best_time

RESIDUAL_FORMULAS = {
    "PG-Res": ("pg-res", variants.factorised),
    "PG-Res, difference of squares": ("pg-res", variants.difference_of_squares),
    "PG-Res, orthogonal components": ("pg-res", variants.orthogonal_components),
    "G-Res": ("g-res", variants.factorised),
    "G-Res, Gram matrix": ("g-res", variants.gram_matrix),
}
_PAPERS_SOLVER = {"solver.method": "source-iteration", "solver.dsa": "consistent"}
_SEED = 0


def convergence(name: str, settings: Settings, count: int) -> dict[str, Any]:
    """A training, its errors at `count` random points and, in a slab, its first basis functions."""
    model = rb.train(rb.load_problem(name, settings))
    found = {"ranges": model.parameters, "stopped_by": model.stopped_by, "training": model.history}
    if len(edges := model._record.mesh.lines) == 1:
        found["x"] = ((edges[0][1:] + edges[0][:-1]) / 2).tolist()
        weights = model._record.reduced.space.weights(np.eye(model.dimension)[:5])
        found["basis"] = [
            model._snapshot_fields.scalar_flux(x, np.zeros(len(model.parameters)))[:, 0].tolist()
            for x in weights
        ]
    return found | {"test": rb.validate(model, count, _SEED)}


def variant_residuals(name: str, settings: Settings, count: int, label: str) -> list[float]:
    """The largest test residual at each dimension, with one formula for the picks and the test."""
    (method, formula), communicator = RESIDUAL_FORMULAS[label], Communicator.of(None)
    problem = rb.load_problem(name, settings | {"training.method": method})
    training, box, residuals = problem.file.training, problem.box, []
    points, tests = training_points(problem, communicator), box.random(count, _SEED)
    with open_transport(problem, communicator) as transport:
        full = AffineTransport(transport)
        builder = Builder(full, box, training, Room(training.max_dimension))
        greedy = Greedy(builder, TrainingSet(communicator, box, points), training, formula)
        greedy.begin()
        while True:
            residuals.append(float(formula(builder.model, Evaluation(builder.model, tests)).max()))
            if greedy.goal_reached() or greedy.advance():
                return residuals


def offline_history(name: str, settings: Settings) -> list[dict[str, Any]]:
    return rb.train(rb.load_problem(name, settings)).history


def online_times(
    name: str, settings: Settings, methods: dict[str, Settings], points: list[list[float]]
) -> list[dict[str, Any]]:
    """For each point, the seconds of a full solve and of one call to each reduced model."""
    problem = rb.load_problem(name, settings)
    rows = []
    for point in points:
        runs = [rb.solve(problem, point).seconds["total"] for _ in range(5)]
        rows.append({"parameters": problem.box.describe(np.array(point)), "full": min(runs)})
    for label, method in methods.items():
        model = rb.train(rb.load_problem(name, settings | method))
        for row, point in zip(rows, points, strict=True):
            row[label] = best_time(lambda: model.predict(point), 500)  # noqa: B023
    return rows


def mean_sweeps(
    name: str, settings: Settings, count: int, guesses: dict[str, Settings], dimensions: list[int]
) -> dict[str, Any]:
    """Of the paper's iteration, from zero and from reduced models with these other settings.

    Its diffusion solve is a serial LU, so here the ranks share the points, not the directions.
    """
    communicator, problem = Communicator.of(None), rb.load_problem(name, settings | _PAPERS_SOLVER)
    points, models = problem.box.random(count, _SEED), {}
    for label, changes in guesses.items():
        models[label] = rb.train(rb.load_problem(name, settings | changes))
    totals = np.zeros(1 + len(models) * len(dimensions))
    with communicator.failing_together(), open_transport(problem, Communicator()) as transport:
        solver, mesh = transport.solver, transport.space.mesh
        for point in points[communicator.share(count)]:
            medium, load = transport.data(point)
            solver.prepare(medium)
            fluxes = [
                transfer(model.predict(point, m).scalar_flux_moments(), model._record.mesh, mesh)
                for model in models.values()
                for m in dimensions
            ]
            starts = [
                None,
                *(solver.state_layout().from_scalar_flux(medium, x[None]) for x in fluxes),
            ]
            totals += [solver.solve(load, start).sweeps for start in starts]
    zero, *guessed = (communicator.sum(totals) / count).tolist()
    return {
        "zero": zero,
        "guessed": np.reshape(guessed, (len(models), len(dimensions))).T.tolist(),
        "ratios": [
            [model.history[m - 1]["spectral_ratio"] for model in models.values()]
            for m in dimensions
        ],
    }


def mesh_difference(name: str, settings: Settings, coarser: Settings) -> float:
    """‖f − f_coarse‖ at the centre of the ranges."""
    fine, coarse = (rb.solve(rb.load_problem(name, settings | x)) for x in ({}, coarser))
    mesh, other = fine._record.mesh, coarse._record.mesh
    difference = fine.angular_flux - [transfer(f, other, mesh) for f in coarse.angular_flux]
    square = fine.directions[:, 2] @ (difference**2).sum(axis=2) @ mesh.volumes
    return float(Communicator.of(None).sum(square)) ** 0.5
