"""Values of expressions on arrays."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from functools import reduce
from typing import Any

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.problem.expressions.tree import ASSOCIATIVE, LOGIC, OPERATIONS, Expression


def _value(node: Expression, variables: Mapping[str, Any], as_condition: bool = False) -> Any:
    if node.operation == "name":
        return variables[node.text]
    if node.is_number:
        return node.value
    operation, operands = node.operation, node.operands
    # Operands are taken one at a time, so that a long sum needs no more memory than a short one.
    if operation == "where":
        result = _value(operands[-1], variables)
        for index in range(len(operands) - 3, -1, -2):
            condition = _value(operands[index], variables, as_condition=True)
            result = np.where(condition, _value(operands[index + 1], variables), result)
        return result
    values = (_value(operand, variables, operation in LOGIC) for operand in operands)
    function = OPERATIONS[operation]
    result = reduce(function, values) if operation in ASSOCIATIVE else function(*values)
    return result * 1.0 if node.is_condition and not as_condition else result


def evaluate(expression: Expression, variables: Mapping[str, Any]) -> Floats:
    """The value at `variables`, which broadcast. Undefined values come back as NaN or infinity."""
    with np.errstate(all="ignore"):
        return np.asarray(_value(expression, variables), dtype=float)


def tabulate(expressions: Sequence[Expression], names: Sequence[str], points: Floats) -> Floats:
    """Each expression at each row of `points` (n, len(names)), as (n, len(expressions))."""
    variables = dict(zip(names, np.ascontiguousarray(points.T), strict=True))
    table = np.empty((len(expressions), len(points)))
    # Most θ's are a name or a number. Setting NumPy's error state would outlast those.
    with np.errstate(all="ignore") if any(x.operands for x in expressions) else nullcontext():
        for row, expression in enumerate(expressions):
            table[row] = _value(expression, variables)
    return table.T
