"""Energy groups and fission."""

import numpy as np
import pytest

import rbrte_mpi as rb

from support.general import solve_general
from support.infinite_medium import MIRRORS
from support.problems import box_points, slab, square

# The example "dose" has the seven-group cross sections of the C5G7 benchmark.
C5G7 = {region["name"]: region for region in rb.load_problem("dose").to_dict()["region"]}


def c5g7(name, **keys):
    """A region with only the cross sections of that example's region, and these keys."""
    names = ("total", "scattering", "nu_fission", "chi")
    return {key: value for key, value in C5G7[name].items() if key in names} | keys


def test_c5g7_against_the_plain_matrix():
    def material(x, y):
        is_fuel = x < 5 and y < 5
        table = C5G7["fuel" if is_fuel else "water"]
        moments = [table["scattering"], np.zeros((7, 7))]
        production = np.zeros((7, 7))
        source = np.zeros(7)
        if is_fuel:
            production = np.outer(table["nu_fission"], table["chi"])
            source[0] = 1
        return table["total"], moments, production, source

    regions = c5g7("water"), c5g7("fuel", boxes=[0, 5, 0, 5], source={1: 1})
    stated = square(*regions, azimuthal=4, groups=7, boundary={"left": "reflecting"})
    stated["mesh"] = {"x": [0, 10], "nx": 4, "y": [0, 10], "ny": 2}
    edges = [np.linspace(0, 10, 5), np.linspace(0, 10, 3)]
    integrals, _ = solve_general(edges, 1, stated["angles"], 0, material, stated["boundary"])
    solution = rb.solve(stated)
    cell_area = 2.5 * 5
    cell_means = solution.scalar_flux.reshape(7, -1)
    np.testing.assert_allclose(cell_area * cell_means, integrals, rtol=1e-10)
    assert solution.balance["fission"] > 0
    assert solution.balance["error"] < 1e-10


def test_upscatter_is_accelerated():
    stated = slab(c5g7("water", source={1: 1}), length=50, cells=100, polar=8, groups=7)
    assert rb.solve(stated).sweeps <= 30


def test_one_group_is_the_same_but_for_its_axis():
    stated = slab({"scattering": 2, "absorption": "x", "source": 1})
    np.testing.assert_array_equal(
        rb.solve(stated | {"groups": 1}).scalar_flux[0], rb.solve(stated).scalar_flux
    )


def test_a_far_output_converges_in_every_group():
    region = {"absorption": [2, 2.5], "scattering": [[0.5, 0.5], [0.1, 1]]}
    outputs = [{"name": str(g), "kind": "leakage", "side": "right", "groups": g} for g in (1, 2)]
    stated = slab(
        region,
        length=20,
        cells=100,
        groups=2,
        boundary={"left": {"inflow": {1: 1}}},
        output=outputs,
    )
    iterated = rb.solve(stated | {"solver": {"method": "gmres"}}).outputs
    direct = rb.solve(stated | {"solver": {"method": "direct"}}).outputs
    assert iterated == pytest.approx(direct, rel=1e-6, abs=0)
    assert 0 < iterated["2"] < 1e-20


@pytest.mark.parametrize("groups", [1, 2])
def test_an_infinite_medium_up_to_criticality_and_beyond(groups):
    region = {
        "absorption": 1,
        "scattering": 2,
        "nu_fission": "k",
        "source": 1,
        "chi": [1 / groups] * groups,
    }
    stated = slab(region, groups=groups, parameters={"k": [0.1, 1.3]}, boundary=MIRRORS)
    np.testing.assert_allclose(rb.solve(stated, [0.999]).scalar_flux, 1000, rtol=1e-8)
    for k in (1, 1.25):
        with pytest.raises(rb.InputError, match=f"supercritical, with k of about {k:.4f}"):
            rb.solve(stated, [k])
    with pytest.raises(rb.InputError, match=r"at k=1.3: the system is critical"):
        rb.train(stated)


def test_the_critical_slab_of_sood_forster_and_parsons():
    """Their Pu-239 (a) slab has a critical half thickness of 1.853722 cm."""
    region = {"total": 0.3264, "scattering": 0.225216, "nu_fission": 3.24 * 0.0816, "source": 1}
    stated = slab(region, parameters={"t": [1, 2]}, boundary={"left": "reflecting"})
    stated |= {
        "mesh": {"x": [0, "t"], "nx": 20, "degree": 2},
        "angles": {"polar": 32, "rule": "double-gauss"},
    }
    assert rb.solve(stated, [1.853]).scalar_flux.min() > 1e3
    with pytest.raises(rb.InputError, match=r"k of about 1\.000"):
        rb.solve(stated, [1.8545])


def test_training_finds_a_critical_point_inside_the_range():
    region = {"absorption": 1, "nu_fission": "1.1 * exp(-30 * (p - 0.3)**2)", "source": 1}
    with pytest.raises(rb.InputError, match=r"at p=0\.[23].*critical"):
        rb.train(slab(region, cells=2, parameters={"p": [0, 1]}, boundary=MIRRORS))


def test_a_certified_model_with_densities_and_fission():
    regions = c5g7("water", density="w"), c5g7("fuel", boxes=[0, 8], source={1: 1}, density="f")
    output = [{"name": "dose", "boxes": [28, 30], "weights": [30, 9, 1, 1, 1, 1, 1]}]
    stated = slab(
        *regions,
        length=30,
        cells=15,
        groups=7,
        parameters={"w": [0.8, 1.2], "f": [0.8, 1.2]},
        output=output,
    )
    model = rb.train(stated | {"training": {"goal": "outputs"}})
    report = rb.validate(model, parameters=box_points(model, 2))
    assert len(model._record.reduced.operator_thetas) == 3  # Streaming, and each density.
    assert report["smallest_effectivity"] >= 1
    dose = report["outputs"]["dose"]
    assert dose["relative_error"] <= dose["relative_bound"] <= 1e-3


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"total": [1, 2, 3]}, "3 values for 2 group"),
        ({"source": {3: 1}}, "'3' is not a group from 1 to 2"),
        (
            {"total": 1, "scattering": [[1.1, 0.1], [0, 1]]},
            "total minus scattering within group 1: is negative",
        ),
        ({"scattering": [[1, -1], [0, 1]]}, "scattering from group 1 to 2: is negative"),
        ({"nu_fission": 0.1}, "chi: this key is required"),
        ({"nu_fission": 0.1, "chi": 1}, "must sum to 1"),
        ({"material": "water"}, "needs the key library"),
    ],
)
def test_refusals(keys, cause):
    with pytest.raises(rb.InputError, match=cause):
        rb.load_problem(slab(keys, groups=2))
