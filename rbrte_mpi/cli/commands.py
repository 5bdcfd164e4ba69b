"""One function for each subcommand. Each imports only what it needs, and is collective."""

import argparse
import time
import tomllib
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import rbrte_mpi as rb
from rbrte_mpi.cli import reports
from rbrte_mpi.cli.console import Console
from rbrte_mpi.files.atomic import VTK_SUFFIXES, check_output, suffix
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.problem.catalog import example_names, example_path

if TYPE_CHECKING:
    from rbrte_mpi.problem.problem import Problem

STOPPED_EARLY = 4


@dataclass(frozen=True)
class Job:
    arguments: argparse.Namespace
    communicator: Communicator
    console: Console
    should_stop: Callable[[], bool]
    began: float

    def problem(self) -> "Problem":
        return rb.load_problem(self.arguments.problem, dict(self.arguments.set))

    def check_output(
        self, path: str | None, suffixes: tuple[str, ...], *inputs: str | None
    ) -> None:
        if path is not None:
            self.communicator.from_root(lambda: check_output(path, suffixes, inputs))


@dataclass(frozen=True)
class Report:
    """A result, as lines. It is made only in the form that is asked for, and only on rank 0."""

    json: Callable[[], Iterable[str]]
    text: Callable[[], Iterable[str]]
    status: int = 0


def _report(
    data: dict[str, Any], describe: Callable[[dict[str, Any]], str], status: int = 0
) -> Report:
    return Report(lambda: [reports.as_json(data)], lambda: [describe(data)], status)


def demo(job: Job) -> Report:
    from rbrte_mpi.studies.demo import demo

    problem = job.problem()
    job.console.progress(
        "starting", 0, f"{problem.title or problem.origin} on {job.communicator.size} rank(s)"
    )
    return _report(
        demo(problem, Path(job.arguments.output), job.communicator, job.console.progress),
        reports.demo,
    )


def examples(job: Job) -> Report:
    if (name := job.arguments.name) is not None:
        text = example_path(name).read_text("utf-8")
        return _report(tomllib.loads(text), lambda _: text.rstrip())
    first_lines = {
        name: example_path(name).read_text("utf-8").split("\n")[0] for name in example_names()
    }
    summaries = {name: line.removeprefix("# ") for name, line in first_lines.items()}
    return _report({"examples": summaries}, lambda data: reports.pairs(data["examples"]))


def check(job: Job) -> Report:
    from rbrte_mpi.api.checking import check

    return _report(check(job.problem(), job.communicator, job.arguments.ranks), reports.check)


def _solve_table(job: Job, problem: "Problem") -> Report:
    from rbrte_mpi.studies.many_solves import solution_columns, solve_many

    arguments = job.arguments
    options = {name: getattr(arguments, name) for name in ("teams", "output", "resume")}
    rows = solve_many(
        problem, arguments.samples, comm=job.communicator, progress=job.console.progress, **options
    )
    written = [arguments.output] * (arguments.output is not None)
    return Report(
        lambda: [reports.as_json({"solutions": rows})],
        lambda: reports.predict(solution_columns(problem, rows), written, "solution"),
        rb.ConvergenceError.exit_status * any("error" in row for row in rows),
    )


def solve(job: Job) -> Report:
    arguments, problem = job.arguments, job.problem()
    if arguments.samples is not None:
        return _solve_table(job, problem)
    from rbrte_mpi.api.solution import SOLUTION_SUFFIXES, check_solution_format

    job.check_output(arguments.output, SOLUTION_SUFFIXES, arguments.guess, *problem.input_files)
    check_solution_format(arguments.output, arguments.angular_flux)
    solution = rb.solve(problem, arguments.mu, comm=job.communicator, guess=arguments.guess)
    if arguments.output is not None:
        solution.save(arguments.output, angular_flux=arguments.angular_flux)
    return _report(solution.to_dict(), reports.solve)


def train(job: Job) -> Report:
    arguments, problem = job.arguments, job.problem()
    from rbrte_mpi.api.training import train
    from rbrte_mpi.reduction.stop_reason import StopReason

    limit = arguments.time_limit
    model = train(
        problem,
        comm=job.communicator,
        output=arguments.output,
        resume=arguments.resume,
        time_limit=None if limit is None else limit - (time.monotonic() - job.began),
        should_stop=job.should_stop,
        teams=arguments.teams,
        progress=job.console.progress,
    )
    keys = (
        "dimension",
        "adjoint_dimension",
        "stopped_by",
        "resumed_from",
        "teams",
        "outputs",
        "history",
        "interpolation",
        "seconds",
    )
    data = {key: getattr(model, key) for key in keys} | {
        "ranks": job.communicator.size,
        "model": arguments.output,
    }
    text = partial(reports.train, {x.name: x.absolute_tolerance or 0 for x in problem.file.output})
    return _report(data, text, STOPPED_EARLY if StopReason(model.stopped_by).is_early else 0)


def predict(job: Job) -> Report:
    from rbrte_mpi.api.prediction import FIELD_SUFFIXES, TABLE_SUFFIXES, Prediction
    from rbrte_mpi.api.prediction_tables import write_table
    from rbrte_mpi.studies.batch import predict_table
    from rbrte_mpi.tables.points import as_point, as_points

    arguments, communicator = job.arguments, job.communicator
    model = rb.load_model(arguments.model)
    inputs = arguments.model, arguments.samples
    job.check_output(arguments.output, (*TABLE_SUFFIXES, *VTK_SUFFIXES), *inputs)
    job.check_output(arguments.fields, FIELD_SUFFIXES, *inputs)
    written = list(filter(None, (arguments.output, arguments.fields)))
    if len({Path(path).resolve() for path in written}) < len(written):
        raise rb.InputError(f"{arguments.fields}: -o and --fields need different files")
    record = model._record
    box = record.box
    if arguments.samples is None:
        points = as_point(arguments.mu, box)[None]
    else:
        points = communicator.array_from_root(lambda: as_points(arguments.samples, box))
    columns = predict_table(communicator, record, points, arguments.dimension, arguments.gradients)
    for path in written if communicator.rank == 0 else ():
        if path == arguments.fields or suffix(path) in VTK_SUFFIXES:
            fields = model._snapshot_fields
            Prediction(record, fields, arguments.dimension, points).save_fields(path)
        else:
            write_table(path, columns)
    return Report(
        lambda: reports.prediction_json(columns),
        lambda: reports.predict(columns, written),
    )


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
    return _report(result, reports.validate)


def uq(job: Job) -> Report:
    arguments = job.arguments
    options = {
        "distributions": dict(arguments.distribution),
        "plot": arguments.output,
        "comm": job.communicator,
    }
    return _report(rb.uq(arguments.model, arguments.count, arguments.seed, **options), reports.uq)


def calibrate(job: Job) -> Report:
    arguments = job.arguments
    options = {"starts": arguments.starts, "confirm": arguments.confirm, "plot": arguments.output}
    return _report(
        rb.calibrate(
            arguments.model, arguments.data, comm=job.communicator, fixed=arguments.fix, **options
        ),
        reports.calibrate,
    )


def plot(job: Job) -> Report:
    arguments = job.arguments
    picture = arguments.output or f"{Path(arguments.problem).stem}.png"
    subject = job.problem() if arguments.set else arguments.problem
    job.communicator.from_root(lambda: rb.plot(subject, picture))
    return _report({"picture": picture}, lambda _: f"wrote {picture}")


def doctor(job: Job) -> Report:
    from rbrte_mpi.api.diagnosis import diagnose

    findings = diagnose()
    return _report(
        findings, reports.doctor, rb.InputError.exit_status if findings["problems"] else 0
    )
