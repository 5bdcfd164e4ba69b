"""A training that holds no snapshot gives the model of one that holds them all."""

import tracemalloc

import numpy as np
import pytest

import rbrte_mpi as rb
from rbrte_mpi.reduction.offline.streaming_tsqr import Room

from support.combinations import check_model
from support.problems import METHODS, picks, room, square
from support.random_problems import RandomProblem
from support.streaming import streamed
from support.tiers import quick_first

pytestmark = pytest.mark.filterwarnings("ignore::rbrte_mpi.RbrteWarning")


@pytest.mark.parametrize("seed", quick_first(1, [214, 204, *range(230, 254)]))
def test_streamed_bounds_hold_against_the_plain_matrix(seed):
    with streamed():
        check_model(RandomProblem(seed))


@pytest.mark.parametrize(
    ("method", "inner_product", "candidates"),
    quick_first(1, [("g-l1", "euclidean", 2), *((name, "weighted", 1) for name in METHODS)]),
)
def test_the_model_is_the_same(method, inner_product, candidates):
    training = {"points": 5, "max_dimension": 5, "method": method, "candidates": candidates}
    problem = room(training=training | {"inner_product": inner_product})
    kept = rb.train(problem)
    tasks = set()
    with streamed():
        model = rb.train(problem, progress=lambda task, *_: tasks.add(task))
    assert "factorising" in tasks and picks(model) == picks(kept)
    found, expected = (own.predict([3.3, 0.7]) for own in (model, kept))
    np.testing.assert_allclose(found.coefficients, expected.coefficients, atol=1e-10)
    for name in expected.outputs:
        assert found.outputs[name] == pytest.approx(expected.outputs[name], rel=1e-10)
        assert found.output_bounds[name] == pytest.approx(expected.output_bounds[name], rel=1e-6)


def test_validation_is_the_same(room_model, monkeypatch):
    whole = rb.validate(room_model, 3)
    monkeypatch.setattr("rbrte_mpi.studies.validation._POINTS_IN_A_PASS", 2)
    with streamed():
        in_blocks = rb.validate(room_model, 3)
    for found, expected in zip(in_blocks["history"], whole["history"], strict=True):
        assert found == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
def test_streaming_takes_less_memory_than_two_snapshots():
    problem = square(
        {"scattering": "s", "absorption": "a", "source": "x"},
        cells=24,
        azimuthal=64,
        polar=16,
        parameters={"s": [1, 5], "a": [0.1, 3]},
        training={"max_dimension": 8, "batch": 4, "certify": False, "points": 5},
    )
    snapshot_bytes = 8 * 24**2 * 4 * 64 * 8
    with streamed(), pytest.MonkeyPatch.context() as patch:
        rb.train(problem | {"angles": {"azimuthal": 8, "polar": 2}})  # To load the kernels.
        patch.setattr(
            "rbrte_mpi.training.memory.TrainingMemory.room", _half_a_snapshot(snapshot_bytes)
        )
        tracemalloc.start()
        model = rb.train(problem)
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
    assert model.dimension == 8 and peak < 2 * snapshot_bytes


def _half_a_snapshot(snapshot_bytes):
    return lambda *_: Room(8, kept_bytes=0, block_bytes=snapshot_bytes / 2)
