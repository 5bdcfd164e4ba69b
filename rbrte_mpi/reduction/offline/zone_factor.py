"""The QR factorisation of the snapshots' and the loads' columns in one zone.

Only R is ever used. Its columns have the same lengths and angles as the long, distributed columns
that they stand for, so they are those columns "in small coordinates".
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.parallel.tsqr import GrowingTsqr
from rbrte_mpi.reduction.protocol import Zone


class Images(NamedTuple):
    """The varying terms' images of the snapshots F: A_q F = Σ_s mix[s, q] · matrices[s]."""

    matrices: Floats  # (slots, rows, snapshots)
    mix: Floats  # (slots, operator terms)


class ZoneFactor:
    """A zone's growing TSQR, and where each snapshot and load is in it. Nothing is collective.

    A snapshot has the zone's own columns, and after them one for each of `weighed_copies`: its part
    in the zone after `SnapshotModel.weigh`. A load has one column, or none if it is zero here.
    The owner of the zones sets `triangle`, as merging the ranks' factors is collective.
    """

    def __init__(self, zone: Zone, snapshots: int, loads: int, weighed_copies: int) -> None:
        """There will be room for so many `snapshots` and `loads`."""
        self.measure = zone.measure
        self._mix = zone.mix
        self._own_width = zone.mix.shape[1]
        self._width = self._own_width + weighed_copies
        self.tsqr = GrowingTsqr(zone.rows, snapshots * self._width + loads)
        self.triangle: Floats = np.zeros((0, 0))  # R over all ranks.
        self._first_columns: list[int] = []  # Of each snapshot.
        self._load_columns: dict[int, int] = {}  # By load term.

    @property
    def acting_terms(self) -> np.ndarray:
        """For each operator term, whether it varies and is not zero here."""
        return self._mix.any(axis=1)

    def append_load(self, term: int, part: Floats) -> None:
        """`part` is the load's own part in the zone, (1, rows)."""
        self._load_columns[term] = self.tsqr.columns
        self.tsqr.upcoming(1)[:] = part
        self.tsqr.append(1)

    def room_for_own_columns(self) -> Floats:
        """Where the next snapshot's own columns are to be written, (columns, rows)."""
        return self.tsqr.upcoming(self._width)[: self._own_width]

    def room_for_weighed_copy(self, copy: int) -> Floats:
        """Where a weighed copy of the next snapshot is to be written, (1, rows)."""
        column = self._own_width + copy
        return self.tsqr.upcoming(self._width)[column : column + 1]

    def append_snapshot(self) -> None:
        """Factorise the columns that were written into the rooms above."""
        self._first_columns.append(self.tsqr.columns)
        self.tsqr.append(self._width)

    def remove_last_snapshot(self) -> None:
        """No load may have come after it. R of the earlier columns is a leading block of R."""
        kept = self._first_columns.pop()
        self.tsqr.truncate(kept)
        self.triangle = self.triangle[:kept, :kept]

    def _column_of_each_snapshot(self, column: int) -> Floats:
        return self.triangle.take(np.add(self._first_columns, column), axis=1)

    def snapshots(self) -> Floats:
        """The snapshots' parts in this zone, (rows, snapshots), in small coordinates."""
        return self._column_of_each_snapshot(0)

    def weighed_snapshots(self, copy: int) -> Floats:
        """Like `snapshots`, for one of the weighed copies."""
        return self._column_of_each_snapshot(self._own_width + copy)

    def loads(self, terms: Sequence[int]) -> Floats:
        """These load terms' parts in this zone, (rows, terms), in small coordinates."""
        columns = np.zeros((len(self.triangle), len(terms)))
        for place, term in enumerate(terms):
            if term in self._load_columns:
                columns[:, place] = self.triangle[:, self._load_columns[term]]
        return columns

    def images(self, by_term: bool = False) -> Images:
        """The images, with a slot for each acting term or each column in use, whichever is less.

        `by_term` asks for a slot for each term in any case. Zones with the same acting terms then
        have the same mix.
        """
        acting = self.acting_terms
        is_used = self._mix.any(axis=0)
        places = np.add.outer(np.arange(self._own_width), self._first_columns)
        by_row = self.triangle.take(places, axis=1)  # (rows, own columns, snapshots)
        columns = np.ascontiguousarray(by_row.swapaxes(0, 1))
        if by_term or acting.sum() <= is_used.sum():
            return Images(np.tensordot(self._mix[acting], columns, 1), np.eye(len(acting))[acting])
        return Images(columns[is_used], self._mix.T[is_used])
