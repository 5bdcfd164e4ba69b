"""Full solves for every row of a table, shared among teams, and kept as they finish.

The rows are solved in rounds, in which each team takes the same number. After a round all ranks
know its results, and rank 0 appends them to a journal, from which a killed run can resume. Each
solve starts from a guess made of its team's earlier solutions.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from functools import partial
from typing import Any

import numpy as np

from rbrte_mpi.accuracy.choice import Choice
from rbrte_mpi.accuracy.solutions import advice_for, choose_for_rows, estimate_of, summary_of
from rbrte_mpi.api.prediction import TABLE_SUFFIXES
from rbrte_mpi.api.prediction_tables import write_table
from rbrte_mpi.arguments import optional
from rbrte_mpi.arrays import Floats
from rbrte_mpi.discretization.error_estimate import ErrorEstimate
from rbrte_mpi.discretization.error_warnings import warn_if_inaccurate
from rbrte_mpi.errors import InputError, RbrteError, warn_of_each
from rbrte_mpi.files.atomic import FilePath, check_output
from rbrte_mpi.full_order.fingerprint import solve_fingerprint
from rbrte_mpi.full_order.initial_guesses import InitialGuesses
from rbrte_mpi.full_order.model import TransportModel, open_on_team
from rbrte_mpi.full_order.problem_size import ProblemSize
from rbrte_mpi.full_order.summary import solve_and_summarise
from rbrte_mpi.full_order.teams import fitting_teams
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.parallel.resources import one_blas_thread, require_memory
from rbrte_mpi.parallel.team_pool import TeamPool
from rbrte_mpi.problem.accuracy import demands
from rbrte_mpi.problem.loading import Source, load_problem
from rbrte_mpi.problem.problem import Problem
from rbrte_mpi.progress import Progress, silent
from rbrte_mpi.storage.journal import Journal
from rbrte_mpi.storage.prediction_file import Columns
from rbrte_mpi.tables.points import as_points
from rbrte_mpi.timing import clock

Row = dict[str, Any]  # What `rbrte solve --json` prints, or else "parameters" and an "error".

# At the end of a round the teams wait for the slowest, so quick solves are taken several at a time.
# A longer round would waste less on that, but lose more when it is killed, and show less progress.
_ROUND_SECONDS = 2.0
_MOST_SOLVES_PER_TEAM = 64  # In one round, in case the next solves are far slower than the last.


def solve_many(
    problem: Source,
    samples: Any,
    *,
    comm: Any = None,
    teams: int | None = None,
    output: FilePath | None = None,
    resume: bool = False,
    progress: Progress | None = None,
    estimate: bool = True,
) -> list[dict[str, Any]]:
    """Solve the full model at each point. Each result is what `rbrte solve --json` prints.

    A row that fails has its `parameters` and an `error` instead, and a warning names it. With
    `output`, finished rows are kept beside that table until it is written, and `resume` takes them
    up. With an accuracy, one discretisation is chosen for all rows. With `estimate`, each row gets
    estimates of its discretisation errors. Collective over `comm`.
    """
    communicator = Communicator.of(comm)
    optional(progress, "progress", Callable, "a function")
    progress = progress or silent
    with communicator.failing_together(), one_blas_thread():
        problem = load_problem(problem)
        box = problem.box
        points = communicator.array_from_root(lambda: as_points(samples, box))
        box.warn_outside(points, "range")

        table_file = None
        finished: dict[int, Row] = {}  # By the index of the point.
        if output is not None:
            table_file = _TableFile(output, problem, samples, communicator)
            finished = table_file.earlier_rows(points, resume)
        elif resume:
            raise InputError("resume needs the output path of the table to go on from")
        pending = [index for index in range(len(points)) if index not in finished]

        choice = None
        if problem.needs_choice and pending:
            choice = choose_for_rows(problem, points, communicator, progress)
            problem = choice.problem

        floors: dict[int, Floats] = {}
        team_count = _team_count(problem, communicator, len(pending), teams)
        with (
            closing(TeamPool(communicator, team_count)) as team_pool,
            open_on_team(problem, team_pool) as model,
        ):
            for new_rows in _solve_in_rounds(model, team_pool, points, pending, estimate, floors):
                finished.update(new_rows)
                if table_file is not None:
                    table_file.keep(list(new_rows.values()))
                done = len(finished)
                progress("solving", done / len(points), f"row {done} of {len(points)}")

        rows = [finished[index] for index in range(len(points))]
        if table_file is not None:
            table_file.write(rows)
        _warn_of_failures(rows)
        _warn_of_inaccuracy(problem, rows, floors, choice)
        return rows


def has_failed(row: Row) -> bool:
    return "error" in row


def solution_columns(problem: Problem, rows: Sequence[Row]) -> Columns:
    """The rows as a table with a prediction's headings. A failed row has NaN for its results."""
    columns: dict[tuple[str, ...], Floats] = {}
    for name in problem.box.names:
        columns["parameters", name] = np.array([row["parameters"][name] for row in rows])
    for name in ("norm", "flux_integral"):
        columns[(name,)] = np.array([np.nan if has_failed(row) else row[name] for row in rows])
    for name in problem.output_names:
        values = [np.nan if has_failed(row) else row["outputs"][name] for row in rows]
        columns["outputs", name] = np.array(values)
    for demand in demands(problem.file):
        errors = [row.get("discretization_errors", {}).get(demand.name) for row in rows]
        if any(error is not None for error in errors):
            columns["discretization_errors", demand.name] = np.array(errors, float)
    return columns


class _TableFile:
    """The table of results, and the journal that holds finished rows until the table is written.

    Rank 0 alone touches the files, but every method is collective.
    """

    def __init__(
        self, path: FilePath, problem: Problem, samples: Any, communicator: Communicator
    ) -> None:
        samples_path = samples if isinstance(samples, str | os.PathLike) else None
        inputs = (*problem.input_files, samples_path)
        communicator.from_root(lambda: check_output(path, TABLE_SUFFIXES, inputs))
        self._path = path
        self._problem = problem
        self._communicator = communicator
        self._journal = Journal(path, solve_fingerprint(problem))

    def earlier_rows(self, points: Floats, resume: bool) -> dict[int, Row]:
        """Open the journal, and give the rows that it has for these (n, d) points, by their index.

        Rows are matched by their parameters, so the table may have been edited since.
        """
        by_point = self._communicator.from_root(lambda: self._journal.open(resume))
        unknown = summary_of(self._problem, None)
        rows = {}
        for index, point in enumerate(points):
            row = by_point.get(tuple(point.tolist()))
            if row is not None:
                # An earlier release's rows have no estimate.
                rows[index] = row | {key: row.get(key, value) for key, value in unknown.items()}
        return rows

    def keep(self, rows: list[Row]) -> None:
        """Add rows to the journal. Failed ones are left out, so that a resumed run tries them."""
        solved = [row for row in rows if not has_failed(row)]
        self._communicator.from_root(lambda: self._journal.add(solved))

    def write(self, rows: list[Row]) -> None:
        """Write the whole table, and remove the journal unless a row has failed."""
        from_root = self._communicator.from_root
        from_root(lambda: write_table(self._path, solution_columns(self._problem, rows)))
        is_complete = not any(map(has_failed, rows))
        from_root(lambda: self._journal.close(is_complete))


def _team_count(
    problem: Problem, communicator: Communicator, solves: int, requested: int | None
) -> int:
    """The number of teams for so many solves, if a team has the memory for one. Collective."""
    count = fitting_teams(problem, communicator, max(solves, 1), requested)
    bytes_per_rank = ProblemSize.of(problem).solve_bytes(communicator.size // count)
    advice = "Use fewer teams, or more nodes."
    require_memory(communicator, bytes_per_rank, f"{problem.origin}: a solve", advice)
    return count


def _solve_in_rounds(
    model: TransportModel,
    team_pool: TeamPool,
    points: Floats,
    pending: list[int],
    estimate: bool,
    floors: dict[int, Floats],
) -> Iterator[dict[int, Row]]:
    """Solve at the points with the `pending` indices, and yield each round's rows by their index.

    `model` is that of this rank's team. The first round has one solve for each team, and each later
    one as many as would have filled `_ROUND_SECONDS` in the last. `floors` is given the round-off
    of each row's estimate, which is no part of a row. Collective over all ranks.
    """
    box = model.problem.box
    guesses = InitialGuesses(box, ProblemSize.of(model.problem).state_bytes)

    def solve(point: Floats) -> tuple[Row, ErrorEstimate | None]:
        guess = guesses.guess(point, model.solver.state_layout())
        reading, summary = solve_and_summarise(model, point, guess)
        guesses.add(point, reading.solved.state)
        solved_at = clock()
        errors = estimate_of(model, point, reading) if estimate else None
        summary["seconds"]["choice"] = 0.0  # The table's belongs to no row.
        summary["seconds"]["estimate"] = clock() - solved_at if estimate else 0.0
        return summary | summary_of(model.problem, errors), errors

    solves_per_team = 1
    while pending:
        round_size = solves_per_team * team_pool.count
        indices = pending[:round_size]
        pending = pending[round_size:]

        began = clock()
        outcomes = team_pool.attempt([partial(solve, point) for point in points[indices]])
        rows: dict[int, Row] = {}
        for index, outcome in zip(indices, outcomes, strict=True):
            if isinstance(outcome, RbrteError):
                rows[index] = {"parameters": box.named(points[index]), "error": str(outcome)}
            else:
                rows[index], errors = outcome
                if errors is not None:
                    floors[index] = errors.floors
        yield rows

        # The ranks' clocks differ, and all must choose the same size for the next round.
        seconds_per_solve = team_pool.everyone.max(clock() - began) / solves_per_team
        solves_per_team = int(np.clip(_ROUND_SECONDS / seconds_per_solve, 1, _MOST_SOLVES_PER_TEAM))


def _warn_of_inaccuracy(
    problem: Problem, rows: list[Row], floors: dict[int, Floats], choice: Choice | None
) -> None:
    """Give one warning for the whole table, which names each output's worst row."""
    wanted = demands(problem.file)
    numbers = []
    estimates = []
    for number, row in enumerate(rows, start=1):
        if has_failed(row):
            continue
        values = {"flux_integral": row["flux_integral"], **row["outputs"]}
        parts = [list(row["discretization_error_parts"][x.name].values()) for x in wanted]
        own_values = np.array([values[demand.name] for demand in wanted])
        own_floors = floors.get(number - 1, np.zeros(len(wanted)))
        estimates.append(ErrorEstimate(own_values, np.array(parts, float).T, own_floors))
        numbers.append(number)
    advice = advice_for(problem, choice)
    if choice is not None and not any(x.is_known for x in estimates):
        warn_if_inaccurate(wanted, choice.estimates, lambda _: " in some rows", advice)
    else:
        warn_if_inaccurate(wanted, estimates, lambda index: f" in row {numbers[index]}", advice)


def _warn_of_failures(rows: list[Row]) -> None:
    sentences = []
    for number, row in enumerate(rows, start=1):
        if has_failed(row):
            sentences.append(f"row {number} failed: {row['error']}".rstrip("."))
    warn_of_each(sentences, "The other rows are whole.", "row(s)")
