"""Solve a 2D or 3D cell of degree 2 or 3 by substitution, where σ_t is constant in it.

A dense LU costs each unknown O(size²) operations, and again whenever the widths change. But with a
constant σ_t, the matrix of `cell_kernel` is a Kronecker sum. In the basis of `schur_basis_kernel`,

    A = σ_t + Σ_axes (|v| / width) · S.

Cut the cell's DG coefficients into *slices*, one for each polynomial along the first axis. S is
triangular, so the slices are solved in turn. Each is a problem of the same form with one axis
fewer, in which an eigenvalue of S times that axis's rate has joined σ_t in the *shift*. With no
axis left, it is a division. This is the method of Bartels and Stewart for Sylvester's equation.

Two real slices X₀ and X₁ of a pair are one complex slice X₀ + i X₁, for the eigenvalue a + ib. Two
complex slices of a pair come apart as X₀ ± i X₁, for a ± ib.

Nothing is factorised or stored, so a graded mesh costs no more than a uniform one.
"""

from typing import Any, NamedTuple

from rbrte_mpi.arrays import Floats
from rbrte_mpi.compiled.cache import inlined
from rbrte_mpi.compiled.inlining import kernel_step
from rbrte_mpi.compiled.lanes import load, local_lanes, spread
from rbrte_mpi.transport.sweep.layout_kernel import KERNEL_AXES
from rbrte_mpi.transport.sweep.schur_basis_kernel import PAIR


class _System(NamedTuple):
    """What all slices of a cell share, for one vector of directions."""

    g: Any  # (size,) vectors: the right-hand side, which the solution overwrites.
    rates: Any  # (3,) vectors: |v| / width.
    upwind: Floats  # S


@kernel_step
def _subtract_first_pair(
    system: _System, start: int, rate: Any, per_axis: int, stride: int
) -> None:
    """Take the first two slices from `start` on, which are solved, off the later ones."""
    g = system.g
    for index in range(start, start + stride):
        first = rate * g[index]
        second = rate * g[index + stride]
        for k in range(PAIR, per_axis):
            later = index + k * stride
            g[later] = g[later] - system.upwind[k, 0] * first - system.upwind[k, 1] * second


@kernel_step
def _separate(g: Any, real: int, imaginary: int, stride: int) -> None:
    """Replace two complex slices X₀ and X₁ by X₀ + i X₁ and X₀ - i X₁."""
    for k in range(stride):
        real_0, real_1 = g[real + k], g[real + stride + k]
        imaginary_0, imaginary_1 = g[imaginary + k], g[imaginary + stride + k]
        g[real + k] = real_0 - imaginary_1
        g[imaginary + k] = imaginary_0 + real_1
        g[real + stride + k] = real_0 + imaginary_1
        g[imaginary + stride + k] = imaginary_0 - real_1


@kernel_step
def _recombine(g: Any, real: int, imaginary: int, stride: int) -> None:
    """Undo `_separate`."""
    for k in range(stride):
        real_plus, real_minus = g[real + k], g[real + stride + k]
        imaginary_plus, imaginary_minus = g[imaginary + k], g[imaginary + stride + k]
        g[real + k] = 0.5 * (real_plus + real_minus)
        g[imaginary + k] = 0.5 * (imaginary_plus + imaginary_minus)
        g[real + stride + k] = 0.5 * (imaginary_plus - imaginary_minus)
        g[imaginary + stride + k] = 0.5 * (real_minus - real_plus)


@kernel_step
def _divide_real(system: _System, start: int, shift: Any, per_axis: int) -> None:
    """The real solver for no axes."""
    system.g[start] /= shift


@kernel_step
def _divide_complex(
    system: _System, real: int, imaginary: int, a: Any, b: Any, per_axis: int
) -> None:
    """The complex solver for no axes."""
    g = system.g
    # Smith's division, as a² + b² could overflow or underflow. |b| is never much above a.
    ratio = b / a
    factor = 1.0 / (a + b * ratio)
    x, y = g[real], g[imaginary]
    g[real] = factor * (x + ratio * y)
    g[imaginary] = factor * (y - ratio * x)


def _complex_solver(axes: int, solve_slice: Any) -> Any:
    """The solver for complex values along the last `axes` axes, from that for one axis fewer."""

    @kernel_step
    def solve(system: _System, real: int, imaginary: int, a: Any, b: Any, per_axis: int) -> None:
        """Solve with the shift a + ib. The parts begin at `real` and `imaginary`."""
        stride = per_axis ** (axes - 1)
        rate = system.rates[KERNEL_AXES - axes]
        for k in range(0, per_axis, PAIR):
            if k == PAIR:
                _subtract_first_pair(system, real, rate, per_axis, stride)
                _subtract_first_pair(system, imaginary, rate, per_axis, stride)
            x = real + k * stride
            y = imaginary + k * stride
            own_a = a + rate * system.upwind[k, k]
            if k + 1 == per_axis:
                solve_slice(system, x, y, own_a, b, per_axis)
            else:
                own_b = rate * system.upwind[k + 1, k]
                _separate(system.g, x, y, stride)
                solve_slice(system, x, y, own_a, b + own_b, per_axis)
                solve_slice(system, x + stride, y + stride, own_a, b - own_b, per_axis)
                _recombine(system.g, x, y, stride)

    return solve


def _real_solver(axes: int, solve_real_slice: Any, solve_complex_slice: Any) -> Any:
    """The solver for real values along the last `axes` axes, from those for one axis fewer."""

    @kernel_step
    def solve(system: _System, start: int, shift: Any, per_axis: int) -> None:
        """Solve with a real shift. The values begin at `start`."""
        stride = per_axis ** (axes - 1)
        rate = system.rates[KERNEL_AXES - axes]
        for k in range(0, per_axis, PAIR):
            if k == PAIR:
                _subtract_first_pair(system, start, rate, per_axis, stride)
            x = start + k * stride
            a = shift + rate * system.upwind[k, k]
            if k + 1 == per_axis:
                solve_real_slice(system, x, a, per_axis)
            else:
                b = rate * system.upwind[k + 1, k]
                solve_complex_slice(system, x, x + stride, a, b, per_axis)

    return solve


_solve_complex_1d = _complex_solver(1, _divide_complex)
_solve_complex_2d = _complex_solver(2, _solve_complex_1d)
_solve_1d = _real_solver(1, _divide_real, _divide_complex)
_solve_2d = _real_solver(2, _solve_1d, _solve_complex_1d)
_solve_3d = _real_solver(3, _solve_2d, _solve_complex_2d)


@inlined
def solve_uniform_cell(
    g: Any, sigma: float, rates: Floats, lane: int, upwind: Floats, dimension: int, per_axis: int
) -> None:
    """Overwrite the right-hand side `g` with A⁻¹ g, for the vector that starts at `lane`.

    Both are in the Schur basis. `rates` is |v| / width, (3, lanes), and `upwind` is S. The last two
    arguments must be constants.
    """
    lanes = rates.shape[1]
    own_rates = local_lanes(KERNEL_AXES)
    for axis in range(KERNEL_AXES - dimension, KERNEL_AXES):
        own_rates[axis] = load(rates, axis * lanes + lane)
    system = _System(g, own_rates, upwind)
    if dimension == 2:
        _solve_2d(system, 0, spread(sigma), per_axis)
    else:
        _solve_3d(system, 0, spread(sigma), per_axis)
