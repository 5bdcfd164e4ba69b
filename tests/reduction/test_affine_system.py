"""Reduced systems of small random blocks, against NumPy's dense least squares."""

import numpy as np
import pytest

from rbrte_mpi.reduction.online import affine_system
from rbrte_mpi.reduction.online.affine_system import AffineSystem
from rbrte_mpi.reduction.online.block import Block

TERMS = 3
LOAD_TERMS = 2
DIMENSION = 5
POINTS = 11  # Not a whole number of vectors.

both_projections = pytest.mark.parametrize("is_galerkin", [False, True])
both_paths = pytest.mark.parametrize("compiled", [False, True])


def random_block(random, slots, rows):
    """Its first slot is constant, as in a trained model."""
    mix = np.vstack([np.eye(1, TERMS), random.normal(size=(slots - 1, TERMS))])
    matrices = random.normal(size=(slots, rows, DIMENSION))
    return Block(mix, matrices, random.normal(size=(LOAD_TERMS, rows)))


def random_case(is_galerkin):
    """A system, and θ's of its operator and its loads. Petrov–Galerkin's has a penalty."""
    random = np.random.default_rng(0)
    if is_galerkin:
        system = AffineSystem([random_block(random, TERMS, DIMENSION)])
    else:
        shapes = [(2, 19), (3, 4), (1, DIMENSION)]
        blocks = [random_block(random, slots, rows) for slots, rows in shapes]
        system = AffineSystem(blocks, typical_thetas=np.ones(TERMS), penalties=1)
    loads = 1 if is_galerkin else 2
    thetas = random.uniform(0.5, 1.5, (POINTS, TERMS))
    return system, thetas, random.normal(size=(POINTS, loads, LOAD_TERMS))


def dense(blocks, thetas, load_thetas):
    """Y, (points, rows, dimension), and b, (points, rows, loads)."""
    matrices = [np.einsum("nq,sq,srm->nrm", thetas, block.mix, block.matrices) for block in blocks]
    loads = [np.einsum("nlp,pr->nrl", load_thetas, block.loads) for block in blocks]
    return np.concatenate(matrices, axis=1), np.concatenate(loads, axis=1)


def least_squares(matrices, loads):
    """(points, loads, dimension)."""
    return (np.linalg.pinv(matrices) @ loads).swapaxes(1, 2)


@both_projections
@both_paths
def test_solutions_are_those_of_dense_least_squares(is_galerkin, compiled):
    system, thetas, load_thetas = random_case(is_galerkin)
    expected = least_squares(*dense(system.blocks, thetas, load_thetas))
    np.testing.assert_allclose(system.solve(thetas, load_thetas, compiled), expected, rtol=1e-10)


def test_a_large_system_is_summed_block_by_block_to_the_same_solutions(monkeypatch):
    monkeypatch.setattr(affine_system, "_MOST_ENTRIES_BY_TERM", 0)
    system, thetas, load_thetas = random_case(is_galerkin=False)
    expected = least_squares(*dense(system.blocks, thetas, load_thetas))
    np.testing.assert_allclose(system.solve(thetas, load_thetas), expected, rtol=1e-10)


@both_projections
@both_paths
def test_a_singular_point_is_not_finite_and_leaves_the_others_right(is_galerkin, compiled):
    system, thetas, load_thetas = random_case(is_galerkin)
    expected = least_squares(*dense(system.blocks, thetas, load_thetas))
    thetas[0] = 0
    solutions = system.solve(thetas, load_thetas, compiled)
    assert not np.isfinite(solutions[0]).any()
    np.testing.assert_allclose(solutions[1:], expected[1:], rtol=1e-10)


@both_paths
@pytest.mark.parametrize("scale", [1, 1e-200, 1e200])
def test_residual_norms_leave_out_the_penalty_and_survive_any_scale(compiled, scale):
    system, thetas, load_thetas = random_case(is_galerkin=False)
    solutions = system.solve(thetas, load_thetas)
    matrices, loads = dense(system.blocks[:-1], thetas, load_thetas)
    expected = np.linalg.norm(loads - matrices @ solutions.swapaxes(1, 2), axis=1)
    norms = system.residual_norms(thetas, scale * load_thetas, scale * solutions, compiled)
    np.testing.assert_allclose(norms, scale * expected, rtol=1e-13)


@both_projections
def test_sensitivities_are_the_limits_of_differences(is_galerkin):
    system, thetas, load_thetas = random_case(is_galerkin)
    random = np.random.default_rng(1)
    parameters = 2
    slopes = random.normal(size=(*thetas.shape, parameters))
    load_slopes = random.normal(size=(*load_thetas.shape, parameters))
    solutions = system.solve(thetas, load_thetas)
    sensitivities = system.sensitivities(thetas, load_thetas, solutions, slopes, load_slopes)

    def moved(parameter, step):
        moved_thetas = thetas + step * slopes[..., parameter]
        moved_load_thetas = load_thetas + step * load_slopes[..., parameter]
        return least_squares(*dense(system.blocks, moved_thetas, moved_load_thetas))

    step = 1e-6
    for parameter in range(parameters):
        differences = (moved(parameter, step) - moved(parameter, -step)) / (2 * step)
        np.testing.assert_allclose(sensitivities[..., parameter], differences, rtol=1e-5, atol=1e-8)


@both_projections
def test_a_truncated_system_is_that_of_the_first_basis_vectors(is_galerkin):
    system, thetas, load_thetas = random_case(is_galerkin)
    matrices, loads = dense(system.blocks, thetas, load_thetas)
    rows = slice(3) if is_galerkin else slice(None)
    expected = least_squares(matrices[:, rows, :3], loads[:, rows])
    np.testing.assert_allclose(system.truncated(3).solve(thetas, load_thetas), expected, rtol=1e-10)
