"""Where an expression may jump or bend, however its conditions are written."""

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
from rbrte_mpi.problem.expressions.intervals import enclose
from rbrte_mpi.problem.expressions.tree import (
    COMPARISONS,
    ONE,
    ZERO,
    Expression,
    build,
    is_stepwise,
    multiply,
    number,
    subtract,
)

_MOST_BRANCHES = 32
_MOST_INTERVALS = 20_000  # In the search for the roots of one function.
_FAN = np.linspace(0, 1, 17)
SAME_POSITION = 1e-14  # Of the largest coordinate.


@dataclass(frozen=True)
class Edges:
    positions: dict[str, list[float]]  # Of those that lie across one axis.
    curves: list[Expression]  # The others are among the zeros of these smooth functions.


class Threshold(NamedTuple):
    """A comparison of a name with a number, such as x < 2."""

    name: str
    position: float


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
    if node.operation == "floor":
        return [build("sin", multiply(number(math.pi), node.operands[0]))]
    return list(node.operands) if node.operation in ("abs", "sign") else []


def _alternatives(node: Expression) -> Sequence[Expression]:
    """Smoother expressions, one of which is equal to the node at each point."""
    if node.operation == "abs":
        return node.operands[0], multiply(number(-1), node.operands[0])
    if node.operation == "where":
        return *node.operands[1::2], node.operands[-1]
    if node.operation == "sign":
        return ONE, number(-1)
    if node.is_condition:
        return ZERO, ONE
    return node.operands if node.operation in ("min", "max") else ()


def _replaced(node: Expression, old: Expression, new: Expression) -> Expression:
    if node == old or not node.operands:
        return new if node == old else node
    return build(node.operation, *(_replaced(operand, old, new) for operand in node.operands))


def _smooth_factors(switch: Expression) -> set[Expression]:
    """Smooth functions whose zeros include all of those of `switch`."""
    found, pending, budget = set(), [switch], _MOST_BRANCHES
    while pending:
        function = pending.pop()
        if all(is_stepwise(function, name) for name in function.names):
            continue  # It changes only at the edges of its parts.
        if function.operation == "*":
            pending += function.operands
        elif budget > 0 and (kink := next(filter(_alternatives, function.walk()), None)):
            budget -= 1
            for alternative in _alternatives(kink):
                with suppress(InputError):  # That branch has no finite value.
                    pending.append(_replaced(function, kink, alternative))
        else:
            found.add(normalised(function)[1])
    return found


def _roots(function: Expression, name: str, low: float, high: float) -> tuple[list[float], bool]:
    """By dividing every interval that may hold one, down to round-off; and whether that ended."""
    slope = derivative(function, name)
    if slope.is_number and all(node.operation != "floor" for node in function.walk()):
        return [-float(evaluate(function, {name: 0.0})) / slope.value] if slope.value else [], True
    lows, highs = np.array([low]), np.array([high])
    for _ in range(14):
        lines = lows[:, None] + (highs - lows)[:, None] * _FAN
        lines[:, -1] = highs
        lows, highs = lines[:, :-1].ravel(), lines[:, 1:].ravel()
        least, largest = enclose(function, {name: (lows, highs)})
        kept = (least <= 0) & (largest >= 0) & (least < largest)
        lows, highs = lows[kept], highs[kept]
        if not 0 < len(lows) <= _MOST_INTERVALS or (highs - lows < 20 * np.spacing(highs)).all():
            break
    if not len(lows):
        return [], True
    gaps = np.flatnonzero(lows[1:] > highs[:-1])
    middles = (lows[np.append(0, gaps + 1)] + highs[np.append(gaps, -1)]) / 2
    return middles.tolist(), (highs - lows).sum() <= 1e-6 * (high - low)


def find_edges(expression: Expression, limits: Mapping[str, tuple[float, float]]) -> Edges:
    """The edges within the `limits` of each of the expression's names."""
    positions: dict[str, list[float]] = {name: [] for name in limits}
    functions: set[Expression] = set()
    for node in expression.walk():
        kinds = sorted(operand.operation for operand in node.operands[:3])
        if node.operation in COMPARISONS and kinds == ["name", "number"]:  # Most are this simple.
            variable, limit = sorted(node.operands, key=lambda operand: operand.is_number)
            positions[variable.text].append(limit.value)
        else:
            functions.update(*map(_smooth_factors, _switches(node)))
    curves = []
    for function in sorted(functions, key=repr):
        if len(function.names) > 1:
            curves.append(function)
        else:
            (name,) = function.names
            roots, are_located = _roots(function, name, *limits[name])
            positions[name] += roots
            if not are_located:
                curves.append(function)
    return Edges(positions, curves)


def cut_at(lines: Floats, positions: Iterable[float]) -> Floats:
    """`lines` with the positions among them. One that is a line but for round-off is left out."""
    slack = SAME_POSITION * np.abs(lines).max()
    cuts = np.unique([x for x in positions if lines[0] < x < lines[-1]])
    above = np.searchsorted(lines, cuts)
    gaps = np.minimum(lines[above] - cuts, cuts - lines[above - 1])
    return np.union1d(lines, cuts[(gaps > slack) & (np.diff(cuts, prepend=-np.inf) > slack)])
