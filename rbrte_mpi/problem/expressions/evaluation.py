"""Values of expressions on arrays."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.problem.expressions.tree import LOGIC, OPERATIONS, Expression


def _value(node: Expression, variables: Mapping[str, Any], as_condition: bool = False) -> Any:
    if node.operation == "name":
        return variables[node.text]
    if node.is_number:
        return node.value
    last = len(node.operands) - 1
    is_logic, is_where = node.operation in LOGIC, node.operation == "where"
    operands = [
        _value(operand, variables, is_logic or (is_where and index % 2 == 0 and index < last))
        for index, operand in enumerate(node.operands)
    ]
    result = OPERATIONS[node.operation](*operands)
    return result * 1.0 if node.is_condition and not as_condition else result


def evaluate(expression: Expression, variables: Mapping[str, Any]) -> Floats:
    """The value at `variables`, which broadcast. Undefined values come back as NaN or infinity."""
    with np.errstate(all="ignore"):
        return np.asarray(_value(expression, variables), dtype=float)


def tabulate(expressions: Sequence[Expression], names: Sequence[str], points: Floats) -> Floats:
    """Each expression at each row of `points` (n, len(names)), as (n, len(expressions))."""
    variables = {name: points[:, column] for column, name in enumerate(names)}
    table = np.empty((len(points), len(expressions)))
    for column, expression in enumerate(expressions):
        # Most θ's are a name or a number. Setting NumPy's error state would outlast those.
        find = evaluate if expression.operands else _value
        table[:, column] = find(expression, variables)
    return table
