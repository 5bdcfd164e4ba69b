"""Cut a rank's directions into the `RowBlock`s of `reduction.protocol`.

A block is a run of whole families of mirror images, so it can be swept on its own. The zones of the
angular moments belong to no direction, and go with a rank's first block.
"""

from functools import cache

from rbrte_mpi.affine.zones import Zoning
from rbrte_mpi.transport.phase_space import PhaseSpace
from rbrte_mpi.transport.sweep.sweeper import Sweeper, family_runs


class DirectionBlock:
    """Some of this rank's directions, or none. Nothing here is collective.

    Attributes:
        directions: Their places among this rank's.
        has_moments: Whether the block also has this rank's share of the angular moments.
        primal: Their phase space.
        rows: Its rows in each zone.
    """

    def __init__(self, space: PhaseSpace, zoning: Zoning, run: slice) -> None:
        """The `run` counts among all directions."""
        primal = space.part(run)
        self.directions = space.places_of(primal)
        self.has_moments = self.directions.start == 0
        self.rows = zoning.rows(len(primal.directions), self.has_moments)
        self.primal = primal
        self._adjoint = adjoint = primal.reversed()
        self.sweeper = cache(lambda is_adjoint: Sweeper(adjoint if is_adjoint else primal))

    def part(self, is_adjoint: bool) -> PhaseSpace:
        """The phase space of these directions alone, which for the adjoint are turned around."""
        return self._adjoint if is_adjoint else self.primal


class DirectionBlocks:
    """Makes blocks of any size. Those of a size are made once, as each prepares its sweeps."""

    def __init__(self, space: PhaseSpace, zoning: Zoning) -> None:
        self._space = space
        self._zoning = zoning
        self._by_first_end: dict[int, list[DirectionBlock]] = {}

    def of_at_most(self, rows: float) -> list[DirectionBlock]:
        """As `family_runs`."""
        runs = family_runs(self._space, rows)
        first_end = runs[0].stop
        if first_end not in self._by_first_end:
            blocks = [DirectionBlock(self._space, self._zoning, run) for run in runs]
            self._by_first_end[first_end] = blocks
        return self._by_first_end[first_end]
