"""The linear system of one cell in the upwind sweep, solved by a dense LU for each direction.

In the mirrored frame of `sweep_kernel`, every direction runs up every axis. The cell's matrix is

    A = Σ_t + Σ_axes (|v| / width) · W,

where Σ_t multiplies by the total cross section, and W is `basis.upwind_matrix` on each line of DG
coefficients along the axis: the derivative on the unit interval, with no inflow.

`prepare_cell` factorises it whenever the matrix changes, and `solve_cell` applies A⁻¹. They cost
O(size³) and O(size²) for each direction. So where that is dear, `schur_kernel` takes
the cells of constant σ_t. The others share no matrix, and go to `solve_once`.

`factors` is (vectors, size, size, WIDTH), flat. For each direction it holds L below the diagonal,
whose own diagonal of ones is left out; U above it; and the reciprocals of the pivots on it.
"""

from typing import Any

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.compiled.inlining import kernel_step
from rbrte_mpi.compiled.lanes import WIDTH, load, local_lanes, spread, store
from rbrte_mpi.discretization import basis
from rbrte_mpi.transport.sweep.layout_kernel import (
    INNER,
    MIDDLE,
    MOST_PER_AXIS,
    OUTER,
    Cells,
    line_start,
)

_UPWIND = basis.upwind_matrix(MOST_PER_AXIS)
# The compiler unrolls the LU of a matrix with up to so many rows, and keeps it in registers.
_MOST_UNROLLED_SIZE = 4


@kernel_step
def _set_collisions(matrix: Any, cells: Cells, cell: int, signs: Any, size: int) -> None:
    """matrix = Σ_t, in the mirrored frame and the same in all lanes."""
    block = cells.block_of[np.uint64(cell)]
    mean = cells.means[np.uint64(cell)]
    for row in range(size):
        for column in range(size):
            entry = mean if row == column else 0.0
            if block >= 0:
                entry = signs[row] * signs[column] * cells.blocks[np.uint64(block), row, column]
            matrix[row * size + column] = spread(entry)


@kernel_step
def _add_streaming(matrix: Any, rate: Any, per_axis: int, size: int, stride: int) -> None:
    """matrix += rate · U, along the axis whose DG coefficients are `stride` apart."""
    for line in range(size // per_axis):
        start = line_start(line, per_axis, stride)
        for k in range(per_axis):
            for n in range(per_axis):
                row = start + k * stride
                column = start + n * stride
                matrix[row * size + column] += _UPWIND[k, n] * rate


@kernel_step
def _eliminate_by_pivots(matrix: Any, size: int) -> None:
    """Gauss's order, in which each pivot updates all later rows. The compiler unrolls it best."""
    for pivot in range(size):
        matrix[pivot * size + pivot] = 1.0 / matrix[pivot * size + pivot]
        for row in range(pivot + 1, size):
            matrix[row * size + pivot] *= matrix[pivot * size + pivot]
            multiplier = matrix[row * size + pivot]
            for column in range(pivot + 1, size):
                matrix[row * size + column] -= multiplier * matrix[pivot * size + column]


@kernel_step
def _eliminate_by_entries(matrix: Any, size: int) -> None:
    """Doolittle's order, which finishes each entry in a register and writes it only once."""
    for row in range(size):
        for column in range(size):
            entry = matrix[row * size + column]
            for k in range(min(row, column)):
                entry -= matrix[row * size + k] * matrix[k * size + column]
            if column < row:
                entry *= matrix[column * size + column]
            elif column == row:
                entry = 1.0 / entry
            matrix[row * size + column] = entry


@kernel_step
def _factorise(matrix: Any, size: int) -> None:
    """Overwrite the matrix with its LU factors, and the reciprocals of the pivots.

    No pivoting is needed, which lets all lanes take the same steps: each leading block is itself an
    upwind DG matrix, of a space of polynomials that is closed under differentiation.
    """
    if size <= _MOST_UNROLLED_SIZE:
        _eliminate_by_pivots(matrix, size)
    else:
        _eliminate_by_entries(matrix, size)


@kernel_step
def _set_factors(
    matrix: Any,
    cells: Cells,
    cell: int,
    rates: Floats,
    lane: int,
    signs: Any,
    dimension: int,
    per_axis: int,
    size: int,
) -> None:
    """Build and factorise a cell's matrix, for the vector that starts at `lane`."""
    lanes = rates.shape[1]
    _set_collisions(matrix, cells, cell, signs, size)
    stride = np.intp(1)  # Not a literal, so that one compiled `_add_streaming` serves all axes.
    _add_streaming(matrix, load(rates, INNER * lanes + lane), per_axis, size, stride)
    if dimension > 1:
        rate = load(rates, MIDDLE * lanes + lane)
        _add_streaming(matrix, rate, per_axis, size, stride * per_axis)
    if dimension > 2:
        rate = load(rates, OUTER * lanes + lane)
        _add_streaming(matrix, rate, per_axis, size, stride * per_axis * per_axis)
    _factorise(matrix, size)


@kernel_step
def _substitute(g: Any, matrix: Any, size: int) -> None:
    """Overwrite `g` with U⁻¹ L⁻¹ g, by the factors in `matrix`."""
    # Each inner loop runs over all rows and skips some. With a constant length it unrolls.
    for column in range(size):
        for row in range(size):
            if row > column:
                g[row] -= matrix[row * size + column] * g[column]
    for done in range(size):
        column = size - 1 - done
        g[column] *= matrix[column * size + column]
        for row in range(size):
            if row < column:
                g[row] -= matrix[row * size + column] * g[column]


@kernel_step
def prepare_cell(
    factors: Floats,
    cells: Cells,
    cell: int,
    rates: Floats,
    signs: Any,
    dimension: int,
    per_axis: int,
    size: int,
    entries: int,
) -> None:
    """Build and factorise a cell's matrix for every direction, into `factors`.

    `rates` is |v| / width, (3, lanes), and `signs` mirror the DG coefficients. The last four
    arguments must be constants; `entries` is size².
    """
    lanes = rates.shape[1]
    matrix = local_lanes(entries)
    for lane in range(0, lanes, WIDTH):
        _set_factors(matrix, cells, cell, rates, lane, signs, dimension, per_axis, size)
        for entry in range(entries):
            store(factors, lane * entries + entry * WIDTH, matrix[entry])


@kernel_step
def solve_cell(g: Any, factors: Floats, lane: int, size: int, entries: int) -> None:
    """Overwrite the right-hand side `g` with A⁻¹ g, for the vector that starts at `lane`."""
    matrix = local_lanes(entries)  # The compiler reads `factors` in place of this copy.
    for entry in range(entries):
        matrix[entry] = load(factors, lane * entries + entry * WIDTH)
    _substitute(g, matrix, size)


@kernel_step
def solve_once(
    g: Any,
    cells: Cells,
    cell: int,
    rates: Floats,
    lane: int,
    signs: Any,
    dimension: int,
    per_axis: int,
    size: int,
    entries: int,
) -> None:
    """`prepare_cell` and `solve_cell` in one, for one vector and without keeping the factors."""
    matrix = local_lanes(entries)
    _set_factors(matrix, cells, cell, rates, lane, signs, dimension, per_axis, size)
    _substitute(g, matrix, size)
