"""Values at a limit: layers of no thickness, round-off, and g = ±1.

Any warning fails a test, so each solve here also shows that none is given.
"""

import math

import numpy as np
import pytest

import rbrte_mpi as rb

from support.problems import box_points, slab, square
from support.tiers import quick_first

pytestmark = pytest.mark.filterwarnings("error::rbrte_mpi.RbrteWarning")

ABOVE_ONE = math.nextafter(1, 2)
ESCAPES = [
    {"name": "R", "kind": "escape", "side": "left"},
    {"name": "T", "kind": "escape", "side": "right"},
]
LIT = {"boundary": {"left": {"beam": 1, "cosine": 0.6}}, "output": ESCAPES}
DIFFUSELY_LIT = {"boundary": {"left": {"inflow": 4}}, "output": ESCAPES}  # A current of 1.
HAZE = {"total": 1, "scattering": 0.9, "phase": {"henyey_greenstein": 0.3}}
SMOKE = {"total": 1, "scattering": 0.2}
LEFT_OUT = {"total": 50, "scattering": 10, "source": "7 + x", "phase": "rayleigh"}


def outputs(stated, overrides=None, point=None):
    return rb.solve(rb.load_problem(stated, overrides), point).outputs


def layered(breaks, counts, fillings, **tables):
    """A slab with one region for each interval."""
    regions = [
        filling | {"boxes": [start, end]}
        for filling, start, end in zip(fillings, breaks[:-1], breaks[1:], strict=True)
    ]
    return slab(*regions, **LIT, **tables) | {"mesh": {"x": breaks, "nx": counts}}


@pytest.mark.parametrize(
    ("breaks", "counts", "fillings"),
    [
        ([0, 0.3, 0.3, 1], [2, 9, 3], [HAZE, LEFT_OUT, SMOKE]),
        ([0, 0.3, 0.1 + 0.2, 1], [2, 9, 3], [HAZE, LEFT_OUT, SMOKE]),
        ([0, 0.1 + 0.2, 0.3, 1], [2, 9, 3], [HAZE, LEFT_OUT, SMOKE]),
        ([0, 0, 0, 0.3, 1], [9, 9, 2, 3], [LEFT_OUT, LEFT_OUT, HAZE, SMOKE]),
        ([0, 0.3 - (0.1 + 0.2), 0.3, 1], [9, 2, 3], [LEFT_OUT, HAZE, SMOKE]),
        ([0, 0.1 + 0.2 - 0.3, 0.3, 1], [1, 2, 3], [LEFT_OUT, HAZE, SMOKE]),
        ([0, 0.3, 1, ABOVE_ONE], [2, 3, 9], [HAZE, SMOKE, LEFT_OUT]),
    ],
)
def test_a_layer_of_no_thickness_changes_nothing(breaks, counts, fillings):
    expected = outputs(layered([0, 0.3, 1], [2, 3], [HAZE, SMOKE]))
    assert outputs(layered(breaks, counts, fillings)) == pytest.approx(expected, rel=1e-12)


def test_a_very_thin_layer_at_the_origin_is_kept():
    stated = layered([0, 1e-13, 1], 8, [{"absorption": 6e12}, {}])
    assert outputs(stated)["T"] == pytest.approx(math.exp(-1), rel=1e-4)


@pytest.mark.parametrize("same", ["0.3 * t", "0.1*t + 0.2*t", "0.3 * sqrt(t) * sqrt(t)"])
def test_equal_sizes_are_a_layer_of_no_thickness(same):
    sizes = {"parameters": {"t": [1, 2]}}
    found = layered([0, "0.3*t", same, 1], [2, 9, 3], [HAZE, LEFT_OUT, SMOKE], **sizes)
    expected = layered([0, 0.45, 1], [2, 3], [HAZE, SMOKE])
    assert outputs(found, point=[1.5]) == pytest.approx(outputs(expected), rel=1e-12)


@pytest.mark.parametrize("axes", quick_first(1, ["xy", "xyz"]))
def test_a_layer_of_no_thickness_along_the_last_axis(axes):
    last = axes[-1]
    across = [0, 1] * (len(axes) - 1)
    medium = {"total": [1, 2], "scattering": [[0.5, 0.2], [0, 1]], "source": [1, 0]}
    current = {"name": "J", "kind": "current", "plane": {last: 0.4}}
    plain = square(medium, cells=2, azimuthal=4, groups=2, output=[current])
    plain["mesh"] |= {last: [0, 0.4, 1], f"n{last}": [1, 2]}
    with_layer = plain | {
        "mesh": plain["mesh"] | {last: [0, 0.4, 0.4, 1], f"n{last}": [1, 5, 2]},
        "region": [medium, LEFT_OUT | {"boxes": [*across, 0.4, 0.4]}],
    }
    assert outputs(with_layer) == pytest.approx(outputs(plain), rel=1e-10)


def test_the_stated_problem_keeps_its_empty_layer():
    stated = layered([0, 0.3, 0.3, 1], 2, [HAZE, LEFT_OUT, SMOKE])
    problem = rb.load_problem(stated, {"mesh.nx": [4, 5, 6]})
    assert problem.to_dict()["mesh"] == {"x": [0, 0.3, 0.3, 1], "nx": [4, 5, 6], "degree": 1}
    assert problem.geometry.cell_counts == [[4, 6]]
    with pytest.raises(rb.InputError, match="2 counts for the 3 interval"):
        rb.load_problem(stated, {"mesh.nx": [4, 6]})


def test_a_stored_model_with_an_empty_layer():
    fillings = [HAZE, LEFT_OUT | {"total": "50 * t"}, SMOKE]
    tables = {"parameters": {"t": [0.2, 0.4]}, "training": {"points": 9}}
    rb.train(layered([0, "t", "t", 1], [2, 9, 3], fillings, **tables), output="model.h5")
    predicted = rb.load_model("model.h5").predict([0.3]).outputs
    for name, value in outputs(layered([0, 0.3, 1], [2, 3], [HAZE, SMOKE])).items():
        assert predicted[name][0] == pytest.approx(value, rel=1e-6)


def test_an_empty_box_among_others_adds_nothing():
    def mean_over(boxes):
        region = HAZE | {"source": 1, "boxes": boxes}
        return outputs(slab(region, output=[{"name": "mean", "boxes": boxes}]))

    assert mean_over([[0.7, 0.7], [0, 0.5]]) == mean_over([[0, 0.5]])


def test_a_box_given_by_its_corners_does_not_vanish_quietly():
    with pytest.warns(rb.RbrteWarning, match=r"is empty.*form \[x0, x1, y0, y1\]"):
        rb.load_problem(square(HAZE, SMOKE | {"boxes": [0, 0, 0.5, 0.5]}))


@pytest.mark.parametrize(
    ("key", "rounded", "exact"),
    [
        ("boundary.left.cosine", ABOVE_ONE, 1),
        ("boundary.right.diffuse", ABOVE_ONE, 1),
        ("boundary.right.specular", ABOVE_ONE, 1),
        ("boundary.right.specular", -1e-17, 0),
        (
            "boundary.right",
            {"specular": 0.5, "diffuse": 0.5 + 1e-14},
            {"specular": 0.5, "diffuse": 0.5},
        ),
        ("region.0.phase", {"henyey_greenstein": ABOVE_ONE}, {"henyey_greenstein": 1}),
        ("region.0.phase", {"legendre": [1, 1, ABOVE_ONE, 1, 1]}, {"henyey_greenstein": 1}),
        ("region.0.boxes", [-1e-17, ABOVE_ONE], [0, 1]),
        (
            "output.1",
            {"name": "T", "kind": "point", "at": ABOVE_ONE},
            {"name": "T", "kind": "point", "at": 1},
        ),
    ],
)
def test_round_off_at_a_limit_is_clipped(key, rounded, exact):
    stated = slab(HAZE, **LIT)
    assert outputs(stated, {key: rounded}) == outputs(stated, {key: exact})


def test_an_albedo_above_one_by_round_off_absorbs_nothing():
    stated = slab({"total": 1, "scattering": ABOVE_ONE}, **LIT)
    assert rb.solve(stated).balance["absorption"] == 0


def test_round_off_at_the_end_of_a_range_is_clipped():
    parameters = {"a": {"range": [0, 1], "default": -1e-17}, "b": [0.1 + 0.2, 0.3]}
    stated = slab({"absorption": "sqrt(a) + b"}, parameters=parameters, **LIT)
    problem = rb.load_problem(stated, {"training.first": [-1e-17, 0.1 + 0.2]})
    assert problem.box.defaults == {"a": 0}
    assert problem.box.width.tolist() == [1, 0]
    assert problem.file.training.first[0] == 0


@pytest.mark.parametrize("scale", [1.00002, 0.9995])
def test_a_first_moment_near_one_scales_the_list(scale):
    stated = slab(HAZE, parameters={"g": [0, 0.5]}, **LIT)
    scaled = {"region.0.phase": {"legendre": [scale, f"{scale} * g", scale * 0.2]}}
    plain = {"region.0.phase": {"legendre": [1, "g", 0.2]}}
    assert outputs(stated, scaled, [0.4]) == pytest.approx(outputs(stated, plain, [0.4]), rel=1e-13)


def scatterer(g, **tables):
    region = {"scattering": 2, "absorption": 0.2, "phase": {"henyey_greenstein": g}}
    return slab(region, **tables)


def rod(cosine):
    """R and T of `scatterer(-1)`, where a direction trades particles with its reverse alone."""
    scattering, total = 2, 2.2
    rate = math.sqrt(total**2 - scattering**2)
    depth = rate / cosine
    denominator = rate * np.cosh(depth) + total * np.sinh(depth)
    return np.array([scattering * np.sinh(depth) / denominator, rate / denominator])


@pytest.mark.parametrize("geometry", [slab, square])
def test_scattering_without_deflection_leaves_a_pure_absorber(geometry):
    forward = {"absorption": 0.2, "scattering": 2, "phase": {"henyey_greenstein": 1}}
    found = outputs(geometry(forward, cells=4, polar=8, **DIFFUSELY_LIT))
    expected = outputs(geometry({"absorption": 0.2}, cells=4, polar=8, **DIFFUSELY_LIT))
    assert found == pytest.approx(expected, rel=1e-10, abs=1e-14)


def test_particles_change_their_group_without_deflection():
    """The second group has no losses, so it passes on all that the first one loses."""
    forward = {"henyey_greenstein": 1}
    region = {"scattering": [[0, 0.3], [0, 0.1]], "phase": forward}
    tables = {"groups": 2, "boundary": {"left": {"inflow": [4, 0]}}, "output": ESCAPES}
    found = outputs(slab(region, polar=8, **tables))
    assert found == pytest.approx(outputs(slab({}, polar=8, **tables)), abs=1e-11)


def test_scattering_straight_back_is_a_rod_in_each_direction():
    stated = scatterer(-1, polar=4, cells=20, **DIFFUSELY_LIT)
    cosines, weights = np.polynomial.legendre.leggauss(4)
    expected = rod(cosines[2:]) @ (2 * weights[2:] * cosines[2:])
    assert list(outputs(stated, {"mesh.degree": 2}).values()) == pytest.approx(expected, rel=1e-7)


def test_a_beam_that_is_scattered_straight_back_tends_to_the_rod():
    found = outputs(scatterer(-1, polar=32, **LIT), {"mesh.degree": 2})
    assert list(found.values()) == pytest.approx(rod(0.6), abs=1e-4)


def test_a_range_of_g_may_end_at_both_limits():
    stated = scatterer("g", cells=4, parameters={"g": [-1, 1]}, **DIFFUSELY_LIT)
    model = rb.train(stated | {"output": ESCAPES[1:]})  # R is 0 at g = 1, so has no relative error.
    assert rb.validate(model, parameters=box_points(model, 2))["smallest_effectivity"] >= 1
    for g in (-1, 1):
        expected = outputs(scatterer(g, cells=4, **DIFFUSELY_LIT))
        assert model.predict([g]).outputs["T"][0] == pytest.approx(expected["T"], rel=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"mesh.x": [0, 0.30000001, 0.3, 1]}, "but 0.30000001 is followed by 0.3"),
        ({"mesh.x": [1, 1]}, "mesh.x: the domain has no extent"),
        ({"mesh.x": ["t", "t"]}, "mesh.x: the domain has no extent"),
        ({"mesh.x": [0, "t", 2]}, "End the range where the layer is thin but still there"),
        ({"mesh.x": [0, "t", 2], "parameters.t": [0, 0]}, "meet or cross at t=0;"),
        (
            {"region.0.boxes": [0.5, 0.4999999]},
            "region[0].boxes: the box [0.5, 0.4999999] runs back",
        ),
        ({"mesh.x": [0, "1 + t"], "region.0.boxes": [0, 1e-13]}, "too thin to tell its ends apart"),
        ({"mesh.x": [0, 0.9999999], "region.0.boxes": [0, 1]}, "outside the domain [0, 0.9999999]"),
        ({"output.0.boxes": [[0, 0], [1, 1]]}, "output[0].boxes: the box [0.0, 0.0] is empty"),
        ({"boundary.left.cosine": 1.00000001}, "at most 1, but is 1.00000001"),
        ({"boundary.left.cosine": 1e-9}, "(at least 1e-08), and at most 1, but is 1e-09"),
        (
            {"boundary.left.diffuse": "t + 1e-9"},
            "left.diffuse: must be from 0 to 1, but is 1.000000001",
        ),
        ({"region.0.phase": {"henyey_greenstein": -1.0000001}}, "and 1, but is -1.0000001"),
        ({"region.0.phase": {"legendre": [1.002, 0.5]}}, "but starts with 1.002"),
        (
            {"region.0.phase": {"legendre": [1, 1.000002]}},
            "legendre[1]: must be from -1 to 1, but is 1.000002",
        ),
        (
            {"region.0.phase": {"legendre": [1, 0, 0, 9]}},
            "legendre[3]: must be from -1 to 1, but is 9",
        ),
        (
            {"training.first": 1.00000001},
            "training.first: t = 1.00000001 is outside its range [0, 1]",
        ),
        ({"parameters.t.default": 1.00000001}, "t.default: t = 1.00000001 is outside"),
        ({"parameters.t": [1.00000001, 1]}, "runs backwards, from 1.00000001 to 1"),
    ],
)
def test_a_refusal_shows_what_is_wrong(change, message):
    with pytest.raises(rb.InputError) as error:
        rb.load_problem(slab(HAZE, parameters={"t": [0, 1]}, **LIT), change)
    assert message in str(error.value)


def test_a_point_just_outside_its_range_is_printed_with_the_digits_that_show_it():
    stated = slab({"absorption": "a"}, parameters={"a": [0, 1]}, **LIT)
    with pytest.warns(rb.RbrteWarning, match=r"a = 1.00000001 is outside the range \[0, 1\]"):
        rb.solve(stated, [1.00000001])


def test_setting_the_absorption_beside_a_total_keeps_the_total():
    both = slab({"total": 2, "scattering": 1, "absorption": 0.5})
    changed = rb.load_problem(both, {"region[0].absorption": 0.7}).to_dict()["region"][0]
    assert (changed["total"], changed["absorption"]) == ("2", "0.7")
    one = rb.load_problem(slab({"total": 2}), {"region[0].absorption": 0.7})
    assert "total" not in one.to_dict()["region"][0]


def test_an_absorption_below_zero_by_the_round_off_of_a_difference():
    def stated(absorption):
        return slab({"scattering": 0.1 + 0.2, "absorption": absorption, "source": 1})

    assert rb.solve(stated(0.3 - (0.1 + 0.2))).norm == rb.solve(stated(0)).norm
    with pytest.raises(rb.InputError, match=r"absorption: is negative \(-1e-09\)"):
        rb.load_problem(stated(-1e-9))
