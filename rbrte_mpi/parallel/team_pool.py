"""All ranks as several teams, each of which takes its own share of a list of jobs."""

import os
import warnings
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from rbrte_mpi.errors import RbrteError, RbrteWarning
from rbrte_mpi.parallel.communicator import Communicator, portable
from rbrte_mpi.parallel.partition import offsets

T = TypeVar("T")


class TeamPool:
    """`communicator` is this rank's. All methods are collective over `everyone`."""

    def __init__(self, everyone: Communicator, count: int) -> None:
        self.everyone, self.count, self.team = everyone, count, everyone
        self.index = int(np.searchsorted(offsets(everyone.size, count), everyone.rank, "right")) - 1
        self._comm: Any = None
        if count > 1:
            everyone.check_for_errors()
            self._comm = everyone.mpi_comm.Split(self.index, everyone.rank)
            self.team = everyone.subset(self._comm)

    def attempt(self, jobs: Sequence[Callable[[], T]]) -> list[T | RbrteError]:
        """Each job's small result, or its error for users, on all ranks. Warnings are shared too.

        A job is collective over the team that takes it. Any other error ends all.
        """
        results: dict[int, Any] = {}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RbrteWarning)
            for number in range(self.index, len(jobs), self.count):
                try:
                    with self.team.failing_together():
                        results[number] = jobs[number]()
                except Exception as error:
                    kind, message = portable(error, self.everyone.rank)
                    results[number] = kind(message)
                    if kind is RbrteError:
                        if self.count == 1 or os.environ.get("RBRTE_TRACEBACK") == "1":
                            raise
                        break
        own = dict(results), [(str(x.message), x.category) for x in caught]
        # Team by team, as all the results together may be too long for one message.
        for leader in offsets(self.everyone.size, self.count)[:-1].tolist():
            found, messages = self.everyone.from_root(lambda: own, leader)
            results |= found
            for message, category in messages:
                warnings.warn(message, category, stacklevel=2)
        for failure in (x for _, x in sorted(results.items()) if type(x) is RbrteError):
            raise failure
        return [results[number] for number in range(len(jobs))]

    def map(self, jobs: Sequence[Callable[[], T]]) -> list[T]:
        """Like `attempt`, but the first error is raised, on all ranks."""
        if self.count == 1:
            return [job() for job in jobs]
        results = self.attempt(jobs)
        for failure in (x for x in results if isinstance(x, RbrteError)):
            raise failure
        return results  # type: ignore[return-value]

    def close(self) -> None:
        if self._comm is not None:
            self._comm.Free()
