"""A stated accuracy is met, against solutions of the transport equation."""

import warnings

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import expn

import rbrte_mpi as rb
from rbrte_mpi.accuracy import choice, estimate

from support import exact, unconverged
from support.tiers import quick_first

pytestmark = pytest.mark.filterwarnings("error::rbrte_mpi.RbrteWarning")


@pytest.mark.parametrize("name", quick_first(2, exact.SLABS))
def test_slabs_to_four_digits(name):
    stated, _, right = exact.SLABS[name]
    solution = rb.solve(stated | {"accuracy": 1e-4})
    for output, (value, known_to) in right.items():
        assert solution.outputs[output] == pytest.approx(value, rel=1e-4 + known_to)
        assert solution.discretization_errors[output] <= 1e-4 * solution.outputs[output]


def test_a_count_that_is_left_out_asks_for_one_percent():
    reports = []
    solution = rb.solve(exact.room(), progress=lambda *report: reports.append(report))
    assert solution.outputs["far"] == pytest.approx(exact.in_room(), rel=0.01)
    assert len(reports) > 1 and reports[-1][:2] == ("choosing", 1)

    restated = rb.solve(exact.room() | solution.discretization, estimate=False)
    assert restated.outputs == solution.outputs
    assert restated.seconds["choice"] == 0 < solution.seconds["choice"]


@pytest.mark.slow
def test_rays_in_three_dimensions():
    stated, right = exact.rays()
    assert rb.solve(stated | {"accuracy": 0.02}).outputs == pytest.approx(right, rel=0.02)


# In 2D the far finer mesh is itself some percent off at the edge of a slanted beam, so problems
# with one are left to the next test.
RANDOM = [(1, seed) for seed in range(30)] + [
    (2, seed) for seed in range(8) if "beam" not in unconverged.problem(seed, 2)["boundary"]["left"]
]


@pytest.mark.parametrize(("dimension", "seed"), quick_first(2, RANDOM))
def test_random_problems(dimension, seed):
    stated = unconverged.problem(seed, dimension)
    warnings.filterwarnings("ignore", ".*(has no effect|the scalar flux is negative)")
    right = unconverged.true_outputs(stated)
    accuracy = 1e-3 if dimension == 1 else 0.02
    stated["mesh"] = {axis: stated["mesh"][axis] for axis in "xy"[:dimension]}
    solution = rb.solve(stated | {"angles": {}, "accuracy": accuracy})
    assert solution.outputs == pytest.approx(right, rel=accuracy)


@pytest.mark.slow
@pytest.mark.parametrize(("slope", "sliver"), [(1, 0.4), (1.2, 0.18), (1.36, 0.08)])
def test_the_sliver_of_a_slanted_beam_that_reaches_a_side(slope, sliver):
    """The beam enters on the left, and all but a sliver of its width leaves by the top."""
    width = (4 - sliver) / slope
    stated = {
        "accuracy": 0.02,
        "mesh": {"x": [0, width], "y": [0, 4]},
        "region": [{"absorption": 0.1}],
        "boundary": {"left": {"beam": 1, "direction": [1, slope, 0]}},
        "output": [{"name": "right", "kind": "leakage", "side": "right"}],
    }
    expected = sliver * np.exp(-0.1 * width * np.hypot(1, slope))
    assert rb.solve(stated).outputs["right"] == pytest.approx(expected, rel=0.02)


def test_all_counts_and_no_accuracy_are_used_as_they_are():
    stated = exact.with_counts(exact.absorber(1), {"nx": 3}, {"polar": 16})
    assert rb.solve(stated).discretization == {
        "mesh": {"x": [0, 1], "nx": [3], "degree": 1},
        "angles": {"polar": 16, "rule": "gauss-legendre", "order": 0},
    }


def test_stated_counts_are_the_least():
    stated = exact.with_counts(exact.absorber(1), {"nx": 40}, {"polar": 24}) | {"accuracy": 0.1}
    solution = rb.solve(stated)
    assert np.diff(solution.edges[0]).max() <= 1 / 40 + 1e-12
    assert solution.discretization["angles"]["polar"] >= 24


def test_each_output_has_its_own_accuracy():
    stated = exact.with_counts(exact.absorber(5), {"nx": 2}, {"polar": 2})
    stated["output"] = [stated["output"][0] | {"accuracy": 1e-6}]
    assert rb.solve(stated).outputs["T"] == pytest.approx(exact.through_absorber(5), rel=1e-6)

    sizes = []
    for keys in ({}, {"absolute_tolerance": 1e-3}):
        stated["output"] = [stated["output"][0] | keys]
        sizes.append(rb.solve(stated).discretization["angles"]["polar"])
    assert sizes[1] < sizes[0]


def test_boxes_and_planes_become_mesh_lines_that_move_with_the_sizes():
    stated = exact.absorber(13) | {"parameters": {"t": [1, 4]}, "accuracy": 1e-3}
    stated["region"] = [{"absorption": 0}, {"absorption": 2, "boxes": [3, "3 + t"]}]
    stated["output"] = [{"name": "J", "kind": "current", "plane": {"x": "3 + t/3"}, "sense": "+"}]
    solution = rb.solve(stated, [3.6])
    assert solution.outputs["J"] == pytest.approx(exact.through_absorber(2.4), rel=1e-3)
    assert all(np.isclose(solution.edges[0], line).any() for line in (3, 4.2, 6.6))


def test_an_output_that_vanishes_by_symmetry_asks_for_nothing():
    stated = {
        "mesh": {"x": [0, 2]},
        "region": [{"absorption": 1, "source": 1}],
        "output": [{"name": "net", "kind": "current", "plane": {"x": 1}}],
    }
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*has not settled")
        assert len(rb.solve(stated).edges[0]) < 20
        stated["region"][0]["source"] = "q"
        rb.solve_many(stated | {"parameters": {"q": [1, 2]}}, [[1], [1.3]])  # It does not warn.


def test_out_of_reach_gives_the_best_answer_and_what_it_would_take(monkeypatch):
    monkeypatch.setattr(choice, "_WORK_IF_HOPELESS", 2e5)
    with pytest.warns(rb.RbrteWarning, match="'far'.*out of reach.*It would take at least"):
        solution = rb.solve(exact.room() | {"accuracy": 1e-8})
    assert abs(solution.outputs["far"] - exact.in_room()) <= solution.discretization_errors["far"]


def test_a_near_miss_takes_one_more_step(monkeypatch):
    stated = exact.absorber(40) | {"accuracy": 1e-3}
    monkeypatch.setattr(choice, "_MOST_WORK", {1: 7000})
    monkeypatch.setattr(choice, "_NEAR_MISS", np.inf)
    monkeypatch.setattr(choice.Finding, "is_converging", True)
    monkeypatch.setattr(choice, "_HOPELESS", np.inf)
    with pytest.warns(rb.RbrteWarning, match="its estimate from the level before"):
        solution = rb.solve(stated)
    error = abs(solution.outputs["T"] - exact.through_absorber(40))
    assert error < 0.2 * solution.discretization_errors["T"]


def test_a_missed_accuracy_is_told_even_without_the_estimate(monkeypatch):
    monkeypatch.setattr(choice, "_MOST_ROUNDS", 1)
    with pytest.warns(rb.RbrteWarning, match="out of reach"):
        solution = rb.solve(exact.absorber(40) | {"accuracy": 1e-7}, estimate=False)
    assert solution.discretization_errors == {"T": None}


@pytest.mark.parametrize("accuracy", [0, 1, -0.1, "a", True])
def test_an_accuracy_is_a_plain_fraction(accuracy):
    with pytest.raises(rb.InputError, match="accuracy"):
        rb.load_problem(exact.absorber(1) | {"accuracy": accuracy, "parameters": {"a": [0.1, 0.2]}})


def test_a_table_has_one_discretisation_and_survives_a_row_that_fails():
    stated = exact.absorber("t") | {"parameters": {"t": [1, 20]}, "accuracy": 1e-3}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        *rows, failed = rb.solve_many(stated, [[1], [20], [7], [-1]], output="rows.csv")
    assert "error" in failed
    for row in rows:
        right = exact.through_absorber(row["parameters"]["t"])
        assert abs(row["outputs"]["T"] - right) <= row["discretization_errors"]["T"] <= 1e-3 * right
        assert row["discretization"] == rows[0]["discretization"]
    assert (
        np.genfromtxt("rows.csv", delimiter=",", names=True).dtype.names[-1]
        == "T_discretization_error"
    )


def test_a_coarse_table_names_its_worst_row():
    stated = exact.with_counts(exact.absorber("t"), {"nx": 14}, {"polar": 16})
    warnings.filterwarnings("ignore", "the scalar flux is negative")
    with pytest.warns(rb.RbrteWarning, match="'T' may be off by .* in row 2, because of the mesh"):
        rb.solve_many(stated | {"parameters": {"t": [1, 20]}}, [[1], [20], [10]])


def test_an_inflow_that_is_narrower_than_the_first_directions():
    stated = exact.absorber(10) | {"boundary": {"left": {"inflow": "1 + 5 * (vx > 0.9995)"}}}
    stated["output"] = [{"name": "exit", "kind": "point", "at": [10]}]
    narrow, _ = quad(lambda cosine: 5 * np.exp(-10 / cosine), 0.9995, 1)
    assert rb.solve(stated).outputs["exit"] == pytest.approx((expn(2, 10) + narrow) / 2, rel=0.01)


def test_edges_that_cross_say_where_the_break_points_come_from():
    stated = exact.absorber(1) | {"parameters": {"a": [0.2, 0.8]}}
    stated["region"] = [{"absorption": 1, "boxes": [0, "a"]}]
    stated["output"] = [{"name": "mean", "boxes": [0.6, 1]}]
    with pytest.raises(rb.InputError, match=r"the edges of all boxes.*meet or cross"):
        rb.load_problem(stated)


def test_a_search_whose_trials_fail_still_gives_an_answer(monkeypatch):
    def fail(*_):
        raise MemoryError

    monkeypatch.setattr(estimate, "on_directions_of", fail)
    with pytest.warns(rb.RbrteWarning, match="the accuracy could not be checked.*memory ran out"):
        solution = rb.solve(exact.absorber(1))
    assert solution.outputs["T"] == pytest.approx(exact.through_absorber(1), rel=0.01)
    assert solution.discretization_errors == {"T": None}


@pytest.mark.parametrize("scattering", [0, 1e-20])
def test_a_current_far_fainter_than_the_flux_beside_it(scattering):
    """A half space that hardly scatters sends back (2 / 3) (1 - ln 2) of its albedo."""
    stated = exact.absorber(30) | {"output": exact.REFLECTED_AND_TRANSMITTED[:1]}
    stated["region"][0]["scattering"] = scattering
    expected = scattering * 2 / 3 * (1 - np.log(2))
    assert rb.solve(stated).outputs["R"] == pytest.approx(expected, rel=0.01, abs=0)
