"""The upwind DG sweep of one quadrant, with the directions in vector lanes.

It solves for the deviation g = f - ρ from the current scalar flux:

    (v·∇ + σ_t) g = source - σ_a ρ - v·∇ρ.

The mean of g is then the iteration's residual. Forming that as a difference of two scalar fluxes
would lose a factor σ_t · L more to round-off, and thick problems could not reach 1e-12.

Odd moments change sign on the way in and out, so that every quadrant sweeps like the first. A cell
with the size and the constant σ_t of the one before it reuses that one's LU factors.
"""

from functools import cache
from typing import Any

import numpy as np

from rbrte_mpi.arrays import Floats, Integers
from rbrte_mpi.compiled.cache import inlined, kernel
from rbrte_mpi.compiled.lanes import WIDTH, load, local_floats, local_lanes, spread, store, total
from rbrte_mpi.discretization import basis


@inlined
def _factorise(block: Any, a: Any, b: Any, upwind: Floats, px: int, py: int, matrix: Any) -> None:
    """LU of block + a K⊗I + b I⊗K into `matrix`, with the reciprocals of the pivots.

    No pivoting is needed: each leading block is itself an upwind DG matrix, of a space of
    polynomials that is closed under differentiation.
    """
    size = px * py
    for k in range(size * size):
        matrix[k] = spread(block[k])
    for kx in range(px):
        for ky in range(py):
            start = (kx * py + ky) * size
            for n in range(px):
                matrix[start + n * py + ky] += upwind[kx, n] * a
            for n in range(py):
                matrix[start + kx * py + n] += upwind[ky, n] * b
    for k in range(size):
        matrix[k * size + k] = 1.0 / matrix[k * size + k]
        for row in range(k + 1, size):
            matrix[row * size + k] *= matrix[k * size + k]
            for column in range(k + 1, size):
                matrix[row * size + column] -= matrix[row * size + k] * matrix[k * size + column]


@inlined
def _substitute(factors: Floats, start: int, size: int, g: Any) -> None:
    for row in range(1, size):
        for k in range(row):
            g[row] -= load(factors, start + (row * size + k) * WIDTH) * g[k]
    for done in range(size):
        row = size - 1 - done
        for later in range(done):
            k = size - 1 - later
            g[row] -= load(factors, start + (row * size + k) * WIDTH) * g[k]
        g[row] *= load(factors, start + (row * size + row) * WIDTH)


@inlined
def _upwind_slope(
    r: Any,
    carried: Any,
    first: int,
    tables: Any,
    count: int,
    step: int,
    lines: int,
    line_step: int,
    result: Any,
) -> None:
    """Minus the upwind derivative of ρ along one axis, and its trace for the next cell."""
    low, high, slope = tables
    for line in range(lines):
        start = line * line_step
        jump, leaving = carried[first + line], r[start]
        jump -= r[start]
        for k in range(1, count):
            jump -= low[k] * r[start + k * step]
            leaving += high[k] * r[start + k * step]
        carried[first + line] = leaving
        for k in range(count):
            result[start + k * step] = low[k] * jump
            for n in range(k + 1, count, 2):
                result[start + k * step] -= slope[k, n] * r[start + n * step]


@inlined
def _shift_traces(traces: Floats, face: int, step: int, offsets: Any, first: int) -> None:
    """Add `offsets` to one face's traces, then flip their odd moments if `step` is negative."""
    _, count, lanes = traces.shape
    for k in range(count):
        sign = float(step) if k % 2 else 1.0
        for at in range((face * count + k) * lanes, (face * count + k + 1) * lanes, WIDTH):
            store(traces, at, (load(traces, at) + offsets[first + k]) * sign)


@cache
def quadrant_sweep(px: int, py: int) -> Any:
    """The kernel for px by py moments. Their number is a constant in it, so its loops unroll."""
    size = px * py
    entries = size * size
    low, high = basis.traces(px)  # py is px, or 1 in a slab, so these serve both axes.
    slope = basis.differentiation(px)
    upwind = basis.upwind_matrix(px)

    @kernel
    def sweep(
        step_x: int,
        step_y: int,
        ordinates: Floats,  # (3, lanes): |vx|, |vy| and ω, padded to whole vectors.
        rows: Integers,  # The quadrant's rows in `angular_source` and `flux`.
        factors: Floats,  # Room for (moments² + 2) · lanes numbers.
        inverse_hx: Floats,
        inverse_hy: Floats,
        sigma: Floats,  # σ_t, as in `CrossSection`, with the next two.
        block_of: Integers,
        blocks: Floats,
        source: Floats,  # (cells, moments): the source minus σ_a ρ.
        rho: Floats,
        traces_x: Floats,  # (ny, py, lanes): f coming in, overwritten by f going out.
        traces_y: Floats,  # (nx, px, lanes)
        residual: Floats,  # (cells, moments): Σ ω g is added to it.
        angular_source: Floats,  # Empty if there is none.
        flux: Floats,  # Receives the angular flux, unless it is empty.
    ) -> None:
        nx, ny, lanes = len(inverse_hx), len(inverse_hy), ordinates.shape[1]
        signs, r, q = local_floats(size), local_floats(size), local_floats(size)
        along_x, along_y, block = local_floats(size), local_floats(size), local_floats(entries)
        g, mean, matrix = local_lanes(size), local_lanes(size), local_lanes(entries)
        for k in range(size):
            signs[k] = (step_x if k // py % 2 else 1) * (step_y if k % py % 2 else 1)
        has_source, keeps_flux = len(angular_source) > 0, len(flux) > 0
        staged, root_weights = np.zeros((size, lanes)), np.sqrt(ordinates[2])
        factorised = (np.nan, 0.0, 0.0)
        # ρ's upwind traces. They are zero at the inflow, where `traces` hold f and not g.
        rho_x, rho_y = np.zeros(ny * py), local_floats(px)
        for j in range(ny):
            _shift_traces(traces_x, j, step_y, rho_x, j * py)

        for visit_x in range(nx):
            i = visit_x if step_x > 0 else nx - 1 - visit_x
            for kx in range(px):
                rho_y[kx] = 0.0
            _shift_traces(traces_y, i, step_x, rho_y, 0)
            for visit_y in range(ny):
                j = visit_y if step_y > 0 else ny - 1 - visit_y
                cell = np.uint64(i * ny + j)  # Unsigned indices skip Python's wrap-around.
                to_x, to_y, own_block = inverse_hx[i], inverse_hy[np.uint64(j)], block_of[cell]

                kind = (sigma[cell] if own_block < 0 else np.nan, to_x, to_y)
                if kind[0] != factorised[0] or to_x != factorised[1] or to_y != factorised[2]:
                    factorised = kind
                    for k in range(size):
                        for n in range(size):
                            if own_block >= 0:
                                entry = signs[k] * signs[n] * blocks[np.uint64(own_block), k, n]
                            else:
                                entry = kind[0] if k == n else 0.0
                            block[k * size + n] = entry
                    for lane in range(0, lanes, WIDTH):
                        a, b = load(ordinates, lane) * to_x, load(ordinates, lanes + lane) * to_y
                        _factorise(block, a, b, upwind, px, py, matrix)
                        start = lane * (entries + 2)
                        for k in range(entries):
                            store(factors, start + k * WIDTH, matrix[k])
                        store(factors, start + entries * WIDTH, a)
                        store(factors, start + (entries + 1) * WIDTH, b)

                for k in range(size):
                    r[k], q[k] = signs[k] * rho[cell, k], signs[k] * source[cell, k]
                    mean[k] = spread(0.0)
                _upwind_slope(r, rho_x, j * py, (low, high, slope), px, py, py, 1, along_x)
                _upwind_slope(r, rho_y, 0, (low, high, slope), py, 1, px, py, along_y)
                if has_source:
                    root = np.sqrt(to_x * to_y)
                    for lane in range(len(rows)):
                        row, scale = np.uint64(rows[lane]), root / root_weights[lane]
                        for k in range(size):
                            staged[k, lane] = signs[k] * scale * angular_source[row, cell, k]

                for lane in range(0, lanes, WIDTH):
                    start = lane * (entries + 2)
                    a = load(factors, start + entries * WIDTH)
                    b = load(factors, start + (entries + 1) * WIDTH)
                    at_x, at_y = j * py * lanes + lane, i * px * lanes + lane
                    for kx in range(px):
                        for ky in range(py):
                            k = kx * py + ky
                            from_x = low[kx] * load(traces_x, at_x + ky * lanes) + along_x[k]
                            from_y = low[ky] * load(traces_y, at_y + kx * lanes) + along_y[k]
                            g[k] = q[k] + a * from_x + b * from_y
                    if has_source:
                        for k in range(size):
                            g[k] += load(staged, k * lanes + lane)
                    _substitute(factors, start, size, g)
                    for ky in range(py):
                        outgoing = g[ky]
                        for kx in range(1, px):
                            outgoing += high[kx] * g[kx * py + ky]
                        store(traces_x, at_x + ky * lanes, outgoing)
                    for kx in range(px):
                        outgoing = g[kx * py]
                        for ky in range(1, py):
                            outgoing += high[ky] * g[kx * py + ky]
                        store(traces_y, at_y + kx * lanes, outgoing)
                    for k in range(size):
                        mean[k] += load(ordinates, 2 * lanes + lane) * g[k]
                    if keeps_flux:
                        for k in range(size):
                            store(staged, k * lanes + lane, signs[k] * (g[k] + r[k]))

                for k in range(size):
                    residual[cell, k] += signs[k] * total(mean[k])
                if keeps_flux:
                    root = 1.0 / np.sqrt(to_x * to_y)
                    for lane in range(len(rows)):
                        row, scale = np.uint64(rows[lane]), root * root_weights[lane]
                        for k in range(size):
                            flux[row, cell, k] = scale * staged[k, lane]
            _shift_traces(traces_y, i, step_x, rho_y, 0)

        for j in range(ny):
            _shift_traces(traces_x, j, step_y, rho_x, j * py)

    return sweep
