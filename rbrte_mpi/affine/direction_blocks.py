"""Cut a rank's directions into the `RowBlock`s of `reduction.protocol`.

A block is a run of whole families of mirror images, so it can be swept on its own. The zones of the
angular moments belong to no direction, and go with a rank's first block.
"""

import math
from functools import cache

from rbrte_mpi.affine.zones import Zoning
from rbrte_mpi.compiled.lanes import WIDTH
from rbrte_mpi.parallel.partition import batches
from rbrte_mpi.transport.phase_space import PhaseSpace
from rbrte_mpi.transport.sweep.sweeper import Sweeper


class DirectionBlock:
    """Some of this rank's directions, or none. Nothing here is collective.

    Attributes:
        directions: Their places among this rank's.
        has_moments: Whether the block also has this rank's share of the angular moments.
        rows: Its rows in each zone.
    """

    def __init__(self, space: PhaseSpace, zoning: Zoning, start: int, stop: int) -> None:
        """`start` and `stop` count among all directions."""
        self.directions = slice(start - space.rows.start, stop - space.rows.start)
        self.has_moments = start == space.rows.start
        self.rows = zoning.rows(stop - start, self.has_moments)
        primal = space.part(slice(start, stop))
        parts = {False: primal, True: primal.reversed()}
        self._parts = parts
        self.sweeper = cache(lambda is_adjoint: Sweeper(parts[is_adjoint]))

    def part(self, is_adjoint: bool) -> PhaseSpace:
        """The phase space of these directions alone, which for the adjoint are turned around."""
        return self._parts[is_adjoint]


class DirectionBlocks:
    """Makes blocks of any size. Those of a size are made once, as each prepares its sweeps."""

    def __init__(self, space: PhaseSpace, zoning: Zoning) -> None:
        self._space = space
        self._zoning = zoning
        self._by_families: dict[int, list[DirectionBlock]] = {}

    def of_at_most(self, rows: float) -> list[DirectionBlock]:
        """At least one block, each with at most so many rows, or else with a single family."""
        space = self._space
        starts = space.family_starts.tolist()
        family_count = len(starts) - 1
        families = family_count
        if rows < math.prod(space.shape):
            families = max(int(family_count * rows / math.prod(space.shape)), 1)
            if families > WIDTH:
                families -= families % WIDTH  # A sweep takes as long for a part of a vector.

        if families not in self._by_families:
            runs = batches(family_count, families) if families else [slice(0, 0)]
            self._by_families[families] = [
                DirectionBlock(space, self._zoning, starts[run.start], starts[run.stop])
                for run in runs
            ]
        return self._by_families[families]
