"""Factorise the snapshots of both equations in one pass over the rows, without holding any whole.

A pass takes a block of rows at a time. It makes that part of every snapshot again, takes the
products of new primal and adjoint snapshots there, and folds the block into each zone's triangle.
At its end the ranks' triangles are merged. That is a TSQR with more row blocks than ranks.

So each pass pays for all snapshots, and a training that streams should add many at a time. But as
long as there is room, all of a rank's rows are one block. Its reflectors are then kept, and the
next pass pays only for what is new.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.compiled.memory import Scratch
from rbrte_mpi.parallel.partition import batches
from rbrte_mpi.parallel.tsqr import merged_triangles
from rbrte_mpi.reduction.offline.leaves import Columns, Leaves
from rbrte_mpi.reduction.offline.products_kernel import row_products
from rbrte_mpi.reduction.offline.zone_factor import ZoneFactor
from rbrte_mpi.reduction.protocol import RowBlock, Snapshot, SnapshotModel, Thetas

_DOUBLE_BYTES = 8
_PRIMAL, _ADJOINT = 0, 1  # The places of the two equations in a pair.
# New snapshots that are multiplied with the other equation's at once. Each such group reads all of
# those, so more would save time and cost memory.
IMAGES_AT_A_TIME = 4
WORK_COLUMNS = 3  # That making a snapshot's columns takes besides: itself, an image, its residual.
# A block is sized for at least so many columns, as the room of the work columns outlasts a pass.
_LEAST_COLUMNS = 16
# Kept leaves have room for so many snapshots on offer, beyond those that a basis may have.
_ROOM_FOR_OFFERS = 32

# Is called by all ranks before each block, with the share of the pass that is done. It may raise.
BeforeBlock = Callable[[float], None]


@dataclass(frozen=True)
class Room:
    """What a rank's memory allows. The bytes are for the columns of both equations together."""

    snapshots: int  # In each basis.
    kept_bytes: float = math.inf  # To keep them from one pass to the next.
    block_bytes: float = math.inf  # For one block of them, once they are not kept.


@dataclass(frozen=True)
class Job:
    """One equation's share of a pass."""

    columns: Columns
    # The θ's of the last few snapshots, at their own points. Those are new, and are measured.
    new_thetas: Sequence[Thetas] = ()

    @property
    def old_snapshots(self) -> Sequence[Snapshot]:
        snapshots = self.columns.snapshots
        return snapshots[: len(snapshots) - len(self.new_thetas)]


@dataclass
class Measured:
    """What a pass finds of one equation's new snapshots. Each array has a row for each of them."""

    residual_squares: Floats  # (new,): ‖b − A f‖², at its own point.
    # (new, operator terms, the other equation's snapshots): their products with its images. Term 0
    # stands for all constant terms. A pair of two new snapshots is among the primal's alone.
    products: Floats
    load_products: Floats  # (new, primal load terms): zᵀ b_p of an adjoint snapshot z.

    def over_ranks(self, add_up: Callable[[Floats], Floats]) -> "Measured":
        parts = (self.residual_squares, self.products, self.load_products)
        return Measured(*(add_up(part) if part.size else part for part in parts))


class Factorised(NamedTuple):
    """One equation's result of a pass, the same on all ranks."""

    zones: list[ZoneFactor]
    measured: Measured


class StreamingTsqr:
    """`run` makes a pass, and is collective."""

    def __init__(self, full: SnapshotModel, room: Room) -> None:
        self._full = full
        self._room = room
        self._kept: tuple[Leaves, Leaves] | None = None
        self._scratch = Scratch()
        self.is_streaming = False  # Whether the last pass could keep nothing.

    def run(
        self, primal: Job, adjoint: Job, before_block: BeforeBlock
    ) -> tuple[Factorised, Factorised]:
        """The factors of both equations' columns, and what was measured of the new ones."""
        full = self._full
        jobs = (primal, adjoint)
        blocks, leaves = self._prepare(jobs)
        of_primal = self._nothing_measured(primal, adjoint, loads=0)
        of_adjoint = self._nothing_measured(adjoint, primal, loads=len(full.load_thetas))

        turns = int(full.communicator.max(len(blocks))) if self.is_streaming else 1
        for turn in range(turns):
            if turns > 1:
                before_block(turn / turns)
            if turn < len(blocks):
                self._fold(blocks[turn], jobs, leaves, (of_primal, of_adjoint))

        add_up = full.communicator.sum
        return (
            Factorised(self._merged(leaves[_PRIMAL]), of_primal.over_ranks(add_up)),
            Factorised(self._merged(leaves[_ADJOINT]), of_adjoint.over_ranks(add_up)),
        )

    def _nothing_measured(self, job: Job, other: Job, loads: int) -> Measured:
        new = len(job.new_thetas)
        shape = (new, len(self._full.operator_thetas), len(other.columns.snapshots))
        return Measured(np.zeros(new), np.zeros(shape), np.zeros((new, loads)))

    def _entries(self, columns: Columns, rows: Sequence[int], with_parts: bool) -> float:
        """Of an equation's leaves, with these rows in each zone."""
        total = 0
        for index, zone in enumerate(self._full.zones):
            width = zone.width + columns.copies + (1 if with_parts else 0)
            total += rows[index] * (len(columns.loads_in(index)) + len(columns.snapshots) * width)
        return total

    def _prepare(self, jobs: tuple[Job, Job]) -> tuple[Sequence[RowBlock], tuple[Leaves, Leaves]]:
        """The blocks of a pass, and leaves for them: the kept ones, if they still serve."""
        full = self._full
        primal, adjoint = (job.columns for job in jobs)
        (whole,) = full.row_blocks(math.inf)
        has_products = bool(adjoint.snapshots)
        kept_entries = sum(
            self._entries(own, whole.rows, has_products) for own in (primal, adjoint)
        )
        largest_need = full.communicator.max(_DOUBLE_BYTES * kept_entries)
        self.is_streaming = largest_need > self._room.kept_bytes
        if not self.is_streaming:
            earlier = self._kept or (None, None)
            self._kept = (
                self._kept_leaves(earlier[_PRIMAL], jobs[_PRIMAL], whole, has_products),
                self._kept_leaves(earlier[_ADJOINT], jobs[_ADJOINT], whole, has_products),
            )
            return [whole], self._kept

        self._kept = None
        entries = sum(self._entries(own, whole.rows, with_parts=False) for own in (primal, adjoint))
        if has_products:
            entries += IMAGES_AT_A_TIME * sum(whole.rows)
        entries += WORK_COLUMNS * sum(whole.rows)
        entries = max(entries, _LEAST_COLUMNS * sum(whole.rows), 1)
        share = self._room.block_bytes / (_DOUBLE_BYTES * entries)
        blocks = full.row_blocks(share * sum(whole.rows))
        most_rows = np.max([block.rows for block in blocks], axis=0).tolist()

        def passing(columns: Columns) -> Leaves:
            return Leaves(full.zones, columns, most_rows, len(columns.snapshots), keeps_parts=False)

        return blocks, (passing(primal), passing(adjoint))

    def _kept_leaves(
        self, earlier: Leaves | None, job: Job, whole: RowBlock, has_products: bool
    ) -> Leaves:
        """The earlier leaves, cut back to what they share with the columns; or else new ones."""
        columns = job.columns
        count = len(columns.snapshots)
        if (
            earlier is not None
            and earlier.loads.keys() == columns.loads.keys()
            and (earlier.keeps_parts or not has_products)
            and earlier.capacity >= count
        ):
            earlier.keep_leading(job.old_snapshots)
            return earlier
        capacity = max(self._room.snapshots + _ROOM_FOR_OFFERS, count) if count else 0
        leaves = Leaves(self._full.zones, columns, whole.rows, capacity, has_products)
        leaves.begin(whole)
        return leaves

    def _fold(
        self,
        block: RowBlock,
        jobs: tuple[Job, Job],
        leaves: tuple[Leaves, Leaves],
        measured: tuple[Measured, Measured],
    ) -> None:
        """Write all that the leaves lack in a block, measure what is new, and factorise."""
        for job, own in zip(jobs, leaves, strict=True):
            if self.is_streaming:
                own.begin(block)
            for snapshot in job.old_snapshots[len(own.snapshots) :]:
                own.write(block, snapshot)
        # The adjoint's come first, so that the new primal snapshots find all of them.
        self._measure(block, jobs[_ADJOINT], leaves[_ADJOINT], leaves[_PRIMAL], measured[_ADJOINT])
        self._measure(block, jobs[_PRIMAL], leaves[_PRIMAL], leaves[_ADJOINT], measured[_PRIMAL])
        for own in leaves:
            own.factorise()

    def _measure(
        self, block: RowBlock, job: Job, own: Leaves, others: Leaves, measured: Measured
    ) -> None:
        """Write an equation's new snapshots, and add this block's share of their measures.

        The products are plain sums over the rows. A tiny output keeps its digits that way, while a
        product by way of the triangles would have round-off of the size of the field.
        """
        products = measured.products[..., : len(others.snapshots)]
        new_count = len(job.new_thetas)
        new_snapshots: Sequence[Snapshot] = job.columns.snapshots[len(own.snapshots) :]
        for group in batches(new_count, IMAGES_AT_A_TIME):
            count = group.stop - group.start
            images = self._room_for_images(block, count) if others.snapshots else None
            for row, new in enumerate(range(new_count)[group]):
                own.write(block, new_snapshots[new])
                parts = None if images is None else [of_zone[row] for of_zone in images]
                image = new_snapshots[new].constant_image(block, job.new_thetas[new], parts)
                measured.residual_squares[new] += image.residual_square
                measured.load_products[new] += image.load_products
                for column, other in enumerate(others.snapshots):
                    products[new, 0, column] += image.shared @ other.shared
            for index, of_zone in enumerate(images or ()):
                products[group, 0] += row_products(of_zone, others.own_parts(index))
        if products.size:
            self._add_varying_products(own, others, products)

    def _room_for_images(self, block: RowBlock, count: int) -> list[Floats]:
        """For each zone, (count, rows)."""
        room = self._scratch.array((IMAGES_AT_A_TIME, sum(block.rows)))[:count]
        return np.split(room, np.cumsum(block.rows)[:-1], axis=1)

    def _add_varying_products(self, own: Leaves, others: Leaves, products: Floats) -> None:
        """Add those of the last few snapshots' columns, which give every varying term's."""
        for index, zone in enumerate(self._full.zones):
            columns = own.last_columns(index, len(products))
            for column in np.flatnonzero(zone.mix.any(axis=0)):
                of_column = row_products(columns[:, column], others.own_parts(index))
                products += zone.mix[:, column, None] * of_column[:, None]

    def _merged(self, leaves: Leaves) -> list[ZoneFactor]:
        if not (leaves.loads or leaves.snapshots):
            return []
        triangles = merged_triangles(self._full.communicator, leaves.tsqrs)
        layouts = zip(self._full.zones, triangles, leaves.load_terms, leaves.widths, strict=True)
        return [ZoneFactor.of(*layout) for layout in layouts]
