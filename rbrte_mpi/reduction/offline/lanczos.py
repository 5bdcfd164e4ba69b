"""The largest eigenvalue of a distributed symmetric positive semidefinite operator."""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from rbrte_mpi.arrays import Floats
from rbrte_mpi.parallel.communicator import Communicator

_TOLERANCE = 2e-3
_LEAST_STEPS, _MOST_STEPS = 5, 80


def largest_eigenvalue(
    communicator: Communicator,
    operator: Callable[[Floats], Floats],
    start: Floats,
    metric: Callable[[Floats], Floats] | None = None,
) -> tuple[float, float]:
    """The top Ritz value, which lies below the eigenvalue, and its residual. Collective.

    With a semidefinite `metric` W it is that of operator · W, which is symmetric in W's product.
    Three vectors are enough: losing orthogonality only repeats Ritz values that have converged.
    """

    def normalised(vector: Floats) -> tuple[Floats, Floats, float]:
        weighed = vector if metric is None else metric(vector)
        length = (
            communicator.norm(vector)
            if metric is None
            else max(communicator.dot(vector, weighed), 0) ** 0.5
        )
        unit = vector / (length or 1)
        return unit, unit if metric is None else weighed / (length or 1), length

    (vector, weighed, _), previous = normalised(start), start
    diagonal: list[float] = []
    beside: list[float] = []
    for step in range(1, _MOST_STEPS + 1):
        image = operator(weighed)
        diagonal.append(communicator.dot(weighed, image))
        image -= diagonal[-1] * vector
        if beside:
            image -= beside[-1] * previous
        image, weighed, length = normalised(image)
        values, vectors = scipy.linalg.eigh_tridiagonal(np.array(diagonal), np.array(beside))
        residual = length * abs(vectors[-1, -1])
        is_invariant = length <= 1e-10 * abs(values[-1])
        if is_invariant or (step >= _LEAST_STEPS and residual <= _TOLERANCE * values[-1]):
            break
        beside.append(length)
        vector, previous = image, vector
    return max(float(values[-1]), 0.0), float(residual)
