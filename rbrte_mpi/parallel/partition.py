"""Cut the items 0 to count − 1 into contiguous runs: a given number of them, or of a given size."""

import numpy as np

from rbrte_mpi.arrays import Integers


def offsets(count: int, parts: int) -> Integers:
    """Where each of `parts` nearly equal shares starts, and `count` last: (parts + 1,).

    The first shares take one item more than the rest, so `offsets(7, 3)` is [0, 3, 5, 7]. With
    fewer items than parts, the last shares are empty.
    """
    shortest, left_over = divmod(count, parts)
    lengths = np.full(parts, shortest)
    lengths[:left_over] += 1
    return np.concatenate([[0], np.cumsum(lengths)])


def share(count: int, parts: int, part: int) -> slice:
    """The share of number `part` among those of `offsets`."""
    starts = offsets(count, parts)
    return slice(int(starts[part]), int(starts[part + 1]))


def batches(count: int, size: int) -> list[slice]:
    """Runs of `size` items, of which the last may be shorter. No items give no batch."""
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]
