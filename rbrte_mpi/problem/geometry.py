"""The part of a problem that fixes its unknowns: mesh, directions and mirrors."""

from dataclasses import dataclass

from rbrte_mpi.problem.schema import AnglesTable


@dataclass(frozen=True)
class Geometry:
    breaks: list[list[float]]  # For each axis.
    cell_counts: list[list[int]]  # In each interval between them.
    degree: int
    angles: AnglesTable
    reflecting: tuple[bool, ...]  # For each side.

    @property
    def coordinates(self) -> tuple[str, ...]:
        return ("x", "y")[: len(self.breaks)]
