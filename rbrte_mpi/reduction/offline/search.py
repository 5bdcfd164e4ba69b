"""Search the training set for the points at which a reduced model is worst.

Every rank has the whole reduced model, and evaluates it on its own share of the points. A global
argmax then picks, with ties broken so that the picks do not depend on the number of ranks.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from rbrte_mpi.arrays import Floats, row_norms
from rbrte_mpi.parallel.argmax import global_largest
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.parallel.partition import batches
from rbrte_mpi.problem.parameters import ParameterBox
from rbrte_mpi.reduction.online.evaluation import Evaluation
from rbrte_mpi.reduction.online.reduced_model import ReducedModel
from rbrte_mpi.reduction.online.space import ReducedSpace

# What a search looks at: an array with one row for each point of the evaluation.
Measure = Callable[[Evaluation], Floats]

RULED_OUT = -np.inf  # The value of an entry that must not be picked.
SAME_POINT = 1e-12  # Points this close in the unit cube differ only by round-off.

# A batch of k points is chosen among the worst k times this many. The very worst are often
# neighbours, so a longer list gives more varied picks, for a larger QR.
_SHORTLIST_FACTOR = 64
# Remainders within this share of the longest count as equal, and the earliest of them is taken.
# Otherwise round-off, which changes with the number of ranks, would choose between mirror images.
_PIVOT_TIE = 1e-4


class Pick(NamedTuple):
    """An entry of a table of values, (training points, columns)."""

    point: Floats
    column: int
    value: float


def measure_at(model: ReducedModel, points: Floats, measure: Measure) -> Floats:
    """`measure` at any number of points, taken a batch at a time. Not collective."""
    if not len(points):
        # A rank may have no points, and still needs the shape of a row.
        any_point = np.ones((1, points.shape[1]))
        return measure_at(model, any_point, measure)[:0]
    parts = []
    with np.errstate(all="ignore"):  # A singular system ends training, with its own reason.
        for batch in batches(len(points), model.batch_size):
            parts.append(measure(Evaluation(model, points[batch], compiled=True)))
    return np.concatenate(parts)


def largest(communicator: Communicator, values: Floats) -> float:
    """The largest of all ranks' non-negative values, or NaN if any is not finite. Collective."""
    # MPI's maximum need not pass a NaN on, so it travels as infinity.
    own_largest = np.where(np.isfinite(values), values, np.inf).max(initial=0)
    result = communicator.max(own_largest)
    return result if np.isfinite(result) else np.nan


def _pivot_rows(vectors: Floats, count: int) -> list[int]:
    """The first row, and then each time the row with most left outside the span of those taken."""
    taken = [0]
    remainders = vectors
    while len(taken) < min(count, len(vectors)):
        last = remainders[taken[-1]]
        direction = last / (np.linalg.norm(last) or 1)
        remainders = remainders - np.outer(remainders @ direction, direction)
        lengths = row_norms(remainders)
        lengths[taken] = RULED_OUT
        is_longest = lengths >= (1 - _PIVOT_TIE) * lengths.max()
        taken.append(int(np.argmax(is_longest)))
    return taken


def _residual_vectors(model: ReducedModel, points: Floats) -> Floats:
    """The primal residuals, (points, rows), in small coordinates that keep lengths and angles."""
    system = model.space.system
    assert system is not None
    evaluation = Evaluation(model, points)
    coefficients = evaluation.coefficients[:, None]  # For the one load at each point.
    parts = []
    for block in system.blocks:
        residuals = block.residuals(evaluation.thetas, evaluation.load_thetas, coefficients)
        parts.append(residuals[:, 0])
    return np.hstack(parts)


class _ReducedSolutions(NamedTuple):
    """The primal reduced solutions at a rank's training points."""

    space: ReducedSpace  # That they were solved in.
    residuals: Floats  # (points,)
    coefficients: Floats  # (points, dimension)


class TrainingSet:
    """The points that may be picked. `best` and `best_batch` are collective.

    Every rank knows all `points`, (count, parameters), and evaluates only its `own_points`.
    """

    def __init__(self, communicator: Communicator, box: ParameterBox, points: Floats) -> None:
        self._communicator = communicator
        self._box = box
        self.assign(points)

    def assign(self, points: Floats) -> None:
        """Replace the points, and forget what was known of the old ones."""
        self.points = points
        self._own_rows = self._communicator.share(len(points))
        self.own_points = points[self._own_rows]
        self._own_unit_points = self._box.to_unit(self.own_points)
        self._known_distances: dict[bytes, Floats] = {}  # By the bytes of the tried points.
        self._solutions: _ReducedSolutions | None = None

    def measure(self, model: ReducedModel, measure: Measure) -> Floats:
        """`measure` at each of `own_points`."""
        if not len(self.own_points):
            return measure_at(model, self.own_points, measure)
        solutions = self._reduced_solutions(model)
        parts = []
        with np.errstate(all="ignore"):  # As in `measure_at`.
            for batch in batches(len(self.own_points), model.batch_size):
                evaluation = Evaluation(
                    model,
                    self.own_points[batch],
                    solutions.coefficients[batch],
                    solutions.residuals[batch],
                    compiled=True,
                )
                parts.append(measure(evaluation))
        return np.concatenate(parts)

    def _reduced_solutions(self, model: ReducedModel) -> _ReducedSolutions:
        """They are kept until the primal basis changes, as both loops survey the same model."""

        def residuals_and_coefficients(evaluation: Evaluation) -> Floats:
            return np.column_stack([evaluation.residuals, evaluation.coefficients])

        if self._solutions is None or self._solutions.space is not model.space:
            table = measure_at(model, self.own_points, residuals_and_coefficients)
            self._solutions = _ReducedSolutions(model.space, table[:, 0], table[:, 1:])
        return self._solutions

    def distances(self, tried: Sequence[Floats | list[float]]) -> Floats:
        """From each of `own_points` to the nearest tried point, in the unit cube of the ranges.

        The loops ask again and again with lists that have only grown at the end. So this goes on
        from the answer for the longest beginning of the list that it still has.
        """
        tried_points = np.array(tried, dtype=float).reshape(-1, len(self._box))
        nearest = np.full(len(self.own_points), np.inf)
        new_points = tried_points
        for count in range(len(tried_points), 0, -1):
            key = tried_points[:count].tobytes()
            if key in self._known_distances:
                nearest = self._known_distances.pop(key)
                new_points = tried_points[count:]
                break
        for point in self._box.to_unit(new_points):
            nearest = np.minimum(nearest, np.linalg.norm(self._own_unit_points - point, axis=1))
        self._known_distances[tried_points.tobytes()] = nearest
        return nearest

    def best(self, values: Floats, count: int = 1) -> list[Pick]:
        """The `count` largest entries of all ranks' `values`, (own points, columns), largest first.

        There are fewer if the rest are `RULED_OUT`.
        """
        columns = values.shape[1]
        first_index = self._own_rows.start * columns
        picks = []
        for index, value in global_largest(self._communicator, values.ravel(), first_index, count):
            row, column = divmod(index, columns)
            picks.append(Pick(self.points[row], column, value))
        return picks

    def best_batch(self, model: ReducedModel, values: Floats, count: int) -> list[Pick]:
        """Like `best`, but with different points whose snapshots do not make up for each other.

        Points with nearly parallel residuals lack the same thing, and one snapshot serves them all.
        So the picks are the pivots of a QR factorisation of the worst points' residuals, each
        scaled to the length of its value. The first is the worst point of all.
        """
        if count == 1:
            return self.best(values)
        is_worst_column = np.arange(values.shape[1]) == values.argmax(axis=1)[:, None]
        one_per_point = np.where(is_worst_column, values, RULED_OUT)
        shortlist = self.best(one_per_point, _SHORTLIST_FACTOR * count)
        if not shortlist:
            return []

        largest_value = shortlist[0].value
        if 0 < largest_value < np.inf:
            lengths = np.array([pick.value for pick in shortlist]) / largest_value
        else:
            lengths = np.ones(len(shortlist))
        residuals = _residual_vectors(model, np.array([pick.point for pick in shortlist]))
        with np.errstate(all="ignore"):  # A residual may be zero, or not finite.
            scaled = np.nan_to_num(residuals * (lengths / row_norms(residuals))[:, None])
        # One rank decides, so that all agree even if they round differently.
        rows = self._communicator.from_root(lambda: _pivot_rows(scaled, count))
        return [shortlist[row] for row in rows]
