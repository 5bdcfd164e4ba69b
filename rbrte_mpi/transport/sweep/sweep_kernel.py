"""The upwind DG sweep of one octant, with the directions in vector lanes.

It solves for the deviation g = f - ρ from the current scalar flux:

    (v·∇ + σ_t) g = source - v·∇ρ,

where the source has σ_t ρ taken off. The mean of g is then the iteration's residual. Forming that
as a difference of two scalar fluxes would lose a factor σ_t · L more to round-off, and thick
problems could not reach 1e-12.

Odd moments change sign on the way in and out, so that every octant sweeps like the first. A cell
with the size and the constant σ_t of the one before it reuses that one's LU factors. The kernel
always has three axes, of which a slab uses the last and 2D the last two.
"""

from functools import cache
from typing import Any

import numpy as np

from rbrte_mpi.arrays import Floats, Integers
from rbrte_mpi.compiled.cache import inlined, kernel
from rbrte_mpi.compiled.lanes import (
    WIDTH,
    load,
    local_floats,
    local_lanes,
    prefetch,
    spread,
    store,
    total,
)
from rbrte_mpi.discretization import basis

_AHEAD = 6  # Cells. The processor cannot foresee as many streams as there are directions.


@inlined
def _add_upwind(matrix: Any, speed: Any, upwind: Floats, p: int, size: int, step: int) -> None:
    """Along the axis whose moments are `step` apart."""
    for line in range(size // p):
        start = line // step * step * p + line % step
        for k in range(p):
            for n in range(p):
                matrix[(start + k * step) * size + start + n * step] += upwind[k, n] * speed


@inlined
def _factorise(matrix: Any, size: int) -> None:
    """LU in place, with the reciprocals of the pivots.

    No pivoting is needed: each leading block is itself an upwind DG matrix, of a space of
    polynomials that is closed under differentiation.
    """
    for k in range(size):
        matrix[k * size + k] = 1.0 / matrix[k * size + k]
        for row in range(k + 1, size):
            matrix[row * size + k] *= matrix[k * size + k]
            for column in range(k + 1, size):
                matrix[row * size + column] -= matrix[row * size + k] * matrix[k * size + column]


@inlined
def _substitute(factors: Floats, start: int, size: int, g: Any) -> None:
    # The inner loops have a constant length, so that the compiler unrolls them.
    for k in range(size):
        for row in range(size):
            if row > k:
                g[row] -= load(factors, start + (row * size + k) * WIDTH) * g[k]
    for done in range(size):
        k = size - 1 - done
        g[k] *= load(factors, start + (k * size + k) * WIDTH)
        for row in range(size):
            if row < k:
                g[row] -= load(factors, start + (row * size + k) * WIDTH) * g[k]


@inlined
def _upwind_slope(
    r: Any, carried: Floats, face: int, tables: Any, p: int, size: int, step: int, result: Any
) -> None:
    """Minus the upwind derivative of ρ along one axis, and its trace for the next cell."""
    low, high, slope = tables
    for line in range(size // p):
        start, at = line // step * step * p + line % step, np.uint64(face * (size // p) + line)
        jump, leaving = carried[at] - r[start], r[start]
        for k in range(1, p):
            jump -= low[k] * r[start + k * step]
            leaving += high[k] * r[start + k * step]
        carried[at] = leaving
        for k in range(p):
            result[start + k * step] = low[k] * jump
            for n in range(k + 1, p, 2):
                result[start + k * step] -= slope[k, n] * r[start + n * step]


@inlined
def _enter(
    g: Any,
    speed: Any,
    traces: Floats,
    at: int,
    slopes: Any,
    low: Floats,
    p: int,
    size: int,
    step: int,
) -> None:
    for line in range(size // p):
        start, trace = line // step * step * p + line % step, load(traces, at + line * WIDTH)
        for k in range(p):
            g[start + k * step] += speed * (low[k] * trace + slopes[start + k * step])


@inlined
def _leave(g: Any, traces: Floats, at: int, high: Floats, p: int, size: int, step: int) -> None:
    for line in range(size // p):
        start = line // step * step * p + line % step
        trace = g[start]
        for k in range(1, p):
            trace += high[k] * g[start + k * step]
        store(traces, at + line * WIDTH, trace)


@inlined
def _products(
    scalars: Floats,
    first: int,
    stride: int,
    count: int,
    vectors: Floats,
    at: int,
    step: int,
    size: int,
    even: Any,
    odd: Any,
) -> None:
    """even[k] = Σ_n scalars[first + k · stride + n] · vectors[at + n · step], in two chains."""
    for k in range(size):
        even[k] = odd[k] = spread(0.0)
    for n in range(0, count - 1, 2):
        left, right = load(vectors, at + n * step), load(vectors, at + (n + 1) * step)
        for k in range(size):
            even[k] += scalars[np.uint64(first + k * stride + n)] * left
            odd[k] += scalars[np.uint64(first + k * stride + n + 1)] * right
    if count % 2:
        left = load(vectors, at + (count - 1) * step)
        for k in range(size):
            even[k] += scalars[np.uint64(first + k * stride + count - 1)] * left
    for k in range(size):
        even[k] += odd[k]


@cache
def octant_sweep(dimension: int, p: int, is_scalar: bool) -> Any:
    """The kernel for p moments along each axis, and for one channel if `is_scalar`.

    These are constants in it, so its loops unroll.
    """
    size, entries, lines, plane = p**dimension, p ** (2 * dimension), p ** (dimension - 1), p * p
    (low, high), slope, upwind = basis.traces(p), basis.differentiation(p), basis.upwind_matrix(p)
    has_0, has_1 = dimension > 2, dimension > 1

    @kernel
    def sweep(
        steps: Integers,  # ±1 along each axis.
        flips: Floats,  # The sign that each moment takes.
        ordinates: Floats,  # (5, lanes): the three speeds, ω and √ω, padded to whole vectors.
        emitted: Floats,  # (harmonics, lanes): Y
        collected: Floats,  # (lanes, harmonics padded to whole vectors): ω Y
        factors: Floats,  # Room for (moments² + 3 + moments) · lanes numbers.
        inverse_widths: tuple[Floats, Floats, Floats],
        traces: tuple[Floats, Floats, Floats],  # (faces, vectors, moments, WIDTH): f in, g out.
        carried: tuple[Floats, Floats, Floats],  # (faces, moments), flat: 0 in, ρ's traces out.
        sigma: Floats,  # σ_t, as in `CrossSection`, with the next two.
        block_of: Integers,
        blocks: Floats,
        rho: Floats,  # (cells, moments), flat.
        source: Floats,  # (cells, moments, channels), flat, as is the next.
        sums: Floats,  # Σ ω Y g is added to it. It has WIDTH spare entries.
        angular_source: Floats,  # (directions, sites, moments); empty if there is none.
        source_rows: Integers,
        source_site: int,
        flux: Floats,  # Receives the angular flux, unless it is empty.
        flux_rows: Integers,
        flux_site: int,
    ) -> None:
        (to_0, to_1, to_2), (across_0, across_1, across_2) = inverse_widths, traces
        (rho_0, rho_1, rho_2), lanes, tables = carried, ordinates.shape[1], (low, high, slope)
        n0, n1, n2, count = len(to_0), len(to_1), len(to_2), len(emitted)
        stride = 1 if is_scalar else len(source) // len(rho)
        signs, r, q = local_floats(size), local_floats(size), local_floats(size)
        along_0, along_1, along_2 = local_floats(size), local_floats(size), local_floats(size)
        g = local_lanes(size)
        mean = local_lanes(size)
        spare = local_lanes(size)
        matrix = local_lanes(entries)
        for k in range(size):
            signs[k] = flips[k]
        has_source, keeps_flux = len(angular_source) > 0, len(flux) > 0
        staged, root_weights = factors[(entries + 3) * lanes :], ordinates[4]
        for k in range(size * lanes):
            staged[k] = 0.0
        factorised = (np.nan, 0.0, 0.0, 0.0)
        for row in range(n0 * n1):
            i, j = row // n1, row % n1
            i, j = i if steps[0] > 0 else n0 - 1 - i, j if steps[1] > 0 else n1 - 1 - j
            a_0, a_1, face_2, rises = to_0[i], to_1[j], i * n1 + j, steps[2] > 0
            for visit in range(n2):
                m = visit if rises else n2 - 1 - visit
                number, face_0, face_1 = face_2 * n2 + m, j * n2 + m, i * n2 + m
                cell = np.uint64(number)  # Unsigned indices skip Python's wrap-around.
                a_2, own_block = to_2[np.uint64(m)], block_of[cell]
                value = sigma[cell] if own_block < 0 else np.nan
                if (
                    value != factorised[0]
                    or a_2 != factorised[3]
                    or a_1 != factorised[2]
                    or a_0 != factorised[1]
                ):
                    factorised = (value, a_0, a_1, a_2)
                    for lane in range(0, lanes, WIDTH):
                        for k in range(size):
                            for n in range(size):
                                entry = value if k == n else 0.0
                                if own_block >= 0:
                                    entry = signs[k] * signs[n] * blocks[np.uint64(own_block), k, n]
                                matrix[k * size + n] = spread(entry)
                        start = lane * (entries + 3)
                        if has_0:
                            speed = load(ordinates, lane) * a_0
                            _add_upwind(matrix, speed, upwind, p, size, plane)
                            store(factors, start + entries * WIDTH, speed)
                        if has_1:
                            speed = load(ordinates, lanes + lane) * a_1
                            _add_upwind(matrix, speed, upwind, p, size, p)
                            store(factors, start + (entries + 1) * WIDTH, speed)
                        speed = load(ordinates, 2 * lanes + lane) * a_2
                        _add_upwind(matrix, speed, upwind, p, size, 1)
                        store(factors, start + (entries + 2) * WIDTH, speed)
                        _factorise(matrix, size)
                        for k in range(entries):
                            store(factors, start + k * WIDTH, matrix[k])
                first, later = number * size * stride, number + _AHEAD * steps[2]
                if not is_scalar:
                    coming = (number + 2 * steps[2]) * size * stride
                    for at in range(coming, coming + size * stride, WIDTH):
                        prefetch(source, at)
                        prefetch(sums, at)
                for k in range(size):
                    r[k] = signs[k] * rho[np.uint64(number * size + k)]
                    q[k] = signs[k] * source[np.uint64(first + k * stride)]
                    mean[k] = spread(0.0)
                if has_0:
                    _upwind_slope(r, rho_0, face_0, tables, p, size, plane, along_0)
                if has_1:
                    _upwind_slope(r, rho_1, face_1, tables, p, size, p, along_1)
                _upwind_slope(r, rho_2, face_2, tables, p, size, 1, along_2)
                if has_source:
                    root, site = np.sqrt(a_0 * a_1 * a_2), np.uint64(source_site + number)
                    for lane in range(len(source_rows)):
                        direction, scale = np.uint64(source_rows[lane]), root / root_weights[lane]
                        prefetch(
                            angular_source,
                            (source_rows[lane] * angular_source.shape[1] + source_site + later)
                            * size,
                        )
                        for k in range(size):
                            staged[np.uint64(k * lanes + lane)] = (
                                signs[k] * scale * angular_source[direction, site, k]
                            )
                for lane in range(0, lanes, WIDTH):
                    start = lane * (entries + 3)
                    if is_scalar:
                        for k in range(size):
                            g[k] = spread(q[k])
                    else:
                        _products(
                            source, first, stride, count, emitted, lane, lanes, size, g, spare
                        )
                        for k in range(size):
                            g[k] *= signs[k]
                    at_0, at_1 = (face_0 * lanes + lane) * lines, (face_1 * lanes + lane) * lines
                    at_2 = (face_2 * lanes + lane) * lines
                    if has_0:
                        _enter(
                            g,
                            load(factors, start + entries * WIDTH),
                            across_0,
                            at_0,
                            along_0,
                            low,
                            p,
                            size,
                            plane,
                        )
                    if has_1:
                        _enter(
                            g,
                            load(factors, start + (entries + 1) * WIDTH),
                            across_1,
                            at_1,
                            along_1,
                            low,
                            p,
                            size,
                            p,
                        )
                    _enter(
                        g,
                        load(factors, start + (entries + 2) * WIDTH),
                        across_2,
                        at_2,
                        along_2,
                        low,
                        p,
                        size,
                        1,
                    )
                    if has_source:
                        for k in range(size):
                            g[k] += load(staged, k * lanes + lane)
                    _substitute(factors, start, size, g)
                    if has_0:
                        _leave(g, across_0, at_0, high, p, size, plane)
                    if has_1:
                        _leave(g, across_1, at_1, high, p, size, p)
                    _leave(g, across_2, at_2, high, p, size, 1)
                    if is_scalar:
                        for k in range(size):
                            mean[k] += load(ordinates, 3 * lanes + lane) * g[k]
                    if keeps_flux or not is_scalar:
                        for k in range(size):
                            store(staged, k * lanes + lane, g[k])
                if is_scalar:
                    for k in range(size):
                        sums[np.uint64(first + k)] += signs[k] * total(mean[k])
                else:
                    padded = collected.shape[1]
                    for h in range(0, padded, WIDTH):
                        _products(
                            staged, 0, lanes, len(flux_rows), collected, h, padded, size, g, spare
                        )
                        for k in range(size):
                            at = first + k * stride + h
                            store(sums, at, load(sums, at) + signs[k] * g[k])
                if keeps_flux:
                    root, site = 1.0 / np.sqrt(a_0 * a_1 * a_2), np.uint64(flux_site + number)
                    for lane in range(len(flux_rows)):
                        direction, scale = np.uint64(flux_rows[lane]), root * root_weights[lane]
                        prefetch(flux, (flux_rows[lane] * flux.shape[1] + flux_site + later) * size)
                        for k in range(size):
                            flux[direction, site, k] = (
                                signs[k] * scale * (staged[np.uint64(k * lanes + lane)] + r[k])
                            )

    return sweep
