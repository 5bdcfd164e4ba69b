"""A convergence table: each output against each thing that can be refined, with its cost."""

from collections.abc import Callable
from typing import Any

from rbrte_mpi.accuracy.series import finer_problems
from rbrte_mpi.api.solution import Solution
from rbrte_mpi.api.solving import solve
from rbrte_mpi.arguments import optional
from rbrte_mpi.errors import ConvergenceError, CriticalError, warn, without_warnings
from rbrte_mpi.files.atomic import PICTURE_SUFFIXES, FilePath, check_output, suffix
from rbrte_mpi.full_order.problem_size import ProblemSize
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.parallel.resources import rank_memory
from rbrte_mpi.problem.accuracy import DEFAULT_ACCURACY, has_accuracy
from rbrte_mpi.problem.discretization import Discretization
from rbrte_mpi.problem.loading import Source, load_problem
from rbrte_mpi.problem.problem import Problem
from rbrte_mpi.problem.writing import write_with_counts
from rbrte_mpi.progress import Progress, silent

_UNREFINED = "none"  # What the first row has under "refined".


def refine(
    problem: Source,
    parameters: Any = None,
    *,
    output: FilePath | None = None,
    comm: Any = None,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Solve at one point, and again with the cells, the degree, each count and the order raised.

    `output` is a picture of the table, or a .toml file for the problem with the counts that its
    accuracy needs at this point, by default 1%. The result is what `rbrte refine --json` prints.
    Collective over `comm`.
    """
    communicator = Communicator.of(comm)
    optional(progress, "progress", Callable, "a function")
    report = progress or silent
    with communicator.failing_together():
        stated = load_problem(problem)
        if output is not None:
            suffixes = (*PICTURE_SUFFIXES, ".toml")
            communicator.from_root(lambda: check_output(output, suffixes, stated.input_files))

        first = solve(stated, parameters, comm=communicator, progress=report)
        own = stated.discretized(Discretization.from_dict(first.discretization))
        rows = [_row(_UNREFINED, own, first, first)]
        finer = finer_problems(own, communicator.size, rank_memory(communicator))
        for number, (name, finer_problem) in enumerate(finer, start=1):
            try:
                with communicator.failing_together(), without_warnings():
                    solution = solve(
                        finer_problem, first.parameters, comm=communicator, estimate=False
                    )
                rows.append(_row(name, finer_problem, solution, first))
            except (ConvergenceError, CriticalError) as error:
                warn(f"a level of the series '{name}' is left out: {error}")
            report("refining", number / len(finer), f"level {number} of {len(finer)}: {name}")

        result = {
            "parameters": first.parameters,
            "outputs": _judged_values(first),
            "discretization_errors": first.discretization_errors,
            "discretization": first.discretization,
            "rows": rows,
        }
        if output is not None:
            _write(output, stated, result, communicator, report)
        return result


def _judged_values(solution: Solution) -> dict[str, float]:
    return solution.outputs or {"flux_integral": solution.flux_integral}


def _row(refined: str, problem: Problem, solution: Solution, first: Solution) -> dict[str, Any]:
    geometry = problem.geometry
    values = _judged_values(solution)
    changes = {}
    for name, first_value in _judged_values(first).items():
        changes[name] = (values[name] - first_value) / abs(first_value) if first_value else None
    return {
        "refined": refined,
        "cells": [sum(counts) for counts in geometry.cell_counts],
        "degree": geometry.degree,
        "azimuthal": geometry.angles.azimuthal,
        "polar": geometry.angles.polar,
        "order": geometry.order,
        "unknowns": ProblemSize.of(problem).unknowns,
        "seconds": solution.seconds["total"] - solution.seconds["choice"],
        "outputs": values,
        "changes": changes,
    }


def _write(
    path: FilePath,
    stated: Problem,
    result: dict[str, Any],
    communicator: Communicator,
    progress: Progress,
) -> None:
    """The picture, or the problem with its chosen counts. Collective."""
    if suffix(path) != ".toml":
        if communicator.rank == 0:
            from rbrte_mpi.pictures.convergence import draw_convergence

            draw_convergence(path, stated.title, result)
        return
    tables = result["discretization"]
    if not has_accuracy(stated.file):
        with without_warnings():
            stated = load_problem(stated, {"accuracy": DEFAULT_ACCURACY})
        point = result["parameters"]
        tables = solve(stated, point, comm=communicator, progress=progress).discretization
    communicator.from_root(lambda: write_with_counts(path, stated, tables))
