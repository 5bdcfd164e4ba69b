"""Look for the points outside the training set at which a reduced model is worst.

A tolerance that holds on the training set may fail between its points. So it is tried at random
points too, and then near the worst of those by a random search with shrinking steps. A draw depends
only on its round number, and so is the same on any number of ranks and in a resumed run.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.parallel.partition import offsets
from rbrte_mpi.problem.parameters import ParameterBox
from rbrte_mpi.reduction.offline.search import Measure, measure_at
from rbrte_mpi.reduction.online.reduced_model import ReducedModel

# These counts trade the chance of missing a small region of failure against the time of a draw,
# which is some 5,000 reduced solves and no full one.
_RANDOM_POINTS = 4096
_POINTS_BESIDE_FACES = 512
_FIRST_POINTS = 1280  # If one of these fails, the others are spared, as another draw will follow.
_SEARCH_STARTS = 32  # The worst points so far, from which each stage of the search steps.
_STEPS_PER_START = 8
_STEP_LENGTHS = (0.1, 0.03, 0.01)  # Of each stage: standard deviations, as shares of the ranges.

# Points beside a face lie between 0.01 and 0.01 · 1e-7 of the range from it, evenly in the
# logarithm. An output may change within a hair of an end, as it does near an albedo of 1.
_FURTHEST_FROM_FACE = 0.01
_SPAN_FROM_FACE = 1e-7

# How many failing points may join the training set at a time. Each slows every later survey.
_MOST_FAILURES_KEPT = 256


class ScoredPoints(NamedTuple):
    points: Floats  # (count, parameters)
    table: Floats  # What was measured, with a row for each point.
    scores: Floats  # (count,)

    def joined(self, other: "ScoredPoints") -> "ScoredPoints":
        return ScoredPoints(*(np.concatenate(pair) for pair in zip(self, other, strict=True)))

    def failing(self) -> Floats:
        """The first points that score above 1, without repeats; perhaps none."""
        return np.unique(self.points[self.scores > 1][:_MOST_FAILURES_KEPT], axis=0)

    def worst_first(self) -> "ScoredPoints":
        # The last digits of the scores differ with the number of ranks. Single precision hides
        # them from the order.
        order = np.argsort(-self.scores.astype(np.float32), kind="stable")
        return ScoredPoints(self.points[order], self.table[order], self.scores[order])


def _fractions_beside_faces(dimension: int, random: np.random.Generator) -> Floats:
    """Points of the unit cube, with about half of their coordinates very near to 0 or 1."""
    fractions, depths, choices = random.random((3, _POINTS_BESIDE_FACES, dimension))
    nearest_ends = fractions.round()
    beside_ends = np.abs(nearest_ends - _FURTHEST_FROM_FACE * _SPAN_FROM_FACE**depths)
    return np.where(choices < 0.5, beside_ends, fractions)


def fresh_points(
    communicator: Communicator,
    box: ParameterBox,
    model: ReducedModel,
    measure: Measure,
    score: Callable[[Floats], Floats],
    round_number: int,
    is_last: bool = False,
) -> ScoredPoints:
    """A draw of points, highest score first and whole on every rank. Collective.

    `score` gives a number for each row of what `measure` gives. Unless the draw `is_last`, it may
    end early once it has found points that score above 1.
    """

    def scored(points: Floats) -> ScoredPoints:
        own_table = measure_at(model, points[communicator.share(len(points))], measure)
        table = communicator.join(own_table, offsets(len(points), communicator.size))
        return ScoredPoints(points, table, score(table))

    random = np.random.default_rng(round_number)
    beside_faces = box.from_unit(_fractions_beside_faces(len(box), random), logarithmic=True)
    points = np.vstack([beside_faces, box.fresh(_RANDOM_POINTS, round_number)])
    drawn = scored(points[:_FIRST_POINTS])
    if len(points) > _FIRST_POINTS and (is_last or not (drawn.scores > 1).any()):
        drawn = drawn.joined(scored(points[_FIRST_POINTS:]))
    drawn = drawn.worst_first()

    for step_length in _STEP_LENGTHS:
        worst = box.to_unit(drawn.points[:_SEARCH_STARTS])
        starts = np.repeat(worst, _STEPS_PER_START, axis=0)
        moved = np.clip(starts + step_length * random.normal(size=starts.shape), 0, 1)
        drawn = drawn.joined(scored(box.from_unit(moved, logarithmic=True))).worst_first()
    return drawn
