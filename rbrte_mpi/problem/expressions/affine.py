"""Split an expression into affine terms θ(parameters) · shape(position, direction)."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from rbrte_mpi.problem.expressions import tree as ex
from rbrte_mpi.problem.expressions.evaluation import evaluate
from rbrte_mpi.problem.expressions.tree import ONE, ZERO, Expression, add, build, multiply, number

MAX_TERMS = 256  # In one field. A product that would expand to more is interpolated instead.
_MAX_EXPANDED_POWER = 8
_LARGE_EXPONENT = 30

Term = tuple[Expression, Expression]


@dataclass(frozen=True)
class Split:
    """An expression as the sum of θ · shape over `terms`, plus a `rest` that does not separate."""

    terms: tuple[Term, ...] = ()
    rest: Expression = ZERO


def normalised(expression: Expression) -> tuple[float, Expression]:
    """Split off a factor so that multiples of one expression, sums too, leave the same rest."""
    factor, rest = ex.coefficient(expression)
    if rest.operation != "+":
        return factor, rest
    parts = [ex.coefficient(part) for part in rest.operands]
    leading = parts[0][0]
    return factor * leading, add(*(multiply(number(c / leading), x) for c, x in parts))


class DistinctThetas:
    """Numbers θ's, and gives multiples of one θ the same number."""

    def __init__(self) -> None:
        self.thetas: list[Expression] = []
        self._known: dict[Expression, tuple[int, float]] = {}

    def find(self, theta: Expression) -> tuple[int, float]:
        """The index i and the factor c for which `theta` is c · thetas[i]."""
        factor, key = normalised(theta)
        if key not in self._known:
            self.thetas.append(ex.coefficient(theta)[1])
            self._known[key] = len(self.thetas) - 1, normalised(self.thetas[-1])[0]
        index, own_factor = self._known[key]
        return index, factor / own_factor


def _merge_first(pairs: Iterable[Term]) -> list[Term]:
    """Add up the second members of pairs whose first members are multiples of each other."""
    distinct = DistinctThetas()
    groups: dict[int, list[Expression]] = {}
    for first, second in pairs:
        if ZERO not in (first, second):
            index, factor = distinct.find(first)
            groups.setdefault(index, []).append(multiply(number(factor), second))
    merged = [(distinct.thetas[index], add(*group)) for index, group in groups.items()]
    return [pair for pair in merged if pair[1] != ZERO]


def _collect(terms: Iterable[Term]) -> tuple[Term, ...]:
    by_shape = _merge_first((shape, theta) for theta, shape in terms)
    return tuple(_merge_first((theta, shape) for shape, theta in by_shape))


def _total(split: Split) -> Expression:
    return add(*(multiply(*term) for term in split.terms), split.rest)


def _product(left: Split, right: Split) -> Split:
    if len(left.terms) * len(right.terms) > MAX_TERMS:
        return Split(rest=multiply(_total(left), _total(right)))
    terms = [(multiply(a, b), multiply(s, t)) for a, s in left.terms for b, t in right.terms]
    rest = add(multiply(left.rest, _total(right)), multiply(_total(Split(left.terms)), right.rest))
    return Split(_collect(terms), rest)


def _power(node: Expression, parameters: Mapping[str, float]) -> Split:
    base = separate(node.operands[0], parameters)
    exponent = number(0.5) if node.operation == "sqrt" else node.operands[1]
    if not exponent.is_number or base.rest != ZERO:
        return Split(rest=node)
    is_whole = exponent.value.is_integer()
    if len(base.terms) == 1:
        theta, shape = (part if is_whole else build("abs", part) for part in base.terms[0])
        return Split(((build("**", theta, exponent), build("**", shape, exponent)),))
    if not (is_whole and 1 < exponent.value <= _MAX_EXPANDED_POWER):
        return Split(rest=node)
    result = base
    for _ in range(int(exponent.value) - 1):
        result = _product(result, base)
    return result


def _exponential(node: Expression, parameters: Mapping[str, float]) -> Split:
    argument = separate(node.operands[0], parameters)
    pure_thetas = [multiply(*term) for term in argument.terms if term[1].is_number]
    pure_shapes = [multiply(*term) for term in argument.terms if term[0].is_number]
    if argument.rest != ZERO or len(pure_thetas) + len(pure_shapes) != len(argument.terms):
        return Split(rest=node)
    theta, shape = add(*pure_thetas), add(*pure_shapes)
    # In exp(mu - x) near 800, each factor on its own would leave the range of a float.
    if _LARGE_EXPONENT < abs(typical := float(evaluate(theta, parameters))) < math.inf:
        theta, shape = add(theta, number(-typical)), add(shape, number(typical))
    return Split(((build("exp", theta), build("exp", shape)),))


def _piecewise(node: Expression, parameters: Mapping[str, float]) -> Split:
    conditions = node.operands[:-1:2]
    if any(not condition.names.isdisjoint(parameters) for condition in conditions):
        return Split(rest=node)
    branches = [separate(value, parameters) for value in (*node.operands[1::2], node.operands[-1])]

    def select(values: list[Expression]) -> Expression:
        pairs = zip(conditions, values, strict=False)
        return build("where", *(part for pair in pairs for part in pair), values[-1])

    distinct = DistinctThetas()
    shapes: dict[int, list[Expression]] = {}
    for position, branch in enumerate(branches):
        for theta, shape in branch.terms:
            index, factor = distinct.find(theta)
            by_branch = shapes.setdefault(index, [ZERO] * len(branches))
            by_branch[position] = add(by_branch[position], multiply(number(factor), shape))
    terms = tuple((distinct.thetas[index], select(values)) for index, values in shapes.items())
    return Split(terms, select([branch.rest for branch in branches]))


def separate(node: Expression, parameters: Mapping[str, float]) -> Split:
    """Split `node`. Terms whose θ's are multiples of each other are merged.

    `parameters` gives each parameter a typical value.
    """
    if node.names.isdisjoint(parameters):
        return Split(() if node == ZERO else ((ONE, node),))
    if node.names <= parameters.keys():
        return Split(((node, ONE),))
    if node.operation == "+":
        parts = [separate(operand, parameters) for operand in node.operands]
        terms = _collect(term for part in parts for term in part.terms)
        return Split(terms, add(*(part.rest for part in parts)))
    if node.operation == "*":
        result = Split(((ONE, ONE),))
        for operand in node.operands:
            result = _product(result, separate(operand, parameters))
        return result
    rules = {"**": _power, "sqrt": _power, "exp": _exponential, "where": _piecewise}
    return rules[node.operation](node, parameters) if node.operation in rules else Split(rest=node)
