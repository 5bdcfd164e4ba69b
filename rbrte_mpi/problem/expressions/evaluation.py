"""The values of expressions on arrays, by walking the tree with NumPy's functions.

Every prediction of a reduced model evaluates its θ's here, so each Python call counts.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from functools import reduce
from typing import Any

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.problem.expressions.tree import ASSOCIATIVE, LOGIC, OPERATIONS, Expression

# Among more compound expressions than this, the factors that they share are evaluated once. Among
# a few, looking for those would cost more than it saves.
_FEW_EXPRESSIONS = 8


def _value(node: Expression, variables: Mapping[str, Any], as_condition: bool = False) -> Any:
    """The node's value, as a float or an array.

    `variables` holds the values of the names, and may hold those of whole subexpressions under
    their text. A condition gives 1.0 and 0.0, or booleans if it is wanted `as_condition`.

    Operands are evaluated one at a time, so that a long sum needs no more memory than a short one.
    """
    if node.operation == "name" or node.text in variables:
        return variables[node.text]
    if node.is_number:
        return node.value
    operation = node.operation
    operands = node.operands
    if operation == "where":
        # From the last case to the first, so that an earlier one overwrites a later one.
        result = _value(operands[-1], variables)
        last_condition = len(operands) - 3
        for index in range(last_condition, -1, -2):
            holds = _value(operands[index], variables, as_condition=True)
            result = np.where(holds, _value(operands[index + 1], variables), result)
        return result
    values = (_value(operand, variables, as_condition=operation in LOGIC) for operand in operands)
    function = OPERATIONS[operation]
    result = reduce(function, values) if operation in ASSOCIATIVE else function(*values)
    if node.is_condition and not as_condition:
        return result * 1.0  # As booleans, True + True would be True.
    return result


def evaluate(expression: Expression, variables: Mapping[str, Any]) -> Floats:
    """The value at `variables`, which broadcast. Undefined values come back as NaN or infinity.

    The result has the shape of only those variables that occur in the expression.
    """
    with np.errstate(all="ignore"):
        return np.asarray(_value(expression, variables), dtype=float)


def _shared_factors(expressions: Sequence[Expression]) -> list[Expression]:
    """The compound factors that recur in products, as in the θ's of a beam or a phase function."""
    counts = Counter(
        factor for product in expressions if product.operation == "*" for factor in product.operands
    )
    return [factor for factor, count in counts.items() if count > 1 and factor.operands]


def tabulate(expressions: Sequence[Expression], names: Sequence[str], points: Floats) -> Floats:
    """Each expression at each row of `points` (n, len(names)), as (n, len(expressions))."""
    variables = dict(zip(names, np.ascontiguousarray(points.T), strict=True))
    table = np.empty((len(expressions), len(points)))
    compound = [expression for expression in expressions if expression.operands]
    # Most θ's are a name or a number. Setting NumPy's error state takes longer than those do.
    with np.errstate(all="ignore") if compound else nullcontext():
        if len(compound) > _FEW_EXPRESSIONS:
            for factor in _shared_factors(compound):
                variables[factor.text] = _value(factor, variables)
        for row, expression in enumerate(expressions):
            table[row] = _value(expression, variables)
    return table.T
