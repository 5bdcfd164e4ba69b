"""Estimate how far a solution's outputs are from those of the transport equation.

Each of the three causes is refined by itself, and the change that this makes in an output, times a
factor for what the finer level still leaves, is that cause's part of the error.

- **The mesh** is graded towards sides and interfaces, and its degree is raised.
- **The directions** become about twenty times as many, by `directions.on_directions_of`.
- **The order** of the scattering is raised, or else lowered, where a phase function is cut off.

In a slab all this is cheap, so its mesh is refined much further. If that changes much, the other
two causes are tried on the finer mesh, which resolves the directions that graze a side.

A level whose solve takes minutes, or whose finer mesh would not fit in memory, is compared with a
coarser mesh instead, on which the other two causes are tried as well. `other_levels` has
the meshes and the directions.
"""

from dataclasses import dataclass, replace

import numpy as np

from rbrte_mpi.accuracy.directions import Stepped, on_directions_of
from rbrte_mpi.accuracy.levels import Level, has_slanted_shadow, solve_work, work
from rbrte_mpi.accuracy.other_levels import TRIFLING_WORK, OtherLevels, TooLarge
from rbrte_mpi.accuracy.trial import Allowance, Solved, Trial, open_trial
from rbrte_mpi.arrays import Floats
from rbrte_mpi.discretization.error_estimate import Cause, ErrorEstimate
from rbrte_mpi.problem.discretization import carrying
from rbrte_mpi.problem.phases import highest_order

# A change is multiplied by one of these. A factor s covers a finer level that keeps the share
# 1 - 1/s of the error. They were checked on random problems: see docs/accuracy.md.
_SAFETY_IF_FAST = 1.5
_SAFETY = 2.0
_SAFETY_IF_SLOW = 3.0

# A trial's own error may be this share of the change that it measures.
_SHARE_OF_CHANGE = 0.01
# In a search it is this share of what is allowed. It is so small because the solver's error differs
# with the number of ranks, and must not tip a decision.
_SHARE_OF_ALLOWED = 1e-4
_TYPICAL_CHANGE = 1e-3  # Of an output. A trial first aims at that.
# Errors below this share of an output's gross value are not resolved, and count as round-off.
ROUND_OFF = 1e-9

# From this `solve_work` on, a solve takes half a minute or more.
LARGE_SOLVE = 1.5e10
_CONVERGED = 1e-3  # Of each output. A mesh this good shows the other causes as well as a finer one.
_NOTABLE_RAYS = 0.05  # The directions' part, over the mesh's.
_NOTABLE_MISS = 0.01  # Of an inflow's current, which is itself integrated no better than that.
_LEAST_SEEN = 1e-6  # Of that current. It keeps the estimate finite where all of it is missed.
# Of the two-grid iteration. Each costs about a solve and a half, and the second seldom runs.
_MOST_STEPS = 2
_MOST_STEPS_IF_QUICK = 5

_LOWEST_ORDER_TO_LOWER = 3
_LOWERED_ORDER = 0.6  # Of the order. δ-M's error falls at least like 1 / order², so it doubles.


@dataclass(frozen=True)
class Comparison:
    """An estimate, with what a search needs to find the remedy."""

    estimate: ErrorEstimate
    fine_directions: Level
    direction_change: Floats  # (outputs,), with its sign.
    # The angular moments on those directions, on the mesh that they were tried on.
    ray_free: Floats
    is_mesh_part_ray_free: bool = False  # Whether that part was found on those directions too.


def _against_coarser(safety: float) -> float:
    """The factor on the change to a coarser level, where `safety` is that for a finer one.

    If refining keeps the share k = 1 - 1 / safety of an error, the change is (1 - k) / k times the
    error that is kept.
    """
    return safety - 1


def resolution_for(allowed: Floats, values: Floats) -> Floats:
    """The solver's error that each output may keep in a search, which has `allowed` so much."""
    return _SHARE_OF_ALLOWED * np.minimum(allowed, np.abs(values))


class Estimator:
    """The estimate for one solution, whose solver must still be prepared. Collective.

    A search for an accuracy passes the error that it has `allowed` each output. Its estimate is
    never the cheap one, tells the mesh's error from that of rays, and has tighter trials.
    """

    def __init__(self, solved: Solved, allowed: Floats | None = None) -> None:
        self._solved = solved
        self._model = solved.trial.model
        self._problem = self._model.problem
        self._point = solved.trial.point
        self._communicator = self._model.space.communicator
        self._level = Level.of(self._problem)
        self._floors = ROUND_OFF * np.maximum(solved.gross_values, np.abs(solved.values))
        self._allowed = allowed
        self._resolution = None
        if allowed is not None:
            self._resolution = np.maximum(resolution_for(allowed, solved.values), self._floors)
        self._others = OtherLevels(solved.trial)
        self._parts = np.zeros((len(Cause), len(solved.values)))

    def compare_angles(self, mesh_part: Floats) -> Comparison:
        """Like `compare`, where the mesh's part is known from other directions."""
        self._parts[Cause.MESH] = mesh_part
        return replace(self._compare_angles(self._solved), is_mesh_part_ray_free=True)

    def compare(self) -> Comparison:
        """Solve on the other levels."""
        is_large = self._allowed is None and solve_work(self._problem) > LARGE_SOLVE
        finer = None if is_large else self._others.finer_mesh()
        other_mesh = finer or self._others.coarser_mesh()
        with open_trial(other_mesh, self._point, self._communicator) as trial:
            other = trial.solve(self._allowance(self._solved), self._solved, None, self._expected())
            safety = self._safety_of_mesh(trial)
            if finer is None:
                safety = _against_coarser(safety)
            self._record(Cause.MESH, safety, other.values - self._solved.values)

            is_slab = self._level.dimension == 1
            if finer is None or (is_slab and not self._is_mesh_converged()):
                return self._compare_angles(other)
            comparison = self._compare_angles(self._solved)
            if not is_slab and self._may_mistake_rays():
                on_fine = self._on_more_directions(other, comparison.fine_directions)
                if on_fine is not None:
                    own = self._solved.values + comparison.direction_change
                    self._record(Cause.MESH, safety, on_fine.values - own)
                    comparison = replace(comparison, is_mesh_part_ray_free=True)
        return replace(comparison, estimate=self._estimate())

    def _estimate(self) -> ErrorEstimate:
        return ErrorEstimate(self._solved.values, self._parts.copy(), self._floors)

    def _is_mesh_converged(self) -> bool:
        is_small = self._parts[Cause.MESH] <= _CONVERGED * np.abs(self._solved.values)
        return bool(self._communicator.min(bool(is_small.all())))

    def _may_mistake_rays(self) -> bool:
        """Whether a search would blame the mesh for what may be rays that a finer one sharpens."""
        if self._allowed is None:
            return False
        mesh, directions, _ = self._parts
        fails = self._parts.sum(axis=0) > self._allowed
        is_suspect = (mesh > self._allowed / len(Cause)) & (directions > _NOTABLE_RAYS * mesh)
        return bool(self._communicator.max(bool((fails & is_suspect).any())))

    def _on_more_directions(self, solved: Solved, fine: Level) -> Stepped | None:
        """A solution on the directions of `fine`, if those fit in memory."""
        problem = solved.trial.model.problem
        fine_problem = replace(Level.of(problem), angles=fine.angles).problem(problem)
        if not self._others.fits(fine_problem):
            return None
        is_quick = self._level.dimension == 1 or work(fine_problem) < TRIFLING_WORK
        most_steps = _MOST_STEPS_IF_QUICK if is_quick else _MOST_STEPS
        return on_directions_of(fine_problem, solved, self._expected(), most_steps)

    def _compare_angles(self, anchor: Solved) -> Comparison:
        for fine in self._others.more_directions():
            stepped = self._on_more_directions(anchor, fine)
            if stepped is not None:
                break
        else:
            raise TooLarge
        change = stepped.values - anchor.values
        self._record(Cause.DIRECTIONS, self._safety_of_directions(), change)
        if stepped.missed_inflow > _NOTABLE_MISS:
            # No trial has seen those particles. They may well count as much as those that it has.
            unseen = stepped.missed_inflow / max(1 - stepped.missed_inflow, _LEAST_SEEN)
            self._record(
                Cause.DIRECTIONS, _SAFETY, np.abs(change) + unseen * np.abs(stepped.values)
            )
        if self._level.order < self._problem.needed_order:
            self._compare_orders(anchor, stepped.values)
        return Comparison(self._estimate(), fine, change, stepped.angular_moments)

    def _record(self, cause: Cause, safety: float, change: Floats) -> None:
        # Every rank must decide alike on these, whatever its own round-off is.
        self._parts[cause] = self._communicator.array_from_root(lambda: safety * np.abs(change))

    def _expected(self) -> Floats:
        """The solver's error that the next trial may keep, by what is known so far."""
        if self._resolution is not None:
            return self._resolution
        known = self._parts.sum(axis=0)
        if not known.any():
            known = _TYPICAL_CHANGE * np.abs(self._solved.values)
        return np.maximum(_SHARE_OF_CHANGE * known, self._floors)

    def _allowance(self, compared: Solved) -> Allowance:
        def allowed(values: Floats) -> Floats:
            if self._resolution is not None:
                return self._resolution
            error = self._parts.sum(axis=0) + np.abs(values - compared.values)
            return np.maximum(_SHARE_OF_CHANGE * error, self._floors)

        return allowed

    def _safety_of_mesh(self, other: Trial) -> float:
        """A slab's finer mesh is as good as exact. A jump inside the cells converges slowly."""
        if self._level.dimension == 1:
            return _SAFETY_IF_FAST
        has_cut_cells = bool((other.medium.total(0).block_of >= 0).any())
        is_slow = has_cut_cells or has_slanted_shadow(self._problem) or self._level.degree == 0
        return _SAFETY_IF_SLOW if is_slow else _SAFETY

    def _safety_of_directions(self) -> float:
        """Only a slab's rule breaks at the critical angle, where the flux jumps."""
        refracts = bool(self._problem.geometry.refractive_indices)
        return _SAFETY if refracts and self._level.dimension > 1 else _SAFETY_IF_FAST

    def _compare_orders(self, anchor: Solved, on_fine_directions: Floats) -> None:
        """Raise the order where that takes one solve or little time, and else lower it."""
        problem = anchor.trial.model.problem
        level = Level.of(problem)
        order = level.order
        wanted = int(min(problem.needed_order, max(2 * order + 1, _LOWEST_ORDER_TO_LOWER)))
        carried = min(wanted, highest_order(level.angles))
        if carried >= min(wanted, order + max(2, order // 2)):
            raised = self._solve(level.with_angles(order=carried), anchor)
            self._record(Cause.ORDER, _SAFETY, raised.values - anchor.values)
        elif level.dimension == 1:
            # The directions of the higher order are as good as converged, like the fine ones.
            angles = carrying(level.angles, wanted).model_copy(update={"rule": "double-gauss"})
            raised = self._solve(replace(level, angles=angles), anchor)
            self._record(Cause.ORDER, _SAFETY, raised.values - on_fine_directions)
        elif order < _LOWEST_ORDER_TO_LOWER:
            # Both are solved on the directions of the higher, so that only the order differs.
            higher = replace(level, angles=carrying(level.angles, wanted))
            same = self._solve(higher.with_angles(order=order), anchor)
            raised = self._solve(higher, same)
            self._record(Cause.ORDER, _SAFETY, raised.values - same.values)
        else:
            lowered = self._solve(level.with_angles(order=int(_LOWERED_ORDER * order)), anchor)
            self._record(Cause.ORDER, _against_coarser(_SAFETY), lowered.values - anchor.values)

    def _solve(self, level: Level, near: Solved) -> Solved:
        problem = level.problem(near.trial.model.problem)
        if not self._others.fits(problem):
            raise TooLarge
        with open_trial(problem, self._point, self._communicator) as trial:
            return trial.solve(self._allowance(near), near, expected=self._expected())
