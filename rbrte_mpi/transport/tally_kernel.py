"""The sums of a `Tally` over a piece of an angular flux, in one pass through its memory."""

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.compiled.cache import kernel
from rbrte_mpi.compiled.lanes import WIDTH, load, local_lanes, prefetch, spread, store, total

# So many unknowns are taken through all directions together. Their few sums, of 4 KiB each, stay
# in the first-level cache meanwhile.
_TILE = 512
# So many directions are held in registers, and share one read and one write of each sum.
_ROWS = 4


@kernel
def add_products(functions: Floats, piece: Floats, sums: Floats, first_sum: int) -> float:
    """Add functions @ piece to the columns of `sums` from `first_sum` on, and return Σ piece².

    The shapes are (functions, directions), (directions, unknowns) and (functions, any). All three
    must be contiguous.
    """
    directions, unknowns = piece.shape
    in_vectors = unknowns - unknowns % WIDTH
    values = local_lanes(_ROWS)
    square_sum = 0.0
    for start in range(0, in_vectors, _TILE):
        end = min(start + _TILE, in_vectors)
        squares = spread(0.0)
        for first_row in range(0, directions, _ROWS):
            rows = min(_ROWS, directions - first_row)
            for column in range(start, end, WIDTH):
                for k in range(_ROWS):
                    if k < rows:
                        offset = (first_row + k) * unknowns + column
                        prefetch(piece, offset + _ROWS * unknowns)
                        values[k] = load(piece, offset)
                        squares += values[k] * values[k]
                for function in range(len(functions)):
                    offset = function * sums.shape[1] + first_sum + column
                    result = load(sums, offset)
                    for k in range(_ROWS):
                        if k < rows:
                            result += functions[function, np.uint64(first_row + k)] * values[k]
                    store(sums, offset, result)
        square_sum += total(squares)
    for column in range(in_vectors, unknowns):
        for row in range(directions):
            value = piece[row, column]
            square_sum += value * value
            for function in range(len(functions)):
                sums[function, np.uint64(first_sum + column)] += functions[function, row] * value
    return square_sum
