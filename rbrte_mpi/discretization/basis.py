"""The DG basis: Legendre polynomials ψ_k(x) = √(2k + 1) P_k(2x - 1) on the unit interval.

They are orthonormal there, so a cell's mass matrix is its volume times the identity. In more
dimensions the basis is their products, with the last axis running fastest. The *DG coefficients*
of a function on a cell are its coefficients in that basis. Coefficient 0 is the cell's mean.

`size` is the number of polynomials along one axis, one more than the degree.
"""

from functools import cache

import numpy as np
from numpy.polynomial import legendre

from rbrte_mpi.arrays import Floats
from rbrte_mpi.sides import Side


@cache
def gauss_rule(count: int) -> tuple[Floats, Floats]:
    """Gauss–Legendre points and weights on the unit interval, exact up to degree 2 count - 1."""
    points, weights = legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


def normalisation(size: int) -> Floats:
    """The factors √(2k + 1) of the ψ_k."""
    return np.sqrt(2.0 * np.arange(size) + 1)


def values(size: int, points: Floats) -> Floats:
    """ψ_k at points of the unit interval, (*points.shape, size)."""
    return legendre.legvander(2 * points - 1, size - 1) * normalisation(size)


def traces(size: int) -> Floats:
    """ψ_k at the low and the high end, (2, size), from P_k(-1) = (-1)^k and P_k(1) = 1."""
    at_low_end = (-1.0) ** np.arange(size)
    at_high_end = np.ones(size)
    return np.array([at_low_end, at_high_end]) * normalisation(size)


def differentiation(size: int) -> Floats:
    """The matrix ∫ ψ_k ψ_l', which takes a function's coefficients to those of its derivative.

    P_l' is the sum of (2k + 1) P_k over k = l - 1, l - 3, and so on. The factor 2 comes from
    the unit interval, which is half as long as that of the P_k.
    """
    row, column = np.indices((size, size))
    is_in_derivative = (column > row) & ((column - row) % 2 == 1)
    scale = normalisation(size)
    return np.where(is_in_derivative, 2 * np.outer(scale, scale), 0.0)


def upwind_matrix(size: int) -> Floats:
    """d/dx on one cell with zero inflow at its low end: ∫ ψ_k ψ_l' + ψ_k(0) ψ_l(0).

    The second term is the jump from the upwind value, zero, to the cell's own.
    """
    at_low_end, _ = traces(size)
    return differentiation(size) + np.outer(at_low_end, at_low_end)


def triple_products(size: int) -> Floats:
    """∫ ψ_m ψ_k ψ_l, (2 size - 1, size, size).

    It vanishes for higher m, as ψ_k ψ_l has at most the degree 2 size - 2. So that many
    coefficients of a cross section give its matrix exactly.
    """
    points, weights = gauss_rule(2 * size)
    psi = values(2 * size - 1, points)
    return np.einsum("p,pm,pk,pl->mkl", weights, psi, psi[:, :size], psi[:, :size])


def nodal_coefficients(size: int) -> Floats:
    """DG coefficients (rows) of the Lagrange polynomials on the Gauss–Lobatto points (columns).

    Those points are the two ends, and the extremes of the highest Legendre polynomial.
    """
    extremes = legendre.Legendre.basis(size - 1).deriv().roots()
    nodes = (np.array([-1, *extremes, 1]) + 1) / 2
    return np.linalg.inv(values(size, nodes))


def lifted(matrix: Floats, size: int, dimension: int, axis: int) -> Floats:
    """A matrix on the coefficients along one axis, as I ⊗ matrix ⊗ I on all those of a cell."""
    earlier_axes = np.eye(size**axis)
    later_axes = np.eye(size ** (dimension - 1 - axis))
    return np.kron(np.kron(earlier_axes, matrix), later_axes)


@cache
def trace_matrix(size: int, dimension: int, side: Side) -> Floats:
    """Takes a cell's coefficients (rows) to those of its trace on that side (columns)."""
    at_low_end, at_high_end = traces(size)
    trace = at_high_end if side.is_high else at_low_end
    return lifted(trace[:, None], size, dimension, side.axis)
