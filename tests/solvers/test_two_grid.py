"""With thousands of directions, two grids give GMRES's solution in fewer sweeps of them all."""

import numpy as np
import pytest

import rbrte_mpi as rb

from support.two_grid import CASES, by_gmres


@pytest.mark.parametrize("name", CASES)
def test_the_solution_is_that_of_gmres(name, monkeypatch):
    found, plain = rb.solve(CASES[name]), by_gmres(CASES[name], monkeypatch)
    largest = np.abs(plain.scalar_flux_moments).max()
    assert np.abs(found.scalar_flux_moments - plain.scalar_flux_moments).max() < 1e-11 * largest
    assert found.outputs == pytest.approx(plain.outputs, rel=2e-7, abs=0)
    assert found.balance["error"] < 1e-11
    assert found.diffusion_solver == plain.diffusion_solver
    assert found.sweeps <= 0.6 * plain.sweeps


def test_gmres_takes_over_where_the_coarse_directions_are_no_help(monkeypatch):
    monkeypatch.setattr("rbrte_mpi.solvers.two_grid._WORST_CONTRACTION", 1e-6)
    found, plain = rb.solve(CASES["duct"]), by_gmres(CASES["duct"], monkeypatch)
    assert found.norm == pytest.approx(plain.norm, rel=1e-11)


def test_a_certified_model_on_two_grids():
    stated = CASES["beam and surfaces"] | {"parameters": {"t": [1, 1.2]}}
    stated["mesh"] = stated["mesh"] | {"x": [0, "t"], "nx": 2, "ny": 2}
    stated["region"] = [{"scattering": 2, "absorption": 1}]
    stated["boundary"] = {"left": {"inflow": 1}, "top": {"diffuse": 0.5}}
    model = rb.train(stated | {"training": {"goal": "outputs", "points": 5}})
    found, exact = model.predict([1.13]), rb.solve(stated, [1.13]).outputs["out"]
    assert model.adjoint_dimension > 0
    assert abs(found.outputs["out"][0] - exact) <= found.output_bounds["out"][0] <= 1e-3 * exact
