"""Scale a model's estimates to the full solves that it was checked against."""

from collections.abc import Iterable

import numpy as np

from rbrte_mpi.reduction.history import History
from rbrte_mpi.reduction.online.estimator import Estimator, field_factor, output_factors
from rbrte_mpi.reduction.online.evaluation import Evaluation
from rbrte_mpi.reduction.online.reduced_model import ReducedModel

CHECKS = 32
_RECENT_PICKS = 8  # Whose errors scale the field's estimate, beyond the checked dimensions.


def scaled_estimator(
    history: History, models: Iterable[ReducedModel], term_error: float
) -> Estimator | None:
    """With a row for each model; None until all the checks are made."""
    if len(checks := history.checks) < CHECKS:
        return None
    points = np.array([x.parameters for x in checks])
    outputs = np.array([x.outputs for x in checks])
    checked, rows = min(len(x.errors) for x in checks), []
    for model in models:
        found, m = Evaluation(model, points), model.dimension
        pairs = [(x.training_error, x.training_residual) for x in history.steps[:m]]
        errors, residuals = np.transpose(pairs[-_RECENT_PICKS:])
        if m <= checked:
            errors = np.array([x.errors[m - 1] for x in checks])
            residuals = found.residual_bounds
        else:
            residuals = residuals + np.median(found.residual_bounds - found.residuals)
        factors = output_factors(
            np.abs(found.outputs - outputs),
            found.output_indicators,
            np.abs(outputs),
            term_error,
        )
        rows.append((field_factor(errors, residuals), factors))
    return Estimator(*map(np.array, zip(*rows, strict=True)))
