"""The full model against published values, other codes and known limits."""

import numpy as np
import pytest
from PythonicDISORT import pydisort

import rbrte_mpi as rb

from support import verification as cases
from support.problems import room, square


@pytest.mark.parametrize("degree", range(4))
@pytest.mark.parametrize("dimension", [1, 2])
def test_order_of_convergence(dimension, degree):
    assert cases.convergence_order(dimension, degree) == pytest.approx(degree + 1, abs=0.15)


def test_reed_against_warsa():
    expected = [0.0300272226915, 1.10510910806, 1.93537895189, 0.704767672301]
    assert cases.reed_points() == pytest.approx(expected, rel=1e-8)


def test_reed_against_opensn_to_every_digit():
    published = [(100.6178, 4), (0.3821562, 7), (7.670579967, 9), (0.766828429, 9)]
    for found, (value, decimals) in zip(cases.reed_integrals(), published, strict=True):
        assert round(found, decimals) == value


@pytest.mark.parametrize(
    ("layers", "polar", "expected"),
    [
        ([(32, 0.99)], 16, ["0.794559", "0.00146438"]),
        ([(0.25, 0.5), (0.25, 0.3)], 8, ["0.0929633", "0.513132"]),
    ],
)
def test_published_slabs_to_every_digit(layers, polar, expected):
    assert [
        f"{value:.6g}" for value in cases.reflection_and_transmission(layers, polar)
    ] == expected


@pytest.mark.parametrize("seed", range(6))
def test_random_slabs_against_disort(seed):
    random = np.random.default_rng(seed)
    count, polar = random.integers(1, 5), int(random.choice([4, 8, 16]))
    thickness, albedo = 10 ** random.uniform(-1, 0.7, count), random.uniform(0.05, 0.99, count)
    isotropic = np.zeros((count, polar))
    isotropic[:, 0] = 1
    _, up, down, *_ = pydisort(
        np.cumsum(thickness), albedo, polar, isotropic, 0, 0, 0, b_neg=1, only_flux=True
    )
    expected = up(0) / np.pi, down(np.cumsum(thickness)[-1])[0] / np.pi
    found = cases.reflection_and_transmission(list(zip(thickness, albedo, strict=True)), polar)
    assert found == pytest.approx(expected, rel=1e-8)


def test_azmy():
    assert cases.azmy() == pytest.approx([1.682, 4.093e-2, 1.844e-3], rel=0.03)


@pytest.mark.parametrize("epsilon", [1e-4, 1e-6])
def test_thick_diffusion_limit(epsilon):
    assert cases.diffusion_limit_error(epsilon) < 3e-3  # Bilinear elements on 20 cells err by 2e-3.


@pytest.mark.parametrize(("azimuthal", "polar"), [(8, 2), (6, 3)])
def test_a_quarter_with_reflecting_sides_equals_the_whole(azimuthal, polar):
    regions = (
        {"scattering": 3, "source": "exp(-x*x - 2*y*y)"},
        {"where": "x*x + y*y < 0.2", "absorption": 2},
    )
    sizes = {"azimuthal": azimuthal, "polar": polar}
    quarter = rb.solve(
        square(*regions, **sizes, boundary={"left": "reflecting", "bottom": "reflecting"})
    )
    whole = rb.solve(
        square(*regions, **sizes, mesh={"x": [-1, 1], "nx": 16, "y": [-1, 1], "ny": 16})
    )
    np.testing.assert_allclose(quarter.scalar_flux, whole.scalar_flux[8:, 8:], rtol=1e-10)
    assert 2 * quarter.norm == pytest.approx(whole.norm, rel=1e-11)


def test_outputs_of_an_infinite_medium():
    """The flux is source / absorption = 4 in every direction."""
    outputs = room()["output"]
    outputs[1]["region"] = outputs[2]["region"] = "block"
    medium = {"scattering": 3, "absorption": 0.5, "source": 2}
    closed = dict.fromkeys(["left", "right", "bottom", "top"], "reflecting")
    block = medium | {"name": "block", "boxes": [[0.3, 0.6, 0.2, 0.7]]}
    solution = rb.solve(square(medium, block, boundary=closed, output=outputs))
    vx, _, weights = solution.directions.T
    expected = {
        "mean": 4,
        "total": 0.6,
        "heat": 0.3,
        "probe": 4,
        "out": 4 * weights @ np.maximum(vx, 0),
    }
    assert solution.outputs == pytest.approx(expected, rel=1e-10)
    assert solution.balance == pytest.approx(
        {"source": 2, "inflow": 0, "absorption": 2, "leakage": 0, "error": 0}, abs=3e-12
    )
    np.testing.assert_allclose(solution.angular_flux[..., 0], 4, rtol=1e-10)
    np.testing.assert_allclose(solution.current, 0, atol=1e-10)


def test_outputs_and_current_of_a_pure_absorber():
    """Each direction that enters decays as exp(-x / vx)."""
    outputs = [
        {"name": "point", "kind": "point", "at": [0.333]},
        {"name": "integral", "kind": "integral", "boxes": [[0.111, 0.777]]},
        {"name": "leakage", "kind": "leakage"},
    ]
    solution = rb.solve(
        {
            "mesh": {"x": [0, 1], "nx": 100, "degree": 3},
            "angles": {"polar": 4},
            "region": [{"absorption": 1}],
            "boundary": {"left": {"inflow": "vx"}},
            "output": outputs,
        }
    )
    v, w = (part[2:] for part in np.polynomial.legendre.leggauss(4))
    entering = w / 2 * v
    expected = [
        entering @ np.exp(-0.333 / v),
        entering @ (v * (np.exp(-0.111 / v) - np.exp(-0.777 / v))),
        entering @ (v * np.exp(-1 / v)),
    ]
    assert list(solution.outputs.values()) == pytest.approx(expected, rel=1e-8)
    assert solution.current[0, 0] == pytest.approx(
        entering @ (v * v * (1 - np.exp(-0.01 / v))) / 0.01, rel=1e-8
    )
