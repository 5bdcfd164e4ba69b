"""Write a number with only the digits that its error leaves a meaning."""

import math

_MOST_DIGITS = 10


def meaningful_digits(value: float, error: float | None) -> int:
    """The significant digits down to the error's second. All of them, if no error is known."""
    if error is None or not 0 < error < math.inf or not 0 < abs(value) < math.inf:
        return _MOST_DIGITS
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2
    return min(max(digits, 1), _MOST_DIGITS)


def rounded(value: float, error: float | None) -> str:
    """The value to its meaningful digits, with the zeros at their end."""
    digits = meaningful_digits(value, error)
    if digits == _MOST_DIGITS:
        return f"{value:.{digits}g}"
    return f"{value:#.{digits}g}".replace(".e", "e").removesuffix(".")


def with_error(value: float, error: float | None) -> str:
    """Such as "1.221e-11 ± 9.6e-13", or the value alone if no error is known."""
    if error is None or math.isnan(error):
        return rounded(value, None)
    return f"{rounded(value, error)} ± {error:.2g}"
