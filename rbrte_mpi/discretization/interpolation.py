"""The empirical interpolation method, for a field that does not separate.

The field g is replaced by Σ g(x_i; μ) L_i(x), where the x_i are points chosen greedily and the L_i
are the Lagrange functions of a few snapshots g(·; μ_k). So each θ is the user's own expression with
numbers for x and y: it can be stored as text and differentiated like any other.

The choice is made on a table of values, with parameter *samples* as its rows and *points* of the
support as its columns. It is then tested on a fresh table, and made again if it fails. All random
draws have fixed seeds, so that a problem always gets the same terms.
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

# The size of the first table, about 40 MB. Every term costs a pass over it. A smaller one would be
# quicker, but would fail the test more often.
_SOBOL_SAMPLES = 768
_MOST_CORNERS = 64  # Of the parameter box, which come in besides.
_POINTS = 6000

# The test's table is passed over only once, so it can have more points.
_TEST_SAMPLES = 256
_TEST_POINTS = 30_000
_MOST_ROUNDS = 4
_ADDED_POINTS = _POINTS // 4  # After a failed test: those with the worst errors.

# The choice aims this much below the tolerance, as the error is larger off its own table.
_TOLERANCE_MARGIN = 4
_SMALLEST_TOLERANCE = 1e-15  # Below it, the pivots are round-off.

# The field is probed at so many samples, for where it is not zero. At the first few it is also
# integrated, which is dearer, for the points that show its features.
_PROBES = 16
_INTEGRATED_PROBES = 4
_SAMPLES_PER_BATCH = 32  # It limits the size of the temporaries of an evaluation.


@dataclass(frozen=True)
class Interpolation:
    """The samples and the points that were chosen, one of each for every term."""

    samples: Floats  # (terms, parameters): the μ_k.
    points: list[dict[str, float]]  # The coordinates of the x_i.
    matrix: Floats  # g(x_i; μ_k), with k down the rows.
    error: float  # The largest on unseen parameters, relative to the field's largest value.


class _Sampler:
    """Tabulates a field on a fixed set of candidate points, which are known by their indices."""

    def __init__(self, field: Expression, support: Support, box: ParameterBox) -> None:
        self._field = field
        self._box = box
        self._random = np.random.default_rng(0)
        probes = [box.named(sample) for sample in box.random(_PROBES, 0)]
        offers = [support.points(substitute(field, probe)) for probe in probes[:_INTEGRATED_PROBES]]
        offered = np.vstack([np.column_stack(list(offer.values())) for offer in offers])
        candidates = np.unique(offered, axis=0)
        self._count = len(candidates)
        self._coordinates = dict(zip(offers[0].keys(), candidates.T, strict=True))
        is_active = np.zeros(self._count, dtype=bool)
        for probe in probes:
            is_active |= evaluate(field, self._coordinates | probe) != 0
        self._active_points = np.flatnonzero(is_active)

    def draw_points(self, count: int) -> Integers:
        """Up to `count` of the candidates, at random.

        Half are from where the field was seen not to be zero, so that small regions are covered.
        """
        if self._count <= count:
            return np.arange(self._count)
        active_count = min(count // 2, len(self._active_points))
        active = self._random.choice(self._active_points, active_count, replace=False)
        anywhere = self._random.choice(self._count, count // 2, replace=False)
        return np.union1d(active, anywhere)

    def coordinates(self, points: Integers) -> dict[str, Floats]:
        return {name: values[points] for name, values in self._coordinates.items()}

    def table(self, samples: Floats, points: Integers) -> Floats:
        """The field's values, (samples, points). One that is not finite raises an InputError."""
        table = np.empty((len(samples), len(points)))
        coordinates = self.coordinates(points)
        for start in range(0, len(samples), _SAMPLES_PER_BATCH):
            rows = slice(start, start + _SAMPLES_PER_BATCH)
            parameter_columns = samples[rows].T[:, :, None]
            variables = dict(zip(self._box.names, parameter_columns, strict=True)) | coordinates
            table[rows] = evaluate(self._field, variables)
            require_usable(table[rows], variables, may_be_negative=True)
        return table


def _greedy_pivots(table: Floats, tolerance: float, limit: int) -> tuple[list[int], list[int]]:
    """The rows and the columns of the pivots of Gaussian elimination with complete pivoting.

    That is the greedy choice: after each step the table holds the error of interpolating with the
    pivots so far, and the next pivot is the largest error. It ends at `limit` pivots, or when that
    error is within `tolerance` of the largest value. The table is overwritten.
    """
    rows: list[int] = []
    columns: list[int] = []
    entries = table.reshape(-1)  # A view. BLAS finds its largest magnitude without a temporary.
    allowed_error = tolerance * abs(entries[blas.idamax(entries)])
    while len(rows) < limit:
        row, column = divmod(blas.idamax(entries), table.shape[1])
        pivot = table[row, column]
        if abs(pivot) <= allowed_error:
            break
        rows.append(row)
        columns.append(column)
        # table -= outer(pivot_column, pivot_row) / pivot. BLAS works in place on the transpose.
        pivot_row = table[row].copy()
        pivot_column = table[:, column].copy()
        blas.dger(-1 / pivot, pivot_row, pivot_column, a=table.T, overwrite_a=True)
    return rows, columns


def interpolate(
    field: Expression, support: Support, box: ParameterBox, tolerance: float, max_terms: int
) -> Interpolation:
    """Choose terms until the tested error is below `tolerance`, or there are `max_terms`.

    After a failed test, its samples and its worst points join the table, for a few rounds at most.
    The result says which error was reached.
    """
    sampler = _Sampler(field, support, box)
    samples = np.vstack([box.corners()[:_MOST_CORNERS], box.sobol(_SOBOL_SAMPLES)])
    points = sampler.draw_points(_POINTS)
    table_tolerance = max(tolerance / _TOLERANCE_MARGIN, _SMALLEST_TOLERANCE)
    for round_number in range(1, _MOST_ROUNDS + 1):
        rows, columns = _greedy_pivots(sampler.table(samples, points), table_tolerance, max_terms)
        chosen_samples = samples[rows]
        chosen_points = points[columns]
        matrix = sampler.table(chosen_samples, chosen_points)

        test_samples = box.random(_TEST_SAMPLES, round_number)
        test_points = sampler.draw_points(_TEST_POINTS)
        exact = sampler.table(test_samples, test_points)
        lagrange = np.linalg.solve(matrix, sampler.table(chosen_samples, test_points))
        thetas = sampler.table(test_samples, chosen_points)
        errors = np.abs(thetas @ lagrange - exact)
        error = float(errors.max() / (np.abs(exact).max() or 1))
        if error <= tolerance or len(rows) == max_terms:
            break

        worst_last = np.argsort(errors.max(axis=0))
        points = np.union1d(points, test_points[worst_last[-_ADDED_POINTS:]])
        samples = np.vstack([samples, test_samples])
    coordinates = sampler.coordinates(chosen_points)
    places = [
        {name: float(values[term]) for name, values in coordinates.items()}
        for term in range(len(chosen_points))
    ]
    return Interpolation(chosen_samples, places, matrix, error)
