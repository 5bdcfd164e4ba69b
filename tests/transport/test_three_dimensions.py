"""3D, against exact solutions, 2D and another code."""

import numpy as np
import pytest

import rbrte_mpi as rb

from support import published
from support.assembled import directions
from support.problems import square
from support.tiers import quick_first


def cube(*regions, cells=4, degree=1, azimuthal=4, polar=2, **tables):
    stated = square(*regions, cells=cells, azimuthal=azimuthal, polar=polar, **tables)
    stated["mesh"] |= {"z": [0, 1], "nz": cells, "degree": degree}
    return stated


def manufactured_error(cells, degree):
    """f = exp(-k · x) / (σ_t - k · v) solves the equation with a source that is isotropic."""
    velocities, weights = directions(2, 4)
    k = np.array([0.9, -0.6, 0.4])
    shape = "exp(-0.9*x + 0.6*y - 0.4*z)"
    rho = weights @ (1 / (3 - velocities @ k))
    inflow = {"inflow": f"{shape} / (3 - 0.9*vx + 0.6*vy - 0.4*vz)"}
    region = {"total": 3, "scattering": 2, "source": f"{1 - 2 * rho} * {shape}"}
    sides = dict.fromkeys(["left", "right", "bottom", "top", "back", "front"], inflow)
    moments = rb.solve(cube(region, cells=cells, degree=degree, boundary=sides)).scalar_flux_moments
    nodes, shares = np.polynomial.legendre.leggauss(degree + 2)
    psi = np.polynomial.legendre.legvander(nodes, degree) * np.sqrt(2 * np.arange(degree + 1) + 1)
    found = np.einsum(
        "ijkabc,pa,qb,rc->ipjqkr", moments.reshape(*[cells] * 3, *[degree + 1] * 3), psi, psi, psi
    )
    places = (np.arange(cells)[:, None] + (nodes + 1) / 2) / cells
    exact = rho * np.einsum("ip,jq,kr->ipjqkr", *np.exp(-k[:, None, None] * places))
    return np.einsum("ipjqkr,p,q,r->", (found - exact) ** 2, *[shares / 2 / cells] * 3) ** 0.5


@pytest.mark.filterwarnings("ignore:the directions miss")
@pytest.mark.parametrize("degree", quick_first(2, range(3)))
def test_convergence_rates(degree):
    coarse, fine = (manufactured_error(cells, degree) for cells in (4, 8))
    assert np.log2(coarse / fine) == pytest.approx(degree + 1, abs=0.15)


def test_between_mirrors_it_is_2d():
    region = {
        "scattering": "3 + x*y",
        "phase": "rayleigh",
        "absorption": "where(x*x + y*y < 0.4, 2, 0.1)",
        "source": "x",
    }
    flat = square(region, cells=4, azimuthal=8, polar=4, boundary={"left": "reflecting"})
    thick = flat | {"mesh": flat["mesh"] | {"z": [0, 0.3, 1], "nz": 1}}
    thick["boundary"] = dict.fromkeys(["left", "back", "front"], "reflecting")
    np.testing.assert_allclose(
        rb.solve(thick).scalar_flux[..., 1], rb.solve(flat).scalar_flux, rtol=1e-6
    )


def test_three_mirrors_give_an_eighth_in_as_few_sweeps():
    region = {"scattering": 20, "absorption": 0.2, "source": 1}
    corner = rb.solve(
        cube(region, boundary=dict.fromkeys(["left", "bottom", "back"], "reflecting"))
    )
    whole = cube(region, cells=8)
    whole["mesh"] |= {axis: [-1, 1] for axis in "xyz"}
    whole = rb.solve(whole)
    np.testing.assert_allclose(corner.scalar_flux, whole.scalar_flux[4:, 4:, 4:], rtol=1e-10)
    assert corner.sweeps <= whole.sweeps + 3


def test_a_ball_keeps_its_strength():
    ball = {"where": "(x - 0.4)**2 + (y - 0.5)**2 + (z - 0.6)**2 < 0.01", "source": 1}
    assert rb.solve(cube(ball, cells=2)).balance["source"] == pytest.approx(
        4e-3 * np.pi / 3, rel=1e-4
    )


def test_opensns_cube():
    """Its directions are exact to degree 21, as these are."""
    assert published.opensn_cube(22, 11).outputs["mean"] == pytest.approx(1.01202, rel=2e-3)


def test_z_is_a_free_name_outside_3d():
    assert rb.solve(square({"source": "z"}, parameters={"z": [1, 2]})).balance[
        "source"
    ] == pytest.approx(1.5)
    with pytest.raises(rb.InputError, match="'z' is reserved"):
        rb.load_problem(cube({"source": 1}, parameters={"z": [1, 2]}))
