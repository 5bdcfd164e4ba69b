"""A training whose picks are made on a coarser discretisation."""

import signal
from pathlib import Path

import numpy as np
import pytest
import tomli_w

import rbrte_mpi as rb
from rbrte_mpi.errors import ConvergenceError
from rbrte_mpi.full_order.problem_size import ProblemSize
from rbrte_mpi.training.pilot_level import pilot_problem, wants_pilot

from support.combinations import check_model
from support.commands import descendants, rbrte, run, send, started
from support.problems import PAPER_EXAMPLES, box_points, picks, slab, square
from support.random_problems import RandomProblem
from support.streaming import streamed
from support.tiers import quick_first

pytestmark = pytest.mark.filterwarnings("ignore:the model has no error bound")


def shield(**training):
    """A source, a wall with a gap, and a detector behind it."""
    return square(
        {"absorption": "a", "scattering": "s"},
        {"boxes": [[0, 0.25, 0, 0.25]], "absorption": 1, "source": 1},
        {"boxes": [[0.5, 0.75, 0.25, 1]], "absorption": 9},
        cells=12,
        azimuthal=12,
        polar=4,
        boundary={"left": "reflecting"},
        parameters={"a": [1, 2], "s": [1, 3]},
        output=[{"name": "far", "boxes": [[0.75, 1, 0.75, 1]]}],
        training={"goal": "outputs", "pilot": True, "points": 7} | training,
    )


@pytest.fixture(scope="module")
def unbroken():
    tasks = []
    model = rb.train(shield(), progress=lambda task, *_: tasks.append(task))
    return model, tasks


def assert_same_model(model, unbroken):
    assert picks(model) == picks(unbroken) and model.adjoint_dimension == unbroken.adjoint_dimension
    found, expected = (own.predict([1.2, 2.9]) for own in (model, unbroken))
    assert found.outputs["far"] == pytest.approx(expected.outputs["far"], rel=1e-9)
    assert found.output_bounds["far"] == pytest.approx(expected.output_bounds["far"], rel=1e-3)


def test_the_tolerance_holds_on_the_real_discretisation(unbroken):
    model, tasks = unbroken
    assert list(dict.fromkeys(tasks)) == ["training", "certifying", "piloting", "solving"]
    assert model.seconds["pilot"] > 0 and model.outputs["far"]["met"]
    points = box_points(model, 4)
    exact = [row["outputs"]["far"] for row in rb.solve_many(model.problem, points)]
    found = model.predict(points)
    assert (np.abs(found.outputs["far"] - exact) <= found.output_bounds["far"]).all()
    assert (found.output_bounds["far"] <= 1e-3 * np.array(exact)).all()

    plain = rb.train(shield(pilot=False))
    assert plain.seconds["pilot"] == 0 and model.dimension <= plain.dimension + 3


def test_the_history_is_filled_in_for_every_dimension(unbroken):
    model, _ = unbroken
    grid = model.problem.box.grid([7, 7])
    for step, following in zip(model.history, model.history[1:], strict=False):
        at_next_pick = model.predict(following["parameters"], dimension=step["dimension"])
        assert step["training_residual"] == pytest.approx(at_next_pick.residual[0], rel=1e-6)
        largest = model.predict(grid, dimension=step["dimension"]).residual.max()
        assert largest / 2 < step["largest_residual"] < 2 * largest
        assert 0 < step["training_error"] <= at_next_pick.error_bound[0]


def stopped_after(last_tasks, problem=None):
    """A resumed run that is told to stop once these were the last tasks that it reported."""
    tasks = []
    with streamed():
        return rb.train(
            problem or shield(),
            output="model.h5",
            resume=True,
            progress=lambda task, *_: tasks.append(task),
            should_stop=lambda: tasks[-len(last_tasks) :] == last_tasks,
        )


def test_a_stop_in_any_phase_loses_nothing(unbroken):
    for last_tasks in (
        ["certifying"],
        ["piloting"] * 3,
        ["solving"] * 4,
        ["solving", "factorising"],
    ):
        assert stopped_after(last_tasks).stopped_by == "signal"
        saved = rb.load_model("model.h5")
        assert saved.dimension == 1 and np.isfinite(saved.predict([1, 1]).scalar_flux()).all()
    model = stopped_after(["solving"])
    assert model.stopped_by == "output_tolerance"  # So no pick was solved at again.
    assert_same_model(model, unbroken[0])
    assert [path.name for path in Path().iterdir()] == ["model.h5"]


@pytest.mark.filterwarnings("error:the error bound holds in only a part")
def test_a_stop_within_the_pilot_keeps_the_bound():
    model = stopped_after(["piloting"])
    assert np.isfinite(model.history[-1]["largest_relative_bound"])


@pytest.mark.slow
def test_runs_that_are_always_out_of_time_still_finish(unbroken):
    for _ in range(99):
        with streamed():
            model = rb.train(shield(), output="model.h5", resume=True, time_limit=0)
        if model.stopped_by != "time_limit":
            break
    assert_same_model(model, unbroken[0])


@pytest.mark.slow
def test_kills_in_each_phase_on_changing_rank_counts(unbroken):
    Path("shield.toml").write_text(tomli_w.dumps(shield()))
    train = ["train", "shield.toml", "-o", "model.h5", "--json", "--resume", "--no-estimate"]
    for ranks, text in [(2, "certifying"), (3, "piloting"), (1, "piloting"), (2, "solving")]:
        with started(rbrte(*train, ranks=ranks)) as process:
            assert any(text in line for line in process.stderr), f"it ended before '{text}'"
            send([*descendants(process.pid), process.pid], signal.SIGKILL)
    run(rbrte(*train, ranks=3))
    assert_same_model(rb.load_model("model.h5"), unbroken[0])


@pytest.mark.filterwarnings("ignore:.*misses its tolerance")
@pytest.mark.parametrize("changes", quick_first(1, [{"max_dimension": 4}, {"pilot": False}]))
def test_a_resumed_run_heeds_new_settings(changes):
    first = stopped_after(["solving"] * 2)
    tasks = set()
    model = rb.train(
        shield(**changes), output="model.h5", resume=True, progress=lambda task, *_: tasks.add(task)
    )
    assert model.history[-1]["seconds"] > first.seconds["pilot"]
    if "pilot" in changes:
        assert "solving" not in tasks and model.outputs["far"]["met"]
    else:
        assert model.dimension == model.adjoint_dimension == 4


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::rbrte_mpi.RbrteWarning")
@pytest.mark.parametrize("method", ["g-res", "g-l1", "pg-res"])
def test_a_pilot_picks_nothing_that_is_only_the_real_solves_error(method):
    stated = slab(
        {"scattering": "s", "absorption": "a", "source": 1},
        {"boxes": [[0.5, 1]], "scattering": "t", "absorption": 1},
        cells=64,
        polar=128,
        parameters={"s": [1, 9], "a": [0.1, 2], "t": [1, 9]},
        solver={"tolerance": 1e-5},
    )
    piloted, plain = (
        stated | {"training": {"method": method, "points": 9, "pilot": pilot}}
        for pilot in (True, False)
    )
    model = rb.train(piloted)
    assert model.dimension <= rb.train(plain).dimension + 5
    stopped_after(["solving"] * 2, piloted)
    assert picks(rb.train(piloted, output="model.h5", resume=True)) == picks(model)


def test_a_pilot_that_fails_is_done_without(monkeypatch):
    def fail(problem):
        raise ConvergenceError("too coarse")

    monkeypatch.setattr("rbrte_mpi.training.pilot.pilot_problem", fail)
    # The picks follow the bounds, so both trainings need a certificate of the same sharpness.
    monkeypatch.setattr("rbrte_mpi.training.effort.wants_pilot", lambda problem: False)
    with pytest.warns(rb.RbrteWarning, match="the pilot failed.*too coarse"):
        model = rb.train(shield(max_dimension=30, output_tolerance=0.1))
    assert picks(model) == picks(rb.train(shield(pilot=False, output_tolerance=0.1)))


@pytest.mark.parametrize("method", quick_first(1, ["g-res", "pg-l1"]))
def test_a_pilot_for_the_field(method):
    model = rb.train(shield(goal="field", output_tolerance=0, tolerance=1e-3, method=method))
    assert model.stopped_by == "tolerance"
    report = rb.validate(model, 3)
    assert report["smallest_effectivity"] >= 1


@pytest.mark.filterwarnings("ignore::rbrte_mpi.RbrteWarning")
@pytest.mark.parametrize("seed", quick_first(1, [214, 205, *range(260, 281)]))
def test_piloted_bounds_hold_against_the_plain_matrix(seed):
    check_model(RandomProblem(seed), pilot=True)


def test_a_supercritical_corner_is_refused_with_a_pilot_too():
    fuel = {"absorption": 1, "scattering": 1, "nu_fission": "f", "source": 1}
    sides = dict.fromkeys(["left", "right", "bottom"], "reflecting")
    problem = square(fuel, parameters={"f": [0.1, 1.9]}, boundary=sides, training={"pilot": True})
    with pytest.raises(rb.InputError, match="supercritical"):
        rb.train(problem)


def test_auto_goes_by_the_size():
    assert not any(wants_pilot(rb.load_problem(name)) for name in PAPER_EXAMPLES)
    assert wants_pilot(rb.load_problem("lattice", {"mesh.nx": 140, "mesh.ny": 140}))
    assert not wants_pilot(rb.load_problem("lattice", {"mesh.nx": 700, "training.pilot": False}))
    with pytest.raises(rb.InputError, match="pilot"):
        rb.load_problem("lattice", {"training.pilot": "sometimes"})


def test_the_pilot_is_far_smaller_and_keeps_the_edges():
    stated = shield() | {"angles": {"azimuthal": 32, "polar": 8}}
    problem = rb.load_problem(stated, {"mesh.nx": 60, "mesh.ny": 60, "mesh.degree": 2})
    coarse = pilot_problem(problem)
    assert ProblemSize.of(coarse).unknowns < ProblemSize.of(problem).unknowns / 100
    lines = rb.solve(coarse, [1, 1]).edges[0]
    assert all(np.isclose(lines, edge).any() for edge in (0.25, 0.5, 0.75))
