"""Results on these ranks against those of one."""

import h5py
import numpy as np
import pytest

import rbrte_mpi as rb

from support.problems import METHODS, example, picks, room, slab, small, square
from support.tiers import quick_first
from support.two_grid import CASES

SCATTERER = {"scattering": 20, "absorption": "0.1 + x", "source": 1}
CLOSED = dict.fromkeys(["left", "right", "bottom", "top"], "reflecting")
PROBLEMS = {
    "lattice": small("lattice"),
    "pin cell": small("pin-cell"),
    "room": room(),
    "source iteration": room(solver={"method": "source-iteration"}),
    "consistent": room(solver={"dsa": "consistent"}),
    "closed": square(SCATTERER, boundary=CLOSED),
    "two grids": CASES["beam and surfaces"],
    "direct slab": "two-material",
    "two directions": slab(SCATTERER, polar=2, solver={"method": "gmres"}),
    "two directions, direct": slab(SCATTERER, polar=2),
    "one cell": square(SCATTERER, cells=1, azimuthal=2, polar=1),
}

pytestmark = pytest.mark.filterwarnings("ignore::rbrte_mpi.RbrteWarning")


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_same_solution(mpi, name):
    together, alone = (rb.solve(PROBLEMS[name], comm=c) for c in (None, mpi.COMM_SELF))
    assert (together.ranks, alone.ranks) == (mpi.COMM_WORLD.size, 1)
    assert together.norm == pytest.approx(alone.norm, rel=1e-10)
    assert together.outputs == pytest.approx(alone.outputs, rel=1e-10)
    difference = together.scalar_flux_moments - alone.scalar_flux_moments
    assert np.abs(difference).max() < 1e-10 * alone.scalar_flux.max()


def test_gamg_runs_and_each_rank_holds_only_its_directions(mpi, needs_petsc):
    solution = rb.solve(example("lattice", (28, 24, 2)))
    assert solution.diffusion_solver == "gamg"
    assert len(solution.angular_flux) == 24 // mpi.COMM_WORLD.size


@pytest.mark.parametrize("method", quick_first(1, METHODS[::-1]))
def test_the_same_picks_and_bound(mpi, method):
    problem = room(training={"method": method, "points": 9, "max_dimension": 8})
    together, alone = (rb.train(problem, comm=comm) for comm in (None, mpi.COMM_SELF))
    assert picks(together) == picks(alone)
    found, expected = (model.predict([3.3, 0.7]) for model in (together, alone))
    assert found.outputs["out"] == pytest.approx(expected.outputs["out"], rel=1e-10)
    assert found.error_bound == pytest.approx(expected.error_bound, rel=1e-3)


def test_more_ranks_than_directions_and_training_points(mpi):
    region = {"scattering": "s", "source": "x"}
    training = {"points": 2, "method": "g-res"}
    problem = square(region, azimuthal=2, polar=1, parameters={"s": [1, 5]}, training=training)
    together, alone = (rb.train(problem, comm=comm) for comm in (None, mpi.COMM_SELF))
    assert picks(together) == picks(alone) and together.stopped_by == "training_set"


def test_files_do_not_depend_on_the_rank_count(mpi, shared_folder):
    problem = room(training={"max_dimension": 3, "certify": False})
    for comm, folder in ((None, f"{shared_folder}/all"), (mpi.COMM_SELF, "own")):
        rb.train(problem, comm=comm).save(f"{folder}-model.h5")
        rb.solve(problem, comm=comm).save(f"{folder}-flux.h5", angular_flux=True)
    for kind, name in (("model", "basis/direct"), ("flux", "angular_flux")):
        with h5py.File(f"{shared_folder}/all-{kind}.h5") as a, h5py.File(f"own-{kind}.h5") as b:
            np.testing.assert_allclose(a[name], b[name], rtol=0, atol=1e-10)


def test_sub_communicators_solve_different_problems_at_once(mpi):
    colour = mpi.COMM_WORLD.rank % 2
    group, point = mpi.COMM_WORLD.Split(colour), [1 + colour, 2]
    solution = rb.solve(room(), point, comm=group)
    assert solution.ranks == group.size
    assert solution.norm == pytest.approx(rb.solve(room(), point, comm=mpi.COMM_SELF).norm, 1e-10)
    group.Free()
