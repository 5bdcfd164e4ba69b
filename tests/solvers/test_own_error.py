"""What a solve says of its own error is true, and does not depend on the solves before it."""

import numpy as np
import pytest

import rbrte_mpi as rb
from rbrte_mpi.full_order.model import open_transport
from rbrte_mpi.parallel.communicator import Communicator

from support.problems import slab, square

# From k of about 6, the medium is too thick for the direct solver, and GMRES stands in for it.
THIN_TO_THICK = slab(
    {"scattering": "10**k", "absorption": 1e-7, "source": 1},
    cells=20,
    polar=8,
    parameters={"k": [0, 8]},
    solver={"tolerance": 1e-5},
    output=[{"name": "middle", "boxes": [[0.4, 0.6]], "tolerance": 1e-12}],
    training={"points": [17]},
)


def test_no_row_of_a_table_depends_on_the_rows_before_it():
    points = [[8.0], [0.0], [7.0], [2.0]]
    for point, row in zip(points, rb.solve_many(THIN_TO_THICK, points), strict=True):
        alone = rb.solve(THIN_TO_THICK, point)
        assert (row["sweeps"] == 0) == (point[0] < 6)
        assert row["norm"] == pytest.approx(alone.norm, rel=1e-8 if row["sweeps"] else 1e-15)


def test_the_stand_in_for_the_direct_solver_ignores_a_loose_tolerance():
    tight = rb.solve(THIN_TO_THICK | {"solver": {"method": "gmres"}}, [7])
    assert rb.solve(THIN_TO_THICK, [7]).norm == pytest.approx(tight.norm, rel=1e-8)


def test_the_bound_holds_whichever_method_ran():
    model = rb.train(THIN_TO_THICK)
    points = np.array([8, 0, 1, 2, 3, 4, 5.7, 6.3, 7.1])[:, None]
    assert rb.validate(model, parameters=points)["smallest_effectivity"] >= 1


@pytest.mark.parametrize("method", ["gmres", "source-iteration"])
def test_a_hopeless_guess_cannot_make_a_solve_fail(method):
    problem = rb.load_problem(square({"scattering": 5, "source": 1}, solver={"method": method}))
    with open_transport(problem, Communicator()) as model:
        guess = model.solver.state_layout().zero()
        guess.angular_moments[:] = np.inf
        guessed, plain = model.solve(np.zeros(0), guess), model.solve(np.zeros(0))
    np.testing.assert_allclose(guessed.state.scalar_flux, plain.state.scalar_flux, atol=1e-11)


@pytest.mark.filterwarnings("error::rbrte_mpi.RbrteWarning")
@pytest.mark.parametrize("length", [0.01, 1, 100])
def test_an_infinite_fissile_medium_of_any_size_is_exact_and_unwarned(length):
    total = np.array([0.18, 0.45, 0.56])
    scattering = np.array([[0.128, 0.043, 0], [0, 0.41, 0.003], [0, 0.008, 0.27]])
    nu_fission, chi = np.array([0.02, 0.02, 0.5]), np.array([0.9, 0.1, 0])
    region = {"total": total, "scattering": scattering, "nu_fission": nu_fission, "chi": chi}
    mirrors = {"left": "reflecting", "right": "reflecting"}
    stated = slab(region | {"source": [1, 0, 0]}, length=length, groups=3, boundary=mirrors)
    exact = np.linalg.solve(np.diag(total) - scattering.T - np.outer(chi, nu_fission), [1, 0, 0])
    assert rb.solve(stated).scalar_flux[:, 0] == pytest.approx(exact, rel=1e-10)
