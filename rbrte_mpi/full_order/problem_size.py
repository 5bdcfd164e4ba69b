"""The size of a problem, and the memory that one solve needs, from its counts alone.

Nothing is built here, so a problem that is far too large gets an error and does not fill the node.
The memory is an estimate: it counts the large arrays, and `scripts/benchmark` compares it with the
measured peak.
"""

import math
from dataclasses import dataclass

from rbrte_mpi.problem.expressions.tree import ZERO, is_stepwise
from rbrte_mpi.problem.problem import Problem
from rbrte_mpi.sides import Side
from rbrte_mpi.solvers.diffusion.store import MOST_KEPT
from rbrte_mpi.solvers.iterative import Method
from rbrte_mpi.transport.group_pairs import GroupPairs
from rbrte_mpi.transport.sweep.sweeper import BUNDLE

_DOUBLE = 8.0  # Bytes.
PROCESS_BYTES = 280e6  # Python, the libraries and the compiler.
_KRYLOV_VECTORS = 30  # A typical solve's steps of GMRES.
_STATE_COPIES = 6  # The state, the sources, the sweep's sums and the temporaries of an iteration.
# A tally is shown the angular flux in pieces of up to so many bytes, but of at least 16 directions.
_PIECE_BYTES = 2**28
_LEAST_PIECE_DIRECTIONS = 16

# A slab's LU takes about cells · (unknowns in a cell)³ operations. Beyond this, sweeps are faster.
_LARGEST_DIRECT_WORK = 1e8
_EFFICIENT_DIRECTIONS = 32  # On a rank. With fewer, what every rank repeats takes over.


@dataclass(frozen=True)
class ProblemSize:
    """The counts of a problem's discretisation."""

    problem: Problem
    cells: int
    basis_size: int  # DG coefficients in a cell.
    directions: int  # Those that are swept: with 2D's two hemispheres folded, and with the beams.
    unfolded: int  # Directions as they are usually counted.

    @classmethod
    def of(cls, problem: Problem) -> "ProblemSize":
        geometry = problem.geometry
        dimension = len(geometry.breaks)
        polar, azimuthal = geometry.angles.polar_count, geometry.angles.azimuthal or 1
        in_hemisphere = math.ceil(polar / 2)
        unfolded = polar * azimuthal
        if dimension == 1 and geometry.critical_cosines:
            # The rule is repeated in each piece between the critical angles.
            unfolded = 2 * in_hemisphere * (1 + len(geometry.critical_cosines))
        diffuse = azimuthal * in_hemisphere if dimension == 2 else unfolded
        return cls(
            problem,
            cells=math.prod(sum(counts) for counts in geometry.cell_counts),
            basis_size=(geometry.degree + 1) ** dimension,
            directions=diffuse + len(geometry.beams),
            unfolded=unfolded,
        )

    @property
    def unknowns(self) -> int:
        """Those of the angular flux, as they are usually counted."""
        return self.cells * self.basis_size * self.unfolded * self.problem.geometry.groups

    @property
    def method(self) -> Method:
        """The solver's method. "auto" is direct for a small slab in one group, and else GMRES."""
        stated = self.problem.file.solver.method
        if stated != "auto":
            return Method(stated)
        geometry = self.problem.geometry
        is_grey_slab = len(geometry.breaks) == 1 and geometry.groups == 1
        work = self.cells * (self.basis_size * self.directions) ** 3
        return Method.DIRECT if is_grey_slab and work <= _LARGEST_DIRECT_WORK else Method.GMRES

    @property
    def _mirror_images(self) -> int:
        """The directions in a set of mirror images, which stays on one rank."""
        return 2 ** len(self.problem.geometry.mirrored_axes)

    @property
    def useful_ranks(self) -> int:
        """The most ranks that each get some directions."""
        diffuse = self.directions - len(self.problem.geometry.beams)
        return math.ceil(diffuse / self._mirror_images)

    @property
    def efficient_ranks(self) -> int:
        """The most ranks that one solve keeps well occupied."""
        if self.method is Method.DIRECT:
            return 1
        return max(1, self.directions // _EFFICIENT_DIRECTIONS)

    def _own_directions(self, ranks: int) -> int:
        """Those of the rank that has most."""
        diffuse = math.ceil(self.useful_ranks / ranks) * self._mirror_images
        return min(diffuse + len(self.problem.geometry.beams), self.directions)

    @property
    def _field_bytes(self) -> float:
        """One DG function on the mesh."""
        return _DOUBLE * self.cells * self.basis_size

    def flux_bytes(self, ranks: int) -> float:
        """One angular flux, on the rank with the most directions."""
        return self._field_bytes * self._own_directions(ranks) * self.problem.geometry.groups

    @property
    def state_bytes(self) -> float:
        """One iteration state, without its traces."""
        geometry = self.problem.geometry
        return self._field_bytes * geometry.groups * (geometry.harmonic_count + len(geometry.beams))

    def _cross_section_bytes(self) -> float:
        """Each reaction's DG coefficients, and a block in every cell for those that vary there."""
        geometry = self.problem.geometry
        fields = [reaction.field for reaction in self.problem.reactions]
        coefficients = (2 * geometry.degree + 1) ** len(geometry.breaks)
        total = _DOUBLE * self.cells * coefficients * (1 + len(fields))
        varying = sum(
            not all(is_stepwise(field, axis) for axis in geometry.coordinates) for field in fields
        )
        if varying:  # Then so do each group's total, transport and removal cross sections.
            total += self._field_bytes * self.basis_size * (varying + 3 * geometry.groups)
        return total

    def _bytes_on_every_rank(self, ranks: int) -> float:
        """What more ranks do not divide, or hardly."""
        geometry = self.problem.geometry
        dimension = len(geometry.breaks)
        in_octant = self._own_directions(ranks) / 2**dimension
        fitting = max(_PIECE_BYTES / self._field_bytes, _LEAST_PIECE_DIRECTIONS)
        piece = min(in_octant, BUNDLE, fitting) * self._field_bytes
        # The current along each axis, and a few copies of the scalar flux.
        results = self._field_bytes * (dimension + 4) * geometry.groups
        return self._cross_section_bytes() + piece + _STATE_COPIES * self.state_bytes + results

    def _trace_bytes(self, ranks: int) -> float:
        """What is held for each direction on the sides. With thousands of them it is the most."""
        problem = self.problem
        geometry = problem.geometry
        mirrored_twice = [
            axis
            for axis in geometry.mirrored_axes
            if all(surface.has_images for surface in geometry.surfaces[2 * axis : 2 * axis + 2])
        ]
        own = self._own_directions(ranks) * geometry.groups
        total = 0.0
        for side, surface in zip(Side, geometry.surfaces, strict=False):
            faces = self.cells / sum(geometry.cell_counts[side.axis])
            traces = faces * self.basis_size / (geometry.degree + 1)
            total += own * faces  # A tally's means.
            if surface.diffuse != ZERO or side.axis in mirrored_twice:
                total += self._own_directions(ranks) * traces
            if side.axis in mirrored_twice:  # Half of the state's copies for each of the two sides.
                total += own * traces * _STATE_COPIES / 2
            if any(source.side == side for source in problem.fixed_sources):
                total += (self.directions + own) * traces  # The field, and the load made of it.
        return _DOUBLE * total

    def _direct_bytes(self) -> float:
        """The matrices and the LU factors, of which every rank holds the whole."""
        geometry = self.problem.geometry
        cells_across = self.cells / max(sum(counts) for counts in geometry.cell_counts)
        band = self.basis_size * self.directions * geometry.groups * cells_across**0.5
        doubles_per_unknown = 60 + 3 * band  # The sparse matrices, and the fill of the factors.
        return self._field_bytes * self.directions * geometry.groups * doubles_per_unknown

    def _iteration_bytes(self, ranks: int) -> float:
        """The diffusion solvers and the Krylov basis, which the ranks share by cells."""
        geometry = self.problem.geometry
        dimension, degree, groups = len(geometry.breaks), geometry.degree, geometry.groups
        blocks = GroupPairs(groups, self.problem.materials).blocks
        largest_block = max(block.stop - block.start for block in blocks)
        keeps_all = groups * self.cells * self.basis_size <= MOST_KEPT
        solvers = groups if keeps_all else largest_block

        # Each solver has three blocks for each axis of a cell, and GAMG's levels of the continuous
        # matrix at about three doubles an entry. One assembly at a time takes half as much again.
        smoother = 3 * _DOUBLE * self.cells * dimension * (degree + 1) ** 2
        entries = self.cells * max(degree * (degree + 2), 1) ** dimension
        diffusion = solvers * (smoother + 3 * _DOUBLE * entries) + 4.5 * _DOUBLE * entries
        krylov = _KRYLOV_VECTORS * self.state_bytes * largest_block / groups
        total = (diffusion + krylov) / ranks
        if self.problem.file.solver.dsa == "consistent":
            # Its LU is on every rank, and nested dissection fills in like n log n.
            doubles_per_unknown = 60 * self.basis_size * math.log2(self.cells + 1)
            total += solvers * self._field_bytes * doubles_per_unknown
        return total

    def solve_bytes(self, ranks: int) -> float:
        """An estimate of one solve's peak on a rank."""
        is_direct = self.method is Method.DIRECT
        solver = self._direct_bytes() if is_direct else self._iteration_bytes(ranks)
        return PROCESS_BYTES + self._bytes_on_every_rank(ranks) + self._trace_bytes(ranks) + solver
