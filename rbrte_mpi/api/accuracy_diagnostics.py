"""A model's discretisation error at any points, and the warnings about it.

All of it is read off the model's record, so nothing is collective, and no solver is loaded.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.discretization.error_estimate import Cause
from rbrte_mpi.discretization.error_warnings import allowed_errors, remedy, warn_if_inaccurate
from rbrte_mpi.storage.model_file import ModelRecord


def judged_names(record: ModelRecord) -> tuple[str, ...]:
    """The outputs that have an estimate: the stated ones or, without any, `flux_integral`."""
    return record.reduced.output_names[1:] or record.reduced.output_names


def _judged(values: Floats) -> Floats:
    """Their columns of the (n, all outputs) values, whose first is `flux_integral`."""
    return values[:, 1:] if values.shape[1] > 1 else values


def discretization_errors(record: ModelRecord, points: Floats, values: Floats) -> dict[str, Floats]:
    """By name, for the (n, all outputs) `values` at n points. NaN if the model has no estimate."""
    judged = _judged(values)
    if record.accuracy is None:
        errors = np.full(judged.shape, np.nan)
    else:
        errors = record.accuracy.survey.errors_at(record.box, points, judged)
    return dict(zip(judged_names(record), errors.T, strict=True))


def advice_for(record: ModelRecord) -> Callable[[list[Cause]], str]:
    """What would make the model more accurate, by the causes."""
    shortfall = None if record.accuracy is None else record.accuracy.shortfall
    if shortfall is not None:
        return lambda _: f"The accuracy is out of reach: {shortfall}."
    if record.chosen is not None:
        return lambda _: "A model keeps its discretisation, so train a new one, without --resume."
    return partial(remedy, dimension=record.mesh.dimension)


def warn_of_ranges(record: ModelRecord) -> None:
    """Warn of each output whose error is too large anywhere in the ranges."""
    if record.accuracy is None:
        return
    survey = record.accuracy.survey
    warn_if_inaccurate(
        record.accuracy.demands,
        survey.estimates(),
        lambda index: f" at {record.box.describe(survey.points[index])}",
        advice_for(record),
    )


def warn_of_points(record: ModelRecord, points: Floats, values: Floats) -> None:
    """Warn of each output whose error is too large at any of the points.

    `values` are (n, all outputs). Only each output's worst point is looked at in detail.
    """
    accuracy = record.accuracy
    if accuracy is None or accuracy.is_met_everywhere or not len(points):
        return
    judged = _judged(values)
    errors = accuracy.survey.errors_at(record.box, points, judged)
    with np.errstate(all="ignore"):
        excesses = np.nan_to_num(errors / allowed_errors(accuracy.demands, judged))
    rows = np.unique(excesses.argmax(axis=0))
    estimates = [accuracy.survey.estimate_at(record.box, points[row], judged[row]) for row in rows]

    def place_of(index: int) -> str:
        return f" at {record.box.describe(points[rows[index]])}"

    warn_if_inaccurate(accuracy.demands, estimates, place_of, advice_for(record))
