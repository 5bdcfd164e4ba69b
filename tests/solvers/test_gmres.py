"""GMRES on small dense matrices, against NumPy's solver."""

import numpy as np
import pytest

from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.solvers import gmres as gmres_module
from rbrte_mpi.solvers.gmres import gmres
from rbrte_mpi.solvers.iteration import Termination

SIZE = 60


class DenseSystem:
    """A `LinearSystem`. `noise` is added to each true residual, as a sweep's round-off would be."""

    def __init__(self, eigenvalues, preconditioner=None, noise=0.0):
        self._random = np.random.default_rng(0)
        modes = np.linalg.qr(self._random.normal(size=(SIZE, SIZE)))[0]
        modes = modes + 0.02 * self._random.normal(size=modes.shape)  # Not symmetric.
        self.matrix = modes @ np.diag(eigenvalues) @ np.linalg.inv(modes)
        self.right = self._random.normal(size=SIZE)
        self.exact = np.linalg.solve(self.matrix, self.right)
        self.communicator = Communicator()
        self.sweeps = 0
        self.balance_weights = np.zeros(SIZE)
        self.preconditioner = np.eye(SIZE) if preconditioner is None else preconditioner
        self._noise = noise

    def apply(self, x):
        self.sweeps += 1
        return self.matrix @ x

    def residual(self, x):
        return self.right - self.apply(x) + self._noise * self._random.normal(size=SIZE)

    def precondition(self, residual):
        return self.preconditioner @ residual

    def error_of(self, outcome):
        return np.linalg.norm(outcome.solution - self.exact) / np.linalg.norm(self.exact)


def from_zero(system, tolerance, max_sweeps=500):
    return gmres(system, np.zeros(SIZE), tolerance, max_sweeps)


@pytest.mark.parametrize("tolerance", [1e-3, 1e-8, 1e-12])
def test_the_error_meets_the_tolerance(tolerance):
    system = DenseSystem(np.linspace(0.1, 1, SIZE))
    outcome = from_zero(system, tolerance)
    assert outcome.termination is Termination.CONVERGED
    assert system.error_of(outcome) <= outcome.error <= tolerance


def test_it_is_the_error_that_counts_and_not_the_residual():
    system = DenseSystem(np.geomspace(1e-5, 1, SIZE))
    assert system.error_of(from_zero(system, 1e-8)) <= 1e-8


def test_it_takes_one_step_for_each_distinct_eigenvalue():
    system = DenseSystem(np.resize([0.1, 0.5, 1], SIZE))
    from_zero(system, 1e-10)
    assert system.sweeps == 3 + 2  # And the true residuals before and after.


def test_an_exact_preconditioner_takes_one_step():
    system = DenseSystem(np.geomspace(1e-2, 1, SIZE))
    system.preconditioner = np.linalg.inv(system.matrix)
    assert system.error_of(from_zero(system, 1e-10)) < 1e-10
    assert system.sweeps == 1 + 2


def test_restarts_reach_the_same_solution(monkeypatch):
    monkeypatch.setattr(gmres_module, "RESTART", 5)
    system = DenseSystem(np.linspace(0.1, 1, SIZE))
    assert system.error_of(from_zero(system, 1e-11)) < 1e-11


def test_the_balance_is_held_to_the_tolerance_too():
    system = DenseSystem(np.linspace(0.1, 1, SIZE))
    system.balance_weights = np.full(SIZE, 1e3)
    outcome = from_zero(system, 1e-8)
    assert abs(system.balance_weights @ system.residual(outcome.solution)) <= 1e-8


def test_a_guess_far_too_large_leaves_nothing_behind():
    system = DenseSystem(np.linspace(0.9, 1, SIZE))
    assert system.error_of(gmres(system, np.full(SIZE, 1e100), 1e-12, 40)) < 1e-12


def test_a_zero_load_gives_zero():
    system = DenseSystem(np.ones(SIZE))
    system.right[:] = 0
    outcome = from_zero(system, 1e-12)
    assert outcome.has_succeeded and not outcome.solution.any()


def test_too_few_sweeps_are_reported_with_the_error_reached():
    system = DenseSystem(np.linspace(0.1, 1, SIZE))
    outcome = from_zero(system, 1e-12, max_sweeps=10)
    assert outcome.termination is Termination.SWEEP_LIMIT and system.sweeps == 10
    assert 0.1 < outcome.error / system.error_of(outcome) < 10


def test_an_overflow_is_reported():
    system = DenseSystem(np.ones(SIZE))
    system.right[3] = np.nan
    assert from_zero(system, 1e-12).termination is Termination.DIVERGED


def test_at_the_round_off_floor_the_reported_error_is_near_the_true_one():
    system = DenseSystem(np.geomspace(1e-2, 1, SIZE), noise=1e-9)
    outcome = from_zero(system, 1e-14)
    assert outcome.termination is Termination.ROUND_OFF
    assert 1 <= outcome.error / system.error_of(outcome) < 30
