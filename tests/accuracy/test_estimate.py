"""The estimate of the discretisation's error, against solutions of the transport equation."""

import warnings

import numpy as np
import pytest

import rbrte_mpi as rb
from rbrte_mpi.accuracy import estimate
from rbrte_mpi.accuracy.directions import on_directions_of
from rbrte_mpi.accuracy.other_levels import OtherLevels
from rbrte_mpi.accuracy.trial import open_trial
from rbrte_mpi.errors import ConvergenceError
from rbrte_mpi.full_order.problem_size import ProblemSize
from rbrte_mpi.parallel.communicator import Communicator

from support import exact, unconverged
from support.tiers import quick_first


def coarse_room():
    return exact.with_counts(exact.room(), {"nx": 16, "ny": 16}, {"azimuthal": 8, "polar": 4})


@pytest.mark.parametrize("name", quick_first(3, exact.SLABS))
def test_slabs_that_are_far_off_say_so(name):
    stated, counts, right = exact.SLABS[name]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solution = rb.solve(exact.with_counts(stated, *counts))
    text = " ".join(str(warning.message) for warning in caught)
    for output, (value, _) in right.items():
        error = abs(solution.outputs[output] - value)
        assert error <= solution.discretization_errors[output] <= 3 * error
        if error > 0.05 * solution.outputs[output]:
            assert f"'{output}' may be off" in text and "because of the mesh" in text


def test_rays_are_blamed_on_the_directions():
    with pytest.warns(
        rb.RbrteWarning, match="'far'.*because of too few directions. State accuracy"
    ):
        solution = rb.solve(coarse_room())
    error = abs(solution.outputs["far"] - exact.in_room())
    assert 0.5 * exact.in_room() < error <= solution.discretization_errors["far"] <= 3 * error


def test_it_changes_no_value_and_counts_in_no_other_time():
    stated = unconverged.problem(1, 2)
    estimated, plain = rb.solve(stated), rb.solve(stated, estimate=False)
    assert (estimated.outputs, estimated.sweeps) == (plain.outputs, plain.sweeps)
    np.testing.assert_array_equal(estimated.angular_flux, plain.angular_flux)
    assert set(plain.discretization_errors.values()) == {None}
    assert plain.seconds["estimate"] == 0 < estimated.seconds["estimate"]
    assert estimated.discretization["mesh"]["nx"] == [stated["mesh"]["nx"]]


def test_a_problem_without_outputs_is_judged_by_its_flux_integral():
    stated = exact.with_counts(exact.absorber(2), {"nx": 2}, {"polar": 4}) | {"output": []}
    solution = rb.solve(stated)
    error = abs(solution.flux_integral - (1 - exact.through_absorber(2)))  # All that is absorbed.
    assert error <= solution.discretization_errors["flux_integral"] <= 3 * error


def test_an_error_within_the_absolute_tolerance_gets_no_warning():
    stated = exact.with_counts(exact.absorber(40), {"nx": 27}, {"polar": 16})
    stated["output"] = [stated["output"][0] | {"absolute_tolerance": 1e-15}]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert rb.solve(stated).discretization_errors["T"] > 1e-19


SURFACES = {
    "glass": {"left": {"beam": 1, "refractive_index": 1.4}, "right": {"refractive_index": 1.4}},
    "ground": {"left": {"inflow": {"1": "1 + vx"}}, "right": {"diffuse": 0.5}, "top": "reflecting"},
}


@pytest.mark.parametrize("name", SURFACES)
def test_two_grid_steps_converge_to_the_solve_on_the_fine_directions(name):
    material = {
        "total": [1, 2],
        "scattering": [[0.5, 0.3], [0.1, 1.5]],
        "phase": {"legendre": [1, 0.4]},
    }
    stated = {
        "groups": 2,
        "mesh": {"x": [0, 2], "nx": 4, "y": [0, 2], "ny": 4},
        "angles": {"azimuthal": 8, "polar": 4},
        "region": [material],
        "boundary": SURFACES[name],
        "output": [{"name": "mean"}, {"name": "out", "kind": "escape", "side": "left"}],
    }
    fine = rb.load_problem(stated, {"angles.azimuthal": 32, "angles.polar": 8})
    expected = np.array(list(rb.solve(fine, estimate=False).outputs.values()))
    with open_trial(rb.load_problem(stated), np.zeros(0), Communicator()) as trial:
        solved = trial.solve(lambda values: 1e-9 * values)
        stepped = on_directions_of(fine, solved, 1e-9 * expected, most_steps=4).values
    before = np.abs(solved.values / expected - 1).max()
    assert before > 3e-3
    assert np.abs(stepped / expected - 1).max() < before / 20


@pytest.mark.parametrize("limit", ["time", "memory"])
def test_a_large_problem_is_compared_with_a_coarser_mesh(monkeypatch, limit):
    stated = exact.with_counts(exact.room(), {"nx": 32, "ny": 32}, {"azimuthal": 8, "polar": 4})
    own_cells = 32 * 32
    tried = []
    fits = OtherLevels.fits

    def watched(self, problem):
        size = ProblemSize.of(problem)
        tried.append(size.cells * size.basis_size)
        return fits(self, problem) and (limit == "time" or tried[-1] <= 4 * own_cells)

    monkeypatch.setattr(OtherLevels, "fits", watched)
    if limit == "time":
        monkeypatch.setattr(estimate, "LARGE_SOLVE", 0)
    solution = rb.solve(stated)
    error = abs(solution.outputs["far"] - exact.in_room())
    assert tried[-1] == own_cells  # A quarter of the cells, with four unknowns each.
    assert error <= solution.discretization_errors["far"] <= 3 * error


@pytest.mark.parametrize("error", [MemoryError(), ConvergenceError("it stalled")], ids=repr)
def test_a_failed_estimate_does_not_cost_the_solve(monkeypatch, error):
    def fail(*_):
        raise error

    monkeypatch.setattr(estimate, "on_directions_of", fail)
    with pytest.warns(rb.RbrteWarning, match="the discretisation's error is not known"):
        solution = rb.solve(coarse_room())
    assert solution.discretization_errors == {"far": None}
    assert solution.outputs == rb.solve(coarse_room(), estimate=False).outputs


def test_a_plane_that_is_typed_to_eight_digits_survives_the_finer_meshes():
    stated = exact.with_counts(exact.absorber(1), {"nx": 3}, {"polar": 4})
    stated["region"] = [
        {"absorption": 30},
        {"absorption": 30, "source": 1e-30, "boxes": [0, 1 / 3]},
    ]
    stated["output"] = [{"name": "J", "kind": "current", "plane": {"x": 0.33333333}, "sense": "+"}]
    solution = rb.solve(stated)
    error = abs(solution.outputs["J"] - exact.through_absorber(10))
    assert error <= solution.discretization_errors["J"]


@pytest.mark.parametrize(
    ("dimension", "count"), quick_first(1, [(1, 12), (1, 80), (2, 30), (3, 6)])
)
def test_random_problems_are_covered_and_not_by_far(dimension, count):
    ratios = []
    for seed in range(count):
        stated = unconverged.problem(seed, dimension)
        solution = rb.solve(stated)
        for name, value in unconverged.true_outputs(stated).items():
            error = abs(solution.outputs[name] - value)
            if error > 1e-8 * abs(value):
                ratios.append(solution.discretization_errors[name] / error)
    covered, median = np.mean(np.array(ratios) >= 1), np.median(ratios)
    print(f"{len(ratios)} outputs: {covered:.1%} covered, by {median:.2f} at the median")
    assert covered >= 0.95
    assert median <= 5
