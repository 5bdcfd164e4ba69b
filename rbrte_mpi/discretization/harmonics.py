"""Real spherical harmonics with a mean square of 1, as far as a geometry's symmetry leaves them.

Those of order 1 are √3 times the velocities, in the order of the axes.
"""

import math
from functools import lru_cache

import numpy as np
from scipy.special import roots_legendre, sph_harm_y

from rbrte_mpi.arrays import Floats, Integers
from rbrte_mpi.discretization import basis
from rbrte_mpi.problem.expressions import tree as ex
from rbrte_mpi.problem.expressions.tree import Expression, multiply, number


def _indices(dimension: int, order: int) -> list[tuple[int, int]]:
    """(l, m), with a negative m for a sine. A slab has m = 0, and 2D those that are even in vz."""
    if dimension == 1:
        return [(n, 0) for n in range(order + 1)]
    every = (
        (n, m)
        for n in range(order + 1)
        for size in range(n, -1, -1)
        for m in dict.fromkeys((size, -size))
    )
    return [(n, m) for n, m in every if dimension == 3 or (n + m) % 2 == 0]


def harmonic_orders(dimension: int, order: int) -> Integers:
    return np.array([n for n, _ in _indices(dimension, order)])


def harmonics(dimension: int, order: int, velocities: Floats) -> Floats:
    """(harmonics, directions), at (3, directions) velocities."""
    if dimension == 1 or not order:
        return basis.values(order + 1, (velocities[0] + 1) / 2).T
    orders, turns = np.transpose(_indices(dimension, order))[:, :, None]
    polar, around = np.arccos(velocities[2].clip(-1, 1)), np.arctan2(velocities[1], velocities[0])
    values = sph_harm_y(orders, np.abs(turns), polar, around)
    scale = np.sqrt(4 * np.pi * (1 + (turns != 0))) * (-1.0) ** turns
    return np.where(orders == 0, 1, scale * np.where(turns < 0, values.imag, values.real))


@lru_cache(maxsize=1024)
def legendre_polynomial(order: int, cosine: Expression) -> Expression:
    """As a product over its roots, which keeps its digits at any order."""
    roots = roots_legendre(order)[0][(order + 1) // 2 :] if order else np.zeros(0)
    square = multiply(cosine, cosine)
    factors = [ex.subtract(square, number(root**2)) for root in roots]
    return multiply(number(1 / math.prod(1 - roots**2)), *factors, *[cosine] * (order % 2))
