"""These tests run on every rank at once: `mpiexec -n 3 python -m mpi4py -m pytest --with-mpi`."""

import pytest


def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.parent.name == "ranks":
            item.add_marker(pytest.mark.mpi(min_size=2))
            # A signal cannot interrupt a rank that waits inside MPI.
            item.add_marker(pytest.mark.timeout(120, method="thread"))


@pytest.fixture
def mpi():
    from mpi4py import MPI

    return MPI


@pytest.fixture
def communicator(mpi):
    from rbrte_mpi.parallel.communicator import Communicator

    return Communicator(mpi.COMM_WORLD)


@pytest.fixture
def shared_folder(mpi, tmp_path):
    return mpi.COMM_WORLD.bcast(tmp_path)
