"""Many small least-squares problems by Householder QR, one in each vector lane."""

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.compiled.cache import inlined, kernel
from rbrte_mpi.compiled.lanes import WIDTH, load, signed_root, spread, store
from rbrte_mpi.compiled.memory import aligned_empty


@inlined
def _combine(
    terms: Floats, thetas: Floats, first: int, lanes: Floats, work: Floats, start: int
) -> None:
    """work[start:] = Σ θ_q terms[q], with the problems from `first` on in the lanes."""
    for lane in range(WIDTH):
        for q in range(len(terms)):
            lanes[q, lane] = thetas[min(first + lane, len(thetas) - 1), q]
    for q in range(len(terms)):
        theta = load(lanes, q * WIDTH)
        for i in range(terms.shape[1]):
            at = start + i * WIDTH
            earlier = load(work, at) if q else spread(0.0)
            store(work, at, earlier + theta * terms[q, i])


@inlined
def _product(work: Floats, left: int, right: int, length: int):  # type: ignore[no-untyped-def]
    even = odd = spread(0.0)
    for i in range(0, length - WIDTH, 2 * WIDTH):
        even += load(work, left + i) * load(work, right + i)
        odd += load(work, left + i + WIDTH) * load(work, right + i + WIDTH)
    if length % (2 * WIDTH):
        even += load(work, left + length - WIDTH) * load(work, right + length - WIDTH)
    return even + odd


@kernel
def _solve_batch(
    matrices: Floats,  # (terms, columns · rows), column after column.
    loads: Floats,  # (terms, rows)
    matrix_thetas: Floats,  # (count, terms)
    load_thetas: Floats,
    work: Floats,  # (columns + 1) · rows · WIDTH
    lanes: Floats,  # (terms of either kind, WIDTH)
    solutions: Floats,  # (count, columns)
) -> None:
    count, columns = solutions.shape
    height = loads.shape[1] * WIDTH
    right = columns * height
    for first in range(0, count, WIDTH):
        _combine(matrices, matrix_thetas, first, lanes, work, 0)
        _combine(loads, load_thetas, first, lanes, work, right)
        for k in range(columns):
            top, length = k * height + k * WIDTH, height - k * WIDTH
            leading = load(work, top)
            norm = signed_root(_product(work, top, top, length), leading)
            store(work, top, leading + norm)
            scale = 1.0 / (norm * (leading + norm))
            for other in range(top + height, right + height, height):
                step = scale * _product(work, top, other, length)
                for i in range(0, length, WIDTH):
                    store(work, other + i, load(work, other + i) - step * load(work, top + i))
            store(work, top, 0.0 - norm)
        for k in range(columns - 1, -1, -1):
            value = load(work, right + k * WIDTH) / load(work, k * height + k * WIDTH)
            store(work, right + k * WIDTH, value)
            for i in range(0, k * WIDTH, WIDTH):
                store(work, right + i, load(work, right + i) - value * load(work, k * height + i))
        for lane in range(min(WIDTH, count - first)):
            for k in range(columns):
                solutions[first + lane, k] = work[right + k * WIDTH + lane]


def solve_by_qr(matrices: Floats, loads: Floats, thetas: Floats, load_thetas: Floats) -> Floats:
    """(count, columns). The arguments are as in `_solve_batch`."""
    solutions = np.empty((len(thetas), matrices.shape[1] // loads.shape[1]))
    work = aligned_empty(((matrices.shape[1] + loads.shape[1]) * WIDTH,))
    lanes = np.empty((max(len(matrices), len(loads)), WIDTH))
    _solve_batch(
        *map(np.ascontiguousarray, (matrices, loads, thetas, load_thetas)), work, lanes, solutions
    )
    return solutions
