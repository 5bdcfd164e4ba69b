"""Split all ranks into teams, and deal a list of jobs out to them in turn.

A team is a group of consecutive ranks that takes one solve at a time. Of n teams, team t takes the
jobs t, t + n, t + 2n and so on. At the end, each team's first rank sends its results to everyone.
"""

import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar, cast

import numpy as np

from rbrte_mpi.errors import RbrteError, RbrteWarning
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.parallel.error_check import portable
from rbrte_mpi.parallel.partition import offsets

T = TypeVar("T")


@dataclass
class _TeamReport:
    """What one team has to tell the others."""

    outcomes: dict[int, Any] = field(default_factory=dict)  # Results or errors, by job number.
    warned: list[tuple[str, type[Warning]]] = field(default_factory=list)


def _is_fatal(outcome: object) -> bool:
    """Whether a job's outcome is an error that should end all jobs.

    Bad input and a solve that does not converge have subclasses of their own, and concern one job
    alone. A plain `RbrteError` stands for anything else, such as a lack of memory or a bug.
    """
    return type(outcome) is RbrteError


class TeamPool:
    """`count` teams of nearly equal size. Making it, and every method, is collective on `everyone`.

    Attributes:
        everyone: the communicator of all the ranks.
        count: the number of teams, from 1 to the number of ranks.
        index: the number of this rank's team.
        team: the communicator of this rank's team. With one team it is `everyone`.
    """

    def __init__(self, everyone: Communicator, count: int) -> None:
        self.everyone = everyone
        self.count = count
        self._first_ranks: list[int] = offsets(everyone.size, count)[:-1].tolist()
        self.index = int(np.searchsorted(self._first_ranks, everyone.rank, side="right")) - 1
        self.team = everyone
        self._split_comm: Any = None
        if count > 1:
            everyone.check_for_errors()
            self._split_comm = everyone.mpi_comm.Split(self.index, everyone.rank)
            self.team = everyone.subset(self._split_comm)

    def attempt(
        self, jobs: Sequence[Callable[[], T]], receive: Callable[[T], T] | None = None
    ) -> list[T | RbrteError]:
        """Run the jobs, and give every rank the result of each, or the error in its place.

        All ranks of one team call a job, which may be collective on `team`. Its result is that of
        the team's first rank, and may have any size. Every team's warnings are issued on all ranks.
        Only an `InputError` or a `ConvergenceError` is returned. Any other error is raised.

        All ranks pass each result through `receive` as it arrives, which may be collective.
        """
        own_report = self._run_own_jobs(jobs)
        if self.team.rank > 0:
            own_report = _TeamReport()  # Free these results before the first rank's arrive.

        outcomes: dict[int, Any] = {}
        for first_rank in self._first_ranks:
            report = self.everyone.from_root(lambda: own_report, first_rank)
            for number, outcome in report.outcomes.items():
                is_result = not isinstance(outcome, RbrteError)
                outcomes[number] = receive(outcome) if receive and is_result else outcome
            for message, category in report.warned:
                warnings.warn(message, category, stacklevel=2)

        for number in sorted(outcomes):
            if _is_fatal(outcomes[number]):
                raise outcomes[number]
        return [outcomes[number] for number in range(len(jobs))]

    def map(
        self, jobs: Sequence[Callable[[], T]], receive: Callable[[T], T] | None = None
    ) -> list[T]:
        """Like `attempt`, but the error of the first job that failed is raised.

        A single team just calls the jobs, so each of its ranks keeps its own results.
        """
        if self.count == 1:
            return [receive(job()) if receive else job() for job in jobs]
        outcomes = self.attempt(jobs, receive)
        for outcome in outcomes:
            if isinstance(outcome, RbrteError):
                raise outcome
        return cast(list[T], outcomes)

    def close(self) -> None:
        """Give the teams' communicators back to MPI."""
        if self._split_comm is not None:
            self._split_comm.Free()

    def _run_own_jobs(self, jobs: Sequence[Callable[[], Any]]) -> _TeamReport:
        """Run this team's jobs, up to the first fatal error. Collective on `team`."""
        report = _TeamReport()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RbrteWarning)
            for number in range(self.index, len(jobs), self.count):
                report.outcomes[number] = self._outcome(jobs[number])
                if _is_fatal(report.outcomes[number]):
                    break
        report.warned = [(str(warning.message), warning.category) for warning in caught]
        return report

    def _outcome(self, job: Callable[[], T]) -> T | RbrteError:
        """The job's result, or its error in a form that can be sent. Collective on `team`."""
        try:
            with self.team.failing_together():
                return job()
        except Exception as error:
            error_class, text = portable(error, self.everyone.rank)
            outcome = error_class(text)
            # A fatal error normally waits until the other teams are done, as it could otherwise
            # leave this rank stranded. Only the original has the traceback, though.
            wants_traceback = os.environ.get("RBRTE_TRACEBACK") == "1"
            if _is_fatal(outcome) and (self.count == 1 or wants_traceback):
                raise
            return outcome
