"""Find the layers of cells that the outputs' error comes from.

The error of a DG output is the residual of the solution, weighted with the part of the output's
adjoint that the mesh cannot hold. Along an axis, what a cell cannot hold of a function is about as
large as its highest DG coefficients along that axis, its *tail*. So a cell's share of the error is

    tail of the flux · tail of the adjoint · volume · (σ_r + 1 / (h (1 + σ_tr h))).

The last factor is the size of the operator on the scale of the width h: removal, and streaming that
turns into diffusion in a thick cell. The shares only say where to refine. They are no estimate.
"""

import numpy as np

from rbrte_mpi.accuracy.levels import Level
from rbrte_mpi.accuracy.trial import Trial, open_trial
from rbrte_mpi.arrays import Floats
from rbrte_mpi.discretization.mesh import Mesh
from rbrte_mpi.full_order.model import open_transport
from rbrte_mpi.problem.problem import Problem
from rbrte_mpi.solvers.state import IterationState
from rbrte_mpi.transport.load import Load
from rbrte_mpi.transport.transfer_matrix import MEAN

# The adjoint's directions, azimuthal and polar. Rays would show as tails all along them, so an
# isotropic load gets many. Any other is a whole angular flux, and gets few.
_FEW_DIRECTIONS = {1: (None, 16), 2: (32, 6), 3: (16, 8)}
_MANY_DIRECTIONS = {2: (128, 8), 3: (64, 48)}
_ADJOINT_ORDER = 1  # With δ-M that gives forward scattering its diffusion coefficient.
_ADJOINT_TOLERANCE = 1e-10
_NOTABLE_NOISE = 1e-5  # Of the sum of all shares. With more, the adjoint is refined.
# A symmetry can make the highest coefficient vanish, so the one below counts with this weight.
_WEIGHT_OF_NEXT = 0.1
_TIED = 1e-3  # Shares this close count as equal, so that round-off does not part mirror images.


def _densities(trial: Trial, angular_moments: Floats) -> Floats:
    """The scalar flux and each beam: (1 + beams, groups, cells, basis)."""
    space = trial.model.space
    kinds = [MEAN, *range(len(space.orders), space.angular_moment_count)]
    return np.moveaxis(angular_moments[..., kinds], -1, 0)


def _tails(mesh: Mesh, densities: Floats, axis: int) -> Floats:
    """From (..., cells, basis) to (..., cells). The degree must be at least 1."""
    by_axis = densities.reshape(*densities.shape[:-1], *mesh.basis_shape)
    by_degree = np.moveaxis(by_axis, axis - mesh.dimension, -1)
    by_degree = np.abs(by_degree).reshape(*densities.shape[:-1], -1, mesh.degree + 1).max(axis=-2)
    if mesh.degree == 1:
        return by_degree[..., -1]
    return by_degree[..., -1] + _WEIGHT_OF_NEXT * by_degree[..., -2]


def _weighted_tails(trial: Trial, angular_moments: Floats) -> list[Floats]:
    """For each axis, all factors of the shares but the adjoint's: (1 + beams, groups, cells)."""
    medium = trial.medium
    mesh = medium.space.mesh
    groups = range(medium.space.groups)
    removal = np.abs([medium.removal(group).means for group in groups])
    transport = np.abs([medium.transport(group).means for group in groups])
    densities = _densities(trial, angular_moments)
    weighted = []
    for axis, widths in enumerate(np.meshgrid(*mesh.widths, indexing="ij")):
        width = widths.ravel()
        operator = removal + 1 / (width * (1 + transport * width))
        weighted.append(_tails(mesh, densities, axis) * operator * mesh.volumes)
    return weighted


def error_shares(primal: Trial, angular_moments: Floats, factors: Floats) -> list[Floats]:
    """For each axis, each layer's share in the error of Σ factor · output. They add up to 1.

    `angular_moments` are those of the primal solution, with as few rays as can be had. Collective.
    """
    model = primal.model
    mesh = model.space.mesh
    communicator = model.space.communicator
    weighted = _weighted_tails(primal, angular_moments)
    problem, load = _adjoint_problem(primal, factors)

    with open_trial(problem, primal.point, communicator) as trial:

        def shares_of(adjoint: IterationState) -> list[Floats]:
            densities = _densities(trial, adjoint.angular_moments)
            shares = []
            for axis, weights in enumerate(weighted):
                by_cell = mesh.on_grid((weights * _tails(mesh, densities, axis)).sum(axis=(0, 1)))
                shares.append(np.moveaxis(by_cell, axis, 0).reshape(mesh.shape[axis], -1).sum(1))
            return shares

        def total_of(adjoint: IterationState) -> Floats:
            return np.array([np.concatenate(shares_of(adjoint)).sum()])

        solver = trial.model.solver
        result = solver.solve(load, tolerance=_ADJOINT_TOLERANCE, adjoint=True)
        # Behind a shield, the adjoint's noise near the source can outweigh the adjoint itself.
        largest = np.abs(result.state.angular_moments).max()
        noise = result.error * largest * sum(weights.sum() for weights in weighted)
        if communicator.max(bool(noise > _NOTABLE_NOISE * total_of(result.state)[0])):
            solver.refine(load, result.state, total_of, np.array([noise]), adjoint=True)
        shares = shares_of(result.state)

    total = np.concatenate(shares).sum() or 1
    return communicator.from_root(lambda: [share / total for share in shares])


def _adjoint_problem(primal: Trial, factors: Floats) -> tuple[Problem, Load]:
    """The problem on the adjoint's directions, and the load of Σ factor · output. Collective."""
    problem = primal.model.problem
    level = Level.of(problem)

    def on_directions(azimuthal: int | None, polar: int) -> Problem:
        order = min(level.order, _ADJOINT_ORDER)
        return level.with_angles(azimuthal=azimuthal, polar=polar, order=order).problem(problem)

    few = on_directions(*_FEW_DIRECTIONS[level.dimension])
    with open_transport(few, primal.model.space.communicator) as model:
        trial = Trial(model, primal.point)
        space = trial.medium.space
        representer = trial.reader.representer(factors)
        angular = model.to_reference(trial.medium, representer).reshape(space.shape)
        reads_currents = trial.reader.new_tally(trial.medium) is not None
        if level.dimension == 1 or reads_currents or space.beams:
            return few, Load(angular=angular)
        mean = space.project(space.discrete_to_moment[[MEAN]], angular)[..., 0]
    return on_directions(*_MANY_DIRECTIONS[level.dimension]), Load(mean / space.root_volumes)


def marked(shares: list[Floats], bulk: float) -> list[np.ndarray]:
    """For each axis, a mask of the fewest layers that hold the share `bulk` of the error."""
    falling = np.sort(np.concatenate(shares))[::-1]
    last = min(np.searchsorted(np.cumsum(falling), bulk * falling.sum()), len(falling) - 1)
    return [share >= (1 - _TIED) * falling[last] for share in shares]
