"""Times and memory of the product. Each function is meant for a process of its own.

A time is the best of several, as noise only ever adds. Memory is the peak resident size.
"""

import math
import re
import tempfile
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import rbrte_mpi as rb
from rbrte_mpi.affine.model import AffineTransport
from rbrte_mpi.full_order.model import open_transport
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.parallel.resources import rank_memory
from rbrte_mpi.reduction.online.evaluation import Evaluation
from rbrte_mpi.timing import clock
from rbrte_mpi.training.memory import Footprint, TrainingMemory
from rbrte_mpi.transport.sweep.sweeper import Sweeper

DGEMM_SIZE = 1600

Settings = dict[str, Any]


def up_to(dimension: int) -> Settings:
    """For a training that goes to this dimension, without a certificate."""
    stops = {"training.max_dimension": dimension, "training.spectral_ratio": 0}
    return stops | {"training.certify": False}


def best_time(function: Callable[[], Any], repeats: int) -> float:
    """The least seconds that a call of `function` takes."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        function()
        times.append(time.perf_counter() - began)
    return min(times)


def memory(field: str = "VmHWM") -> float:
    """In bytes: the peak, or with "VmRSS" the present size."""
    return 1024.0 * int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def dgemm() -> float:
    """The yardstick T: the seconds of one product of two square matrices."""
    matrix = np.random.default_rng(0).random((DGEMM_SIZE, DGEMM_SIZE))
    other, product = matrix.copy(), np.empty_like(matrix)
    return best_time(lambda: np.matmul(matrix, other, out=product), 8)


def sweep(name: Any, settings: Settings) -> float:
    """Seconds per cell and folded direction, with the scattering source and angular moments."""
    problem = rb.load_problem(name, settings)
    with open_transport(problem, Communicator()) as model:
        medium = model.data(problem.box.centre)[0]
        space = model.space
        sweeper = Sweeper(model.space)
        angular_moments = np.random.default_rng(0).random(
            (1, *space.shape[1:], space.angular_moment_count)
        )
        source = np.zeros_like(angular_moments)
        transfer = medium.scattering_source(slice(0, 1), slice(0, 1))

        def once() -> None:
            transfer.add(angular_moments, source)
            sweeper.sweep(medium, 0, angular_moments[0, ..., 0], source[0], {})

        seconds = best_time(once, 10 + 10**8 // math.prod(space.shape))
    return seconds / space.shape[0] / space.shape[1]


def solve(name: Any, settings: Settings, repeats: int) -> dict[str, float]:
    """The fastest solve's seconds, norm and sweeps, and the peak memory. Collective."""
    problem = rb.load_problem(name, settings)
    runs = [rb.solve(problem, estimate=False).to_dict() for _ in range(repeats)]
    best = min(runs, key=lambda run: run["seconds"]["total"])
    found = {key: best[key] for key in ("norm", "sweeps")}
    return best["seconds"] | found | {"memory": Communicator.of(None).max(memory())}


def discretization(stated: Settings) -> dict[str, Any]:
    """The tables `mesh` and `angles` that a solve at the centre of the ranges uses."""
    return rb.solve(stated, estimate=False).discretization


def estimated_solve(name: Any, settings: Settings, repeats: int) -> dict[str, Any]:
    """The least seconds of a solve with any search, and of its estimate; and its outputs."""
    problem = rb.load_problem(name, settings)
    with warnings.catch_warnings(action="ignore"):  # Coarse counts are meant.
        runs = [rb.solve(problem) for _ in range(repeats)]
    seconds = {key: min(run.seconds[key] for run in runs) for key in ("total", "estimate")}
    return seconds | {"outputs": runs[0].outputs}


def solve_on_one_grid(name: Any, settings: Settings, repeats: int) -> dict[str, float]:
    """Like `solve`, by GMRES on all directions where the two-grid iteration would be used."""
    with mock.patch("rbrte_mpi.solvers.iterative.coarse_geometry", return_value=None):
        return solve(name, settings, repeats)


def train(name: Any, settings: Settings, repeats: int) -> dict[str, float]:
    """The fastest training's seconds by phase and its dimension, and the peak memory. Collective.

    It writes checkpoints, as `rbrte train` does.
    """
    problem = rb.load_problem(name, settings)
    with tempfile.TemporaryDirectory() as own:
        path = Communicator.of(None).from_root(lambda: f"{own}/model.h5")
        models = (rb.train(problem, output=path, estimate=False) for _ in range(repeats))
        runs = [trained.seconds | {"dimension": trained.dimension} for trained in models]
    peaks = Communicator.of(None).gather_objects(memory())
    return min(runs, key=lambda run: run["total"]) | {
        "memory": max(peaks),
        "summed_memory": sum(peaks),
    }


def model(name: Any, settings: Settings) -> dict[str, Any]:
    """Train once, and give its times, memory and file size, and the seconds per prediction.

    "estimate" is the memory that `check` foresees, and "is_met" whether the model is certified and
    meets its outputs' tolerances.
    """
    problem = rb.load_problem(name, settings)
    with tempfile.TemporaryDirectory() as folder:
        path = f"{folder}/model.h5"
        found = rb.train(problem, output=path, estimate=False)
        amounts = {
            "memory": memory(),
            "file": Path(path).stat().st_size,
            "dimension": found.dimension,
        }
    points = problem.box.random(4000, 0)
    with open_transport(
        problem, Communicator()
    ) as transport:  # As `check` does, but at this dimension.
        footprint = Footprint.of(AffineTransport(transport), problem.file.training)
    available = rank_memory(Communicator())
    estimate = TrainingMemory(problem, footprint).peak_bytes(1, available, found.dimension)
    return (
        found.seconds
        | amounts
        | {
            "estimate": estimate,
            "adjoint_dimension": found.adjoint_dimension,
            "is_met": all(x["met"] for x in found.outputs.values())
            and not found._record.no_bound_reason,
            "coefficients": best_time(lambda: found.predict(points).coefficients, 3) / len(points),
            "outputs": best_time(lambda: found.predict(points).outputs, 3) / len(points),
        }
    )


def correction_cost(stated: Settings) -> list[float]:
    """Seconds for a point's outputs and their bounds, with the correction and without."""
    corrected = rb.train(stated, estimate=False)._record.reduced
    points = rb.load_problem(stated).box.random(2048, 0)
    models = corrected, replace(corrected, correction=None)
    return [
        best_time(partial(lambda x: Evaluation(x, points).output_bounds, x), 10) / len(points)
        for x in models
    ]


def table_of_solves(name: str, count: int) -> dict[str, float]:
    """Seconds for each row."""
    points = rb.load_problem(name).box.random(count, 0)
    began = clock()
    rb.solve_many(name, points, estimate=False)
    return {"total": (clock() - began) / count}


def _loaded_and_solved(regions: list[Settings], cells: int) -> dict[str, float]:
    """The seconds and the memory to load and solve a unit square with these regions."""
    mesh = {"x": [0, 1], "nx": cells, "y": [0, 1], "ny": cells}
    began = clock()
    stated = {"parameters": {"mu": [1, 2]}, "mesh": mesh, "angles": {"azimuthal": 8, "polar": 2}}
    with warnings.catch_warnings(action="ignore"):
        rb.solve(stated | {"region": regions}, estimate=False)
    return {"total": clock() - began, "memory": memory()}


def scattered_boxes(count: int) -> dict[str, float]:
    """Load and solve with `count` random absorbing boxes, of 4% of the square's area in all."""
    size = 0.2 / count**0.5
    corners = np.random.default_rng(0).uniform(0, 1 - size, (count, 2))
    boxes = (np.repeat(corners, 2, axis=1) + np.array([0, size, 0, size])).tolist()
    return _loaded_and_solved(
        [{"scattering": 1, "source": 1}, {"boxes": boxes, "absorption": "mu"}], 40
    )


def long_sum(term: str) -> dict[str, float]:
    """Load and solve with a source of 2,500 terms. `term` has two places for random numbers."""
    text = "+".join(
        term.format(*row) for row in np.random.default_rng(0).random((2500, 2)).round(4)
    )
    return _loaded_and_solved([{"absorption": 1, "source": text.replace(" ", "")}], 14)


def save_model(name: Any, settings: Settings, path: str) -> None:
    rb.train(rb.load_problem(name, settings), output=path, estimate=False)


def predictions(path: str) -> tuple[float, float]:
    """Seconds for one parameter's coefficients, in a batch and alone."""
    model = rb.load_model(path)
    points = model.problem.box.random(20_000, 0)
    batch = best_time(lambda: model.predict(points).coefficients, 3)
    single = best_time(lambda: [model.predict(point).coefficients for point in points[:200]], 5)
    return batch / len(points), single / 200


def million_predictions(path: str) -> dict[str, float]:
    """The growth of the process over the size of the results, and the seconds for each."""
    model = rb.load_model(path)
    points = model.problem.box.random(10**6, 0)
    model.predict(points[:1000])
    before = memory("VmRSS")
    began = time.perf_counter()
    found = model.predict(points)
    arrays = [
        found.coefficients,
        found.norm,
        found.flux_integral,
        found.residual,
        found.error_bound,
    ]
    size = sum(array.nbytes for array in (*arrays, *found.parameters.values()))
    return {"ratio": (memory() - before) / size, "seconds": (time.perf_counter() - began) / 10**6}


def growth_over_solves(count: int) -> float:
    """The bytes gained over `count` solves, after as many in which the allocator settles."""
    problem = rb.load_problem("lattice", {"angles.azimuthal": 8, "angles.polar": 2})
    resident_bytes = []
    communicator = Communicator.of(None)
    with open_transport(problem, communicator) as model:
        for point in problem.box.random(2 * count, 0):
            model.solve(point)
            resident_bytes.append(memory("VmRSS"))
    return communicator.max(max(resident_bytes[count:]) - max(resident_bytes[:count]))
