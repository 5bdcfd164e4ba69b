"""The largest entry of a vector that is split across ranks."""

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.parallel.communicator import Communicator

# Values that are equal in exact arithmetic differ in their last digits with the rank count.
_TIE = 1e-10


def global_argmax(communicator: Communicator, values: Floats, start: int) -> int | None:
    """The global index of the largest value; ties go to the lowest index. Collective.

    `values` are this rank's entries from global index `start` on, with -inf for those that are
    ruled out. The result is None if all are.
    """
    largest = communicator.max(values.max(initial=-np.inf))
    if largest == -np.inf:
        return None
    tied = np.flatnonzero(
        values >= (largest - _TIE * abs(largest) if largest < np.inf else largest)
    )
    return int(communicator.min(start + tied[0] if tied.size else np.inf))


def global_largest(
    communicator: Communicator, values: Floats, start: int, count: int
) -> list[tuple[int, float]]:
    """Up to `count` indices with their values, as repeated argmaxes would give them. Collective."""
    if count == 1:
        index = global_argmax(communicator, values, start)
        return [] if index is None else [(index, communicator.max(values.max(initial=-np.inf)))]
    least = np.sort(values)[-count:][:1].max(initial=-np.inf)
    threshold = least - _TIE * abs(least) if least < np.inf else least
    own = np.flatnonzero((values > -np.inf) & (values >= threshold))
    indices, rivals = map(
        np.concatenate, zip(*communicator.gather_objects((start + own, values[own])), strict=True)
    )
    found: list[tuple[int, float]] = []
    alone = Communicator()
    while len(found) < count and (place := global_argmax(alone, rivals, 0)) is not None:
        found.append((int(indices[place]), float(rivals[place])))
        rivals[place] = -np.inf
    return found
