"""Source iteration with an optional diffusion correction, stopped on the largest change."""

import math

from rbrte_mpi.arrays import EPSILON, Floats
from rbrte_mpi.solvers.fixed_point import WORST_FLOOR, FixedPoint, Outcome

_STALL = 8  # Sweeps without a smaller change, after which the iteration is at its floor.
_DIVERGED = 1e30


def source_iteration(
    system: FixedPoint, x: Floats, tolerance: float, max_sweeps: int, is_accelerated: bool
) -> Outcome:
    """Iterate from `x`. The change is taken relative to the largest coefficient. Collective."""
    changes: list[float] = []
    error = math.inf
    floor = WORST_FLOOR if is_accelerated else 100 * EPSILON
    while system.sweeps < max_sweeps:
        residual = system.residual(x)
        step = system.precondition(residual)
        x = x + step
        changes.append(system.largest(step))
        if not changes[-1] <= _DIVERGED * changes[0] < math.inf:
            return Outcome(math.inf)
        change = changes[-1] / (system.largest(x) or 1)
        ratio = changes[-1] / changes[-2] if len(changes) > 1 and changes[-2] else 0.0
        # The changes still to come add up to ratio / (1 - ratio) times this one.
        error = change * max(1, ratio / (1 - ratio)) if ratio < 1 else math.inf
        # Slow modes hide behind fast ones in the change, but not in the particle balance.
        balance = abs(system.communicator.dot(system.balance_weights, residual))
        stalled = len(changes) > _STALL and min(changes[-_STALL:]) >= min(changes[:-_STALL])
        at_floor = (stalled or change == 0) and change < floor and balance < WORST_FLOOR
        if at_floor or (len(changes) > 1 and error <= tolerance and balance <= 100 * tolerance):
            return Outcome(change if at_floor else error, x)
    return Outcome(max(error if error < math.inf else change, balance))
