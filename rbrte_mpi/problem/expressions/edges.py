"""Where an expression may jump or bend, however its conditions are written.

Each operation that is not smooth has a *switch*, a function that changes sign at its edge: a - b
for a < b, or u for abs(u). A switch is broken down into smooth factors. A factor of one coordinate
has roots, which are edges across that axis, and are located to round-off. The zeros of any other
factor form a *curve*, which the adaptive integration follows.

Some of the edges may be no real ones. That costs a needless cut, and no accuracy.
"""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import InputError
from rbrte_mpi.problem.expressions.affine import normalised
from rbrte_mpi.problem.expressions.derivative import derivative
from rbrte_mpi.problem.expressions.evaluation import evaluate
from rbrte_mpi.problem.expressions.intervals import SAME_POSITION, enclose
from rbrte_mpi.problem.expressions.tree import (
    COMPARISONS,
    MINUS_ONE,
    ONE,
    ZERO,
    Expression,
    build,
    is_stepwise,
    multiply,
    number,
    subtract,
)

# How many kinks are taken out of one switch. Each can double the factors, hence the limit.
_MOST_KINKS = 32

# The search for roots divides each interval into 16, at most 14 times: 16**14 is 7e16, which
# exhausts a double. It ends sooner if the intervals are a few doubles wide, or too many.
_FRACTIONS = np.linspace(0, 1, 17)
_MOST_DIVISIONS = 14
_NARROWEST_INTERVAL = 20  # In spacings of doubles.
_MOST_INTERVALS = 20_000
# Roots count as located if the intervals that hold them fill at most this share of the range. A
# misplaced edge then changes an integral by less than the adaptive rule's own error.
_LOCATED_SHARE = 1e-6

_MOST_WORK = 10**7  # Boxes times nodes, beyond which `vanishes` does not try.


@dataclass(frozen=True)
class Edges:
    """The places where an expression may not be smooth."""

    positions: dict[str, list[float]]  # For each name, those of the edges across its axis.
    curves: list[Expression]  # The other edges are among the zeros of these smooth functions.


class Threshold(NamedTuple):
    """A comparison of a name with a number, such as x < 2."""

    name: str
    position: float


class _Roots(NamedTuple):
    positions: list[float]
    are_located: bool  # If not, there were too many, and `positions` are only near some of them.


def as_threshold(node: Expression) -> Threshold | None:
    """The name and the number that a node compares, or None if it is any other kind of node."""
    if node.operation not in COMPARISONS:
        return None
    left, right = node.operands
    if left.operation == "name" and right.is_number:
        return Threshold(left.text, right.value)
    if right.operation == "name" and left.is_number:
        return Threshold(right.text, left.value)
    return None


def _switches(node: Expression) -> list[Expression]:
    """Functions that change sign where this operation itself is not smooth."""
    if node.operation in COMPARISONS or node.operation in ("min", "max"):
        return [subtract(*pair) for pair in itertools.combinations(node.operands, 2)]
    if node.operation == "floor":  # sin(π u) is zero at the whole numbers.
        return [build("sin", multiply(number(math.pi), node.operands[0]))]
    if node.operation in ("abs", "sign"):
        return [node.operands[0]]
    return []


def _alternatives(node: Expression) -> Sequence[Expression]:
    """Smoother expressions, one of which equals the node at each point. A smooth node has none."""
    if node.operation == "abs":
        return node.operands[0], multiply(MINUS_ONE, node.operands[0])
    if node.operation == "where":
        return node.branches
    if node.operation == "sign":
        return ONE, MINUS_ONE
    if node.is_condition:
        return ZERO, ONE
    if node.operation in ("min", "max"):
        return node.operands
    return ()


def _first_kink(function: Expression) -> Expression | None:
    """The first node that has smoother alternatives, if there is any."""
    for node in function.walk():
        if _alternatives(node):
            return node
    return None


def _replaced(node: Expression, old: Expression, new: Expression) -> Expression:
    """The tree with `new` in every place of `old`."""
    if node == old:
        return new
    if not node.operands:
        return node
    return build(node.operation, *[_replaced(operand, old, new) for operand in node.operands])


def _smooth_factors(switch: Expression) -> set[Expression]:
    """Smooth functions whose zeros include all of those of `switch`.

    For abs(x - 1) - 2 they are x - 3 and x + 1, up to constant factors.
    """
    factors = set()
    pending = [switch]
    kinks_left = _MOST_KINKS
    while pending:
        function = pending.pop()
        if all(is_stepwise(function, name) for name in function.names):
            continue  # It changes only at the edges of its parts, which have their own switches.
        if function.operation == "*":
            pending += function.operands
            continue
        kink = _first_kink(function) if kinks_left > 0 else None
        if kink is None:
            _, form = normalised(function)
            factors.add(form)
            continue
        kinks_left -= 1
        for alternative in _alternatives(kink):
            with suppress(InputError):  # That alternative has no finite value, and so no zero.
                pending.append(_replaced(function, kink, alternative))
    return factors


def _roots(function: Expression, name: str, low: float, high: float) -> _Roots:
    """The roots of a function of one name, between `low` and `high`.

    A linear function has its formula. For any other, every interval in which the bounds allow a
    root is divided, again and again. Unlike a search for changes of sign, that cannot step over
    two roots that lie close together.
    """
    slope = derivative(function, name)
    if slope.is_number and all(node.operation != "floor" for node in function.walk()):
        if slope.value == 0:
            return _Roots([], are_located=True)
        intercept = float(evaluate(function, {name: 0.0}))
        return _Roots([-intercept / slope.value], are_located=True)
    lows = np.array([low])
    highs = np.array([high])
    for _ in range(_MOST_DIVISIONS):
        marks = lows[:, None] + (highs - lows)[:, None] * _FRACTIONS
        marks[:, -1] = highs  # Exactly, so that round-off opens no gap between neighbours.
        lows = marks[:, :-1].ravel()
        highs = marks[:, 1:].ravel()
        bounds = enclose(function, {name: (lows, highs)})
        may_hold_root = (bounds.low <= 0) & (bounds.high >= 0) & (bounds.low < bounds.high)
        lows = lows[may_hold_root]
        highs = highs[may_hold_root]
        if len(lows) == 0:
            return _Roots([], are_located=True)
        are_narrow = (highs - lows < _NARROWEST_INTERVAL * np.spacing(highs)).all()
        if are_narrow or len(lows) > _MOST_INTERVALS:
            break
    # Each run of intervals that touch counts as one root, at its middle.
    before_gaps = np.flatnonzero(lows[1:] > highs[:-1])
    run_lows = lows[np.append(0, before_gaps + 1)]
    run_highs = highs[np.append(before_gaps, -1)]
    are_located = (highs - lows).sum() <= _LOCATED_SHARE * (high - low)
    return _Roots(((run_lows + run_highs) / 2).tolist(), are_located)


def find_edges(expression: Expression, limits: Mapping[str, tuple[float, float]]) -> Edges:
    """All edges within the `limits` of each of the expression's names, and maybe some beyond."""
    positions: dict[str, list[float]] = {name: [] for name in limits}
    factors: set[Expression] = set()
    for node in expression.walk():
        threshold = as_threshold(node)
        if threshold is not None:  # Most edges are this simple.
            positions[threshold.name].append(threshold.position)
            continue
        for switch in _switches(node):
            factors.update(_smooth_factors(switch))
    curves = []
    for factor in sorted(factors, key=repr):  # A set's order would differ from rank to rank.
        if len(factor.names) > 1:
            curves.append(factor)
            continue
        (name,) = factor.names
        roots = _roots(factor, name, *limits[name])
        positions[name] += roots.positions
        if not roots.are_located:  # The adaptive rule takes over, and estimates its own error.
            curves.append(factor)
    return Edges(positions, curves)


def cut_at(lines: Floats, positions: Iterable[float]) -> Floats:
    """The sorted `lines`, together with the `positions` that lie between the first and the last.

    A position that is a line or another position but for round-off is left out, so that no sliver
    comes about.
    """
    round_off = SAME_POSITION * np.abs(lines).max()
    cuts = np.unique([position for position in positions if lines[0] < position < lines[-1]])
    above = np.searchsorted(lines, cuts)
    to_nearest_line = np.minimum(lines[above] - cuts, cuts - lines[above - 1])
    to_previous_cut = np.diff(cuts, prepend=-np.inf)
    is_new = (to_nearest_line > round_off) & (to_previous_cut > round_off)
    return np.union1d(lines, cuts[is_new])


def vanishes(expression: Expression, parameters: Sequence[str]) -> bool:
    """Whether it is sure to be zero almost everywhere, whatever the parameters are.

    That is so where its conditions exclude each other, as in (x < 1) * (x > 2) * sin(mu*x). The
    thresholds of the coordinates cut all of space into open boxes, and it is bounded on each.
    """
    coordinates = sorted(expression.names.difference(parameters))
    cuts = {name: {-np.inf, np.inf} for name in coordinates}
    for node in expression.walk():
        threshold = as_threshold(node)
        if threshold is not None and threshold.name in cuts:
            cuts[threshold.name].add(threshold.position)
    lines = [np.array(sorted(cuts[name])) for name in coordinates]
    if math.prod(map(len, lines)) * expression.size > _MOST_WORK:
        return False
    lows = np.ix_(*[np.nextafter(positions[:-1], np.inf) for positions in lines])
    highs = np.ix_(*[np.nextafter(positions[1:], -np.inf) for positions in lines])
    box: dict[str, tuple[Floats | float, Floats | float]]
    box = dict.fromkeys(parameters, (-np.inf, np.inf))
    for name, low, high in zip(coordinates, lows, highs, strict=True):
        box[name] = (low, high)
    bounds = enclose(expression, box)
    return not (np.any(bounds.low) or np.any(bounds.high))
