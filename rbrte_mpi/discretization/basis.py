"""Legendre polynomials ψ_k = √(2k+1) P_k on the unit interval, where they are orthonormal.

The *moments* of a function on a cell are its coefficients in products of these. Moment 0 is the
cell's mean. `size` is the number of polynomials, one more than the degree.
"""

from functools import cache

import numpy as np
from numpy.polynomial import legendre

from rbrte_mpi.arrays import Floats
from rbrte_mpi.sides import Side


@cache
def gauss_rule(count: int) -> tuple[Floats, Floats]:
    """Points and weights on the unit interval."""
    points, weights = legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


def normalisation(size: int) -> Floats:
    return np.sqrt(2.0 * np.arange(size) + 1)


def values(size: int, points: Floats) -> Floats:
    """ψ_k at the points, (*points.shape, size)."""
    return legendre.legvander(2 * points - 1, size - 1) * normalisation(size)


def traces(size: int) -> Floats:
    """ψ_k at the low and the high end, (2, size)."""
    return np.array([(-1.0) ** np.arange(size), np.ones(size)]) * normalisation(size)


def differentiation(size: int) -> Floats:
    """The matrix ∫ ψ_k ψ_l', which takes a function's moments to those of its derivative."""
    row, column = np.indices((size, size))
    scale = normalisation(size)
    return 2 * np.outer(scale, scale) * ((column > row) & ((column - row) % 2 == 1))


def upwind_matrix(size: int) -> Floats:
    """d/dx on one cell with zero inflow at its low end."""
    low = traces(size)[0]
    return differentiation(size) + np.outer(low, low)


def triple_products(size: int) -> Floats:
    """∫ ψ_m ψ_k ψ_l, (2 size - 1, size, size). It vanishes for higher m."""
    points, weights = gauss_rule(2 * size)
    psi = values(2 * size - 1, points)
    return np.einsum("p,pm,pk,pl->mkl", weights, psi, psi[:, :size], psi[:, :size])


def nodal_moments(size: int) -> Floats:
    """Moments (rows) of the Lagrange polynomials on the Gauss–Lobatto points (columns)."""
    inner = legendre.Legendre.basis(size - 1).deriv().roots()
    return np.linalg.inv(values(size, (np.array([-1, *inner, 1]) + 1) / 2))


def lifted(matrix: Floats, size: int, dimension: int, axis: int) -> Floats:
    """A matrix on the moments along one axis, as one on all the moments of a cell."""
    return np.kron(np.kron(np.eye(size**axis), matrix), np.eye(size ** (dimension - 1 - axis)))


@cache
def trace_matrix(size: int, dimension: int, side: Side) -> Floats:
    return lifted(traces(size)[int(side.is_high)][:, None], size, dimension, side.axis)
