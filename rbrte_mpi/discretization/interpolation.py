"""The empirical interpolation method, for a field that does not separate.

The field g is replaced by Σ g(x_i; μ) L_i(x), where the x_i are points chosen greedily and the L_i
are the Lagrange functions of a few snapshots g(·; μ_k). So each θ is the user's own expression with
numbers for x and y: it can be stored as text and differentiated like any other.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas

from rbrte_mpi.arrays import Floats, Integers
from rbrte_mpi.discretization.supports import Support
from rbrte_mpi.problem.admissibility import require_usable
from rbrte_mpi.problem.expressions.evaluation import evaluate
from rbrte_mpi.problem.expressions.tree import Expression, substitute
from rbrte_mpi.problem.parameters import ParameterBox

_SAMPLES, _POINTS = 768, 6000  # The size of the table that the greedy choice starts from.
_TEST_SAMPLES, _TEST_POINTS = 256, 30_000
_ROUNDS = 4


@dataclass(frozen=True)
class Interpolation:
    samples: Floats  # (terms, parameters): the μ_k.
    points: list[dict[str, float]]  # The x_i.
    matrix: Floats  # g(x_i; μ_k), with k down the rows.
    error: float  # The largest on unseen parameters, relative to the field's largest value.


class _Table:
    """Values of a field at chosen parameters (rows) and flat point numbers (columns)."""

    def __init__(self, field: Expression, support: Support, box: ParameterBox) -> None:
        self._field, self._box = field, box
        self._random = np.random.default_rng(0)
        samples = [box.named(sample) for sample in box.random(16, 0)]
        found = [support.points(substitute(field, sample)) for sample in samples[:4]]
        rows = np.unique(np.vstack([np.column_stack(list(x.values())) for x in found]), axis=0)
        self._places, self._size = dict(zip(found[0], rows.T, strict=True)), len(rows)
        is_active = np.zeros(len(rows), dtype=bool)
        for sample in samples:
            is_active |= evaluate(field, self._places | sample) != 0
        self._active = np.flatnonzero(is_active)

    def draw_points(self, count: int) -> Integers:
        """Half from where the field was seen to be non-zero, so that small regions are covered."""
        size = self._size
        if size <= count:
            return np.arange(size)
        active = self._random.choice(
            self._active, min(count // 2, len(self._active)), replace=False
        )
        return np.union1d(active, self._random.choice(size, count // 2, replace=False))

    def coordinates(self, points: Integers) -> dict[str, Floats]:
        return {name: x[points] for name, x in self._places.items()}

    def values(self, samples: Floats, points: Integers) -> Floats:
        table = np.empty((len(samples), len(points)))
        coordinates = self.coordinates(points)
        for start in range(0, len(samples), 32):
            columns = samples[start : start + 32].T[:, :, None]
            variables = {**dict(zip(self._box.names, columns, strict=True)), **coordinates}
            table[start : start + 32] = evaluate(self._field, variables)
            require_usable(table[start : start + 32], variables, may_be_negative=True)
        return table


def _pivots(table: Floats, tolerance: float, limit: int) -> tuple[list[int], list[int]]:
    """Rows and columns by Gaussian elimination with complete pivoting, which is the greedy EIM."""
    rows: list[int] = []
    columns: list[int] = []
    flat = table.reshape(-1)
    floor = tolerance * abs(flat[blas.idamax(flat)])
    while len(rows) < limit:
        row, column = divmod(blas.idamax(flat), table.shape[1])
        pivot = table[row, column]
        if abs(pivot) <= floor:
            break
        rows.append(row)
        columns.append(column)
        blas.dger(
            -1 / pivot, table[row].copy(), table[:, column].copy(), a=table.T, overwrite_a=True
        )
    return rows, columns


def interpolate(
    field: Expression, support: Support, box: ParameterBox, tolerance: float, max_terms: int
) -> Interpolation:
    """Choose terms until the error is below `tolerance`, or there are `max_terms`."""
    table = _Table(field, support, box)
    samples = np.vstack([box.corners()[:64], box.sobol(_SAMPLES)])
    points = table.draw_points(_POINTS)
    for attempt in range(_ROUNDS):
        rows, columns = _pivots(table.values(samples, points), max(tolerance / 4, 1e-15), max_terms)
        chosen_samples, chosen_points = samples[rows], points[columns]
        matrix = table.values(chosen_samples, chosen_points)
        test_samples = box.random(_TEST_SAMPLES, attempt + 1)
        test_points = table.draw_points(_TEST_POINTS)
        exact = table.values(test_samples, test_points)
        lagrange = np.linalg.solve(matrix, table.values(chosen_samples, test_points))
        errors = np.abs(table.values(test_samples, chosen_points) @ lagrange - exact)
        error = float(errors.max() / (np.abs(exact).max() or 1))
        if error <= tolerance or len(rows) == max_terms:
            break
        samples = np.vstack([samples, test_samples])
        points = np.union1d(points, test_points[np.argsort(errors.max(axis=0))[-_POINTS // 4 :]])
    coordinates = table.coordinates(chosen_points)
    places = [{name: float(x[i]) for name, x in coordinates.items()} for i in range(len(rows))]
    return Interpolation(chosen_samples, places, matrix, error)
