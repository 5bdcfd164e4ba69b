"""The size of a problem and the memory that it needs, from its counts alone."""

import math
from dataclasses import dataclass

from rbrte_mpi.problem.expressions.tree import is_stepwise
from rbrte_mpi.problem.problem import Problem
from rbrte_mpi.transport.transfer_matrix import GroupPairs

_PROCESS = 280e6  # Python, the libraries and the compiler.
_LARGEST_DIRECT = 1e8  # cells · (unknowns in a cell)³; beyond it, iterating is faster.
_KRYLOV_VECTORS = 30
_EFFICIENT_DIRECTIONS = 32  # On a rank. With fewer, what every rank repeats takes over.


@dataclass(frozen=True)
class ProblemSize:
    problem: Problem
    cells: int
    moments: int
    directions: int  # Folded, and with the beams.
    unfolded: int  # As they are usually counted.

    @classmethod
    def of(cls, problem: Problem) -> "ProblemSize":
        geometry, angles = problem.geometry, problem.file.angles
        dimension, half = len(geometry.breaks), (angles.polar + 1) // 2
        unfolded = angles.polar * (angles.azimuthal or 1)
        if dimension == 1 and geometry.critical_cosines:
            unfolded = 2 * half * (1 + len(geometry.critical_cosines))
        folded = (angles.azimuthal or 0) * half if dimension == 2 else unfolded
        cells = math.prod(sum(counts) for counts in geometry.cell_counts)
        return cls(
            problem,
            cells,
            (geometry.degree + 1) ** dimension,
            folded + len(geometry.beams),
            unfolded,
        )

    @property
    def unknowns(self) -> int:
        return self.cells * self.moments * self.unfolded * self.problem.geometry.groups

    @property
    def method(self) -> str:
        """The solver's method, with "auto" resolved."""
        method, geometry = self.problem.file.solver.method, self.problem.geometry
        if method != "auto":
            return method
        work = self.cells * (self.moments * self.directions) ** 3
        is_small = len(geometry.breaks) == geometry.groups == 1 and work <= _LARGEST_DIRECT
        return "direct" if is_small else "gmres"

    @property
    def _family(self) -> int:
        """Mirror images, which stay on one rank."""
        return 2 ** len(self.problem.geometry.mirrored_axes)

    @property
    def useful_ranks(self) -> int:
        return -(-(self.directions - len(self.problem.geometry.beams)) // self._family)

    @property
    def efficient_ranks(self) -> int:
        """For one solve."""
        return 1 if self.method == "direct" else max(1, self.directions // _EFFICIENT_DIRECTIONS)

    def _own_directions(self, ranks: int) -> int:
        own = -(-self.useful_ranks // ranks) * self._family + len(self.problem.geometry.beams)
        return min(own, self.directions)

    def flux_bytes(self, ranks: int) -> float:
        """One angular flux on the rank with the most directions."""
        return (
            8.0
            * self._own_directions(ranks)
            * self.cells
            * self.moments
            * self.problem.geometry.groups
        )

    @property
    def state_bytes(self) -> float:
        """The unknowns of the iteration."""
        geometry = self.problem.geometry
        return (
            8.0
            * self.cells
            * self.moments
            * geometry.groups
            * (geometry.harmonics + len(geometry.beams))
        )

    def solve_bytes(self, ranks: int) -> float:
        """An estimate of one solve's peak on a rank."""
        problem, geometry = self.problem, self.problem.geometry
        dimension = len(geometry.breaks)
        size = geometry.degree + 1
        spatial = 8.0 * self.cells * self.moments
        fields = [reaction.field for reaction in problem.reactions]
        varying = sum(not all(is_stepwise(f, x) for x in geometry.coordinates) for f in fields)
        sections = 8.0 * self.cells * (2 * size - 1) ** dimension * (1 + len(fields))
        sections += spatial * self.moments * (varying + 3 * geometry.groups * bool(varying))
        piece = (
            min(self._own_directions(ranks) / 2**dimension, 128, max(2**28 / spatial, 16)) * spatial
        )
        on_every_rank = (
            sections + piece + 6 * self.state_bytes + spatial * (dimension + 4) * geometry.groups
        )
        block = max(x.stop - x.start for x in GroupPairs(geometry.groups, problem.materials).blocks)
        kept = geometry.groups if geometry.groups * spatial <= 1.6e8 else block
        nonzeros = self.cells * (geometry.degree * (size + 1) + (size == 1)) ** dimension
        diffusion = kept * (24.0 * self.cells * dimension * size**2 + 24 * nonzeros) + 36 * nonzeros
        shared = (diffusion + _KRYLOV_VECTORS * self.state_bytes * block / geometry.groups) / ranks
        if self.method == "direct":
            across = self.cells / max(map(sum, geometry.cell_counts))
            band = self.moments * self.directions * geometry.groups * across**0.5  # Of the LU.
            shared = spatial * self.directions * geometry.groups * (60 + 3 * band)
        elif problem.file.solver.dsa == "consistent":
            shared += kept * spatial * 60 * self.moments * math.log2(self.cells + 1)
        return _PROCESS + on_every_rank + shared
