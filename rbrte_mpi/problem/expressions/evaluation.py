"""Values of expressions on arrays."""

from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from functools import reduce
from typing import Any

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.problem.expressions.tree import ASSOCIATIVE, LOGIC, OPERATIONS, Expression

_MANY = 8  # Expressions, from which it pays to look for what they share.


def _value(node: Expression, variables: Mapping[str, Any], as_condition: bool = False) -> Any:
    if node.operation == "name" or node.text in variables:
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


def _shared_factors(expressions: Sequence[Expression]) -> list[Expression]:
    """Those of several products, as the θ's of a beam or a phase function have."""
    counts = Counter(part for x in expressions if x.operation == "*" for part in x.operands)
    return [part for part, count in counts.items() if count > 1 and part.operands]


def tabulate(expressions: Sequence[Expression], names: Sequence[str], points: Floats) -> Floats:
    """Each expression at each row of `points` (n, len(names)), as (n, len(expressions))."""
    variables = dict(zip(names, np.ascontiguousarray(points.T), strict=True))
    table = np.empty((len(expressions), len(points)))
    # Most θ's are a name or a number. Setting NumPy's error state would outlast those.
    compound = [x for x in expressions if x.operands]
    with np.errstate(all="ignore") if compound else nullcontext():
        for factor in _shared_factors(compound) if len(compound) > _MANY else ():
            variables[factor.text] = _value(factor, variables)
        for row, expression in enumerate(expressions):
            table[row] = _value(expression, variables)
    return table.T
