"""Append columns to a Householder QR factorisation, one cache-sized block of rows at a time.

The triangle R passes down the blocks: each block B is absorbed by factorising R stacked on B. As R
is triangular already, the block's reflector j acts only on row j of R and on the rows of B. It is

    H = I − τ u uᵀ,  with u = (1, v),

where the 1 belongs to row j of R and v to the block. So a block may have any number of rows, and
old reflectors never change: a new column only has to pass through them. v takes the place of the
block's part of column j.

Reflectors are applied a panel at a time, in the compact WY form of Schreiber and Van Loan: one pass
over a column gives its products with all of the panel, and one more subtracts them all. LAPACK's
dtpqrt does the same, but is several times slower on the few dozen columns that are usual here.

The lanes' functions address an array as if it were flat, so columns are passed as flat offsets.
"""

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.compiled.cache import inlined, kernel
from rbrte_mpi.compiled.lanes import WIDTH, load, spread, store, total

BLOCK = 512  # Rows in a block. At 4 KiB each, a panel and a column fit the first-level cache.
PANEL = 4  # Reflectors that are applied together. Their four sums fill half of AVX2's registers.
STRIDE = 4 * WIDTH  # Rows in one step of `_dot`, whose four sums hide the latency of an addition.

# Doubles lose digits to underflow below 1e-308. A column with a smaller square counts as zero.
_SMALLEST_SQUARE = 1e-290
_TAU = PANEL - 1  # Its place in a row of `scales`.


@inlined
def _dot(vectors: Floats, left: int, right: int, length: int) -> float:
    """The inner product of the `length` entries at the offsets `left` and `right`."""
    sum_0 = sum_1 = sum_2 = sum_3 = spread(0.0)
    for i in range(0, length, STRIDE):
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
    square = _dot(vectors, column, column, length)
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


@inlined
def _reflect(vectors: Floats, reflector: int, column: int, length: int, step: float) -> None:
    """Subtract `step` times the entries at the offset `reflector` from those at `column`."""
    for i in range(0, length, WIDTH):
        store(vectors, column + i, load(vectors, column + i) - step * load(vectors, reflector + i))


@inlined
def _apply_panel(
    vectors: Floats, first_row: int, length: int, scales: Floats, triangle: Floats, j: int, k: int
) -> None:
    """Apply a block's reflectors j to j + 3 to its column k. `scales` are that block's.

    Reflector i subtracts s_i u_i, with s_i = τ_i u_iᵀ (c − Σ s_n u_n) over the n before it.
    """
    stride = vectors.shape[1]
    column = k * stride + first_row
    v_0 = j * stride + first_row
    v_1 = v_0 + stride
    v_2 = v_1 + stride
    v_3 = v_2 + stride

    sum_0 = sum_1 = sum_2 = sum_3 = spread(0.0)
    for i in range(0, length, WIDTH):
        entries = load(vectors, column + i)
        sum_0 += load(vectors, v_0 + i) * entries
        sum_1 += load(vectors, v_1 + i) * entries
        sum_2 += load(vectors, v_2 + i) * entries
        sum_3 += load(vectors, v_3 + i) * entries

    s_0 = scales[j, _TAU] * (triangle[k, j] + total(sum_0))
    earlier = s_0 * scales[j + 1, 0]
    s_1 = scales[j + 1, _TAU] * (triangle[k, j + 1] + total(sum_1) - earlier)
    earlier = s_0 * scales[j + 2, 0] + s_1 * scales[j + 2, 1]
    s_2 = scales[j + 2, _TAU] * (triangle[k, j + 2] + total(sum_2) - earlier)
    earlier = s_0 * scales[j + 3, 0] + s_1 * scales[j + 3, 1] + s_2 * scales[j + 3, 2]
    s_3 = scales[j + 3, _TAU] * (triangle[k, j + 3] + total(sum_3) - earlier)
    triangle[k, j] -= s_0
    triangle[k, j + 1] -= s_1
    triangle[k, j + 2] -= s_2
    triangle[k, j + 3] -= s_3

    for i in range(0, length, WIDTH):
        entries = load(vectors, column + i) - s_0 * load(vectors, v_0 + i)
        entries -= s_1 * load(vectors, v_1 + i)
        entries -= s_2 * load(vectors, v_2 + i)
        store(vectors, column + i, entries - s_3 * load(vectors, v_3 + i))


@kernel
def append_columns(
    vectors: Floats, rows: int, scales: Floats, triangle: Floats, old: int, new: int
) -> None:
    """Turn the columns `vectors[old:new]` into reflectors, and extend R to `new` columns.

    vectors: (capacity, at least `rows`), both lengths multiples of STRIDE. The first `old` hold
        the blocks' v.
    scales: (blocks, capacity, PANEL). For each reflector, the products of its v with those before
        it in its panel, and last its τ.
    triangle: (capacity, capacity), R transposed. On entry it is that of any earlier rows.
    """
    stride = vectors.shape[1]
    for first_row in range(0, rows, BLOCK):
        length = min(BLOCK, rows - first_row)
        of_block = scales[first_row // BLOCK]
        for start in range(0, new, PANEL):
            stop = min(start + PANEL, new)
            for j in range(start, stop):
                reflector = j * stride + first_row
                if j >= old:
                    of_block[j, _TAU] = _make_reflector(vectors, reflector, length, triangle, j)
                    for n in range(start, j):
                        earlier = n * stride + first_row
                        of_block[j, n - start] = _dot(vectors, reflector, earlier, length)
                # The panel's own new columns take its reflectors one by one.
                for k in range(max(old, j + 1), stop):
                    column = k * stride + first_row
                    overlap = triangle[k, j] + _dot(vectors, reflector, column, length)
                    step = of_block[j, _TAU] * overlap
                    triangle[k, j] -= step
                    _reflect(vectors, reflector, column, length, step)
            for k in range(max(old, stop), new):
                _apply_panel(vectors, first_row, length, of_block, triangle, start, k)
