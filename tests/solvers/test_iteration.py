"""Sweep counts, and what a solve says when it has no good answer."""

import numpy as np
import pytest

import rbrte_mpi as rb

from support.problems import example, room, slab, small, square
from support.tiers import quick_first
from support.verification import STRIPS, VOID_DUCT, scatterer, sweeps


@pytest.mark.parametrize("sigma", 10.0 ** np.arange(-3, 5))
def test_sweeps_stay_bounded_from_thin_to_thick(sigma):
    assert sweeps(scatterer(sigma)) <= 30


def test_sweeps_with_a_void_duct_and_with_strips():
    assert sweeps(*VOID_DUCT) <= 30
    assert sweeps(*STRIPS) <= 80


def test_sweeps_do_not_grow_under_refinement():
    counts = [sweeps(scatterer(100), cells=cells) for cells in (32, 64, 128, 256)]
    assert max(counts) <= counts[0] + 2, counts


@pytest.mark.parametrize("degree", quick_first(1, [2, 0, 3]))
def test_other_degrees_are_accelerated_too(degree):
    assert (
        rb.solve(rb.load_problem(square(scatterer(1000), cells=16), {"mesh.degree": degree})).sweeps
        <= 50
    )


@pytest.mark.parametrize(
    ("name", "points", "count"),
    quick_first(
        1,
        [
            ("lattice", [None], 19),
            ("line-source", [1.25, 2.75, 4.25], 17.15),
            ("pin-cell", [None], 40.99),
        ],
    ),
)
def test_the_papers_mean_iteration_counts(name, points, count):
    """The line source's count varies over its range, so the middle of each third is taken."""
    problem = rb.load_problem(
        name, {"solver.method": "source-iteration", "solver.dsa": "consistent"}
    )
    assert np.mean([rb.solve(problem, mu).sweeps for mu in points]) == pytest.approx(count, rel=0.1)


def test_source_iteration_solves_its_diffusion_with_gamg(needs_petsc):
    solution = rb.solve(room(solver={"method": "source-iteration"}))
    assert solution.diffusion_solver == "gamg"
    assert solution.norm == pytest.approx(rb.solve(room()).norm, rel=1e-10)


@pytest.mark.parametrize("method", ["gmres", "source-iteration"])
def test_too_few_sweeps_is_an_error(method):
    with pytest.raises(
        rb.ConvergenceError, match=r"after 4 sweeps its relative error is still about \d"
    ):
        rb.solve(room(solver={"method": method, "max_sweeps": 4}))


def test_a_slow_iteration_does_not_pass_for_a_converged_one():
    """Its relative change falls below the tolerance while the flux is still far too small."""
    solver = {"method": "source-iteration", "dsa": "none", "tolerance": 1e-2}
    with pytest.raises(rb.ConvergenceError):
        rb.solve(square(scatterer(1000), solver=solver))


@pytest.mark.parametrize("method", ["gmres", "source-iteration"])
def test_the_tolerance_holds_without_acceleration(method):
    solver = {"method": method, "dsa": "none", "tolerance": 1e-5, "max_sweeps": 20_000}
    exact = rb.solve(slab(scatterer(30), cells=40)).norm
    assert rb.solve(slab(scatterer(30), cells=40, solver=solver)).norm == pytest.approx(
        exact, rel=2e-5
    )


@pytest.mark.parametrize("method", ["gmres", "source-iteration"])
@pytest.mark.parametrize("sigma", [1e4, 1e6])
def test_the_round_off_floor_is_not_a_failure(sigma, method):
    solution = rb.solve(square(scatterer(sigma), solver={"method": method, "tolerance": 1e-16}))
    exact = rb.solve(square(scatterer(sigma), solver={"method": "direct"}))
    assert solution.norm == pytest.approx(exact.norm, rel=1e-9)


@pytest.mark.parametrize("method", ["gmres", "source-iteration"])
@pytest.mark.parametrize("scale", [0, 1e-30, 1e30])
def test_the_size_of_the_source_does_not_matter(scale, method):
    def solve(source):
        return rb.solve(square({"scattering": 5, "source": source}, solver={"method": method}))

    assert solve(scale).norm == pytest.approx(scale * solve(1).norm, rel=1e-11, abs=0)


def test_opposite_reflecting_sides_in_a_thick_medium_give_the_slab():
    channel = {"bottom": "reflecting", "top": "reflecting"}
    solution = rb.solve(square(scatterer(1000), cells=16, boundary=channel))
    assert solution.sweeps <= 50 and solution.balance["error"] < 2e-12
    assert np.ptp(solution.scalar_flux, axis=1).max() < 1e-9 * solution.scalar_flux.max()


def test_a_problem_without_a_solution_is_named():
    with pytest.raises(rb.InputError, match="no steady solution"):
        rb.solve(slab(scatterer(1), boundary={"left": "reflecting", "right": "reflecting"}))
    with pytest.raises(rb.InputError, match="parallel to the slab"):
        rb.solve(slab({"source": 1}, polar=3))


def test_a_negative_flux_suggests_a_finer_mesh():
    with pytest.warns(rb.RbrteWarning, match="finer mesh"):
        rb.solve(slab({"absorption": 50}, cells=4, boundary={"left": {"inflow": 1}}))


@pytest.mark.filterwarnings("error:the scalar flux")
def test_a_guess_saves_sweeps_also_from_a_coarser_mesh():
    problem, point = example("line-source", (30, 6, 4), max_dimension=8), [3.3]
    plain = rb.solve(problem, point)
    same = rb.solve(problem, point, guess=rb.train(problem))
    coarse = rb.solve(problem, point, guess=rb.train(small("line-source", max_dimension=8)))
    assert same.sweeps < coarse.sweeps < plain.sweeps
    assert [same.norm, coarse.norm] == pytest.approx([plain.norm] * 2, rel=1e-11)


def test_a_guess_for_another_problem_is_refused(room_model):
    with pytest.raises(rb.InputError, match="has the parameters s, a"):
        rb.solve("homogeneous", guess=room_model)


def test_a_guess_saves_sweeps_with_a_beam_a_phase_function_and_a_diffuse_side():
    stated = square(
        {"scattering": 9, "absorption": "a", "phase": {"henyey_greenstein": 0.6}},
        parameters={"a": [0.1, 0.2]},
        boundary={"left": {"beam": 1}, "right": {"diffuse": 0.5}},
        training={"certify": False},
    )
    plain, guessed = (rb.solve(stated, [0.13], guess=x) for x in (None, rb.train(stated)))
    assert 2 * guessed.sweeps <= plain.sweeps
    assert guessed.norm == pytest.approx(plain.norm, rel=1e-11)
