"""Search the training set for the points at which a reduced model is worst.

Every rank has the whole reduced model, and evaluates it on its own share of the points. A global
argmax then picks, with ties broken so that the picks do not depend on the number of ranks.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from rbrte_mpi.arrays import Floats, Integers, row_norms
from rbrte_mpi.parallel.argmax import global_largest
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.parallel.partition import batches
from rbrte_mpi.problem.parameters import ParameterBox
from rbrte_mpi.reduction.online.affine_system import AffineSystem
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
_SHORTLIST_FACTOR_FOR_OUTPUTS = 16  # Their training sets are smaller, and their points dearer.
# Remainders within this share of the longest count as equal, and the earliest of them is taken.
# Otherwise round-off, which changes with the number of ranks, would choose between mirror images.
_PIVOT_TIE = 1e-4
_IN_SPAN = 1e-10  # Of a unit vector's square. Less than this is the round-off of the subtractions.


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


def _pivot_rows(values: Floats, factors: list[Floats], count: int) -> list[int]:
    """The first row, and then each time the one with most left of its value.

    A value is taken to be proportional to the length of its row in each of the `factors`. What is
    left of a row is its part outside the span of those that were taken.
    """
    with np.errstate(all="ignore"):  # A residual may be zero, or not finite.
        units = [np.nan_to_num(rows / row_norms(rows)[:, None]) for rows in factors]
    # Each row's cosines with an orthonormal basis of those taken, and its square outside of that.
    cosines = np.zeros((len(factors), len(values), count))
    squares = np.array([row_norms(rows) ** 2 for rows in units])
    taken = [0]
    while len(taken) < min(count, len(values)):
        last = taken[-1]
        for rows, own_cosines, own_squares in zip(units, cosines, squares, strict=True):
            if own_squares[last] > _IN_SPAN:
                products = rows @ rows[last] - own_cosines @ own_cosines[last]
                own_cosines[:, len(taken)] = products / np.sqrt(own_squares[last])
                own_squares -= own_cosines[:, len(taken)] ** 2
        remainders = values * np.sqrt(squares.clip(_IN_SPAN)).prod(axis=0)
        remainders[taken] = RULED_OUT
        is_largest = remainders >= (1 - _PIVOT_TIE) * remainders.max()
        taken.append(int(np.argmax(is_largest)))
    return taken


def _residual_vectors(
    system: AffineSystem, thetas: Floats, load_thetas: Floats, coefficients: Floats
) -> Floats:
    """(points, rows), in small coordinates that keep lengths and angles, for one load each."""
    by_block = [block.residuals(thetas, load_thetas, coefficients) for block in system.blocks]
    return np.concatenate(by_block, axis=2)[:, 0]


def _residuals_of(model: ReducedModel, picks: list[Pick], of_outputs: bool) -> list[Floats]:
    """Those that the picks' values are proportional to: the primal, and perhaps the adjoint."""
    evaluation = Evaluation(model, np.array([pick.point for pick in picks]), compiled=True)
    thetas = evaluation.thetas
    assert model.space.system is not None
    coefficients = evaluation.coefficients[:, None]
    residuals = [
        _residual_vectors(model.space.system, thetas, evaluation.load_thetas, coefficients)
    ]
    corrected = [] if model.correction is None else model.correction.outputs.tolist()
    if of_outputs and all(pick.column in corrected for pick in picks):
        own = np.arange(len(picks)), [corrected.index(pick.column) for pick in picks]
        load_thetas = evaluation.adjoint_load_thetas[own][:, None]
        coefficients = evaluation.adjoint_system.solve(thetas, load_thetas, compiled=True)
        residuals.append(
            _residual_vectors(evaluation.adjoint_system, thetas, load_thetas, coefficients)
        )
    return residuals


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

    def measure(
        self, model: ReducedModel, measure: Measure, rows: Integers | None = None
    ) -> Floats:
        """`measure` at each of `own_points`, or at these `rows` of them."""
        if rows is None:
            rows = np.arange(len(self.own_points))
        if not len(rows):
            return measure_at(model, self.own_points[:0], measure)
        solutions = self._reduced_solutions(model)
        parts = []
        with np.errstate(all="ignore"):  # As in `measure_at`.
            for batch in batches(len(rows), model.batch_size):
                evaluation = Evaluation(
                    model,
                    self.own_points[rows[batch]],
                    solutions.coefficients[rows[batch]],
                    solutions.residuals[rows[batch]],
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

    def best_batch(
        self, model: ReducedModel, values: Floats, count: int, of_outputs: bool = False
    ) -> list[Pick]:
        """Like `best`, but with different points whose snapshots do not make up for each other.

        Points with nearly parallel residuals lack the same thing, and one snapshot serves them all.
        So the picks are the pivots of a QR factorisation of the worst points' residuals, each
        scaled to the length of its value. The first is the worst point of all. If the columns are
        `of_outputs`, the adjoint residuals count likewise.
        """
        if count == 1:
            return self.best(values)
        is_worst_column = np.arange(values.shape[1]) == values.argmax(axis=1)[:, None]
        one_per_point = np.where(is_worst_column, values, RULED_OUT)
        factor = _SHORTLIST_FACTOR_FOR_OUTPUTS if of_outputs else _SHORTLIST_FACTOR
        shortlist = self.best(one_per_point, factor * count)
        if not shortlist:
            return []

        largest_value = shortlist[0].value
        if 0 < largest_value < np.inf:
            lengths = np.array([pick.value for pick in shortlist]) / largest_value
        else:
            lengths = np.ones(len(shortlist))
        # One rank decides, so that all agree even if they round differently.
        rows = self._communicator.from_root(
            lambda: _pivot_rows(lengths, _residuals_of(model, shortlist, of_outputs), count)
        )
        return [shortlist[row] for row in rows]
