"""The normal equations of many points, one in each vector lane.

Work arrays hold one vector of lanes for each entry, and offsets into them count entries.
"""

from typing import Any

import numpy as np

from rbrte_mpi.arrays import Floats, Integers
from rbrte_mpi.compiled.cache import helper, inlined, kernel
from rbrte_mpi.compiled.lanes import WIDTH, load, local_lanes, signed_root, spread, store, total
from rbrte_mpi.compiled.memory import aligned_empty

PANEL = 8  # Rows of a matrix that are summed side by side, which hides an addition's latency.
ACCURATE = 1e-29  # The square of a solution's estimated relative error.
_MOST_REFINEMENTS = 4
_HARMLESS_GROWTH = 2000.0  # Of round-off. Below it a solution is good to about 1e-13 unrefined.
_WORK_ARRAYS = 9


@inlined
def _at(work: Floats, entry: int) -> Any:
    return load(work, entry * WIDTH)


@inlined
def _put(work: Floats, entry: int, value: Any) -> None:
    store(work, entry * WIDTH, value)


def workspace(size: int, distinct: int, terms: int, pairs: int, shapes: Integers) -> Floats:
    """For either kernel, with so many unknowns, slots, load terms and pairs."""
    matrices, rows = shapes.max(axis=0)
    longest = max(pairs, distinct * terms, terms + matrices * size, rows, size * (size + 1) // 2)
    return aligned_empty((_WORK_ARRAYS, (longest + PANEL + 1) * WIDTH))


@helper
def _multiply(
    panels: Floats, start: int, rows: int, columns: int, x: Floats, y: Floats, is_upper: bool
) -> int:
    """y = M x, with spare entries up to a whole panel. Returns where the matrix ends."""
    sums = local_lanes(PANEL)
    for row in range(0, rows, PANEL):
        for k in range(PANEL):
            sums[k] = spread(0.0)
        zeros = row if is_upper else 0
        start += zeros * PANEL
        for column in range(zeros, columns):
            value = _at(x, column)
            for k in range(PANEL):
                sums[k] += panels[np.uint64(start + k)] * value
            start += PANEL
        for k in range(PANEL):
            _put(y, row + k, sums[k])
    return start


@inlined
def _dot(left: Floats, first: int, right: Floats, second: int, length: int) -> Any:
    even = odd = spread(0.0)
    for k in range(0, length - 1, 2):
        even += _at(left, first + k) * _at(right, second + k)
        odd += _at(left, first + k + 1) * _at(right, second + k + 1)
    if length % 2:
        even += _at(left, first + length - 1) * _at(right, second + length - 1)
    return even + odd


@helper
def _factorise(lower: Floats, size: int) -> None:
    """Cholesky's factor of a triangle packed by rows, with the reciprocals of its diagonal."""
    for j in range(size):  # By columns, whose entries do not wait for each other.
        pivot_row = j * (j + 1) // 2
        square = _at(lower, pivot_row + j) - _dot(lower, pivot_row, lower, pivot_row, j)
        reciprocal = 1.0 / signed_root(square, spread(1.0))
        _put(lower, pivot_row + j, reciprocal)
        for i in range(j + 1, size):
            row = i * (i + 1) // 2
            _put(
                lower,
                row + j,
                (_at(lower, row + j) - _dot(lower, row, lower, pivot_row, j)) * reciprocal,
            )


@helper
def _substitute(lower: Floats, size: int, x: Floats) -> None:
    for i in range(size):
        row = i * (i + 1) // 2
        _put(x, i, (_at(x, i) - _dot(lower, row, x, 0, i)) * _at(lower, row + i))
    for i in range(size - 1, -1, -1):
        row = i * (i + 1) // 2
        value = _at(x, i) * _at(lower, row + i)
        _put(x, i, value)
        for j in range(i):
            _put(x, j, _at(x, j) - _at(lower, row + j) * value)


@helper
def _gather(table: Floats, first: int, work: Floats) -> None:
    """The rows from `first` on, one in each lane."""
    for lane in range(WIDTH):
        row = min(first + lane, len(table) - 1)
        for column in range(table.shape[1]):
            work[np.uint64(column * WIDTH + lane)] = table[row, column]


@helper
def _negated_products(
    phi: Floats, slots: Integers, x: Floats, size: int, products: Floats, start: int
) -> None:
    """Each slot's weight times -x, from entry `start` on."""
    for k in range(len(slots)):
        weight = 0.0 - _at(phi, slots[k])
        for i in range(size):
            _put(products, start + k * size + i, weight * _at(x, i))


@kernel
def residual_squares(
    blocks: Floats,  # Panels of the upper factor of each block's [loads, matrices].
    slots: Integers,  # The rest is as in the next kernel.
    shapes: Integers,
    weights: Floats,
    load_thetas: Floats,  # (count, load terms)
    solutions: Floats,  # (count, dimension)
    squares: Floats,  # (count, padded to whole vectors)
    work: Floats,
) -> None:
    phi, x, products, residual = work[0], work[1], work[2], work[3]
    size, terms = solutions.shape[1], load_thetas.shape[1]
    for first in range(0, len(solutions), WIDTH):
        _gather(weights, first, phi)
        _gather(load_thetas, first, products)
        _gather(solutions, first, x)
        square, start, done = spread(0.0), 0, 0
        for block in range(len(shapes)):
            matrices, rows = shapes[block, 0], shapes[block, 1]
            _negated_products(phi, slots[done : done + matrices], x, size, products, terms)
            start = _multiply(
                blocks, start, rows, terms + matrices * size, products, residual, True
            )
            square += _dot(residual, 0, residual, 0, rows)
            done += matrices
        store(squares, first, square)


@kernel
def solve_normal_equations(
    grams: Floats,  # Panels, as the next three: (packed entries, pairs).
    crossed: Floats,  # (dimension, slots · load terms)
    blocks: Floats,  # For each block, [loads, matrices] and then the matrices' transpose.
    inverse: Floats,  # R⁻¹
    pairs: Integers,  # (pairs, 2)
    slots: Integers,  # Of each block's matrices in turn.
    shapes: Integers,  # (blocks, 2): matrices and rows.
    sizes: Floats,  # (slots,): the largest square of a column of each.
    weights: Floats,  # (count, slots)
    load_thetas: Floats,  # (loads, count, load terms)
    solutions: Floats,  # (count, loads, dimension)
    errors: Floats,  # (count,): each load's squared relative error is added to it.
    work: Floats,
) -> None:
    count, loads, size = solutions.shape
    distinct, terms, entries = weights.shape[1], load_thetas.shape[2], size * (size + 1) // 2
    phi, theta, lower, x, step = work[0], work[1], work[2], work[3], work[4]
    residual, products, images, ratios = work[5], work[6], work[7], work[8]
    for first in range(0, count, WIDTH):
        _gather(weights, first, phi)
        for pair in range(len(pairs)):
            _put(products, pair, _at(phi, pairs[pair, 0]) * _at(phi, pairs[pair, 1]))
        _multiply(grams, 0, entries, len(pairs), products, lower, False)
        _factorise(lower, size)
        # Round-off grows by the size of what was summed, times the inverse's norm, probed here.
        gross = spread(0.0)
        for slot in range(distinct):
            gross += _at(phi, slot) * _at(phi, slot) * sizes[slot]
        for i in range(size):
            _put(x, i, gross)
        _substitute(lower, size, x)
        is_harmless = total(_dot(x, 0, x, 0, size)) <= WIDTH * _HARMLESS_GROWTH**2
        _put(ratios, 0, spread(0.0))

        for which in range(loads):
            _gather(load_thetas[which], first, theta)
            for slot in range(distinct):
                for p in range(terms):
                    _put(products, slot * terms + p, _at(phi, slot) * _at(theta, p))
            _multiply(crossed, 0, size, distinct * terms, products, x, False)
            _substitute(lower, size, x)

            for refinement in range(0 if is_harmless else _MOST_REFINEMENTS):
                start = done = 0
                for i in range(size):
                    _put(step, i, spread(0.0))
                for p in range(terms):
                    _put(products, p, _at(theta, p))
                for block in range(len(shapes)):
                    matrices, rows = shapes[block, 0], shapes[block, 1]
                    _negated_products(phi, slots[done : done + matrices], x, size, products, terms)
                    start = _multiply(
                        blocks, start, rows, terms + matrices * size, products, residual, False
                    )
                    start = _multiply(blocks, start, matrices * size, rows, residual, images, False)
                    for k in range(matrices):
                        weight = _at(phi, slots[done + k])
                        for i in range(size):
                            _put(step, i, _at(step, i) + weight * _at(images, k * size + i))
                    done += matrices
                _substitute(lower, size, step)
                for i in range(size):
                    _put(x, i, _at(x, i) + _at(step, i))
                # Each step shrinks the error by about the relative size of the first.
                change = _dot(step, 0, step, 0, size) / (_dot(x, 0, x, 0, size) + 1e-307)
                if not refinement:
                    _put(ratios, 1, change)
                _put(ratios, 0, change * _at(ratios, 1))
                if total(_at(ratios, 0)) <= ACCURATE:
                    break

            _multiply(inverse, 0, size, size, x, step, False)
            for lane in range(min(WIDTH, count - first)):
                errors[first + lane] += ratios[lane]
                for i in range(size):
                    solutions[first + lane, which, i] = step[i * WIDTH + lane]
