"""Make a solution right to its own size everywhere, and not only against its largest value.

An iteration that stops on a norm leaves noise of one size all over the domain, which behind a
shield is more than the flux. So set the residual to zero wherever it is small against the flux
around it, and solve for what remains. That correction is small, and its own noise smaller still:
each stage gains about ten decades.
"""

import math

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.solvers.fixed_point import FixedPoint
from rbrte_mpi.solvers.gmres import gmres

OUTPUT_ACCURACY = 1e-7  # An output's doubt over its value.
MOST_STAGES = 10
_STAGE_TOLERANCE = 1e-10
_LOCAL_NOISE, _WORST_LOCAL_NOISE = 1e-13, 1e-9
_UNDERFLOW = 1e-290


class _Correction:
    """The fixed point's equation with another right-hand side."""

    def __init__(self, system: FixedPoint, right: Floats) -> None:
        self._system, self._right = system, right
        self.communicator, self.sweeps, self.balance_weights = system.communicator, 0, 0 * right

    def precondition(self, residual: Floats) -> Floats:
        return self._system.precondition(residual)

    def apply(self, x: Floats) -> Floats:
        self.sweeps += 1
        return self._system.apply(x)

    def residual(self, x: Floats) -> Floats:
        return self._right - self.apply(x) if self.sweeps else self._right


class IterativeRefinement:
    """The stages of one block of groups. `sweeps` counts theirs."""

    def __init__(self, max_sweeps: int) -> None:
        self._max_sweeps, self._noise, self._last_size = max_sweeps, _LOCAL_NOISE, math.inf
        self.sweeps, self.has_failed = 0, False

    def correction(self, system: FixedPoint, x: Floats) -> Floats | None:
        """None if x is right to its own size everywhere, or can get no better. Collective."""
        residual, sizes = system.residual(x), system.local_sizes(x)
        self.sweeps += 1
        while True:
            right = np.where(np.abs(residual) > self._noise * sizes + _UNDERFLOW, residual, 0)
            size = system.communicator.norm(right)
            if size <= 1e-4 * self._last_size or self._noise >= _WORST_LOCAL_NOISE:
                break
            self._noise *= 10  # The sweep's own round-off is above it somewhere.
        if not size:
            return None
        correction, self._last_size = _Correction(system, right), size
        found = gmres(correction, 0 * x, _STAGE_TOLERANCE, self._max_sweeps)
        self.sweeps += correction.sweeps
        self.has_failed |= found.solution is None
        return found.solution
