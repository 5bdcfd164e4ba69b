"""Find sample points in the part of each region that shows from under the later ones.

The domain is cut along each axis at the break points and at the regions' straight edges. If no edge
is curved or moves, each box between those cuts belongs to one region, so a point in every box finds
every region that shows at all. An even grid is added, to see how coefficients vary within a box.
"""

from dataclasses import dataclass

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.problem.expressions.edges import cut_at, find_edges
from rbrte_mpi.problem.expressions.evaluation import evaluate
from rbrte_mpi.problem.expressions.splitting import blocks
from rbrte_mpi.problem.expressions.tree import ONE
from rbrte_mpi.problem.limits import COORDINATE_ROUND_OFF
from rbrte_mpi.problem.problem import Problem

Places = dict[str, Floats]  # For each coordinate, its value at each point, (points,).

# Fractions of the way from one cut to the next. The solver never uses a value on an edge, so the
# points stay just inside. They also avoid the very middle, where a symmetric shape may be singular.
_MIDDLE = 0.4999
_MIDDLE_AND_ENDS = (1e-6, _MIDDLE, 1 - 1e-6)

# These trade the width of the faults that are found against the time that loading takes.
_EVEN_POINTS = {1: 400, 2: 40, 3: 12}  # Along each axis, by dimension: under 2000 in all.
_MANY_BOXES = 400  # From so many on, each box gets only its middle.
_MOST_PLACES = 50_000  # Roughly, for one region.


@dataclass(frozen=True)
class VisiblePlaces:
    """The points of each region, and whether a region without any is sure to show nowhere.

    If regions move with the parameters, each gets the points of the whole domain.
    """

    by_region: list[Places]
    is_complete: bool


def visible_places(problem: Problem) -> VisiblePlaces:
    """Sample the domain, and sort the points by the region that shows there."""
    names = problem.geometry.coordinates
    breaks = dict(zip(names, problem.geometry.breaks, strict=True))
    domain = {name: (lines[0], lines[-1]) for name, lines in breaks.items()}
    # The field that is 1 in the first region, 2 in the second, and 0 in a void.
    owner = ONE if problem.regions_move else problem.owner
    is_complete = not problem.regions_move and not _has_sliver(problem)

    no_points = np.zeros((0, len(names)))
    points_of_region: list[list[Floats]] = [[no_points] for _ in problem.regions]
    # Each block knows only the regions that touch it, which keeps the work linear in their number.
    for block_owner, limits in blocks(owner, domain):
        edges = find_edges(block_owner, limits)
        if edges.curves:
            is_complete = False
        grid = []
        for name in names:
            cuts = cut_at(np.array(limits[name]), [*breaks[name], *edges.positions[name]])
            grid.append(_samples_along_axis(cuts, breaks[name], len(names)))

        owners = evaluate(block_owner, dict(zip(names, np.ix_(*grid), strict=True)))
        owners = np.broadcast_to(owners, [len(samples) for samples in grid])
        for region_number in np.unique(owners[owners > 0]).astype(int).tolist():
            indices = np.nonzero(owners == region_number)
            # The block's share of all comparisons stands for its share of the region's points.
            count_in_all_blocks = (
                len(indices[0]) * owner.comparison_count // (block_owner.comparison_count + 1)
            )
            stride = 1 + count_in_all_blocks // _MOST_PLACES
            columns = [
                samples[index[::stride]] for samples, index in zip(grid, indices, strict=True)
            ]
            points_of_region[region_number - 1].append(np.transpose(columns))

    by_region = [dict(zip(names, np.vstack(parts).T, strict=True)) for parts in points_of_region]
    if problem.regions_move:
        whole_domain = by_region[0]  # With `owner` ONE, the first region got every point.
        by_region = [whole_domain] * len(by_region)
    return VisiblePlaces(by_region, is_complete)


def _has_sliver(problem: Problem) -> bool:
    """Whether an interval of the mesh is as thin as round-off, so that `cut_at` does not see it."""
    return any(
        np.diff(axis.breaks).min() <= COORDINATE_ROUND_OFF * axis.extent for axis in problem.axes
    )


def _samples_along_axis(cuts: Floats, breaks: list[float], dimension: int) -> Floats:
    """Sorted coordinates in one block: some between each two cuts, and those of the even grid."""
    has_few_boxes = len(cuts) ** dimension < _MANY_BOXES
    fractions = _MIDDLE_AND_ENDS if has_few_boxes else (_MIDDLE,)
    between_cuts = cuts[:-1, None] + np.diff(cuts)[:, None] * fractions

    count = _EVEN_POINTS[dimension]
    even = breaks[0] + np.ptp(breaks) * (np.arange(count) + _MIDDLE) / count
    is_in_block = (even > cuts[0]) & (even < cuts[-1])
    return np.union1d(between_cuts, even[is_in_block])
