"""A quadrature rule for boxes through which the curved edges of a field may pass.

The integral is taken axis by axis. Each line is cut where it meets an edge, and each piece gets a
Gauss rule, so that the rule never sees a jump. The innermost axis is one that crosses the edges.
The outer ones are cut where an edge leaves the box, because the inner integral bends there. This
follows R. I. Saye, "High-order quadrature methods for implicitly defined surfaces and volumes in
hyperrectangles".
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rbrte_mpi.arrays import Floats, Integers
from rbrte_mpi.discretization import basis
from rbrte_mpi.discretization.refinement import NO_AXIS, Boxes
from rbrte_mpi.problem.expressions.evaluation import evaluate
from rbrte_mpi.problem.expressions.tree import Expression

# A line is searched in eight segments, each of which may hold one crossing of each curve. In a
# resolved box the innermost lines have only one, but an edge may leave by a face more than once.
_SEGMENT_ENDS = np.linspace(0, 1, 9)
# These leave 5e-7 of the line. A last, linear interpolation has about the square of that as error.
_BISECTIONS = 18


@dataclass(frozen=True)
class Cubature:
    """Points and weights. The points of one box are together, in the order of the boxes."""

    coordinates: dict[str, Floats]  # (points,) for each name.
    weights: Floats  # (points,). Those of a box add up to its volume.
    box_of_point: Integers


@dataclass(frozen=True)
class _Lines:
    """Parallel lines, on which the coordinate `name` runs from `lows` to `highs`."""

    name: str
    lows: Floats
    highs: Floats


class _Cuts(NamedTuple):
    """Positions on lines, each with the index of its line."""

    lines: Integers
    positions: Floats


def _crossings(curve: Expression, lines: _Lines, fixed: dict[str, Floats]) -> _Cuts:
    """Where the curve's function changes sign. `fixed` has each line's other coordinates."""
    marks = lines.lows[:, None] + (lines.highs - lines.lows)[:, None] * _SEGMENT_ENDS
    fixed_columns = {name: values[:, None] for name, values in fixed.items()}
    at_marks = evaluate(curve, fixed_columns | {lines.name: marks})
    is_positive = np.broadcast_to(at_marks, marks.shape) > 0
    crossed, segments = np.nonzero(is_positive[:, :-1] != is_positive[:, 1:])
    if len(crossed) == 0:
        return _Cuts(crossed, np.empty(0))
    fixed_on_crossed = {name: values[crossed] for name, values in fixed.items()}

    def function_at(positions: Floats) -> Floats:
        return evaluate(curve, fixed_on_crossed | {lines.name: positions})

    left = marks[crossed, segments]
    right = marks[crossed, segments + 1]
    is_positive_at_right = is_positive[crossed, segments + 1]
    for _ in range(_BISECTIONS):
        middle = (left + right) / 2
        is_past_crossing = (function_at(middle) > 0) == is_positive_at_right
        left = np.where(is_past_crossing, left, middle)
        right = np.where(is_past_crossing, middle, right)
    at_left = function_at(left)
    at_right = function_at(right)
    with np.errstate(all="ignore"):
        fractions = np.nan_to_num(at_left / (at_left - at_right))
        return _Cuts(crossed, left + (right - left) * fractions)


def _extended(rule: Cubature, name: str, cuts: list[_Cuts], order: int) -> Cubature:
    """A rule with one more axis: each point becomes a line, with Gauss points between its cuts."""
    lines = np.concatenate([cut.lines for cut in cuts])
    positions = np.concatenate([cut.positions for cut in cuts])
    by_line_and_position = np.lexsort((positions, lines))
    lines = lines[by_line_and_position]
    positions = positions[by_line_and_position]
    # A piece runs from a cut to the next one, if that is on the same line and further on.
    gaps = np.diff(positions)
    starts = np.flatnonzero((np.diff(lines) == 0) & (gaps > 0))
    lengths = gaps[starts, None]
    nodes, unit_weights = basis.gauss_rule(order)
    line_of_point = np.repeat(lines[starts], order)
    coordinates = {outer: values[line_of_point] for outer, values in rule.coordinates.items()}
    coordinates[name] = (positions[starts, None] + lengths * nodes).ravel()
    weights = rule.weights[line_of_point] * (lengths * unit_weights).ravel()
    return Cubature(coordinates, weights, rule.box_of_point[line_of_point])


def cubature(
    boxes: Boxes, crossing_axis: int, curves: Sequence[Expression], names: Sequence[str], order: int
) -> Cubature:
    """The rule with `order` Gauss points on each piece of each line.

    `crossing_axis` is the innermost one. If it is NO_AXIS, the boxes hold no edge, and get a plain
    product rule.
    """
    axes = [axis for axis in range(len(names)) if axis != crossing_axis]  # From the outermost.
    if crossing_axis == NO_AXIS:
        curves = ()
    else:
        axes.append(crossing_axis)
    # It starts as a rule over no axes, with one point for each box.
    rule = Cubature({}, np.ones(len(boxes)), np.arange(len(boxes)))
    for stage, axis in enumerate(axes):
        box_of_line = rule.box_of_point
        lines = _Lines(names[axis], boxes.lows[box_of_line, axis], boxes.highs[box_of_line, axis])
        every_line = np.arange(len(box_of_line))
        cuts = [_Cuts(every_line, lines.lows), _Cuts(every_line, lines.highs)]
        # Look for crossings with the inner coordinates at each combination of their ends. The
        # innermost axis has one combination, the empty one, and finds the edges themselves.
        inner_axes = axes[stage + 1 :]
        for ends in itertools.product((boxes.lows, boxes.highs), repeat=len(inner_axes)):
            fixed = dict(rule.coordinates)
            for inner_axis, end in zip(inner_axes, ends, strict=True):
                fixed[names[inner_axis]] = end[box_of_line, inner_axis]
            for curve in curves:
                if lines.name in curve.names:
                    cuts.append(_crossings(curve, lines, fixed))
        rule = _extended(rule, lines.name, cuts, order)
    return rule
