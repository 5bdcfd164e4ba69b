"""Lay the regions over each other, to give one field on the whole domain.

A later region replaces the earlier ones wherever it lies. So a field that has a value in some
regions is `where(last region, its value, the one before, its value, ..., 0)`, with the value 0 for
a region that only covers others.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from rbrte_mpi.arrays import AXES, Floats
from rbrte_mpi.problem.expressions.edges import as_threshold
from rbrte_mpi.problem.expressions.tree import ZERO, Expression, build


def _extent_of_boxes(condition: Expression) -> Floats:
    """The smallest box around those of a condition: (axes, 2), infinite along an unused axis."""
    positions: dict[str, list[float]] = {axis: [] for axis in AXES}
    for node in condition.walk():
        threshold = as_threshold(node)
        if threshold is not None:
            positions[threshold.name].append(threshold.position)
    return np.array(
        [[min(along), max(along)] if along else [-np.inf, np.inf] for along in positions.values()]
    )


class Overlay:
    """The regions of a problem, in their order, on the reference mesh."""

    def __init__(self, conditions: Sequence[Expression], is_boxes: Sequence[bool]) -> None:
        """Each region has its condition, and says whether that is a union of boxes."""
        self._conditions = conditions
        extents = np.tile([-np.inf, np.inf], (len(conditions), len(AXES), 1))
        for region, condition in enumerate(conditions):
            if is_boxes[region]:
                extents[region] = _extent_of_boxes(condition)
        self._lows = np.ascontiguousarray(extents[..., 0].T)  # (axes, regions)
        self._highs = np.ascontiguousarray(extents[..., 1].T)

    def _may_cover(self, region: int) -> np.ndarray:
        """A mask of the regions after this one: those that may share a volume with it."""
        later = slice(region + 1, None)
        starts_before_its_end = self._lows[:, later] < self._highs[:, region, None]
        ends_after_its_start = self._highs[:, later] > self._lows[:, region, None]
        return (starts_before_its_end & ends_after_its_start).all(axis=0)

    def field(self, values: Mapping[int, Expression]) -> Expression:
        """The field that has these values in the regions of these indices, and is 0 elsewhere.

        Regions that cannot cover any of them are left out. Otherwise each of n layers with a
        material of its own would name all later layers, and the set-up would cost n².
        """
        matters = np.zeros(len(self._conditions), bool)
        for region in values:
            matters[region] = True
            matters[region + 1 :] |= self._may_cover(region)
        cases = []
        for region in reversed(np.flatnonzero(matters).tolist()):
            cases += [self._conditions[region], values.get(region, ZERO)]
        return build("where", *cases, ZERO)
