"""Contiguous shares of a numbered set."""

import numpy as np

from rbrte_mpi.arrays import Integers


def offsets(count: int, parts: int) -> Integers:
    """Where each of `parts` nearly equal shares starts, and `count` last. Shares may be empty."""
    sizes = np.full(parts, count // parts)
    sizes[: count % parts] += 1
    return np.concatenate([[0], np.cumsum(sizes)])


def share(count: int, parts: int, part: int) -> slice:
    starts = offsets(count, parts)
    return slice(int(starts[part]), int(starts[part + 1]))


def batches(count: int, size: int) -> list[slice]:
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]
