"""All features together, in seeded random problems."""

import numpy as np
import pytest

import rbrte_mpi as rb

from support.combinations import check_adjoint, check_model, check_solve
from support.random_problems import RandomProblem
from support.tiers import quick_first

pytestmark = pytest.mark.filterwarnings("ignore::rbrte_mpi.RbrteWarning")
CHEAP_BOUNDS = [202, 204, 205, 213, 214, 216, 219, 221, 222, 225]
OTHER_BOUNDS = [seed for seed in range(200, 230) if seed not in CHEAP_BOUNDS]


@pytest.mark.parametrize("seed", quick_first(9, range(72)))
def test_a_solve_is_that_of_the_plain_matrix(seed):
    check_solve(RandomProblem(seed), ["auto", "gmres", "direct", "source-iteration"][seed // 3 % 4])


@pytest.mark.parametrize("seed", quick_first(6, range(100, 142)))
def test_the_adjoint_is_the_transpose(seed):
    check_adjoint(RandomProblem(seed))


@pytest.mark.parametrize("seed", quick_first(len(CHEAP_BOUNDS), CHEAP_BOUNDS + OTHER_BOUNDS))
def test_bounds_hold_against_the_plain_matrix(seed):
    check_model(RandomProblem(seed))


@pytest.mark.parametrize("seed", range(300, 303))
def test_the_angular_flux_adds_up_to_the_fields(seed):
    problem = RandomProblem(seed)
    solution = rb.solve(problem.stated(), problem.point())
    *velocities, weights = solution.directions.T
    means = solution.angular_flux[..., 0]
    np.testing.assert_allclose(weights @ means, solution.scalar_flux.reshape(len(means), -1))
    for axis, current in enumerate(solution.current.swapaxes(0, 1)):
        found = (weights * velocities[axis]) @ means
        np.testing.assert_allclose(found, current.reshape(len(means), -1), atol=1e-13)
