"""The greedy loop for the field, on the toy model and against plain linear algebra."""

import numpy as np
import pytest

from rbrte_mpi.errors import InputError
from rbrte_mpi.reduction.offline.streaming_tsqr import Room
from rbrte_mpi.reduction.online.evaluation import Evaluation
from rbrte_mpi.reduction.stop_reason import StopReason

from support.problems import METHODS
from support.toy_model import ToyModel, ToyTraining

pytestmark = pytest.mark.usefixtures("few_fresh_points")


def plain_weights(toy, snapshots, point, method):
    """The reduced solution's weights on the snapshots, (SIZE, m), by the method's projection."""
    basis, triangle = np.linalg.qr(snapshots)
    images = toy.matrix(point) @ basis
    if method.startswith("g"):
        coefficients = np.linalg.solve(basis.T @ images, basis.T @ toy.load(point))
    else:
        coefficients = np.linalg.lstsq(images, toy.load(point), rcond=None)[0]
    return np.linalg.solve(triangle, coefficients)


def plain_indicator(toy, snapshots, point, method):
    weights = plain_weights(toy, snapshots, point, method)
    if method.endswith("l1"):
        return np.abs(weights).sum()
    return np.linalg.norm(toy.load(point) - toy.matrix(point) @ snapshots @ weights)


def plain_error(toy, snapshots, point, method):
    reduced = snapshots @ plain_weights(toy, snapshots, point, method)
    return np.linalg.norm(toy.solution(point) - reduced)


def snapshots_at(toy, points):
    return np.transpose([toy.solution(point) for point in points])


def ranked_by_indicator(training, picks, method):
    """The training points that are not among the picks, the largest indicator first."""
    snapshots = snapshots_at(training.toy, picks)
    untried = [point for point in training.points.tolist() if point not in picks]
    return sorted(untried, key=lambda x: -plain_indicator(training.toy, snapshots, x, method))


@pytest.mark.parametrize("method", METHODS)
def test_picks_and_history_are_those_of_a_brute_force_greedy(method):
    training = ToyTraining(grid=5, method=method, max_dimension=6).begin()
    assert training.finish() is StopReason.MAX_DIMENSION
    toy = training.toy
    picks = [toy.box.centre.tolist()]
    for step in training.state.history.steps[:-1]:
        snapshots = snapshots_at(toy, picks)
        worst = ranked_by_indicator(training, picks, method)[0]
        singular_values = np.linalg.svd(snapshots, compute_uv=False)
        ratio = singular_values[-1] / np.linalg.norm(singular_values)
        residual = plain_indicator(toy, snapshots, worst, method.replace("l1", "res"))
        assert step.spectral_ratio == pytest.approx(ratio)
        assert step.largest_indicator == pytest.approx(
            plain_indicator(toy, snapshots, worst, method)
        )
        assert step.training_error == pytest.approx(plain_error(toy, snapshots, worst, method))
        assert step.training_residual == pytest.approx(residual)
        picks.append(worst)
    assert training.picks == picks


def test_the_enhanced_indicator_picks_the_worst_of_its_candidates():
    training = ToyTraining(grid=5, method="pg-l1", candidates=4, max_dimension=5).begin()
    training.finish()
    places = []
    for count in range(1, 5):
        earlier = training.picks[:count]
        candidates = ranked_by_indicator(training, earlier, "pg-l1")[:4]
        snapshots = snapshots_at(training.toy, earlier)
        errors = [plain_error(training.toy, snapshots, point, "pg-l1") for point in candidates]
        places.append(np.argmax(errors))
        assert training.picks[count] == candidates[places[-1]]
    assert max(places) > 0  # Otherwise the plain indicator would pass too.


def test_the_nuclear_ratio_and_a_chosen_first_point():
    training = ToyTraining(spectral_norm="nuclear", first=[0.6, 2.9], spectral_ratio=1e-4).begin()
    assert training.finish() is StopReason.SPECTRAL_RATIO
    assert training.picks[0] == [0.6, 2.9]
    values = np.linalg.svd(snapshots_at(training.toy, training.picks), compute_uv=False)
    *_, before, last = training.state.history.steps
    assert last.spectral_ratio == pytest.approx(values[-1] / values.sum(), rel=1e-8)
    assert last.spectral_ratio <= 1e-4 < before.spectral_ratio


def test_a_tolerance_holds_between_the_points_of_a_coarse_grid():
    training = ToyTraining(grid=2, tolerance=1e-2).begin(certified=True)
    assert training.finish() is StopReason.TOLERANCE
    history = training.state.history
    assert history.enrichment_rounds > 0
    assert len(training.state.training_set.points) == 4 + len(history.enrichment_points)

    points = training.toy.box.random(100, 5)
    evaluation = Evaluation(training.state.model, points)
    exact = snapshots_at(training.toy, points).T
    errors = np.linalg.norm(training.reduced_solutions(evaluation) - exact, axis=1)
    assert (errors <= evaluation.error_bounds).all()
    assert (evaluation.error_bounds <= 1.02e-2 * evaluation.norms).all()


def test_a_tolerance_is_never_met_without_a_certificate():
    training = ToyTraining(tolerance=1e3, max_dimension=3).begin()
    assert training.finish() is StopReason.MAX_DIMENSION


def test_memory_limits_the_basis_too():
    training = ToyTraining(room=Room(3), batch=2).begin()
    assert training.finish() is StopReason.MAX_DIMENSION
    assert training.state.dimension == 3


def test_a_small_training_set_is_used_up():
    training = ToyTraining(grid=2).begin()
    assert training.finish() is StopReason.TRAINING_SET
    assert sorted(training.picks[1:]) == training.points.tolist()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("load_thetas", "dimension"), [(["a * s"], 1), (["a", "s"], 2), (["a - 1.25"], 1)]
)
def test_solutions_that_span_few_dimensions(load_thetas, dimension, method):
    """The last load is zero at the centre, where training starts."""
    toy = ToyModel(operator_thetas=["1", "1"], load_thetas=load_thetas)
    training = ToyTraining(toy, method=method, spectral_ratio=0).begin()
    assert training.finish() is StopReason.DEPENDENT_SNAPSHOT
    assert training.state.dimension == dimension
    point = np.array([0.7, 2.2])
    reduced = training.reduced_solutions(Evaluation(training.state.model, point[None]))[0]
    np.testing.assert_allclose(reduced, toy.solution(point), rtol=1e-10)


def test_the_error_of_the_solves_does_not_enter_the_basis():
    toy = ToyModel(operator_thetas=["1", "1"], load_thetas=["a", "s"], solver_error=1e-6)
    training = ToyTraining(toy, spectral_ratio=0).begin()
    assert training.finish() is StopReason.DEPENDENT_SNAPSHOT
    assert training.state.dimension == 2


def test_the_l1_indicator_is_not_ended_by_a_multiple_of_a_snapshot():
    ranges = {"a": [1, 1.001], "s": [1, 100]}
    toy = ToyModel(operator_thetas=["a", "1"], load_thetas=["s"], ranges=ranges)
    training = ToyTraining(toy, method="g-l1", first=[1, 1]).begin()
    training.finish()
    assert training.state.history.skipped
    point = np.array([1.0007, 40])
    reduced = training.reduced_solutions(Evaluation(training.state.model, point[None]))[0]
    assert np.linalg.norm(reduced - toy.solution(point)) < 1e-9 * np.linalg.norm(reduced)


def test_a_non_finite_indicator_ends_the_loop():
    toy = ToyModel(load_thetas=["where(a == 2, log(-a), 1)"])
    assert ToyTraining(toy).begin().finish() is StopReason.NON_FINITE_INDICATOR


@pytest.mark.parametrize("load_thetas", [[], ["0"]])
def test_a_problem_without_a_load_is_refused(load_thetas):
    with pytest.raises(InputError, match="every solution is zero"):
        ToyTraining(ToyModel(load_thetas=load_thetas)).begin()


@pytest.mark.parametrize("batch", [2, 5])
def test_batches_need_few_more_vectors(batch):
    single = ToyTraining(tolerance=1e-2).begin(certified=True)
    batched = ToyTraining(tolerance=1e-2, batch=batch).begin(certified=True)
    assert batched.state.dimension == batch
    assert single.finish() is batched.finish() is StopReason.TOLERANCE
    assert batched.picks[0] == single.picks[0]
    assert batched.state.dimension <= 1.3 * single.state.dimension + batch - 1


def test_a_batch_begins_with_its_worst_point():
    training = ToyTraining(batch=3).begin()
    first_round = training.picks
    assert training.greedy.advance() is None
    assert training.state.dimension == 6
    assert training.picks[3] == ranked_by_indicator(training, first_round, "pg-res")[0]


def test_solves_start_from_the_reduced_solution():
    training = ToyTraining(max_dimension=5).begin()
    training.finish()
    first, *_, last = training.toy.primal.solves
    snapshots = training.snapshots()[:, :4]
    assert first.start is None
    expected = snapshots @ plain_weights(training.toy, snapshots, last.point, "pg-res")
    np.testing.assert_allclose(last.start, expected, atol=1e-12)


def test_certifying_changes_no_pick():
    plain = ToyTraining(method="g-l1", max_dimension=6).begin()
    certified = ToyTraining(method="g-l1", max_dimension=6).begin(certified=True)
    plain.finish()
    certified.finish()
    assert plain.picks == certified.picks
