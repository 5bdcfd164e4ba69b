"""Break a long expression into short ones, so that work and memory grow only as its length does."""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from itertools import pairwise

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.problem.expressions.intervals import enclose, grid_boxes
from rbrte_mpi.problem.expressions.tree import ONE, ZERO, Expression, add, build, multiply, number

Limits = dict[str, tuple[float, float]]

FEW_COMPARISONS = 200  # Comparisons in an expression that is not worth splitting by place.
_SHORT_SUM = 16  # Terms.
_MOST_BLOCKS = 4096  # At one level.


def summands(expression: Expression) -> Iterator[Expression]:
    """Expressions without long sums, which add up to this one."""
    operation, operands = expression.operation, expression.operands
    if expression.size <= 8 * _SHORT_SUM or operation not in ("+", "*", "where"):
        yield expression
    elif operation == "+":
        parts = [part for operand in operands for part in summands(operand)]
        short = [part for part in parts if part.size <= 8 * _SHORT_SUM]
        yield from (part for part in parts if part.size > 8 * _SHORT_SUM)
        yield from (add(*short[i : i + _SHORT_SUM]) for i in range(0, len(short), _SHORT_SUM))
    elif operation == "*":
        *others, largest = sorted(operands, key=lambda operand: operand.size)
        yield from (multiply(*others, part) for part in summands(largest))
    else:
        branches = map(summands, (*operands[1::2], operands[-1]))
        for values in itertools.zip_longest(*branches, fillvalue=ZERO):
            pairs = zip(operands[:-1:2], values, strict=False)
            yield build("where", *itertools.chain(*pairs), values[-1])


class _Restrictor:
    """Simplifies expressions on each box of a grid. Boxes are numbered in C order."""

    def __init__(self, lines: Mapping[str, Floats]) -> None:
        self._boxes = grid_boxes(lines)
        self._shape = tuple(len(x) - 1 for x in lines.values())
        self._count = math.prod(self._shape)

    def everywhere(self, node: Expression) -> Callable[[int], Expression]:
        if not node.tests:
            return lambda _: node
        constants, parts = self._restrict(node)
        return lambda box: parts[box] if box in parts else number(constants[box])

    def _restrict(self, node: Expression) -> tuple[Floats, dict[int, Expression]]:
        """Its value on the boxes where it is constant, else NaN; and its form on the others."""
        if node.tests <= 8:
            low, high = enclose(node, self._boxes)
            values = np.broadcast_to(np.where(low == high, low, np.nan), self._shape).ravel()
            return values, dict.fromkeys(np.flatnonzero(~np.isfinite(values)).tolist(), node)
        if node.operation in ("or", "and"):
            return self._logic(node)
        if node.operation == "where":
            forms = self._choice(node)
        else:
            operands = [self.everywhere(operand) for operand in node.operands]
            forms = [build(node.operation, *(x(i) for x in operands)) for i in range(self._count)]
        values = np.array([form.value for form in forms])
        return values, {box: form for box, form in enumerate(forms) if not form.is_number}

    def _logic(self, node: Expression) -> tuple[Floats, dict[int, Expression]]:
        deciding = node.operation == "or"
        is_decided, undecided = np.zeros(self._count, bool), defaultdict(list)
        for operand in node.operands:
            values, parts = self._restrict(operand)
            is_decided |= np.abs(values) > 0 if deciding else values == 0
            for box, part in parts.items():
                undecided[box].append(part if part.is_condition else build("!=", part, ZERO))
        forms = {
            box: build(node.operation, *parts)
            for box, parts in undecided.items()
            if not is_decided[box]
        }
        constants = (is_decided == deciding) * 1.0
        constants[list(forms)] = np.nan
        return constants, forms

    def _choice(self, node: Expression) -> list[Expression]:
        kept: list[list[Expression]] = [[] for _ in range(self._count)]
        is_open = np.ones(self._count, bool)
        conditions, values = node.operands[:-1:2], (*node.operands[1::2], node.operands[-1])
        for condition, value in zip((*conditions, ONE), values, strict=True):
            truths, parts = self._restrict(condition)
            value_on = self.everywhere(value)
            for box in np.flatnonzero(is_open & (truths != 0)).tolist():
                kept[box] += [parts[box], value_on(box)] if box in parts else [value_on(box)]
            is_open &= ~(np.abs(truths) > 0)
        return [build("where", *operands) for operands in kept]


def blocks(
    expression: Expression, limits: Limits, levels: int = 3
) -> Iterator[tuple[Expression, Limits]]:
    """Boxes that fill `limits`, each with the expression less the shapes that do not touch it."""
    if expression.tests <= FEW_COMPARISONS or not levels:
        yield expression, limits
        return
    names = [name for name in limits if name in expression.names]
    wanted = min(4 * expression.tests / FEW_COMPARISONS, _MOST_BLOCKS)
    counts = {
        name: math.ceil(wanted ** (1 / len(names))) if name in names else 1 for name in limits
    }
    lines = {name: np.linspace(*limits[name], counts[name] + 1) for name in limits}
    form_on = _Restrictor(lines).everywhere(expression)
    boxes = itertools.product(*(pairwise(x.tolist()) for x in lines.values()))
    for index, box in enumerate(boxes):
        form = form_on(index)
        # Shapes that cross most blocks are not worth another try.
        deeper = (
            levels - 1
            if form.tests > 2 * FEW_COMPARISONS and 2 * form.tests < expression.tests
            else 0
        )
        yield from blocks(form, dict(zip(limits, box, strict=True)), deeper)
