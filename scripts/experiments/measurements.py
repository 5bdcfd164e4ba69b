"""Times and memory of the product. Each function is meant for a process of its own.

A time is the best of several, as noise only ever adds. Memory is the peak resident size.
"""

import re
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import rbrte_mpi as rb
from rbrte_mpi.parallel.team import Team
from rbrte_mpi.training.full_model import open_transport
from rbrte_mpi.transport.sweep import Sweeper

DGEMM_SIZE = 1600

Settings = dict[str, Any]


def up_to(dimension: int) -> Settings:
    """For a training that goes to this dimension, without a certificate."""
    stops = {"training.max_dimension": dimension, "training.spectral_ratio": 0}
    return stops | {"training.certify": False}


def best_time(function: Callable[[], Any], repeats: int) -> float:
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
    matrix = np.random.default_rng(0).random((DGEMM_SIZE, DGEMM_SIZE))
    other, product = matrix.copy(), np.empty_like(matrix)
    return best_time(lambda: np.matmul(matrix, other, out=product), 8)


def sweep(settings: Settings) -> float:
    """Seconds per cell and folded direction, on the lattice."""
    problem = rb.load_problem("lattice", settings)
    with open_transport(problem, Team()) as model:
        (medium, load), sweeper = model.data(problem.box.centre), Sweeper(model.space)
        rho = np.random.default_rng(0).random(model.space.shape[1:])
        seconds = best_time(lambda: sweeper.sweep(medium, rho, {}, load), 200)
    return seconds / model.space.shape[0] / model.space.shape[1]


def solve(name: str, settings: Settings, repeats: int) -> dict[str, float]:
    problem = rb.load_problem(name, settings)
    runs = [rb.solve(problem).to_dict() for _ in range(repeats)]
    best = min(runs, key=lambda run: run["seconds"]["total"])
    found = {key: best[key] for key in ("norm", "sweeps")}
    return best["seconds"] | found | {"memory": Team.of(None).max(memory())}


def train(name: str, settings: Settings, repeats: int) -> dict[str, float]:
    """With its checkpoints, as `rbrte train` runs it."""
    problem = rb.load_problem(name, settings)
    with tempfile.TemporaryDirectory() as own:
        path = Team.of(None).from_root(lambda: f"{own}/model.h5")
        runs = [rb.train(problem, output=path).seconds for _ in range(repeats)]
    return min(runs, key=lambda run: run["total"]) | {"memory": Team.of(None).max(memory())}


def save_model(name: str, settings: Settings, path: str) -> None:
    rb.train(rb.load_problem(name, settings), output=path)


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
    before, began = memory("VmRSS"), time.perf_counter()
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
    sizes, team = [], Team.of(None)
    with open_transport(problem, team) as model:
        for point in problem.box.random(2 * count, 0):
            model.solve(point)
            sizes.append(memory("VmRSS"))
    return team.max(max(sizes[count:]) - max(sizes[:count]))
