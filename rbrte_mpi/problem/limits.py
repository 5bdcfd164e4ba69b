"""Compare values with their limits, forgiving round-off, and print those that fail.

Problems are often written by scripts, so a cosine arrives as 1.0000000000000002, and two depths
that should be one differ in their last digit.
"""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

# How far a value may pass a limit, relative to the limits' magnitude. It is some thousands of
# roundings, which covers long sums, and is far below the accuracy of any physical datum.
ROUND_OFF = 1e-12

# Two coordinates are one if they differ by less than this, relative to their magnitude. It is
# tighter than ROUND_OFF because a thin layer may be meant: this is under 100 steps between floats.
COORDINATE_ROUND_OFF = 1e-14

_USUAL_DIGITS = 6  # Those of the format "g".
_ALL_DIGITS = 17  # They tell any two floats apart.


def is_within(values: ArrayLike, low: float, high: float) -> NDArray[np.bool_]:
    """Whether each value lies from `low` to `high`, but for round-off. NaN does not."""
    magnitude = max((abs(limit) for limit in (low, high) if math.isfinite(limit)), default=0.0)
    allowance = ROUND_OFF * magnitude
    return np.greater_equal(values, low - allowance) & np.less_equal(values, high + allowance)


def clipped(value: float, low: float, high: float) -> float:
    """The nearest value from `low` to `high`."""
    return min(max(value, low), high)


def digits_to_tell_apart(*values: float) -> int:
    """The fewest significant digits, from six on, with which unequal values print unequally.

    A message passes the value at fault and its limits, so that it never reads "must be at most 1,
    but is 1".
    """
    distinct = set(values)
    for digits in range(_USUAL_DIGITS, _ALL_DIGITS):
        texts = {f"{value:.{digits}g}" for value in distinct}
        if len(texts) == len(distinct):
            return digits
    return _ALL_DIGITS


def outside_range(name: str, value: float, low: float, high: float, what: str = "its range") -> str:
    """The sentence that a named value is outside a range, with the digits that show it."""
    digits = digits_to_tell_apart(value, low, high)
    return f"{name} = {value:.{digits}g} is outside {what} [{low:.{digits}g}, {high:.{digits}g}]"
