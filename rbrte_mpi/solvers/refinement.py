"""Iterative refinement, which makes a solution right to its own size in every cell.

An iteration that stops on a norm leaves noise of one size all over the domain, and behind a shield
that is more than the flux. So set the residual to zero wherever it is small against the flux around
it, and solve for what remains. That correction is small, and its own noise is smaller still. Each
such stage reaches about ten decades further down.
"""

import math

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.solvers.fixed_point import FixedPoint
from rbrte_mpi.solvers.iteration import CorrectionSystem, Iteration

OUTPUT_ACCURACY = 1e-7  # A full solve refines until each output's solver error is this share of it.
MOST_STAGES = 10  # At ten decades each, that reaches outputs of about 1e-100 of the field.

# Of each stage's solve. It lies well above the floor of all but the thickest problems.
_STAGE_TOLERANCE = 1e-10
# A residual below this share of the flux around it is the sweep's round-off. The share starts at
# the first value, and may be raised as far as the second, which is still far below the accuracy.
_LOCAL_NOISE = 1e-13
_WORST_LOCAL_NOISE = 1e-9
# A stage must leave at most this share of the residual. If it does not, what is left is noise.
_LEAST_REDUCTION = 1e-4
_UNDERFLOW = 1e-290  # Smaller numbers are about to lose their digits.


class IterativeRefinement:
    """The stages of one block of groups.

    Attributes:
        sweeps: Those of all its stages so far.
        has_failed: Whether the solve of a stage did not converge.
    """

    def __init__(self, max_sweeps: int) -> None:
        self._max_sweeps = max_sweeps
        self._noise = _LOCAL_NOISE
        self._last_norm = math.inf
        self.sweeps = 0
        self.has_failed = False

    def correction(self, system: FixedPoint, x: Floats, iterate: Iteration) -> Floats | None:
        """What to add to x; or None if x is right to its own size, or can get no better.

        `iterate` solves for the correction. Collective.
        """
        residual = system.residual(x)
        self.sweeps += 1
        magnitudes = system.local_magnitudes(x)
        while True:
            is_significant = np.abs(residual) > self._noise * magnitudes + _UNDERFLOW
            right = np.where(is_significant, residual, 0)
            norm = system.communicator.norm(right)
            if norm <= _LEAST_REDUCTION * self._last_norm or self._noise >= _WORST_LOCAL_NOISE:
                break
            self._noise *= 10  # The sweep's own round-off is above it somewhere.
        if norm == 0:
            return None
        self._last_norm = norm

        correction_system = CorrectionSystem(system, right)
        outcome = iterate(correction_system, np.zeros_like(x), _STAGE_TOLERANCE, self._max_sweeps)
        self.sweeps += correction_system.sweeps
        if not outcome.has_succeeded:
            self.has_failed = True
            return None
        return outcome.solution
