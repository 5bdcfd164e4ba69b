"""Sizes: mesh break points that depend on the parameters.

The reference in most tests is the same problem with the numbers written in, whose mesh is fixed.
"""

import json
import re

import numpy as np
import pytest

import rbrte_mpi as rb

from support.problems import box_points, slab, square


def wall(source="1 + x*y"):
    """A 2D room with a wall of thickness t and height h, and outputs that move with it."""
    regions = [
        {"scattering": 1, "absorption": 0.2, "source": source},
        {"name": "wall", "boxes": [[1, "1 + t", 0, "h"]], "absorption": 2, "scattering": "1 + x"},
    ]
    outputs = [
        {"name": "wall", "region": "wall"},
        {"name": "half", "boxes": [["1 + t/2", 3, 0, "h"]]},
        {"name": "probe", "kind": "point", "at": ["1 + t/3", "h/3"]},
        {"name": "through", "kind": "current", "plane": {"x": "1 + t"}, "sense": "+"},
        {"name": "heat", "kind": "absorption"},
    ]
    return square(
        *regions,
        parameters={"t": [0.5, 1.5], "h": [0.8, 1.3]},
        mesh={"x": [0, 1, "1 + t", 3], "nx": [2, 4, 2], "y": [0, "h", 2], "ny": 2},
        boundary={"left": "reflecting", "top": {"inflow": "x", "diffuse": 0.2}},
        output=outputs,
    )


def with_numbers(stated, **values):
    """The problem without parameters, with these values in place of their names."""
    text = json.dumps(stated | {"parameters": {}})
    for name, value in values.items():
        text = re.sub(rf"\b{name}\b", str(value), text)
    return json.loads(text)


@pytest.mark.parametrize("source", ["1 + x*y", "exp(-x*x - y)"])
def test_a_solve_is_that_with_the_numbers_written_in(source):
    found = rb.solve(wall(source), [0.7, 1.2])
    expected = rb.solve(with_numbers(wall(source), t=0.7, h=1.2))
    assert found.outputs == pytest.approx(expected.outputs, rel=1e-11)
    assert found.balance == pytest.approx(expected.balance, rel=1e-11, abs=1e-12)
    assert found.norm == pytest.approx(expected.norm, rel=1e-11)
    for name in ("scalar_flux_moments", "current", "angular_flux"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-11)
    np.testing.assert_allclose(found.edges[0], expected.edges[0])


def test_a_2d_model_has_bounds_gradients_and_finds_its_sizes():
    model = rb.train(wall())
    assert not model.interpolation

    report = rb.validate(model, parameters=box_points(model, 2))
    assert report["smallest_effectivity"] >= 1
    for output in report["outputs"].values():
        assert output["relative_error"] <= output["relative_bound"] <= 1e-3

    point = np.array([0.7, 1.2])
    prediction = model.predict(point)
    solution = rb.solve(model.problem, point)
    assert prediction.norm[0] == pytest.approx(solution.norm, rel=1e-4)

    step = 1e-5
    for direction, parameter in zip(np.eye(2), ("t", "h"), strict=True):
        after = rb.solve(model.problem, point + step * direction).outputs
        before = rb.solve(model.problem, point - step * direction).outputs
        for name in after:
            slope = (after[name] - before[name]) / (2 * step)
            assert prediction.gradients[name][parameter][0] == pytest.approx(slope, rel=1e-4)

    fitted = rb.calibrate(model, solution.outputs)["parameters"]
    assert fitted == pytest.approx({"t": 0.7, "h": 1.2}, rel=1e-5)


def test_a_void_in_2d_leaves_estimates():
    stated = rb.load_problem(wall(), {"region.0.absorption": 0, "training.goal": "outputs"})
    with pytest.warns(rb.RbrteWarning, match="absorption everywhere.*It gives estimates"):
        assert np.isfinite(rb.train(stated).predict([1, 1]).output_estimates["wall"][0])


# A layer of thickness t, on a mesh that does not follow it unless a test adds the break points.
LAYERS = slab(
    {"absorption": 0.001},
    {"where": "5 < x < 5 + t", "absorption": 1},
    parameters={"t": [0.5, 2]},
    boundary={"left": {"inflow": 1}},
    output=[{"name": "T", "kind": "leakage", "side": "right"}],
    length=10,
)


def test_a_condition_that_follows_the_break_points_is_exact():
    model = rb.train(LAYERS | {"mesh": {"x": [0, 5, "5 + t", 10], "nx": 5}})
    assert not model.interpolation and model.outputs["T"]["met"]
    assert rb.validate(model, 3)["smallest_effectivity"] >= 1


def test_a_condition_that_slides_through_the_cells_is_interpolated_with_advice():
    with pytest.warns(rb.RbrteWarning) as caught:
        model = rb.train(LAYERS | {"training": {"max_interpolation_terms": 5, "max_dimension": 3}})
    assert any(
        'Add the break point "5 + t" to mesh.x' in str(warning.message) for warning in caught
    )
    with pytest.warns(rb.RbrteWarning, match="gradients can be far off"):
        assert model.predict([1]).gradients


@pytest.mark.parametrize(
    "layer",
    [
        {"boxes": [5, "5 + 2*t"], "absorption": "t * exp(-(x - 5) / (2*t))"},
        {"absorption": "where(5 < x < 5 + 2*t, sin(pi * (x - 5) / t)**2, 0.1)"},
    ],
)
def test_a_profile_that_stretches_with_its_layer_is_affine(layer):
    mesh = {"x": [0, 5, "5 + 2*t", 10], "nx": 5}
    stated = LAYERS | {"mesh": mesh, "region": [{"absorption": 0.1}, layer]}
    model = rb.train(stated)
    assert not model.interpolation and model.outputs["T"]["met"]
    plain = with_numbers(stated, t=0.7)
    assert model.predict([0.7]).outputs["T"][0] == pytest.approx(rb.solve(plain).outputs["T"])


def test_two_groups_under_a_beam_have_a_bound_throughout():
    region = {
        "total": [1, 2],
        "scattering": [[0.7, 0.2], [0, 1.8]],
        "phase": {"henyey_greenstein": "g"},
    }
    stated = slab(
        region,
        length="t",
        cells=4,
        groups=2,
        parameters={"t": [1, 2], "c": [0.6, 1], "g": [0.5, 0.7]},
        boundary={"left": {"beam": [1, 0], "cosine": "c"}, "right": {"diffuse": "g"}},
        solver={"method": "direct"},
        training={"points": 3, "max_dimension": 3},
    )
    model = rb.train(stated)
    points = box_points(model, 4)
    assert np.isfinite(model.predict(points).error_bound).all()
    assert rb.validate(model, parameters=points)["smallest_effectivity"] >= 1


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"mesh.x": [0, 5, "5 + t", 6.5]}, r"5 \+ t and 6.5 meet or cross at t=1.5;"),
        ({"mesh.x": [0, 5, "5 + abs(t - 1.1)", 10]}, "meet or cross at t=1.1;"),
        ({"mesh.x": [0, 5, "5 + (t - 1.2345)**2", 10]}, "meet or cross at t=1.2345;"),
        ({"region.1.boxes": [5, "5 + t"]}, r'Add the break point "5 \+ t" to mesh.x'),
        ({"mesh.x": [0, "t", 10], "region.1.boxes": [7, 10]}, 'Add the break point "7"'),
        ({"mesh.x": [0, "x", 10]}, "mesh.x: unknown name 'x'"),
    ],
)
def test_sizes_that_cannot_be_meshed_are_refused(change, cause):
    with pytest.raises(rb.InputError, match=cause):
        rb.load_problem(LAYERS, change)


def test_an_edge_that_a_break_point_crosses_is_not_advised_as_one():
    stated = slab({"boxes": [0, 1.5], "source": 1}, parameters={"t": [1, 2]})
    with pytest.raises(rb.InputError, match="crossed by the break point t"):
        rb.load_problem(stated, {"mesh.x": [0, "t", 3]})


@pytest.mark.parametrize(
    "source", ["1 + (x / 100)**8", "exp(-x*x / t**2)", "max(0, t - 100) * exp(-x / (t + 1))"]
)
@pytest.mark.parametrize("limits", [[50, 100], [60, 60]])
@pytest.mark.filterwarnings("ignore:t = 120 is outside")
def test_no_parameter_is_lost_in_a_stretched_field(source, limits):
    """A term that is constant or zero over the range still counts at a point beyond it."""
    stated = slab({"absorption": 0.1, "source": source}, parameters={"t": limits})
    stated["mesh"]["x"] = [0, "t / 2", "t"]
    plain = with_numbers(stated, t=120)
    np.testing.assert_allclose(rb.solve(stated, [120]).scalar_flux, rb.solve(plain).scalar_flux)
