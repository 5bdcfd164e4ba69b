"""The whole job in one go: train, predict, check against full solves, and draw."""

from pathlib import Path
from typing import Any

from rbrte_mpi.api.solving import solve
from rbrte_mpi.api.training import train
from rbrte_mpi.errors import InputError
from rbrte_mpi.files.atomic import PICTURE_SUFFIXES, check_output
from rbrte_mpi.full_order.problem_size import ProblemSize
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.pictures.figures import caption
from rbrte_mpi.pictures.studies import draw_demo
from rbrte_mpi.problem.problem import Problem
from rbrte_mpi.progress import Progress
from rbrte_mpi.studies.validation import validate
from rbrte_mpi.timing import clock

PREDICTIONS = 10_000
CHECKS = 5


def _prepare(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot be used as a folder: {error.strerror}") from error
    check_output(folder / "demo.png", PICTURE_SUFFIXES)


def demo(
    problem: Problem, folder: Path, communicator: Communicator, progress: Progress
) -> dict[str, Any]:
    """Leaves model.h5 and demo.png in `folder`. Collective."""
    communicator.from_root(lambda: _prepare(folder))
    model = train(problem, comm=communicator, output=folder / "model.h5", progress=progress)
    points = problem.box.random(PREDICTIONS, seed=1)
    began = clock()
    prediction = model.predict(points)
    _ = prediction.outputs
    predicted = clock()
    _ = prediction.error_bound
    bounded = clock()
    report = validate(model, parameters=points[:CHECKS], comm=communicator, progress=progress)
    solution = solve(problem, comm=communicator)
    seconds = {
        "training": model.seconds["total"],
        "full_solve": solution.seconds["total"],
        "prediction": (predicted - began) / PREDICTIONS,
        "prediction_with_bound": (bounded - began) / PREDICTIONS,
    }
    if communicator.rank == 0:
        title, record = caption(problem.title, solution.parameters), solution._record
        flux = record.mesh, record.scalar_flux
        draw_demo(folder / "demo.png", title, flux, report["history"], seconds)
    return {
        "title": problem.title,
        "unknowns": ProblemSize.of(problem).unknowns,
        "ranks": communicator.size,
        "diffusion_solver": solution.diffusion_solver,
        "method": problem.file.training.method,
        "stopped_by": model.stopped_by,
        "predictions": PREDICTIONS,
        "checks": CHECKS,
        **report["history"][-1],
        "seconds": seconds,
        "model": str(folder / "model.h5"),
        "picture": str(folder / "demo.png"),
    }
