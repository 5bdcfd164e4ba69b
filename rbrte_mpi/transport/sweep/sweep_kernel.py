"""The upwind DG sweep of one bundle of directions, which all lie in one octant.

In the upwind scheme a cell depends only on the neighbours that its particles come from. So the
cells are solved one after another, starting at the corner where the directions enter.

**The deviation from ρ.** The unknown is not the angular flux f, but g = f - ρ, where ρ is the
iteration's current scalar flux:

    (v·∇ + σ_t) g = source - v·∇ρ.

The caller has taken σ_t ρ off the source. The angular mean of g is then the iteration's residual.
Forming that as a difference of two scalar fluxes would lose a further factor of the optical
thickness σ_t · L to round-off, and thick problems could not reach 1e-12.

The price is round-off of the size of ρ in every direction. So a tiny output, which may come from
directions far fainter than ρ, is read from a sweep with ρ = 0; see `FixedPoint.emit`.

**The mirrored frame.** Turning an axis around changes the sign of the Legendre polynomials of odd
degree along it. So the DG coefficients are multiplied by `signs` as they are read and written, and
in between every direction runs up every axis: it enters a cell at the low end, and leaves at the
high one. With A the cell's matrix (see `cell_kernel`), ψ the polynomials and D their derivative,

    A g = source + Σ_axes (|v| / width) · (ψ(0) · g_in + ψ(0) · (ρ_in - ρ(0)) - D ρ),

where g_in and ρ_in are the upwind neighbour's traces. At the boundary, g_in is the inflow f and
ρ_in is 0. The last two terms are minus the upwind derivative of ρ, the same for all directions.

**The Schur basis.** For most cells of degree 2 or 3, g and its traces are held in the basis of
`schur_basis_kernel`, in which a cell is cheap to solve. ρ and the kernel's other arguments stay in
Legendre's. For an isotropic source the basis changes once in each cell, not for each direction.

**Lanes.** The work in one cell is too small and too sequential for vector instructions, but all
directions do the same work. So each lane of a vector takes one direction.

**Reuse of the factors.** A cell with the same widths and the same constant σ_t as the one before it
has the same matrix, which is then not factorised again. In a uniform region that is every cell. In
the Schur basis there are no factors to reuse.

`layout_kernel` describes the arguments, and the words axis, lane, line and stride. Arguments typed
`Any` are vectors, or small arrays on the stack. Indices are cast to unsigned where the compiler
cannot see that they are positive, which saves the test for Python's negative indices.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.compiled.cache import inlined, kernel
from rbrte_mpi.compiled.inlining import kernel_step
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
from rbrte_mpi.transport.sweep.cell_kernel import prepare_cell, solve_cell, solve_once
from rbrte_mpi.transport.sweep.layout_kernel import (
    INNER,
    MIDDLE,
    MOST_PER_AXIS,
    OUTER,
    AngularField,
    Cells,
    Directions,
    Fields,
    Workspace,
    line_start,
)
from rbrte_mpi.transport.sweep.moment_kernel import accumulate_moments, prefetch_moments, set_source
from rbrte_mpi.transport.sweep.schur_basis_kernel import change_basis, sweep_basis
from rbrte_mpi.transport.sweep.schur_kernel import solve_uniform_cell

# Legendre's ψ(0), ψ(1) and D. The first polynomial is the constant 1,
# so sums start with its term as it is.
_AT_LOW_END, _AT_HIGH_END = basis.traces(MOST_PER_AXIS)
_DERIVATIVE = basis.differentiation(MOST_PER_AXIS)

# How many cells ahead memory is asked for: far enough to arrive in time, and near enough to be in
# the cache still. An angular field is as many streams as there are directions, which is more than
# the processor can foresee.
_ANGULAR_CELLS_AHEAD = 6
_MOMENT_CELLS_AHEAD = 2


class _Face(NamedTuple):
    """The place in the sweep's front at which the current cell is crossed along one axis."""

    number: int  # Among the faces across that axis.
    lanes: int
    traces: Floats  # This and the next are the `Workspace`'s for that axis.
    rho_traces: Floats
    rho_streaming: Any  # Minus the upwind derivative of ρ along that axis, in the current cell.


class _Visit(NamedTuple):
    """What it takes to read or write an angular field in the current cell."""

    cell: int
    coming_cell: int  # The one to prefetch.
    inverse_volume: float
    root_weights: Floats


@inlined
def _in_sweep_order(position: int, count: int, step: int) -> int:
    """The index along an axis of the cell at this position in the sweep."""
    return position if step > 0 else count - 1 - position


@kernel_step
def _set_rates(rates: Floats, speeds: Floats, axis: int, inverse_width: float) -> None:
    """rates = |v| / width, along one axis."""
    lanes = speeds.shape[1]
    for offset in range(axis * lanes, (axis + 1) * lanes, WIDTH):
        store(rates, offset, load(speeds, offset) * inverse_width)


@kernel_step
def _stream_rho(face: _Face, rho: Any, per_axis: int, size: int, stride: int) -> None:
    """Set `rho_streaming` to ψ(0) · (ρ_in - ρ(0)) - D ρ, and leave ρ(1) for the next cell."""
    lines = size // per_axis
    result = face.rho_streaming
    for line in range(lines):
        start = line_start(line, per_axis, stride)
        place = np.uint64(face.number * lines + line)
        jump = face.rho_traces[place] - rho[start]
        leaving = rho[start]
        for k in range(1, per_axis):
            jump -= _AT_LOW_END[k] * rho[start + k * stride]
            leaving += _AT_HIGH_END[k] * rho[start + k * stride]
        face.rho_traces[place] = leaving
        for k in range(per_axis):
            result[start + k * stride] = _AT_LOW_END[k] * jump
            for n in range(k + 1, per_axis, 2):  # The other entries of D are zero.
                result[start + k * stride] -= _DERIVATIVE[k, n] * rho[start + n * stride]


@kernel_step
def _add_inflow(
    g: Any, rate: Any, face: _Face, lane: int, inflow: Floats, per_axis: int, size: int, stride: int
) -> None:
    """g += rate · (`inflow` · g_in + `rho_streaming`), for the vector that starts at `lane`."""
    lines = size // per_axis
    offset = (face.number * face.lanes + lane) * lines
    for line in range(lines):
        start = line_start(line, per_axis, stride)
        entering = load(face.traces, offset + line * WIDTH)
        for k in range(per_axis):
            index = start + k * stride
            g[index] += rate * (inflow[k] * entering + face.rho_streaming[index])


@kernel_step
def _store_outflow(
    g: Any, face: _Face, lane: int, outflow: Floats, per_axis: int, size: int, stride: int
) -> None:
    """Put g(1) in the place of g_in, where the next cell along the axis finds it."""
    lines = size // per_axis
    offset = (face.number * face.lanes + lane) * lines
    for line in range(lines):
        start = line_start(line, per_axis, stride)
        leaving = outflow[0] * g[start]
        for k in range(1, per_axis):
            leaving += outflow[k] * g[start + k * stride]
        store(face.traces, offset + line * WIDTH, leaving)


@kernel_step
def _stage_source(
    staged: Floats, source: AngularField, visit: _Visit, signs: Any, size: int
) -> None:
    """staged = a cell's angular source, mirrored and without its scale √(ω · volume)."""
    lanes = len(visit.root_weights)
    sites = source.values.shape[1]
    site = np.uint64(source.first_site + visit.cell)
    inverse_root_volume = np.sqrt(visit.inverse_volume)
    for lane in range(len(source.rows)):
        row = source.rows[lane]
        scale = inverse_root_volume / visit.root_weights[lane]
        prefetch(source.values, (row * sites + source.first_site + visit.coming_cell) * size)
        for k in range(size):
            value = source.values[np.uint64(row), site, k]
            staged[np.uint64(k * lanes + lane)] = signs[k] * scale * value


@kernel_step
def _store_flux(
    flux: AngularField, staged: Floats, rho: Any, visit: _Visit, signs: Any, size: int
) -> None:
    """Write a cell's angular flux f = g + ρ, mirrored back and scaled by √(ω · volume)."""
    lanes = len(visit.root_weights)
    sites = flux.values.shape[1]
    site = np.uint64(flux.first_site + visit.cell)
    root_volume = 1.0 / np.sqrt(visit.inverse_volume)
    for lane in range(len(flux.rows)):
        row = flux.rows[lane]
        scale = root_volume * visit.root_weights[lane]
        prefetch(flux.values, (row * sites + flux.first_site + visit.coming_cell) * size)
        for k in range(size):
            value = staged[np.uint64(k * lanes + lane)] + rho[k]
            flux.values[np.uint64(row), site, k] = signs[k] * scale * value


@cache
def octant_sweep(dimension: int, per_axis: int, is_scalar: bool, uses_schur: bool) -> Any:
    """The kernel for cells with `per_axis` polynomials along each of `dimension` axes.

    `is_scalar` asks for the faster kernel for one angular moment, and `uses_schur` for the Schur
    basis. All four are constants in the kernel, so its loops unroll and branches on them vanish.
    """
    if per_axis > MOST_PER_AXIS:
        raise ValueError(f"the sweep's tables end at degree {MOST_PER_AXIS - 1}")
    size = per_axis**dimension
    entries = size * size
    has_outer = dimension > 2
    has_middle = dimension > 1
    # Numba would compile a step anew for each Python integer. LLVM folds NumPy's just as well.
    outer_stride = np.intp(per_axis * per_axis)
    middle_stride = np.intp(per_axis)
    inner_stride = np.intp(1)
    to_schur, to_legendre, upwind, inflow, outflow = sweep_basis(per_axis, uses_schur)

    @kernel
    def sweep(
        directions: Directions,
        cells: Cells,
        fields: Fields,
        angular_source: AngularField,
        flux: AngularField,
        work: Workspace,
    ) -> None:
        """Solve for g in all cells, add its moments to `fields`, and store f if `flux` has room."""
        steps = directions.steps
        harmonics = directions.moments_to_discrete
        lanes = len(directions.weights)
        outer_inverses, middle_inverses, inner_inverses = cells.inverse_widths
        outer_count = len(outer_inverses)
        middle_count = len(middle_inverses)
        inner_count = len(inner_inverses)
        outer_g, middle_g, inner_g = work.traces
        outer_rho, middle_rho, inner_rho = work.rho_traces
        rates = work.rates
        factors = work.factors
        staged = work.staged
        moment_count = 1 if is_scalar else len(fields.source) // len(fields.rho)
        has_angular_source = len(angular_source.values) > 0
        keeps_flux = len(flux.values) > 0

        # The current cell's DG coefficients: those that all directions share, then vectors.
        signs = local_floats(size)
        rho = local_floats(size)
        isotropic_source = local_floats(size)
        outer_streaming = local_floats(size)
        middle_streaming = local_floats(size)
        inner_streaming = local_floats(size)
        angular_mean = local_floats(size)  # Σ ω g over the bundle, if `is_scalar`.
        g = local_lanes(size)
        angular = local_lanes(size)  # The angular source.
        weighted_sum = local_lanes(size)  # Σ ω g in each lane, if `is_scalar`.

        for k in range(size):
            signs[k] = directions.signs[k]
        for k in range(size * lanes):
            staged[k] = 0.0  # No angular source is ever written to the padding.
        # The σ_t and the inverse widths that `rates` and `factors` are for. NaN equals nothing.
        prepared_for = (np.nan, 0.0, 0.0, 0.0)

        for row in range(outer_count * middle_count):
            outer = _in_sweep_order(row // middle_count, outer_count, steps[OUTER])
            middle = _in_sweep_order(row % middle_count, middle_count, steps[MIDDLE])
            outer_inverse = outer_inverses[outer]
            middle_inverse = middle_inverses[middle]
            inner_step = steps[INNER]
            # A row of cells along the inner axis has the number of the face at its ends.
            inner_number = outer * middle_count + middle
            for position in range(inner_count):
                inner = _in_sweep_order(position, inner_count, inner_step)
                inner_inverse = inner_inverses[np.uint64(inner)]
                cell = inner_number * inner_count + inner
                outer_number = middle * inner_count + inner
                middle_number = outer * inner_count + inner
                outer_face = _Face(outer_number, lanes, outer_g, outer_rho, outer_streaming)
                middle_face = _Face(middle_number, lanes, middle_g, middle_rho, middle_streaming)
                inner_face = _Face(inner_number, lanes, inner_g, inner_rho, inner_streaming)
                coming_cell = cell + _ANGULAR_CELLS_AHEAD * inner_step
                inverse_volume = outer_inverse * middle_inverse * inner_inverse
                visit = _Visit(cell, coming_cell, inverse_volume, directions.root_weights)

                # The cell's matrix. One in which σ_t varies gets NaN, and so is never reused.
                is_uniform = cells.block_of[np.uint64(cell)] < 0
                sigma = cells.means[np.uint64(cell)] if is_uniform else np.nan
                matrix_key = (sigma, inner_inverse, middle_inverse, outer_inverse)
                if matrix_key != prepared_for:
                    prepared_for = matrix_key
                    if has_outer:
                        _set_rates(rates, directions.speeds, OUTER, outer_inverse)
                    if has_middle:
                        _set_rates(rates, directions.speeds, MIDDLE, middle_inverse)
                    _set_rates(rates, directions.speeds, INNER, inner_inverse)
                    if not uses_schur:
                        prepare_cell(
                            factors, cells, cell, rates, signs, dimension, per_axis, size, entries
                        )

                # The parts of the right-hand side that are made once for all vectors.
                if not is_scalar:
                    ahead = cell + _MOMENT_CELLS_AHEAD * inner_step
                    prefetch_moments(fields, ahead, size * moment_count)
                for k in range(size):
                    index = cell * size + k
                    rho[k] = signs[k] * fields.rho[np.uint64(index)]
                    if is_scalar:
                        isotropic_source[k] = signs[k] * fields.source[np.uint64(index)]
                        weighted_sum[k] = spread(0.0)
                if has_outer:
                    _stream_rho(outer_face, rho, per_axis, size, outer_stride)
                if has_middle:
                    _stream_rho(middle_face, rho, per_axis, size, middle_stride)
                _stream_rho(inner_face, rho, per_axis, size, inner_stride)
                if uses_schur:
                    if is_scalar:
                        change_basis(isotropic_source, to_schur, per_axis, size)
                    if has_outer:
                        change_basis(outer_streaming, to_schur, per_axis, size)
                    if has_middle:
                        change_basis(middle_streaming, to_schur, per_axis, size)
                    change_basis(inner_streaming, to_schur, per_axis, size)
                if has_angular_source:
                    _stage_source(staged, angular_source, visit, signs, size)

                for lane in range(0, lanes, WIDTH):
                    # The right-hand side, which the solve then turns into g.
                    if is_scalar:
                        for k in range(size):
                            g[k] = spread(isotropic_source[k])
                    else:
                        set_source(g, fields.source, cell, moment_count, harmonics, lane, size)
                        for k in range(size):
                            g[k] *= signs[k]
                        if uses_schur:
                            change_basis(g, to_schur, per_axis, size)
                    if has_outer:
                        rate = load(rates, OUTER * lanes + lane)
                        _add_inflow(g, rate, outer_face, lane, inflow, per_axis, size, outer_stride)
                    if has_middle:
                        rate = load(rates, MIDDLE * lanes + lane)
                        _add_inflow(
                            g, rate, middle_face, lane, inflow, per_axis, size, middle_stride
                        )
                    rate = load(rates, INNER * lanes + lane)
                    _add_inflow(g, rate, inner_face, lane, inflow, per_axis, size, inner_stride)
                    if has_angular_source:
                        for k in range(size):
                            angular[k] = load(staged, k * lanes + lane)
                        if uses_schur:
                            change_basis(angular, to_schur, per_axis, size)
                        for k in range(size):
                            g[k] += angular[k]

                    if not uses_schur:
                        solve_cell(g, factors, lane, size, entries)
                    elif is_uniform:
                        solve_uniform_cell(g, sigma, rates, lane, upwind, dimension, per_axis)
                    else:
                        change_basis(g, to_legendre, per_axis, size)
                        solve_once(
                            g, cells, cell, rates, lane, signs, dimension, per_axis, size, entries
                        )
                        change_basis(g, to_schur, per_axis, size)

                    if has_outer:
                        _store_outflow(g, outer_face, lane, outflow, per_axis, size, outer_stride)
                    if has_middle:
                        _store_outflow(g, middle_face, lane, outflow, per_axis, size, middle_stride)
                    _store_outflow(g, inner_face, lane, outflow, per_axis, size, inner_stride)
                    if is_scalar:
                        for k in range(size):
                            weighted_sum[k] += load(directions.weights, lane) * g[k]
                    if keeps_flux or not is_scalar:
                        if uses_schur:
                            change_basis(g, to_legendre, per_axis, size)
                        for k in range(size):
                            store(staged, k * lanes + lane, g[k])

                # The cell's results, from all directions.
                if is_scalar:
                    for k in range(size):
                        angular_mean[k] = total(weighted_sum[k])
                    if uses_schur:
                        change_basis(angular_mean, to_legendre, per_axis, size)
                    for k in range(size):
                        fields.moments[np.uint64(cell * size + k)] += signs[k] * angular_mean[k]
                else:
                    accumulate_moments(
                        fields.moments, cell, moment_count, staged, directions, signs, size
                    )
                if keeps_flux:
                    _store_flux(flux, staged, rho, visit, signs, size)

    return sweep
