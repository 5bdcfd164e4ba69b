"""Estimate the memory that training needs on a rank, and share out what there is.

Besides what one full solve needs, a rank holds:

- each snapshot's iteration state and angular moments, once for each node;
- the small triangles of each zone, which grow with the square of the dimension;
- for the certificate, a few angular fluxes on the rank's own directions;
- at other times, the snapshots' columns: in one block of its directions, or, while that fits, in
  all of them, which saves the sweeps that would make them again.

All sizes are in bytes, and are estimates from counts alone, so they are known before any work.
"""

import bisect
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from rbrte_mpi.affine.equations import summing_rows
from rbrte_mpi.affine.model import AffineTransport
from rbrte_mpi.full_order.problem_size import ProblemSize
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.parallel.resources import rank_memory, ranks_on_node, require_memory
from rbrte_mpi.problem.problem import Problem
from rbrte_mpi.problem.schema import TrainingTable
from rbrte_mpi.reduction.offline.snapshots import copy_powers
from rbrte_mpi.reduction.offline.streaming_tsqr import IMAGES_AT_A_TIME, WORK_COLUMNS, Room
from rbrte_mpi.training.pilot_level import wants_pilot
from rbrte_mpi.training.plan import has_output_goals

_DOUBLE_BYTES = 8.0
_LANCZOS_FLUXES = 4  # Two of its vectors, and the load and the solution of a solve.
# A rough count for each zone's triangle: the rank's own, the merged one, and what is made of it.
_TRIANGLE_COPIES = 6
# Optional snapshots and kept columns may fill this share of a rank's memory. The rest allows for
# the error of these estimates.
_USABLE_SHARE = 0.8
# A node's blocks may take as much as so many whole fluxes, which on one node the certificate needs
# anyway, or else so many bytes. Smaller blocks leave the sweep's vectors partly empty.
_BLOCK_FLUXES = 3
_BLOCK_BYTES = 4.6e8
# Room is made for no more optional snapshots of each kind, whatever training.max_dimension says,
# as address space is reserved for all of them at the start.
_MOST_SNAPSHOTS = 2000


@dataclass(frozen=True)
class Footprint:
    """How a problem's affine terms add to the memory. The defaults are the least possible."""

    fluxes_per_snapshot: float = 1.0  # The size of its columns in all zones, in angular fluxes.
    angular_loads: int = 0  # Load terms with an inflow, each of which has a flux's columns.
    zone_columns: Sequence[int] = (1,)  # For each zone, the columns that a snapshot adds to it.
    # Its state, and the angular moments of its flux, its weighed copies and its streamed images.
    states_per_snapshot: int = 2
    has_certificate: bool = False

    @classmethod
    def of(cls, full: AffineTransport, training: TrainingTable) -> "Footprint":
        """The true footprint, once the problem's zones are known. Collective."""
        copies = len(copy_powers(training))
        (whole,) = full.row_blocks(float("inf"))
        zone_columns = [zone.width + copies for zone in full.zones]
        own_entries = sum(
            rows * columns for rows, columns in zip(whole.rows, zone_columns, strict=True)
        )
        entries, flux_entries = full.communicator.sum([own_entries, sum(whole.rows)])
        varying_streams = sum(
            bool(term.streams and term.theta.names) for term in full.operator.terms
        )
        return cls(
            fluxes_per_snapshot=float(entries / flux_entries),
            angular_loads=sum(bool(load.inflows) for load in full.loads),
            zone_columns=zone_columns,
            states_per_snapshot=2 + copies + varying_streams,
            has_certificate=training.certify and not full.operator.streaming_varies,
        )


def field_dimension(problem: Problem, points: int) -> int:
    """The most that the field's stage can reach on a training set of so many points.

    The first pick need not be one of them. Fresh points that join the set could take it further.
    """
    return min(problem.file.training.max_dimension, points + 1)


def _last_true(limit: int, holds: Callable[[int], bool]) -> int:
    """The largest n from 1 to `limit` that `holds`, or 0. Once false, it must stay false."""
    # The key is sorted, with False before True, so bisection counts the leading ones that hold.
    return bisect.bisect_right(range(1, limit + 1), False, key=lambda n: not holds(n))


class TrainingMemory:
    """The needs of a problem's training, with so many `ranks` in all. Only `require` is collective.

    `sharing` ranks share a node, and so its states. `is_piloted` is by default as the problem says.
    """

    def __init__(
        self,
        problem: Problem,
        footprint: Footprint,
        sharing: int = 1,
        is_piloted: bool | None = None,
    ) -> None:
        self._problem = problem
        self._size = ProblemSize.of(problem)
        self._footprint = footprint
        self._sharing = sharing
        self._is_piloted = wants_pilot(problem) if is_piloted is None else is_piloted
        self._kinds = 2 if has_output_goals(problem) else 1  # Of snapshots: primal and adjoint.

    @classmethod
    def on(
        cls,
        communicator: Communicator,
        problem: Problem,
        footprint: Footprint,
        is_piloted: bool | None = None,
    ) -> "TrainingMemory":
        """For the nodes that these ranks are on. Collective."""
        sharing = int(communicator.min(ranks_on_node(communicator)))
        return cls(problem, footprint, sharing, is_piloted)

    def _besides_columns(self, ranks: int, snapshots: int, kinds: int) -> float:
        """What is held at all times, with so many snapshots of each of one or two kinds."""
        footprint = self._footprint
        states = footprint.states_per_snapshot * self._size.state_bytes * kinds * snapshots
        # A zone's triangle has the order (snapshots of a kind) · (its columns for each).
        squared_columns = sum(columns**2 for columns in footprint.zone_columns)
        triangles = _DOUBLE_BYTES * _TRIANGLE_COPIES * kinds * snapshots**2 * squared_columns
        # Each equation keeps room for a flux in a block of the pass that only sums.
        flux = self._size.flux_bytes(ranks)
        summing = kinds * min(flux, _DOUBLE_BYTES * summing_rows(flux / _DOUBLE_BYTES))
        return self._size.solve_bytes(ranks) + states / self._sharing + triangles + summing

    def _column_fluxes(self, snapshots: int, kinds: int) -> float:
        """The columns of a pass, in angular fluxes."""
        footprint = self._footprint
        fluxes = footprint.fluxes_per_snapshot * kinds * snapshots + footprint.angular_loads
        return fluxes + WORK_COLUMNS + (IMAGES_AT_A_TIME if kinds > 1 else 0)

    def least_bytes(self, ranks: int, snapshots: int, kinds: int = 1) -> float:
        """The peak if every block is one family of directions."""
        size = self._size
        block = self._column_fluxes(snapshots, kinds) * size.flux_bytes(size.useful_ranks)
        return self._besides_columns(ranks, snapshots, kinds) + max(block, self._lanczos(ranks))

    def _lanczos(self, ranks: int) -> float:
        if not self._footprint.has_certificate:
            return 0.0
        return _LANCZOS_FLUXES * self._size.flux_bytes(ranks)

    def require(self, communicator: Communicator, dimension: int) -> None:
        """Refuse a training whose primal snapshots cannot fit, and say what would."""
        available = rank_memory(communicator)

        def fits(ranks: int, snapshots: int) -> bool:
            return self.least_bytes(ranks, snapshots) <= available

        remedies = []
        useful_ranks = self._size.useful_ranks
        enough_ranks = 1 + _last_true(useful_ranks, lambda ranks: not fits(ranks, dimension))
        if enough_ranks <= useful_ranks:
            remedies.append(f"{enough_ranks} ranks with that much each")
        fitting = _last_true(dimension, lambda snapshots: fits(communicator.size, snapshots))
        if fitting:
            remedies.append(f"training.max_dimension = {fitting}")
        else:
            remedies.append("fewer cells or directions")

        require_memory(
            communicator,
            self.least_bytes(communicator.size, dimension),
            f"{self._problem.origin}: training to dimension {dimension}",
            f"Use {', or '.join(remedies)}.",
        )

    def room(self, ranks: int, available: float, least: int) -> Room:
        """As many snapshots as may be needed and fit in `available` bytes, but at least `least`.

        What is left over goes to the columns. A piloted training makes few passes, so it keeps no
        more of them than a block would take.
        """
        training = self._problem.file.training
        usable = _USABLE_SHARE * available
        wanted = training.max_output_dimension if self._kinds > 1 else training.max_dimension
        fitting = _last_true(
            min(wanted, _MOST_SNAPSHOTS),
            lambda count: self.least_bytes(ranks, count, self._kinds) <= usable,
        )
        snapshots = max(least, fitting)
        flux = self._size.flux_bytes(ranks)
        spare = max(usable - self._besides_columns(ranks, snapshots, self._kinds), 0)
        for_node = max(_BLOCK_FLUXES * self._size.flux_bytes(1), _BLOCK_BYTES)
        block = min(for_node / min(self._sharing, ranks), spare)
        # Kept columns are there during the certificate too, and a pass works on whole fluxes.
        working = (WORK_COLUMNS + IMAGES_AT_A_TIME) * flux
        kept = max((block if self._is_piloted else spare) - working, 0)
        return Room(snapshots, kept, block)

    def peak_bytes(self, ranks: int, available: float, dimension: int) -> float:
        """The peak with `dimension` snapshots of each kind that is needed, in `available` bytes."""
        kinds = self._kinds
        room = self.room(ranks, available, dimension)
        flux = self._size.flux_bytes(ranks)
        # Products need a plain copy of each snapshot beside its kept reflectors.
        plain_copies = kinds * dimension if kinds > 1 else 0
        all_columns = (self._column_fluxes(dimension, kinds) + plain_copies) * flux
        working = (WORK_COLUMNS + IMAGES_AT_A_TIME) * flux
        kept = room.kept_bytes + working if room.kept_bytes else 0
        columns = min(all_columns, max(kept, room.block_bytes))
        peak = self._besides_columns(ranks, dimension, kinds) + max(columns, self._lanczos(ranks))
        return max(peak, self.least_bytes(ranks, dimension, kinds))
