"""The whole job in one go: train, predict, check against full solves, and draw."""

from pathlib import Path
from typing import Any

from rbrte_mpi.api.model import Model
from rbrte_mpi.api.solving import solve
from rbrte_mpi.api.training import train
from rbrte_mpi.arrays import Floats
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

_PREDICTIONS = 10_000  # Enough that the fixed cost of a call does not show in the time for each.
_CHECKS = 5  # Few, since each is a full solve.


def run_demo(
    problem: Problem, folder: Path, communicator: Communicator, progress: Progress
) -> dict[str, Any]:
    """Train a model, time its predictions at random points, and validate it at the first few.

    It leaves model.h5 and demo.png in `folder`, and returns what `rbrte demo --json` prints.
    Collective.
    """
    model_path = folder / "model.h5"
    picture_path = folder / "demo.png"
    communicator.from_root(lambda: _prepare_folder(picture_path))

    model = train(problem, comm=communicator, output=model_path, progress=progress)
    points = problem.box.random(_PREDICTIONS, seed=1)
    prediction_seconds = _time_predictions(model, points)
    validation = validate(model, parameters=points[:_CHECKS], comm=communicator, progress=progress)
    solution = solve(model.problem, comm=communicator, estimate=False)
    seconds = {
        "training": model.seconds["total"],
        "full_solve": solution.seconds["total"],
        **prediction_seconds,
    }

    if communicator.rank == 0:
        title = caption(problem.title, solution.parameters)
        flux_on_mesh = (solution._record.mesh, solution._record.scalar_flux)
        draw_demo(picture_path, title, flux_on_mesh, validation["history"], seconds)
    errors_of_whole_model = validation["history"][-1]
    return {
        "title": problem.title,
        "unknowns": ProblemSize.of(model.problem).unknowns,
        "ranks": communicator.size,
        "diffusion_solver": solution.diffusion_solver,
        "method": problem.file.training.method,
        "stopped_by": model.stopped_by,
        "predictions": _PREDICTIONS,
        "checks": _CHECKS,
        **errors_of_whole_model,
        "seconds": seconds,
        "model": str(model_path),
        "picture": str(picture_path),
    }


def _prepare_folder(picture_path: Path) -> None:
    """Make the picture's folder, and find out before the training whether it can be written."""
    folder = picture_path.parent
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot be used as a folder: {error.strerror}") from error
    check_output(picture_path, PICTURE_SUFFIXES)


def _time_predictions(model: Model, points: Floats) -> dict[str, float]:
    """The seconds per point for the outputs alone, and for them with the error bound."""
    began = clock()
    prediction = model.predict(points)
    _ = prediction.outputs  # A prediction computes each result when it is first read.
    after_outputs = clock()
    _ = prediction.error_bound
    after_bound = clock()
    return {
        "prediction": (after_outputs - began) / len(points),
        "prediction_with_bound": (after_bound - began) / len(points),
    }
