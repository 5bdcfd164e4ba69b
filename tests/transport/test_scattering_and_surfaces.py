"""Phase functions, beams and surfaces, against published values and known limits."""

import numpy as np
import pytest

import rbrte_mpi as rb

from support import published
from support.general import fresnel
from support.problems import box_points, slab, square
from support.tiers import quick_first

FORWARD = {"henyey_greenstein": 0.8}


@pytest.mark.parametrize(
    ("name", "method"),
    [*((name, "auto") for name in published.DISORT), ("3b", "gmres"), ("6c", "source-iteration")],
)
def test_disort(name, method):
    solution, expected = published.disort(name, solver={"method": method})
    assert list(solution.outputs.values()) == pytest.approx(expected, rel=5e-6, abs=1e-14)
    assert solution.balance["error"] < 1e-10


def test_van_de_hulst():
    assert published.van_de_hulst(32).outputs == pytest.approx(
        {"R": 0.09739, "T": 0.66096}, abs=2e-5
    )


def test_giovanelli():
    solution = published.giovanelli(16)
    assert solution.outputs["R"] == pytest.approx(0.2600, abs=2e-4)
    assert solution.balance["inflow"] == pytest.approx(1) and solution.balance["error"] < 1e-10


def test_a_glass_plate_follows_snell_and_fresnel():
    glass = {"refractive_index": 1.5}
    boundary = {"left": glass | {"beam": 1, "cosine": 0.5}, "right": glass}
    found = rb.solve(
        slab(
            {"absorption": 0.3},
            cells=40,
            boundary=boundary,
            output=published.REFLECTED_AND_TRANSMITTED,
        )
    )
    r, t = fresnel(0.5, 1.5), np.exp(-0.3 / (1 - 0.75 / 1.5**2) ** 0.5)
    through = (1 - r) ** 2 * t / (1 - (r * t) ** 2)
    assert found.outputs == pytest.approx({"R": r + through * r * t, "T": through}, rel=1e-7)


def test_2d_between_mirrors_tends_to_the_slab():
    region = {"scattering": 3, "absorption": 0.3, "phase": FORWARD}
    tables = {"output": published.REFLECTED_AND_TRANSMITTED}
    sides = {"left": {"beam": 1, "cosine": 0.6}, "right": {"diffuse": 0.3, "specular": 0.2}}
    line = slab(region, cells=30, boundary=sides, **tables) | {
        "angles": {"polar": 32, "rule": "double-gauss", "order": 5}
    }
    sides = sides | {
        "left": {"beam": 1, "direction": [0.6, 0.48, 0.64]},
        "top": "reflecting",
        "bottom": "reflecting",
    }
    plane = square(region, boundary=sides, **tables) | {
        "angles": {"azimuthal": 64, "polar": 24, "order": 5}
    }
    plane["mesh"] |= {"nx": 30, "ny": 1}
    assert rb.solve(plane).outputs == pytest.approx(rb.solve(line).outputs, rel=1e-3)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"angles.order": 4}, "at most order 3; 4 needs angles.polar = 6"),
        ({"region.0.phase": {"legendre": [1, 2.1, 2.45]}}, r"factor 2l \+ 1"),
        ({"region.0.phase": {"legendre": [0.7, 0.49]}}, "must start with"),
        ({"region.0.phase": {"henyey_greenstein": "2*g"}}, "between -1 and 1, but is 1"),
        ({"region.0.phase": "mie"}, 'expected "isotropic"'),
        ({"boundary.left": {"diffuse": 0.7, "specular": "g"}}, "at most 1"),
        ({"boundary.left": {"beam": 1, "cosine": 0}}, "must be above 0"),
        ({"boundary.right": {"beam": 1, "direction": [1, 0, 0]}}, "must point inwards"),
        ({"boundary.left": {"cosine": 0.5}}, "needs the key beam"),
        ({"output": [{"name": "j", "kind": "current", "plane": {"x": 0.33}}]}, "not a mesh line"),
    ],
)
def test_refusals(change, cause):
    with pytest.raises(rb.InputError, match=cause):
        rb.load_problem(slab({"scattering": 1}, parameters={"g": [0.1, 0.9]}), change)


def test_directions_that_miss_the_critical_angle_get_a_warning():
    stated = square(
        {"scattering": 1, "source": 1}, azimuthal=4, boundary={"top": {"refractive_index": 1.4}}
    )
    with pytest.warns(rb.RbrteWarning, match="miss the critical angle of boundary.top"):
        rb.solve(stated)


@pytest.mark.parametrize("index", quick_first(1, [1.4, 1]))
def test_a_certified_model_in_g_the_albedo_and_the_cosine(index):
    region = {"scattering": 3, "absorption": 0.2, "phase": {"henyey_greenstein": "g"}}
    boundary = {
        "left": {"beam": 1, "cosine": "c", "refractive_index": index},
        "right": {"diffuse": "r"},
    }
    stated = slab(
        region,
        parameters={"g": [0.2, 0.9], "r": [0, 1], "c": [0.4, 1]},
        boundary=boundary,
        output=published.REFLECTED_AND_TRANSMITTED[:1],
    )
    model = rb.train(
        stated
        | {
            "angles": {"polar": 6, "rule": "double-gauss"},
            "training": {"goal": "outputs", "points": 5},
        }
    )
    report = rb.validate(model, parameters=box_points(model, 4))
    assert report["smallest_effectivity"] >= 1
    assert (
        report["outputs"]["R"]["relative_error"] <= report["outputs"]["R"]["relative_bound"] <= 1e-3
    )
    point, slopes = np.array([0.6, 0.3, 0.7]), model.predict([0.6, 0.3, 0.7]).gradients["R"]
    for step, slope in zip(1e-5 * np.eye(3), slopes.values(), strict=True):
        after, before = (
            rb.solve(model.problem, x).outputs["R"] for x in (point + step, point - step)
        )
        assert slope[0] == pytest.approx((after - before) / 2e-5, rel=1e-4)


@pytest.mark.filterwarnings("ignore:the directions miss")
@pytest.mark.parametrize(
    "where",
    [
        {"kind": "escape", "side": "left"},
        {"kind": "leakage"},
        {"kind": "current", "plane": {"x": 0.5}},
    ],
)
def test_parts_of_a_side_add_up_and_mirror_each_other(where):
    parts = {"all": [0, 1], "low": [0, 0.25], "middle": [0.25, 0.75], "high": [0.75, 1]}
    outputs = [where | {"name": name, "boxes": [0, 1, *ends]} for name, ends in parts.items()]
    left = {"beam": "exp(-30 * (y - 0.5)**2)", "refractive_index": 1.4}
    mirrors = {"bottom": "reflecting", "top": "reflecting"}
    stated = square(
        {"scattering": 5},
        boundary=mirrors | {"left": left},
        output=[where | {"name": "whole"}, *outputs],
    )
    whole, everything, low, middle, high = rb.solve(stated).outputs.values()
    assert whole == pytest.approx(everything) == low + middle + high
    assert low == pytest.approx(high) and 0 < 2 * low < middle
    with pytest.raises(rb.InputError, match="must end on mesh lines"):
        rb.solve(stated | {"output": [where | {"name": "R", "boxes": [0, 1, 0, 0.3]}]})


@pytest.mark.parametrize("method", ["direct", "gmres"])
def test_clear_glass_in_which_total_reflection_traps_directions(method):
    stated = slab(
        {"absorption": 0},
        boundary={"left": {"beam": 1, "refractive_index": 1.5}, "right": {"refractive_index": 1.5}},
        output=published.REFLECTED_AND_TRANSMITTED[:1],
        solver={"method": method},
    )
    assert rb.solve(stated).outputs["R"] == pytest.approx(2 * 0.04 / 1.04, rel=1e-11)
    with pytest.raises(rb.ConvergenceError, match="can neither leave nor be absorbed"):
        rb.solve(stated | {"region": [{"source": 1}]})


@pytest.mark.filterwarnings("ignore:'T' misses its tolerance")
@pytest.mark.parametrize("kind", ["diffuse", "specular"])
@pytest.mark.parametrize(
    "output", [{"kind": "escape", "side": "right"}, {"kind": "current", "plane": {"x": 1}}]
)
def test_an_output_whose_adjoint_vanishes_where_its_side_returns_all(kind, output):
    stated = slab(
        {"scattering": 1, "absorption": 0.2},
        parameters={"s": [0, 1]},
        boundary={"left": {"beam": 1}, "right": {kind: "s"}},
        output=[output | {"name": "T"}],
        training={"goal": "outputs"},
    )
    model = rb.train(stated)
    found, exact = model.predict([0.5]), rb.solve(stated, [0.5]).outputs["T"]
    assert abs(found.outputs["T"][0] - exact) <= found.output_bounds["T"][0] <= 1e-3 * exact
    assert model.outputs["T"]["met"] or output["kind"] == "current"
