"""Interval arithmetic: bounds on an expression's values over many boxes at once.

Bounds may be too wide, but never too narrow beyond round-off. A condition's are 0 and 1.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from typing import Any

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

Interval = tuple[Any, Any]  # Lower and upper bounds, which broadcast.
Box = Mapping[str, Interval]

_HALVINGS, _MOST_BOXES = 50, 256
_MOST_WORK = 10**7  # Boxes times nodes.
_DOMAINS = {"sqrt": (0, np.inf), "log": (0, np.inf), "log10": (0, np.inf)}
_DOMAINS |= {"asin": (-1, 1), "acos": (-1, 1)}


def magnitudes(interval: Interval) -> Interval:
    low, high = interval
    return np.maximum(np.maximum(low, -high), 0), np.maximum(-low, high)


def truth(node: Expression, interval: Interval) -> Interval:
    """Where the node is certainly true, and where it may be."""
    if node.is_condition:
        return interval[0] > 0, interval[1] > 0
    least, largest = magnitudes(interval)
    return least > 0, largest > 0


def _hull(*values: Any) -> Interval:
    """NaN, which comes from zero times infinity, does not count."""
    return reduce(np.fmin, values), reduce(np.fmax, values)


def _times(left: Interval, right: Interval) -> Interval:
    low, high = _hull(*(a * b for a in left for b in right))
    return np.where(np.isnan(low), 0, low), np.where(np.isnan(high), 0, high)


def _power(base: Interval, exponent: Interval) -> Interval:
    if np.ndim(exponent[0]) or exponent[0] != exponent[1] or not float(exponent[0]).is_integer():
        low, high = _hull(*(np.maximum(b, 0.0) ** e for b in base for e in exponent))
        may_be_negative = (base[0] < 0) & (np.floor(exponent[1]) >= exponent[0])
        return np.where(may_be_negative, -np.inf, low), np.where(may_be_negative, np.inf, high)
    power = float(exponent[0])
    if power % 2 == 0:
        return _hull(*(np.power(size, power) for size in magnitudes(base)))
    low, high = _hull(*(np.power(end, power) for end in base))
    has_pole = (power < 0) & (base[0] <= 0) & (base[1] >= 0)
    return np.where(has_pole, -np.inf, low), np.where(has_pole, np.inf, high)


def _passes(interval: Interval, phase: float, period: float) -> Any:
    return np.floor((interval[1] - phase) / period) >= np.ceil((interval[0] - phase) / period)


def _function(name: str, argument: Interval) -> Interval:
    if name in ("abs", "cosh"):
        argument = magnitudes(argument)
    elif name in _DOMAINS:
        argument = np.clip(argument[0], *_DOMAINS[name]), np.clip(argument[1], *_DOMAINS[name])
    low, high = _hull(*map(UNARY_FUNCTIONS[name], argument))
    if name == "tan":
        has_pole = _passes(argument, np.pi / 2, np.pi)
        return np.where(has_pole, -np.inf, low), np.where(has_pole, np.inf, high)
    if name in ("sin", "cos"):
        top = np.pi / 2 if name == "sin" else 0.0
        low = np.where(_passes(argument, top + np.pi, 2 * np.pi), -1, low)
        high = np.where(_passes(argument, top, 2 * np.pi), 1, high)
    return low, high


def _comparison(operation: str, left: Interval, right: Interval) -> Interval:
    if operation in (">", ">="):
        operation, left, right = operation.replace(">", "<"), right, left
    if operation in ("<", "<="):
        holds = COMPARISONS[operation]
        return holds(left[1], right[0]) * 1.0, holds(left[0], right[1]) * 1.0
    may_meet = np.logical_and(left[0] <= right[1], right[0] <= left[1])
    same = (may_meet & (left[0] == left[1]) & (right[0] == right[1])) * 1.0, may_meet * 1.0
    return same if operation == "==" else (1 - same[1], 1 - same[0])


def _fold(node: Expression, operands: Iterator[Interval]) -> Interval:
    if node.operation in LOGIC:
        operands = map(truth, node.operands, operands)
    if node.operation == "*":
        return reduce(_times, operands)
    function = OPERATIONS[node.operation]
    low, high = reduce(lambda a, b: (function(a[0], b[0]), function(a[1], b[1])), operands)
    if node.operation == "+":  # Infinities of both signs give NaN.
        return np.fmax(low, -np.inf), np.fmin(high, np.inf)
    return low * 1.0, high * 1.0


def _choice(node: Expression, operands: Iterator[Interval]) -> Interval:
    low: Any
    high: Any
    low, high, is_open = np.inf, -np.inf, np.True_
    for condition in (*node.operands[:-1:2], None):
        sure, maybe = (np.True_,) * 2 if condition is None else truth(condition, next(operands))
        value, is_taken = next(operands), is_open & maybe
        low = np.where(is_taken, np.minimum(low, value[0]), low)
        high = np.where(is_taken, np.maximum(high, value[1]), high)
        is_open = is_open & np.logical_not(sure)
    return low, high


def combine(node: Expression, operands: Iterator[Interval]) -> Interval:
    """The bounds of an operation, from those of its operands in order."""
    operation = node.operation
    if operation in ASSOCIATIVE:
        return _fold(node, operands)
    if operation == "where":
        return _choice(node, operands)
    if operation in COMPARISONS:
        return _comparison(operation, *operands)
    if operation == "**":
        return _power(*operands)
    if operation == "not":
        sure, maybe = truth(node.operands[0], next(operands))
        return 1.0 - maybe, 1.0 - sure
    return _function(operation, next(operands))


def _bounds(node: Expression, box: Box) -> Interval:
    if node.operands:
        return combine(node, (_bounds(operand, box) for operand in node.operands))
    return (node.value, node.value) if node.is_number else box[node.text]


def enclose(expression: Expression, box: Box) -> Interval:
    with np.errstate(all="ignore"):
        return _bounds(expression, box)


def find_lowest(expression: Expression, names: Sequence[str], low: Floats, high: Floats) -> Floats:
    """Points, (count, names), that close in on where it may not be positive. Often none."""
    used = [index for index, name in enumerate(names) if name in expression.names]
    lows, highs = low[None], high[None]
    for axis in used * _HALVINGS:
        bounds = enclose(
            expression, dict(zip(names, zip(lows.T, highs.T, strict=True), strict=True))
        )
        kept = np.argsort(np.add(*bounds))
        kept = kept[bounds[0][kept] <= 0][:_MOST_BOXES]
        lows, highs = np.tile(lows[kept], (2, 1)), np.tile(highs[kept], (2, 1))
        if not len(kept):
            break
        middle = (lows[: len(kept), axis] + highs[: len(kept), axis]) / 2
        highs[: len(kept), axis] = lows[len(kept) :, axis] = middle
    return (lows + highs) / 2


def inside(low: Floats, high: Floats) -> Interval:
    """Without its ends, so that a jump on one of them does not count as one within."""
    slack = np.minimum(1e-14 * np.maximum(np.abs(low), np.abs(high)), 1e-3 * (high - low))
    slack = np.maximum(slack, 1e-14 * (high - low))
    return low + slack, high - slack


def grid_boxes(lines: Mapping[str, Floats]) -> Box:
    """The open boxes between these lines, with one array axis for each name."""
    ends = [np.ix_(*(x[part] for x in lines.values())) for part in (slice(-1), slice(1, None))]
    return {name: inside(low, high) for name, low, high in zip(lines, *ends, strict=True)}


def vanishes(expression: Expression, parameters: Sequence[str]) -> bool:
    """Whether it is sure to be zero almost everywhere, whatever the parameters are.

    That is so where its conditions, on the other names against numbers, exclude each other.
    """
    cuts = {name: {-np.inf, np.inf} for name in sorted(expression.names.difference(parameters))}
    for node in (x for x in expression.walk() if x.operation in COMPARISONS):
        for name, limit in (node.operands, node.operands[::-1]):
            if name.text in cuts and limit.is_number:
                cuts[name.text].add(limit.value)
    lines = [np.array(sorted(x)) for x in cuts.values()]
    if math.prod(map(len, lines)) * expression.size > _MOST_WORK:
        return False
    lows = np.ix_(*(np.nextafter(x[:-1], np.inf) for x in lines))
    highs = np.ix_(*(np.nextafter(x[1:], -np.inf) for x in lines))
    between = dict(zip(cuts, zip(lows, highs, strict=True), strict=True))
    return not any(
        np.any(end)
        for end in enclose(expression, dict.fromkeys(parameters, (-np.inf, np.inf)) | between)
    )
