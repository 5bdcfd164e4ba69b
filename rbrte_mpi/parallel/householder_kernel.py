"""Append columns to a Householder QR factorisation, one cache-sized block of rows at a time.

The triangle R passes down the blocks. In each block, reflector j acts on row j of R and on all of
the block's rows, so a block may have any number of rows, and old reflectors never change.
"""

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.compiled.cache import inlined, kernel
from rbrte_mpi.compiled.lanes import WIDTH, load, prefetch, spread, store, total

BLOCK = 1024  # Rows in a block: a reflector and a few new columns fit the first-level cache.
STRIDE = 4 * WIDTH  # Four independent sums hide the latency of an addition.


@inlined
def _dot(vectors: Floats, left: int, right: int, length: int, upcoming: int) -> float:
    a = b = c = d = spread(0.0)
    for i in range(0, length, STRIDE):
        if upcoming >= 0:
            for line in range(0, STRIDE, WIDTH):
                prefetch(vectors, upcoming + i + line)
        a += load(vectors, left + i) * load(vectors, right + i)
        b += load(vectors, left + i + WIDTH) * load(vectors, right + i + WIDTH)
        c += load(vectors, left + i + 2 * WIDTH) * load(vectors, right + i + 2 * WIDTH)
        d += load(vectors, left + i + 3 * WIDTH) * load(vectors, right + i + 3 * WIDTH)
    return total((a + b) + (c + d))


@kernel
def append_columns(vectors: Floats, scales: Floats, triangle: Floats, old: int, new: int) -> None:
    """Turn `vectors[old:new]`, which hold columns, into reflectors and extend `triangle`.

    vectors: (capacity, rows), with rows a multiple of STRIDE. scales: (blocks, capacity), LAPACK's
    tau. triangle: (capacity, capacity), R transposed.
    """
    rows = vectors.shape[1]
    for block in range(scales.shape[0]):
        start = block * BLOCK
        length = min(BLOCK, rows - start)
        for j in range(new):
            reflector = j * rows + start
            if j >= old:
                square = _dot(vectors, reflector, reflector, length, -1)
                scales[block, j] = 0.0
                if square > 1e-290:  # Below that, underflow has taken its digits.
                    diagonal = triangle[j, j]
                    norm = -np.copysign(np.sqrt(diagonal * diagonal + square), diagonal)
                    scales[block, j] = (norm - diagonal) / norm
                    triangle[j, j] = norm
                    factor = 1.0 / (diagonal - norm)
                    for i in range(reflector, reflector + length, WIDTH):
                        store(vectors, i, load(vectors, i) * factor)
            if scales[block, j] == 0.0:
                continue
            upcoming = reflector + rows if j + 1 < old else -1
            for k in range(max(old, j + 1), new):
                column = k * rows + start
                overlap = triangle[k, j] + _dot(vectors, reflector, column, length, upcoming)
                upcoming = -1
                step = scales[block, j] * overlap
                triangle[k, j] -= step
                for i in range(0, length, WIDTH):
                    update = load(vectors, column + i) - step * load(vectors, reflector + i)
                    store(vectors, column + i, update)
