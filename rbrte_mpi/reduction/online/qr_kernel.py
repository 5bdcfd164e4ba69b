"""Many small least-squares problems by Householder QR, one in each vector lane.

This solves the Galerkin systems of a batch of points. QR needs no pivoting, so all `WIDTH` lanes
take the same steps, which they would not in Gaussian elimination.

The work array holds [Y, b] column after column, with one vector of lanes for each entry. Offsets
and lengths in it count doubles, so the next entry is `WIDTH` further on.
"""

from typing import Any

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.compiled.cache import inlined, kernel
from rbrte_mpi.compiled.lanes import WIDTH, load, signed_root, spread, store
from rbrte_mpi.compiled.memory import aligned_empty


def solve_by_qr(matrices: Floats, loads: Floats, thetas: Floats, load_thetas: Floats) -> Floats:
    """Minimise ‖Σ θ_p b_p - Σ θ_q Y_q c‖ at each point. The solutions are (count, columns).

    `matrices` has each Y_q column after column, (terms, columns · rows), and `loads` has each b_p,
    (load terms, rows). The θ's have a row for each point.
    """
    matrix_entries = matrices.shape[1]
    rows = loads.shape[1]
    solutions = np.empty((len(thetas), matrix_entries // rows))
    work = aligned_empty(((matrix_entries + rows) * WIDTH,))
    theta_lanes = np.empty((max(len(matrices), len(loads)), WIDTH))
    _solve_batch(
        np.ascontiguousarray(matrices),
        np.ascontiguousarray(loads),
        np.ascontiguousarray(thetas),
        np.ascontiguousarray(load_thetas),
        work,
        theta_lanes,
        solutions,
    )
    return solutions


@inlined
def _sum_terms(
    terms: Floats, thetas: Floats, first: int, theta_lanes: Floats, work: Floats, start: int
) -> None:
    """work[start:] = Σ θ_q terms[q], with the points from `first` on in the lanes.

    Spare lanes repeat the last point.
    """
    for lane in range(WIDTH):
        point = min(first + lane, len(thetas) - 1)
        for term in range(len(terms)):
            theta_lanes[term, lane] = thetas[point, term]
    for term in range(len(terms)):
        theta = load(theta_lanes, term * WIDTH)
        for i in range(terms.shape[1]):
            offset = start + i * WIDTH
            earlier = load(work, offset) if term > 0 else spread(0.0)
            store(work, offset, earlier + theta * terms[term, i])


@inlined
def _dot(work: Floats, left: int, right: int, length: int) -> Any:
    """The dot product of two runs of entries, in two sums that do not wait for each other."""
    even = spread(0.0)
    odd = spread(0.0)
    for i in range(0, length - WIDTH, 2 * WIDTH):
        even += load(work, left + i) * load(work, right + i)
        odd += load(work, left + i + WIDTH) * load(work, right + i + WIDTH)
    if length % (2 * WIDTH):
        even += load(work, left + length - WIDTH) * load(work, right + length - WIDTH)
    return even + odd


@inlined
def _triangularise(work: Floats, columns: int, height: int) -> None:
    """Overwrite [Y, b] by [R, Qᵀb]. `height` is the length of a column.

    Let a be a column from its diagonal down, and ν its norm with the sign of a₀, so that nothing
    cancels in v = a + ν e₀. The reflection I - v vᵀ / (ν v₀) then takes a to -ν e₀.
    """
    end = (columns + 1) * height
    for k in range(columns):
        diagonal = k * height + k * WIDTH
        length = height - k * WIDTH
        leading = load(work, diagonal)
        norm = signed_root(_dot(work, diagonal, diagonal, length), leading)
        store(work, diagonal, leading + norm)  # The column holds v.
        scale = 1.0 / (norm * (leading + norm))
        for other in range(diagonal + height, end, height):
            multiple = scale * _dot(work, diagonal, other, length)
            for i in range(0, length, WIDTH):
                reflected = load(work, other + i) - multiple * load(work, diagonal + i)
                store(work, other + i, reflected)
        store(work, diagonal, 0.0 - norm)  # Lanes have no unary minus.


@inlined
def _substitute_back(work: Floats, columns: int, height: int) -> None:
    """Overwrite the first entries of Qᵀb by the solution R⁻¹ Qᵀb."""
    load_start = columns * height
    for k in range(columns - 1, -1, -1):
        column_start = k * height
        value = load(work, load_start + k * WIDTH) / load(work, column_start + k * WIDTH)
        store(work, load_start + k * WIDTH, value)
        for i in range(0, k * WIDTH, WIDTH):
            remainder = load(work, load_start + i) - value * load(work, column_start + i)
            store(work, load_start + i, remainder)


@kernel
def _solve_batch(
    matrices: Floats,
    loads: Floats,
    thetas: Floats,
    load_thetas: Floats,
    work: Floats,  # ((columns + 1) · rows · WIDTH,)
    theta_lanes: Floats,  # (terms of either kind, WIDTH)
    solutions: Floats,
) -> None:
    """Fill `solutions`, `WIDTH` points at a time. The arguments are as in `solve_by_qr`."""
    count, columns = solutions.shape
    height = loads.shape[1] * WIDTH
    load_start = columns * height
    for first in range(0, count, WIDTH):
        _sum_terms(matrices, thetas, first, theta_lanes, work, 0)
        _sum_terms(loads, load_thetas, first, theta_lanes, work, load_start)
        _triangularise(work, columns, height)
        _substitute_back(work, columns, height)
        for lane in range(min(WIDTH, count - first)):
            for k in range(columns):
                solutions[first + lane, k] = work[load_start + k * WIDTH + lane]
