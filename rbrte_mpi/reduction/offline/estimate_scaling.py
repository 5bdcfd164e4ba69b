"""Scale a model's error estimates to the full solves that it was checked against.

Where no bound holds, an estimate is a residual times a factor. This module gathers the true errors
and the residuals that go with them, and `online.estimator` fits the factors.
"""

from collections.abc import Iterable

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.reduction.history import History
from rbrte_mpi.reduction.online.estimator import Estimator, field_factor, output_factors
from rbrte_mpi.reduction.online.evaluation import Evaluation
from rbrte_mpi.reduction.online.reduced_model import ReducedModel

# Full solves at random points. One more random point has the largest ratio of error to residual
# with a chance of 1 in 33, and the estimator's safety factor is there for that case.
CHECK_COUNT = 32
# How many of the last picks stand in for the checks, at a dimension that the checks did not see.
# Earlier ones tell of much smaller models.
_RECENT_PICKS = 8


def scaled_estimator(
    history: History, models: Iterable[ReducedModel], term_error: float
) -> Estimator | None:
    """An estimator with a row for each model; None until all checks are made. Not collective."""
    if len(history.checks) < CHECK_COUNT:
        return None
    points = np.array([check.parameters for check in history.checks])
    true_outputs = np.array([check.outputs for check in history.checks])

    factors_of_field = []
    factors_of_outputs = []
    for model in models:
        at_checks = Evaluation(model, points)
        factors_of_field.append(_factor_of_field(history, model.dimension, at_checks))
        output_errors = np.abs(at_checks.outputs - true_outputs)
        factors_of_outputs.append(
            output_factors(
                output_errors, at_checks.output_indicators, np.abs(true_outputs), term_error
            )
        )
    return Estimator(np.array(factors_of_field), np.array(factors_of_outputs))


def _factor_of_field(history: History, dimension: int, at_checks: Evaluation) -> float:
    """The factor from the residual to the field's error, for the model of this dimension.

    A check keeps its outputs but not its vector, so it knows the field's error only for the
    dimensions that there were when it was made. Beyond those the picks serve, as each showed the
    error of the model before it.
    """
    errors: Floats
    checked_dimension = min(len(check.errors) for check in history.checks)
    if dimension <= checked_dimension:
        errors = np.array([check.errors[dimension - 1] for check in history.checks])
        return field_factor(errors, at_checks.residual_bounds)

    recent_steps = history.steps[:dimension][-_RECENT_PICKS:]
    errors = np.array([step.training_error for step in recent_steps])
    residuals = np.array([step.training_residual for step in recent_steps])
    # The steps hold plain residuals, but the factor will multiply residuals with their noise.
    typical_noise = np.median(at_checks.residual_bounds - at_checks.residuals)
    return field_factor(errors, residuals + typical_noise)
