"""The factorisation of the snapshots, on the toy model and against plain linear algebra."""

import numpy as np
import pytest

from rbrte_mpi.reduction.offline import variants
from rbrte_mpi.reduction.offline.snapshots import pivoted_factor
from rbrte_mpi.reduction.offline.state import Solve
from rbrte_mpi.reduction.online.evaluation import Evaluation
from rbrte_mpi.reduction.protocol import PRIMAL, SolvedState, SolveRequest

from support.toy_model import SIZE, ToyModel, ToyTraining


def trained(toy=None, **settings):
    training = ToyTraining(toy, **settings).begin()
    training.finish()
    return training


@pytest.fixture(scope="module")
def exhausted():
    """A basis that goes on until the snapshots are dependent."""
    return trained(grid=21, spectral_ratio=0)


def plain_residuals(training, points, evaluation):
    toy = training.toy
    pairs = zip(points, training.reduced_solutions(evaluation), strict=True)
    return np.array([np.linalg.norm(toy.load(x) - toy.matrix(x) @ f) for x, f in pairs])


@pytest.mark.parametrize("inner_product", ["weighted", "euclidean"])
@pytest.mark.parametrize("method", ["g-res", "pg-res"])
def test_the_reduced_model_is_the_projection_it_claims_to_be(method, inner_product):
    training = trained(method=method, inner_product=inner_product, max_dimension=7)
    toy = training.toy
    model = training.state.model
    basis = training.snapshots() @ np.linalg.inv(model.space.triangle)
    tests = toy.metric[:, None] * basis if inner_product == "euclidean" else basis
    np.testing.assert_allclose(tests.T @ basis, np.eye(7), atol=1e-10)

    point = np.array([0.8, 2.2])
    load = toy.load(point)
    for m in (1, 4, 7):
        images = toy.matrix(point) @ basis[:, :m]
        if method == "g-res":
            expected = np.linalg.solve(tests[:, :m].T @ images, tests[:, :m].T @ load)
        else:
            expected = np.linalg.lstsq(images, load, rcond=None)[0]
        evaluation = Evaluation(model.truncated(m), point[None])
        np.testing.assert_allclose(evaluation.coefficients[0], expected, atol=1e-11)
        assert evaluation.residuals[0] == pytest.approx(np.linalg.norm(images @ expected - load))
        assert evaluation.norms[0] == pytest.approx(np.linalg.norm(basis[:, :m] @ expected))


def test_residuals_are_right_down_to_round_off(exhausted):
    points = exhausted.toy.box.random(20, 0)
    evaluation = Evaluation(exhausted.state.model, points)
    plain = plain_residuals(exhausted, points, evaluation)
    assert plain.max() < 1e-12  # Far below √ε, where a Gram matrix would stall.
    assert (
        np.abs(evaluation.residuals - plain) <= evaluation.residual_bounds - evaluation.residuals
    ).all()
    assert evaluation.residual_bounds.max() < 1e-11


def test_the_triangle_is_that_of_the_snapshots_down_to_round_off(exhausted):
    expected = np.abs(np.linalg.qr(exhausted.snapshots(), mode="r").diagonal())
    assert expected[-1] < 1e-10 * expected[0]
    diagonal = exhausted.state.model.space.triangle.diagonal()
    np.testing.assert_allclose(diagonal, expected, atol=1e-13 * expected[0])


def test_the_residual_bound_allows_for_inexact_snapshots():
    training = trained(ToyModel(solver_error=1e-6), spectral_ratio=0)
    points = np.vstack([training.picks, training.toy.box.random(20, 0)])
    evaluation = Evaluation(training.state.model, points)
    plain = plain_residuals(training, points, evaluation)
    assert (plain <= evaluation.residual_bounds).all()
    assert (plain > 2 * evaluation.residuals).any()  # So the snapshots' own residuals matter.


def test_a_withdrawn_vector_leaves_no_trace():
    undisturbed = trained(max_dimension=3)
    training = ToyTraining(max_dimension=3).begin()
    vector = np.random.default_rng(0).normal(size=SIZE)
    weights = np.array([[0.0], [2.0]])
    expected = np.linalg.norm(weights @ training.snapshots().T - vector, axis=1)
    solve = Solve(SolveRequest(training.points[0], PRIMAL), SolvedState(vector))
    np.testing.assert_allclose(training.state.distances([solve], [weights])[0], expected)
    training.finish()
    np.testing.assert_array_equal(
        training.state.model.space.triangle, undisturbed.state.model.space.triangle
    )


def test_the_pivoted_factor_keeps_tiny_columns_and_drops_dependent_rows():
    random = np.random.default_rng(0)
    matrix = np.zeros((9, 5))
    matrix[:3] = random.normal(size=(3, 5)) * [1, 1e-30, 1e30, 1, 0]
    factor = pivoted_factor(matrix)
    assert factor.shape == (3, 5)
    np.testing.assert_allclose(factor.T @ factor, matrix.T @ matrix, rtol=1e-12)


def test_the_variant_residuals_stagnate_where_ours_does_not(exhausted):
    model = exhausted.state.model
    points = exhausted.toy.box.random(20, 0)
    evaluation = Evaluation(model, points)
    plain = plain_residuals(exhausted, points, evaluation)
    for formula in (variants.factorised, variants.orthogonal_components):
        np.testing.assert_allclose(formula(model, evaluation), plain, atol=1e-12)

    early = model.truncated(5)
    coarse = Evaluation(early, points)
    for formula in (variants.difference_of_squares, variants.gram_matrix):
        assert formula(model, evaluation).max() > 20 * plain.max()
        np.testing.assert_allclose(formula(early, coarse), coarse.residuals, rtol=1e-4)
    solutions = variants.WithoutDataVectors(early).system.solve(*early.thetas(points))
    np.testing.assert_allclose(solutions[:, 0], coarse.coefficients, atol=1e-9)
