"""Take parameters out of the quotients in which they cancel, as t does in (t x) / t.

Such quotients come about when a length is a parameter. A profile sin(x / t) in a layer of
thickness t becomes sin((t x) / t) on the reference mesh, which would have to be interpolated. The
canonical form does not cancel factors, so it is done here, by adding up the powers of each base.
"""

from collections import Counter
from collections.abc import Mapping

from rbrte_mpi.problem.expressions.affine import normalised, separate
from rbrte_mpi.problem.expressions.tree import ZERO, Expression, add, build, multiply, number


def _count_powers(node: Expression, power: int, powers: Counter[Expression]) -> None:
    """Add to `powers` the exponent that each base has in node**power."""
    if node.operation == "*":
        for factor in node.operands:
            _count_powers(factor, power, powers)
    elif node.operation == "**" and node.operands[1].value.is_integer():
        base, exponent = node.operands
        _count_powers(base, power * int(exponent.value), powers)
    else:  # Normalised, so that 2 + 2*t cancels against 1 + t.
        constant, base = normalised(node)
        powers[number(constant)] += power
        powers[base] += power


def _with_powers_merged(theta: Expression) -> Expression:
    """An equal θ, whose products have each base once or, if it cancels, not at all."""
    if theta.operation == "+":
        return add(*map(_with_powers_merged, theta.operands))
    powers: Counter[Expression] = Counter()
    _count_powers(theta, 1, powers)
    return multiply(*[build("**", base, number(power)) for base, power in powers.items()])


def cancelled(node: Expression, parameters: Mapping[str, float]) -> Expression:
    """An expression that is equal for all values. `parameters` are as in `separate`.

    A product is rewritten only if all its parameters cancel. Any other stays as it was typed.
    """
    if node.names.isdisjoint(parameters) or node.names <= parameters.keys():
        return node
    node = build(node.operation, *[cancelled(operand, parameters) for operand in node.operands])
    may_be_quotient = node.operation == "*" and any(
        factor.operation == "**" for factor in node.operands
    )
    if not may_be_quotient:
        return node
    split = separate(node, parameters)
    thetas = [_with_powers_merged(term.theta) for term in split.terms]
    if split.rest != ZERO or any(theta.names for theta in thetas):
        return node
    pairs = zip(thetas, split.terms, strict=True)
    return add(*[multiply(theta, term.shape) for theta, term in pairs])
