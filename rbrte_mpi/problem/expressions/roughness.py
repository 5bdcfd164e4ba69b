"""In which boxes a Gauss rule cannot integrate an expression, however narrow the cause.

Samples can miss a peak. So each function in the tree is asked instead, by interval arithmetic,
whether its argument runs over more than a polynomial can follow. If so, the box is *rough*.

The limits in `_is_too_steep` are judgements, meant for six Gauss points and a relative error of
1e-5. Lower limits cost more boxes, and higher ones cost digits. The narrow shapes in
tests/discretization/test_shapes.py hold them to that error.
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

# A function is not rough in a box where its range times the volume is below this share of the
# largest integral that it is known to have on any box. That ends the halving in a peak's tails.
# Even 1e5 such boxes stay within the error that the integration aims at.
_NEGLIGIBLE = 1e-10

# The operations that a polynomial follows only over a short range. The others are linear or
# constant between their edges, or are sums and products, which are as smooth as their operands.
_CURVED = frozenset({"**", *UNARY_FUNCTIONS}) - {"abs", "sign", "floor"}


@dataclass(frozen=True)
class Survey:
    """What is known of an expression in each box. The members broadcast to the boxes' shape."""

    bounds: Interval
    has_edge: Any  # Whether it may jump or bend within the box.
    rough_axes: Any  # Bit a is set where the box must be halved along axis a.


def _is_too_steep(node: Expression, argument: Interval, result: Interval) -> Any:
    """For each box, whether the range of a function's first argument is too wide for the rule.

    A Gauss rule converges fast if the range is short against the distance to the function's
    nearest singularity or, where there is none, against the scale on which it grows or turns.
    """
    operation = node.operation
    width = argument.high - argument.low
    least, largest = magnitudes(argument)
    if operation == "exp":  # A box in the tail adds little to the integral, so it may be wider.
        depth_below_peak = np.maximum(np.max(argument.low) - argument.high, 0)
        return width > 1.5 + depth_below_peak / 3
    if operation in ("sin", "cos"):  # Somewhat less than half a period.
        return width > 2.5
    if operation in ("sinh", "cosh", "tanh", "atan"):  # These bend the most near 0.
        return width > 0.7 + least / 3
    if operation in ("asin", "acos"):  # Singular at ±1.
        return width > 1 - largest
    if operation == "tan":  # Its value tells how near a pole is.
        return result.high - result.low > 0.7 + magnitudes(result).low
    if operation == "**":
        return _is_power_too_steep(node.operands[1], argument, result)
    return width > least  # A root or a logarithm, which is singular at 0.


def _is_power_too_steep(exponent: Expression, base: Interval, result: Interval) -> Any:
    """The same for base**exponent."""
    if not exponent.is_number:  # Then only the result tells: it may change by a factor of 4.
        least_result, largest_result = magnitudes(result)
        return largest_result > 4 * least_result
    power = exponent.value
    width = base.high - base.low
    least, largest = magnitudes(base)
    if power >= 0 and power.is_integer():  # A polynomial. Up to the fourth power, it never is.
        return (power - 4) * width > 3 * largest
    return max(1, abs(power) / 2) * width > least  # Singular at 0, and more so for a high power.


def _makes_edge(node: Expression, operands: list[Survey]) -> Any:
    """Whether the operation itself may make an edge, in a box where its value is not constant."""
    if node.operation == "abs":
        argument = operands[0].bounds
        return (argument.low < 0) & (argument.high > 0)
    return node.is_condition or node.operation in ("sign", "floor", "min", "max")


def _where_operands_count(node: Expression, operands: list[Survey]) -> list[Any]:
    """For each operand, the boxes in which its edges and its roughness pass on to the node.

    Those of a condition's operands never do, as it is just 0 or 1. Those of a `where` do in the
    boxes where the choice may get as far as that operand.
    """
    if node.operation != "where":
        return [not node.is_condition] * len(operands)
    counts = []
    is_undecided: Any = np.True_  # No condition so far is sure to hold.
    condition_surveys = operands[:-1:2]
    for condition, survey in zip(node.conditions, condition_surveys, strict=True):
        holds = truth(condition, survey.bounds)
        counts.append(is_undecided)  # For the condition,
        counts.append(is_undecided & holds.possibly)  # and for its branch.
        is_undecided = is_undecided & np.logical_not(holds.certainly)
    counts.append(is_undecided)
    return counts


class Surveyor:
    """Surveys one expression on sets of boxes.

    It remembers how large each function's integral has been, to tell a tail from a peak. So use
    one surveyor for all the ever smaller boxes of an integration.
    """

    def __init__(self, expression: Expression, axes: Sequence[str]) -> None:
        """`axes` names the coordinates, in the order of the bits of `Survey.rough_axes`."""
        self._expression = expression
        self._bit_of = {name: 1 << axis for axis, name in enumerate(axes)}
        self._largest_integrals: dict[Expression, float] = {}

    def survey(self, box: Box) -> Survey:
        """The bounds, the edges and the roughness in each of the boxes that `box` describes."""
        volumes = reduce(np.multiply, (high - low for low, high in box.values()))
        with np.errstate(all="ignore"):
            return self._survey_node(self._expression, box, volumes)

    def _survey_node(self, node: Expression, box: Box, volumes: Floats) -> Survey:
        """A node has its own edges and roughness, and those of the operands that count."""
        if not node.operands:
            return Survey(enclose(node, box), has_edge=False, rough_axes=0)
        operands = [self._survey_node(operand, box, volumes) for operand in node.operands]
        bounds = combine(node, (operand.bounds for operand in operands))
        has_edge = _makes_edge(node, operands)
        rough_axes: Any = 0
        for operand, counts in zip(operands, _where_operands_count(node, operands), strict=True):
            has_edge = has_edge | (operand.has_edge & counts)
            rough_axes = rough_axes | _masked(operand.rough_axes, counts)
        if node.operation in _CURVED:
            matters = self._matters(node, bounds, volumes)
            is_rough = matters & _is_too_steep(node, operands[0].bounds, bounds)
            node_axes = sum(self._bit_of[name] for name in node.names)
            rough_axes = rough_axes | _masked(node_axes, is_rough)
        # A constant is smooth whatever it is made of, as a product with a factor of zero is.
        varies = bounds.low < bounds.high
        return Survey(bounds, has_edge & varies, _masked(rough_axes, varies))

    def _matters(self, node: Expression, bounds: Interval, volumes: Floats) -> Any:
        """The boxes in which a function varies by enough to change its integral."""
        least_integrals = magnitudes(bounds).low * volumes
        largest = np.max(
            least_integrals,
            where=np.isfinite(least_integrals),
            initial=self._largest_integrals.get(node, 0.0),
        )
        self._largest_integrals[node] = largest
        return (bounds.high - bounds.low) * volumes > _NEGLIGIBLE * largest


def _masked(axes: Any, is_kept: Any) -> Any:
    """The bits of `axes` in the boxes where they are kept, and none in the others."""
    return np.where(is_kept, axes, 0)
