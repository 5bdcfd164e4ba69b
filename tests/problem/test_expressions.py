import math

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from rbrte_mpi import InputError
from rbrte_mpi.problem.expressions.affine import separate
from rbrte_mpi.problem.expressions.derivative import derivative
from rbrte_mpi.problem.expressions.evaluation import evaluate
from rbrte_mpi.problem.expressions.parser import parse
from rbrte_mpi.problem.expressions.tree import UNARY_FUNCTIONS, ZERO

VALUES = {"a": 0.7, "b": 1.9, "x": 0.3, "y": 1.2}
PARAMETERS = {"a": 0.7, "b": 1.9}


def value(expression, **changes):
    return float(evaluate(expression, VALUES | changes))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 + 2*3 - 4/8", 6.5),
        ("-a**2", -0.49),
        ("2**-1**2", 0.5),
        ("2**3**2", 512),
        ("2^3 * x", 2.4),
        ("a - b - x", -1.5),
        ("a / b / x", 0.7 / 1.9 / 0.3),
        ("1e-3 + .5 + 2.", 2.501),
        ("0 < x < 1 and not y < 1", 1),
        ("x > 1 or y > 2", 0),
        ("(x < 1) + (y > 1)", 2),
        ("where(x > 1, log(-x), min(a, b, 2))", 0.7),
        ("cos(pi) * max(x, y)", -1.2),
    ],
)
def test_values(text, expected):
    assert value(parse(text, VALUES)) == pytest.approx(expected, rel=1e-14)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a.__class__", "found '.' at character 2"),
        ("__import__('os')", "unknown function '__import__'"),
        ("9**9**9**9", "not a finite number"),
        ("1/0", "not a finite number"),
        ("aa + 1", "did you mean 'a'"),
        ("exp(1, 2)", "one argument"),
        ("2 x", "expected an operator"),
        ("(a", "expected ')'"),
        ("", "found the end"),
        ("(" * 100 + "a" + ")" * 100, "nested more than 64"),
        ("-" * 5000 + "a", "nested more than 64"),
        ("a+" * 60_000 + "a", "longer than 100000"),
    ],
    ids=lambda text: text[:20],
)
def test_refusals(text, cause):
    with pytest.raises(InputError) as error:
        parse(text, VALUES)
    assert cause in str(error.value)


def test_a_long_sum_and_deep_nesting_within_the_limits():
    series = parse(" + ".join(f"x**{n}" for n in range(2000)), VALUES)
    assert value(series) == pytest.approx(1 / 0.7)
    horner = parse("(1 + x*" * 60 + "a" + ")" * 60, VALUES)
    assert value(derivative(horner, "a")) == pytest.approx(0.3**60)
    assert len(separate(horner, PARAMETERS).terms) == 2


def _branches(children):
    operations = {"+": float.__add__, "-": float.__sub__, "*": float.__mul__}
    functions = {"sin": math.sin, "tanh": math.tanh, "atan": math.atan, "-": float.__neg__}
    return st.one_of(
        st.builds(
            lambda o, p, q: (f"({p[0]} {o} {q[0]})", operations[o](p[1], q[1])),
            st.sampled_from(list(operations)),
            children,
            children,
        ),
        st.builds(
            lambda f, p: (f"{f}({p[0]})", functions[f](p[1])),
            st.sampled_from(list(functions)),
            children,
        ),
        st.builds(
            lambda p, q: (f"({p[0]} / (2 + cos({q[0]})))", p[1] / (2 + math.cos(q[1]))),
            children,
            children,
        ),
        st.builds(lambda p: (f"({p[0]})**2", p[1] ** 2), children),
        st.builds(lambda p, q: (f"where(x < 1, {p[0]}, {q[0]})", p[1]), children, children),
    )


# Text, with the value that plain Python arithmetic gives it.
LEAVES = st.sampled_from([*VALUES.items(), ("2", 2.0), ("0.5", 0.5), ("0", 0.0), ("1", 1.0)])
FORMULAS = st.recursive(LEAVES, _branches, max_leaves=10)


@given(FORMULAS)
def test_random_formulas_keep_their_value_when_parsed_printed_and_split(formula):
    text, expected = formula
    assume(abs(expected) < 1e4)
    expected = pytest.approx(expected, rel=1e-9, abs=1e-9)
    expression = parse(text, VALUES)
    assert value(expression) == expected
    assert value(parse(expression.text, VALUES)) == expected
    split = separate(expression, PARAMETERS)
    assert all(t.names <= set(PARAMETERS) and not s.names & set(PARAMETERS) for t, s in split.terms)
    assert sum(value(t) * value(s) for t, s in split.terms) + value(split.rest) == expected


@given(st.text("ab1.e+-*/^(),<>=& xsinor_[]'\n", max_size=30) | st.text(max_size=12))
def test_any_text_is_parsed_or_refused_cleanly(text):
    try:
        expression = parse(text, VALUES)
    except InputError as error:
        assert str(error)
    else:
        again = value(parse(expression.text, VALUES))
        assert again == pytest.approx(value(expression), nan_ok=True)


@pytest.mark.parametrize(
    "text",
    [
        *(f"{name}(a*x + 0.1)" for name in UNARY_FUNCTIONS),
        "a**b / a",
        "b**a",
        "min(a*a, b)",
        "where(x<1, a*a, b)",
    ],
)
def test_derivatives_against_finite_differences(text):
    expression = parse(text, VALUES)
    difference = (value(expression, a=0.7 + 1e-6) - value(expression, a=0.7 - 1e-6)) / 2e-6
    assert value(derivative(expression, "a")) == pytest.approx(difference, rel=1e-7, abs=1e-9)


@pytest.mark.parametrize(
    ("text", "terms"),
    [
        ("a*x + 2*a*y", 1),
        ("a*b*x + b*a", 1),
        ("(1 - 0.5*a)*x + (2 - a)*y", 1),
        ("a*(1 + x) - b*(1 + x)", 1),
        ("a + b*x", 2),
        ("(x - a)**2", 3),
        ("exp(-a - x)", 1),
        ("x / (a*y)", 1),
        ("sqrt(a*x)", 1),
    ],
)
def test_terms_are_merged(text, terms):
    expression = parse(text, VALUES)
    split = separate(expression, PARAMETERS)
    assert (len(split.terms), split.rest) == (terms, ZERO)
    assert np.isclose(sum(value(t) * value(s) for t, s in split.terms), value(expression))
