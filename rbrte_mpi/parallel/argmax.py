"""The largest entries of a vector that is split across ranks, whatever the number of ranks.

A greedy search picks the point with the largest residual. In a symmetric problem several points
have the same one, and round-off, which changes with the number of ranks, would decide among them.
So values that are nearly equal count as tied, and a tie goes to the lowest index.
"""

import numpy as np

from rbrte_mpi.arrays import Floats, Integers
from rbrte_mpi.parallel.communicator import Communicator

# The relative difference below which values are tied. It must be well above round-off, and so small
# that it does not matter which of them is taken.
_TIE = 1e-10


def _lowest_tied_with(value: float) -> float:
    if value == np.inf:
        return value
    return value - _TIE * abs(value)


def global_argmax(communicator: Communicator, values: Floats, start: int) -> int | None:
    """The global index of the largest value, or None if all are ruled out. Collective.

    `values` are this rank's entries, from the global index `start` on. -inf rules an entry out.
    """
    largest = communicator.max(values.max(initial=-np.inf))
    if largest == -np.inf:
        return None
    tied = np.flatnonzero(values >= _lowest_tied_with(largest))
    own_lowest_index = start + tied[0] if tied.size else np.inf
    return int(communicator.min(own_lowest_index))


def global_largest(
    communicator: Communicator, values: Floats, start: int, count: int
) -> list[tuple[int, float]]:
    """Up to `count` pairs (global index, value), as repeated argmaxes would give them. Collective.

    `values` and `start` are as in `global_argmax`. For several pairs, each rank offers its own best
    candidates in one exchange, and then every rank makes the same choice among them.
    """
    if count == 1:
        index = global_argmax(communicator, values, start)
        if index is None:
            return []
        return [(index, communicator.max(values.max(initial=-np.inf)))]

    own_candidates = _candidates(values, count)
    offers = communicator.gather_objects((start + own_candidates, values[own_candidates]))
    indices = np.concatenate([offered_indices for offered_indices, _ in offers])
    remaining = np.concatenate([offered_values for _, offered_values in offers])

    lone_process = Communicator()
    largest = []
    for _ in range(count):
        place = global_argmax(lone_process, remaining, 0)
        if place is None:
            break
        largest.append((int(indices[place]), float(remaining[place])))
        remaining[place] = -np.inf
    return largest


def _candidates(values: Floats, count: int) -> Integers:
    """The indices, in order, of the `count` largest values and of any that tie with them."""
    best_values = np.sort(values)[-count:]
    threshold = _lowest_tied_with(best_values[0]) if best_values.size else -np.inf
    return np.flatnonzero((values > -np.inf) & (values >= threshold))
