"""GMRES on the sweep's fixed point, preconditioned from the left by the diffusion correction.

The preconditioned residual is close to the error itself. Where the preconditioner is poor it is
smaller, by the smallest singular value of the Hessenberg matrix, and the test allows for that.
SciPy's and PETSc's GMRES offer neither this test nor the one on the particle balance.
"""

import math

import numpy as np
import scipy.linalg

from rbrte_mpi.arrays import EPSILON, Floats
from rbrte_mpi.solvers.fixed_point import WORST_FLOOR, LinearSystem, Outcome

RESTART = 150
_ORTHOGONAL = 1e-7  # Enough for the least squares, and it spares most second passes over the basis.
_TRUSTED = 1e-7  # To a tolerance above this, the recurrence needs no check by one more sweep.
_BEST_REDUCTION = 1e-14  # What one cycle can gain before its own round-off takes over.


class _Arnoldi:
    """An Arnoldi process, with the least-squares problem kept triangular by Givens rotations."""

    def __init__(self, system: LinearSystem, start: Floats, norm: float, length: int) -> None:
        self._system = system
        self._basis = np.empty((length + 1, len(start)))
        self._basis[0] = start / norm
        self._triangle = np.zeros((length, length))
        self._rotations: list[tuple[float, float]] = []
        self._projected = [norm]
        self._balances: list[float] = []
        self._probe = 0 * start  # The sum of the basis, which shows a lost orthogonality.
        self._to_mend = 0

    def extend(self) -> float:
        """Add one vector, and return the norm of the preconditioned residual."""
        system, communicator, count = (
            self._system,
            self._system.communicator,
            len(self._rotations) + 1,
        )
        known = self._basis[:count]
        image = system.apply(known[-1])
        vector = system.precondition(image)
        sums = communicator.sum(np.append(known @ vector, system.balance_weights @ image))
        self._balances.append(sums[-1])
        vector -= sums[:-1] @ known
        column, self._probe = sums[:-1], self._probe + known[-1]
        square, overlap = communicator.sum([vector @ vector, self._probe @ vector])
        # The last two vectors pass on most of their loss of orthogonality, so both are mended.
        self._to_mend = 2 if not abs(overlap) <= _ORTHOGONAL * square**0.5 else self._to_mend - 1
        if self._to_mend > 0:
            vector -= (again := communicator.sum(known @ vector)) @ known
            column, square = column + again, communicator.dot(vector, vector)
        length = float(square) ** 0.5
        np.divide(vector, length or 1, out=self._basis[count])

        column = column.tolist()
        for i, (c, s) in enumerate(self._rotations):
            column[i : i + 2] = c * column[i] + s * column[i + 1], c * column[i + 1] - s * column[i]
        diagonal = math.hypot(column[-1], length) or EPSILON
        c, s = column[-1] / diagonal, length / diagonal
        self._rotations.append((c, s))
        self._triangle[:count, count - 1] = [*column[:-1], diagonal]
        self._projected[-1:] = c * self._projected[-1], -s * self._projected[-1]
        return abs(self._projected[-1])

    @property
    def _factor(self) -> Floats:
        return self._triangle[: len(self._rotations), : len(self._rotations)]

    def coefficients(self) -> Floats:
        return scipy.linalg.solve_triangular(self._factor, self._projected[:-1], check_finite=False)

    def amplification(self) -> float:
        """An estimate of the error over the preconditioned residual."""
        return 1 / max(scipy.linalg.svdvals(self._factor)[-1], EPSILON)

    def balance_change(self) -> float:
        return float(self.coefficients() @ self._balances)

    def update(self) -> Floats:
        return self.coefficients() @ self._basis[: len(self._rotations)]


def gmres(system: LinearSystem, x: Floats, tolerance: float, max_sweeps: int) -> Outcome:
    """Iterate from `x` until the error and the particle balance meet `tolerance`. Collective."""
    communicator = system.communicator
    amplification, last_defect, gave_its_best = 1.0, math.inf, False
    while True:
        residual = system.residual(x)
        start = system.precondition(residual)
        norm, size = communicator.norm(start), communicator.norm(x)
        balance = communicator.dot(system.balance_weights, residual)
        if not math.isfinite(norm):
            return Outcome(math.inf)
        if last_defect == math.inf and norm > size / 2 > communicator.norm(x + start):
            x = 0 * x  # A guess far above the solution would leave its round-off in it.
            continue
        error = amplification * norm / max(size, norm) if norm else 0.0
        defect = max(error, abs(balance))
        # The recurrence saw convergence and the true residual did not follow: that is round-off.
        at_floor = gave_its_best and last_defect / 4 < defect < WORST_FLOOR
        if not norm or (last_defect < math.inf and defect <= tolerance) or at_floor:
            return Outcome(error, x)
        length = min(RESTART, max_sweeps - system.sweeps - 1)
        if length < 1:
            return Outcome(defect)
        last_defect, gave_its_best = defect, False

        cycle = _Arnoldi(system, start, norm, length)
        for _ in range(length):
            estimate = cycle.extend()
            if not math.isfinite(estimate):
                return Outcome(math.inf)
            target = (
                0.8 * tolerance * max(size, float(scipy.linalg.norm(cycle.coefficients())) - size)
            )
            gave_its_best = estimate <= _BEST_REDUCTION * norm or (
                estimate * amplification <= target
                and abs(balance - cycle.balance_change()) <= 0.8 * tolerance
                and estimate * cycle.amplification() <= target
            )
            if gave_its_best:
                break
        amplification = max(amplification, cycle.amplification())
        x = x + cycle.update()
        if gave_its_best and tolerance > _TRUSTED:
            return Outcome(tolerance, x)
