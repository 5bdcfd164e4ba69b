"""Discrete ordinates."""

from dataclasses import dataclass

import numpy as np
from scipy.special import roots_legendre

from rbrte_mpi.arrays import Floats, Integers


@dataclass(frozen=True)
class Quadrature:
    """Directions, with ξ and -ξ folded into one in 2D, where they carry the same flux."""

    velocities: Floats  # (2, directions): vx and vy.
    weights: Floats  # They sum to 1.
    multiplicities: Floats  # How many unfolded directions each one stands for.
    mirrors: (
        Integers  # (2, directions): the direction with the opposite vx, and with the opposite vy.
    )

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def table(self) -> Floats:
        """(directions, 3): vx, vy and the weight."""
        return np.column_stack([*self.velocities, self.weights])

    def take(self, chosen: Integers) -> "Quadrature":
        """A subset in a new order. A mirror image that is left out becomes -1."""
        position = np.full(len(self), -1)
        position[chosen] = np.arange(len(chosen))
        return Quadrature(
            np.ascontiguousarray(self.velocities[:, chosen]),
            self.weights[chosen],
            self.multiplicities[chosen],
            position[self.mirrors[:, chosen]],
        )


def _gauss_legendre(count: int) -> tuple[Floats, Floats]:
    """Exactly symmetric, with weights that sum to 1."""
    points, weights = roots_legendre(count)
    return (points - points[::-1]) / 2, (weights + weights[::-1]) / (2 * weights.sum())


def slab_quadrature(count: int, double_gauss: bool) -> Quadrature:
    points, weights = _gauss_legendre(count // 2 if double_gauss else count)
    if double_gauss:
        points, weights = np.append(points - 1, points + 1) / 2, np.tile(weights, 2) / 2
    index = np.arange(count)
    mirrors = np.array([index[::-1], index])
    return Quadrature(np.array([points, 0 * points]), weights, np.ones(count), mirrors)


def chebyshev_legendre(azimuthal: int, polar: int) -> Quadrature:
    cosines, polar_weights = (values[polar // 2 :] for values in _gauss_legendre(polar))
    multiplicities = np.where(cosines > 0, 2.0, 1.0)
    k = np.arange(azimuthal)
    mirrors = np.array([(azimuthal // 2 - 1 - k) % azimuthal, azimuthal - 1 - k])
    angles = (2 * k + 1) * np.pi / azimuthal
    # Averaging with the mirror images makes the symmetry exact, and vx exactly 0 along the y axis.
    plane = np.array([np.cos(angles), np.sin(angles)])
    for axis, mirror in enumerate(mirrors):
        signs = np.where(np.arange(2) == axis, -1.0, 1.0)[:, None]
        plane = (plane + signs * plane[:, mirror]) / 2
    levels = len(cosines)
    return Quadrature(
        (plane[:, :, None] * np.sqrt(1 - cosines**2)).reshape(2, -1),
        np.tile(polar_weights * multiplicities / azimuthal, azimuthal),
        np.tile(multiplicities, azimuthal),
        (mirrors[:, :, None] * levels + np.arange(levels)).reshape(2, -1),
    )
