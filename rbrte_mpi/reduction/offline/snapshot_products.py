"""The products of primal snapshots f_i and adjoint snapshots z_j that a `Correction` holds.

A corrected output needs z̃ᵀ(b − A f̃), and so every z_jᵀ b_p and z_jᵀ A_q f_i. The streaming TSQR
takes them on its way. With each product goes an "overlap", which bounds the same sum with all its
terms made positive, and so the product's round-off. Nothing here is collective.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.reduction.offline.streaming_tsqr import Measured
from rbrte_mpi.reduction.online.correction import Correction
from rbrte_mpi.reduction.online.space import ReducedSpace
from rbrte_mpi.reduction.protocol import LoadTerm, Snapshot


@dataclass(frozen=True)
class SnapshotProducts:
    """The tables, as a `Correction` has them. Term 0 stands for all constant terms."""

    products: Floats  # (operator terms, adjoint snapshots, primal snapshots)
    load_products: Floats  # (adjoint snapshots, load terms)

    @classmethod
    def empty(cls, operator_terms: int, load_terms: int) -> "SnapshotProducts":
        return cls(np.zeros((operator_terms, 0, 0)), np.zeros((0, load_terms)))

    def extended(self, primal: Measured, adjoint: Measured) -> "SnapshotProducts":
        """With a column for each new primal snapshot, and a row for each new adjoint one."""
        old_primal = self.products.shape[2]
        new_rows = adjoint.products[..., :old_primal].swapaxes(0, 1)
        new_columns = primal.products.transpose(1, 2, 0)
        old_columns = np.concatenate([self.products, new_rows], axis=1)
        return SnapshotProducts(
            np.concatenate([old_columns, new_columns], axis=2),
            np.vstack([self.load_products, adjoint.load_products]),
        )

    def of_snapshots(self, primal: list[int], adjoint: list[int]) -> "SnapshotProducts":
        """With only these of each kind."""
        products = self.products[:, adjoint][:, :, primal]
        return SnapshotProducts(np.ascontiguousarray(products), self.load_products[adjoint])

    def correction(
        self,
        outputs: list[int],
        terms: list[int],
        space: ReducedSpace,
        overlaps: "Overlaps",
    ) -> Correction:
        """For these corrected outputs, with the adjoint `space` whose loads are these `terms`."""
        return Correction(
            np.array(outputs),
            np.array(terms),
            space,
            self.load_products,
            self.products,
            overlaps.with_loads,
            overlaps.with_primal,
        )


class Overlaps:
    """Of each adjoint snapshot with each primal one and each load: the products of profiles."""

    def __init__(self) -> None:
        self.with_primal: Floats = np.zeros((0, 0))
        self.with_loads: Floats = np.zeros((0, 0))

    def update(
        self, adjoint: Sequence[Snapshot], primal: Sequence[Snapshot], loads: Sequence[LoadTerm]
    ) -> None:
        """Add those that are missing, as the lists have only grown."""
        self.with_primal = _extended(self.with_primal, adjoint, primal)
        self.with_loads = _extended(self.with_loads, adjoint, loads)


def _extended(
    known: Floats, rows: Sequence[Snapshot], columns: Sequence[Snapshot] | Sequence[LoadTerm]
) -> Floats:
    known_rows, known_columns = known.shape
    table = np.pad(known, ((0, len(rows) - known_rows), (0, len(columns) - known_columns)))
    for row, snapshot in enumerate(rows):
        first_missing = known_columns if row < known_rows else 0
        for column in range(first_missing, len(columns)):
            table[row, column] = snapshot.profile @ columns[column].profile
    return table
