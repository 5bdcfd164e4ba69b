"""Make a solution right to its own size everywhere, and not only against its largest value.

An iteration that stops on a norm leaves noise of one size all over the domain, which behind a
shield is more than the flux. So set the residual to zero wherever it is small against the flux
around it, and solve for what remains. That correction is small, and its own noise smaller still:
each stage gains about ten decades.
"""

import math
from collections.abc import Callable

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.solvers.fixed_point import FixedPoint, Unknowns
from rbrte_mpi.solvers.gmres import gmres

SETTLED = 1e-7  # An output's doubt over its value.
_STAGES = 10
_STAGE_TOLERANCE = 1e-10
_LOCAL_NOISE, _WORST_LOCAL_NOISE = 1e-13, 1e-9
_UNDERFLOW = 1e-290


class _Correction:
    """The fixed point's equation with another right-hand side."""

    def __init__(self, system: FixedPoint, right: Floats) -> None:
        self._system, self._right = system, right
        self.team, self.sweeps, self.balance_weights = system.team, 0, system.zero()

    def precondition(self, residual: Floats) -> Floats:
        return self._system.precondition(residual)

    def apply(self, x: Floats) -> Floats:
        self.sweeps += 1
        return self._system.apply(x)

    def residual(self, x: Floats, keep_flux: bool) -> Floats:
        return self._right - self.apply(x) if self.sweeps else self._right


class Settling:
    """`fixed_point(accelerated)` spares the diffusion set-up where no stage is needed."""

    def __init__(
        self, fixed_point: Callable[[bool], FixedPoint], unknowns: Unknowns, max_sweeps: int
    ) -> None:
        self._fixed_point, self._unknowns, self._max_sweeps = fixed_point, unknowns, max_sweeps
        self.sweeps = self.stages = 0

    def run(
        self, x: Floats, read: Callable[[Floats], Floats], doubts: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """The new x, its angular flux, and the doubts that remain. Collective."""
        system = self._fixed_point(False)
        noise, last_size = _LOCAL_NOISE, math.inf
        system.sweep_plainly(x)
        values = read(system.flux)
        while self.stages < _STAGES and (doubts > SETTLED * np.abs(values)).any():
            residual, sizes = system.residual(x, False), self._unknowns.local_sizes(x)
            while True:
                right = np.where(np.abs(residual) > noise * sizes + _UNDERFLOW, residual, 0)
                size = system.team.norm(right)
                if size <= 1e-4 * last_size or noise >= _WORST_LOCAL_NOISE:
                    break
                noise *= 10  # The sweep's own round-off is above it somewhere.
            if not size:
                doubts = 0 * doubts
                break
            correction = _Correction(self._fixed_point(True), right)
            found = gmres(correction, system.zero(), _STAGE_TOLERANCE, self._max_sweeps)
            self.stages, self.sweeps = self.stages + 1, self.sweeps + correction.sweeps
            if found.solution is None:
                break
            x, last_size, before = x + found.solution, size, values
            system.sweep_plainly(x)
            values = read(system.flux)
            doubts = np.abs(values - before)
        self.sweeps += system.sweeps
        return x, system.flux, doubts
