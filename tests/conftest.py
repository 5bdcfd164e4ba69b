import importlib.util
import os

import pytest
import scipy.linalg  # noqa: F401  Its own BLAS must be loaded before `one_thread` runs.
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

import rbrte_mpi as rb

from support.problems import room

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=150,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def one_thread():
    """Tests run side by side, and idle BLAS threads would spin on each other's cores."""
    with threadpool_limits(1):
        yield


def _set_default_of_estimate(patch, value):
    for function in (rb.solve, rb.solve_many, rb.train):
        patch.setitem(function.__kwdefaults__, "estimate", value)


DEFAULTS_OF_ESTIMATE = [f.__kwdefaults__["estimate"] for f in (rb.solve, rb.solve_many, rb.train)]


@pytest.fixture(scope="session", autouse=True)
def without_estimates():
    """Most tests are about the discrete problem, and an estimate costs several solves.

    With RBRTE_TEST_ESTIMATES=1 they all make one, which tries it on every kind of problem.
    """
    with pytest.MonkeyPatch.context() as patch:
        if not os.environ.get("RBRTE_TEST_ESTIMATES"):
            _set_default_of_estimate(patch, False)
        yield


@pytest.fixture
def with_estimates(monkeypatch):
    """The defaults that users have."""
    assert all(DEFAULTS_OF_ESTIMATE)
    _set_default_of_estimate(monkeypatch, True)


@pytest.fixture
def needs_petsc():
    if importlib.util.find_spec("petsc4py") is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("petsc4py is not installed")


@pytest.fixture(scope="session")
def room_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("room") / "room.h5"
    rb.train(room(), output=path)
    return path


@pytest.fixture(scope="session")
def room_model(room_file):
    return rb.load_model(room_file)


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
