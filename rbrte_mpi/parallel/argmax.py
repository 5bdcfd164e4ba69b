"""The largest entry of a vector that is split across ranks."""

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.parallel.team import Team

# Values that are equal in exact arithmetic differ in their last digits with the rank count.
_TIE = 1e-10


def global_argmax(team: Team, values: Floats, start: int) -> int | None:
    """The global index of the largest value; ties go to the lowest index. Collective.

    `values` are this rank's entries from global index `start` on, with -inf for those that are
    ruled out. The result is None if all are.
    """
    largest = team.max(values.max(initial=-np.inf))
    if largest == -np.inf:
        return None
    tied = np.flatnonzero(values >= largest - _TIE * abs(largest))
    return int(team.min(start + tied[0] if tied.size else np.inf))
