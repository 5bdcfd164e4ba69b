"""Fields are integrated to their known strengths, however their shapes are written."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rbrte_mpi as rb
from rbrte_mpi.discretization.integration import integrate
from rbrte_mpi.problem.expressions.evaluation import evaluate
from rbrte_mpi.problem.expressions.intervals import enclose
from rbrte_mpi.problem.expressions.parser import parse
from rbrte_mpi.problem.expressions.tree import UNARY_FUNCTIONS

from support.problems import slab, square

LINES = np.linspace(-5, 5, 11)
R2 = "((x - 0.37)**2 + (y - 0.61)**2)"


def moments(text, names="xy", size=3):
    return integrate(parse(text, names), dict.fromkeys(names, LINES), [size] * len(names))


def strength(text, names="xy"):
    return moments(text, names).dg_coefficients[:, 0].sum()


@pytest.mark.parametrize(
    "text",
    [
        "abs(x - 1.25) < 0.05 and abs(y - 0.5) <= 0.01",
        "2*x > 2.4 and 13 > 10*x and (y - 0.5)**2 < 1e-4",
        "max(abs(x - 1.25) / 5, abs(y - 0.5)) < 0.01",
        "min(x - 1.2, 1.3 - x, y - 0.49, 0.51 - y) > 0",
        "((x - 1.2) * (x - 1.3) < 0) * (exp(-(y - 0.5)**2) > exp(-1e-4))",
        "(1 + sign(0.05 - abs(x - 1.25))) / 2 * (floor((y - 0.49) * 50) == 0)",
        "not (sqrt((x - 1.25)**2) > 0.05 or x*y < 0.49*x or y*x > 0.51*x)",
    ],
)
def test_a_box_is_exact_however_it_is_written(text):
    expected = moments("1.2 < x < 1.3 and 0.49 < y < 0.51").dg_coefficients
    np.testing.assert_allclose(moments(text).dg_coefficients, expected, rtol=0, atol=1e-13)


@pytest.mark.parametrize(
    ("text", "area"),
    [
        ("x + 0.3*y < 1.1", 61),
        ("abs(x - y - 0.3) < 0.001", 0.002 * 9.7),
        ("abs(x - 0.4) + abs(y - 0.3) < 0.07", 2 * 0.07**2),
        ("y > 0.1 and y < 2*x and x + y < 2.1", (2 - 0.05) * (1.4 - 0.1) / 2),
        ("x - floor(x) < 0.013", 1.3),
    ],
)
def test_slanted_and_repeated_edges_are_exact(text, area):
    assert strength(text) == pytest.approx(area, rel=1e-10)


@pytest.mark.parametrize("width", [3, 0.2, 0.02, 0.01, 1e-4])
@pytest.mark.parametrize(
    ("text", "factor"),
    [
        (f"{R2} < W**2", math.pi),
        (f"sqrt{R2} <= W", math.pi),
        ("(x + y - 0.7)**2 + 30*(x - y)**2 < W**2", math.pi / 2 / 30**0.5),
        (f"0.9*W**2 < {R2} < W**2", 0.1 * math.pi),
        (f"exp(-16 * {R2} / W**2)", math.pi / 16),
        (f"max(0, 1 - {R2} / W**2)", math.pi / 2),
        (f"1 - tanh(16 * {R2} / W**2)", math.pi * math.log(2) / 16),
        (f"(1 + {R2} / W**2)**-12", math.pi / 11),
    ],
)
def test_curved_and_narrow_shapes_keep_their_strength(text, factor, width):
    found = moments(text.replace("W", str(width)))
    assert found.dg_coefficients[:, 0].sum() == pytest.approx(factor * width**2, rel=1e-5)
    assert found.integration_error < 1e-3


def test_a_narrow_peak_on_a_background_and_in_one_or_three_dimensions():
    assert strength("1 + x/9 + exp(-((x - 0.3) / 1e-3)**2)", "x") == pytest.approx(
        10 + 1e-3 * math.pi**0.5, rel=1e-9
    )
    ball = strength(f"{R2} + (z - 0.5)**2 < 0.05**2", "xyz")
    assert ball == pytest.approx(4 / 3 * math.pi * 0.05**3, rel=1e-5)


@given(
    st.sampled_from([*UNARY_FUNCTIONS, "3 * ", "2**", "1 / ", "x < ", "x**2 - ", "not "]),
    st.sampled_from(["x", "x**3", "x**-2", "max(x, 1 - x)", "where(x > 0.3, x, -2)", "x**1.5"]),
    st.floats(-4, 4),
    st.floats(1e-6, 5),
)
def test_intervals_hold_every_value(outer, inner, low, width):
    expression = parse(f"{outer}({inner})", "x")
    values = evaluate(expression, {"x": np.linspace(low, low + width, 101)})
    least, largest = enclose(expression, {"x": (np.array([low]), np.array([low + width]))})
    values = values[np.isfinite(values) & (low > 0 or "1.5" not in inner)]
    assert ((least - 1e-12 <= values) & (values <= largest + 1e-12)).all()


def test_many_boxes_and_long_sums():
    random = np.random.default_rng(0)
    corners = random.integers(0, 990, (600, 2))
    covered = np.zeros((1000, 1000))
    for i, j in corners:
        covered[i : i + 9, j : j + 7] = 1
    boxes = [[i / 1e3, (i + 9) / 1e3, j / 1e3, (j + 7) / 1e3] for i, j in corners.tolist()]
    stated = square({"absorption": 1}, {"boxes": boxes, "absorption": 1, "source": 1}, cells=3)
    assert rb.solve(stated).balance["source"] == pytest.approx(covered.mean(), rel=1e-12)
    regions = [{"boxes": box, "source": 1} for box in boxes[:300]]
    same = square({"boxes": boxes[300:], "source": 1}, *regions, cells=3)
    assert rb.solve(same).balance["source"] == pytest.approx(covered.mean(), rel=1e-12)
    a, b = random.uniform(-5, 5, (2, 300)).round(4)
    steps = " + ".join(f"(x > {p})*(y > {q})" for p, q in zip(a, b, strict=True))
    assert strength(f"where(x < 9, 2*({steps}), 1)") == pytest.approx(2 * (5 - a) @ (5 - b))


def lit_slab(*regions, **tables):
    tables |= {"angles": {"polar": 16, "rule": "double-gauss"}, "boundary": {"left": {"inflow": 1}}}
    output = [{"name": "T", "kind": "leakage", "side": "right"}]
    return slab({"absorption": 0.001}, *regions, length=10, output=output, **tables)


@pytest.mark.filterwarnings("error")
def test_a_foil_and_a_moving_edge():
    foil = rb.solve(lit_slab({"where": "abs(x - 5.25) < 0.05", "absorption": 5}))
    assert foil.outputs["T"] == pytest.approx(0.110751, abs=1e-6)
    wall = lit_slab({"where": "5 < x < 5 + t", "absorption": 1}, parameters={"t": [0.5, 2]})
    found = [rb.solve(wall, [t]).outputs["T"] for t in (1.04, 1.08, 1.12, 1.16)]
    assert found == pytest.approx([0.047016, 0.044926, 0.042958, 0.041093], abs=1e-6)


def test_a_small_source_whose_radius_is_a_parameter():
    disc = {"where": "(x - 0.55)**2 + (y - 0.55)**2 < r**2", "source": 1}
    stated = square({"scattering": 1}, disc, cells=10, parameters={"r": [0.001, 0.05]})
    for r in (0.001, 0.01, 0.02):
        assert rb.solve(stated, [r]).balance["source"] == pytest.approx(math.pi * r * r, rel=1e-7)


@pytest.mark.parametrize("inflow", ["abs(y - 0.31) < 0.002", "abs(y - 0.31 - vy/9) < 0.002"])
def test_a_narrow_window_in_a_side(inflow):
    wide, narrow = (
        rb.solve(square({"absorption": 1}, boundary={"left": {"inflow": text}}, azimuthal=16))
        for text in ("1", inflow)
    )
    assert narrow.balance["inflow"] == pytest.approx(0.004 * wide.balance["inflow"], rel=1e-10)


def test_terms_that_cancel_or_overflow_on_their_own():
    mesh = {"x": [800, 801], "nx": 4}
    for source, total in (("(x - mu)**8", 0.5**8 / 9), ("exp(mu - x)", 2 * math.sinh(0.5))):
        stated = slab({"absorption": 1, "source": source}, mesh=mesh, parameters={"mu": [800, 801]})
        assert rb.solve(stated).balance["source"] == pytest.approx(total, rel=1e-9)
    assert rb.train(stated).predict([800.2]).norm == pytest.approx(rb.solve(stated, [800.2]).norm)


def test_a_field_that_cannot_be_integrated_says_so():
    with pytest.warns(rb.RbrteWarning, match="source varies too fast"):
        rb.solve(square({"absorption": 1, "source": "sin(1e5 * x * y)**2"}, cells=2))
