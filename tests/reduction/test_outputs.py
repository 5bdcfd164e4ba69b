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
# The same shield at a small part of the cost. Its detector reads as little.
COARSE_DEEP = DEEP | {
    "mesh": {"x": [0, 1, 11, 21, 22], "nx": [2, 15, 15, 2]},
    "angles": {"polar": 4},
}
LEAKAGE = {
    "boundary": {"left": {"inflow": 1}},
    "output": [{"name": "T", "kind": "leakage", "side": "right"}],
}


def trained_without_warnings(stated):
    with warnings.catch_warnings(action="error"):
        return rb.train(stated | {"training": {"goal": "outputs"}})


@pytest.fixture(scope="module")
def deep():
    return trained_without_warnings(COARSE_DEEP)


def assert_the_detector_is_resolved(model):
    assert model.stopped_by == "output_tolerance"
    assert max(model.dimension, model.adjoint_dimension) <= 46
    prediction = model.predict(box_points(model, 3000))
    assert (prediction.output_bounds["far"] <= 1.05e-3 * prediction.outputs["far"]).all()

    point = [0.7, 1.1, 0.4]
    exact = rb.solve(model.problem, point).outputs
    assert exact["far"] < 1e-12
    assert model.predict(point).outputs["far"][0] == pytest.approx(exact["far"], rel=1e-5, abs=0)


def test_a_detector_behind_a_thick_shield(deep):
    assert_the_detector_is_resolved(deep)


@pytest.mark.slow
def test_a_detector_behind_a_thick_shield_on_a_fine_mesh():
    model = trained_without_warnings(DEEP)
    assert_the_detector_is_resolved(model)
    far = model.predict([0.7, 1.1, 0.4]).outputs["far"][0]
    assert far == pytest.approx(5.791160e-13, rel=1e-5, abs=0)
    quantiles = rb.uq(model, 4096)["outputs"]["far"]["quantiles"]
    assert quantiles["0.05"] == pytest.approx(3.5e-16, rel=0.05, abs=0)
    exact = rb.solve(DEEP, [0.7, 1.1, 0.4]).outputs
    data = {name: (value, 1e-3 * value) for name, value in exact.items()}
    assert rb.calibrate(model, data)["chi_square"] < 1e-4


def test_gradients_and_smaller_dimensions_of_a_corrected_output(deep):
    def exact_far(point):
        return rb.solve(deep.problem, point).outputs["far"]

    point = np.array([1.2, 1.1, 0.3])
    step = np.array([1e-5, 0, 0])
    slope = (exact_far(point + step) - exact_far(point - step)) / 2e-5
    assert deep.predict(point).gradients["far"]["inner"][0] == pytest.approx(slope, rel=1e-4, abs=0)
    with pytest.warns(rb.RbrteWarning, match="cannot resolve 'far' at 1 of 1 point"):
        truncated = deep.predict(point, 8)
        error = abs(truncated.outputs["far"][0] - exact_far(point))
        assert error <= truncated.output_bounds["far"][0]


def test_a_model_that_cannot_tell_says_so_everywhere():
    training = {"output_tolerance": 0, "max_dimension": 20, "points": 5}
    with pytest.warns(rb.RbrteWarning, match=r"cannot resolve 'far' at [\d,]+ of"):
        model = rb.train(COARSE_DEEP | {"training": training})
    with pytest.warns(rb.RbrteWarning, match="'far'.*5% quantile.*only the model's noise"):
        statistics = rb.uq(model, 256)["outputs"]
    assert set(statistics["far"]["sobol_first"].values()) == {None}
    data = {"far": (5e-13, 1e-14), "near": (1.2, 0.1)}
    with pytest.warns(rb.RbrteWarning, match="cannot resolve 'far' at the fit"):
        assert not rb.calibrate(model, data, starts=1)["identifiable"]


def test_a_tolerance_out_of_reach_is_reported():
    training = {"goal": "outputs", "max_dimension": 3, "points": 5}
    message = "'far' misses its tolerance of 0.001 .* Raise training.max_dimension"
    with pytest.warns(rb.RbrteWarning, match=message):
        model = rb.train(COARSE_DEEP | {"training": training})
    assert not model.outputs["far"]["met"] and model.outputs["far"]["reached"] > 1


@pytest.mark.filterwarnings("ignore::rbrte_mpi.RbrteWarning")
@pytest.mark.parametrize("seed", quick_first(1, range(6)))
def test_bounds_against_a_separate_solver_down_to_1e_18(seed):
    """Four random layers, with detectors at five depths, and the model at three dimensions."""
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


@pytest.mark.parametrize("count", quick_first(1, [10, 300]))
def test_outputs_that_are_zero_change_sign_or_come_in_hundreds(count):
    outputs = [{"name": f"p{n}", "kind": "point", "at": n / count} for n in range(count)]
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


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*'T'")
@pytest.mark.parametrize("scale", [{}, {"scale": "log"}])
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


def test_the_fields_tolerance_holds_over_five_decades():
    stated = slab(
        {"scattering": 1, "absorption": "a"},
        length=20,
        cells=20,
        parameters={"a": [0.001, 100]},
        boundary=LEAKAGE["boundary"],
        training={"tolerance": 1e-4},
    )
    model = rb.train(stated)
    prediction = model.predict(np.geomspace(0.001, 100, 500))
    assert (prediction.error_bound <= 1e-4 * prediction.norm).all()
    assert model.history[0]["parameters"]["a"] == pytest.approx(50.0005)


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
