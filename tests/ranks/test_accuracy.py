"""The estimate and the choice of a discretisation, on these ranks against one."""

import pytest

import rbrte_mpi as rb

from support import exact, unconverged
from support.tiers import quick_first

GLASS = {"left": {"beam": 1, "refractive_index": 1.4}, "right": {"refractive_index": 1.4}}
PLANE = {
    "accuracy": 0.03,
    "mesh": {"x": [0, 2], "y": [0, 2]},
    "region": [{"absorption": 0.5, "scattering": 2}],
    "boundary": GLASS | {"top": {"diffuse": 0.5}},
    "output": exact.REFLECTED_AND_TRANSMITTED,
}


@pytest.mark.parametrize(
    "stated",
    quick_first(2, [PLANE, exact.cloud(10, 0.9, 0.3) | {"accuracy": 1e-3}, exact.room()]),
)
def test_the_same_choice(mpi, stated):
    together, alone = (rb.solve(stated, comm=c, estimate=True) for c in (None, mpi.COMM_SELF))
    assert together.discretization == alone.discretization
    assert together.discretization_errors == pytest.approx(alone.discretization_errors, rel=1e-2)


@pytest.mark.parametrize("seed", quick_first(1, range(8)))
def test_the_same_estimate(mpi, seed):
    stated = unconverged.problem(seed + 1, 2)
    together, alone = (rb.solve(stated, comm=c, estimate=True) for c in (None, mpi.COMM_SELF))
    assert together.discretization_errors == pytest.approx(alone.discretization_errors, rel=0.02)


def test_models_and_tables(mpi):
    stated = exact.absorber("t") | {"parameters": {"t": [1, 3]}, "training": {"points": 5}}
    together, alone = (rb.train(stated, comm=c, estimate=True) for c in (None, mpi.COMM_SELF))
    assert together.discretization == alone.discretization
    for row in rb.solve_many(stated, [[1], [2], [3]], estimate=True):
        right = exact.through_absorber(row["parameters"]["t"])
        assert abs(row["outputs"]["T"] - right) <= row["discretization_errors"]["T"] <= 0.01 * right


def test_an_estimate_that_fails_on_one_rank_leaves_the_solve_to_all(mpi, monkeypatch):
    from rbrte_mpi.accuracy import directions

    def fail(*_):
        raise MemoryError

    if mpi.COMM_WORLD.rank == 1:
        monkeypatch.setattr(directions, "_load_of_residual", fail)
    stated = exact.with_counts(exact.absorber(1), {"nx": 4}, {"polar": 8})
    with pytest.warns(rb.RbrteWarning, match="error is not known"):
        assert rb.solve(stated, estimate=True).discretization_errors == {"T": None}
