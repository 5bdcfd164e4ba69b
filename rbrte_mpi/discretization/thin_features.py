"""Find the feature of a cross section that the mesh resolves worst, for a warning.

A foil or a crack within a cell is integrated with its right strength. But the cell's polynomials
cannot show how a foil shields itself, or how particles stream along a crack. That matters only if
the feature is optically thick, so this module estimates its height times its size.

It compares the extreme values that the integration met in each cell with the means of the cells
around. A *peak* stands far above all those means, and a *gap* lies far below them all. The edge of
a large region is neither, as some cell beside it has the region's own value. These are heuristics.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rbrte_mpi.arrays import Floats

# A feature is thin if it fills less than this share of each cell around. It is below a half, so
# that a feature as wide as a cell is not thin, even if it straddles a mesh line.
_THIN_SHARE = 0.4
# A channel through many cells counts with this share of its length, as only the directions along
# it see all of it. A larger share would warn of more harmless channels, and miss fewer others.
_CHANNEL_SHARE = 1 / 6


class ThinFeature(NamedTuple):
    """A feature that is thinner than the cells. Of two, the greater is the worse."""

    effect: float  # Its height times its size. For a cross section, that is an optical thickness.
    cell: int


NO_THIN_FEATURE = ThinFeature(0.0, 0)


def worst_thin_feature(
    means: Floats, lowest: Floats, highest: Floats, volumes: Floats, lines: Sequence[Floats]
) -> ThinFeature:
    """The worst feature of a field with these means and extremes in the cells.

    The arrays have an axis for each of the mesh's. A peak counts with its own size. A gap is taken
    for a channel as long as the cell. Peaks in a row, and gaps that join, count for more.
    """
    varies = highest > lowest
    if not varies.any():
        return NO_THIN_FEATURE
    from scipy.ndimage import maximum_filter, minimum_filter

    # From here on, only for the cells in which the field varies.
    dimension = len(lines)
    least_mean_around = minimum_filter(means, size=3)[varies]
    largest_mean_around = maximum_filter(means, size=3)[varies]
    lowest = lowest[varies]
    highest = highest[varies]
    height = highest - lowest
    cell_size = volumes[varies] ** (1 / dimension)

    is_peak = largest_mean_around - lowest < _THIN_SHARE * height
    peak_height = np.where(is_peak, highest - largest_mean_around, 0.0)
    filled_share = np.clip((means[varies] - lowest) / height, 0, 1)  # Of the cell, by the peak.
    peak_across_cell = peak_height * cell_size
    # As a lump it is filled_share**(1 / dimension) of the cell wide, and as a foil filled_share.
    lump_effect = peak_across_cell * filled_share ** (1 / dimension)
    foil_effect = peak_across_cell * filled_share

    is_gap = highest - least_mean_around < _THIN_SHARE * height
    if dimension == 1:  # A gap in a slab lies across every path, so nothing streams along it.
        is_gap[:] = False
    gap_depth = np.where(is_gap, least_mean_around - lowest, 0.0)

    def on_mesh(values: Floats) -> Floats:
        in_all_cells = np.zeros(means.shape)
        in_all_cells[varies] = values
        return in_all_cells

    effects = on_mesh(np.maximum(lump_effect, gap_depth * cell_size))
    effects = np.maximum(effects, _effects_of_rows(on_mesh(foil_effect)))
    effects = np.maximum(effects, _effects_of_channels(on_mesh(gap_depth), lines))
    return ThinFeature(float(effects.max()), int(effects.argmax()))


def _effects_of_rows(foil_effects: Floats) -> Floats:
    """For each cell with a peak, the joint effect of all those in its worst row of cells.

    Their errors add up, and each is taken to grow as the cube of its optical thickness.
    """
    effects = np.zeros(foil_effects.shape)
    for axis in range(foil_effects.ndim):
        row_effects = np.linalg.norm(foil_effects, 3, axis=axis, keepdims=True)
        effects = np.maximum(effects, np.where(foil_effects > 0, row_effects, 0.0))
    return effects


def _effects_of_channels(gap_depths: Floats, lines: Sequence[Floats]) -> Floats:
    """For each cell with a gap, its effect as a part of a channel.

    Gaps in cells that touch, if only at a corner, form one channel. Its length is taken as the
    diagonal of the box around it.
    """
    from scipy.ndimage import find_objects, label

    all_neighbours = np.ones((3,) * len(lines))
    channel_of_cell, _ = label(gap_depths > 0, all_neighbours)
    effects = np.zeros(gap_depths.shape)
    for box in find_objects(channel_of_cell):
        extents = [
            positions[cells.stop] - positions[cells.start]
            for positions, cells in zip(lines, box, strict=True)
        ]
        length = math.hypot(*extents)
        effects[box] = np.maximum(effects[box], gap_depths[box] * length * _CHANNEL_SHARE)
    return effects
