"""Append columns to a Householder QR factorisation, one cache-sized block of rows at a time.

The triangle R passes down the blocks: each block B is absorbed by factorising R stacked on B. As R
is triangular already, the block's reflector j acts only on row j of R and on the rows of B. It is

    H = I − τ u uᵀ,  with u = (1, v),

where the 1 belongs to row j of R and v to the block. So a block may have any number of rows, and
old reflectors never change: a new column only has to pass through them. v takes the place of the
block's part of column j.

The lanes' functions address an array as if it were flat, so columns are passed as flat offsets.
"""

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.compiled.cache import inlined, kernel
from rbrte_mpi.compiled.lanes import WIDTH, load, prefetch, spread, store, total

BLOCK = 1024  # Rows in a block. At 8 KiB a column, a few columns fit the first-level cache.
STRIDE = 4 * WIDTH  # Rows in one step of `_dot`, whose four sums hide the latency of an addition.

# Doubles lose digits to underflow below 1e-308. A column with a smaller square counts as zero.
_SMALLEST_SQUARE = 1e-290
_NO_PREFETCH = -1


@inlined
def _dot(vectors: Floats, left: int, right: int, length: int, prefetch_from: int) -> float:
    """The inner product of the `length` entries at the offsets `left` and `right`.

    Meanwhile as many entries are brought into the cache from the offset `prefetch_from` on.
    """
    sum_0 = sum_1 = sum_2 = sum_3 = spread(0.0)
    for i in range(0, length, STRIDE):
        if prefetch_from >= 0:
            for line in range(0, STRIDE, WIDTH):
                prefetch(vectors, prefetch_from + i + line)
        sum_0 += load(vectors, left + i) * load(vectors, right + i)
        sum_1 += load(vectors, left + i + WIDTH) * load(vectors, right + i + WIDTH)
        sum_2 += load(vectors, left + i + 2 * WIDTH) * load(vectors, right + i + 2 * WIDTH)
        sum_3 += load(vectors, left + i + 3 * WIDTH) * load(vectors, right + i + 3 * WIDTH)
    return total((sum_0 + sum_1) + (sum_2 + sum_3))


@inlined
def _make_reflector(vectors: Floats, column: int, length: int, triangle: Floats, j: int) -> float:
    """Turn the block's part x of column j, at the offset `column`, into v, and return τ.

    With α = R[j, j], H takes (α, x) to (β, 0), and β becomes the new R[j, j]:

        β = −sign(α) √(α² + ‖x‖²),  τ = (β − α) / β,  v = x / (α − β).

    That sign keeps α − β free of cancellation. If x is zero, H is the identity and τ = 0.
    """
    square = _dot(vectors, column, column, length, _NO_PREFETCH)
    tau = 0.0
    if square > _SMALLEST_SQUARE:
        alpha = triangle[j, j]
        beta = -np.copysign(np.sqrt(alpha * alpha + square), alpha)
        tau = (beta - alpha) / beta
        triangle[j, j] = beta
        factor = 1.0 / (alpha - beta)
        for i in range(column, column + length, WIDTH):
            store(vectors, i, load(vectors, i) * factor)
    return tau


@kernel
def append_columns(vectors: Floats, scales: Floats, triangle: Floats, old: int, new: int) -> None:
    """Turn the columns `vectors[old:new]` into reflectors, and extend R to `new` columns.

    vectors: (capacity, rows), with rows a multiple of STRIDE. The first `old` hold the blocks' v.
    scales: (blocks, capacity), the τ of each block's reflectors.
    triangle: (capacity, capacity), R transposed. It is zero for the new columns on entry.
    """
    rows = vectors.shape[1]
    for block in range(scales.shape[0]):
        first_row = block * BLOCK
        length = min(BLOCK, rows - first_row)
        for j in range(new):
            reflector = j * rows + first_row
            if j >= old:
                scales[block, j] = _make_reflector(vectors, reflector, length, triangle, j)
            if scales[block, j] == 0.0:
                continue

            # Old reflectors come from main memory, so fetch the next during the first product.
            prefetch_from = reflector + rows if j + 1 < old else _NO_PREFETCH
            for k in range(max(old, j + 1), new):
                # Apply H to the new column k: c ← c − τ (uᵀc) u, with c = (R[j, k], its block).
                column = k * rows + first_row
                overlap = triangle[k, j] + _dot(vectors, reflector, column, length, prefetch_from)
                prefetch_from = _NO_PREFETCH
                step = scales[block, j] * overlap
                triangle[k, j] -= step
                for i in range(0, length, WIDTH):
                    reflected = load(vectors, column + i) - step * load(vectors, reflector + i)
                    store(vectors, column + i, reflected)
