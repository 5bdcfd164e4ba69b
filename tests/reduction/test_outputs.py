"""Outputs to their own size: corrections, their bounds, estimates, and what is said otherwise."""

import warnings

import numpy as np
import pytest

import rbrte_mpi as rb

from support.general import solve_general
from support.problems import METHODS, box_points, picks, slab, small
from support.tiers import quick_first

DEEP = {
    "parameters": {"inner": [0.5, 1.4], "outer": [0.8, 1.4], "s": [0.1, 0.5]},
    "mesh": {"x": [0, 1, 11, 21, 22], "nx": [10, 150, 150, 10]},
    "angles": {"polar": 16},
    "boundary": {"left": "reflecting"},
    "region": [
        {"boxes": [0, 1], "absorption": 0.5, "scattering": 0.5, "source": 1},
        {"boxes": [1, 11], "absorption": "inner", "scattering": "s"},
        {"boxes": [11, 21], "absorption": "outer", "scattering": "s"},
        {"boxes": [21, 22], "absorption": 0.1},
    ],
    "output": [{"name": "near", "boxes": [0, 1]}, {"name": "far", "boxes": [21, 22]}],
}
LEAKAGE = {
    "boundary": {"left": {"inflow": 1}},
    "output": [{"name": "T", "kind": "leakage", "side": "right"}],
}


@pytest.fixture(scope="module")
def deep():
    with warnings.catch_warnings(action="error"):
        return rb.train(DEEP | {"training": {"goal": "outputs"}})


def test_a_detector_behind_a_thick_shield(deep):
    assert (
        deep.stopped_by == "output_tolerance" and max(deep.dimension, deep.adjoint_dimension) <= 46
    )
    assert deep.predict([0.7, 1.1, 0.4]).outputs["far"][0] == pytest.approx(
        5.791160e-13, rel=1e-5, abs=0
    )
    found = deep.predict(box_points(deep, 3000))
    assert (found.output_bounds["far"] <= 1.05e-3 * found.outputs["far"]).all()
    assert rb.uq(deep, 4096)["outputs"]["far"]["quantiles"]["0.05"] == pytest.approx(
        3.5e-16, rel=0.05, abs=0
    )
    data = {name: (x, 1e-3 * x) for name, x in rb.solve(DEEP, [0.7, 1.1, 0.4]).outputs.items()}
    assert rb.calibrate(deep, data)["chi_square"] < 1e-4


def test_gradients_and_smaller_dimensions_of_a_corrected_output(deep):
    point, step = np.array([1.2, 1.1, 0.3]), np.array([1e-5, 0, 0])
    after, exact, before = (
        rb.solve(DEEP, x).outputs["far"] for x in (point + step, point, point - step)
    )
    assert deep.predict(point).gradients["far"]["inner"][0] == pytest.approx(
        (after - before) / 2e-5, rel=1e-4, abs=0
    )
    with pytest.warns(rb.RbrteWarning, match="cannot resolve 'far' at 1 of 1 point"):
        found = deep.predict(point, 8)
        assert abs(found.outputs["far"][0] - exact) <= found.output_bounds["far"][0]


def test_a_model_that_cannot_tell_says_so_everywhere():
    with pytest.warns(rb.RbrteWarning, match=r"cannot resolve 'far' at [\d,]+ of"):
        model = rb.train(DEEP | {"training": {"output_tolerance": 0, "max_dimension": 20}})
    with pytest.warns(rb.RbrteWarning, match="'far'.*5% quantile.*only the model's noise"):
        statistics = rb.uq(model, 256)["outputs"]
    assert set(statistics["far"]["sobol_first"].values()) == {None}
    with pytest.warns(rb.RbrteWarning, match="cannot resolve 'far' at the fit"):
        assert not rb.calibrate(model, {"far": (5e-13, 1e-14), "near": (1.2, 0.1)})["identifiable"]


def test_a_tolerance_out_of_reach_is_reported():
    with pytest.warns(
        rb.RbrteWarning, match="'far' misses its tolerance of 0.001 .* Raise training.max_dimension"
    ):
        model = rb.train(DEEP | {"training": {"goal": "outputs", "max_dimension": 6}})
    assert not model.outputs["far"]["met"] and model.outputs["far"]["reached"] > 1


@pytest.mark.filterwarnings("ignore::rbrte_mpi.RbrteWarning")
@pytest.mark.parametrize("seed", quick_first(1, range(6)))
def test_bounds_against_a_separate_solver_down_to_1e_18(seed):
    random = np.random.default_rng(seed)
    sigmas, depths = random.uniform(0.8, 1.2, (2, 4)), [0, 12, 24, 36, 47]
    regions = [
        {
            "boxes": [8 * n, 8 * n + 8],
            "absorption": f"{a} * a",
            "scattering": f"{s} * s",
            "source": "x < 2/3",
        }
        for n, (a, s) in enumerate(sigmas.T)
    ]
    outputs = [
        {"name": str(cell), "kind": "integral", "boxes": [cell * 2 / 3, (cell + 1) * 2 / 3]}
        for cell in depths
    ]
    stated = slab(
        *regions, length=32, cells=48, parameters={"a": [0.8, 1.1], "s": [0.1, 0.6]}, output=outputs
    )
    stated |= {
        "solver": {"method": ["direct", "gmres"][seed % 2]},
        "training": {"goal": "outputs", "method": METHODS[seed % 4]},
    }
    model = rb.train(stated)
    for a, s in box_points(model, 2, seed):

        def material(x, a=a, s=s):
            absorption, scattering = sigmas[:, int(x // 8)] * [a, s]
            return [absorption + scattering], [[[scattering]], [[0]]], [[0]], [x < 2 / 3]

        exact = solve_general([np.linspace(0, 32, 49)], 1, {"polar": 4}, 0, material, {})[0][
            0, depths
        ]
        for dimension in (3, model.dimension // 2, model.dimension):
            found = model.predict([a, s], dimension)
            values, bounds = (
                np.concatenate(list(x.values())) for x in (found.outputs, found.output_bounds)
            )
            assert (np.abs(values - exact) <= bounds + 1e-13 * exact).all()
        assert (bounds <= 2e-3 * exact)[
            exact > (1e-16 if seed % 4 > 1 else 1e-6)
        ].all()  # Galerkin stalls.
    assert exact[-1] < 1e-12


def test_outputs_that_are_zero_change_sign_or_come_in_hundreds():
    outputs = [{"name": f"p{n}", "kind": "point", "at": n / 300} for n in range(300)]
    outputs += [{"name": "zero", "kind": "current", "plane": {"x": 0}, "sense": "+"}]
    outputs += [{"name": "net", "kind": "current", "plane": {"x": 0.5}}]
    region = {"scattering": "s", "absorption": 1, "source": "1 + b * (x - 0.5)"}
    with warnings.catch_warnings(action="error"):
        model = rb.train(
            slab(
                region,
                parameters={"s": [1, 4], "b": [-1, 1]},
                output=outputs,
                training={"goal": "outputs"},
            )
        )
    assert all(x["met"] for x in model.outputs.values()) and model.dimension < 20
    found, exact = model.predict([2.2, 0.3]), rb.solve(model.problem, [2.2, 0.3]).outputs
    assert all(abs(found.outputs[n][0] - x) <= found.output_bounds[n][0] for n, x in exact.items())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*no error bound")
def test_estimates_cover_the_true_errors():
    region = {"absorption": "3 / (1 + 20*(x - c)**2)", "scattering": "s"}
    model = rb.train(slab(region, cells=20, parameters={"c": [0.2, 0.8], "s": [1, 5]}, **LEAKAGE))
    points = box_points(model, 200)
    found = model.predict(points)
    exact = np.array([x["outputs"]["T"] for x in rb.solve_many(model.problem, points)])
    ratios = found.output_estimates["T"] / np.abs(found.outputs["T"] - exact)
    assert np.isnan(found.output_bounds["T"]).all() and model.outputs["T"]["met"]
    assert np.mean(ratios >= 1) >= 0.99 and np.median(ratios) <= 100


@pytest.mark.filterwarnings("ignore:.*'T'")
@pytest.mark.parametrize("scale", quick_first(1, [{}, {"scale": "log"}]))
def test_a_range_over_five_decades(scale):
    stated = slab(
        {"scattering": 1, "absorption": "a"},
        length=20,
        cells=400,
        parameters={"a": {"range": [0.001, 100]} | scale},
        **LEAKAGE,
    )
    model = rb.train(
        stated | {"angles": {"polar": 16, "rule": "double-gauss"}, "training": {"tolerance": 1e-4}}
    )
    found = model.predict(np.geomspace(0.001, 100, 500))
    assert (found.error_bound <= 1e-4 * found.norm).all()
    assert model.predict(0.1).outputs["T"][0] == pytest.approx(2.836079e-6, rel=1e-6)
    assert model.history[0]["parameters"]["a"] == pytest.approx(0.1**0.5 if scale else 50.0005)
    assert rb.calibrate(model, {"T": 2.836079e-6})["parameters"]["a"] == pytest.approx(
        0.1, rel=1e-5
    )
    upper = rb.uq(model, 1024)["outputs"]["T"]["quantiles"]["0.75"]
    assert (upper > 1e-5) == bool(scale)


@pytest.mark.slow
@pytest.mark.parametrize("batch", [2, 8])
def test_batches_need_few_more_vectors(batch):
    one, many = (rb.train(small("lattice", tolerance=1e-5, batch=count)) for count in (1, batch))
    assert many.stopped_by == "tolerance" and picks(many)[0] == picks(one)[0]
    assert many.dimension <= 1.3 * one.dimension + batch - 1


def test_a_floor_that_is_only_cancelling_weights_does_not_end_training():
    stated = slab(
        {"scattering": 100, "absorption": "a"},
        length=0.2,
        cells=40,
        polar=8,
        parameters={"a": {"range": [1e-6, 100], "scale": "log"}, "q": [1e-8, 1e8]},
        boundary={"left": {"inflow": "q"}},
        output=[{"name": "T", "kind": "leakage", "side": "right"}],
    )
    found = rb.train(stated).predict([41, 1])
    assert found.outputs["T"][0] == pytest.approx(rb.solve(stated, [41, 1]).outputs["T"], 1e-3, 0)


def test_a_tolerance_holds_within_a_hair_of_an_end():
    region = {"total": "t", "scattering": "w * t", "source": 1}
    outputs = [{"name": "T", "kind": "leakage", "side": "right"}]
    ranges = {"w": [0.9, 1], "t": [1, 1000]}
    model = rb.train(slab(region, length=4, cells=40, parameters=ranges, output=outputs))
    found = model.predict({"w": 1 - np.logspace(-9, -2, 15), "t": 1000})
    assert (found.output_bounds["T"] <= 2e-3 * found.outputs["T"]).all()
