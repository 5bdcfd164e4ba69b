"""Expression trees in a canonical form, so that equal expressions have equal text.

Build them with the functions here, which fold constants, collect like terms and sort operands.
There is no subtraction or division in a tree: a - b is a + (-1)*b, and a / b is a * b**-1.

The text is an expression's identity. It decides equality, it orders the operands of sums and
products and so the affine terms of a model, and model files store it. It must not change.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np

from rbrte_mpi.errors import InputError

COMPARISONS: dict[str, Any] = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}
LOGIC: dict[str, Any] = {
    "and": np.logical_and,
    "or": np.logical_or,
    "not": np.logical_not,
}
UNARY_FUNCTIONS: dict[str, Any] = {
    "abs": np.abs,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "log10": np.log10,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "floor": np.floor,
    "sign": np.sign,
}
# All that is written as a call, f(a, b, ...).
FUNCTIONS = (*UNARY_FUNCTIONS, "min", "max", "where")

# These take any number of operands, and their NumPy function is applied to two at a time.
ASSOCIATIVE = ("+", "*", "min", "max", "and", "or")

# The NumPy function of each operation but `where`.
OPERATIONS: dict[str, Callable[..., Any]] = {
    **COMPARISONS,
    **LOGIC,
    **UNARY_FUNCTIONS,
    "+": np.add,
    "*": np.multiply,
    "**": np.power,
    "min": np.minimum,
    "max": np.maximum,
}

# How tightly each operator binds, in Python's order.
PRECEDENCE = {"or": 1, "and": 2, "not": 3, **dict.fromkeys(COMPARISONS, 4), "+": 5, "*": 6, "**": 8}
NEGATION_PRECEDENCE = 7  # So -a**2 is -(a**2).
_ATOM_PRECEDENCE = 9  # Names, calls and numbers without a sign never need brackets.


class Expression:
    """A number, a name, or an operation on operands. It is immutable.

    Attributes:
        operation: "number", "name", "where", or a key of `OPERATIONS`.
        operands: Empty for a number or a name. Those of a `where` are condition, value, condition,
            value, ..., and last the value where no condition holds.
        text: The canonical text, which parses back to the expression.
        value: That of a number. It is NaN for anything else, so any comparison with it fails.
        names: All the names in the tree.
        size: The number of nodes in the tree.
        comparison_count: The number of comparisons in the tree.
    """

    __slots__ = ("comparison_count", "names", "operands", "operation", "size", "text", "value")

    def __init__(
        self, operation: str, operands: tuple["Expression", ...], text: str, value: float = math.nan
    ) -> None:
        self.operation = operation
        self.operands = operands
        self.text = text
        self.value = value
        names = {text} if operation == "name" else set()
        size = 1
        comparisons = 1 if operation in COMPARISONS else 0
        for operand in operands:
            names |= operand.names
            size += operand.size
            comparisons += operand.comparison_count
        self.names: frozenset[str] = frozenset(names)
        self.size: int = size
        self.comparison_count: int = comparisons

    @property
    def is_number(self) -> bool:
        return self.operation == "number"

    @property
    def is_condition(self) -> bool:
        """Whether it is true or false. Used as a number, it is 1 or 0."""
        return self.operation in COMPARISONS or self.operation in LOGIC

    @property
    def conditions(self) -> tuple["Expression", ...]:
        """The conditions of a `where`, in order."""
        return self.operands[:-1:2]

    @property
    def branches(self) -> tuple["Expression", ...]:
        """The values of a `where`: one for each condition, and then the one where none holds."""
        return (*self.operands[1::2], self.operands[-1])

    def walk(self) -> Iterator["Expression"]:
        """Every node of the tree, each before its operands, and the last operand first."""
        pending = [self]
        while pending:
            node = pending.pop()
            yield node
            pending.extend(node.operands)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Expression) and self.text == other.text

    def __hash__(self) -> int:
        return hash(self.text)

    def __repr__(self) -> str:
        return self.text


def number(value: float) -> Expression:
    """A constant. Its text is the shortest that reads back as the same double."""
    if not math.isfinite(value):
        raise InputError("a constant part of it is not a finite number")
    value = float(value) + 0.0  # Turns -0.0 into 0.0.
    return Expression("number", (), repr(value).removesuffix(".0"), value)


def name(text: str) -> Expression:
    """A coordinate, a velocity or a parameter."""
    return Expression("name", (), text)


ZERO = number(0)
ONE = number(1)
MINUS_ONE = number(-1)


def _operand_text(operand: Expression, operation: str) -> str:
    """The operand's text, in brackets unless it binds more tightly than the operation."""
    if operand.is_number and operand.value < 0:
        precedence = NEGATION_PRECEDENCE
    else:
        precedence = PRECEDENCE.get(operand.operation, _ATOM_PRECEDENCE)
    if precedence <= PRECEDENCE[operation]:
        return f"({operand.text})"
    return operand.text


def _node(operation: str, operands: tuple[Expression, ...]) -> Expression:
    """An operation on operands that are canonical and in order already. This writes its text."""
    if operation in FUNCTIONS:
        arguments = ", ".join([operand.text for operand in operands])
        return Expression(operation, operands, f"{operation}({arguments})")
    parts = [_operand_text(operand, operation) for operand in operands]
    if operation == "not":
        text = f"not {parts[0]}"
    elif operation == "+":
        later_terms = [f" - {part[1:]}" if part[0] == "-" else f" + {part}" for part in parts[1:]]
        text = parts[0] + "".join(later_terms)
    elif operation == "*" and parts[0] == "-1":
        text = "-" + "*".join(parts[1:])
    elif operation in ("*", "**"):
        text = operation.join(parts)
    else:
        text = f" {operation} ".join(parts)
    return Expression(operation, operands, text)


def coefficient(expression: Expression) -> tuple[float, Expression]:
    """The constant factor and the rest: 3*a*b gives (3, a*b), and 3 gives (3, 1)."""
    if expression.is_number:
        return expression.value, ONE
    if expression.operation == "*" and expression.operands[0].is_number:
        return expression.operands[0].value, multiply(*expression.operands[1:])
    return 1.0, expression


def add(*terms: Expression) -> Expression:
    """The sum, with like terms collected. Its constant comes first, and the rest in text order.

    A sum among the terms is opened, also if it has a constant factor: a + 2*(a + b) is 3*a + 2*b.
    """
    factor_of: dict[Expression, float] = {}
    # A stack, so that the factors add up in the order in which they were written.
    pending = [(1.0, term) for term in reversed(terms)]
    while pending:
        outer_factor, term = pending.pop()
        inner_factor, rest = coefficient(term)
        factor = outer_factor * inner_factor
        if rest.operation == "+":
            pending.extend([(factor, part) for part in reversed(rest.operands)])
        else:
            factor_of[rest] = factor_of.get(rest, 0.0) + factor
    operands = []
    for rest in sorted(factor_of, key=lambda rest: (rest != ONE, rest.text)):
        if factor_of[rest] != 0:
            operands.append(multiply(number(factor_of[rest]), rest))
    if not operands:
        return ZERO
    if len(operands) == 1:
        return operands[0]
    return _node("+", tuple(operands))


def multiply(*factors: Expression) -> Expression:
    """The product. Its constant comes first, and the other factors in text order.

    Sums are not multiplied out, and equal factors do not become a power.
    """
    constant = 1.0
    operands = []
    for factor in factors:
        parts = factor.operands if factor.operation == "*" else (factor,)
        for part in parts:
            if part.is_number:
                constant *= part.value
            else:
                operands.append(part)
    if constant == 0 or not operands:
        return number(constant)
    operands.sort(key=lambda part: part.text)
    if constant != 1:
        operands.insert(0, number(constant))
    if len(operands) == 1:
        return operands[0]
    return _node("*", tuple(operands))


def subtract(left: Expression, right: Expression) -> Expression:
    return add(left, multiply(MINUS_ONE, right))


def divide(left: Expression, right: Expression) -> Expression:
    return multiply(left, build("**", right, MINUS_ONE))


def where(conditions: Sequence[Expression], branches: Sequence[Expression]) -> Expression:
    """The branch of the first condition that holds, or else the last branch.

    There is one branch more than there are conditions. A condition that is a number is decided
    here. Trailing cases with the same value as the last branch are dropped.
    """
    operands: list[Expression] = []
    otherwise = branches[-1]
    for condition, branch in zip(conditions, branches[:-1], strict=True):
        if not condition.is_number:
            operands += [condition, branch]
        elif condition.value != 0:
            otherwise = branch
            break
    while operands and operands[-1] == otherwise:
        del operands[-2:]
    if not operands:
        return otherwise
    return _node("where", (*operands, otherwise))


def build(operation: str, *operands: Expression) -> Expression:
    """Any operation, in canonical form. One on numbers alone becomes a number.

    `where` takes its operands as they are typed: c1, v1, c2, v2, ..., otherwise.
    """
    if operation == "+":
        return add(*operands)
    if operation == "*":
        return multiply(*operands)
    if operation == "where":
        return where(operands[:-1:2], (*operands[1::2], operands[-1]))
    if all(operand.is_number for operand in operands):
        function = OPERATIONS[operation]
        values = [operand.value for operand in operands]
        with np.errstate(all="ignore"):  # `number` refuses a result that is not finite.
            value = reduce(function, values) if operation in ASSOCIATIVE else function(*values)
        return number(float(value))
    if operation == "**":
        base, exponent = operands
        if exponent == ZERO:
            return ONE
        if exponent == ONE:
            return base
    if operation in ("and", "or") and len(operands) == 1:
        return operands[0]
    return _node(operation, operands)


def substitute(expression: Expression, values: Mapping[str, Any]) -> Expression:
    """Put numbers, or other expressions, in place of names, and simplify."""
    if expression.names.isdisjoint(values):
        return expression
    if expression.operation == "name":
        value = values[expression.text]
        return value if isinstance(value, Expression) else number(value)
    if expression.operation == "where":
        return _substitute_in_where(expression, values)
    operands = [substitute(operand, values) for operand in expression.operands]
    return build(expression.operation, *operands)


def _substitute_in_where(expression: Expression, values: Mapping[str, Any]) -> Expression:
    """Leave alone the branches that are not taken, as they may have no value there.

    An example is where(a > 0, log(a), 0) at a = -1.
    """
    conditions = []
    branches = []
    *cases, otherwise = expression.branches
    for stated_condition, branch in zip(expression.conditions, cases, strict=True):
        condition = substitute(stated_condition, values)
        if not condition.is_number:
            conditions.append(condition)
            branches.append(substitute(branch, values))
        elif condition.value != 0:
            otherwise = branch
            break
    branches.append(substitute(otherwise, values))
    return where(conditions, branches)


def is_stepwise(expression: Expression, variable: str) -> bool:
    """Whether it is constant in `variable` between its jumps."""
    if variable not in expression.names:
        return True
    if expression.is_condition or expression.operation in ("sign", "floor"):
        return True
    if expression.operation == "name":
        return False
    return all(is_stepwise(operand, variable) for operand in expression.operands)
