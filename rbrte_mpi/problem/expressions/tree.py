"""Expression trees in a canonical form, so that equal expressions have equal text.

Build them with the functions here, which fold constants, collect like terms and sort operands.
"""

import math
from collections.abc import Callable, Iterator, Mapping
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
FUNCTIONS = (*UNARY_FUNCTIONS, "min", "max", "where")


# These take any number of operands, two at a time.
ASSOCIATIVE = ("+", "*", "min", "max", "and", "or")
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

PRECEDENCE = {"or": 1, "and": 2, "not": 3, **dict.fromkeys(COMPARISONS, 4), "+": 5, "*": 6, "**": 8}
NEGATION_PRECEDENCE = 7


class Expression:
    """A number, a name, or an operation on operands. Immutable; `text` parses back to it."""

    __slots__ = ("names", "operands", "operation", "size", "tests", "text", "value")

    def __init__(
        self, operation: str, operands: tuple["Expression", ...], text: str, value: float = math.nan
    ) -> None:
        self.operation = operation
        self.operands = operands
        self.text = text
        self.value = value
        own = [text] if operation == "name" else []
        self.names: frozenset[str] = frozenset(own).union(*(part.names for part in operands))
        self.size: int = 1 + sum(part.size for part in operands)  # Nodes.
        self.tests: int = (operation in COMPARISONS) + sum(part.tests for part in operands)

    @property
    def is_number(self) -> bool:
        return self.operation == "number"

    @property
    def is_condition(self) -> bool:
        return self.operation in COMPARISONS or self.operation in LOGIC

    def walk(self) -> Iterator["Expression"]:
        pending = [self]
        while pending:
            yield (node := pending.pop())
            pending.extend(node.operands)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Expression) and self.text == other.text

    def __hash__(self) -> int:
        return hash(self.text)

    def __repr__(self) -> str:
        return self.text


def number(value: float) -> Expression:
    if not math.isfinite(value):
        raise InputError("a constant part of it is not a finite number")
    value = float(value) + 0.0  # Turns -0.0 into 0.0.
    return Expression("number", (), repr(value).removesuffix(".0"), value)


def name(text: str) -> Expression:
    return Expression("name", (), text)


ZERO, ONE = number(0), number(1)


def _bracketed(operand: Expression, operation: str) -> str:
    negative = operand.is_number and operand.value < 0
    own = NEGATION_PRECEDENCE if negative else PRECEDENCE.get(operand.operation, 9)
    return f"({operand.text})" if own <= PRECEDENCE[operation] else operand.text


def _node(operation: str, operands: tuple[Expression, ...]) -> Expression:
    if operation in FUNCTIONS:
        return Expression(operation, operands, f"{operation}({', '.join(map(repr, operands))})")
    parts = [_bracketed(operand, operation) for operand in operands]
    if operation == "not":
        text = f"not {parts[0]}"
    elif operation == "+":
        text = parts[0] + "".join(f" - {p[1:]}" if p[0] == "-" else f" + {p}" for p in parts[1:])
    elif operation == "*" and parts[0] == "-1":
        text = "-" + "*".join(parts[1:])
    else:
        text = (operation if "*" in operation else f" {operation} ").join(parts)
    return Expression(operation, operands, text)


def coefficient(expression: Expression) -> tuple[float, Expression]:
    """Split off a constant factor."""
    if expression.is_number:
        return expression.value, ONE
    if expression.operation == "*" and expression.operands[0].is_number:
        return expression.operands[0].value, multiply(*expression.operands[1:])
    return 1.0, expression


def add(*terms: Expression) -> Expression:
    like_terms: dict[Expression, float] = {}
    pending = [(1.0, term) for term in reversed(terms)]
    while pending:
        outer, term = pending.pop()
        inner, rest = coefficient(term)
        if rest.operation == "+":
            pending.extend((outer * inner, part) for part in reversed(rest.operands))
        else:
            like_terms[rest] = like_terms.get(rest, 0.0) + outer * inner
    ordered = sorted(like_terms, key=lambda rest: (rest != ONE, rest.text))
    kept = tuple(multiply(number(like_terms[rest]), rest) for rest in ordered if like_terms[rest])
    return _node("+", kept) if len(kept) > 1 else kept[0] if kept else ZERO


def multiply(*factors: Expression) -> Expression:
    constant, others = 1.0, []
    for factor in factors:
        for part in factor.operands if factor.operation == "*" else (factor,):
            if part.is_number:
                constant *= part.value
            else:
                others.append(part)
    if constant == 0 or not others:
        return number(constant)
    others.sort(key=lambda part: part.text)
    kept = tuple(others) if constant == 1 else (number(constant), *others)
    return _node("*", kept) if len(kept) > 1 else kept[0]


def subtract(left: Expression, right: Expression) -> Expression:
    return add(left, multiply(number(-1), right))


def divide(left: Expression, right: Expression) -> Expression:
    return multiply(left, build("**", right, number(-1)))


def _where(operands: tuple[Expression, ...]) -> Expression:
    kept: list[Expression] = []
    otherwise = operands[-1]
    for condition, value in zip(operands[:-1:2], operands[1::2], strict=True):
        if not condition.is_number:
            kept += [condition, value]
        elif condition.value:
            otherwise = value
            break
    while kept and kept[-1] == otherwise:
        del kept[-2:]
    return _node("where", (*kept, otherwise)) if kept else otherwise


def build(operation: str, *operands: Expression) -> Expression:
    """Any operation. `where(c1, v1, c2, v2, ..., otherwise)` takes the first that holds."""
    if operation == "+":
        return add(*operands)
    if operation == "*":
        return multiply(*operands)
    if operation == "where":
        return _where(operands)
    if all(operand.is_number for operand in operands):
        function, values = OPERATIONS[operation], [operand.value for operand in operands]
        with np.errstate(all="ignore"):
            value = reduce(function, values) if operation in ASSOCIATIVE else function(*values)
        return number(float(value))
    if operation == "**" and operands[1] in (ZERO, ONE):
        return operands[0] if operands[1] == ONE else ONE
    if operation in ("and", "or") and len(operands) == 1:
        return operands[0]
    return _node(operation, operands)


def substitute(expression: Expression, values: Mapping[str, Any]) -> Expression:
    """Put numbers, or other expressions, in place of names."""
    if expression.names.isdisjoint(values):
        return expression
    if expression.operation == "name":
        value = values[expression.text]
        return value if isinstance(value, Expression) else number(value)
    if expression.operation != "where":
        return build(expression.operation, *(substitute(x, values) for x in expression.operands))
    # A branch that is not taken may have no value there.
    kept: list[Expression] = []
    *pairs, otherwise = expression.operands
    for condition, value in zip(pairs[::2], pairs[1::2], strict=True):
        condition = substitute(condition, values)
        if not condition.is_number:
            kept += [condition, substitute(value, values)]
        elif condition.value:
            otherwise = value
            break
    return build("where", *kept, substitute(otherwise, values))


def is_stepwise(expression: Expression, variable: str) -> bool:
    """Whether it is constant in `variable` between its jumps."""
    if variable not in expression.names or expression.is_condition:
        return True
    if expression.operation in ("sign", "floor"):
        return True
    return bool(expression.operands) and all(is_stepwise(x, variable) for x in expression.operands)
