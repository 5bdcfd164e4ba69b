"""Which energy groups pass particles to which, and the blocks that must be solved at once.

A library's group-to-group matrices are mostly zero. So every table of transfers is kept with one
row for each *pair* of groups (target, source) between which some material passes anything.
"""

import itertools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from rbrte_mpi.arrays import Integers
from rbrte_mpi.problem.materials import Material


class PairSelection(NamedTuple):
    """Some of the pairs. Their groups count from the start of the ranges that were asked for."""

    pairs: Integers
    targets: Integers
    sources: Integers


class GroupPairs:
    """The pairs of groups of a problem, ordered by target and then by source.

    Every group is paired with itself, whether it scatters or not.

    Attributes:
        targets, sources: (pairs,), the two groups of each pair, counted from 0.
        own: (groups,), the pair of each group with itself.
        blocks: Ranges of groups, fastest first, such that nothing passes from a block to an
            earlier one. Without upscatter and fission, each group is a block of its own.
    """

    def __init__(self, groups: int, materials: Iterable[Material]) -> None:
        passes = np.eye(groups, dtype=bool)  # [source, target]
        for material in materials:
            # The last moment is δ-M's forward peak, which is not scattering.
            passes |= material.scattering[:-1].any(axis=0)
            passes |= material.production != 0
        targets, sources = np.nonzero(passes.T)
        self.targets = np.ascontiguousarray(targets)
        self.sources = np.ascontiguousarray(sources)
        self.own = np.flatnonzero(self.targets == self.sources)
        self.blocks = _blocks(passes)
        self._by_source = np.argsort(self.sources, kind="stable")

    def between(self, targets: slice, sources: slice, transposed: bool) -> PairSelection:
        """The pairs that pass from a range of source groups to a range of target groups.

        In the `transposed` operator each pair passes the other way, from its target to its source.
        """
        target_range = [targets.start, targets.stop]
        if transposed:
            receivers, givers = self.sources, self.targets
            first, last = np.searchsorted(receivers, target_range, sorter=self._by_source)
            chosen = self._by_source[first:last]
        else:
            receivers, givers = self.targets, self.sources
            first, last = np.searchsorted(receivers, target_range)
            chosen = np.arange(first, last)
        chosen = chosen[(givers[chosen] >= sources.start) & (givers[chosen] < sources.stop)]
        return PairSelection(
            chosen, receivers[chosen] - targets.start, givers[chosen] - sources.start
        )


def _blocks(passes: np.ndarray) -> list[slice]:
    """Cut the groups after each one that no slower group feeds, nor any group before it."""
    groups = len(passes)
    slowest_source = groups - 1 - passes[::-1].argmax(axis=0)  # Of each target.
    slowest_so_far = np.maximum.accumulate(slowest_source)
    ends = 1 + np.flatnonzero(slowest_so_far == np.arange(groups))
    return [slice(start, end) for start, end in itertools.pairwise([0, *ends.tolist()])]
