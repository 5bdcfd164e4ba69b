"""In which boxes a Gauss rule cannot integrate an expression, however narrow the cause.

Samples can miss a peak. So each function in the tree is asked instead whether its argument runs
over more than a polynomial can follow.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.problem.expressions.intervals import (
    Box,
    Interval,
    combine,
    enclose,
    magnitudes,
    truth,
)
from rbrte_mpi.problem.expressions.tree import UNARY_FUNCTIONS, Expression

_NEGLIGIBLE = 1e-10  # Of the largest integral that the same function is known to have on a box.


@dataclass(frozen=True)
class Survey:
    """Each member has a value for each box."""

    bounds: Interval
    has_edge: Any  # It may jump or bend within the box.
    rough_axes: Any  # Bit a is set where the box must be halved along axis a.


def _is_steep(node: Expression, argument: Interval, result: Interval) -> Any:
    operation, width = node.operation, argument[1] - argument[0]
    least, largest = magnitudes(argument)
    if operation == "exp":  # A tail counts for less.
        return width > 1.5 + np.maximum(np.max(argument[0]) - argument[1], 0) / 3
    if operation in ("sin", "cos"):
        return width > 2.5
    if operation in ("sinh", "cosh", "tanh", "atan"):
        return width > 0.7 + least / 3
    if operation in ("asin", "acos"):
        return width > 1 - largest
    if operation == "tan":
        return result[1] - result[0] > 0.7 + magnitudes(result)[0]
    if operation != "**":  # A root or a logarithm.
        return width > least
    power = node.operands[1].value
    if power >= 0 and power.is_integer():
        return (power - 4) * width > 3 * largest
    if np.isnan(power):
        return magnitudes(result)[1] > 4 * magnitudes(result)[0]
    return max(1, abs(power) / 2) * width > least


class Surveyor:
    """It remembers how large each function has been, so use one for ever smaller boxes."""

    def __init__(self, expression: Expression, axes: Sequence[str]) -> None:
        self._expression = expression
        self._bits = {name: 1 << axis for axis, name in enumerate(axes)}
        self._masses: dict[Expression, float] = {}

    def survey(self, box: Box) -> Survey:
        volume = reduce(np.multiply, (high - low for low, high in box.values()))
        with np.errstate(all="ignore"):
            return self._visit(self._expression, box, volume)

    def _visit(self, node: Expression, box: Box, volume: Floats) -> Survey:
        if not node.operands:
            return Survey(enclose(node, box), False, 0)
        parts = [self._visit(operand, box, volume) for operand in node.operands]
        low, high = bounds = combine(node, (part.bounds for part in parts))
        has_edge, rough_axes = _has_own_edge(node, parts), 0
        for part, counts in zip(parts, _reached(node, parts), strict=True):
            has_edge = has_edge | (part.has_edge & counts)
            rough_axes = rough_axes | (part.rough_axes * counts)
        if node.operation in ("**", *UNARY_FUNCTIONS) and node.operation not in _PIECEWISE:
            masses = magnitudes(bounds)[0] * volume
            known = np.max(masses, where=np.isfinite(masses), initial=self._masses.get(node, 0.0))
            self._masses[node] = known
            matters = (high - low) * volume > _NEGLIGIBLE * known
            is_rough = matters & _is_steep(node, parts[0].bounds, bounds)
            rough_axes = rough_axes | (is_rough * sum(self._bits[name] for name in node.names))
        varies = low < high
        return Survey(bounds, has_edge & varies, rough_axes * varies)


_PIECEWISE = ("abs", "sign", "floor")


def _has_own_edge(node: Expression, parts: list[Survey]) -> Any:
    """For a node that is not constant."""
    if node.operation == "abs":
        return (parts[0].bounds[0] < 0) & (parts[0].bounds[1] > 0)
    return node.is_condition or node.operation in ("sign", "floor", "min", "max")


def _reached(node: Expression, parts: list[Survey]) -> list[Any]:
    """Where each operand has a say in the node's value."""
    if node.operation != "where":
        return [not node.is_condition] * len(parts)
    reached, is_open = [], np.True_
    for condition, part in zip(node.operands[:-1:2], parts[:-1:2], strict=True):
        sure, maybe = truth(condition, part.bounds)
        reached += [is_open, is_open & maybe]
        is_open = is_open & np.logical_not(sure)
    return [*reached, is_open]
