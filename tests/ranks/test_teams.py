"""All features on these ranks, and these ranks as several teams."""

import numpy as np
import pytest

import rbrte_mpi as rb
from rbrte_mpi.solvers.solver import Solver

from support.combinations import check_adjoint, check_model, check_solve
from support.problems import picks, room, square
from support.random_problems import RandomProblem
from support.streaming import streamed
from support.tiers import quick_first

pytestmark = pytest.mark.filterwarnings("ignore::rbrte_mpi.RbrteWarning")


@pytest.mark.parametrize("first", quick_first(1, [0, 300, 400]))
def test_random_problems(mpi, first):
    for seed in range(first, first + 3):
        check_solve(RandomProblem(seed), "gmres")
        check_adjoint(RandomProblem(seed + 3))
    check_model(RandomProblem(first, dimension=1), batch=2, teams=2)


@pytest.mark.parametrize("goal", quick_first(1, ["outputs", "field"]))
def test_picks_depend_on_the_batch_alone(mpi, goal):
    problem = room(training={"points": 9, "max_dimension": 8, "batch": 3, "goal": goal})
    alone = rb.train(problem, comm=mpi.COMM_SELF)
    for teams in {1, 2, mpi.COMM_WORLD.size}:
        model = rb.train(problem, teams=teams)
        assert model.teams == teams and picks(model) == picks(alone)
        found, expected = (x.predict([3.3, 0.7]) for x in (model, alone))
        assert found.output_bounds["out"] == pytest.approx(expected.output_bounds["out"], rel=1e-3)


@pytest.mark.parametrize("seed", quick_first(1, [214, 204, 205, 231, 233]))
def test_a_pilot_with_teams_and_streamed_passes(mpi, seed, monkeypatch):
    monkeypatch.setattr("rbrte_mpi.parallel.node_store.LEAST_SHARED_BYTES", 1)
    with streamed():
        model = check_model(RandomProblem(seed), teams=2, pilot=True)
    assert picks(model) == picks(rb.train(model.problem, comm=mpi.COMM_SELF))


def test_a_resume_on_other_teams(mpi, shared_folder):
    problem = room(training={"points": 9, "max_dimension": 8, "batch": 2})
    path = shared_folder / "model.h5"
    lines = []
    rb.train(
        problem,
        output=path,
        teams=2,
        progress=lambda *x: lines.append(x[2]),
        should_stop=lambda: "m =  4" in "".join(lines),
    )
    model = rb.train(problem, output=path, teams=1, resume=True)
    assert model.resumed_from == 4 and picks(model) == picks(rb.train(problem, comm=mpi.COMM_SELF))


def test_a_failure_in_one_team_ends_all(mpi, monkeypatch):
    def fail(*_, **__):
        raise MemoryError("only here")

    if mpi.COMM_WORLD.rank == mpi.COMM_WORLD.size - 1:
        monkeypatch.setattr(Solver, "solve", fail)
    for task in (
        lambda: rb.train(room(training={"batch": 2}), teams=2),
        lambda: rb.solve_many(room(), np.ones((4, 2)), teams=2),
    ):
        with pytest.raises((rb.RbrteError, MemoryError), match="only here"):
            task()


def test_a_table_of_solves_and_validation(mpi):
    problem = square({"scattering": "s", "source": 1}, parameters={"s": [1, 5]})
    values = [1, 2, -1, 4, 5]
    rows = rb.solve_many(problem, values, teams=2)
    assert "negative" in rows.pop(2)["error"]
    expected = [rb.solve(problem, [s], comm=mpi.COMM_SELF).norm for s in values if s > 0]
    assert [row["norm"] for row in rows] == pytest.approx(expected, rel=1e-10)
    model = rb.train(room(training={"max_dimension": 5, "output_tolerance": 0}))
    found, alone = rb.validate(model, 3, teams=2), rb.validate(model, 3, comm=mpi.COMM_SELF)
    assert found["history"][-1] == pytest.approx(alone["history"][-1], rel=1e-4)


def test_a_deep_shield_with_a_duct(mpi):
    regions = [
        {"absorption": "a", "scattering": "s"},
        {"boxes": [[0, 2, 0, 2]], "absorption": 0.5, "source": 1},
        {"boxes": [[2, 4, 2, 3]]},
    ]
    problem = square(
        *regions, parameters={"a": [0.9, 1.1], "s": [0.2, 0.5]}, training={"goal": "outputs"}
    )
    problem["mesh"] = {"x": [0, 20], "nx": 40, "y": [0, 4], "ny": 4}
    model = rb.train(problem | {"output": [{"name": "far", "boxes": [[19, 20, 0, 4]]}]})
    found, exact = model.predict([1.07, 0.43]), rb.solve(model.problem, [1.07, 0.43]).outputs["far"]
    assert (
        abs(found.outputs["far"][0] - exact)
        <= found.output_bounds["far"][0]
        <= 1e-3 * exact
        < 1e-13
    )
