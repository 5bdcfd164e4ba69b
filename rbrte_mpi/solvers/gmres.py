"""Restarted GMRES on the sweep's fixed point, preconditioned from the left.

With the diffusion correction as the preconditioner, the preconditioned residual is close to the
error itself. Where the preconditioner is poor it is smaller, by up to the least singular value of
the preconditioned operator. The Hessenberg matrix estimates that value, and the stopping test
allows for it. The test also holds the particle balance to the tolerance. SciPy's and PETSc's GMRES
offer neither test, which is why this one is our own.
"""

import math

import numpy as np
import scipy.linalg

from rbrte_mpi.arrays import EPSILON, Floats
from rbrte_mpi.solvers.iteration import WORST_FLOOR, LinearSystem, Outcome, Termination

# The longest cycle. Most solves take under 30 steps, and only the vectors in use take memory, so
# it can be long: a restart would set back just the hard problems.
RESTART = 150

# The overlap of basis vectors that is let pass. It is small enough for the least-squares problem,
# and spares most second passes over the basis.
_ORTHOGONAL = 1e-7
# The recurrence drifts from the true residual by round-off alone. To a tolerance above this, its
# result needs no check by one more sweep.
_TRUSTED = 1e-7
# The share of its first residual at which a cycle's own round-off takes over.
_BEST_REDUCTION = 1e-14
# A cycle aims at this share of the tolerance, so that the check of the true residual passes.
_AIM = 0.8
# A cycle that gains less than this factor in the true residual, though its recurrence converged,
# has met round-off.
_LEAST_GAIN = 4


class _Cycle:
    """One cycle: Arnoldi's process, with the least-squares problem kept triangular by rotations.

    Each step needs two reductions over the ranks, as it uses classical Gram–Schmidt. A second
    pass follows only where the basis is seen to lose its orthogonality.
    """

    def __init__(self, system: LinearSystem, start: Floats, norm: float, length: int) -> None:
        """`start` is the preconditioned residual, with this `norm`. It has room for `length`."""
        self._system = system
        self._steps = 0
        self._basis = np.empty((length + 1, len(start)))
        self._basis[0] = start / norm
        self._triangle = np.zeros((length, length))  # The Hessenberg matrix, rotated.
        self._rotations: list[tuple[float, float]] = []  # The cosine and the sine of each.
        self._rotated_residual = [norm]  # Its last entry is what the least squares leaves.
        self._balances: list[float] = []  # How each basis vector changes the particle balance.
        # One product with the sum of the basis shows an overlap with any of it.
        self._basis_sum = np.zeros_like(start)
        self._second_passes_due = 0

    def extend(self) -> float:
        """Add one vector, and return the norm of the preconditioned residual. Collective."""
        system = self._system
        self._steps += 1
        basis = self._basis[: self._steps]
        image = system.apply(basis[-1])
        vector = system.precondition(image)

        sums = system.communicator.sum(np.append(basis @ vector, system.balance_weights @ image))
        column = sums[:-1]
        self._balances.append(sums[-1])
        vector -= column @ basis
        column, length = self._reorthogonalise(vector, column)
        np.divide(vector, length or 1, out=self._basis[self._steps])
        self._add_column(column.tolist(), length)
        return abs(self._rotated_residual[-1])

    def _reorthogonalise(self, vector: Floats, column: Floats) -> tuple[Floats, float]:
        """Give `vector` a second pass in place, if it needs one. Returns its column and norm."""
        communicator = self._system.communicator
        basis = self._basis[: self._steps]
        self._basis_sum += basis[-1]
        square, overlap = communicator.sum([vector @ vector, self._basis_sum @ vector])
        if abs(overlap) <= _ORTHOGONAL * square**0.5:
            self._second_passes_due -= 1
        else:
            # The last two vectors pass on most of their loss of orthogonality, so both are mended.
            self._second_passes_due = 2
        if self._second_passes_due > 0:
            overlaps = communicator.sum(basis @ vector)
            vector -= overlaps @ basis
            column = column + overlaps
            square = communicator.dot(vector, vector)
        return column, float(square) ** 0.5

    def _add_column(self, column: list[float], subdiagonal: float) -> None:
        """Apply the earlier Givens rotations to a Hessenberg column, and one that ends it."""
        for row, (cosine, sine) in enumerate(self._rotations):
            upper, lower = column[row], column[row + 1]
            column[row] = cosine * upper + sine * lower
            column[row + 1] = cosine * lower - sine * upper
        diagonal = math.hypot(column[-1], subdiagonal) or EPSILON
        cosine = column[-1] / diagonal
        sine = subdiagonal / diagonal
        self._rotations.append((cosine, sine))
        column[-1] = diagonal
        self._triangle[: self._steps, self._steps - 1] = column
        remainder = self._rotated_residual.pop()
        self._rotated_residual += [cosine * remainder, -sine * remainder]

    @property
    def _factor(self) -> Floats:
        return self._triangle[: self._steps, : self._steps]

    def coefficients(self) -> Floats:
        """Those of the best update so far, in the basis."""
        right = self._rotated_residual[:-1]
        return scipy.linalg.solve_triangular(self._factor, right, check_finite=False)

    def update(self) -> Floats:
        """This rank's part of the best update so far."""
        return self.coefficients() @ self._basis[: self._steps]

    def amplification(self) -> float:
        """An estimate of the error over the preconditioned residual: 1 / σ_min of the factor."""
        return 1 / max(scipy.linalg.svdvals(self._factor)[-1], EPSILON)

    def balance_change(self) -> float:
        """By how much the update lowers the error in the particle balance."""
        return float(self.coefficients() @ self._balances)


def gmres(system: LinearSystem, x: Floats, tolerance: float, max_sweeps: int) -> Outcome:
    """Iterate from `x` until the relative error and the particle balance meet `tolerance`.

    Each cycle begins with the true residual, and only that can end the iteration, but for a loose
    tolerance. `max_sweeps` limits `system.sweeps`. Collective.
    """
    communicator = system.communicator
    amplification = 1.0  # The largest that any cycle has seen.
    is_first_cycle = True
    # Of the cycle before: the defect at its start, whether it converged, and its update's norm.
    last_defect, last_cycle_converged, last_update = math.inf, False, math.inf
    while True:
        residual = system.residual(x)
        start = system.precondition(residual)
        start_norm = communicator.norm(start)
        x_norm = communicator.norm(x)
        balance = communicator.dot(system.balance_weights, residual)
        if not math.isfinite(start_norm):
            return Outcome(Termination.DIVERGED, math.inf, x)
        if start_norm == 0:
            return Outcome(Termination.CONVERGED, 0.0, x)
        if is_first_cycle and start_norm > x_norm / 2 > communicator.norm(x + start):
            x = np.zeros_like(x)  # A guess far above the solution would leave its round-off in it.
            continue

        error = amplification * start_norm / max(x_norm, start_norm)
        defect = max(error, abs(balance))
        # Before the first cycle, nothing is known of the amplification.
        if not is_first_cycle and defect <= tolerance:
            return Outcome(Termination.CONVERGED, error, x)
        if last_cycle_converged and last_defect / _LEAST_GAIN < defect < WORST_FLOOR:
            # The estimate takes all of the round-off to lie along the slowest mode. The last cycle
            # solved for a residual that was round-off already, so its update is what that causes.
            measured_error = _LEAST_GAIN * last_update / max(x_norm, start_norm)
            return Outcome(Termination.ROUND_OFF, min(error, measured_error), x)
        length = min(RESTART, max_sweeps - system.sweeps - 1)  # One sweep is kept for the check.
        if length < 1:
            return Outcome(Termination.SWEEP_LIMIT, defect, x)

        cycle = _Cycle(system, start, start_norm, length)
        for _ in range(length):
            residual_norm = cycle.extend()
            if not math.isfinite(residual_norm):
                return Outcome(Termination.DIVERGED, math.inf, x)
            last_update = float(scipy.linalg.norm(cycle.coefficients()))
            least_solution_norm = max(x_norm, last_update - x_norm)
            target = _AIM * tolerance * least_solution_norm
            # The cheap tests come first, as the last one takes an SVD.
            last_cycle_converged = residual_norm <= _BEST_REDUCTION * start_norm or (
                residual_norm * amplification <= target
                and abs(balance - cycle.balance_change()) <= _AIM * tolerance
                and residual_norm * cycle.amplification() <= target
            )
            if last_cycle_converged:
                break
        amplification = max(amplification, cycle.amplification())
        x = x + cycle.update()
        is_first_cycle = False
        last_defect = defect
        if last_cycle_converged and tolerance > _TRUSTED:
            return Outcome(Termination.CONVERGED, tolerance, x)
