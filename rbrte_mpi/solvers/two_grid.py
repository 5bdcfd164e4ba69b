"""A two-grid iteration in angle, for problems with thousands of directions.

Many directions are needed against ray effects, which are those of sharp sources seen through thin
media. What has scattered is smooth, and few directions carry it well. So let K_c be the sweep's
iteration matrix on a twelfth of the directions, for the same angular moments. A step is

    r = K x + b - x          one sweep of all directions,
    x ← x + (I - K_c)⁻¹ r    a loose solve on the few, by GMRES with the diffusion correction.

Its fixed point is that of all directions. Anderson's acceleration then combines the steps so far.
Each step typically gains two digits, where a step of GMRES on all directions gains one. Where the
steps gain little, GMRES takes over from them.
"""

import math
from dataclasses import replace
from functools import cache

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.problem.discretization import rounded_up
from rbrte_mpi.problem.geometry import Geometry
from rbrte_mpi.solvers.gmres import gmres
from rbrte_mpi.solvers.iteration import CorrectionSystem, LinearSystem, Outcome, Termination
from rbrte_mpi.transport.medium import Medium
from rbrte_mpi.transport.phase_space import PhaseSpace
from rbrte_mpi.transport.sweep.sweeper import Sweeper

# The steps take more diffusion solves than GMRES does, which pays only where a sweep costs far more
# than one. So it needs so many directions in all, and on each rank.
LEAST_DIRECTIONS = 1024
_LEAST_DIRECTIONS_ON_A_RANK = 128
# The polar rule has no node near the equator, where the flux has a kink. So it limits the coarse
# directions' accuracy, and is coarsened less.
_POLAR_COARSENING = 3
_AZIMUTHAL_COARSENING = 4
# A high order of scattering needs many coarse directions. They must still be this many times fewer.
_LEAST_SAVING = 8

# Of a coarse solve. The coarse directions' own error is about 1e-2, so more would be wasted.
_COARSE_TOLERANCE = 4e-3
# A step must shrink the next by this factor, or GMRES does as well for less.
_WORST_CONTRACTION = 0.1
# The contraction varies from step to step, so the error is taken as this many times its estimate.
_SAFETY = 2


def coarse_geometry(space: PhaseSpace) -> Geometry | None:
    """The geometry with the coarse directions, or None if two grids would not pay.

    The coarse rule carries the same order of scattering, and has no direction along a side.
    """
    geometry = space.geometry
    angles = geometry.angles
    directions = space.first_beam
    least = max(LEAST_DIRECTIONS, _LEAST_DIRECTIONS_ON_A_RANK * space.communicator.size)
    if angles.azimuthal is None or directions < least:
        return None
    moments = geometry.order + 1
    polar = rounded_up(max(angles.polar_count / _POLAR_COARSENING, moments), 2)
    least_azimuthal = angles.azimuths_per_order * moments
    azimuthal = rounded_up(max(angles.azimuthal / _AZIMUTHAL_COARSENING, least_azimuthal), 4)
    if _LEAST_SAVING * polar * azimuthal > angles.polar_count * angles.azimuthal:
        return None
    return replace(
        geometry, angles=angles.model_copy(update={"polar": polar, "azimuthal": azimuthal})
    )


class CoarseDirections:
    """The few directions that stand for those of a phase space. Nothing here is collective."""

    def __init__(self, fine: PhaseSpace, geometry: Geometry) -> None:
        from scipy.spatial import KDTree  # Slow to import, and seldom needed.

        self.space = PhaseSpace(geometry, fine.communicator)
        # Mirror images must get the same fine direction, so the signs are left out.
        fine_speeds = np.abs(fine.all_directions.velocities[:, : fine.first_beam]).T
        coarse_speeds = np.abs(self.space.all_directions.velocities[:, : self.space.first_beam]).T
        _, nearest = KDTree(fine_speeds).query(coarse_speeds)
        self._nearest_fine = np.append(nearest, fine.first_beam + np.arange(fine.beams))
        space = self.space
        self.sweeper = cache(lambda adjoint: Sweeper(space.reversed() if adjoint else space))

    def medium(self, fine: Medium) -> Medium:
        """The same medium on the coarse directions, with its mesh and its sense.

        Collisions act on angular moments, and stay as they are. Each direction is mirrored like
        the nearest of the fine ones.
        """
        space = self.space.on_mesh_of(fine.space)
        reflections = {
            side: replace(reflection, specular=reflection.specular[self._nearest_fine])
            for side, reflection in fine.reflections.items()
        }
        coarse = replace(fine, space=space, reflections=reflections)
        return coarse.transposed if fine.space.is_reversed else coarse


def coarse_solution(coarse: LinearSystem, zero: Floats, max_sweeps: int) -> Floats:
    """The coarse system's own solution, loosely, as a first guess. Zero if it fails. Collective."""
    outcome = gmres(coarse, zero, _COARSE_TOLERANCE, max_sweeps)
    return outcome.solution if outcome.has_succeeded else zero


def _anderson_mixture(
    starts: list[Floats], steps: list[Floats], communicator: Communicator
) -> tuple[Floats, Floats]:
    """The affine combination of the iterates `starts` that has the least step, and that step.

    A step is an affine function of its start, so the combination needs no sweep. Collective.
    """
    start, step = starts[-1], steps[-1]
    if len(steps) == 1:
        return start, step
    # The steps span many decades, so the least-squares problem is posed in unit vectors.
    differences = np.array(steps[:-1]) - step
    lengths = np.array([communicator.norm(difference) for difference in differences])
    differences /= lengths[:, None]
    gram = communicator.sum(differences @ differences.T)
    shares, *_ = np.linalg.lstsq(gram, -communicator.sum(differences @ step), rcond=None)
    best_start = start.copy()
    for earlier, weight in zip(starts[:-1], shares / lengths, strict=True):
        best_start += weight * (earlier - start)
    return best_start, step + shares @ differences


def two_grid(
    coarse: LinearSystem, system: LinearSystem, x: Floats, tolerance: float, max_sweeps: int
) -> Outcome:
    """Like `gmres` on `system`, with the help of the same system on `coarse` directions.

    Both must lay out their vectors alike, so there may be no lagged side. A step is nearly the
    error before it. The error after it is that, times the factor by which the steps shrink, and the
    same goes for the particle balance. Collective.
    """
    communicator = system.communicator
    starts: list[Floats] = []
    steps: list[Floats] = []
    last_step_norm = math.inf
    while system.sweeps < max_sweeps - 1:
        residual = system.residual(x)
        correction = gmres(
            CorrectionSystem(coarse, residual), np.zeros_like(x), _COARSE_TOLERANCE, max_sweeps
        )
        step_norm = communicator.norm(correction.solution)
        if not correction.has_succeeded or not step_norm <= _WORST_CONTRACTION * last_step_norm:
            break
        if step_norm == 0:
            return Outcome(Termination.CONVERGED, 0.0, x)
        starts.append(x)
        steps.append(correction.solution)
        best_start, best_step = _anderson_mixture(starts, steps, communicator)
        best_step_norm = communicator.norm(best_step)
        x = best_start + best_step
        if math.isfinite(last_step_norm):
            contraction = _SAFETY * max(step_norm / last_step_norm, _COARSE_TOLERANCE)
            # No mixture takes away the error that the loose coarse solve left in the step.
            absolute_error = max(
                contraction * best_step_norm, _SAFETY * _COARSE_TOLERANCE * step_norm
            )
            error = absolute_error / max(communicator.norm(x), step_norm)
            balance = contraction * abs(communicator.dot(system.balance_weights, residual))
            if max(error, balance) <= tolerance:
                return Outcome(Termination.CONVERGED, error, x)
        last_step_norm = best_step_norm
    return gmres(system, x, tolerance, max_sweeps)
