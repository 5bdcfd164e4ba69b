"""Discrete ordinates."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import roots_legendre

from rbrte_mpi.arrays import Floats, Integers
from rbrte_mpi.problem.geometry import Geometry
from rbrte_mpi.problem.surfaces import BeamDirection, mirror_image


@dataclass(frozen=True)
class Quadrature:
    """Directions. In 2D, vz and -vz carry the same flux and are folded into one."""

    velocities: Floats  # (3, directions). A slab has only vx.
    weights: Floats  # They sum to 1, beams aside.
    multiplicities: Floats  # How many unfolded directions each one stands for.
    mirrors: Integers  # (3, directions): the direction with the opposite velocity along each axis.

    def __len__(self) -> int:
        return len(self.weights)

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

    def with_beams(self, beams: Sequence[BeamDirection]) -> "Quadrature":
        """They come last, with weight 1. One whose image is not among them counts as its own."""
        numbers = {beam: len(self) + index for index, beam in enumerate(beams)}
        mirrors = [
            [numbers.get(mirror_image(x, axis), numbers[x]) for x in beams] for axis in range(3)
        ]
        return Quadrature(
            np.hstack([self.velocities, np.reshape([x.velocity for x in beams], (-1, 3)).T]),
            np.append(self.weights, np.ones(len(beams))),
            np.append(self.multiplicities, np.ones(len(beams))),
            np.hstack([self.mirrors, np.array(mirrors, int)]),
        )


def _gauss_legendre(count: int) -> tuple[Floats, Floats]:
    """Exactly symmetric, with weights that sum to 1."""
    points, weights = roots_legendre(count)
    return (points - points[::-1]) / 2, (weights + weights[::-1]) / (2 * weights.sum())


def slab_quadrature(count: int, double_gauss: bool, breaks: Sequence[float] = ()) -> Quadrature:
    """With `breaks`, each piece of the cosines from 0 to 1 has as many points as a half would."""
    if double_gauss or breaks:
        unit, shares = _gauss_legendre((count + 1) // 2)
        ends = np.array([0, *breaks, 1])
        half = (ends[:-1, None] + np.diff(ends)[:, None] * (unit + 1) / 2).ravel()
        weights = np.outer(np.diff(ends), shares).ravel() / 2
        points, weights = np.append(-half[::-1], half), np.append(weights[::-1], weights)
    else:
        points, weights = _gauss_legendre(count)
    index = np.arange(len(points))
    mirrors = np.array([index[::-1], index, index])
    return Quadrature(np.outer([1, 0, 0], points) + 0.0, weights, np.ones(len(index)), mirrors)


def chebyshev_legendre(azimuthal: int, polar: int, folded: bool) -> Quadrature:
    cosines, polar_weights = (values[polar // 2 * folded :] for values in _gauss_legendre(polar))
    multiplicities = np.where(cosines > 0, 1.0 + folded, 1.0)
    k = np.arange(azimuthal)
    mirrors = np.array([(azimuthal // 2 - 1 - k) % azimuthal, azimuthal - 1 - k])
    angles = (2 * k + 1) * np.pi / azimuthal
    # Averaging with the mirror images makes the symmetry exact, and vx exactly 0 along the y axis.
    plane = np.array([np.cos(angles), np.sin(angles)])
    for axis, mirror in enumerate(mirrors):
        signs = np.where(np.arange(2) == axis, -1.0, 1.0)[:, None]
        plane = (plane + signs * plane[:, mirror]) / 2
    numbers = np.arange(azimuthal * len(cosines)).reshape(azimuthal, -1)
    in_plane = (plane[:, :, None] * np.sqrt(1 - cosines**2)).reshape(2, -1)
    return Quadrature(
        np.vstack([in_plane, np.tile(cosines, azimuthal)]),
        np.tile(polar_weights * multiplicities / azimuthal, azimuthal),
        np.tile(multiplicities, azimuthal),
        np.array([*numbers[mirrors], numbers if folded else numbers[:, ::-1]]).reshape(3, -1),
    )


def quadrature_of(geometry: Geometry) -> Quadrature:
    """Without the beams."""
    angles = geometry.angles
    if angles.azimuthal is None:
        return slab_quadrature(
            angles.polar, angles.rule == "double-gauss", geometry.critical_cosines
        )
    return chebyshev_legendre(angles.azimuthal, angles.polar, len(geometry.breaks) == 2)
