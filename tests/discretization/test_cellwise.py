"""Fields that are constant in each cell skip the quadrature, and get the same coefficients."""

import numpy as np
import pytest

from rbrte_mpi import InputError
from rbrte_mpi.discretization import integration
from rbrte_mpi.discretization.cellwise import cellwise_coefficients
from rbrte_mpi.problem.expressions.parser import parse

LINES = {"x": np.linspace(0, 1, 11), "y": np.array([-1, 0, 0.25, 2]), "z": np.array([0.0, 1, 3])}


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("where(x >= 0.3 and x <= 0.7, 0.83, 0)", "x"),
        ("where(-5 < x < 0.1 or y > 0.25, -1.7, 0 > y, 3, 0.1)", "xy"),
        ("2.5 * (z > 1) * (not y < 0) + (x < 9)", "xyz"),
    ],
)
def test_the_same_coefficients_as_the_general_rule(text, names, monkeypatch):
    expression = parse(text, names)
    lines = {name: LINES[name] for name in names}
    basis_shape = [5, 3, 1][: len(names)]
    direct = cellwise_coefficients(expression, lines, basis_shape)
    monkeypatch.setattr(integration, "cellwise_coefficients", lambda *_: None)
    general = integration.integrate(expression, lines, basis_shape)
    np.testing.assert_array_equal(direct, general.dg_coefficients)
    assert general.thin_feature == (0.0, 0)


@pytest.mark.parametrize("text", ["x < 0.35", "x < 0.3 + 1e-12", "where(x < 0.3, x, 0)", "x < y"])
def test_other_fields_are_left_to_the_general_rule(text):
    assert cellwise_coefficients(parse(text, "xyz"), LINES, [2, 2, 2]) is None


def test_an_infinite_value_is_refused_with_its_place():
    with pytest.raises(InputError, match=r"is not finite at x=0\.35"):
        integration.integrate(parse("1 / (x < 0.3)", "x"), {"x": LINES["x"]}, [2])
