"""Real spherical harmonics with a mean square of 1, as far as a geometry's symmetry leaves them.

A harmonic has an order l, that of its Legendre polynomial, and an azimuthal index m from -l to l.
It varies as cos(m φ) about the polar axis or, for a negative m, as sin(|m| φ).

- A slab's flux does not depend on the azimuth about x. It keeps m = 0, which is √(2l + 1) P_l(vx).
- A plane's flux is even in vz. It keeps the harmonics with an even l + m.

They are listed by rising order. Those of order 1 are √3 times the velocities, in the order of the
axes.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import roots_legendre, sph_harm_y

from rbrte_mpi.arrays import Floats, Integers
from rbrte_mpi.discretization import basis
from rbrte_mpi.problem.expressions.tree import ONE, Expression, multiply, number, subtract

# Enough for every order of several beams. It is limited, as one run may state many problems.
_CACHED_POLYNOMIALS = 1024


class _Harmonic(NamedTuple):
    order: int
    azimuthal_index: int


def _kept_harmonics(dimension: int, highest_order: int) -> list[_Harmonic]:
    """Within an order, m runs l, -l, l - 1, 1 - l, ..., 0. At order 1 that is vx, vy, vz."""
    if dimension == 1:
        return [_Harmonic(order, 0) for order in range(highest_order + 1)]
    kept = []
    for order in range(highest_order + 1):
        for azimuthal_index in range(order, -1, -1):
            is_odd_in_vz = (order + azimuthal_index) % 2 == 1
            if dimension == 2 and is_odd_in_vz:
                continue
            kept.append(_Harmonic(order, azimuthal_index))
            if azimuthal_index > 0:
                kept.append(_Harmonic(order, -azimuthal_index))
    return kept


def harmonic_orders(dimension: int, order: int) -> Integers:
    """The order l of each harmonic up to this order."""
    return np.array([harmonic.order for harmonic in _kept_harmonics(dimension, order)])


def harmonics(dimension: int, order: int, velocities: Floats) -> Floats:
    """The harmonics up to this order, (harmonics, directions), at (3, directions) velocities."""
    vx = velocities[0]
    if dimension == 1 or order == 0:  # These are the DG basis, moved from [0, 1] to [-1, 1].
        return basis.values(order + 1, (vx + 1) / 2).T
    _, vy, vz = velocities
    orders, azimuthal_indices = np.transpose(_kept_harmonics(dimension, order))[:, :, None]
    polar_angles = np.arccos(vz.clip(-1, 1))
    azimuths = np.arctan2(vy, vx)
    complex_values = sph_harm_y(orders, np.abs(azimuthal_indices), polar_angles, azimuths)
    real_values = np.where(azimuthal_indices < 0, complex_values.imag, complex_values.real)
    # SciPy's squares integrate to 1 over the sphere's 4π, and half of that is in each of the real
    # and the imaginary part unless m = 0. It also includes a sign (-1)^m, which is taken out here.
    inverse_mean_squares = np.where(azimuthal_indices == 0, 4 * np.pi, 8 * np.pi)
    scales = np.sqrt(inverse_mean_squares) * (-1.0) ** azimuthal_indices
    return np.where(orders == 0, 1, scales * real_values)  # Order 0 is exactly 1.


@lru_cache(maxsize=_CACHED_POLYNOMIALS)
def legendre_polynomial(order: int, cosine: Expression) -> Expression:
    """P_order(c) as Π (c² - r²) / (1 - r²) over its positive roots r, times c for an odd order.

    As a sum of powers it would cancel badly. As a product it keeps its digits at any order.
    """
    if order == 0:
        return ONE
    roots, _ = roots_legendre(order)
    positive_roots = roots[(order + 1) // 2 :]
    square = multiply(cosine, cosine)
    factors = [subtract(square, number(root**2)) for root in positive_roots]
    if order % 2 == 1:
        factors.append(cosine)
    return multiply(number(1 / math.prod(1 - positive_roots**2)), *factors)
