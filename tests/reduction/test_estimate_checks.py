"""The full solves that a model without a bound is checked against, on the toy model."""

import numpy as np

from rbrte_mpi.reduction.offline.checks import check_estimates
from rbrte_mpi.reduction.offline.estimate_scaling import CHECK_COUNT
from rbrte_mpi.reduction.online.evaluation import Evaluation
from rbrte_mpi.storage.history_format import history_from, history_tree

from support.toy_model import ToyTraining


def grow(training, count):
    for _ in range(count):
        assert training.greedy.advance() is None


def check(training, count, seed=0):
    check_estimates(training.toy, training.state, training.toy.box.random(count, seed))


def true_errors(training, model, points):
    exact = [training.toy.solution(point) for point in points]
    return np.linalg.norm(training.reduced_solutions(Evaluation(model, points)) - exact, axis=1)


def test_a_check_holds_the_true_outputs_and_the_error_of_every_dimension():
    training = ToyTraining().begin()
    grow(training, 3)
    check(training, 2)
    model = training.state.model
    assert model.dimension == 4 and len(training.state.history.checks) == 2
    for made in training.state.history.checks:
        point = made.parameters
        np.testing.assert_array_equal(made.outputs, training.toy.exact_outputs(point))
        errors = [true_errors(training, model.truncated(m), point[None])[0] for m in range(1, 5)]
        np.testing.assert_allclose(made.errors, errors, rtol=1e-9)


def test_estimates_come_with_the_last_check():
    training = ToyTraining().begin()
    check(training, CHECK_COUNT - 1)
    assert training.state.model.estimator is None
    check(training, 1, seed=1)
    assert training.state.model.estimator is not None


def test_estimates_cover_the_true_errors_also_beyond_the_checked_dimensions():
    training = ToyTraining().begin()
    grow(training, 4)
    check(training, CHECK_COUNT)
    grow(training, 4)
    points = training.toy.box.random(50, 9)
    exact_outputs = [training.toy.exact_outputs(point) for point in points]
    final_model = training.state.final_model()
    for dimension in (2, 5, 9):
        model = final_model.truncated(dimension)
        evaluation = Evaluation(model, points)
        ratios = evaluation.error_estimates / true_errors(training, model, points)
        assert ratios.min() >= 1 and np.median(ratios) < 30
        assert (np.abs(evaluation.outputs - exact_outputs) <= evaluation.output_estimates).all()


def test_stored_checks_keep_the_dimensions_that_all_of_them_have():
    training = ToyTraining().begin()
    grow(training, 1)
    check(training, 1)
    grow(training, 2)
    check(training, 1, seed=1)
    _, later = history_from(history_tree(training.state.history)).checks
    np.testing.assert_array_equal(later.errors, training.state.history.checks[1].errors[:2])
