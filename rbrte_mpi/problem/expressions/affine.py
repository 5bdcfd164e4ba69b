"""Split an expression into affine terms θ(parameters) · shape(position, direction).

A reduced model is fast because it projects each shape once, and afterwards needs only the scalar
θ's at each parameter point. The split goes up the tree, with a rule for sums, products, powers,
exponentials and `where`. What no rule separates, such as sin(mu*x), is kept as a *rest*, which
`discretization.interpolation` approximates.

Throughout, `parameters` maps the name of each parameter to a typical value.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from rbrte_mpi.problem.expressions import tree as ex
from rbrte_mpi.problem.expressions.evaluation import evaluate
from rbrte_mpi.problem.expressions.tree import ONE, ZERO, Expression, add, build, multiply, number

# In one field. Every term adds to the cost of training and of each prediction, so a product that
# would expand to more is interpolated instead.
MAX_TERMS = 256
# The highest power of a sum that is multiplied out. The higher it is, the more its terms cancel.
_MAX_EXPANDED_POWER = 8
# From here on exp(θ) is rescaled. Any value well below 709, where exp overflows, would do.
_LARGE_EXPONENT = 30


class Term(NamedTuple):
    """The product of a function of the parameters and a function of the other names."""

    theta: Expression
    shape: Expression


@dataclass(frozen=True)
class Split:
    """An expression as the sum of θ · shape over `terms`, plus a `rest` that does not separate."""

    terms: tuple[Term, ...] = ()
    rest: Expression = ZERO


def normalised(expression: Expression) -> tuple[float, Expression]:
    """A factor and a form, such that all multiples of one expression have the same form.

    A sum is scaled so that its first term has the factor 1: 2 - a gives (2, 1 - 0.5*a).
    """
    factor, rest = ex.coefficient(expression)
    if rest.operation != "+":
        return factor, rest
    leading_factor, _ = ex.coefficient(rest.operands[0])
    scaled_terms = []
    for term in rest.operands:
        term_factor, term_rest = ex.coefficient(term)
        scaled_terms.append(multiply(number(term_factor / leading_factor), term_rest))
    return factor * leading_factor, add(*scaled_terms)


class DistinctThetas:
    """Numbers θ's in the order in which they come, and gives multiples of one θ the same number.

    `thetas` holds the first that came of each, without its constant factor.
    """

    def __init__(self) -> None:
        self.thetas: list[Expression] = []
        # For each normalised form: the index in `thetas`, and what multiple of the form that θ is.
        self._by_form: dict[Expression, tuple[int, float]] = {}

    def find(self, theta: Expression) -> tuple[int, float]:
        """The index i and the factor c for which `theta` is c · thetas[i]. A new θ is added."""
        factor, form = normalised(theta)
        if form not in self._by_form:
            _, listed = ex.coefficient(theta)
            listed_factor, _ = normalised(listed)
            self._by_form[form] = (len(self.thetas), listed_factor)
            self.thetas.append(listed)
        index, listed_factor = self._by_form[form]
        return index, factor / listed_factor


def _factor_out(
    products: Iterable[tuple[Expression, Expression]],
) -> list[tuple[Expression, Expression]]:
    """Merge the products whose first factors are multiples: a·s + 2a·t becomes a·(s + 2t).

    Products that are zero, or that cancel, are dropped.
    """
    distinct = DistinctThetas()
    cofactors: dict[int, list[Expression]] = {}
    for first, second in products:
        if ZERO not in (first, second):
            index, factor = distinct.find(first)
            cofactors.setdefault(index, []).append(multiply(number(factor), second))
    merged = []
    for index, seconds in cofactors.items():
        total = add(*seconds)
        if total != ZERO:
            merged.append((distinct.thetas[index], total))
    return merged


def _merged(terms: Iterable[Term]) -> tuple[Term, ...]:
    """As few terms as merging gives: first those of one shape, and then those of one θ."""
    by_shape = _factor_out((term.shape, term.theta) for term in terms)
    by_theta = _factor_out((theta, shape) for shape, theta in by_shape)
    return tuple(map(Term._make, by_theta))


def _recombined(split: Split) -> Expression:
    """The expression that was split."""
    return add(*[multiply(term.theta, term.shape) for term in split.terms], split.rest)


def _product(left: Split, right: Split) -> Split:
    """Multiply out. With T for the terms and R for the rest, the new rest is R (T' + R') + T R'."""
    if len(left.terms) * len(right.terms) > MAX_TERMS:
        return Split(rest=multiply(_recombined(left), _recombined(right)))
    terms = [
        Term(multiply(first.theta, second.theta), multiply(first.shape, second.shape))
        for first in left.terms
        for second in right.terms
    ]
    from_left_rest = multiply(left.rest, _recombined(right))
    from_right_rest = multiply(_recombined(Split(left.terms)), right.rest)
    rest = add(from_left_rest, from_right_rest)
    return Split(_merged(terms), rest)


def _separate_power(node: Expression, parameters: Mapping[str, float]) -> Split:
    """A constant power of one term is one term. A low whole power of a sum is multiplied out."""
    base = separate(node.operands[0], parameters)
    exponent = number(0.5) if node.operation == "sqrt" else node.operands[1]
    if not exponent.is_number or base.rest != ZERO:
        return Split(rest=node)
    is_whole = exponent.value.is_integer()
    if len(base.terms) == 1:
        theta, shape = base.terms[0]
        if not is_whole:  # Both may be negative where their product has a root.
            theta = build("abs", theta)
            shape = build("abs", shape)
        term = Term(build("**", theta, exponent), build("**", shape, exponent))
        return Split((term,))
    if not (is_whole and 1 < exponent.value <= _MAX_EXPANDED_POWER):
        return Split(rest=node)
    power = base
    for _ in range(int(exponent.value) - 1):
        power = _product(power, base)
    return power


def _separate_exponential(node: Expression, parameters: Mapping[str, float]) -> Split:
    """exp(f(parameters) + g(position)) is exp(f) · exp(g). No other exponential separates."""
    argument = separate(node.operands[0], parameters)
    of_parameters = [multiply(*term) for term in argument.terms if term.shape.is_number]
    of_position = [multiply(*term) for term in argument.terms if term.theta.is_number]
    if argument.rest != ZERO or len(of_parameters) + len(of_position) != len(argument.terms):
        return Split(rest=node)
    theta_exponent = add(*of_parameters)
    shape_exponent = add(*of_position)
    # In exp(mu - x) with both near 800, each factor on its own would leave the range of a float.
    typical = float(evaluate(theta_exponent, parameters))
    if _LARGE_EXPONENT < abs(typical) < math.inf:
        theta_exponent = add(theta_exponent, number(-typical))
        shape_exponent = add(shape_exponent, number(typical))
    term = Term(build("exp", theta_exponent), build("exp", shape_exponent))
    return Split((term,))


def _separate_where(node: Expression, parameters: Mapping[str, float]) -> Split:
    """One term for each θ in any branch: where(c, a*s, b*t) is a·where(c, s, 0) + b·where(c, 0, t).

    That needs conditions without parameters. An edge that moves does not separate.
    """
    conditions = node.conditions
    if any(not condition.names.isdisjoint(parameters) for condition in conditions):
        return Split(rest=node)
    branches = [separate(branch, parameters) for branch in node.branches]
    distinct = DistinctThetas()
    shapes_of_theta: dict[int, list[Expression]] = {}  # Each has a shape for every branch.
    for branch_index, branch in enumerate(branches):
        for term in branch.terms:
            theta_index, factor = distinct.find(term.theta)
            shapes = shapes_of_theta.setdefault(theta_index, [ZERO] * len(branches))
            shapes[branch_index] = add(shapes[branch_index], multiply(number(factor), term.shape))
    terms = tuple(
        Term(distinct.thetas[theta_index], ex.where(conditions, shapes))
        for theta_index, shapes in shapes_of_theta.items()
    )
    return Split(terms, ex.where(conditions, [branch.rest for branch in branches]))


def separate(node: Expression, parameters: Mapping[str, float]) -> Split:
    """Split an expression exactly. Terms whose θ's are multiples of each other are merged.

    The typical values in `parameters` serve only to keep exponentials within range.
    """
    if node.names.isdisjoint(parameters):
        if node == ZERO:
            return Split()
        return Split((Term(theta=ONE, shape=node),))
    if node.names <= parameters.keys():
        return Split((Term(theta=node, shape=ONE),))
    if node.operation == "+":
        summands = [separate(operand, parameters) for operand in node.operands]
        terms = _merged(term for summand in summands for term in summand.terms)
        return Split(terms, add(*[summand.rest for summand in summands]))
    if node.operation == "*":
        product = Split((Term(ONE, ONE),))
        for operand in node.operands:
            product = _product(product, separate(operand, parameters))
        return product
    if node.operation in ("**", "sqrt"):
        return _separate_power(node, parameters)
    if node.operation == "exp":
        return _separate_exponential(node, parameters)
    if node.operation == "where":
        return _separate_where(node, parameters)
    return Split(rest=node)
