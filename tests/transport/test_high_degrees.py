"""Degrees 2 and 3 in 2D and 3D, whose cells the sweep solves in the Schur basis."""

import numpy as np
import pytest

import rbrte_mpi as rb
from rbrte_mpi.discretization import basis
from rbrte_mpi.transport.sweep.schur_basis_kernel import sweep_basis

from support.assembled import assemble, directions
from support.combinations import check_adjoint, check_solve
from support.random_problems import RandomProblem
from support.tiers import quick_first

pytestmark = pytest.mark.filterwarnings("ignore::rbrte_mpi.RbrteWarning")


@pytest.mark.parametrize("per_axis", [3, 4])
def test_the_schur_form_is_triangular_in_pairs(per_axis):
    schur = sweep_basis(per_axis, uses_schur=True)
    upwind = schur.to_legendre @ schur.upwind @ schur.to_schur
    np.testing.assert_allclose(upwind, basis.upwind_matrix(per_axis), atol=1e-13)
    assert not schur.upwind[:2, 2:].any()
    for first in range(0, per_axis - 1, 2):
        (a, minus_b), (b, other_a) = schur.upwind[first : first + 2, first : first + 2]
        assert (other_a, minus_b) == pytest.approx((a, -b), rel=1e-14)


def graded_box(dimension, degree, density, length=1):
    """Two unequal cells along each axis. σ_t varies in those with x > 0.3 · length."""
    mesh = {"degree": degree}
    for axis, middle in zip("xyz"[:dimension], (0.3, 0.6, 0.01), strict=False):
        mesh |= {axis: [0, middle * length, length], f"n{axis}": 1}
    uniform = {"scattering": density / length, "absorption": 0.5 / length}
    uniform["source"] = f"(1 + y / {length}) / {length}"
    varying = uniform | {"where": f"x > {0.3 * length}", "absorption": f"x / {length} / {length}"}
    return {
        "mesh": mesh,
        "angles": {"azimuthal": 4, "polar": 2},
        "region": [uniform, varying],
        "boundary": {"left": "reflecting", "top": {"inflow": f"1 + x / {length}"}},
        "solver": {"method": "gmres"},
    }


@pytest.mark.parametrize("density", [0, 3, 1e4])
@pytest.mark.parametrize(("dimension", "degree"), quick_first(2, [(2, 2), (2, 3), (3, 2), (3, 3)]))
def test_thin_and_thick_graded_cells(dimension, degree, density):
    system = assemble(
        [[0, middle, 1] for middle in (0.3, 0.6, 0.01)[:dimension]],
        degree,
        directions(2, 4),
        scattering=lambda *_: density,
        absorption=lambda x, *_: np.where(x > 0.3, x, 0.5),
        source=lambda x, y, *_: 1 + y,
        boundary={"left": "reflecting", "top": lambda x, *_: 1 + x},
        cuts=[()] * dimension,
    )
    norm, integrals = system.solve()
    solution = rb.solve(graded_box(dimension, degree, density))
    assert solution.norm == pytest.approx(norm, rel=1e-10)
    means = integrals / system.integrals[:, 0]
    np.testing.assert_allclose(solution.scalar_flux.ravel(), means, rtol=1e-10)
    assert solution.balance["error"] < 1e-11


@pytest.mark.parametrize("length", [1e-9, 1e9])
def test_the_unit_of_length_does_not_matter(length):
    scaled, plain = (rb.solve(graded_box(2, 2, 3, unit)) for unit in (length, 1))
    np.testing.assert_allclose(scaled.scalar_flux, plain.scalar_flux, rtol=1e-11)


@pytest.mark.slow
def test_the_dense_lu_of_a_uniform_mesh_agrees_with_the_schur_basis():
    stated = graded_box(2, 2, 3)
    stated["mesh"] |= {"y": [0, 1], "ny": 3}
    dense = rb.solve(stated)
    stated["mesh"] |= {"y": [0, 1 / 3 + 1e-14, 1], "ny": [1, 2]}  # Counts as graded.
    np.testing.assert_allclose(rb.solve(stated).scalar_flux, dense.scalar_flux, rtol=1e-11)


@pytest.fixture
def always_schur(monkeypatch):
    """The random problems' meshes are uniform along y, which would give degree 2 the dense LU."""
    for module in ("bundle", "sweeper"):
        monkeypatch.setattr(f"rbrte_mpi.transport.sweep.{module}.uses_schur_basis", lambda _: True)


def random_problem(seed, degree):
    problem = RandomProblem(seed)
    assert problem.dimension > 1
    problem.degree = degree
    return problem


# Seeds and degrees. The seed's remainder by 3 is one less than the dimension.
RANDOM_CASES = [(1, 2), (4, 2), (7, 3), (10, 3), (13, 2), (16, 3), (2, 2), (5, 2), (8, 3)]


@pytest.mark.usefixtures("always_schur")
@pytest.mark.parametrize(("seed", "degree"), quick_first(1, RANDOM_CASES))
def test_with_anisotropy_groups_and_beams(seed, degree):
    check_solve(random_problem(seed, degree), "gmres")


@pytest.mark.usefixtures("always_schur")
@pytest.mark.parametrize(("seed", "degree"), quick_first(1, RANDOM_CASES))
def test_the_adjoint_is_the_transpose(seed, degree):
    check_adjoint(random_problem(seed, degree))
