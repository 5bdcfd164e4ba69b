"""Discrete ordinates: the directions, and the weights that average over them.

A slab has a Gauss–Legendre rule in the cosine to its normal. Planes and volumes have the
Chebyshev–Legendre product rule, as in Matsuda, Chen, Cheng and Li, "Reduced Basis Methods for
Parametric Steady-State Radiative Transfer Equation". Its equally spaced azimuths may give way to
Gauss points in each quadrant. Those gather near the axes, and so serve a duct that runs along one.

Each rule is symmetric to the bit, so that a mirror sends every direction to another one exactly.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import roots_legendre

from rbrte_mpi.arrays import Floats, Integers
from rbrte_mpi.problem.geometry import Geometry
from rbrte_mpi.problem.schema import AnglesTable
from rbrte_mpi.problem.surfaces import BeamDirection, mirror_image

_LEFT_OUT = -1  # In `mirrors`, for an image that is not among the directions.


@dataclass(frozen=True)
class Quadrature:
    """A set of directions. In 2D, vz and -vz carry the same flux and are folded into one."""

    velocities: Floats  # (3, directions). A slab has only vx.
    weights: Floats  # (directions,). They sum to 1, beams aside.
    multiplicities: Floats  # (directions,): how many unfolded directions each one stands for.
    mirrors: Integers  # (3, directions): the direction with the opposite velocity along each axis.

    def __len__(self) -> int:
        return len(self.weights)

    def take(self, chosen: Integers) -> "Quadrature":
        """A subset in a new order. A mirror image that is left out becomes -1."""
        new_index = np.full(len(self), _LEFT_OUT)
        new_index[chosen] = np.arange(len(chosen))
        return Quadrature(
            velocities=np.ascontiguousarray(self.velocities[:, chosen]),
            weights=self.weights[chosen],
            multiplicities=self.multiplicities[chosen],
            mirrors=new_index[self.mirrors[:, chosen]],
        )

    def with_beams(self, beams: Sequence[BeamDirection]) -> "Quadrature":
        """These directions, and after them one of weight 1 for each uncollided beam.

        A beam whose mirror image is not among the beams counts as its own image.
        """
        index_of = {beam: len(self) + position for position, beam in enumerate(beams)}
        beam_mirrors = np.empty((3, len(beams)), int)
        for axis in range(3):
            for position, beam in enumerate(beams):
                image = mirror_image(beam, axis)
                beam_mirrors[axis, position] = index_of.get(image, index_of[beam])
        beam_velocities = np.reshape([beam.velocity for beam in beams], (-1, 3)).T
        return Quadrature(
            velocities=np.hstack([self.velocities, beam_velocities]),
            weights=np.append(self.weights, np.ones(len(beams))),
            multiplicities=np.append(self.multiplicities, np.ones(len(beams))),
            mirrors=np.hstack([self.mirrors, beam_mirrors]),
        )


def _gauss_legendre(count: int) -> tuple[Floats, Floats]:
    """Rising points in (-1, 1), made exactly symmetric, and weights that sum to 1."""
    points, weights = roots_legendre(count)
    symmetric_points = (points - points[::-1]) / 2
    symmetric_weights = (weights + weights[::-1]) / (2 * weights.sum())
    return symmetric_points, symmetric_weights


def _piecewise_gauss(points_per_piece: int, breaks: Sequence[float]) -> tuple[Floats, Floats]:
    """A Gauss rule on each piece of the cosines from 0 to 1, and the mirror image of them all."""
    unit_points, unit_weights = _gauss_legendre(points_per_piece)
    ends = np.array([0, *breaks, 1])
    lengths = np.diff(ends)
    cosines = (ends[:-1, None] + lengths[:, None] * (unit_points + 1) / 2).ravel()
    weights = np.outer(lengths, unit_weights).ravel() / 2
    return np.append(-cosines[::-1], cosines), np.append(weights[::-1], weights)


def slab_quadrature(count: int, double_gauss: bool, breaks: Sequence[float] = ()) -> Quadrature:
    """`count` rising cosines: one Gauss rule from -1 to 1 or, for `double_gauss`, one on each half.

    The flux at a surface jumps at a cosine of 0, which a rule for each half integrates better. It
    also jumps at the critical cosines of total reflection, which are the `breaks`. With those,
    each piece of the cosines from 0 to 1 has as many points as a half would.
    """
    if double_gauss or breaks:
        points_per_half = (count + 1) // 2
        cosines, weights = _piecewise_gauss(points_per_half, breaks)
    else:
        cosines, weights = _gauss_legendre(count)
    velocities = np.zeros((3, len(cosines)))
    velocities[0] += cosines
    index = np.arange(len(cosines))
    return Quadrature(
        velocities=velocities,
        weights=weights,
        multiplicities=np.ones(len(cosines)),
        mirrors=np.array([index[::-1], index, index]),
    )


def _azimuth_rule(count: int, is_gauss: bool) -> tuple[Floats, Floats]:
    """Rising angles around the circle, and their weights, which are 1 on average."""
    if not is_gauss:
        return (2 * np.arange(count) + 1) * np.pi / count, np.ones(count)
    points, weights = _gauss_legendre(count // 4)
    quarter_turns = np.add.outer(np.arange(4), (points + 1) / 2).ravel()
    return quarter_turns * np.pi / 2, np.tile(weights * len(weights), 4)


def _on_circle(angles: Floats) -> tuple[Floats, Integers]:
    """The cosine and the sine of a symmetric rule's angles, and their images along x and y.

    Both arrays are (2, angles). Their number is even, or else there would be no images along x.
    """
    count = len(angles)
    index = np.arange(count)
    images_along_x = (count // 2 - 1 - index) % count  # The angle π - φ.
    images_along_y = count - 1 - index  # The angle 2π - φ.
    mirrors = np.array([images_along_x, images_along_y])
    circle = np.array([np.cos(angles), np.sin(angles)])
    # Averaging with the mirror images makes the symmetry exact, and vx exactly 0 along the y axis.
    for axis, images in enumerate(mirrors):
        reflected = circle[:, images]
        reflected[axis] = -reflected[axis]
        circle = (circle + reflected) / 2
    return circle, mirrors


def product_quadrature(angles: AnglesTable, folded: bool) -> Quadrature:
    """The azimuths φ, times Gauss–Legendre polar cosines ξ, which run fastest.

    A direction is (cos φ √(1 - ξ²), sin φ √(1 - ξ²), ξ). A `folded` rule, for 2D, keeps only
    ξ ≥ 0, and each ξ > 0 takes the weight of -ξ too.
    """
    azimuthal, polar = angles.azimuthal, angles.polar_count
    assert azimuthal is not None
    cosines, polar_weights = _gauss_legendre(polar)
    if folded:
        cosines = cosines[polar // 2 :]
        polar_weights = polar_weights[polar // 2 :]
        multiplicities = np.where(cosines > 0, 2.0, 1.0)
    else:
        multiplicities = np.ones(polar)
    azimuths, azimuth_weights = _azimuth_rule(azimuthal, angles.has_gauss_azimuths)
    circle, azimuth_mirrors = _on_circle(azimuths)
    sines = np.sqrt(1 - cosines**2)
    in_plane = (circle[:, :, None] * sines).reshape(2, -1)
    index = np.arange(azimuthal * len(cosines)).reshape(azimuthal, len(cosines))
    images_along_x, images_along_y = index[azimuth_mirrors]
    images_along_z = index if folded else index[:, ::-1]
    return Quadrature(
        velocities=np.vstack([in_plane, np.tile(cosines, azimuthal)]),
        weights=np.outer(azimuth_weights, polar_weights * multiplicities / azimuthal).ravel(),
        multiplicities=np.tile(multiplicities, azimuthal),
        mirrors=np.array([images_along_x, images_along_y, images_along_z]).reshape(3, -1),
    )


def quadrature_of(geometry: Geometry) -> Quadrature:
    """The rule that a problem's [angles] ask for, without the beams."""
    angles = geometry.angles
    if angles.azimuthal is None:
        is_double_gauss = angles.rule == "double-gauss"
        return slab_quadrature(angles.polar_count, is_double_gauss, geometry.critical_cosines)
    dimension = len(geometry.breaks)
    return product_quadrature(angles, folded=dimension == 2)
