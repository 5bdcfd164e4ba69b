"""A discretisation in the form in which it is refined, and what a solve on it costs.

A `Level` lists every mesh line by its reference coordinate. `Level.problem` turns it back into the
break points and counts of a problem file, so a level is solved exactly as a user's own would be.
Nothing here is collective.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.discretization.mesh import Mesh
from rbrte_mpi.full_order.problem_size import ProblemSize
from rbrte_mpi.problem.discretization import Discretization, as_stated, carrying
from rbrte_mpi.problem.expressions import tree as ex
from rbrte_mpi.problem.expressions.tree import multiply, number
from rbrte_mpi.problem.problem import Problem
from rbrte_mpi.problem.schema import AnglesTable, MeshTable
from rbrte_mpi.problem.stretching import MovingAxis
from rbrte_mpi.solvers.two_grid import LEAST_DIRECTIONS

HIGHEST_DEGREE = 3
# No cell is made narrower than this share of its axis's largest coordinate. The width of such a
# cell still has seven digits.
NARROWEST = 1e-9
_SAME_WIDTH = 1e-12  # Of the largest coordinate: neighbours that differ by less share an interval.

# The diffusion correction and GMRES cost each unknown about as much as so many directions do.
_DIRECTIONS_OF_OVERHEAD = 64
# So many angular moments double the cost of a sweep.
_MOMENTS_PER_SWEEP = 8
# Typical iterations of a solve, with the last sweep, which reads the outputs.
_ITERATIONS_OF_ABSORBER = 3
_ITERATIONS_OF_TWO_GRIDS = 9
_ITERATIONS_OF_GMRES = 20


@dataclass(frozen=True)
class Level:
    """A mesh and directions. `angles.order` is the order of scattering that is kept."""

    lines: tuple[Floats, ...]  # For each axis.
    degree: int
    angles: AnglesTable

    @classmethod
    def of(cls, problem: Problem) -> "Level":
        geometry = problem.geometry
        mesh = Mesh.graded(geometry.breaks, geometry.cell_counts, geometry.degree)
        angles = geometry.angles.model_copy(update={"order": geometry.order})
        return cls(mesh.lines, geometry.degree, angles)

    @property
    def dimension(self) -> int:
        return len(self.lines)

    @property
    def order(self) -> int:
        return self.angles.order or 0

    @property
    def shape(self) -> list[int]:
        """The number of cells along each axis."""
        return [len(lines) - 1 for lines in self.lines]

    def with_angles(self, **changes: object) -> "Level":
        return replace(self, angles=self.angles.model_copy(update=changes))

    def with_order(self, order: int, problem: Problem) -> "Level":
        """With that order, as far as the problem needs it, and with directions that carry it."""
        return replace(self, angles=carrying(self.angles, int(min(order, problem.needed_order))))

    def split(self, marks: list[np.ndarray] | None = None) -> "Level":
        """With the marked layers of cells along each axis halved, by default all of them."""
        refined = []
        for axis, lines in enumerate(self.lines):
            is_split = np.diff(lines) > 2 * NARROWEST * np.abs(lines).max()
            if marks is not None:
                is_split &= marks[axis]
            middles = (lines[:-1] + lines[1:]) / 2
            refined.append(np.union1d(lines, middles[is_split]))
        return replace(self, lines=tuple(refined))

    def problem(self, problem: Problem) -> Problem:
        """The problem on this level. Where its sizes vary, the level must have its break points."""
        keys: dict[str, object] = {"degree": self.degree}
        for axis, lines in zip(problem.axes, self.lines, strict=True):
            keys[axis.name], keys[f"n{axis.name}"] = _intervals(axis, lines)
        return problem.discretized(Discretization(MeshTable.model_validate(keys), self.angles))


def _intervals(axis: MovingAxis, lines: Floats) -> tuple[list[float | str], list[int]]:
    """The break points and the counts that give these lines, with a run of equal cells in each."""
    is_break = np.isin(lines, axis.breaks)
    is_break[1:-1] |= np.abs(np.diff(lines, 2)) > _SAME_WIDTH * axis.extent
    numbers = np.flatnonzero(is_break)
    return [_break_point(axis, line) for line in lines[numbers].tolist()], np.diff(numbers).tolist()


def _break_point(axis: MovingAxis, coordinate: float) -> float | str:
    """The place that has this reference coordinate, and keeps its share of its interval."""
    if not axis.moves:
        return coordinate
    interval = int(np.searchsorted(axis.breaks, coordinate, side="right")) - 1
    start = axis.stated[interval]
    if coordinate == axis.breaks[interval]:
        return as_stated(start)
    low, high = axis.breaks[interval : interval + 2]
    length = ex.subtract(axis.stated[interval + 1], start)
    return as_stated(ex.add(start, multiply(number((coordinate - low) / (high - low)), length)))


def work(problem: Problem) -> float:
    """The cost of one iteration, in unknowns of an isotropic sweep. A core does about 4e8 a second.

    It stands in for a clock, which would make a result depend on the machine.
    """
    size = ProblemSize.of(problem)
    geometry = problem.geometry
    per_direction = 1 + (geometry.harmonic_count - 1) / _MOMENTS_PER_SWEEP
    per_unknown = size.directions * per_direction + _DIRECTIONS_OF_OVERHEAD
    return size.cells * size.basis_size * geometry.groups * per_unknown


def solve_work(problem: Problem) -> float:
    """The cost of a whole solve, by the iterations that a problem of its kind typically takes."""
    scatters = any(material.scattering.any() for material in problem.materials)
    if not scatters:
        return _ITERATIONS_OF_ABSORBER * work(problem)
    has_two_grids = ProblemSize.of(problem).directions >= LEAST_DIRECTIONS
    return (_ITERATIONS_OF_TWO_GRIDS if has_two_grids else _ITERATIONS_OF_GMRES) * work(problem)


def describe(problem: Problem) -> str:
    """A problem's counts in words, as in "40 × 20 cells of degree 2 and 32 × 8 directions"."""
    geometry = problem.geometry
    angles = geometry.angles
    cells = " × ".join(str(sum(counts)) for counts in geometry.cell_counts)
    directions = " × ".join(str(count) for count in (angles.azimuthal, angles.polar) if count)
    text = f"{cells} cells of degree {geometry.degree} and {directions} directions"
    if math.isfinite(problem.needed_order) and geometry.order == problem.needed_order:
        return text
    return f"{text}, to order {geometry.order}"


def has_slanted_shadow(problem: Problem) -> bool:
    """Whether the edges of a beam cross the cells at a slant, where no mesh line follows."""
    if len(problem.axes) == 1:
        return False
    return any(np.count_nonzero(beam.velocity) > 1 for beam in problem.geometry.beams)
