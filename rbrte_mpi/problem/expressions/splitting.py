"""Break a long expression into short ones, so that work and memory grow only as its length does.

An expression with n shapes has some n edges along each axis. Cutting a plane at all of them gives
n² pieces, and evaluating n shapes on each costs n³. There are two ways around that:

- `summands` splits a long sum, whose parts can be integrated one by one.
- `blocks` splits the domain, and leaves in each block only the shapes that touch it.

The sizes below change only the cost, and the round-off. Smaller parts mean less work in NumPy for
each, but more parts, each with its own overhead in Python.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.problem.expressions.intervals import enclose, grid_boxes
from rbrte_mpi.problem.expressions.tree import (
    ONE,
    ZERO,
    Expression,
    add,
    build,
    multiply,
    number,
    where,
)

Limits = dict[str, tuple[float, float]]  # The lower and the upper end of each coordinate.

_TERMS_PER_SUMMAND = 16
_FEW_NODES = 8 * _TERMS_PER_SUMMAND  # An expression up to this size is not split into summands.

FEW_COMPARISONS = 200  # An expression with up to so many is not split by place.
_COMPARISONS_PER_BLOCK = 50  # What a block would get if the shapes were small and evenly spread.
_MOST_BLOCKS = 4096  # At one level.
# A node with up to so many comparisons counts as one shape, which a block keeps or drops whole. A
# box in three dimensions has six.
_COMPARISONS_PER_SHAPE = 8


def summands(expression: Expression) -> Iterator[Expression]:
    """Expressions without long sums, which add up to this one."""
    operation = expression.operation
    if expression.size <= _FEW_NODES or operation not in ("+", "*", "where"):
        yield expression
    elif operation == "+":
        short_terms = []
        for operand in expression.operands:
            for term in summands(operand):
                if term.size > _FEW_NODES:
                    yield term
                else:
                    short_terms.append(term)
        for start in range(0, len(short_terms), _TERMS_PER_SUMMAND):
            yield add(*short_terms[start : start + _TERMS_PER_SUMMAND])
    elif operation == "*":  # a (b + c) is a b + a c.
        *other_factors, largest = sorted(expression.operands, key=lambda factor: factor.size)
        for term in summands(largest):
            yield multiply(*other_factors, term)
    else:  # where(c, a + b, d) is where(c, a, d) + where(c, b, 0).
        summands_by_branch = map(summands, expression.branches)
        for branches in itertools.zip_longest(*summands_by_branch, fillvalue=ZERO):
            yield where(expression.conditions, branches)


@dataclass(frozen=True)
class _Restriction:
    """What an expression comes to on each block of a grid."""

    constants: Floats  # (blocks,): its value where it is constant, and NaN elsewhere.
    forms: dict[int, Expression]  # Its simplified form on each of the other blocks.

    def on(self, block: int) -> Expression:
        if block in self.forms:
            return self.forms[block]
        return number(self.constants[block])


@dataclass(frozen=True)
class _Unrestricted:
    """An expression without comparisons, which has the same form on every block."""

    expression: Expression

    def on(self, block: int) -> Expression:
        return self.expression


class _Restrictor:
    """Simplifies expressions on each block of a grid. Blocks are numbered in C order."""

    def __init__(self, lines: Mapping[str, Floats]) -> None:
        self._boxes = grid_boxes(lines)
        self._shape = tuple(len(positions) - 1 for positions in lines.values())
        self._count = math.prod(self._shape)

    def forms_of(self, node: Expression) -> _Restriction | _Unrestricted:
        """Something whose `on(block)` is the node's form on that block."""
        if node.comparison_count == 0:
            return _Unrestricted(node)
        return self._restrict(node)

    def _restrict(self, node: Expression) -> _Restriction:
        """Bound a single shape on all blocks at once. Rebuild anything larger from its operands."""
        if node.comparison_count <= _COMPARISONS_PER_SHAPE:
            low, high = enclose(node, self._boxes)
            constants = np.broadcast_to(np.where(low == high, low, np.nan), self._shape).ravel()
            varying_blocks = np.flatnonzero(~np.isfinite(constants)).tolist()
            return _Restriction(constants, dict.fromkeys(varying_blocks, node))
        if node.operation in ("or", "and"):
            return self._restrict_logic(node)
        if node.operation == "where":
            forms = self._where_by_block(node)
        else:
            operands = [self.forms_of(operand) for operand in node.operands]
            forms = [
                build(node.operation, *[operand.on(block) for operand in operands])
                for block in range(self._count)
            ]
        constants = np.array([form.value for form in forms])
        varying = {block: form for block, form in enumerate(forms) if not form.is_number}
        return _Restriction(constants, varying)

    def _restrict_logic(self, node: Expression) -> _Restriction:
        """One true operand decides an `or`, and one false operand an `and`.

        Where none does, the operands that vary are kept. The other constant ones change nothing.
        """
        is_or = node.operation == "or"
        is_decided = np.zeros(self._count, bool)
        varying_operands = defaultdict(list)
        for operand in node.operands:
            restriction = self._restrict(operand)
            if is_or:
                is_decided |= np.abs(restriction.constants) > 0  # Which NaN is not.
            else:
                is_decided |= restriction.constants == 0
            for block, form in restriction.forms.items():
                # If it is the only one left, it must still give 0 or 1.
                condition = form if form.is_condition else build("!=", form, ZERO)
                varying_operands[block].append(condition)
        forms = {
            block: build(node.operation, *conditions)
            for block, conditions in varying_operands.items()
            if not is_decided[block]
        }
        is_true = is_decided if is_or else ~is_decided
        constants = is_true.astype(float)
        constants[list(forms)] = np.nan
        return _Restriction(constants, forms)

    def _where_by_block(self, node: Expression) -> list[Expression]:
        """For each block, the `where` with only the cases that may be taken in it."""
        operands: list[list[Expression]] = [[] for _ in range(self._count)]
        is_undecided = np.ones(self._count, bool)  # No condition so far is sure to hold.
        conditions = (*node.conditions, ONE)  # The last branch's always holds.
        for condition, branch in zip(conditions, node.branches, strict=True):
            holds = self._restrict(condition)
            branch_forms = self.forms_of(branch)
            may_be_taken = is_undecided & (holds.constants != 0)
            for block in np.flatnonzero(may_be_taken).tolist():
                if block in holds.forms:  # Otherwise it surely holds, and its branch is the last.
                    operands[block].append(holds.forms[block])
                operands[block].append(branch_forms.on(block))
            surely_holds = np.abs(holds.constants) > 0
            is_undecided &= ~surely_holds
        return [build("where", *block_operands) for block_operands in operands]


def _block_lines(expression: Expression, limits: Limits) -> dict[str, Floats]:
    """The lines of equal blocks, with as many along each coordinate that the expression has."""
    wanted_blocks = min(expression.comparison_count / _COMPARISONS_PER_BLOCK, _MOST_BLOCKS)
    used_names = [name for name in limits if name in expression.names]
    lines = {}
    for name, (low, high) in limits.items():
        count = math.ceil(wanted_blocks ** (1 / len(used_names))) if name in used_names else 1
        lines[name] = np.linspace(low, high, count + 1)
    return lines


def blocks(
    expression: Expression, limits: Limits, levels: int = 3
) -> Iterator[tuple[Expression, Limits]]:
    """Blocks that fill `limits`, each with the expression less the shapes that do not touch it.

    A block in which many shapes crowd is split again, down to so many `levels` in all.
    """
    if expression.comparison_count <= FEW_COMPARISONS or levels == 0:
        yield expression, limits
        return
    lines = _block_lines(expression, limits)
    forms = _Restrictor(lines).forms_of(expression)
    ranges_by_axis = [itertools.pairwise(positions.tolist()) for positions in lines.values()]
    for block, ranges in enumerate(itertools.product(*ranges_by_axis)):
        form = forms.on(block)
        block_limits = dict(zip(limits, ranges, strict=True))
        is_crowded = form.comparison_count > 2 * FEW_COMPARISONS
        # If most shapes cross this block, they would cross its parts too.
        splitting_helped = 2 * form.comparison_count < expression.comparison_count
        if is_crowded and splitting_helped:
            yield from blocks(form, block_limits, levels - 1)
        else:
            yield form, block_limits
