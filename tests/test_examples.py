"""The shipped examples meet their tolerances, and give no warning."""

import pytest

import rbrte_mpi as rb
from rbrte_mpi.api.checking import check
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.problem.catalog import example_names

pytestmark = pytest.mark.filterwarnings("error::rbrte_mpi.RbrteWarning")


@pytest.mark.parametrize("name", example_names())
def test_checking(name, needs_petsc):
    assert check(rb.load_problem(name), Communicator())["training_points"] > 0


@pytest.mark.slow
@pytest.mark.parametrize("name", example_names())
def test_training(name, needs_petsc):
    model = rb.train(name)
    report = rb.validate(model, 2)
    assert all(output["met"] for output in model.outputs.values())
    assert all(output["relative_error"] <= 1e-3 for output in report["outputs"].values())
    assert name == "optical" or report["smallest_effectivity"] >= 1
