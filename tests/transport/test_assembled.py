"""The solver against reference values, and against a matrix assembled from the weak form."""

import numpy as np
import pytest

import rbrte_mpi as rb

from support.assembled import assemble, directions
from support.problems import example
from support.reference import SOLUTIONS


@pytest.mark.parametrize(("name", "size", "parameters", "norm", "integral"), SOLUTIONS)
def test_reference_solutions(name, size, parameters, norm, integral):
    solution = rb.solve(example(name, size), parameters)
    assert solution.norm == pytest.approx(norm, rel=1e-8)
    assert solution.flux_integral == pytest.approx(integral, rel=1e-8)
    assert solution.balance["error"] < 2e-12


def assert_same(solution, system):
    norm, integrals = system.solve()
    assert solution.norm == pytest.approx(norm, rel=1e-10)
    means = integrals / system.integrals[:, 0]
    np.testing.assert_allclose(solution.scalar_flux.ravel(), means, atol=1e-10 * means.max())
    assert solution.balance["error"] < 1e-10


INFLOW = (
    {"inflow": "(1 + x + y) * (2 + vx - vy) / mu"},
    lambda x, y, vx, vy: (1 + x + y) * (2 + vx - vy) / 2,
)
MIRROR = "reflecting", "reflecting"
BOUNDARIES = {
    "vacuum": {},
    "inflow": dict.fromkeys(["left", "right", "bottom", "top"], INFLOW),
    "low corner": {"left": MIRROR, "bottom": MIRROR, "top": INFLOW},
    "high corner": {"right": MIRROR, "top": MIRROR, "left": INFLOW},
    "channel": {"bottom": MIRROR, "top": MIRROR, "right": INFLOW},
    "closed": dict.fromkeys(["left", "right", "bottom", "top"], MIRROR),
}


def plane_case(boundary, degree, azimuthal=6, polar=3, azimuthal_rule="equal"):
    """A graded mesh, a box that cuts cells, a slanted edge, a void, and `total`."""
    problem = {
        "parameters": {"mu": [1, 3]},
        "mesh": {"x": [0, 1, 2.5], "nx": [2, 1], "y": [-1, 0, 0.5], "ny": [1, 2], "degree": degree},
        "angles": {"azimuthal": azimuthal, "polar": polar, "azimuthal_rule": azimuthal_rule},
        "region": [
            {"scattering": "mu * (1 + x*y/4)", "absorption": 0.5, "source": "3 - x + y*y"},
            {"where": "x + y > 1.6", "total": "3 + x", "scattering": 2},
            {"boxes": [[0.2, 0.7, -0.4, 0.25]]},
        ],
        "boundary": {side: pair[0] for side, pair in BOUNDARIES[boundary].items()},
    }

    def field(outer, wedge):
        def values(x, y):
            in_void = (x > 0.2) & (x < 0.7) & (y > -0.4) & (y < 0.25)
            return np.where(in_void, 0, np.where(x + y > 1.6, wedge(x, y), outer(x, y)))

        return values

    system = assemble(
        [[0, 0.5, 1, 2.5], [-1, 0, 0.25, 0.5]],
        degree,
        directions(polar, azimuthal, azimuthal_rule),
        field(lambda x, y: 2 * (1 + x * y / 4), lambda x, y: 2),
        field(lambda x, y: 0.5, lambda x, y: 1 + x),
        field(lambda x, y: 3 - x + y * y, lambda x, y: 0),
        {side: pair[1] for side, pair in BOUNDARIES[boundary].items()},
        cuts=([0.2, 0.7, 1.1, 1.35, 1.6], [-0.4, lambda x: 1.6 - x]),
    )
    return problem, system


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("degree", range(4))
def test_plane(degree, boundary):
    problem, system = plane_case(boundary, degree, *((6, 3) if degree < 3 else (4, 2)))
    assert_same(rb.solve(problem), system)


@pytest.mark.parametrize("boundary", ["inflow", "low corner", "closed"])
def test_gauss_points_in_each_quadrant(boundary):
    problem, system = plane_case(boundary, 1, 12, 2, "gauss")
    assert_same(rb.solve(problem), system)


@pytest.mark.parametrize("boundary", ["low corner", "channel", "closed"])
@pytest.mark.parametrize(
    "solver",
    [
        {"method": "direct"},
        {"method": "gmres", "dsa": "none"},
        {"method": "gmres", "dsa": "consistent"},
        {"method": "source-iteration", "dsa": "mip"},
        {"method": "source-iteration", "dsa": "consistent"},
        {"method": "source-iteration", "dsa": "none"},
    ],
    ids=lambda solver: "-".join(solver.values()),
)
def test_every_solver(solver, boundary):
    problem, system = plane_case(boundary, 1)
    assert_same(rb.solve(problem | {"solver": solver}), system)


@pytest.mark.parametrize("method", ["direct", "gmres"])
@pytest.mark.parametrize(
    "left", [MIRROR, ({"inflow": "1 + vx"}, lambda x, vx: 1 + vx)], ids=["closed", "lit"]
)
@pytest.mark.parametrize("degree", range(4))
def test_slab(degree, left, method):
    problem = {
        "mesh": {"x": [0, 1, 3], "nx": [4, 2], "degree": degree},
        "angles": {"polar": 5},
        "region": [{"scattering": "1 + x", "source": "x"}, {"where": "x < 0.6", "absorption": 1}],
        "boundary": {"left": left[0], "right": "reflecting"},
        "solver": {"method": method},
    }
    system = assemble(
        [[0, 0.25, 0.5, 0.75, 1, 2, 3]],
        degree,
        directions(5),
        lambda x: (1 + x) * (x > 0.6),
        lambda x: x < 0.6,
        lambda x: x * (x > 0.6),
        {"left": left[1], "right": "reflecting"},
        cuts=([0.6],),
    )
    assert_same(rb.solve(problem), system)
