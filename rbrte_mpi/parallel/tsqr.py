"""The triangular factor of a tall matrix whose rows are split across ranks and whose columns grow.

Only Householder reflectors are used, so the matrix may be rank deficient.
"""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from rbrte_mpi.arrays import Floats
from rbrte_mpi.compiled.memory import reserved
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.parallel.householder_kernel import BLOCK, STRIDE, append_columns


class GrowingTsqr:
    """Keeps this rank's reflectors, so that new columns cost one pass over the old ones.

    Nothing here is collective; `merged_triangles` joins the ranks.
    """

    def __init__(self, rows: int, capacity: int) -> None:
        """`rows` is this rank's number, and may be 0. Memory is touched only as columns come."""
        self._rows = rows
        self._vectors = reserved((capacity, -(-rows // STRIDE) * STRIDE))
        self._scales = reserved((-(-rows // BLOCK), capacity))
        self._transposed = reserved((capacity, capacity))
        self.columns = 0

    def upcoming(self, count: int) -> Floats:
        """Room for the next columns, (count, rows). Fill it, then call `append`."""
        return self._vectors[self.columns : self.columns + count, : self._rows]

    def append(self, count: int) -> None:
        old, self.columns = self.columns, self.columns + count
        append_columns(self._vectors, self._scales, self._transposed, old, self.columns)

    def truncate(self, columns: int) -> None:
        """Forget all later columns."""
        self._transposed[columns : self.columns] = 0
        self.columns = columns

    @property
    def local_triangle(self) -> Floats:
        return self._transposed[: self.columns, : self.columns].T.copy()


def merged_triangles(communicator: Communicator, factors: Sequence[GrowingTsqr]) -> list[Floats]:
    """R of each whole matrix, the same on all ranks. They go up one tree together. Collective."""
    triangles = [factor.local_triangle for factor in factors]
    if communicator.size == 1:
        return triangles
    sizes = [len(triangle) for triangle in triangles]
    ends = np.cumsum([0, *(size**2 for size in sizes)])

    def packed() -> Floats:
        return np.concatenate([triangle.ravel() for triangle in triangles])

    def unpacked(flat: Floats) -> list[Floats]:
        return [x.reshape(n, n) for x, n in zip(np.split(flat, ends[1:-1]), sizes, strict=True)]

    distance = 1
    while distance < communicator.size:
        communicator.check_for_errors()
        if communicator.rank % (2 * distance) == distance:
            communicator.send(packed(), communicator.rank - distance)
        elif (
            communicator.rank % (2 * distance) == 0
            and communicator.rank + distance < communicator.size
        ):
            others = unpacked(communicator.receive((ends[-1],), communicator.rank + distance))
            triangles = list(map(merge_triangles, triangles, others))
        distance *= 2
    return unpacked(communicator.array_from_root(packed))


def merge_triangles(upper: Floats, lower: Floats) -> Floats:
    """R of two stacked triangles."""
    if not (size := len(upper)):
        return upper
    return np.triu(scipy.linalg.lapack.dtpqrt(size, min(size, 32), upper, lower)[0])
