"""The Schur basis, in which the sweep holds a cell of degree 2 or 3.

The upwind matrix W of one axis has a real Schur form W = Q S Q⁻¹, in which S is lower triangular
but for 2 × 2 blocks on its diagonal. Each of those belongs to a *pair* of complex eigenvalues
a ± ib. Q is orthogonal but for the lengths of its columns, which are chosen to make the block

    a  -b
    b   a.

That multiplies x₀ + i x₁ by a + ib. The columns of Q are the Legendre coefficients of the Schur
basis. The first two are a pair. Degree 3 has a second pair, and degree 2 one real eigenvalue.

W could be made diagonal, but its eigenvectors have a condition number of 18 at degree 3, which
would multiply the round-off once for each axis.

Where a dense LU is as cheap, which `bundle.uses_schur_basis` decides, Q is the identity.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from rbrte_mpi.arrays import Floats
from rbrte_mpi.compiled.cache import helper
from rbrte_mpi.compiled.inlining import kernel_step
from rbrte_mpi.discretization import basis
from rbrte_mpi.transport.sweep.layout_kernel import MOST_PER_AXIS, line_start

PAIR = 2


class SchurBasis(NamedTuple):
    """The Schur basis along one axis."""

    to_schur: Floats  # (per_axis, per_axis): Q⁻¹, which acts on Legendre coefficients.
    to_legendre: Floats  # Q
    upwind: Floats  # S
    inflow: Floats  # (per_axis,): Q⁻¹ ψ(0), the right-hand side from a unit of inflow.
    outflow: Floats  # (per_axis,): Qᵀ ψ(1), the polynomials' values at the high end.


@cache
def sweep_basis(per_axis: int, uses_schur: bool) -> SchurBasis:
    """The Schur basis of three or four polynomials if `uses_schur`, and otherwise Legendre's."""
    upwind = basis.upwind_matrix(per_axis)
    orthogonal = np.eye(per_axis)
    lengths = np.ones(per_axis)
    if uses_schur:
        # The eigenvalues furthest from the real axis come first. The transpose is for a lower S.
        typical = np.abs(np.linalg.eigvals(upwind).imag).mean()
        upper, orthogonal, _ = scipy.linalg.schur(upwind.T, sort=lambda _, b: abs(b) > typical)
        for first in range(0, per_axis - 1, PAIR):
            lengths[first + 1] = np.sqrt(-upper[first, first + 1] / upper[first + 1, first])
        upwind = upper.T * lengths / lengths[:, None]
    to_legendre = orthogonal * lengths
    to_schur = (orthogonal / lengths).T
    at_low_end, at_high_end = basis.traces(per_axis)
    tables = (to_schur, to_legendre, upwind, to_schur @ at_low_end, at_high_end @ to_legendre)
    return SchurBasis(*map(np.ascontiguousarray, tables))


@kernel_step
def _change_along(values: Any, matrix: Floats, per_axis: int, size: int, stride: int) -> None:
    """Multiply each line along one axis by the matrix. A line has three or four values."""
    for line in range(size // per_axis):
        start = line_start(line, per_axis, stride)
        first = values[start]
        second = values[start + stride]
        third = values[start + 2 * stride]
        last = values[start + (per_axis - 1) * stride]
        for k in range(per_axis):
            result = matrix[k, 0] * first + matrix[k, 1] * second + matrix[k, 2] * third
            if per_axis == MOST_PER_AXIS:
                result += matrix[k, 3] * last
            values[start + k * stride] = result


@helper
def change_basis(values: Any, matrix: Floats, per_axis: int, size: int) -> None:
    """Apply `to_schur` or `to_legendre` along every axis, to a cell's floats or vectors."""
    stride = np.intp(1)  # Not a literal, so that one compiled `_change_along` serves all axes.
    _change_along(values, matrix, per_axis, size, stride)
    _change_along(values, matrix, per_axis, size, stride * per_axis)
    if size > per_axis * per_axis:
        _change_along(values, matrix, per_axis, size, stride * per_axis * per_axis)
