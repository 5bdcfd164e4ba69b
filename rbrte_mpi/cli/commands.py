"""What each command does: it calls the API, and returns a `Report`.

Each function is collective. Each imports what it needs only when it runs, so that a quick command
such as `predict` does not wait for Numba, MPI or Matplotlib to load.
"""

import time
import tomllib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import rbrte_mpi as rb
from rbrte_mpi.cli import reports, row_reports
from rbrte_mpi.cli.job import DONE, STOPPED_EARLY, Job, Report, as_json
from rbrte_mpi.files.atomic import VTK_SUFFIXES, suffix
from rbrte_mpi.problem.catalog import example_names, example_path
from rbrte_mpi.reduction.stop_reason import StopReason

if TYPE_CHECKING:
    from rbrte_mpi.problem.problem import Problem


def demo(job: Job) -> Report:
    from rbrte_mpi.studies.demo import run_demo

    problem = job.load_problem()
    name = problem.title or problem.origin
    job.console.progress("starting", 0, f"{name} on {job.communicator.size} rank(s)")
    result = run_demo(problem, Path(job.arguments.output), job.communicator, job.console.progress)
    return Report.of(result, reports.demo)


def examples(job: Job) -> Report:
    """Give one example's file, or list them all with the comment on each one's first line."""
    if job.arguments.name is not None:
        text = example_path(job.arguments.name).read_text("utf-8")
        return Report.of(tomllib.loads(text), lambda _: text.rstrip())

    summaries = {}
    for name in example_names():
        first_line = example_path(name).read_text("utf-8").split("\n")[0]
        summaries[name] = first_line.removeprefix("# ")
    return Report.of({"examples": summaries}, reports.examples)


def check(job: Job) -> Report:
    from rbrte_mpi.api import checking

    result = checking.check(
        job.load_problem(), job.communicator, job.arguments.ranks, job.console.progress
    )
    return Report.of(result, reports.check)


def solve(job: Job) -> Report:
    problem = job.load_problem()
    if job.arguments.samples is None:
        return _solve_once(job, problem)
    return _solve_table(job, problem)


def _solve_once(job: Job, problem: "Problem") -> Report:
    from rbrte_mpi.api.solution import SOLUTION_SUFFIXES, check_solution_format

    arguments = job.arguments
    job.check_output(arguments.output, SOLUTION_SUFFIXES, arguments.guess, *problem.input_files)
    check_solution_format(arguments.output, arguments.angular_flux)
    solution = rb.solve(
        problem,
        arguments.mu,
        comm=job.communicator,
        guess=arguments.guess,
        estimate=arguments.estimate,
        progress=job.console.progress,
    )
    if arguments.output is not None:
        solution.save(arguments.output, angular_flux=arguments.angular_flux)
    return Report.of(solution.to_dict(), reports.solve)


def _solve_table(job: Job, problem: "Problem") -> Report:
    """Solve at each row of --samples. If any fails, the status is that of no convergence."""
    from rbrte_mpi.studies.many_solves import has_failed, solution_columns, solve_many

    arguments = job.arguments
    rows = solve_many(
        problem,
        arguments.samples,
        comm=job.communicator,
        teams=arguments.teams,
        output=arguments.output,
        resume=arguments.resume,
        progress=job.console.progress,
        estimate=arguments.estimate,
    )
    written = [] if arguments.output is None else [arguments.output]
    return Report(
        json=lambda: [as_json({"solutions": rows})],
        text=lambda: row_reports.as_text(solution_columns(problem, rows), written, "solution"),
        status=rb.ConvergenceError.exit_status if any(map(has_failed, rows)) else DONE,
    )


def refine(job: Job) -> Report:
    arguments = job.arguments
    result = rb.refine(
        job.load_problem(),
        arguments.mu,
        output=arguments.output,
        comm=job.communicator,
        progress=job.console.progress,
    )
    return Report.of(result, partial(reports.refine, written=arguments.output))


def train(job: Job) -> Report:
    """Train a model into the file -o. The status tells whether --resume would take it further."""
    arguments = job.arguments
    problem = job.load_problem()
    # Imported here, and not through `rb.train`, so that the time for it counts towards the limit.
    from rbrte_mpi.api import training

    time_left = None
    if arguments.time_limit is not None:
        time_left = arguments.time_limit - (time.monotonic() - job.began)
    model = training.train(
        problem,
        comm=job.communicator,
        output=arguments.output,
        resume=arguments.resume,
        time_limit=time_left,
        should_stop=job.should_stop,
        teams=arguments.teams,
        progress=job.console.progress,
        estimate=arguments.estimate,
    )
    result = {
        "dimension": model.dimension,
        "adjoint_dimension": model.adjoint_dimension,
        "stopped_by": model.stopped_by,
        "resumed_from": model.resumed_from,
        "teams": model.teams,
        "outputs": model.outputs,
        "discretization": model.discretization,
        "history": model.history,
        "interpolation": model.interpolation,
        "seconds": model.seconds,
        "ranks": job.communicator.size,
        "model": arguments.output,
    }
    tolerances = {output.name: output.absolute_tolerance or 0 for output in problem.file.output}
    describe = partial(reports.train, absolute_tolerances=tolerances)
    status = STOPPED_EARLY if StopReason(model.stopped_by).is_early else DONE
    return Report.of(result, describe, status)


def predict(job: Job) -> Report:
    """Solve the reduced model at --mu, or at the rows of --samples, which the ranks share."""
    from rbrte_mpi.api.prediction import Prediction
    from rbrte_mpi.api.prediction_tables import write_table
    from rbrte_mpi.studies.batch import predict_table
    from rbrte_mpi.tables.points import as_point, as_points

    arguments = job.arguments
    communicator = job.communicator
    model = rb.load_model(arguments.model)
    record = model._record
    paths = _checked_prediction_paths(job)

    if arguments.samples is None:
        points = as_point(arguments.mu, record.box)[None]
    else:
        points = communicator.array_from_root(lambda: as_points(arguments.samples, record.box))
    columns = predict_table(communicator, record, points, arguments.dimension, arguments.gradients)

    if communicator.rank == 0:
        for path in paths:
            if path == arguments.fields or suffix(path) in VTK_SUFFIXES:
                prediction = Prediction(record, model._snapshot_fields, arguments.dimension, points)
                prediction.save_fields(path)
            else:
                write_table(path, columns)
    return Report(
        json=lambda: row_reports.predictions_as_json(columns),
        text=lambda: row_reports.as_text(columns, paths, "prediction"),
    )


def _checked_prediction_paths(job: Job) -> list[str]:
    """Those of -o and --fields that are given, once they are known to be fit for writing."""
    from rbrte_mpi.api.prediction import FIELD_SUFFIXES, TABLE_SUFFIXES

    arguments = job.arguments
    inputs = (arguments.model, arguments.samples)
    job.check_output(arguments.output, (*TABLE_SUFFIXES, *VTK_SUFFIXES), *inputs)
    job.check_output(arguments.fields, FIELD_SUFFIXES, *inputs)
    paths = [path for path in (arguments.output, arguments.fields) if path]
    distinct_files = {Path(path).resolve() for path in paths}
    if len(distinct_files) < len(paths):
        raise rb.InputError(f"{arguments.fields}: -o and --fields need different files")
    return paths


def validate(job: Job) -> Report:
    arguments = job.arguments
    result = rb.validate(
        arguments.model,
        arguments.count,
        arguments.seed,
        comm=job.communicator,
        teams=arguments.teams,
        progress=job.console.progress,
    )
    return Report.of(result, reports.validate)


def uq(job: Job) -> Report:
    arguments = job.arguments
    result = rb.uq(
        arguments.model,
        arguments.count,
        arguments.seed,
        distributions=dict(arguments.distribution),
        plot=arguments.output,
        comm=job.communicator,
    )
    return Report.of(result, reports.uq)


def calibrate(job: Job) -> Report:
    arguments = job.arguments
    result = rb.calibrate(
        arguments.model,
        arguments.data,
        starts=arguments.starts,
        confirm=arguments.confirm,
        plot=arguments.output,
        comm=job.communicator,
        fixed=arguments.fix,
    )
    return Report.of(result, reports.calibrate)


def plot(job: Job) -> Report:
    arguments = job.arguments
    picture = arguments.output or f"{Path(arguments.problem).stem}.png"
    # With --set the file must be a problem. Otherwise `rb.plot` finds out what it holds.
    subject = job.load_problem() if arguments.set else arguments.problem
    job.communicator.from_root(lambda: rb.plot(subject, picture))
    return Report.of({"picture": picture}, reports.plot)


def doctor(job: Job) -> Report:
    from rbrte_mpi.api.diagnosis import diagnose

    findings = diagnose()
    status = rb.InputError.exit_status if findings["problems"] else DONE
    return Report.of(findings, reports.doctor, status)


# By the names that `arguments.py` gives the commands.
COMMANDS: dict[str, Callable[[Job], Report]] = {
    "demo": demo,
    "examples": examples,
    "check": check,
    "solve": solve,
    "refine": refine,
    "train": train,
    "predict": predict,
    "validate": validate,
    "uq": uq,
    "calibrate": calibrate,
    "plot": plot,
    "doctor": doctor,
}
