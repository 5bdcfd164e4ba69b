"""Symbolic derivatives of expressions, by the sum, product and chain rules.

Jumps count as flat: a condition, `floor` and `sign` have the derivative 0, and no δ function.
"""

from rbrte_mpi.problem.expressions import tree as ex
from rbrte_mpi.problem.expressions.parser import parse
from rbrte_mpi.problem.expressions.tree import Expression, add, build, multiply, substitute

# f'(u) for each function f of one argument.
_FUNCTION_DERIVATIVES = {
    "abs": "sign(u)",
    "sqrt": "0.5/sqrt(u)",
    "exp": "exp(u)",
    "log": "1/u",
    "log10": "1/(u*log(10))",
    "sin": "cos(u)",
    "cos": "-sin(u)",
    "tan": "1/cos(u)**2",
    "asin": "1/sqrt(1 - u**2)",
    "acos": "-1/sqrt(1 - u**2)",
    "atan": "1/(1 + u**2)",
    "sinh": "cosh(u)",
    "cosh": "sinh(u)",
    "tanh": "1 - tanh(u)**2",
    "floor": "0",
    "sign": "0",
}


def derivative(node: Expression, variable: str) -> Expression:
    """The partial derivative with respect to the name `variable`."""
    if variable not in node.names or node.is_condition:
        return ex.ZERO
    if node.operation == "name":
        return ex.ONE
    if node.operation == "where":
        return ex.where(node.conditions, [derivative(branch, variable) for branch in node.branches])
    slopes = [derivative(operand, variable) for operand in node.operands]
    if node.operation == "+":
        return add(*slopes)
    if node.operation == "*":
        return _product_rule(node.operands, slopes)
    if node.operation == "**":
        return _power_rule(node, *slopes)
    if node.operation in ("min", "max"):  # The slope of the first operand that is the extreme one.
        is_extreme = [build("==", operand, node) for operand in node.operands]
        return ex.where(is_extreme, [*slopes, ex.ZERO])
    outer_slope = parse(_FUNCTION_DERIVATIVES[node.operation], ["u"])
    return multiply(substitute(outer_slope, {"u": node.operands[0]}), slopes[0])


def _product_rule(factors: tuple[Expression, ...], slopes: list[Expression]) -> Expression:
    """The sum of each factor's slope times all the other factors."""
    terms = []
    for index, slope in enumerate(slopes):
        terms.append(multiply(slope, *factors[:index], *factors[index + 1 :]))
    return add(*terms)


def _power_rule(
    power: Expression, base_slope: Expression, exponent_slope: Expression
) -> Expression:
    """(b**e)' = e b**(e - 1) b' + b**e log(b) e'."""
    base, exponent = power.operands
    lowered_power = build("**", base, add(exponent, ex.MINUS_ONE))
    through_base = multiply(exponent, lowered_power, base_slope)
    if exponent_slope == ex.ZERO:  # The base may then be negative, and have no logarithm.
        return through_base
    return add(through_base, multiply(power, build("log", base), exponent_slope))
