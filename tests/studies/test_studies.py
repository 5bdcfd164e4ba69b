"""Gradients, uncertainty, calibration, validation and non-affine problems."""

import numpy as np
import pytest
import scipy.stats

import rbrte_mpi as rb

from support.problems import box_points, room, slab, square
from support.tiers import quick_first

CLOSED = {"left": "reflecting", "right": "reflecting"}


def infinite_medium(source, absorption=1, **parameters):
    """A model whose one output is source / absorption."""
    region = {"source": source, "absorption": absorption}
    tables = {"boundary": CLOSED, "output": [{"name": "rho"}], "training": {"samples": 64}}
    return rb.train(slab(region, cells=2, parameters=parameters, **tables))


@pytest.mark.parametrize("method", ["g-res", "pg-res"])
def test_gradients_against_finite_differences(method):
    """With few basis vectors, so that the residual's part in them is large."""
    model = rb.train(room(training={"method": method, "max_dimension": 3, "certify": False}))
    points = np.random.default_rng(0).uniform([1.1, 0.6], [3.9, 2.9], (300, 2))
    gradients = model.predict(points).gradients
    for name, step in zip(model.parameters, 1e-5 * np.eye(2), strict=True):
        above, below = (model.predict(points + sign * step).outputs for sign in (1, -1))
        for output in model.output_names:
            slopes = (above[output] - below[output]) / 2e-5
            np.testing.assert_allclose(gradients[output][name], slopes, rtol=1e-6, atol=1e-10)


def test_sobol_indices_of_the_ishigami_function():
    ranges = {name: [-np.pi, np.pi] for name in "abc"}
    model = infinite_medium("sin(a) + 7*sin(b)**2 + 0.1*c**4*sin(a)", **ranges)
    found = rb.uq(model, 2**14)["outputs"]["rho"]
    a, b, both = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * 8 / 225
    variance = a + b + both
    assert [found["mean"], found["std"] ** 2] == pytest.approx([3.5, variance], rel=1e-3)
    first, total = (list(found[key].values()) for key in ("sobol_first", "sobol_total"))
    assert first == pytest.approx(np.array([a, b, 0]) / variance, abs=3e-3)
    assert total == pytest.approx(np.array([a + both, b, both]) / variance, abs=3e-3)


@pytest.mark.parametrize("law", ["norm(5, scale=0.5)", scipy.stats.norm(5, 0.5)])
def test_other_distributions_and_the_seed(law):
    model = infinite_medium("2*q", q=[0, 10])
    first, again, other = (rb.uq(model, 4096, seed, distributions={"q": law}) for seed in (1, 1, 2))
    assert first == again and first["outputs"] != other["outputs"]
    found = first["outputs"]["rho"]
    expected = [10, 1, 10 + scipy.stats.norm.ppf(0.95)]
    assert [found["mean"], found["std"], found["quantiles"]["0.95"]] == pytest.approx(
        expected, 2e-3
    )


@pytest.mark.parametrize(
    ("distributions", "message"),
    [
        ({"ss": "norm(1, 2)"}, "did you mean 's'"),
        ({"s": "normal(1, 2)"}, "did you mean 'norm'"),
        ({"s": "norm(1, -2)"}, "not valid"),
        ({"s": "beta(1)"}, r"beta\(a, b, loc, scale\)"),
        ({"s": "norm(__import__('os'))"}, "unknown function"),
    ],
)
def test_bad_distributions(room_model, distributions, message):
    with pytest.raises(rb.InputError, match=message):
        rb.uq(room_model, distributions=distributions)


def test_parameters_are_recovered_from_full_solutions(room_model):
    truth = {"s": 3.3, "a": 0.9}
    found = rb.calibrate(room_model, rb.solve(room(), truth).outputs, confirm=True)
    assert found["parameters"] == pytest.approx(truth, rel=1e-4) and found["identifiable"]
    for row in found["measurements"]:
        assert row["full"] == pytest.approx(row["value"], rel=1e-4)


@pytest.mark.filterwarnings("ignore:the fit is poor")
def test_standard_errors_match_the_scatter_under_noise(room_model):
    truth, random = {"s": 2.5, "a": 1.5}, np.random.default_rng(0)
    exact, scores = rb.solve(room(), truth).outputs, []
    for _ in range(60):
        data = {name: (random.normal(x, 2e-3 * x), 2e-3 * x) for name, x in exact.items()}
        found = rb.calibrate(room_model, data, starts=1)
        errors = found["standard_errors"]
        scores.append([(found["parameters"][n] - truth[n]) / errors[n] for n in truth])
    assert np.abs(scores).max() < 4
    assert np.std(scores, axis=0) == pytest.approx([1, 1], abs=0.25)


def test_data_that_cannot_tell_parameters_apart():
    model = infinite_medium("q", "a", q=[1, 3], a=[1, 3])
    with pytest.warns(rb.RbrteWarning, match="cannot tell q and a apart"):
        found = rb.calibrate(model, {"rho": (1.25, 0.01)})
    assert found["parameters"]["q"] / found["parameters"]["a"] == pytest.approx(1.25)
    assert not found["identifiable"] and found["standard_errors"] == {"q": None, "a": None}


def test_two_separate_fits_and_a_fit_at_the_edge():
    model = infinite_medium("1 + q*q", q=[-1, 1])
    with pytest.warns(rb.RbrteWarning, match="cannot tell this fit from another"):
        assert abs(rb.calibrate(model, {"rho": (1.25, 0.01)})["parameters"]["q"]) == pytest.approx(
            0.5
        )
    with pytest.warns(rb.RbrteWarning) as caught:
        rb.calibrate(model, {"rho": (5, 0.01)})
    notes = " ".join(str(warning.message) for warning in caught)
    assert "at an end of its range" in notes and "the fit is poor" in notes


def test_validation_reports_the_true_error_at_every_dimension(room_model):
    point = [3.7, 0.8]
    history = rb.validate(room_model, parameters=[point])["history"]
    solution = rb.solve(room(), point)
    for m, row in enumerate(history, start=1):
        prediction = room_model.predict(point, m)
        squares = (
            ((solution.angular_flux - prediction.angular_flux()) ** 2).sum(axis=2).mean(axis=1)
        )
        error = (solution.directions[:, 2] @ squares) ** 0.5
        assert row["l2_error"] == pytest.approx(error, rel=1e-5)
        assert row["smallest_effectivity"] == pytest.approx(prediction.error_bound[0] / error, 1e-5)
        assert row["condition"] >= 1


@pytest.mark.parametrize(
    ("region", "field"),
    quick_first(
        1,
        [
            ({"absorption": 0.2, "source": "exp(-30*((x - c)**2 + (y - 0.5)**2))"}, "source"),
            ({"absorption": "3/(1 + 20*(x - c)**2)", "source": 1}, "absorption"),
        ],
    ),
)
def test_a_moving_field_matches_its_full_solve(region, field):
    problem = square(region | {"scattering": 2}, cells=12, parameters={"c": [0.25, 0.75]})
    with pytest.warns(rb.RbrteWarning, match=f"no error bound: {field} is interpolated"):
        model = rb.train(problem)
        report = rb.validate(model, parameters=box_points(model, 6))
    assert model.interpolation[field]["terms"] > 3 and model.interpolation[field]["error"] <= 1e-7
    assert report["history"][-1]["relative_error"] < 1e-5
    assert report["history"][-1]["error_bound"] is None
    slope = model.predict([0.4]).gradients["flux_integral"]["c"][0]
    above, below = (rb.solve(problem, [0.4 + step]).flux_integral for step in (1e-4, -1e-4))
    assert slope == pytest.approx((above - below) / 2e-4, rel=1e-3)


def test_an_interpolation_that_falls_short_says_so():
    moving_box = {"where": "abs(x - c) < 0.1", "source": 1, "absorption": 1}
    training = {"max_interpolation_terms": 5, "max_dimension": 2, "certify": False}
    problem = slab({"absorption": 1}, moving_box, parameters={"c": [0.2, 0.8]}, training=training)
    with pytest.warns(rb.RbrteWarning, match="interpolation with 5 terms has a relative error"):
        rb.train(problem)


def test_a_parameter_outside_its_range_is_named(room_model):
    with pytest.warns(rb.RbrteWarning, match=r"a = 3.5 is outside the trained range \[0.5, 3\]"):
        room_model.predict({"a": [1, 3.5], "s": 2})


def test_studies_with_a_poor_model_say_so():
    model = rb.train(room(training={"max_dimension": 1}))
    with pytest.warns(rb.RbrteWarning, match="may be poor"):
        rb.uq(model, 8)
    with pytest.warns(rb.RbrteWarning):
        found = rb.calibrate(model, rb.solve(room(), [1.2, 2.8]).outputs, confirm=True)
    assert any("does not confirm" in note for note in found["notes"])


def test_known_parameters_are_left_out_of_a_fit():
    model = infinite_medium("q", "a", q=[1, 3], a=[0.5, 4])
    fit = rb.calibrate(model, {"rho": (0.8, 0.008)}, fixed={"q": 2})
    assert fit["parameters"] == pytest.approx({"q": 2, "a": 2.5}) and fit["identifiable"]
    assert fit["standard_errors"] == pytest.approx({"q": 0, "a": 0.025})
    for fixed, message in (({"b": 1}, "unknown"), ([2], "names"), ({"q": 2, "a": 1}, "nothing")):
        with pytest.raises(rb.InputError, match=message):
            rb.calibrate(model, {"rho": 0.8}, fixed=fixed)


def test_a_number_fixes_a_parameter_of_uq():
    found = rb.uq(infinite_medium("q", "a", q=[1, 3], a=[0.5, 4]), 256, distributions={"a": "2"})
    assert found["outputs"]["rho"]["mean"] == pytest.approx(1, rel=1e-4)


def test_sobol_indices_that_a_few_samples_decide():
    model = infinite_medium("exp(-a - b - c - d)", **dict.fromkeys("abcd", (0, 12)))
    with pytest.warns(rb.RbrteWarning, match="a few samples decide the spread"):
        rb.uq(model)


def test_a_gradient_at_a_kink_on_the_end_of_a_range():
    model = infinite_medium("1 + abs(a) + 3 * max(0, 2 - a)", a=(0, 2))
    (slopes,) = model.predict([0, 1, 2]).gradients.values()
    np.testing.assert_allclose(slopes["a"], -2)


@pytest.mark.parametrize("reading", [1e-160, (1, 1e-170)])
def test_data_too_far_from_the_model_to_square(room_model, reading):
    with pytest.raises(rb.InputError, match="Check their units"):
        rb.calibrate(room_model, dict.fromkeys(["mean", "heat", "out"], reading))


def test_a_kink_elsewhere_leaves_the_gradient_at_a_small_value():
    model = infinite_medium("sqrt(a) + max(b, 1)", a=(1e-6, 1e6), b=(0, 2))
    (slopes,) = model.predict([1e-6, 0.5]).gradients.values()
    assert slopes["a"][0] == pytest.approx(500)


def test_no_gradient_is_made_up_for_a_range_of_no_width():
    model = infinite_medium("a", absorption="b", a=("1/2", "pi"), b=(2, 2))
    with pytest.warns(rb.RbrteWarning, match="no gradient with respect to b"):
        (slopes,) = model.predict([1, 2]).gradients.values()
    assert slopes["a"][0] == pytest.approx(0.5) and np.isnan(slopes["b"][0])
