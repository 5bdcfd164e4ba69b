import pytest


@pytest.fixture
def few_fresh_points(monkeypatch):
    """A draw of the usual size would be most of the time of a test on the toy model."""
    module = "rbrte_mpi.reduction.offline.fresh_points"
    monkeypatch.setattr(f"{module}._RANDOM_POINTS", 64)
    monkeypatch.setattr(f"{module}._POINTS_BESIDE_FACES", 16)
    monkeypatch.setattr(f"{module}._SEARCH_STARTS", 4)
