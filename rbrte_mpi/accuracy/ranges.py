"""The discretisation's error over the parameters' ranges, and a level that holds over all of them.

The error is largest at a corner of the parameters' box as a rule: the thickest shield, the lowest
sun. Beyond three parameters there are too many corners to try them all. A fractional factorial
design of corners then gives each parameter's effect on the error, and those effects point to the
worst corner for each output, which is tried too.

A range that starts at 0, or spans decades, is also sampled geometrically. A layer that is thin but
not void needs the most directions, and lies close to such an end.
"""

import itertools
from collections.abc import Callable

import numpy as np
import scipy.linalg

from rbrte_mpi.accuracy.choice import Choice, Chooser
from rbrte_mpi.accuracy.solutions import estimate_of
from rbrte_mpi.arrays import Floats
from rbrte_mpi.discretization.error_estimate import ErrorEstimate, ErrorSurvey
from rbrte_mpi.errors import without_warnings
from rbrte_mpi.full_order.model import open_transport
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.problem.accuracy import SHARE_OF_REDUCTION
from rbrte_mpi.problem.parameters import ParameterBox
from rbrte_mpi.problem.problem import Problem
from rbrte_mpi.progress import Progress

_NEAR_ZERO = 1e-6  # Of a range's width.
_WIDE = 100  # The ratio of a range's ends.
# Each geometric point: its share of a range from 0, and its share of a wide range's decades.
_GEOMETRIC_STEPS = ((0.04, 0.7), (4e-3, 0.45), (4e-4, 0.2))
_MOST_PARAMETERS_FOR_ALL_CORNERS = 3
_MOST_DESIGN_CORNERS = 16  # They tell the effects of 15 parameters apart. More are confounded.
_MOST_WORST_CORNERS = 3
_NO_EFFECT = 0.02  # A parameter that changes an error by less than this share has no worst end.
_LEAST_ERROR = 1e-12  # Relative. It keeps a logarithm finite.


def _design(box: ParameterBox) -> Floats:
    """Signs for the ends of the ranges, (corners, d). Their columns are orthogonal, up to 15."""
    if len(box) <= _MOST_PARAMETERS_FOR_ALL_CORNERS:
        return np.array(list(itertools.product((1.0, -1.0), repeat=len(box))))
    count = min(2 ** len(box).bit_length(), _MOST_DESIGN_CORNERS)
    columns = scipy.linalg.hadamard(count)[:, 1:]
    numbers = np.arange(len(box))
    return columns[:, numbers % (count - 1)].astype(float)


def _corners(box: ParameterBox, signs: Floats) -> Floats:
    """An end at 0 is moved in a little. With no source at all, an output has no relative error."""
    fractions = (signs + 1) / 2
    fractions = np.where(box.lower == 0, np.maximum(fractions, _NEAR_ZERO), fractions)
    return box.from_unit(fractions)


def _geometric_points(box: ParameterBox) -> Floats:
    """Points that walk down the ranges which start at 0 or are wide, with the others' centres."""
    from_zero = (box.lower == 0) & (box.width > 0)
    is_wide = box.is_wide | (box.is_log & (box.upper >= _WIDE * box.lower))
    if not (from_zero | is_wide).any():
        return np.zeros((0, len(box)))
    points = []
    for of_width, of_decades in _GEOMETRIC_STEPS:
        in_decades = box.from_unit(np.full(len(box), of_decades), logarithmic=True)
        points.append(
            np.select([from_zero, is_wide], [of_width * box.upper, in_decades], box.centre)
        )
    return np.array(points)


def _first_points(box: ParameterBox) -> Floats:
    """The centre, then the corners of the design, and then any geometric points."""
    if not len(box):
        return box.centre[None]
    return np.vstack([box.centre, _corners(box, _design(box)), _geometric_points(box)])


def _worst_corners(box: ParameterBox, survey: ErrorSurvey) -> Floats:
    """The corners at which the errors should be largest, but for those that have been tried."""
    if not len(box):
        return survey.points[:0]
    design = _design(box)
    relative = np.nan_to_num(survey.relative_errors()[1 : 1 + len(design)])
    effects = design.T @ np.log(relative + _LEAST_ERROR) / len(design)  # (d, outputs)
    corners = list(survey.points)
    for output in np.argsort(-relative.max(axis=0), kind="stable"):
        corner = _corners(box, np.where(effects[:, output] > -_NO_EFFECT, 1.0, -1.0))
        if not any(np.array_equal(corner, known) for known in corners):
            corners.append(corner)
    new_corners = corners[len(survey.points) :][:_MOST_WORST_CORNERS]
    return np.reshape(new_corners, (-1, len(box)))


def survey_ranges(
    problem: Problem,
    communicator: Communicator,
    progress: Progress,
    before_each: Callable[[], None],
) -> ErrorSurvey:
    """Estimate the error of the problem's own level. `before_each` solve may raise. Collective."""
    estimates: list[ErrorEstimate] = []
    points = _first_points(problem.box)
    with open_transport(problem, communicator) as model:

        def estimate_at_the_rest() -> ErrorSurvey:
            for point in points[len(estimates) :]:
                before_each()
                with without_warnings():  # Training has given those of the solve.
                    solution = model.solve_for_outputs(point)
                estimates.append(estimate_of(model, point, solution))
                detail = f"the discretisation's error at {problem.box.describe(point)}"
                progress("estimating", len(estimates) / len(points), detail)
            survey = ErrorSurvey.of(points, estimates)
            return communicator.from_root(lambda: survey)

        points = np.vstack([points, _worst_corners(problem.box, estimate_at_the_rest())])
        return estimate_at_the_rest()


def choose_for_ranges(
    problem: Problem, communicator: Communicator, progress: Progress
) -> tuple[Choice, ErrorSurvey]:
    """The level for a model, which leaves the reduced basis its share of the error. Collective."""
    chooser = Chooser(problem, communicator, progress, share=1 - SHARE_OF_REDUCTION)
    points = _first_points(problem.box)
    choice = chooser.choose(points)
    survey = ErrorSurvey.of(points, choice.estimates)
    worst = communicator.from_root(lambda: _worst_corners(problem.box, survey))
    if len(worst) and choice.shortfall is None:
        points = np.vstack([points, worst])
        choice = chooser.extend(choice, points)
    survey = ErrorSurvey.of(points, choice.estimates)
    return choice, communicator.from_root(lambda: survey)


def preview_for_ranges(
    problem: Problem, communicator: Communicator, progress: Progress
) -> tuple[Problem, bool]:
    """The first seconds of `choose_for_ranges`: a level, and whether it passes. Collective."""
    chooser = Chooser(problem, communicator, progress, 1 - SHARE_OF_REDUCTION, preview=True)
    choice = chooser.choose(_first_points(problem.box))
    return choice.problem, choice.shortfall is None
