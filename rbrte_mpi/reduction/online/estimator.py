"""Error estimates for where no bound holds: residuals, scaled to cover errors that were seen."""

import itertools
from dataclasses import dataclass

import numpy as np

from rbrte_mpi.arrays import EPSILON, Floats

_SAFETY = 4.0
_AMPLIFICATION = 100  # At most, from the error of the terms to a floor under that of an output.
_FLOOR_RATIOS = 10.0 ** np.arange(-16, 1, 0.5)


@dataclass(frozen=True)
class Estimator:
    """Row m - 1 of each member is for the model of dimension m."""

    field_factors: Floats  # On the residual.
    # (dimension, 3, outputs): on an output's indicator, on its size, and a constant. The last two
    # stand for what no residual shows, which is the error of an interpolation.
    output_factors: Floats


def field_factor(errors: Floats, residuals: Floats) -> float:
    with np.errstate(all="ignore"):
        ratios = errors / residuals
    return _SAFETY * float(ratios[np.isfinite(ratios)].max(initial=0))


def output_factors(errors: Floats, indicators: Floats, sizes: Floats, term_error: float) -> Floats:
    """(3, outputs), from (points, outputs) tables. Of all that cover the errors, the tightest."""
    tiny = np.finfo(float).tiny
    errors, typical = np.maximum(errors, EPSILON * sizes + tiny), np.median(indicators, axis=0)
    best, factors = np.full(errors.shape[1], np.inf), np.zeros((3, errors.shape[1]))
    floors = [np.zeros_like(typical), *np.multiply.outer(1e8 * _FLOOR_RATIOS, typical)]
    for floor, is_relative in itertools.product(floors, (True, False)):
        with np.errstate(all="ignore"):
            parts = np.array([1 + 0 * floor, floor / np.median(sizes, axis=0), floor])
            parts[2 if is_relative else 1] = 0
            shape = indicators + parts[1] * sizes + parts[2] + tiny
            scale = (errors / shape).max(axis=0)
            # A floor must earn its place: without one, more training always helps.
            looseness = np.log(scale * shape / errors).mean(axis=0) + 0.5 * (floor > 0)
            is_plausible = scale * floor <= _AMPLIFICATION * term_error * sizes.max(axis=0)
            is_better = (looseness < best) & is_plausible
            best = np.where(is_better, looseness, best)
            factors = np.where(is_better, _SAFETY * scale * parts, factors)
    return factors
