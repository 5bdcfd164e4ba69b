"""Take parameters out of the quotients in which they cancel, as t does in (t x) / t."""

from collections import Counter
from collections.abc import Mapping

from rbrte_mpi.problem.expressions.affine import normalised, separate
from rbrte_mpi.problem.expressions.tree import ZERO, Expression, add, build, multiply, number


def _collect_powers(node: Expression, power: int, powers: Counter[Expression]) -> None:
    if node.operation == "*":
        for factor in node.operands:
            _collect_powers(factor, power, powers)
    elif node.operation == "**" and node.operands[1].value.is_integer():
        _collect_powers(node.operands[0], power * int(node.operands[1].value), powers)
    else:
        size, base = normalised(node)
        powers[number(size)] += power
        powers[base] += power


def _reduced(theta: Expression) -> Expression:
    """With each base raised to one power."""
    if theta.operation == "+":
        return add(*map(_reduced, theta.operands))
    powers: Counter[Expression] = Counter()
    _collect_powers(theta, 1, powers)
    return multiply(*(build("**", base, number(power)) for base, power in powers.items()))


def cancelled(node: Expression, parameters: Mapping[str, float]) -> Expression:
    """An equal expression, for all values. `parameters` are as in `separate`."""
    if node.names.isdisjoint(parameters) or node.names <= parameters.keys():
        return node
    node = build(node.operation, *(cancelled(x, parameters) for x in node.operands))
    if node.operation != "*" or not any(x.operation == "**" for x in node.operands):
        return node
    split = separate(node, parameters)
    terms = [(_reduced(theta), shape) for theta, shape in split.terms]
    if split.rest != ZERO or any(theta.names for theta, _ in terms):
        return node
    return add(*(multiply(*term) for term in terms))
