"""Gauss points in each quadrant of the azimuth. test_assembled.py has them against a matrix."""

import pytest

import rbrte_mpi as rb

from support.problems import slab, square


def with_rule(stated, rule, azimuthal):
    return rb.load_problem(stated, {"angles.azimuthal_rule": rule, "angles.azimuthal": azimuthal})


def test_a_narrow_duct_needs_far_fewer_azimuths():
    duct = square(
        {"absorption": 30},
        {"boxes": [0, 2, 0.1, 0.2]},
        {"boxes": [0, 0.1, 0.1, 0.2], "source": 1},
        mesh={"x": [0, 2], "nx": 20, "y": [0, 0.3], "ny": 9},
        output=[{"name": "end", "boxes": [1.9, 2, 0.1, 0.2]}],
    )
    converged = rb.solve(with_rule(duct, "equal", 1024)).outputs["end"]
    gauss, equal = (rb.solve(with_rule(duct, x, 64)).outputs["end"] for x in ("gauss", "equal"))
    assert abs(gauss / converged - 1) < 0.02 < 0.1 < abs(equal / converged - 1)


@pytest.mark.parametrize("azimuthal", [20, 48])
def test_forward_scattering_conserves_particles_and_tends_to_the_same_answer(azimuthal):
    stated = square(
        {"scattering": 8, "absorption": 0.1, "phase": {"henyey_greenstein": 0.7}},
        cells=4,
        angles={"polar": 6, "azimuthal": 4, "order": 4},
        boundary={"left": {"beam": 1, "direction": [1, 0.5, 0.3]}, "top": "reflecting"},
        output=[{"name": "T", "kind": "leakage", "side": "right"}],
    )
    found = rb.solve(with_rule(stated, "gauss", azimuthal))
    converged = rb.solve(with_rule(stated, "equal", 128))
    assert found.balance["error"] < 1e-11
    assert found.outputs["T"] == pytest.approx(converged.outputs["T"], rel=2e-3)


def test_a_model_keeps_its_rule_and_has_bounds():
    stated = square(
        {"scattering": "s", "absorption": 0.5, "source": "x", "phase": {"henyey_greenstein": 0.5}},
        cells=3,
        parameters={"s": [1, 3]},
        angles={"polar": 6, "azimuthal": 20, "azimuthal_rule": "gauss"},
        output=[{"name": "out", "kind": "leakage", "side": "left"}],
        training={"goal": "outputs", "points": 9},
    )
    rb.train(stated, output="model.h5")
    model = rb.load_model("model.h5")
    assert model.problem.to_dict()["angles"]["azimuthal_rule"] == "gauss"
    found, exact = model.predict([2.3]), rb.solve(stated, [2.3]).outputs["out"]
    assert abs(found.outputs["out"][0] - exact) <= found.output_bounds["out"][0] <= 1e-3 * exact


@pytest.mark.parametrize(
    ("stated", "angles", "message"),
    [
        (slab({}), {}, "azimuthal_rule: a slab has only polar"),
        (square({}), {"azimuthal": 6}, "multiple of 4, for the four quadrants, but it is 6"),
        (square({}), {"polar": 4, "order": 3}, "at most order 1; 3 needs .* angles.azimuthal = 16"),
    ],
)
def test_counts_that_the_rule_cannot_take(stated, angles, message):
    with pytest.raises(rb.InputError, match=message):
        rb.load_problem(
            stated | {"angles": stated["angles"] | angles | {"azimuthal_rule": "gauss"}}
        )
