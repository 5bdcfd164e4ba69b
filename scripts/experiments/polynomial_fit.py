"""The peer of a reduced model: a least-squares polynomial in the logarithm of each output."""

import itertools
import math
from typing import Any

import numpy as np
from numpy.polynomial import legendre

import rbrte_mpi as rb
from rbrte_mpi.arrays import Floats
from rbrte_mpi.timing import clock

from experiments.measurements import Settings, best_time

# Solves for each coefficient. Fewer leave the least squares ill conditioned, and more are wasted.
_OVERSAMPLING = 1.6
_MOST_SOLVES = 3000
_TEST_POINTS = 200


def _powers(parameters: int, degree: int) -> np.ndarray:
    """(coefficients, parameters): all with a sum of at most the degree."""
    # A choice of the extra, last "parameter" stands for a factor of 1.
    choices = itertools.combinations_with_replacement(range(parameters + 1), degree)
    return np.array([np.bincount(choice, minlength=parameters + 1)[:-1] for choice in choices])


def _design(unit_points: Floats, powers: np.ndarray) -> Floats:
    """The products of Legendre polynomials, (points, coefficients)."""
    along_axes = legendre.legvander(2 * unit_points - 1, powers.max())
    design = np.ones((len(unit_points), len(powers)))
    for axis, own_powers in enumerate(powers.T):
        design *= along_axes[:, axis, own_powers]
    return design


def _outputs(problem: rb.Problem, points: Floats) -> Floats:
    rows = rb.solve_many(problem, points, estimate=False)
    return np.array([list(row["outputs"].values()) for row in rows])


def fitted(name: Any, settings: Settings, tolerance: float) -> dict[str, float]:
    """Raise the degree until the largest relative error at random points is within the tolerance.

    The solves of lower degrees serve again. Those at the test points are not counted, though a user
    would need some to know the error. If the solves run out, the result is of the last degree.
    """
    problem = rb.load_problem(name, settings)
    box = problem.box
    test_points = box.random(_TEST_POINTS, 1)
    truth = _outputs(problem, test_points)
    points = box.sobol(_MOST_SOLVES)
    logarithms = np.zeros((0, truth.shape[1]))
    seconds = 0.0
    for degree in itertools.count(1):
        powers = _powers(len(box), degree)
        count = math.ceil(_OVERSAMPLING * len(powers))
        began = clock()
        new_outputs = _outputs(problem, points[len(logarithms) : count])
        logarithms = np.vstack([logarithms, np.log(new_outputs)])
        design = _design(box.to_unit(points[:count]), powers)
        coefficients, *_ = np.linalg.lstsq(design, logarithms, rcond=None)
        seconds += clock() - began

        def predict(powers: np.ndarray = powers, coefficients: Floats = coefficients) -> Floats:
            return np.exp(_design(box.to_unit(test_points), powers) @ coefficients)

        error = np.abs(predict() / truth - 1).max()
        next_count = _OVERSAMPLING * math.comb(len(box) + degree + 1, len(box))
        if error <= tolerance or next_count > _MOST_SOLVES:
            break
    return {
        "degree": degree,
        "solves": count,
        "total": seconds,
        "error": float(error),
        "outputs": best_time(predict, 3) / len(test_points),
    }
