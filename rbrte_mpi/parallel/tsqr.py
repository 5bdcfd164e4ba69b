"""The triangular factor of a tall matrix whose rows are split across ranks and whose columns grow.

Only Householder reflectors are used, so the matrix may be rank deficient.
"""

from collections.abc import Iterable

import numpy as np
import scipy.linalg

from rbrte_mpi.arrays import Floats
from rbrte_mpi.compiled.memory import aligned_empty
from rbrte_mpi.parallel.householder_kernel import BLOCK, STRIDE, append_columns
from rbrte_mpi.parallel.team import Team


class GrowingTsqr:
    """Keeps this rank's reflectors, so that new columns cost one pass over the old ones."""

    def __init__(self, team: Team, rows: int, capacity: int) -> None:
        """`rows` is this rank's number, and may be 0. Memory is touched only as columns come."""
        self._team = team
        self._rows = rows
        self._vectors = aligned_empty((capacity, -(-rows // STRIDE) * STRIDE))
        self._scales = np.zeros((-(-rows // BLOCK), capacity))
        self._transposed = np.zeros((capacity, capacity))
        self.columns = 0

    def append(self, columns: Iterable[Floats]) -> None:
        """Add columns, each given as this rank's (rows,) entries. Not collective."""
        old = self.columns
        for column in columns:
            self._vectors[self.columns, : self._rows] = column
            self._vectors[self.columns, self._rows :] = 0
            self.columns += 1
        append_columns(self._vectors, self._scales, self._transposed, old, self.columns)

    def triangle(self) -> Floats:
        """R of the whole matrix, (columns, columns), the same on all ranks. Collective."""
        team = self._team
        triangle: Floats = self._transposed[: self.columns, : self.columns].T.copy()
        distance = 1
        while distance < team.size:
            team.roll_call()
            if team.rank % (2 * distance) == distance:
                team.send(triangle, team.rank - distance)
            elif team.rank % (2 * distance) == 0 and team.rank + distance < team.size:
                triangle = merge_triangles(
                    triangle, team.receive(triangle.shape, team.rank + distance)
                )
            distance *= 2
        return team.array_from_root(lambda: triangle)


def merge_triangles(upper: Floats, lower: Floats) -> Floats:
    """R of two stacked triangles."""
    size = len(upper)
    return np.triu(scipy.linalg.lapack.dtpqrt(size, min(size, 32), upper, lower)[0])
