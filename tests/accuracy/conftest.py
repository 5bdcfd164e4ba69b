import pytest


@pytest.fixture(autouse=True)
def estimating(with_estimates):
    pass
