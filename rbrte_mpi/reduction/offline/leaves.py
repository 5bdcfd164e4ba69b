"""One equation's columns in one block of rows: the leaves of its TSQR, one for each zone.

Nothing here is collective.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from rbrte_mpi.arrays import EPSILON, Floats
from rbrte_mpi.compiled.memory import reserved
from rbrte_mpi.parallel.tsqr import GrowingTsqr
from rbrte_mpi.reduction.protocol import LoadTerm, RowBlock, Snapshot, Zone

# A load's part in a zone is mere round-off of the split if it is this small against the whole.
_NEGLIGIBLE_LOAD = 4 * EPSILON


@dataclass(frozen=True)
class Columns:
    """What is to be factorised of one equation."""

    loads: dict[int, LoadTerm]  # By load term.
    snapshots: Sequence[Snapshot]
    copies: int = 0  # How many weighed copies each snapshot has.

    def loads_in(self, zone: int) -> list[int]:
        """The load terms that have a column in this zone."""
        return [
            term
            for term, load in self.loads.items()
            if load.squares_by_zone[zone] > _NEGLIGIBLE_LOAD**2 * load.squares_by_zone.sum()
        ]


class Leaves:
    """The columns are written into the room of each zone's TSQR: the loads', then the snapshots'.

    For each block, call `begin`, `write` for each snapshot, and `factorise`. With a single block,
    more snapshots may then be written and factorised, or the last ones taken back.

    Attributes:
        snapshots: Those that were written in the present block.
        load_terms: For each zone, the loads that have a column in it.
        widths: For each zone, the columns of a snapshot.
    """

    def __init__(
        self,
        zones: Sequence[Zone],
        columns: Columns,
        most_rows: Sequence[int],
        capacity: int,
        keeps_parts: bool,
    ) -> None:
        """For `capacity` snapshots. If it `keeps_parts`, `own_parts` outlasts `factorise`."""
        self._zones = zones
        self.loads = columns.loads
        self.capacity = capacity
        self.load_terms = [columns.loads_in(zone) for zone in range(len(zones))]
        self.widths = [zone.width + columns.copies for zone in zones]
        is_filled = capacity == len(columns.snapshots)  # No room is left for later ones.
        self.tsqrs = [
            GrowingTsqr(rows, len(terms) + capacity * width, is_filled)
            for rows, terms, width in zip(most_rows, self.load_terms, self.widths, strict=True)
        ]
        self._kept_parts = (
            [reserved((capacity, rows)) for rows in most_rows] if keeps_parts else None
        )
        self.snapshots: list[Snapshot] = []

    @property
    def keeps_parts(self) -> bool:
        return self._kept_parts is not None

    def begin(self, block: RowBlock) -> None:
        """Start on a block, and write its part of the loads."""
        self.snapshots = []
        for tsqr, rows in zip(self.tsqrs, block.rows, strict=True):
            tsqr.next_rows(rows)
        for term, load in self.loads.items():
            parts = [
                tsqr.room(terms.index(term), 1)[0] if term in terms else None
                for tsqr, terms in zip(self.tsqrs, self.load_terms, strict=True)
            ]
            load.split(block, parts)

    def _room(self, zone: int, first: int, count: int) -> Floats:
        """Of `count` snapshots from number `first` on: (count, columns of each, rows)."""
        width = self.widths[zone]
        room = self.tsqrs[zone].room(len(self.load_terms[zone]) + first * width, count * width)
        return room.reshape(count, width, room.shape[1])

    def write(self, block: RowBlock, snapshot: Snapshot) -> None:
        """Make the next snapshot's columns."""
        index = len(self.snapshots)
        rooms = [self._room(zone, index, 1)[0] for zone in range(len(self._zones))]
        snapshot.split(block, rooms)
        if self._kept_parts is not None:
            for kept, room in zip(self._kept_parts, rooms, strict=True):
                kept[index] = room[0]
        self.snapshots.append(snapshot)

    def own_parts(self, zone: int) -> Floats:
        """Each snapshot's own part in a zone, (snapshots, rows)."""
        count = len(self.snapshots)
        if self._kept_parts is not None:
            return self._kept_parts[zone][:count]
        return self._room(zone, 0, count)[:, 0]

    def last_columns(self, zone: int, count: int) -> Floats:
        """The last snapshots' own columns in a zone, (count, columns, rows), until `factorise`."""
        room = self._room(zone, len(self.snapshots) - count, count)
        return room[:, : self._zones[zone].width]

    def _column_counts(self) -> list[int]:
        layouts = zip(self.load_terms, self.widths, strict=True)
        return [len(terms) + len(self.snapshots) * width for terms, width in layouts]

    def factorise(self) -> None:
        """Fold what was written into the triangles. That overwrites it."""
        for tsqr, columns in zip(self.tsqrs, self._column_counts(), strict=True):
            tsqr.append(columns - tsqr.columns)

    def keep_leading(self, snapshots: Sequence[Snapshot]) -> None:
        """Take back every snapshot from the first on that differs from these."""
        same = 0
        for own, other in zip(self.snapshots, snapshots, strict=False):
            if own is not other:
                break
            same += 1
        del self.snapshots[same:]
        for tsqr, columns in zip(self.tsqrs, self._column_counts(), strict=True):
            tsqr.truncate(columns)
