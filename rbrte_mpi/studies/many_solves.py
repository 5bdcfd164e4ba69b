"""Full solves for every row of a table, shared among teams, and kept as they finish."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from functools import partial, reduce
from operator import getitem
from typing import Any

import numpy as np

from rbrte_mpi.api.model_diagnostics import warn_of_each
from rbrte_mpi.api.prediction import TABLE_SUFFIXES
from rbrte_mpi.api.prediction_tables import write_table
from rbrte_mpi.arguments import optional
from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import InputError, RbrteError
from rbrte_mpi.files.atomic import FilePath, check_output
from rbrte_mpi.full_order.fingerprint import solve_fingerprint
from rbrte_mpi.full_order.initial_guesses import InitialGuesses
from rbrte_mpi.full_order.model import TransportModel
from rbrte_mpi.full_order.problem_size import ProblemSize
from rbrte_mpi.full_order.summary import solve_and_summarise
from rbrte_mpi.full_order.teams import fitting_teams
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.parallel.resources import one_blas_thread, require_memory
from rbrte_mpi.parallel.team_pool import TeamPool
from rbrte_mpi.problem.loading import Source, load_problem
from rbrte_mpi.problem.problem import Problem
from rbrte_mpi.progress import Progress, silent
from rbrte_mpi.storage.journal import Journal
from rbrte_mpi.storage.prediction_file import Columns
from rbrte_mpi.tables.points import as_points
from rbrte_mpi.timing import clock

_ROUND_SECONDS = 2.0  # Quick solves are taken several at a time, so that the teams seldom wait.
_MOST_TURNS = 64


def solve_many(
    problem: Source,
    samples: Any,
    *,
    comm: Any = None,
    teams: int | None = None,
    output: FilePath | None = None,
    resume: bool = False,
    progress: Progress | None = None,
) -> list[dict[str, Any]]:
    """Solve the full model at each point. Each result is what `rbrte solve --json` prints.

    A row that fails has its `parameters` and an `error` instead, and a warning names it. With
    `output`, finished rows are kept beside that table until it is written, and `resume` takes them
    up. Collective over `comm`.
    """
    communicator = Communicator.of(comm)
    optional(progress, "progress", Callable, "a function")
    with communicator.failing_together(), one_blas_thread():
        problem = load_problem(problem)
        points = communicator.array_from_root(lambda: as_points(samples, problem.box))
        problem.box.warn_outside(points, "range")
        journal = None
        if output is not None:
            inputs = (
                *problem.input_files,
                samples if isinstance(samples, str | os.PathLike) else None,
            )
            communicator.from_root(lambda: check_output(output, TABLE_SUFFIXES, inputs))
            journal = Journal(output, solve_fingerprint(problem))
        elif resume:
            raise InputError("resume needs the output path of the table to go on from")
        known = communicator.from_root(lambda: journal.open(resume)) if journal else {}
        rows: list[Any] = [known.get(tuple(point.tolist())) for point in points]
        missing = [index for index, row in enumerate(rows) if row is None]
        teams = fitting_teams(problem, communicator, max(len(missing), 1), teams)
        needed = ProblemSize.of(problem).solve_bytes(communicator.size // teams)
        require_memory(
            communicator, needed, f"{problem.origin}: a solve", "Use fewer teams, or more nodes."
        )
        with closing(TeamPool(communicator, teams)) as team_pool:
            for indices, found in _rounds(problem, team_pool, points, missing):
                for index, row in zip(indices, found, strict=True):
                    rows[index] = row
                if journal:
                    communicator.from_root(
                        partial(journal.add, [row for row in found if "error" not in row])
                    )
                done = len(rows) - len(missing) + missing.index(indices[-1]) + 1
                (progress or silent)("solving", done / len(rows), f"row {done} of {len(rows)}")
        failures = [
            f"row {n} failed: {row['error']}"
            for n, row in enumerate(rows, start=1)
            if "error" in row
        ]
        if output is not None and journal:
            communicator.from_root(lambda: write_table(output, solution_columns(problem, rows)))
            communicator.from_root(partial(journal.close, not failures))
        warn_of_each([text.rstrip(".") for text in failures], "The other rows are whole.", "row(s)")
        return rows


def _rounds(
    problem: Problem, team_pool: TeamPool, points: Floats, pending: list[int]
) -> Iterator[tuple[list[int], list[dict[str, Any]]]]:
    with team_pool.everyone.failing_together():
        model = TransportModel(problem, team_pool.team)
    starts, turns = InitialGuesses(problem.box, ProblemSize.of(problem).state_bytes), 1

    def solve(point: Floats) -> dict[str, Any]:
        start = starts.guess(point, model.solver.state_layout())
        reading, summary = solve_and_summarise(model, point, start)
        starts.add(point, reading.solved.state)
        return summary

    try:
        while pending:
            indices = pending[: turns * team_pool.count]
            pending = pending[turns * team_pool.count :]
            began = clock()
            found = team_pool.attempt([partial(solve, x) for x in points[indices]])
            yield (
                indices,
                [
                    {"parameters": problem.box.named(point), "error": str(row)}
                    if isinstance(row, RbrteError)
                    else row
                    for point, row in zip(points[indices], found, strict=True)
                ],
            )
            each = team_pool.everyone.max(clock() - began) / turns
            turns = int(np.clip(_ROUND_SECONDS / each, 1, _MOST_TURNS))
    finally:
        model.solver.close()


def solution_columns(problem: Problem, rows: Sequence[dict[str, Any]]) -> Columns:
    """As those of a prediction. A failed row has NaN."""
    keys = [*(("parameters", name) for name in problem.box.names), ("norm",), ("flux_integral",)]
    keys += [("outputs", name) for name in problem.output_names]
    return {
        key: np.array([reduce(getitem, key, row) if key[0] in row else np.nan for row in rows])
        for key in keys
    }
