"""The greedy loop for outputs, their adjoint correction, and restoring, on the toy model."""

import math

import numpy as np
import pytest

from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.reduction.offline.output_goals import OutputGoals, OutputTable
from rbrte_mpi.reduction.offline.output_greedy import OutputGreedy
from rbrte_mpi.reduction.offline.streaming_tsqr import Room
from rbrte_mpi.reduction.online.evaluation import Evaluation
from rbrte_mpi.reduction.stop_reason import StopReason
from rbrte_mpi.storage.history_format import history_from, history_tree

from support.problems import METHODS
from support.toy_model import DIFFERENCE, FAR, SIZE, ToyModel, ToyTraining

RELATIVE = np.array([0, 1e-3, 1e-3])

pytestmark = pytest.mark.usefixtures("few_fresh_points")


def output_loop(training, relative=RELATIVE, absolute=(0, 0, 0), max_dimension=SIZE, batch=1):
    goals = OutputGoals(np.array(relative), np.array(absolute))
    return OutputGreedy(training.state, goals, max_dimension, batch)


def finish(loop, training):
    while True:
        reason = loop.advance(training.greedy.survey)
        if reason is not None:
            return reason


def after_rounds(count, **settings):
    training = ToyTraining(**settings).begin(certified=True)
    loop = output_loop(training)
    for _ in range(count):
        assert loop.advance(training.greedy.survey) is None
    return training


@pytest.mark.parametrize(("method", "batch"), [*((method, 1) for method in METHODS), ("pg-res", 3)])
def test_tolerances_are_met_against_exact_solves(method, batch):
    training = ToyTraining(method=method).begin(certified=True)
    loop = output_loop(training, batch=batch)
    assert finish(loop, training) is StopReason.OUTPUT_TOLERANCE
    assert sorted(training.state.history.corrected) == [FAR, DIFFERENCE]
    assert all(report.met for report in loop.tolerance_reports())

    points = training.toy.box.random(40, 7)
    evaluation = Evaluation(training.state.model, points)
    exact = np.array([training.toy.exact_outputs(point) for point in points])
    assert exact[:, DIFFERENCE].min() < 0 < exact[:, DIFFERENCE].max()
    assert (np.abs(evaluation.outputs - exact) <= evaluation.output_bounds).all()
    assert (evaluation.output_bounds[:, FAR] <= 1.02e-3 * np.abs(exact[:, FAR])).all()


def test_each_pick_is_the_output_and_point_furthest_from_the_tolerance():
    training = ToyTraining().begin(certified=True)
    loop = output_loop(training, relative=[1e-4, 1e-3, 0])
    for _ in range(4):
        evaluation = Evaluation(training.state.model, training.points)
        excesses = evaluation.output_bounds[:, :2] / np.abs(
            evaluation.outputs[:, :2] * [1e-4, 1e-3]
        )
        row, output = np.unravel_index(excesses.argmax(), excesses.shape)
        assert loop.advance(training.greedy.survey) is None
        history = training.state.history
        assert history.adjoint_picks[-1] == (output, training.points[row].tolist())
        assert history.adjoint_steps[-1].largest_excess == pytest.approx(excesses.max())


@pytest.mark.parametrize("room", [Room(SIZE), Room(SIZE, 3000, 1500), Room(SIZE, 0, 0)])
def test_the_correction_and_its_bound_are_the_plain_ones(room):
    """The columns are kept, or streamed from some round on, or streamed row by row."""
    training = after_rounds(4, room=room)
    assert training.state.is_streaming == (room != Room(SIZE))
    toy = training.toy
    point = np.array([0.9, 2.4])
    evaluation = Evaluation(training.state.model, point[None])
    matrix = toy.matrix(point)
    solution = training.reduced_solutions(evaluation)[0]
    residual = toy.load(point) - matrix @ solution
    adjoints = np.transpose(training.state.adjoint_states)
    stability = training.state.model.certificate.stability(evaluation.thetas)[0]

    assert training.state.history.corrected
    for output in range(3):
        functional = toy.functional(point, output)
        adjoint = np.zeros(SIZE)
        if output in training.state.history.corrected:
            adjoint = adjoints @ np.linalg.lstsq(matrix.T @ adjoints, functional, rcond=None)[0]
        adjoint_residual = functional - matrix.T @ adjoint
        corrected = functional @ solution + adjoint @ residual
        assert evaluation.outputs[0, output] == pytest.approx(corrected, rel=1e-8)
        bound = evaluation.output_bounds[0, output]
        assert abs(corrected - toy.exact_outputs(point)[output]) <= bound
        if output != DIFFERENCE:  # Without a correction, its two terms are bounded one by one.
            product = stability * np.linalg.norm(residual) * np.linalg.norm(adjoint_residual)
            assert bound == pytest.approx(product, rel=1e-6)


def test_an_absolute_tolerance_spares_the_adjoint():
    training = ToyTraining().begin(certified=True)
    loop = output_loop(training, absolute=[0, 1e3, 1e3])
    assert finish(loop, training) is StopReason.OUTPUT_TOLERANCE
    assert not training.toy.adjoint.solves


def test_full_bases_end_the_loop_with_a_report_of_the_miss():
    training = ToyTraining().begin(certified=True)
    loop = output_loop(training, max_dimension=3)
    assert finish(loop, training) is StopReason.MAX_DIMENSION
    history = training.state.history
    assert len(history.steps) == len(history.adjoint_steps) == 3

    total, far, _ = loop.tolerance_reports()
    assert total.met and total.missed == 0
    assert not far.met and 0 < far.missed <= far.points and far.at_floor == 0
    worst = Evaluation(training.state.model, np.array([far.worst]))
    assert far.reached >= 1e-3
    assert far.reached <= 1.001 * worst.output_bounds[0, FAR] / abs(worst.outputs[0, FAR])


def test_picks_that_add_nothing_end_the_loop():
    """One snapshot of each equation is exact, but an estimate that is no use asks for more."""
    toy = ToyModel(operator_thetas=["1", "1"], load_thetas=["a"])
    training = ToyTraining(toy).begin(certified=True)

    class NeverContent(OutputGoals):
        def excesses(self, table):
            return np.where(self.relative > 0, 2.0, np.zeros_like(table.errors))

    loop = OutputGreedy(training.state, NeverContent(np.array([0, 1e-3, 0]), np.zeros(3)), SIZE)
    assert finish(loop, training) is StopReason.DEPENDENT_SNAPSHOT
    history = training.state.history
    assert (len(history.steps), len(history.adjoint_steps)) == (1, 1)
    assert len({tuple(pick.point) for pick in history.adjoint_picks}) == 4


def test_a_tolerance_below_the_floor_is_reported_as_such():
    toy = ToyModel(operator_thetas=["1", "1"], load_thetas=["a"])
    training = ToyTraining(toy).begin(certified=True)
    loop = output_loop(training, relative=[0, 1e-20, 0])
    assert finish(loop, training) is StopReason.OUTPUT_TOLERANCE
    far = loop.tolerance_reports()[FAR]
    assert not far.met and far.missed == far.at_floor == far.points


def test_what_counts_as_an_excess_and_as_a_miss():
    """The outputs: plain, at a floor, with an absolute tolerance, of both signs, unbounded."""
    table = OutputTable(
        values=np.array([[2, 2, 1e-9, 5, 1], [4, 2, 1e-9, -1, 1], [4, 2, 1e-9, 0, 1]]),
        errors=np.array([[0.6, 1, 0.01, 0, 0], [0.2, 1, 0, 0, np.nan], [0, 0, 0, 1e-4, 0]]),
        floors=np.tile([0, 0.5, 0, 0, 0], (3, 1)),
    )
    goals = OutputGoals(np.full(5, 0.1), np.array([0, 0, 0.02, 0, 0]))
    goals = goals.allowing_for_sign_changes(Communicator(), table)
    np.testing.assert_allclose(goals.excesses(table).max(axis=0), [3, 0.25, 0.5, 0.2, 0])

    points = np.array([[1.0], [2.0], [3.0]])
    reports = goals.reports(Communicator(), points, table, centre=np.zeros(1))
    reached = [report.reached for report in reports]
    np.testing.assert_allclose(reached, [0.3, 0.5, 0.05, 0.02, math.nan])
    assert [report.worst for report in reports] == [[1], [1], [1], [3], [2]]
    assert [report.missed for report in reports] == [1, 2, 0, 0, 0]
    assert [report.at_floor for report in reports] == [0, 2, 0, 0, 0]
    assert [report.unresolved for report in reports] == [1, 2, 0, 0, 0]
    assert [report.met for report in reports] == [False, False, True, True, False]


def test_a_restored_state_goes_on_as_the_unbroken_one():
    unbroken = ToyTraining(grid=2).begin(certified=True)
    loop = output_loop(unbroken)
    while not unbroken.state.history.enrichment_points:
        assert loop.advance(unbroken.greedy.survey) is None

    resumed = ToyTraining(grid=2)
    resumed.state.restore(history_from(history_tree(unbroken.state.history)), unbroken.state.solves)
    resumed.certify()
    assert not resumed.toy.primal.solves and not resumed.toy.adjoint.solves
    np.testing.assert_array_equal(
        resumed.state.training_set.points, unbroken.state.training_set.points
    )
    before = Evaluation(unbroken.state.model, unbroken.toy.box.random(5, 0))
    after = Evaluation(resumed.state.model, resumed.toy.box.random(5, 0))
    np.testing.assert_allclose(after.outputs, before.outputs, rtol=1e-9)
    np.testing.assert_allclose(after.output_bounds, before.output_bounds, rtol=1e-6)

    picks_so_far = len(unbroken.state.history.adjoint_picks)
    assert finish(loop, unbroken) is finish(output_loop(resumed), resumed)
    assert resumed.state.history.adjoint_picks == unbroken.state.history.adjoint_picks
    assert len(resumed.state.history.adjoint_picks) > picks_so_far
