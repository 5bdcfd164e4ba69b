"""Between one cell's angular moments and its values in the directions of a bundle.

Both ways are small matrix products with a table of the harmonics Y. At a high order of scattering
they are most of a sweep, so they are tiled to keep the processor's multiply-add units busy.
"""

from typing import Any

import llvmlite.binding
import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.compiled.cache import inlined
from rbrte_mpi.compiled.inlining import kernel_step
from rbrte_mpi.compiled.lanes import WIDTH, load, local_lanes, prefetch, spread, store
from rbrte_mpi.transport.sweep.layout_kernel import Directions, Fields

# A processor needs eight registers of independent sums, or each addition waits for the one before.
# More would not fit the sixteen of AVX2, in which a vector takes two. With AVX-512 it takes one, so
# each row's even and odd terms are summed apart, as two chains.
_TILE_ROWS = 4
_CHAINS = 2 if llvmlite.binding.get_host_cpu_features().get("avx512f") else 1
_TILE_SUMS = _TILE_ROWS * _CHAINS


@kernel_step
def _add_term(
    sums: Any, chain: int, left: Floats, start: int, width: int, rows: int, right_row: Any
) -> None:
    """Add a column of `left`, which begins at `start`, times `right_row`, to one chain of sums."""
    for k in range(_TILE_ROWS):
        if k < rows:
            sums[chain * _TILE_ROWS + k] += left[np.uint64(start + k * width)] * right_row


@kernel_step
def _set_tile(
    result: Any,
    first_row: int,
    rows: int,
    left: Floats,
    left_start: int,
    left_width: int,
    right: Floats,
    right_column: int,
    terms: int,
) -> None:
    """Up to `_TILE_ROWS` rows of `_matrix_product`."""
    right_width = right.shape[1]
    start = left_start + first_row * left_width
    sums = local_lanes(_TILE_SUMS)
    for k in range(_TILE_SUMS):
        sums[k] = spread(0.0)
    for turn in range(terms // _CHAINS):
        for chain in range(_CHAINS):
            n = turn * _CHAINS + chain
            right_row = load(right, right_column + n * right_width)
            _add_term(sums, chain, left, start + n, left_width, rows, right_row)
    for n in range(terms - terms % _CHAINS, terms):
        right_row = load(right, right_column + n * right_width)
        _add_term(sums, np.intp(0), left, start + n, left_width, rows, right_row)
    for k in range(_TILE_ROWS):
        if k < rows:
            result[first_row + k] = sums[k]
            for chain in range(1, _CHAINS):
                result[first_row + k] += sums[chain * _TILE_ROWS + k]


@kernel_step
def _matrix_product(
    result: Any,
    left: Floats,
    left_start: int,
    left_width: int,
    right: Floats,
    right_column: int,
    terms: int,
    size: int,
) -> None:
    """result[k] = Σ_n left[k, n] · right[n, right_column : right_column + WIDTH], for n < terms.

    `left` is flat: `size` rows of `left_width` entries begin at `left_start`.
    """
    operands = (left, left_start, left_width, right, right_column, terms)
    last_rows = size % _TILE_ROWS
    for first_row in range(0, size - last_rows, _TILE_ROWS):
        _set_tile(result, first_row, np.intp(_TILE_ROWS), *operands)
    if last_rows > 0:
        _set_tile(result, size - last_rows, last_rows, *operands)


@inlined
def set_source(
    g: Any, source: Floats, cell: int, width: int, harmonics: Floats, lane: int, size: int
) -> None:
    """g = Σ Y · source, for the vector that starts at `lane`. `source` has `width` moments."""
    _matrix_product(g, source, cell * size * width, width, harmonics, lane, len(harmonics), size)


@kernel_step
def accumulate_moments(
    moments: Floats,
    cell: int,
    width: int,
    staged: Floats,
    directions: Directions,
    signs: Any,
    size: int,
) -> None:
    """Add Σ ω Y g to a cell's `width` angular moments. Here the lanes take the harmonics."""
    table = directions.discrete_to_moments
    lanes, padded_harmonics = table.shape
    count = directions.direction_count
    sums = local_lanes(size)
    for harmonic in range(0, padded_harmonics, WIDTH):
        _matrix_product(sums, staged, np.intp(0), lanes, table, harmonic, count, size)
        for k in range(size):
            offset = (cell * size + k) * width + harmonic
            store(moments, offset, load(moments, offset) + signs[k] * sums[k])


@kernel_step
def prefetch_moments(fields: Fields, cell: int, entries_per_cell: int) -> None:
    """Start to bring a cell's source and angular moments into the cache."""
    for offset in range(cell * entries_per_cell, (cell + 1) * entries_per_cell, WIDTH):
        prefetch(fields.source, offset)
        prefetch(fields.moments, offset)
