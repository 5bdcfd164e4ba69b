"""Each rank evaluates an indicator on its share of the training set; a global argmax picks."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from rbrte_mpi.arrays import Floats, row_norms
from rbrte_mpi.parallel.argmax import global_largest
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.parallel.partition import batches, offsets
from rbrte_mpi.problem.parameters import ParameterBox
from rbrte_mpi.reduction.history import History
from rbrte_mpi.reduction.online.evaluation import Evaluation
from rbrte_mpi.reduction.online.reduced_model import ReducedModel

Measure = Callable[[Evaluation], Floats]  # A row for each point.

_CANDIDATES = 64  # For each point of a batch.
_FRESH_POINTS, _CROWDED_POINTS = 4096, 512
_MOST_JOINING = 256
_CLIMBS = (0.1, 0.03, 0.01)  # Steps from the worst fresh points, as fractions of the ranges.


def measured(model: ReducedModel, points: Floats, measure: Measure) -> Floats:
    """`measure` at any number of points. Not collective."""
    if not len(points):  # A rank may have none, and still needs the result's shape.
        return measured(model, np.ones((1, points.shape[1])), measure)[:0]
    with np.errstate(all="ignore"):  # A singular system ends training, with its reason.
        parts = (points[batch] for batch in batches(len(points), model.batch_size))
        return np.concatenate([measure(Evaluation(model, part, compiled=True)) for part in parts])


def largest(communicator: Communicator, values: Floats) -> float:
    """Over all ranks, and NaN if a value is not finite. Collective."""
    found = communicator.max(np.where(np.isfinite(values), values, np.inf).max(initial=0))
    return found if np.isfinite(found) else np.nan


def _crowded_fractions(dimension: int, random: np.random.Generator) -> Floats:
    """Points of the unit cube, with half of their coordinates from 1e-9 to 0.01 off an end."""
    fractions, depths, choices = random.random((3, _CROWDED_POINTS, dimension))
    near = np.abs(fractions.round() - 0.01 * 1e-7**depths)
    return np.where(choices < 0.5, near, fractions)


def _pivots(vectors: Floats, count: int) -> list[int]:
    """The first row, and then each time the one with most left outside the span of those taken."""
    taken = [0]
    while len(taken) < min(count, len(vectors)):
        last = vectors[taken[-1]] / (np.linalg.norm(vectors[taken[-1]]) or 1)
        vectors = vectors - np.outer(vectors @ last, last)
        lengths = row_norms(vectors)
        lengths[taken] = -1
        taken.append(int(np.argmax(lengths >= (1 - 1e-4) * lengths.max())))  # Ties go to the first.
    return taken


class TrainingSet:
    """The points that may be picked. All methods are collective."""

    def __init__(self, communicator: Communicator, box: ParameterBox, points: Floats) -> None:
        self._communicator, self._box = communicator, box
        self.assign(points)

    def assign(self, points: Floats) -> None:
        self.points = points
        self._share = self._communicator.share(len(self.points))
        self.own = self.points[self._share]
        self._units = self._box.to_unit(self.own)
        self._distances: dict[bytes, Floats] = {}
        self._solved: tuple[Any, Floats] = None, points

    def measure(self, model: ReducedModel, measure: Measure) -> Floats:
        """At each of `own`. The direct solutions are kept until their basis changes."""
        if not len(self.own):
            return measured(model, self.own, measure)
        if self._solved[0] is not model.space:
            self._solved = (
                model.space,
                measured(model, self.own, lambda x: np.column_stack([x.residuals, x.coefficients])),
            )
        table, parts = self._solved[1], batches(len(self.own), model.batch_size)
        with np.errstate(all="ignore"):
            found = (Evaluation(model, self.own[x], table[x, 1:], table[x, 0], True) for x in parts)
            return np.concatenate(list(map(measure, found)))

    def distances(self, tried: Sequence[Any]) -> Floats:
        """From each of `own` to the nearest of the points that were tried."""
        nearest, known = np.full(len(self.own), np.inf), len(tried)
        table = np.reshape(tried, (-1, len(self._box)))
        while known and (key := table[:known].tobytes()) not in self._distances:
            known -= 1
        nearest = self._distances.pop(key) if known else nearest
        for point in self._box.to_unit(table[known:]):
            nearest = np.minimum(nearest, np.linalg.norm(self._units - point, axis=1))
        self._distances[table.tobytes()] = nearest
        return nearest

    def best(self, values: Floats, count: int = 1) -> list[tuple[Floats, int]]:
        """Up to `count` points, each with a column of `values`, (own, columns), by falling value.

        Entries of -inf are ruled out.
        """
        return [pick[:2] for pick in self._ranked(values, count)]

    def _ranked(self, values: Floats, count: int) -> list[tuple[Floats, int, float]]:
        columns = values.shape[1]
        found = global_largest(
            self._communicator, values.ravel(), self._share.start * columns, count
        )
        return [(self.points[index // columns], index % columns, value) for index, value in found]

    def best_batch(
        self, model: ReducedModel, values: Floats, count: int
    ) -> list[tuple[Floats, int]]:
        """Like `best`, but with points that do not make up for each other.

        They are the pivots of a QR of the worst points' residuals, each scaled to its value.
        """
        if count == 1:
            return self.best(values)
        tops = np.where(
            np.arange(values.shape[1]) == values.argmax(axis=1)[:, None], values, -np.inf
        )
        if not (picks := self._ranked(tops, _CANDIDATES * count)):
            return []
        found, system = Evaluation(model, np.array([pick[0] for pick in picks])), model.space.system
        assert system is not None
        parts = (
            x.residuals(found.thetas, found.load_thetas, found.coefficients[:, None])
            for x in system.blocks
        )
        vectors = np.hstack([part[:, 0] for part in parts])
        sizes = (
            np.array([pick[2] for pick in picks]) / picks[0][2] if 0 < picks[0][2] < np.inf else 1
        )
        with np.errstate(all="ignore"):
            vectors = np.nan_to_num(vectors * (sizes / row_norms(vectors))[:, None])
        return [
            picks[index][:2]
            for index in self._communicator.from_root(lambda: _pivots(vectors, count))
        ]

    def _everywhere(self, model: ReducedModel, points: Floats, measure: Measure) -> Floats:
        own = measured(model, points[self._communicator.share(len(points))], measure)
        return self._communicator.join(own, offsets(len(points), self._communicator.size))

    def fresh(
        self, model: ReducedModel, score: Measure, round_number: int
    ) -> tuple[Floats, Floats]:
        """Points off the set, by falling score, and their scores. The worst are sought out."""
        box, random = self._box, np.random.default_rng(round_number)
        # An output may change within a hair of an end, as near an albedo of 1.
        beside_faces = box.from_unit(_crowded_fractions(len(box), random), True)
        points = np.vstack([box.fresh(_FRESH_POINTS, round_number), beside_faces])
        scores = self._everywhere(model, points, score)
        for step in (*_CLIMBS, None):
            # Scores differ in their last digits with the number of ranks.
            order = np.argsort(-scores.astype(np.float32), kind="stable")
            points, scores = points[order], scores[order]
            if step is not None:
                starts = np.repeat(box.to_unit(points[:32]), 8, axis=0)
                moved = np.clip(starts + step * random.normal(size=starts.shape), 0, 1)
                nearby = box.from_unit(moved, True)
                points = np.vstack([points, nearby])
                scores = np.append(scores, self._everywhere(model, nearby, score))
        return points, scores

    def admits_failures(self, model: ReducedModel, score: Measure, history: History) -> bool:
        """Whether any fresh point scores above 1. The worst of those join the set."""
        points, scores = self.fresh(model, score, history.fresh_rounds)
        if not (scores > 1).any():
            return False
        failing = np.unique(points[scores > 1][:_MOST_JOINING], axis=0)
        self.assign(np.vstack([self.points, failing]))
        history.joined += failing.tolist()
        history.fresh_rounds += 1
        return True
