"""Interval arithmetic: bounds on an expression's values over many boxes at once.

Each operation takes the bounds of its operands to bounds of its result. Unlike samples, these
cannot miss a narrow peak. They may be too wide, above all where a name occurs twice: x - x**2 on
[0, 1] gets [-1, 1]. They are never too narrow beyond round-off. A condition's bounds are 0 and 1.

A bound is a number, or an array with an entry for each box. All the arrays broadcast.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.problem.expressions.tree import (
    ASSOCIATIVE,
    COMPARISONS,
    LOGIC,
    OPERATIONS,
    UNARY_FUNCTIONS,
    Expression,
)

# Positions are the same but for round-off if they differ by this share of their magnitude. That
# is some 45 machine epsilons: room for the few operations that give a mesh line or an edge.
SAME_POSITION = 1e-14

# Where these functions have a value. Arguments are clipped to that, so that no bound is NaN.
_DOMAINS = {
    "sqrt": (0, np.inf),
    "log": (0, np.inf),
    "log10": (0, np.inf),
    "asin": (-1, 1),
    "acos": (-1, 1),
}

# `find_lowest` halves each range so often, which leaves 1e-15 of it. It follows only so many
# boxes, which keeps it quick where the bounds are wide, but could lose the lowest place.
_HALVINGS = 50
_MOST_BOXES = 256


class Interval(NamedTuple):
    """Lower and upper bounds."""

    low: Any
    high: Any


class Truth(NamedTuple):
    """For each box, whether a condition holds in all of it, and whether it may in any of it."""

    certainly: Any
    possibly: Any


Box = Mapping[str, tuple[Any, Any]]  # The lower and the upper end of each name's range.


def magnitudes(interval: Interval) -> Interval:
    """Bounds of the absolute value."""
    least = np.maximum(np.maximum(interval.low, -interval.high), 0)
    largest = np.maximum(-interval.low, interval.high)
    return Interval(least, largest)


def truth(node: Expression, bounds: Interval) -> Truth:
    """Where a node with these bounds is true. As in Python, any number but 0 is."""
    if not node.is_condition:
        bounds = magnitudes(bounds)
    return Truth(bounds.low > 0, bounds.high > 0)


def _as_numbers(certainly: Any, possibly: Any) -> Interval:
    """A condition's bounds, from booleans."""
    return Interval(certainly * 1.0, possibly * 1.0)


def _hull(*values: Any) -> Interval:
    """The least and the largest value. NaN, which comes from zero times infinity, is left out."""
    return Interval(reduce(np.fmin, values), reduce(np.fmax, values))


def _unbounded_where(is_unbounded: Any, bounds: Interval) -> Interval:
    low = np.where(is_unbounded, -np.inf, bounds.low)
    high = np.where(is_unbounded, np.inf, bounds.high)
    return Interval(low, high)


def _product(left: Interval, right: Interval) -> Interval:
    """The extremes are among the products of the ends. Zero times infinity counts as zero."""
    low, high = _hull(*[left_end * right_end for left_end in left for right_end in right])
    return Interval(np.where(np.isnan(low), 0, low), np.where(np.isnan(high), 0, high))


def _power(base: Interval, exponent: Interval) -> Interval:
    """Bounds of base**exponent."""
    is_constant = np.ndim(exponent.low) == 0 and exponent.low == exponent.high
    if is_constant and float(exponent.low).is_integer():
        return _whole_power(base, float(exponent.low))
    # For a base that is not negative, the power is monotonic in the base and in the exponent.
    corners = [np.maximum(end, 0.0) ** power for end in base for power in exponent]
    # A negative base has a power only at whole exponents, and that may have either sign.
    holds_whole_number = np.floor(exponent.high) >= exponent.low
    return _unbounded_where((base.low < 0) & holds_whole_number, _hull(*corners))


def _whole_power(base: Interval, power: float) -> Interval:
    """An even power is monotonic in |base|. An odd one is in the base, but for a pole at 0."""
    if power % 2 == 0:
        return _hull(*[np.power(end, power) for end in magnitudes(base)])
    has_pole = (power < 0) & (base.low <= 0) & (base.high >= 0)
    return _unbounded_where(has_pole, _hull(*[np.power(end, power) for end in base]))


def _holds_phase(interval: Interval, phase: float, period: float) -> Any:
    """Whether phase + k · period lies in the interval for some whole k."""
    return np.floor((interval.high - phase) / period) >= np.ceil((interval.low - phase) / period)


def _function(name: str, argument: Interval) -> Interval:
    """The values at the argument's ends, widened by any peak, trough or pole between them."""
    if name in ("abs", "cosh"):  # These are even, and rise from 0.
        argument = magnitudes(argument)
    elif name in _DOMAINS:
        domain = _DOMAINS[name]
        argument = Interval(np.clip(argument.low, *domain), np.clip(argument.high, *domain))
    at_ends = _hull(*map(UNARY_FUNCTIONS[name], argument))
    if name == "tan":
        return _unbounded_where(_holds_phase(argument, np.pi / 2, np.pi), at_ends)
    if name in ("sin", "cos"):
        peak = np.pi / 2 if name == "sin" else 0.0
        low = np.where(_holds_phase(argument, peak + np.pi, 2 * np.pi), -1, at_ends.low)
        high = np.where(_holds_phase(argument, peak, 2 * np.pi), 1, at_ends.high)
        return Interval(low, high)
    return at_ends


def _comparison(operation: str, left: Interval, right: Interval) -> Interval:
    """It certainly holds if it does for the worst pair of ends, and possibly if for the best."""
    holds = COMPARISONS[operation]
    if operation in ("<", "<="):
        return _as_numbers(holds(left.high, right.low), holds(left.low, right.high))
    if operation in (">", ">="):
        return _as_numbers(holds(left.low, right.high), holds(left.high, right.low))
    overlap = np.logical_and(left.low <= right.high, right.low <= left.high)
    are_constant = (left.low == left.high) & (right.low == right.high)
    equal = _as_numbers(overlap & are_constant, overlap)
    if operation == "==":
        return equal
    return Interval(1 - equal.high, 1 - equal.low)


def _associative(node: Expression, operands: Iterator[Interval]) -> Interval:
    """All of these but the product rise with each operand, so lows give the low, highs the high."""
    if node.operation == "*":
        return reduce(_product, operands)
    function = OPERATIONS[node.operation]
    ends: Iterator[tuple[Any, Any]] = operands
    if node.operation in LOGIC:
        ends = map(truth, node.operands, operands)
    low, high = next(ends)
    for next_low, next_high in ends:
        low = function(low, next_low)
        high = function(high, next_high)
    if node.operation == "+":  # Infinities of both signs give NaN, which stands for no bound.
        return Interval(np.fmax(low, -np.inf), np.fmin(high, np.inf))
    if node.operation in LOGIC:
        return _as_numbers(low, high)
    return Interval(low, high)


def _widened(bounds: Interval, other: Interval, is_included: Any) -> Interval:
    """Bounds that also hold `other` in the boxes where it `is_included`."""
    low = np.where(is_included, np.minimum(bounds.low, other.low), bounds.low)
    high = np.where(is_included, np.maximum(bounds.high, other.high), bounds.high)
    return Interval(low, high)


def _where(node: Expression, operands: Iterator[Interval]) -> Interval:
    """The hull of the branches that may be taken."""
    bounds = Interval(np.inf, -np.inf)  # Empty.
    is_undecided: Any = np.True_  # No condition so far is sure to hold.
    for condition in node.conditions:
        holds = truth(condition, next(operands))
        bounds = _widened(bounds, next(operands), is_undecided & holds.possibly)
        is_undecided = is_undecided & np.logical_not(holds.certainly)
    return _widened(bounds, next(operands), is_undecided)


def combine(node: Expression, operands: Iterator[Interval]) -> Interval:
    """The bounds of an operation, from those of its operands in order.

    They come one at a time, so that a long sum needs no more memory than a short one.
    """
    operation = node.operation
    if operation in ASSOCIATIVE:
        return _associative(node, operands)
    if operation == "where":
        return _where(node, operands)
    if operation in COMPARISONS:
        return _comparison(operation, *operands)
    if operation == "**":
        return _power(*operands)
    if operation == "not":
        holds = truth(node.operands[0], next(operands))
        return Interval(1.0 - holds.possibly, 1.0 - holds.certainly)
    return _function(operation, next(operands))


def _bounds(node: Expression, box: Box) -> Interval:
    if node.operands:
        return combine(node, (_bounds(operand, box) for operand in node.operands))
    if node.is_number:
        return Interval(node.value, node.value)
    return Interval(*box[node.text])


def enclose(expression: Expression, box: Box) -> Interval:
    """Bounds of the expression's values, for each of the boxes that `box` describes."""
    with np.errstate(all="ignore"):
        return _bounds(expression, box)


def inside(low: Floats, high: Floats) -> Interval:
    """An interval without its ends, so that a jump on one of them does not count as one within.

    The ends move in by their round-off, but a very short interval loses only a thousandth at each.
    """
    width = high - low
    round_off = SAME_POSITION * np.maximum(np.abs(low), np.abs(high))
    margin = np.maximum(np.minimum(round_off, 1e-3 * width), SAME_POSITION * width)
    return Interval(low + margin, high - margin)


def grid_boxes(lines: Mapping[str, Floats]) -> Box:
    """The open boxes between these lines, with one array axis for each name."""
    lows = np.ix_(*[positions[:-1] for positions in lines.values()])
    highs = np.ix_(*[positions[1:] for positions in lines.values()])
    return {name: inside(low, high) for name, low, high in zip(lines, lows, highs, strict=True)}


def find_lowest(expression: Expression, names: Sequence[str], low: Floats, high: Floats) -> Floats:
    """Points, (count, names), that close in on where the expression may not be positive.

    This is branch and bound on the box from `low` to `high`. It drops the boxes in which the
    expression is sure to be positive, and halves the most promising others. Often none is left.
    """
    used_axes = [axis for axis, name in enumerate(names) if name in expression.names]
    lows = low[None]  # (boxes, names)
    highs = high[None]
    for axis in used_axes * _HALVINGS:
        box = {name: (lows[:, index], highs[:, index]) for index, name in enumerate(names)}
        bounds = enclose(expression, box)
        lowest_first = np.argsort(bounds.low + bounds.high)
        kept = lowest_first[bounds.low[lowest_first] <= 0][:_MOST_BOXES]
        # Two copies of each box: the first becomes its lower half, and the second its upper half.
        lows = np.tile(lows[kept], (2, 1))
        highs = np.tile(highs[kept], (2, 1))
        count = len(kept)
        if count == 0:
            break
        middles = (lows[:count, axis] + highs[:count, axis]) / 2
        highs[:count, axis] = middles
        lows[count:, axis] = middles
    return (lows + highs) / 2
