"""A training that is stopped or killed loses nothing."""

import json
import os
import shutil
import signal
import time
from pathlib import Path

import numpy as np
import pytest

import rbrte_mpi as rb

from support.commands import ROOT, TIMEOUT, descendants, rbrte, run, send, settings, started
from support.problems import example, picks, room, size_settings
from support.tiers import quick_first

SIZE, DIMENSION = (28, 12, 4), 24
TRAIN = [
    *("train", "lattice", "-o", "model.h5", "--json", "--resume"),
    *settings(size_settings(SIZE) | {"training.max_dimension": DIMENSION}),
]


@pytest.fixture(scope="module")
def unbroken():
    return rb.train(example("lattice", SIZE, max_dimension=DIMENSION))


def wait_for(process, text):
    assert any(text in line for line in process.stderr), f"it ended before '{text}'"


def assert_same_model(path, unbroken):
    model = rb.load_model(path)
    assert picks(model) == picks(unbroken)
    found, expected = (m.predict([0.7, 11.1]) for m in (model, unbroken))
    assert found.error_bound == pytest.approx(expected.error_bound, rel=1e-3)
    np.testing.assert_allclose(found.scalar_flux(0), expected.scalar_flux(0), atol=1e-10)
    assert [path.name for path in Path().iterdir()] == ["model.h5"]


@pytest.mark.parametrize("seed", quick_first(1, range(2)))
def test_kills_at_random_moments_on_changing_rank_counts(seed, unbroken):
    random = np.random.default_rng(seed)
    for ranks in random.permutation([1, 2, 3]):
        with started(rbrte(*TRAIN, ranks=ranks)) as process:
            for _ in range(random.integers(1, 4)):
                wait_for(process, "training: ")
            time.sleep(random.uniform(0, 0.08))
            send([*descendants(process.pid), process.pid], signal.SIGKILL)
    found = json.loads(run(rbrte(*TRAIN, ranks=2)).stdout)
    assert 3 <= found["resumed_from"] < DIMENSION == found["dimension"]
    assert_same_model("model.h5", unbroken)


@pytest.mark.parametrize("number", quick_first(1, [signal.SIGTERM, signal.SIGUSR1, signal.SIGINT]))
def test_a_signal_to_one_rank_stops_them_all(number):
    with started(rbrte(*TRAIN, ranks=2)) as process:
        wait_for(process, "m =  2")
        send(descendants(process.pid)[-1:], number)
        found = json.loads(process.communicate(timeout=TIMEOUT)[0])
    assert (process.returncode, found["stopped_by"]) == (4, "signal")
    assert 2 <= rb.load_model("model.h5").dimension == found["dimension"] < DIMENSION


@pytest.mark.slow
def test_the_run_script_passes_ctrl_c_on():
    """mpiexec itself would kill the ranks."""
    script = f'source "{ROOT}/scripts/environment.sh"; run_stoppable "$@"'
    command = ["bash", "-c", script, "run", *rbrte(*TRAIN, ranks=2)]
    # Tests that run as a shell's background job would hand down an ignored SIGINT.
    with started(
        command, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    ) as process:
        wait_for(process, "m =  2")
        send([process.pid], signal.SIGINT)
        found = json.loads(process.communicate(timeout=TIMEOUT)[0])
    assert (process.returncode, found["stopped_by"]) == (4, "signal")


def test_the_time_limit_leaves_a_usable_model_that_resumes(unbroken):
    found = json.loads(run(rbrte(*TRAIN, "--time-limit", "0.1s", ranks=2), 4).stdout)
    assert found["stopped_by"] == "time_limit"
    assert rb.load_model("model.h5").predict([1, 10]).residual < 1e-10
    problem = example("lattice", SIZE, max_dimension=DIMENSION)
    assert rb.train(problem, output="model.h5", resume=True).resumed_from == found["dimension"]
    assert_same_model("model.h5", unbroken)


@pytest.mark.filterwarnings("ignore:the model has no error bound")
@pytest.mark.slow
def test_runs_that_are_always_out_of_time_still_finish():
    problem = room(training={"max_dimension": 3})
    reasons = [
        rb.train(problem, output="model.h5", resume=True, time_limit=0).stopped_by
        for _ in range(14)
    ]
    assert (reasons[0], reasons[-1]) == ("time_limit", "max_dimension")


def test_a_tighter_tolerance_extends_a_finished_model():
    loose, tight = (room(training={"tolerance": x, "output_tolerance": 0}) for x in (1e-2, 1e-4))
    first = rb.train(loose, output="model.h5")
    second = rb.train(tight, output="model.h5", resume=True)
    assert second.resumed_from == first.dimension < second.dimension
    assert picks(second) == picks(rb.train(tight))


def test_a_changed_problem_is_refused(room_file):
    shutil.copy(room_file, "model.h5")
    with pytest.raises(rb.InputError, match=r"has changed: mesh.nx was \[6\] and is \[7\]"):
        rb.train(rb.load_problem(room(), {"mesh.nx": 7}), output="model.h5", resume=True)
    assert Path("model.h5").read_bytes() == room_file.read_bytes()


def crash_at(dimension, **options):
    def progress(task, fraction, detail):
        if task == "training" and detail.startswith(f"m = {dimension:2}"):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        rb.train(room(), output="model.h5", progress=progress, **options)


def test_a_checkpoint_writes_each_vector_once():
    crash_at(3)
    before = {p: p.stat().st_mtime_ns for p in Path("model.h5.checkpoint").glob("snapshot-*")}
    crash_at(5, resume=True)
    assert len(before) == 3 and before == {p: p.stat().st_mtime_ns for p in before}


def test_a_damaged_vector_is_computed_again(room_model):
    crash_at(5)
    Path("model.h5.checkpoint/snapshot-0004.h5").write_bytes(b"")
    with pytest.warns(rb.RbrteWarning, match="snapshot 4 is damaged"):
        model = rb.train(room(), output="model.h5", resume=True)
    assert model.resumed_from == 5 and picks(model) == picks(room_model)


def test_forgetting_to_resume_keeps_the_earlier_work():
    crash_at(5)
    with pytest.warns(rb.RbrteWarning, match="--resume was not given"):
        crash_at(1)
    with pytest.warns(rb.RbrteWarning):
        rb.train(room(), output="model.h5", should_stop=lambda: True)
    Path("model.h5.old.checkpoint").rename("model.h5.checkpoint")
    assert rb.train(room(), output="model.h5", resume=True).resumed_from == 5
    assert [path.name for path in Path().iterdir()] == ["model.h5"]


def test_a_new_training_that_stops_early_keeps_the_earlier_model(room_file):
    shutil.copy(room_file, "model.h5")
    with pytest.warns(rb.RbrteWarning) as caught:
        rb.train(room(), output="model.h5", time_limit=0)
    assert "kept as model.h5.old.h5" in str(caught[0].message)
    assert Path("model.h5.old.h5").read_bytes() == room_file.read_bytes()


def test_a_vector_that_cannot_be_read_is_not_taken_for_a_damaged_one():
    crash_at(3)
    piece = Path("model.h5.checkpoint/snapshot-0002.h5")
    piece.unlink()
    piece.mkdir()
    with pytest.raises(rb.InputError, match="cannot be read"):
        rb.train(room(), output="model.h5", resume=True)


def test_training_by_the_outputs_resumes_and_takes_a_tighter_tolerance():
    problem, steps = room(training={"goal": "outputs"}), []
    stopped = rb.train(
        problem,
        output="model.h5",
        progress=lambda *step: steps.append(step[2]),
        should_stop=lambda: "adjoint  4" in "".join(steps),
    )
    resumed, unbroken = rb.train(problem, output="model.h5", resume=True), rb.train(problem)
    assert 0 < stopped.adjoint_dimension < resumed.adjoint_dimension == unbroken.adjoint_dimension
    assert picks(resumed) == picks(unbroken)
    tighter = rb.train(
        rb.load_problem(problem, {"output.probe.tolerance": 1e-7}), output="model.h5", resume=True
    )
    assert tighter.resumed_from == resumed.dimension and tighter.outputs["probe"]["reached"] <= 1e-7


def test_links_to_a_model_and_its_checkpoint_are_followed():
    Path("elsewhere").mkdir()
    Path("model.h5").symlink_to("elsewhere/real.h5")
    crash_at(3)
    assert Path("elsewhere/real.h5.checkpoint/progress.h5").exists()
    assert rb.train(room(), output="model.h5", resume=True).resumed_from == 3
    assert Path("model.h5").is_symlink() and os.listdir("elsewhere") == ["real.h5"]
