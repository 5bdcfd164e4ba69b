"""The largest eigenvalue of a distributed, symmetric, positive semidefinite operator, by Lanczos.

Step k extends an orthonormal basis of the Krylov space, in which the operator is a tridiagonal
matrix T. The largest eigenvalue of T, the Ritz value, rises towards the operator's. Its residual is
the length of the next Lanczos vector times the last entry of its eigenvector of T, and some
eigenvalue of the operator lies within that residual of it.

Only three vectors are kept. They lose their orthogonality to the earlier ones, but that only
repeats Ritz values that have converged already.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from rbrte_mpi.arrays import Floats
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.reduction.protocol import Operator

# The residual, relative to the Ritz value, at which to stop. The certificate adds the residual to
# the value, so this only makes a bound looser by 0.1%, while each step costs two full solves.
_TOLERANCE = 2e-3
# A small residual in the first steps may belong to a cluster of lesser eigenvalues, before the
# largest has grown out of the random start.
_LEAST_STEPS = 5
_MOST_STEPS = 80  # Limits the cost. The residual that is left is returned in any case.
# A next vector this short against the Ritz value is round-off: the Krylov space is invariant.
_BREAKDOWN = 1e-10


class RitzValue(NamedTuple):
    value: float  # At most the largest eigenvalue.
    residual: float


class _Normalised(NamedTuple):
    """A vector divided by its length in the metric W. A vector without length is left as it is."""

    unit: Floats
    weighed: Floats  # W times `unit`.
    length: float


def _normalised(communicator: Communicator, vector: Floats, metric: Operator | None) -> _Normalised:
    if metric is None:
        length = communicator.norm(vector)
        unit = vector / (length or 1)
        return _Normalised(unit, unit, length)
    weighed = metric(vector)
    length = max(communicator.dot(vector, weighed), 0) ** 0.5
    return _Normalised(vector / (length or 1), weighed / (length or 1), length)


def largest_eigenvalue(
    communicator: Communicator, operator: Operator, start: Floats, metric: Operator | None = None
) -> RitzValue:
    """The largest Ritz value of an operator S, which must return a new array. Collective.

    With a semidefinite `metric` W it is that of S W, which is symmetric in the inner product uᵀ W
    v. S W has the eigenvalues of W^½ S W^½, so this spares the square root.
    """
    current = _normalised(communicator, start, metric)
    previous_unit = start  # Not used in the first step.
    diagonal: list[float] = []
    off_diagonal: list[float] = []
    for step in range(1, _MOST_STEPS + 1):
        image = operator(current.weighed)
        diagonal.append(communicator.dot(current.weighed, image))
        image -= diagonal[-1] * current.unit
        if off_diagonal:
            image -= off_diagonal[-1] * previous_unit
        previous_unit = current.unit
        current = _normalised(communicator, image, metric)
        del image  # It would stay in memory all through the next solves.

        values, vectors = scipy.linalg.eigh_tridiagonal(np.array(diagonal), np.array(off_diagonal))
        ritz_value = values[-1]
        residual = current.length * abs(vectors[-1, -1])
        is_invariant = current.length <= _BREAKDOWN * abs(ritz_value)
        has_converged = step >= _LEAST_STEPS and residual <= _TOLERANCE * ritz_value
        if is_invariant or has_converged:
            break
        off_diagonal.append(current.length)
    return RitzValue(max(float(ritz_value), 0.0), float(residual))
