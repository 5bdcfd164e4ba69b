"""Move traces between the package's arrays and the sweep's front.

Outside the sweep, traces are (directions, faces, lines). In the front they are (faces, vectors,
lines, WIDTH), with one direction in each lane, and in the sweep's own basis. NumPy would take
several passes and temporary arrays for this, which between mirrors is a third of a 3D sweep.
"""

import numpy as np

from rbrte_mpi.arrays import Floats, Integers
from rbrte_mpi.compiled.cache import kernel
from rbrte_mpi.compiled.lanes import WIDTH, load, local_lanes, spread, store
from rbrte_mpi.transport.sweep.layout_kernel import MOST_PER_AXIS

_MOST_LINES = MOST_PER_AXIS**2


@kernel
def add_to_front(front: Floats, traces: Floats, rows: Integers, shares: Floats) -> None:
    """Add shares[n] · traces[rows[n]] to lane n of the front."""
    faces, _, lines, _ = front.shape
    for first in range(0, len(rows), WIDTH):
        vector = np.uint64(first // WIDTH)
        for face in range(faces):
            for lane in range(min(WIDTH, len(rows) - first)):
                row = rows[first + lane]
                share = shares[first + lane]
                for line in range(lines):
                    front[face, vector, line, lane] += share * traces[row, face, line]


@kernel
def copy_from_front(front: Floats, traces: Floats, rows: Integers, common: Floats) -> None:
    """Set traces[rows[n]] to lane n of the front, plus `common`, which is (faces, lines)."""
    faces, _, lines, _ = front.shape
    for first in range(0, len(rows), WIDTH):
        vector = np.uint64(first // WIDTH)
        for face in range(faces):
            for lane in range(min(WIDTH, len(rows) - first)):
                row = rows[first + lane]
                for line in range(lines):
                    traces[row, face, line] = front[face, vector, line, lane] + common[face, line]


@kernel
def change_front_basis(front: Floats, matrix: Floats) -> None:
    """Multiply each direction's trace on each face by a (lines, lines) matrix, in place."""
    lines = len(matrix)
    given = local_lanes(_MOST_LINES)
    for start in range(0, front.size, lines * WIDTH):
        for line in range(lines):
            given[line] = load(front, start + line * WIDTH)
        for line in range(lines):
            result = spread(0.0)
            for other in range(lines):
                result += matrix[line, other] * given[other]
            store(front, start + line * WIDTH, result)
