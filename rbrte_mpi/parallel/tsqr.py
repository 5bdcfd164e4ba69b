"""The triangular factor R of a tall matrix A = QR whose rows are split across ranks (TSQR).

Each rank factorises its own rows, A_r = Q_r R_r. R is then the triangular factor of the small
matrices R_r stacked on each other, which are merged two at a time up a binary tree of ranks.
Columns can be appended, as a reduced basis grows.

R gives the norm of any combination of the columns, ‖Ac‖ = ‖Rc‖. So does the Gram matrix AᵀA, but
it loses norms below the square root of round-off. Only Householder reflectors are used here, so A
may also be rank deficient.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy.linalg

from rbrte_mpi.arrays import Floats
from rbrte_mpi.compiled.memory import aligned_zeros, reserved
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.parallel.householder_kernel import BLOCK, PANEL, STRIDE, append_columns

# The columns that LAPACK's dtpqrt treats together. It affects only the speed and the round-off.
_LAPACK_BLOCK = 32


def _padded(rows: int) -> int:
    """The kernel takes whole strides. Rows of zeros do not change R."""
    return math.ceil(rows / STRIDE) * STRIDE


class GrowingTsqr:
    """The QR factorisation of this rank's rows, to which columns can be appended.

    It keeps its reflectors, so new columns cost one pass over the old ones. Rows that do not fit
    in memory at once can come in turns instead: see `next_rows`. Nothing here is collective:
    `merged_triangles` joins the ranks. `columns` counts the columns so far.
    """

    def __init__(self, rows: int, capacity: int, is_filled: bool = False) -> None:
        """Reserve room for `capacity` columns, which takes memory only as they come.

        `rows` is the most that this rank has at a time, and may be 0. Room that `is_filled` at
        once comes from the heap instead, as some MPI and PETSc builds keep freed memory there.
        """
        self._rows = rows
        self.columns = 0
        # `append_columns` describes these three.
        allocate = aligned_zeros if is_filled else reserved
        self._vectors = allocate((capacity, _padded(rows)))
        self._scales = reserved((math.ceil(rows / BLOCK), capacity, PANEL))
        self._transposed_triangle = reserved((capacity, capacity))

    def next_rows(self, rows: int) -> None:
        """Keep R but no reflector, and begin again with other rows of the same columns."""
        self._vectors[: self.columns, rows : _padded(rows)] = 0
        self._rows = rows
        self.columns = 0

    def room(self, first: int, count: int) -> Floats:
        """Room for some columns that are yet to come, (count, rows). Fill it, then `append`."""
        return self._vectors[first : first + count, : self._rows]

    def append(self, count: int) -> None:
        """Factorise the next `count` columns, which were written into their `room`."""
        if not count:
            return
        old = self.columns
        self.columns += count
        rows = _padded(self._rows)
        triangle = self._transposed_triangle
        append_columns(self._vectors, rows, self._scales, triangle, old, self.columns)

    def truncate(self, columns: int) -> None:
        """Keep only the first `columns`, whose factors do not depend on the later ones."""
        self._transposed_triangle[columns : self.columns] = 0
        self.columns = columns

    @property
    def local_triangle(self) -> Floats:
        """A copy of R of this rank's rows, (columns, columns)."""
        return self._transposed_triangle[: self.columns, : self.columns].T.copy()


def merged_triangles(communicator: Communicator, factors: Sequence[GrowingTsqr]) -> list[Floats]:
    """R of each whole matrix, (columns, columns), the same on all ranks. Collective.

    At each level of the tree, the ranks that are left stand `distance` apart, and every second one
    hands its triangles to the one before it. Rank 0 ends up with the results and broadcasts them.
    All the matrices go up the tree together, to share its messages.
    """
    triangles = [factor.local_triangle for factor in factors]
    if communicator.size == 1:
        return triangles
    orders = [len(triangle) for triangle in triangles]
    rank = communicator.rank

    distance = 1
    while distance < communicator.size:
        is_sender = rank % (2 * distance) == distance
        is_receiver = rank % (2 * distance) == 0 and rank + distance < communicator.size
        if is_sender:
            outgoing = _packed(triangles)
            communicator.check_for_errors()
            communicator.send(outgoing, rank - distance)
        elif is_receiver:
            incoming = np.empty(sum(order**2 for order in orders))
            communicator.check_for_errors()
            communicator.receive_into(incoming, rank + distance)
            pairs = zip(triangles, _unpacked(incoming, orders), strict=True)
            triangles = [merge_triangles(upper, lower) for upper, lower in pairs]
        else:
            communicator.check_for_errors()
        distance *= 2
    return _unpacked(communicator.array_from_root(lambda: _packed(triangles)), orders)


def merge_triangles(upper: Floats, lower: Floats) -> Floats:
    """R of two upper triangular matrices of the same order, stacked on each other."""
    order = len(upper)
    if order == 0:
        return upper
    # The first argument tells LAPACK that all rows of `lower` belong to a triangle.
    merged, *_ = scipy.linalg.lapack.dtpqrt(order, min(order, _LAPACK_BLOCK), upper, lower)
    return np.triu(merged)


def _packed(triangles: Sequence[Floats]) -> Floats:
    return np.concatenate([triangle.ravel() for triangle in triangles])


def _unpacked(flat: Floats, orders: Sequence[int]) -> list[Floats]:
    """The reverse of `_packed`: views of square matrices of these orders."""
    triangles = []
    start = 0
    for order in orders:
        stop = start + order**2
        triangles.append(flat[start:stop].reshape(order, order))
        start = stop
    return triangles
