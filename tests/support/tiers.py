"""Which cases of a test `scripts/test` runs, and which are left to `scripts/verify`."""

import pytest


def quick_first(count, cases):
    """The cases for `parametrize`, marked slow after the first `count`."""
    return [
        pytest.param(
            *(case if isinstance(case, tuple) else [case]), marks=[pytest.mark.slow] * (n >= count)
        )
        for n, case in enumerate(cases)
    ]
