"""Halve the boxes in which a field is not smooth, until `cubature` can integrate them.

A box is done when the field is smooth in it, but for at most one gently curved edge. That means
that the edge is a graph over the other axes: some axis crosses it once, and steeply enough. All
these tests use interval arithmetic, so no feature escapes them by being small.

The work has limits. The boxes that still fail a test at those are *unresolved*. They are
integrated all the same, and `integration_error` estimates what that costs.

A set of axes is an integer for each box, in which bit a stands for axis a.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rbrte_mpi.arrays import Floats, Integers
from rbrte_mpi.problem.expressions.derivative import derivative
from rbrte_mpi.problem.expressions.intervals import Box, enclose, inside, magnitudes
from rbrte_mpi.problem.expressions.roughness import Surveyor
from rbrte_mpi.problem.expressions.tree import Expression

NO_AXIS = -1

_MOST_LEVELS = 40  # That leaves 1e-12 of a cell's width, which is near the lines' round-off.
# One level may have so many boxes, beyond twice the halves of the first. It limits time and memory.
_MOST_BOXES = 20_000

# A box with two or more edges is a *corner*. Where edges meet, no halving parts them, so it goes
# on only until the box is too small to matter: 2**-16 of a cell's width.
_MOST_CORNER_LEVELS = 16
_MOST_CORNERS = 2000  # At one level. So many mean that the edges run side by side.

# An axis crosses a curve steeply enough if the curve's function changes along it by at least this
# share of the most that it may along any axis. In the box's own units, the edge then has a slope
# of at most 2.
_LEAST_STEEPNESS = 0.5


@dataclass(frozen=True)
class Boxes:
    """Boxes whose sides lie along the axes, each within one cell of the mesh."""

    lows: Floats  # (boxes, axes)
    highs: Floats

    @classmethod
    def joined(cls, parts: Sequence["Boxes"]) -> "Boxes":
        lows = np.vstack([part.lows for part in parts])
        highs = np.vstack([part.highs for part in parts])
        return cls(lows, highs)

    def __len__(self) -> int:
        return len(self.lows)

    def __getitem__(self, chosen: Any) -> "Boxes":
        return Boxes(self.lows[chosen], self.highs[chosen])

    @property
    def widths(self) -> Floats:
        """(boxes, axes)."""
        return self.highs - self.lows

    def intervals(self, names: Sequence[str]) -> Box:
        """The open range of each coordinate, as interval arithmetic takes it."""
        return {
            name: inside(self.lows[:, axis], self.highs[:, axis]) for axis, name in enumerate(names)
        }

    def cells_along(self, axis: int, lines: Floats) -> Integers:
        """The index of each box's cell along an axis that has these mesh lines."""
        centres = (self.lows[:, axis] + self.highs[:, axis]) / 2
        return np.searchsorted(lines, centres) - 1

    def halved(self, axes: Integers) -> tuple["Boxes", Integers]:
        """Each box halved along its set of `axes`: the parts, and the index of each one's box."""
        lows = self.lows
        highs = self.highs
        parents = np.arange(len(self))
        for axis in range(lows.shape[1]):
            is_split = (axes[parents] & (1 << axis)) != 0
            middles = (lows[is_split, axis] + highs[is_split, axis]) / 2
            # A lower half takes the place of its box, and the upper halves go to the end.
            highs_in_place = highs.copy()
            highs_in_place[is_split, axis] = middles
            upper_lows = lows[is_split]
            upper_lows[:, axis] = middles
            lows = np.vstack([lows, upper_lows])
            highs = np.vstack([highs_in_place, highs[is_split]])
            parents = np.append(parents, parents[is_split])
        return Boxes(lows, highs), parents


@dataclass(frozen=True)
class Inspection:
    """What the tests say of each box. Every member is (boxes,)."""

    rough_axes: Integers  # The set along which the field is too steep for a Gauss rule.
    edge_counts: Integers  # How many curves may pass through the box.
    edge_axes: Integers  # The set of axes on which those curves depend.
    steep_axis: Integers  # One that crosses them all steeply enough, or else NO_AXIS.
    error_bounds: Floats  # The field's range times the volume, which no rule's error exceeds.

    @property
    def crossing_axis(self) -> Integers:
        """The axis along which the cubature is to cross the edges, or NO_AXIS without edges.

        Where none is steep enough, the first has to do.
        """
        best_axis = np.where(self.steep_axis == NO_AXIS, 0, self.steep_axis)
        return np.where(self.edge_counts > 0, best_axis, NO_AXIS)

    @property
    def unresolved_axes(self) -> Integers:
        """The set along which the box would have to be halved for the cubature to be trusted."""
        has_unclear_edge = (self.edge_counts > 0) & (self.steep_axis == NO_AXIS)
        return self.rough_axes | np.where(has_unclear_edge, self.edge_axes, 0)


@dataclass(frozen=True)
class Leaves:
    """The boxes at which a refinement ended. Together they fill those from which it began."""

    boxes: Boxes
    crossing_axis: Integers  # (boxes,), as in `Inspection`.
    is_unresolved: Any  # (boxes,)


class Refinement:
    """The adaptive halving for one expression, whose edges lie on the zeros of `curves`."""

    def __init__(self, surveyor: Surveyor, curves: list[Expression], names: Sequence[str]) -> None:
        """`surveyor` is that of the expression, and `names` are the coordinates by axis."""
        self.curves = curves
        self._surveyor = surveyor
        self._names = names
        self._gradients = [[derivative(curve, name) for name in names] for curve in curves]

    def inspect(self, boxes: Boxes) -> Inspection:
        """Test each box for roughness, and for the curves that may pass through it."""
        intervals = boxes.intervals(self._names)
        widths = boxes.widths
        survey = self._surveyor.survey(intervals)
        curve_counts = np.zeros(len(boxes), int)
        edge_axes = np.zeros(len(boxes), int)
        steepness = np.ones(widths.T.shape)  # (axes, boxes): the least over the box's curves.
        for curve, gradient in zip(self.curves, self._gradients, strict=True):
            bounds = enclose(curve, intervals)
            may_pass = (bounds.low < 0) & (bounds.high > 0)
            if not may_pass.any():
                continue
            curve_counts[may_pass] += 1
            edge_axes[may_pass] |= sum(1 << self._names.index(name) for name in curve.names)
            with_curve = np.minimum(steepness, _steepness(gradient, intervals, widths))
            steepness = np.where(may_pass, with_curve, steepness)
        has_steep_axis = steepness.max(axis=0) >= _LEAST_STEEPNESS
        return Inspection(
            rough_axes=np.broadcast_to(survey.rough_axes, len(boxes)),
            # A curve makes no edge where it is hidden, as under another region.
            edge_counts=np.where(survey.has_edge, curve_counts, 0),
            edge_axes=edge_axes,
            steep_axis=np.where(has_steep_axis, steepness.argmax(axis=0), NO_AXIS),
            error_bounds=(survey.bounds.high - survey.bounds.low) * widths.prod(axis=1),
        )

    def leaves(self, boxes: Boxes) -> Leaves:
        """Halve the boxes level by level, until each passes the tests or a limit is reached."""
        most_parts = 2 ** len(self._names)  # Of one box.
        allowed_boxes = _MOST_BOXES + 2 * len(boxes) * most_parts
        finished = []
        crossing_axes = []
        unresolved_flags = []
        for level in range(_MOST_LEVELS + 1):
            inspection = self.inspect(boxes)
            axes = _axes_to_halve(inspection, level)
            is_done = axes == 0
            if level == _MOST_LEVELS or np.count_nonzero(axes) * most_parts > allowed_boxes:
                is_done[:] = True
            finished.append(boxes[is_done])
            crossing_axes.append(inspection.crossing_axis[is_done])
            unresolved_flags.append(inspection.unresolved_axes[is_done] != 0)
            if is_done.all():
                break
            boxes, _ = boxes[~is_done].halved(axes[~is_done])
        return Leaves(
            Boxes.joined(finished), np.concatenate(crossing_axes), np.concatenate(unresolved_flags)
        )


def _steepness(gradient: list[Expression], intervals: Box, widths: Floats) -> Floats:
    """The least that a function changes along each axis, over the most that it may along any.

    `widths` are (boxes, axes), and the result is (axes, boxes). It is 0 where the function's slope
    along that axis may change sign.
    """
    least_changes = []
    largest_changes = []
    with np.errstate(all="ignore"):
        for axis, slope in enumerate(gradient):
            least_slope, largest_slope = magnitudes(enclose(slope, intervals))
            least_changes.append(least_slope * widths[:, axis])
            largest_changes.append(largest_slope * widths[:, axis])
        return np.nan_to_num(least_changes / np.max(largest_changes, axis=0))


def _axes_to_halve(inspection: Inspection, level: int) -> Integers:
    """For each box, the set of axes along which it is rough or its edges are not yet clear."""
    is_unclear = (inspection.edge_counts == 1) & (inspection.steep_axis == NO_AXIS)
    is_corner = inspection.edge_counts > 1
    if level < _MOST_CORNER_LEVELS and is_corner.sum() <= _MOST_CORNERS:
        is_unclear |= is_corner
    return inspection.rough_axes | np.where(is_unclear, inspection.edge_axes, 0)
