"""The greedy loop for outputs: solve both problems where one is furthest from its tolerance."""

import math
from collections.abc import Callable

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.reduction.offline.builder import Builder
from rbrte_mpi.reduction.offline.search import TrainingSet, measured
from rbrte_mpi.reduction.online.evaluation import Evaluation
from rbrte_mpi.reduction.tolerance_report import UNRESOLVED, ToleranceReport

_NEAR_FLOOR = 8.0  # A margin within this factor of its floor is not worth another snapshot.
_NEAR_ZERO = 1e-3  # Of an output that changes sign, against its largest size.
_MOST_FAILURES = 3  # Picks in a row that add nothing.


class OutputGreedy:
    """Like `Greedy`. The tolerances have an entry for each output; 0 asks for nothing."""

    def __init__(
        self,
        builder: Builder,
        training_set: TrainingSet,
        relative: Floats,
        absolute: Floats,
        max_dimension: int,
        batch: int = 1,
    ) -> None:
        self._builder, self._set, self._communicator = (
            builder,
            training_set,
            builder.full.communicator,
        )
        self._relative, self._absolute, self._batch = relative, absolute, batch
        self._limit = min(max_dimension, builder.room.snapshots)
        self._least_sizes, self.largest_excess = 0 * relative, math.nan

    def _sizes(self, values: Floats) -> Floats:
        return np.maximum(np.abs(values), self._least_sizes)

    def _excess(self, values: Floats, margins: Floats, floors: Floats) -> Floats:
        """Each margin over what is asked, or over what can be had."""
        asked = np.maximum(self._relative * self._sizes(values), self._absolute)
        with np.errstate(all="ignore"):
            excess = margins / np.maximum(
                asked, np.where(floors > asked / 2, _NEAR_FLOOR * floors, 0)
            )
        return np.where((self._relative > 0) & (margins > 0), excess, 0)

    def _table(self, found: Evaluation) -> Floats:
        """A floor does not count if a snapshot there, with no cancelling weights, would do."""
        asked = np.maximum(self._relative * np.abs(found.outputs), self._absolute)
        floors = found.output_floors
        if (floors > asked / 2)[:, self._relative > 0].any():
            floors = np.where(floors / found.cancellations < asked / _NEAR_FLOOR, 0, floors)
        return np.stack([found.outputs, found.output_margins, floors], axis=1)

    def _score(self, found: Evaluation) -> Floats:
        return self._excess(*self._table(found).swapaxes(0, 1)).max(axis=1)

    def _survey(self) -> Floats:
        """(3, own points, outputs)."""
        values, margins, _ = table = self._set.measure(self._builder.model, self._table).swapaxes(
            0, 1
        )
        # Where an output is sure to pass through zero, no bound can be small against its value.
        sure = np.where(np.abs(values) > margins, values, 0)
        extremes = np.array([sure.max(axis=0, initial=0), -sure.min(axis=0, initial=0)])
        above, below = np.max(self._communicator.gather_objects(extremes), axis=0)
        self._least_sizes = _NEAR_ZERO * np.maximum(above, below) * (above > 0) * (below > 0)
        self._least_sizes *= self._absolute == 0
        return table

    def _open_excesses(self) -> Floats:
        """(own points, outputs), with -inf where nothing is to be done."""
        excesses, history = self._excess(*self._survey()), self._builder.history
        for output in {int(row[0]) for row in history.served}:
            tried = [row[1:] for row in history.served if row[0] == output]
            excesses[self._set.distances(tried) <= 1e-12, output] = 0
        self.largest_excess = self._communicator.max(excesses.max(initial=0))
        return np.where(excesses > 1, excesses, -np.inf)

    def _picks(self) -> list[tuple[Floats, int]]:
        builder = self._builder
        with builder.stopwatch.phase("search"):
            picks = self._set.best_batch(builder.model, self._open_excesses(), self._batch)
            if not picks and self._set.admits_failures(builder.model, self._score, builder.history):
                picks = self._set.best_batch(builder.model, self._open_excesses(), self._batch)
        return picks

    def advance(self, after_direct: Callable[[], None]) -> str | None:
        """Add a round of vectors of both kinds, or give the reason why none is added."""
        builder, history = self._builder, self._builder.history
        for _ in range(_MOST_FAILURES):
            if not (picks := self._picks()):
                return "output_tolerance"
            rooms = [
                max(self._limit - len(steps), 0) for steps in (history.steps, history.adjoint_steps)
            ]
            if not any(rooms):
                return "max_dimension"
            history.served += [[output, *point.tolist()] for point, output in picks[: max(rooms)]]
            new = [
                (x, None)
                for x, _ in picks
                if not any((step.parameters == x).all() for step in history.steps)
            ]
            requests, gains = [*new[: rooms[0]], *picks[: rooms[1]]], False
            for (point, output), snapshot in zip(requests, builder.solve(requests), strict=True):
                if output is not None:
                    gains |= builder.add_adjoint(point, output, snapshot, self.largest_excess)
                elif builder.add_direct(point, snapshot, for_outputs=True):
                    gains = True
                    after_direct()
            if gains:
                return None
        return "dependent_snapshot" if all(rooms) else "max_dimension"

    def tolerance_reports(self) -> list[ToleranceReport]:
        model, communicator = self._builder.model, self._communicator
        with self._builder.stopwatch.phase("search"):
            table = self._survey()
            fresh, _ = self._set.fresh(model, self._score, self._builder.history.fresh_rounds)
            fresh = fresh[communicator.share(len(fresh))]
            more = measured(model, fresh, self._table).swapaxes(0, 1)
        points = np.vstack([self._set.own, fresh])
        values, margins, floors = np.concatenate([table, more], axis=1)
        with np.errstate(all="ignore"):
            sizes = np.maximum(
                self._sizes(values), np.nan_to_num(self._absolute / self._relative, posinf=0)
            )
            ratios = np.where(margins == 0, 0, margins / sizes)
        misses = (ratios > self._relative) & (self._relative > 0)
        flags = [
            np.ones_like(misses),
            misses,
            misses & (self._excess(values, margins, floors) <= 1),
        ]
        flags.append(margins > np.maximum(UNRESOLVED * self._sizes(values), self._absolute))
        counts = communicator.sum(np.sum(flags, axis=1)).astype(int).T.tolist()
        ranked = np.vstack(
            [np.zeros(ratios.shape[1]), np.nan_to_num(ratios, nan=np.inf, posinf=1e300)]
        )
        worst = np.vstack([self._builder.box.centre, points])[ranked.argmax(axis=0)]
        tops, places = map(
            np.array, zip(*communicator.gather_objects((ranked.max(axis=0), worst)), strict=True)
        )
        return [
            ToleranceReport(
                float(tolerance),
                float(top.max()) if top.max() < np.inf else math.nan,
                place[top.argmax()].tolist(),
                *count,
            )
            for tolerance, top, count, place in zip(
                self._relative, tops.T, counts, places.swapaxes(0, 1), strict=True
            )
        ]
