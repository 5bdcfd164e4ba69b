"""The shipped examples meet their tolerances, and give no warning."""

import pytest

import rbrte_mpi as rb
from rbrte_mpi.api.checking import check
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.problem.catalog import example_names

from support.tiers import quick_first

pytestmark = pytest.mark.filterwarnings("error::rbrte_mpi.RbrteWarning")


WITH_ACCURACY = ["atmosphere", "dose", "duct", "optical", "shielding"]
WITH_COUNTS = [name for name in example_names() if name not in WITH_ACCURACY]


@pytest.mark.parametrize("name", quick_first(len(WITH_COUNTS) + 1, WITH_COUNTS + WITH_ACCURACY))
def test_checking(name, needs_petsc):
    assert check(rb.load_problem(name), Communicator())["training_points"] > 0


@pytest.mark.slow
@pytest.mark.parametrize("name", example_names())
def test_training(name, needs_petsc, with_estimates):
    model = rb.train(name)
    report = rb.validate(model, 2)
    assert all(output["met"] for output in model.outputs.values())
    for output, found in model.outputs.items():
        assert report["outputs"][output]["relative_error"] <= found["tolerance"]
        if name in WITH_ACCURACY:
            whole_error = found["reached"] + found["discretization_error"]
            assert whole_error <= model.problem.to_dict()["accuracy"]
    assert name == "optical" or report["smallest_effectivity"] >= 1
