"""Error estimates for where no bound holds: residuals, scaled to cover the errors that were seen.

Training solves the full problem at some random points, and compares the true errors with the
residuals there. `field_factor` and `output_factors` fit the factors, and an `Estimator` keeps them.
An estimate is no bound, as another point may be worse than all that were seen. See
docs/error-bound.md, "Estimates".
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rbrte_mpi.arrays import EPSILON, Floats

# The factor on the worst ratio that was seen. A new point exceeds the worst of n random ones with
# the chance 1 / (n + 1), which is 3% for 32. This is a judgement: a larger factor makes that rarer,
# but training to a tolerance then needs more snapshots.
_SAFETY = 4.0

# A floor stands for the error of interpolated terms. So its height at an output of the median size
# may be at most so many times their error, times the output's largest size. Else it could pass off
# as a floor what more snapshots would remove. The number is a judgement, and so is the price below.
# Neither decides whether the estimates cover the errors that were seen: every candidate does.
_MOST_AMPLIFICATION = 100

# The floors that are tried, in units of the median indicator: 1e-8 to 3e8, by half decades.
_FLOOR_RATIOS = 10.0 ** np.arange(-8, 9, 0.5)

# A floor must make the estimates tighter by this much, in the mean of their logarithms, which is a
# factor of 1.6. It has a price because it ends training, while without one more snapshots help.
_PRICE_OF_FLOOR = 0.5

_TINY = np.finfo(float).tiny  # It keeps ratios and logarithms finite where an output is 0.


class OutputFactors(NamedTuple):
    """An output's estimate is slope · indicator + relative · |output| + absolute.

    The indicator is the product of residuals that the output's error scales with. The other two
    summands are a *floor*, for the error of an interpolation, which no residual shows. Each member
    has an entry for each output.
    """

    slope: Floats
    relative: Floats
    absolute: Floats


@dataclass(frozen=True)
class Estimator:
    """The factors of a model and of its truncations. The last row is for the model itself.

    While training goes on there is only that row. In a finished model, row m - 1 is for the first m
    snapshots. A factor is NaN where no point could show it, and there is then no estimate.
    """

    field_factors: Floats  # (rows,): on the residual, in place of a bound on ‖A⁻¹‖.
    output_factors: Floats  # (rows, 3, outputs): the members of `OutputFactors`.

    @property
    def for_field(self) -> float:
        return self.field_factors[-1]

    @property
    def for_outputs(self) -> OutputFactors:
        return OutputFactors(*self.output_factors[-1])

    def truncated(self, dimension: int) -> "Estimator":
        """That of the model of the first `dimension` snapshots."""
        return Estimator(self.field_factors[:dimension], self.output_factors[:dimension])


def field_factor(errors: Floats, residuals: Floats) -> float:
    """The factor from the residual to the field's error estimate, from both at some points.

    It is `_SAFETY` times the largest ratio of the two. Points without a finite ratio are ignored.
    If that leaves none, the factor is NaN, unless there is no error at all.
    """
    with np.errstate(all="ignore"):
        ratios = errors / residuals
    ratios = ratios[np.isfinite(ratios)]
    if len(ratios) == 0 and errors.any():
        return np.nan
    return _SAFETY * float(ratios.max(initial=0))


def output_factors(errors: Floats, indicators: Floats, sizes: Floats, term_error: float) -> Floats:
    """The members of `OutputFactors`, (3, outputs), whose estimates cover the errors most tightly.

    `errors`, `indicators` and the outputs' true magnitudes `sizes` are (points, outputs) tables.
    `term_error` is the relative error of the affine terms. If it is 0, no output gets a floor.

    Each candidate is the indicator plus some floor, scaled until it covers all errors. Its
    *looseness* is the mean of log(estimate / error) over the points. Each output takes the least
    loose candidate whose floor is plausible, times `_SAFETY`.

    Points at which the model gave no answer are ignored. Without any candidate, factors are NaN.
    """
    output_count = errors.shape[1]
    best_factors = np.full((len(OutputFactors._fields), output_count), np.nan)
    has_answer = (np.isfinite(errors) & np.isfinite(indicators)).all(axis=1)
    if not has_answer.any():
        return best_factors
    errors, indicators, sizes = errors[has_answer], indicators[has_answer], sizes[has_answer]

    errors = np.maximum(errors, EPSILON * sizes + _TINY)  # None is known to be below round-off.
    typical_indicator = np.median(indicators, axis=0)
    typical_size = np.median(sizes, axis=0)
    largest_plausible_floor = _MOST_AMPLIFICATION * term_error * sizes.max(axis=0)

    best_looseness = np.full(output_count, np.inf)
    floors = [np.zeros(output_count), *np.multiply.outer(_FLOOR_RATIOS, typical_indicator)]
    # A candidate that overflows or divides by 0 has no finite looseness, and so is never better.
    with np.errstate(all="ignore"):
        for floor in floors:
            price = np.where(floor > 0, _PRICE_OF_FLOOR, 0)
            for candidate in _candidates(floor, typical_size):
                unscaled = indicators + candidate.relative * sizes + candidate.absolute + _TINY
                scale = (errors / unscaled).max(axis=0)
                looseness = np.log(scale * unscaled / errors).mean(axis=0) + price

                is_plausible = scale * floor <= largest_plausible_floor
                is_better = is_plausible & (looseness < best_looseness)
                factors = _SAFETY * scale * np.array(candidate)
                best_factors = np.where(is_better, factors, best_factors)
                best_looseness = np.where(is_better, looseness, best_looseness)
    return best_factors


def _candidates(floor: Floats, typical_size: Floats) -> list[OutputFactors]:
    """The indicator plus a floor of this typical height: one relative, and one absolute."""
    ones = np.ones_like(floor)
    zeros = np.zeros_like(floor)
    return [
        OutputFactors(slope=ones, relative=floor / typical_size, absolute=zeros),
        OutputFactors(slope=ones, relative=zeros, absolute=floor),
    ]
