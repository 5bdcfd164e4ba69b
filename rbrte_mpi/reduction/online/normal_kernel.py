"""The kernels of `normal_equations`: residual norms and solutions for many points.

The matrices are too small to vectorise along their rows. So `WIDTH` points are solved at once, one
in each lane of a vector, by the code that would solve a single one. An *entry* of a work array is
one such vector, and offsets into work arrays count entries.

The matrices that are the same for all points come in panels, as `normal_equations` lays them out.
φ stands for the slots' weights, θ for the load's, and x for the preconditioned unknowns.
"""

from typing import Any, NamedTuple

import numpy as np

from rbrte_mpi.arrays import Floats, Integers
from rbrte_mpi.compiled.cache import helper, inlined, kernel
from rbrte_mpi.compiled.lanes import WIDTH, load, local_lanes, signed_root, spread, store, total
from rbrte_mpi.compiled.memory import aligned_empty

PANEL = 8  # Rows of a matrix that are summed side by side, which hides an addition's latency.

# The square of the estimated relative error, 3e-15, at which a solution needs no more refinement.
ACCURATE_SQUARE = 1e-29

# Refinement that is not done by then converges too slowly, and the point is left to a QR.
_MOST_REFINEMENTS = 4

# If round-off grows by less than this, a solution is good to some 1e-13 without refinement.
_HARMLESS_GROWTH = 2000.0

_TINY = 1e-307  # It keeps the relative change of a solution that is 0 from being 0 / 0.


class _Work(NamedTuple):
    """The work arrays. Each is a row of the `workspace`."""

    slot_weights: Floats  # φ
    load_thetas: Floats  # θ
    cholesky: Floats  # The normal matrix, and then its factor.
    unknowns: Floats  # x
    step: Floats  # A correction to x.
    residual: Floats  # Of one block.
    multipliers: Floats  # The vector that the next stored matrix is to multiply.
    tested: Floats  # N_sᵀ times the residual, for each slot of one block.
    error_squares: Floats  # One entry, through which its lanes are read one by one.


def workspace(
    dimension: int, slots: int, load_terms: int, pairs: int, block_shapes: Integers
) -> Floats:
    """Room for the work arrays of either kernel, which cannot allocate any themselves."""
    most_matrices, most_rows = block_shapes.max(axis=0)
    packed_triangle = dimension * (dimension + 1) // 2
    widest_block = load_terms + most_matrices * dimension
    longest = max(pairs, slots * load_terms, widest_block, most_rows, packed_triangle)
    entries = longest + PANEL + 1  # A product writes whole panels.
    return aligned_empty((len(_Work._fields), entries * WIDTH))


@inlined
def _work_arrays(rows: Floats) -> _Work:
    return _Work(rows[0], rows[1], rows[2], rows[3], rows[4], rows[5], rows[6], rows[7], rows[8])


@inlined
def _get(array: Floats, entry: int) -> Any:
    return load(array, entry * WIDTH)


@inlined
def _put(array: Floats, entry: int, value: Any) -> None:
    store(array, entry * WIDTH, value)


@helper
def _gather(table: Floats, first: int, array: Floats) -> None:
    """Copy the table's rows from `first` on into the lanes. Spare lanes repeat its last row."""
    for lane in range(WIDTH):
        row = min(first + lane, len(table) - 1)
        for column in range(table.shape[1]):
            # An unsigned index saves the compiler's check for a negative one.
            array[np.uint64(column * WIDTH + lane)] = table[row, column]


@helper
def _multiply(
    panels: Floats,
    start: int,
    rows: int,
    columns: int,
    vector: Floats,
    result: Floats,
    is_upper: bool,
) -> int:
    """result = M · vector, for the matrix at `start` of `panels`. It returns where M ends.

    `result` gets spare entries, up to a whole panel. Of an upper triangular M, the columns of zeros
    at the left of each panel are skipped.
    """
    sums = local_lanes(PANEL)
    for row in range(0, rows, PANEL):
        for k in range(PANEL):
            sums[k] = spread(0.0)
        first_column = row if is_upper else 0
        start += first_column * PANEL
        for column in range(first_column, columns):
            value = _get(vector, column)
            for k in range(PANEL):
                sums[k] += panels[np.uint64(start + k)] * value
            start += PANEL
        for k in range(PANEL):
            _put(result, row + k, sums[k])
    return start


@inlined
def _dot(left: Floats, left_start: int, right: Floats, right_start: int, length: int) -> Any:
    """The dot product of two runs of entries, in two sums that do not wait for each other."""
    even = spread(0.0)
    odd = spread(0.0)
    for k in range(0, length - 1, 2):
        even += _get(left, left_start + k) * _get(right, right_start + k)
        odd += _get(left, left_start + k + 1) * _get(right, right_start + k + 1)
    if length % 2:
        even += _get(left, left_start + length - 1) * _get(right, right_start + length - 1)
    return even + odd


@inlined
def _square(array: Floats, length: int) -> Any:
    return _dot(array, 0, array, 0, length)


@inlined
def _row_start(row: int) -> int:
    """In a lower triangle that is packed by rows."""
    return row * (row + 1) // 2


@helper
def _factorise(lower: Floats, dimension: int) -> None:
    """Overwrite a packed lower triangle by its Cholesky factor, with reciprocals on the diagonal.

    It goes by columns, whose entries do not wait for each other. A lane whose matrix is not
    positive definite gets NaN.
    """
    for j in range(dimension):
        pivot_row = _row_start(j)
        pivot_square = _get(lower, pivot_row + j) - _dot(lower, pivot_row, lower, pivot_row, j)
        reciprocal = 1.0 / signed_root(pivot_square, spread(1.0))
        _put(lower, pivot_row + j, reciprocal)
        for i in range(j + 1, dimension):
            row = _row_start(i)
            remainder = _get(lower, row + j) - _dot(lower, row, lower, pivot_row, j)
            _put(lower, row + j, remainder * reciprocal)


@helper
def _substitute(lower: Floats, dimension: int, vector: Floats) -> None:
    """Overwrite the vector by (L Lᵀ)⁻¹ times it, for a factor L from `_factorise`."""
    for i in range(dimension):
        row = _row_start(i)
        remainder = _get(vector, i) - _dot(lower, row, vector, 0, i)
        _put(vector, i, remainder * _get(lower, row + i))
    for i in range(dimension - 1, -1, -1):
        row = _row_start(i)
        value = _get(vector, i) * _get(lower, row + i)
        _put(vector, i, value)
        for j in range(i):
            _put(vector, j, _get(vector, j) - _get(lower, row + j) * value)


@helper
def _put_negated_products(
    slot_weights: Floats,
    slots: Integers,
    unknowns: Floats,
    dimension: int,
    multipliers: Floats,
    start: int,
) -> None:
    """Write -φ_s x for each of a block's slots in turn, from the entry `start` on.

    With θ before them, they are the vector that takes [loads, matrices] to the block's residual.
    """
    for k in range(len(slots)):
        negated_weight = 0.0 - _get(slot_weights, slots[k])  # Lanes have no unary minus.
        for i in range(dimension):
            _put(multipliers, start + k * dimension + i, negated_weight * _get(unknowns, i))


@kernel
def residual_squares(
    block_panels: Floats,  # The upper triangular factor of each block's [loads, matrices].
    slots: Integers,  # The slot of each block's matrices in turn.
    block_shapes: Integers,  # (blocks, 2): the numbers of matrices and of rows.
    slot_weights: Floats,  # (count, slots)
    load_thetas: Floats,  # (count, load terms)
    solutions: Floats,  # (count, dimension)
    squares: Floats,  # (count,), and spare room up to a whole vector.
    room: Floats,  # From `workspace`.
) -> None:
    """Fill `squares` with ‖b - Y c‖² of each point, summed block by block."""
    work = _work_arrays(room)
    count, dimension = solutions.shape
    load_terms = load_thetas.shape[1]
    for first in range(0, count, WIDTH):
        _gather(slot_weights, first, work.slot_weights)
        _gather(load_thetas, first, work.multipliers)
        _gather(solutions, first, work.unknowns)
        square = spread(0.0)
        start = 0
        first_matrix = 0
        for block in range(len(block_shapes)):
            matrices = block_shapes[block, 0]
            rows = block_shapes[block, 1]
            columns = load_terms + matrices * dimension
            own_slots = slots[first_matrix : first_matrix + matrices]
            _put_negated_products(
                work.slot_weights, own_slots, work.unknowns, dimension, work.multipliers, load_terms
            )
            start = _multiply(
                block_panels, start, rows, columns, work.multipliers, work.residual, True
            )
            square += _square(work.residual, rows)
            first_matrix += matrices
        store(squares, first, square)


@helper
def _factorise_normal_matrix(
    gram_panels: Floats, pairs: Integers, dimension: int, work: _Work
) -> None:
    """Sum the normal matrix Σ φ_s φ_t N_sᵀ N_t into `work.cholesky`, and factorise it."""
    for pair in range(len(pairs)):
        left = _get(work.slot_weights, pairs[pair, 0])
        right = _get(work.slot_weights, pairs[pair, 1])
        _put(work.multipliers, pair, left * right)
    entries = _row_start(dimension)
    _multiply(gram_panels, 0, entries, len(pairs), work.multipliers, work.cholesky, False)
    _factorise(work.cholesky, dimension)


@helper
def _is_well_conditioned(slot_sizes: Floats, dimension: int, work: _Work) -> bool:
    """Whether the points in the lanes can do without refinement. It overwrites `work.unknowns`.

    Round-off grows by the size of what was summed into the normal matrix, times the norm of its
    inverse. One solve with a constant vector probes that norm. The pivots alone would not do, as
    a weak direction need not show in any one of them.
    """
    summed_size = spread(0.0)
    for slot in range(len(slot_sizes)):
        weight = _get(work.slot_weights, slot)
        summed_size += weight * weight * slot_sizes[slot]
    for i in range(dimension):
        _put(work.unknowns, i, summed_size)
    _substitute(work.cholesky, dimension, work.unknowns)
    return total(_square(work.unknowns, dimension)) <= WIDTH * _HARMLESS_GROWTH**2


@helper
def _solve_for_load(
    load_panels: Floats, slot_count: int, load_terms: int, dimension: int, work: _Work
) -> None:
    """Solve the normal equations with the right-hand side Σ φ_s θ_p N_sᵀ b_p, for x."""
    for slot in range(slot_count):
        for term in range(load_terms):
            product = _get(work.slot_weights, slot) * _get(work.load_thetas, term)
            _put(work.multipliers, slot * load_terms + term, product)
    columns = slot_count * load_terms
    _multiply(load_panels, 0, dimension, columns, work.multipliers, work.unknowns, False)
    _substitute(work.cholesky, dimension, work.unknowns)


@helper
def _refinement_step(
    block_panels: Floats,
    slots: Integers,
    block_shapes: Integers,
    load_terms: int,
    dimension: int,
    work: _Work,
) -> None:
    """Solve the normal equations for the true residual r, into `work.step`, and add that to x.

    Their right-hand side Σ φ_s N_sᵀ r is summed block by block.
    """
    for i in range(dimension):
        _put(work.step, i, spread(0.0))
    for term in range(load_terms):
        _put(work.multipliers, term, _get(work.load_thetas, term))

    start = 0
    first_matrix = 0
    for block in range(len(block_shapes)):
        matrices = block_shapes[block, 0]
        rows = block_shapes[block, 1]
        columns = matrices * dimension
        own_slots = slots[first_matrix : first_matrix + matrices]
        _put_negated_products(
            work.slot_weights, own_slots, work.unknowns, dimension, work.multipliers, load_terms
        )
        start = _multiply(
            block_panels, start, rows, load_terms + columns, work.multipliers, work.residual, False
        )
        start = _multiply(block_panels, start, columns, rows, work.residual, work.tested, False)
        for k in range(matrices):
            weight = _get(work.slot_weights, own_slots[k])
            for i in range(dimension):
                tested = _get(work.tested, k * dimension + i)
                _put(work.step, i, _get(work.step, i) + weight * tested)
        first_matrix += matrices

    _substitute(work.cholesky, dimension, work.step)
    for i in range(dimension):
        _put(work.unknowns, i, _get(work.unknowns, i) + _get(work.step, i))


@inlined
def _refine(
    block_panels: Floats,
    slots: Integers,
    block_shapes: Integers,
    load_terms: int,
    dimension: int,
    work: _Work,
) -> None:
    """Refine x until all lanes are accurate, and leave what remains in `work.error_squares`.

    The first step's relative size is the relative error of a solve, so each step shrinks the error
    by about that factor. What a step leaves is therefore its own size times that of the first.
    """
    first_change = spread(0.0)
    for refinement in range(_MOST_REFINEMENTS):
        _refinement_step(block_panels, slots, block_shapes, load_terms, dimension, work)
        change = _square(work.step, dimension) / (_square(work.unknowns, dimension) + _TINY)
        if refinement == 0:
            first_change = change
        _put(work.error_squares, 0, change * first_change)
        if total(_get(work.error_squares, 0)) <= ACCURATE_SQUARE:
            break


@kernel
def solve_normal_equations(
    gram_panels: Floats,  # (packed entries, pairs): the matrix that each φ_s φ_t multiplies.
    load_panels: Floats,  # (dimension, slots · load terms): N_sᵀ b_p
    block_panels: Floats,  # For each block, [loads, matrices] and then the matrices' transpose.
    inverse_panels: Floats,  # R⁻¹, which takes x to the coefficients.
    pairs: Integers,  # (pairs, 2): the slots s and t.
    slots: Integers,  # The slot of each block's matrices in turn.
    block_shapes: Integers,  # (blocks, 2): the numbers of matrices and of rows.
    slot_sizes: Floats,  # (slots,): the largest squared norm of a column of each N_s.
    slot_weights: Floats,  # (count, slots)
    load_thetas: Floats,  # (loads, count, load terms)
    solutions: Floats,  # (count, loads, dimension)
    error_squares: Floats,  # (count,)
    room: Floats,  # From `workspace`.
) -> None:
    """Fill `solutions`, and add the square of each one's relative error to `error_squares`.

    That error is an estimate. It counts as 0 where no refinement was needed, and is NaN where the
    factorisation failed. All loads of a point share one factorisation.
    """
    work = _work_arrays(room)
    count, loads, dimension = solutions.shape
    slot_count = slot_weights.shape[1]
    load_terms = load_thetas.shape[2]
    for first in range(0, count, WIDTH):
        _gather(slot_weights, first, work.slot_weights)
        _factorise_normal_matrix(gram_panels, pairs, dimension, work)
        needs_refinement = not _is_well_conditioned(slot_sizes, dimension, work)
        _put(work.error_squares, 0, spread(0.0))

        for which in range(loads):
            _gather(load_thetas[which], first, work.load_thetas)
            _solve_for_load(load_panels, slot_count, load_terms, dimension, work)
            if needs_refinement:
                _refine(block_panels, slots, block_shapes, load_terms, dimension, work)

            coefficients = work.step  # That array is free again.
            _multiply(inverse_panels, 0, dimension, dimension, work.unknowns, coefficients, False)
            for lane in range(min(WIDTH, count - first)):
                error_squares[first + lane] += work.error_squares[lane]
                for i in range(dimension):
                    solutions[first + lane, which, i] = coefficients[i * WIDTH + lane]
