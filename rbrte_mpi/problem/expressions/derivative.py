"""Symbolic derivatives of expressions. Jumps count as flat."""

from rbrte_mpi.problem.expressions import tree as ex
from rbrte_mpi.problem.expressions.parser import parse
from rbrte_mpi.problem.expressions.tree import Expression, add, build, multiply, number, substitute

_SLOPES = {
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
    if variable not in node.names or node.is_condition:
        return ex.ZERO
    if node.operation == "name":
        return ex.ONE
    operands = node.operands
    slopes = [derivative(operand, variable) for operand in operands]
    if node.operation == "+":
        return add(*slopes)
    if node.operation == "*":
        return add(*(multiply(s, *operands[:i], *operands[i + 1 :]) for i, s in enumerate(slopes)))
    if node.operation == "**":
        base, exponent = operands
        by_base = multiply(exponent, build("**", base, add(exponent, number(-1))), slopes[0])
        if slopes[1] == ex.ZERO:
            return by_base
        return add(by_base, multiply(node, build("log", base), slopes[1]))
    if node.operation == "where":
        slopes[:-1:2] = operands[:-1:2]
        return build("where", *slopes)
    if node.operation in ("min", "max"):
        cases = zip((build("==", operand, node) for operand in operands), slopes, strict=True)
        return build("where", *(part for case in cases for part in case), ex.ZERO)
    return multiply(
        substitute(parse(_SLOPES[node.operation], ["u"]), {"u": operands[0]}), slopes[0]
    )
