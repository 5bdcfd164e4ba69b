"""The size of a problem and the memory that it needs, from its counts alone."""

import math
from dataclasses import dataclass

from rbrte_mpi.problem.expressions.tree import is_stepwise
from rbrte_mpi.problem.problem import Problem

_PROCESS = 300e6  # Python, the libraries and the compiler.
_LARGEST_DIRECT = 1e8  # cells · (unknowns in a cell)³; beyond it, iterating is faster.


@dataclass(frozen=True)
class Sizes:
    problem: Problem
    cells: int
    moments: int
    directions: int  # Folded.
    unknowns: int  # Before folding, as they are usually counted.

    @classmethod
    def of(cls, problem: Problem) -> "Sizes":
        angles = problem.file.angles
        cells = math.prod(sum(counts) for counts in problem.cell_counts)
        moments = (problem.file.mesh.degree + 1) ** len(problem.breaks)
        folded = angles.azimuthal * ((angles.polar + 1) // 2) if angles.azimuthal else angles.polar
        unknowns = cells * moments * angles.polar * (angles.azimuthal or 1)
        return cls(problem, cells, moments, folded, unknowns)

    @property
    def method(self) -> str:
        """The solver's method, with "auto" resolved."""
        method = self.problem.file.solver.method
        if method != "auto":
            return method
        work = self.cells * (self.moments * self.directions) ** 3
        return "direct" if len(self.problem.breaks) == 1 and work <= _LARGEST_DIRECT else "gmres"

    @property
    def _family(self) -> int:
        """Mirror images, which stay on one rank."""
        reflecting = self.problem.reflecting
        return 2 ** (any(reflecting[:2]) + any(reflecting[2:]))

    @property
    def useful_ranks(self) -> int:
        return -(-self.directions // self._family)

    def flux_bytes(self, ranks: int) -> float:
        """One angular flux on the rank with the most directions."""
        directions = min(-(-self.useful_ranks // ranks) * self._family, self.directions)
        return 8.0 * directions * self.cells * self.moments

    def solve_bytes(self, ranks: int) -> float:
        """An estimate of one solve's peak on a rank."""
        spatial = 8.0 * self.cells * self.moments
        coordinates = self.problem.coordinates
        varies = not all(
            is_stepwise(f, x) for f in self.problem.fields.values() for x in coordinates
        )
        on_every_rank = spatial * (30 + 3 * self.moments * varies)
        # The diffusion matrix in NumPy and PETSc, its hierarchy, and the Krylov vectors.
        shared = spatial * (80 + 16 * self.moments) / ranks
        if self.method == "direct":
            across = min(map(sum, self.problem.cell_counts)) if len(coordinates) == 2 else 1
            band = self.moments * self.directions * across**0.5  # Of the LU factors.
            shared = spatial * self.directions * (60 + 3 * band)
        elif self.problem.file.solver.dsa == "consistent":
            shared += spatial * 60 * self.moments * math.log2(self.cells + 1)
        return _PROCESS + self.flux_bytes(ranks) + on_every_rank + shared
