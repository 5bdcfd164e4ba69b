"""The triangular factor of one equation's loads and snapshots in one zone.

The columns of R have the same lengths and angles as the long, distributed columns that they stand
for, so they are those columns "in small coordinates". Nothing here is collective.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.reduction.protocol import Zone


class Images(NamedTuple):
    """The varying terms' images of the snapshots F: A_q F = Σ_s mix[s, q] · matrices[s]."""

    matrices: Floats  # (slots, rows, snapshots)
    mix: Floats  # (slots, operator terms)


@dataclass(frozen=True)
class ZoneFactor:
    """R, with the loads' columns apart from the snapshots'.

    A snapshot has the zone's own columns, and after them one for each of its weighed copies. A load
    has one column, or none if it is zero here.
    """

    zone: Zone
    load_columns: dict[int, Floats]  # By load term, each (rows,).
    snapshot_columns: Floats  # (rows, snapshots, columns of each)

    @classmethod
    def of(
        cls, zone: Zone, triangle: Floats, load_terms: Sequence[int], width: int
    ) -> "ZoneFactor":
        """From R of the columns of these loads, and then of `width` columns for each snapshot."""
        loads = {term: triangle[:, column] for column, term in enumerate(load_terms)}
        snapshots = triangle[:, len(load_terms) :]
        return cls(
            zone, loads, snapshots.reshape(len(triangle), snapshots.shape[1] // width, width)
        )

    def of_snapshots(self, kept: Sequence[int]) -> "ZoneFactor":
        """With only these snapshots, in rising order, and without the rows that none reaches."""
        width = self.snapshot_columns.shape[2]
        rows = len(self.load_columns) + width * (kept[-1] + 1 if kept else 0)
        loads = {term: column[:rows] for term, column in self.load_columns.items()}
        columns = self.snapshot_columns[:rows, list(kept)]
        return replace(self, load_columns=loads, snapshot_columns=columns)

    @property
    def acting_terms(self) -> np.ndarray:
        """For each operator term, whether it varies and is not zero here."""
        return self.zone.mix.any(axis=1)

    def snapshots(self) -> Floats:
        """The snapshots' parts in this zone, (rows, snapshots), in small coordinates."""
        return self.snapshot_columns[..., 0]

    def weighed_snapshots(self, copy: int) -> Floats:
        """Like `snapshots`, for one of the weighed copies."""
        return self.snapshot_columns[..., self.zone.width + copy]

    def loads(self, terms: Sequence[int]) -> Floats:
        """These load terms' parts in this zone, (rows, terms), in small coordinates."""
        columns = np.zeros((len(self.snapshot_columns), len(terms)))
        for place, term in enumerate(terms):
            if term in self.load_columns:
                columns[:, place] = self.load_columns[term]
        return columns

    def images(self, by_term: bool = False) -> Images:
        """The images, with a slot for each acting term or each column in use, whichever is less.

        `by_term` asks for a slot for each term in any case. Zones with the same acting terms then
        have the same mix.
        """
        mix = self.zone.mix
        acting = self.acting_terms
        is_used = mix.any(axis=0)
        columns = np.moveaxis(self.snapshot_columns[..., : self.zone.width], 2, 0)
        if by_term or acting.sum() <= is_used.sum():
            return Images(np.tensordot(mix[acting], columns, 1), np.eye(len(acting))[acting])
        return Images(columns[is_used], mix.T[is_used])
