"""The part of a problem that fixes its unknowns: mesh, groups, directions and surfaces."""

from dataclasses import dataclass

from rbrte_mpi.arrays import AXES
from rbrte_mpi.problem.schema import AnglesTable
from rbrte_mpi.problem.surfaces import BeamDirection, Surface, mirrored_axes
from rbrte_mpi.sides import Side


@dataclass(frozen=True)
class Geometry:
    """All that is needed to build the mesh and the directions. No cross section is in it.

    Attributes:
        breaks: For each axis, the break points of the reference mesh.
        cell_counts: For each axis, the number of equal cells in each interval between them.
        degree: Of the DG polynomials, in each coordinate.
        angles: The table [angles], as it is stated.
        surfaces: One for each side, in the order of `Side`.
        beams: The directions of the uncollided beams, with their mirror images.
        groups: The number of energy groups.
        order: The highest order of scattering that is kept.
    """

    breaks: list[list[float]]
    cell_counts: list[list[int]]
    degree: int
    angles: AnglesTable
    surfaces: tuple[Surface, ...]
    beams: tuple[BeamDirection, ...] = ()
    groups: int = 1
    order: int = 0

    @property
    def coordinates(self) -> tuple[str, ...]:
        """The names of the axes that the domain has."""
        return AXES[: len(self.breaks)]

    @property
    def mirrored_axes(self) -> list[int]:
        """The axes across which some side reflects as a mirror does, wholly or in part."""
        return mirrored_axes(self.surfaces)

    @property
    def refractive_indices(self) -> dict[Side, float]:
        """Those of the sides that refract, relative to the outside."""
        surfaces = zip(Side, self.surfaces, strict=False)
        return {side: surface.index for side, surface in surfaces if surface.index != 1}

    @property
    def critical_cosines(self) -> list[float]:
        """The cosines below which some side reflects totally, in rising order.

        By Snell's law that is √(1 − 1/n²), for a relative index n above 1. The flux jumps there,
        so a slab's quadrature breaks at each.
        """
        indices = [surface.index for surface in self.surfaces if surface.index > 1]
        return sorted({(1 - index**-2) ** 0.5 for index in indices})

    @property
    def harmonic_count(self) -> int:
        """The number of spherical harmonics up to `order` that the geometry's symmetry leaves.

        Of the 2l + 1 of order l, a slab needs the one that is symmetric about x, and 2D the l + 1
        that are even in vz.
        """
        orders = self.order + 1
        dimension = len(self.breaks)
        if dimension == 1:
            return orders
        if dimension == 2:
            return orders * (orders + 1) // 2
        return orders**2
