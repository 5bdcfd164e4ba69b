"""The part of a problem that fixes its unknowns: mesh, groups, directions and surfaces."""

from dataclasses import dataclass

from rbrte_mpi.arrays import AXES
from rbrte_mpi.problem.schema import AnglesTable
from rbrte_mpi.problem.surfaces import BeamDirection, Surface
from rbrte_mpi.sides import Side


@dataclass(frozen=True)
class Geometry:
    breaks: list[list[float]]  # For each axis, of the reference mesh.
    cell_counts: list[list[int]]  # In each interval between them.
    degree: int
    angles: AnglesTable
    surfaces: tuple[Surface, ...]  # For each side.
    beams: tuple[BeamDirection, ...] = ()
    groups: int = 1
    order: int = 0  # Of the scattering.

    @property
    def coordinates(self) -> tuple[str, ...]:
        return AXES[: len(self.breaks)]

    @property
    def mirrored_axes(self) -> list[int]:
        return sorted(
            {side.axis for side, x in zip(Side, self.surfaces, strict=False) if x.has_images}
        )

    @property
    def critical_cosines(self) -> list[float]:
        """Below which a side reflects totally. A slab's quadrature breaks there."""
        return sorted({(1 - x.index**-2) ** 0.5 for x in self.surfaces if x.index > 1})

    @property
    def harmonics(self) -> int:
        """Those up to the order that the symmetry leaves."""
        count = self.order + 1
        return (count, count * (count + 1) // 2, count**2)[len(self.breaks) - 1]
