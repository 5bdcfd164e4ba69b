"""A field is said to vary too fast when its integral is wrong, and only then."""

import math
import warnings

import numpy as np
import pytest

import rbrte_mpi as rb
from rbrte_mpi.discretization.fields import Field
from rbrte_mpi.discretization.mesh import Mesh
from rbrte_mpi.discretization.supports import CellSupport
from rbrte_mpi.problem.expressions.parser import parse
from rbrte_mpi.problem.parameters import ParameterBox

from support.problems import square

RADIUS = "sqrt(x**2 + y**2)"
ROOT_PI = math.sqrt(math.pi)


def integral_and_warnings(text, dimension):
    """Over the box from -2 to 2 along each axis."""
    mesh = Mesh([np.linspace(-2, 2, 11)] * dimension, degree=1)
    box = ParameterBox({})
    field = Field("source", parse(text, "xyz"), box, CellSupport(mesh, mesh.basis_shape))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        means = field.dg_coefficients(box.centre)[:, 0]
    return means @ mesh.volumes, [str(warning.message) for warning in caught]


@pytest.mark.parametrize(
    ("text", "dimension", "exact"),
    [
        (f"exp(-(({RADIUS} - 1) / 0.005)**2)", 2, 2 * math.pi * 0.005 * ROOT_PI),
        (f"exp(-(({RADIUS} - 1) / 0.001)**2)", 2, 2 * math.pi * 0.001 * ROOT_PI),
        (f"({RADIUS} - 1)**2 < 1e-8", 2, 4 * math.pi * 1e-4),
        (f"1 + exp(-(({RADIUS} - 1) / 1e-8)**2)", 2, 16),
        ("exp(-400 * (sqrt(x*x + y*y + z*z) - 1)**2)", 3, 0.2 * math.pi * ROOT_PI * 1.00125),
        ("abs(x)**-0.5", 1, 4 * math.sqrt(2)),
        ("x*x - 2*x + 1 > 0", 1, 4),
    ],
)
def test_a_right_integral_gets_no_warning(text, dimension, exact):
    integral, messages = integral_and_warnings(text, dimension)
    assert integral == pytest.approx(exact, rel=1e-5)
    assert messages == []


@pytest.mark.parametrize(
    ("text", "dimension", "exact"),
    [
        (f"exp(-(({RADIUS} - 1) / 1e-4)**2)", 2, 2 * math.pi * 1e-4 * ROOT_PI),
        # No Gauss point of any rule comes near these two, so comparing rules would show nothing.
        ("exp(-((x - y - 0.13) / 1e-8)**2)", 2, 3.87e-8 * ROOT_PI),
        ("1e-14 < (x - 0.13)**2 + (y - 0.21)**2 < 2e-14", 2, 1e-14 * math.pi),
        ("sin(1e7 * x) > 0.5", 1, 4 / 3),
        ("abs(x)**-0.9", 1, 20 * 2**0.1),
    ],
)
def test_a_wrong_integral_gets_the_warning(text, dimension, exact):
    integral, messages = integral_and_warnings(text, dimension)
    assert abs(integral / exact - 1) > 1e-4
    assert len(messages) == 1
    assert messages[0].startswith("source varies too fast")


@pytest.mark.filterwarnings("error:.*varies too fast")
def test_a_ring_source_whose_radius_is_a_parameter():
    ring = "exp(-((sqrt((x - 0.5)**2 + (y - 0.5)**2) - r) / 0.002)**2)"
    stated = square({"absorption": 1, "source": ring}, cells=4, parameters={"r": [0.2, 0.4]})
    exact = 2 * math.pi * 0.3 * 0.002 * ROOT_PI
    assert rb.solve(stated, [0.3]).balance["source"] == pytest.approx(exact, rel=1e-6)
