"""The absorption that outputs report, and typed data that make or correct particles."""

import os
import warnings

import numpy as np
import pytest

import rbrte_mpi as rb
from rbrte_mpi.full_order.fingerprint import (
    describe_changes,
    solve_fingerprint,
    training_fingerprint,
)
from rbrte_mpi.problem.loading import stored_problem

from support.infinite_medium import exact_flux, infinite_medium
from support.libraries import write_material
from support.problems import box_points, slab

pytestmark = pytest.mark.usefixtures("in_scratch_folder")

# By (n,2n), group 1 scatters more than its total.
TOTAL = [0.5, 1.3]
SCATTERING = [[0.42, 0.1], [0, 1.25]]
ABSORPTION = [0.01, 0.05]
TYPED = {"total": TOTAL, "scattering": SCATTERING}
CAPTURES = [{"name": "abs", "kind": "absorption", "groups": [1]}]


def from_library(datasets, **tables):
    write_material("m.h5", TOTAL, SCATTERING, datasets)
    return infinite_medium({"material": "m"}, **({"library": "m.h5", "output": CAPTURES} | tables))


def solve_without_warnings(problem, point=None):
    with warnings.catch_warnings():
        warnings.simplefilter("error", rb.RbrteWarning)
        return rb.solve(problem, point)


def test_outputs_take_the_stated_absorption_and_the_balance_the_net_one():
    typed = infinite_medium(TYPED | {"absorption": ABSORPTION}, output=CAPTURES)
    for problem in (typed, from_library({"absorption": ABSORPTION})):
        solution = solve_without_warnings(problem)
        assert solution.outputs["abs"] == pytest.approx(0.125, rel=1e-10)
        assert solution.balance["absorption"] == pytest.approx(1, rel=1e-10)


def test_a_negative_absorption_gets_a_warning_with_the_remedy():
    for problem in (infinite_medium(TYPED, output=CAPTURES), from_library({})):
        with pytest.warns(rb.RbrteWarning, match="negative absorption in group 1.*beside total"):
            assert rb.solve(problem).outputs["abs"] == pytest.approx(-0.25, rel=1e-10)


def test_no_warning_for_an_output_of_other_groups_or_places():
    problem = infinite_medium(TYPED)
    problem["region"].append({"name": "rod", "boxes": [0.5, 1], "absorption": 0.1})
    problem["output"] = [
        {"name": "slow", "kind": "absorption", "groups": [2]},
        {"name": "rod", "kind": "absorption", "region": "rod"},
    ]
    assert min(solve_without_warnings(problem).outputs.values()) > 0


def test_materials_that_differ_only_in_absorption_stay_apart():
    write_material("a.h5", TOTAL, SCATTERING, {"absorption": ABSORPTION})
    write_material("b.h5", TOTAL, SCATTERING, {"absorption": [0.03, 0.05]})
    region = {"material": {"a": 1, "b": 3}, "density": 2, "absorption": [0.16, 0]}
    problem = infinite_medium(region, library={"a": "a.h5", "b": "b.h5"}, output=CAPTURES)
    removal = 4 * 0.08 + 0.16
    assert rb.solve(problem).outputs["abs"] == pytest.approx((0.1 + 0.16) / removal, rel=1e-10)


def test_a_material_that_leaves_the_flux_alone_still_reports_its_absorption():
    write_material("m.h5", [0, 0], np.zeros((2, 2)), {"absorption": [0.25, 0]})
    problem = infinite_medium({"material": "m", "absorption": 1}, library="m.h5")
    assert rb.solve(problem).outputs["abs"] == pytest.approx(1.25, rel=1e-10)


@pytest.mark.parametrize("groups", [1, 2])
def test_an_absorption_with_a_field_of_its_own(groups):
    region = {"total": "t", "scattering": 0.5, "absorption": "a * x"}
    problem = infinite_medium(region, groups, parameters={"t": [1, 2], "a": [0, 1]})
    solution = solve_without_warnings(problem, [1.5, 0.6])
    assert solution.outputs["abs"] == pytest.approx(0.3, rel=1e-10)
    assert solution.balance["absorption"] == pytest.approx(1, rel=1e-10)


@pytest.mark.parametrize(
    ("self_scatter", "down", "p", "values"),
    [
        (-0.03, 0.22, 0, (-0.03, 0.22)),
        ("-0.03 * p", 0.22, 1, (-0.03, 0.22)),
        ("0.1 - 0.2*p", "0.15 + 0.1*p", 0, (0.1, 0.15)),
        ("0.1 - 0.2*p", "0.15 + 0.1*p", 1, (-0.1, 0.25)),
        ("0.1 * cos(pi * p)", 0.2, 1, (-0.1, 0.2)),
        ("0.1 * cos(pi * p)", 0.2, 0, (0.1, 0.2)),
    ],
)
def test_negative_self_scatter_and_rows_above_the_total(self_scatter, down, p, values):
    region = {"total": [0.2, 1.3], "scattering": [[self_scatter, down], [0, 1.25]]}
    problem = infinite_medium(region, parameters={"p": [0, 1]}, output=[])
    expected = exact_flux([0.2, 1.3], [values, [0, 1.25]])
    np.testing.assert_allclose(rb.solve(problem, [p]).scalar_flux[:, 0], expected, rtol=1e-10)


def test_a_row_that_exceeds_its_total_in_part_of_a_region():
    def flux(*regions):
        return rb.solve(slab(*regions, groups=2, boundary={"left": {"inflow": 1}})).scalar_flux

    def region(down):
        return {"total": 1, "scattering": [[0.5, down], [0, 0.5]]}

    expected = flux(region(0.1), region(0.9) | {"boxes": [0.5, 1]})
    np.testing.assert_allclose(flux(region("where(x < 0.5, 0.1, 0.9)")), expected, rtol=1e-10)


@pytest.mark.parametrize(
    ("groups", "region", "cause"),
    [
        (1, {"total": 1, "scattering": 1.0000001}, r"total minus scattering: is negative \(-1e-07"),
        (1, {"total": 1, "scattering": -0.1}, "scattering: is negative"),
        (1, {"total": 1, "absorption": 1.1}, "total minus absorption: is negative"),
        (2, {"total": 1, "scattering": [0.5, 1.1]}, "minus scattering within group 2: is neg"),
        (2, {"total": 1, "scattering": [-0.1, 0.5]}, "from group 1 to 1: is negative"),
        (2, {"total": 1, "scattering": [[-0.3, 0.2], 0]}, "from group 1 to all groups: is neg"),
        (2, {"total": [-0.1, 1], "scattering": [[-0.2, 0.3], 0]}, "total in group 1: is negative"),
        (2, {"total": 1, "absorption": [0, -1]}, "absorption in group 2: is negative"),
        (2, {"total": [0.6, 1.2], "scattering": [[0.5, 0], [0.08, 1.19]]}, "seems transposed"),
        (2, {"nu_fission": 0.1, "chi": [0.7, 0.2]}, "chi: must sum to 1, but is 0.9"),
    ],
)
def test_a_likely_slip_is_refused(groups, region, cause):
    with pytest.raises(rb.InputError, match=cause):
        rb.load_problem(slab(region, groups=groups))


@pytest.mark.parametrize("groups", [1, 2])
def test_total_and_absorption_without_scattering_get_a_warning(groups):
    with pytest.warns(rb.RbrteWarning, match="no scattering, so every collision absorbs"):
        rb.load_problem(slab({"total": 1, "absorption": 0.3}, groups=groups))


def test_a_spectrum_that_depends_on_the_place_is_checked_where_there_is_fission():
    def load(nu_fission, chi):
        rb.load_problem(slab({"absorption": 1, "nu_fission": nu_fission, "chi": chi}, groups=2))

    with pytest.warns(rb.RbrteWarning, match="chi: its sum, .* is not 1 everywhere"):
        load(0.1, ["0.25 * x", 0])
    with warnings.catch_warnings(action="error"):
        load(0.1, ["0.25 * x", "1 - 0.25 * x"])
        load("where(x < 0.5, 0.1, 0)", ["where(x < 0.5, 1, 0)", 0])


def test_a_rounded_spectrum_is_scaled():
    problem = infinite_medium({"absorption": 1, "nu_fission": 0.5, "chi": [0.66, 0.33]})
    with pytest.warns(rb.RbrteWarning, match="chi: sums to 0.99, and is scaled"):
        assert rb.solve(problem).outputs["abs"] == pytest.approx(2, rel=1e-10)


@pytest.mark.parametrize(
    ("groups", "region"),
    [
        (1, {"total": "1 + p", "scattering": 0.5, "absorption": "0.4 * p"}),
        (2, {"material": "m", "density": "1 + p"}),
        (
            2,
            {
                "total": [0.2, 1.3],
                "scattering": [["0.1 - 0.2*p", "0.15 + 0.1*p"], [0, 1]],
                "absorption": ["0.1 * p**2", 0.3],
            },
        ),
    ],
)
def test_a_model_certifies_the_stated_absorption(groups, region):
    write_material("m.h5", TOTAL, SCATTERING, {"absorption": ABSORPTION})
    problem = infinite_medium(
        region,
        groups,
        boundary={"left": "reflecting"},
        parameters={"p": [0.1, 1], "t": [1, 1.3]},
        training={"goal": "outputs", "points": [4, 4]},
    )
    problem["mesh"]["x"] = [0, "t"]
    if "material" in region:
        problem["library"] = "m.h5"
    model = rb.train(problem)
    report = rb.validate(model, parameters=box_points(model, 1))
    output = report["outputs"]["abs"]
    assert report["smallest_effectivity"] >= 1
    assert output["relative_error"] <= output["relative_bound"] <= 1e-3


def stored_without_absorption(stated):
    """The problem's dict, as a release that read no absorption stored it."""
    stored = rb.load_problem(stated).to_dict()
    del stored["library_data"]["m"]["temperatures"]["294"]["absorption"]
    return stored


def fingerprints(problem):
    return training_fingerprint(problem, np.zeros((1, 0))), solve_fingerprint(problem)


def test_the_copy_of_a_library_without_absorption_says_so():
    stored = rb.load_problem(from_library({})).to_dict()
    assert stored["library_data"]["m"]["temperatures"]["294"]["absorption"] == []


def test_a_problem_stored_without_absorption_keeps_its_meaning_until_it_is_loaded_anew():
    def captures(problem):
        return rb.solve(problem).outputs["abs"]

    stored = stored_without_absorption(from_library({"absorption": ABSORPTION}))
    assert captures(stored_problem(stored, "model")) == pytest.approx(-0.25)
    assert captures(stored) == pytest.approx(0.125)
    write_material("m.h5", [1, 2], SCATTERING, {"absorption": ABSORPTION})
    assert captures(stored) == pytest.approx(-0.25)
    os.remove("m.h5")
    assert captures(stored) == pytest.approx(-0.25)


@pytest.mark.parametrize("output", [{"kind": "mean"}, {"kind": "absorption", "groups": [2]}])
def test_saved_work_resumes_where_the_absorption_changes_no_output(output):
    stated = from_library({"absorption": ABSORPTION}, output=[{"name": "a"} | output])
    old = stored_problem(stored_without_absorption(stated), "model")
    assert fingerprints(old) == fingerprints(rb.load_problem(stated))


def test_saved_work_with_another_absorption_is_refused_with_the_cause():
    stated = from_library({"absorption": ABSORPTION})
    stored = stored_without_absorption(stated)
    problem = rb.load_problem(stated)
    assert set(fingerprints(stored_problem(stored, "model"))).isdisjoint(fingerprints(problem))
    assert "absorption of 'm' as the total less all" in describe_changes(stored, problem)
