"""Source iteration, x ← K x + b, with an optional diffusion correction after each sweep.

With the correction it is the SI-DSA of Matsuda, Chen, Cheng and Li, "Reduced Basis Methods for
Parametric Steady-State Radiative Transfer Equation", which stops on the largest change. A slow
iteration changes little while it is still far off. So here the change is scaled up by the rate of
convergence, and the particle balance must hold too.
"""

import math

from rbrte_mpi.arrays import EPSILON, Floats
from rbrte_mpi.solvers.fixed_point import FixedPoint
from rbrte_mpi.solvers.iteration import WORST_FLOOR, Outcome, Termination

_STALL = 8  # Sweeps without a smaller change, after which the iteration is at its floor.
_DIVERGED = 1e30  # A change this many times the first: it has diverged, and has not yet overflowed.
# The balance is only there to catch slow modes, and has round-off of its own. So it may exceed the
# tolerance by this factor.
_BALANCE_ALLOWANCE = 100
# Without the correction, nothing amplifies round-off. A stall above this is slow convergence.
_UNACCELERATED_FLOOR = 100 * EPSILON


def _remaining_changes(changes: list[float]) -> float:
    """The sum of the changes still to come, in units of the last one, but at least 1.

    They are taken to shrink by the ratio q of the last two, and so add up to q / (1 - q).
    """
    if len(changes) < 2 or changes[-2] == 0:
        return 1.0
    ratio = changes[-1] / changes[-2]
    return max(1, ratio / (1 - ratio)) if ratio < 1 else math.inf


def _has_stalled(changes: list[float]) -> bool:
    if changes[-1] == 0:
        return True
    return len(changes) > _STALL and min(changes[-_STALL:]) >= min(changes[:-_STALL])


def source_iteration(
    system: FixedPoint, x: Floats, tolerance: float, max_sweeps: int, is_accelerated: bool
) -> Outcome:
    """Iterate from `x`, until the error is below `tolerance` of x's largest entry. Collective."""
    floor = WORST_FLOOR if is_accelerated else _UNACCELERATED_FLOOR
    changes: list[float] = []
    defect = math.inf
    while system.sweeps < max_sweeps:
        residual = system.residual(x)
        step = system.precondition(residual)
        x = x + step
        changes.append(system.largest(step))
        if not math.isfinite(changes[-1]) or changes[-1] > _DIVERGED * changes[0]:
            return Outcome(Termination.DIVERGED, math.inf, x)

        change = changes[-1] / (system.largest(x) or 1)
        error = change * _remaining_changes(changes)
        # Slow modes hide behind fast ones in the change, but not in the particle balance.
        balance = abs(system.communicator.dot(system.balance_weights, residual))
        if _has_stalled(changes) and change < floor and balance < WORST_FLOOR:
            return Outcome(Termination.ROUND_OFF, change, x)
        if len(changes) > 1 and error <= tolerance and balance <= _BALANCE_ALLOWANCE * tolerance:
            return Outcome(Termination.CONVERGED, error, x)
        defect = max(error if math.isfinite(error) else change, balance)
    return Outcome(Termination.SWEEP_LIMIT, defect, x)
