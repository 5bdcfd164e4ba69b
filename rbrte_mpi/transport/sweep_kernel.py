"""The upwind DG sweep of one quadrant, with the directions in vector lanes.

It solves for the deviation g = f - ρ from the current scalar flux:

    (v·∇ + σ_t) g = source - σ_a ρ - v·∇ρ.

The mean of g is then the iteration's residual. Forming that as a difference of two scalar fluxes
would lose a factor σ_t · L more to round-off, and thick problems could not reach 1e-12.

Odd moments change sign on the way in and out, so that every quadrant sweeps like the first.
"""

from functools import cache
from typing import Any

import numpy as np

from rbrte_mpi.arrays import Floats, Integers
from rbrte_mpi.compiled.cache import inlined, kernel
from rbrte_mpi.compiled.lanes import WIDTH, load, local_floats, local_lanes, spread, store, total
from rbrte_mpi.discretization import basis

ROOT3 = 3**0.5


@inlined
def _solve_bilinear(sigma: float, a: Any, b: Any, g: Any) -> None:
    """Degree 1 with constant σ, in closed form.

    The matrix is s + a X + b Y, where X and Y are J = [[-1, √3], [-√3, 1]] along each axis. As
    J² = -2, its product with s + a X - b Y is p + q X, whose inverse is (p - q X) / (p² + 2 q²).
    """
    s = sigma + 2.0 * (a + b)
    p = s * s + 2.0 * ((b - a) * (b + a))
    q = 2.0 * s * a
    scale = 1.0 / (p * p + 2.0 * q * q)
    plus, minus, cross = p + q, p - q, ROOT3 * q
    h0, h1 = plus * g[0] - cross * g[2], plus * g[1] - cross * g[3]
    h2, h3 = minus * g[2] + cross * g[0], minus * g[3] + cross * g[1]
    ra, rb = ROOT3 * a, ROOT3 * b
    g[0] = scale * ((s + (b - a)) * h0 + ra * h2 - rb * h1)
    g[1] = scale * ((s - (a + b)) * h1 + ra * h3 + rb * h0)
    g[2] = scale * ((s + (a + b)) * h2 - ra * h0 - rb * h3)
    g[3] = scale * ((s - (b - a)) * h3 - ra * h1 + rb * h2)


@inlined
def _eliminate(matrix: Any, g: Any, size: int) -> None:
    """Gaussian elimination. No pivoting is needed: each leading block is itself an upwind DG
    matrix, of a space of polynomials that is closed under differentiation."""
    for k in range(size):
        matrix[k * size + k] = 1.0 / matrix[k * size + k]
        for row in range(k + 1, size):
            factor = matrix[row * size + k] * matrix[k * size + k]
            for column in range(k + 1, size):
                matrix[row * size + column] -= factor * matrix[k * size + column]
            g[row] -= factor * g[k]
    for done in range(size):
        k = size - 1 - done
        for column in range(k + 1, size):
            g[k] -= matrix[k * size + column] * g[column]
        g[k] *= matrix[k * size + k]


@cache
def quadrant_sweep(px: int, py: int) -> Any:
    """The kernel for px by py moments. Their number is a constant in it, so its loops unroll."""
    size = px * py
    size_squared = size * size
    low, high = basis.traces(px)  # py is px, or 1 in a slab, so these serve both axes.
    slope = basis.differentiation(px)
    upwind = basis.upwind_matrix(px)

    @kernel
    def sweep(
        step_x: int,
        step_y: int,
        ordinates: Floats,  # (3, lanes): |vx|, |vy| and ω, padded to whole vectors.
        rows: Integers,  # The quadrant's rows in `angular_source` and `flux`.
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
        along_x, along_y = local_floats(size), local_floats(size)
        block = local_floats(size_squared)
        g, mean, matrix = local_lanes(size), local_lanes(size), local_lanes(size_squared)
        for kx in range(px):
            for ky in range(py):
                signs[kx * py + ky] = (step_x if kx % 2 else 1) * (step_y if ky % 2 else 1)
        # ρ's upwind traces. They are zero at the inflow, where `traces` hold f and not g.
        rho_x, rho_y = np.zeros((ny, py)), local_floats(px)
        has_source, keeps_flux = len(angular_source) > 0, len(flux) > 0
        staged = np.zeros((size, lanes))
        root_weights = np.sqrt(ordinates[2])
        for j in range(ny):
            for ky in range(1, py, 2):
                traces_x[j, ky] *= step_y

        for visit_x in range(nx):
            i = visit_x if step_x > 0 else nx - 1 - visit_x
            for kx in range(px):
                rho_y[kx] = 0.0
                for lane in range(0, lanes, WIDTH):
                    at = (i * px + kx) * lanes + lane
                    store(traces_y, at, load(traces_y, at) * signs[kx * py])
            for visit_y in range(ny):
                j = visit_y if step_y > 0 else ny - 1 - visit_y
                cell = np.uint64(i * ny + j)
                for k in range(size):
                    r[k], q[k] = signs[k] * rho[cell, k], signs[k] * source[cell, k]
                    mean[k] = spread(0.0)
                # -v·∇ρ is a · along_x + b · along_y for every direction.
                for ky in range(py):
                    jump, leaving = rho_x[j, ky], 0.0
                    for kx in range(px):
                        jump -= low[kx] * r[kx * py + ky]
                        leaving += high[kx] * r[kx * py + ky]
                    rho_x[j, ky] = leaving
                    for kx in range(px):
                        along_x[kx * py + ky] = low[kx] * jump
                        for n in range(kx + 1, px, 2):
                            along_x[kx * py + ky] -= slope[kx, n] * r[n * py + ky]
                for kx in range(px):
                    jump, leaving = rho_y[kx], 0.0
                    for ky in range(py):
                        jump -= low[ky] * r[kx * py + ky]
                        leaving += high[ky] * r[kx * py + ky]
                    rho_y[kx] = leaving
                    for ky in range(py):
                        along_y[kx * py + ky] = low[ky] * jump
                        for n in range(ky + 1, py, 2):
                            along_y[kx * py + ky] -= slope[ky, n] * r[kx * py + n]

                own_block, own_sigma = block_of[cell], sigma[cell]
                is_bilinear = px == 2 and py == 2 and own_block < 0
                if not is_bilinear:
                    for k in range(size):
                        for n in range(size):
                            if own_block >= 0:
                                entry = signs[k] * signs[n] * blocks[np.uint64(own_block), k, n]
                            else:
                                entry = own_sigma if k == n else 0.0
                            block[k * size + n] = entry
                to_x, to_y = inverse_hx[i], inverse_hy[j]
                if has_source:
                    root = np.sqrt(to_x * to_y)
                    for lane in range(len(rows)):
                        row, scale = np.uint64(rows[lane]), root / root_weights[lane]
                        for k in range(size):
                            staged[k, lane] = signs[k] * scale * angular_source[row, cell, k]

                for lane in range(0, lanes, WIDTH):
                    a, b = load(ordinates, lane) * to_x, load(ordinates, lanes + lane) * to_y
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
                    if is_bilinear:
                        _solve_bilinear(own_sigma, a, b, g)
                    else:
                        for k in range(size_squared):
                            matrix[k] = spread(block[k])
                        for kx in range(px):
                            for ky in range(py):
                                start = (kx * py + ky) * size
                                for n in range(px):
                                    matrix[start + n * py + ky] += upwind[kx, n] * a
                                for n in range(py):
                                    matrix[start + kx * py + n] += upwind[ky, n] * b
                        _eliminate(matrix, g, size)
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
                            store(staged, k * lanes + lane, g[k] + r[k])

                for k in range(size):
                    residual[cell, k] += signs[k] * total(mean[k])
                if keeps_flux:
                    root = 1.0 / np.sqrt(to_x * to_y)
                    for lane in range(len(rows)):
                        row, scale = np.uint64(rows[lane]), root * root_weights[lane]
                        for k in range(size):
                            flux[row, cell, k] = signs[k] * scale * staged[k, lane]
            for kx in range(px):
                for lane in range(0, lanes, WIDTH):
                    at = (i * px + kx) * lanes + lane
                    store(traces_y, at, (load(traces_y, at) + rho_y[kx]) * signs[kx * py])

        for j in range(ny):
            for ky in range(py):
                for lane in range(0, lanes, WIDTH):
                    at = (j * py + ky) * lanes + lane
                    store(traces_x, at, (load(traces_x, at) + rho_x[j, ky]) * signs[ky])

    return sweep
