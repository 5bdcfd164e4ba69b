"""Judge a level against a problem's accuracy at one point, and find out what to refine.

An *excess* is an estimated error over what is allowed, so a level passes if no output's is above 1.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from rbrte_mpi.accuracy.directions import on_directions_of
from rbrte_mpi.accuracy.estimate import ROUND_OFF, Comparison, Estimator, resolution_for
from rbrte_mpi.accuracy.first_level import wanted_degree
from rbrte_mpi.accuracy.indicators import error_shares
from rbrte_mpi.accuracy.levels import Level
from rbrte_mpi.accuracy.trial import Solved, Trial
from rbrte_mpi.arrays import Floats
from rbrte_mpi.discretization.error_estimate import Cause, ErrorEstimate
from rbrte_mpi.errors import RbrteError
from rbrte_mpi.full_order.model import TransportModel
from rbrte_mpi.full_order.problem_size import ProblemSize
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.problem.accuracy import demands
from rbrte_mpi.problem.phases import highest_order
from rbrte_mpi.problem.problem import Problem

_EQUAL_SHARE = 1 / len(Cause)  # An output that fails has at least one cause with this excess.
_RIVAL = 0.3  # Of an output's largest part. A cause with less waits, unless it fails by itself.
# Even the fine directions leave rays of about this share of the directions' part. A mesh's part
# that is smaller may be only those, and a finer mesh would make them worse.
_RAYS_LEFT = 0.2
_RAYS_LEFT_OF_MANY = 0.4  # Their fine directions are only six times as many.
_KEPT_EXCESS = 0.5  # A mesh's part with less is not found anew when only the directions change.
_MANY_DIRECTIONS = 6000  # Beyond them, the other rule of azimuths is no longer tried.

_AIM = 0.8  # Of what is allowed. Refining aims a little lower, to save a round.
_LEAST_ROOM = 0.3  # Of what is allowed: the least that the causes being refined are left.
_CONVERGING = 0.3  # Of an output. With a larger error, rates of convergence mean nothing.
_TINY = 1e-300  # Keeps a division by an output of 0 finite.


@dataclass(frozen=True)
class Finding:
    """How a level stands at one point."""

    estimate: ErrorEstimate
    excesses: Floats  # (causes, outputs)
    causes: list[Cause]  # Those to refine. It is empty if the accuracy is met.
    failure: str | None = None  # Why there is no estimate, if there is none.

    # What the remedies need, as far as their causes are blamed.
    mesh_shares: list[Floats] = field(default_factory=list)  # From `error_shares`.
    azimuthal_excess: dict[str, float] = field(default_factory=dict)  # By the rule.
    polar_excess: float = 0.0

    @property
    def excess(self) -> float:
        """That of the worst output."""
        return float(self.excesses.sum(axis=0).max())

    @property
    def is_converging(self) -> bool:
        """Whether the outputs that fail are near enough for rates of convergence to hold."""
        fails = self.excesses.sum(axis=0) > 1
        is_near = self.estimate.errors < _CONVERGING * np.abs(self.estimate.values)
        return bool(is_near[fails].all())

    def need(self, cause: Cause) -> float:
        """The factor by which a cause's error should fall: 1 if it may stay."""
        if cause not in self.causes:
            return 1.0
        left_alone = [other for other in Cause if other not in self.causes]
        room = _AIM * (1 - self.excesses[left_alone].sum(axis=0)).clip(min=_LEAST_ROOM)
        # It is enough if each falls to an equal share of the room, or if all fall alike.
        to_equal_share = self.excesses[cause] * len(self.causes) / room
        all_alike = self.excesses[self.causes].sum(axis=0) / room
        return max(1.0, float(np.minimum(to_equal_share, all_alike).max()))


def _has_many_directions(problem: Problem) -> bool:
    return ProblemSize.of(problem).directions > _MANY_DIRECTIONS


def _causes_to_refine(excesses: Floats, problem: Problem) -> list[Cause]:
    """For each output that fails, its largest cause, and any other that comes near it."""
    failing = excesses[:, excesses.sum(axis=0) > 1]
    is_rival = (failing > _EQUAL_SHARE) & (failing > _RIVAL * failing.max(axis=0, initial=0))
    is_blamed = is_rival | (failing > 1)
    causes = [cause for cause in Cause if is_blamed[cause].any()]
    mesh, directions, _ = excesses.max(axis=1)
    rays = (_RAYS_LEFT_OF_MANY if _has_many_directions(problem) else _RAYS_LEFT) * directions
    if len(problem.axes) > 1 and Cause.DIRECTIONS in causes and mesh < rays:
        return [cause for cause in causes if cause is not Cause.MESH]
    return causes


class Examiner:
    """Judges the levels of one problem, of whose accuracy they get the part `share`. Collective."""

    def __init__(self, problem: Problem, communicator: Communicator, share: float) -> None:
        self._stated = problem
        self._communicator = communicator
        wanted = demands(problem.file)
        self._is_asked = np.array([demand.accuracy is not None for demand in wanted])
        self._accuracies = share * np.array([demand.accuracy or 0 for demand in wanted])
        self._absolute = share * np.array([demand.absolute_tolerance for demand in wanted])
        self._mesh_parts: dict[tuple[bytes, str], Floats] = {}  # By the point and the mesh.

    def _allowed(self, magnitudes: Floats, floors: Floats) -> Floats:
        """(outputs,). It is infinite for an output of which nothing is asked."""
        least = np.maximum(np.maximum(self._absolute, floors), _TINY)
        return np.where(self._is_asked, np.maximum(self._accuracies * magnitudes, least), np.inf)

    def _allowed_for_values(self, values: Floats) -> Floats:
        return self._allowed(np.abs(values), ROUND_OFF * np.abs(values))

    def _allowed_for(self, estimate: ErrorEstimate) -> Floats:
        """A value that is smaller than its own error says nothing of the true one.

        The error stands in for it then. That fails all the same, but does not outweigh all others.
        """
        return self._allowed(np.maximum(np.abs(estimate.values), estimate.errors), estimate.floors)

    def examine(self, model: TransportModel, point: Floats, wants_remedy: bool) -> Finding:
        """Solve and estimate. If the level fails and one `wants_remedy`, find where to refine.

        An error of the solve is raised. One of the trials becomes the finding's `failure`.
        """
        with model.blame(point):
            trial = Trial(model, point)
            model.solver.prepare(trial.medium)
            solved = trial.solve(lambda x: resolution_for(self._allowed_for_values(x), x))
        try:
            with self._communicator.failing_together():
                return self._judge(solved, wants_remedy)
        except (RbrteError, MemoryError) as error:
            unknown = ErrorEstimate.unknown(solved.values)
            return Finding(unknown, unknown.parts, [], failure=str(error) or "memory ran out")

    def _judge(self, solved: Solved, wants_remedy: bool) -> Finding:
        problem = solved.trial.model.problem
        comparison, estimate = self._compare(solved)
        allowed = self._allowed_for(estimate)
        excesses = estimate.parts / allowed
        finding = Finding(estimate, excesses, _causes_to_refine(excesses, problem))
        if not wants_remedy:
            return finding
        if Cause.MESH in finding.causes and problem.geometry.degree >= wanted_degree(problem):
            finding = self._with_mesh_shares(finding, solved, comparison)
        if Cause.DIRECTIONS in finding.causes and len(problem.axes) > 1:
            finding = self._with_directions_told_apart(finding, solved, comparison, allowed)
        return finding

    def _compare(self, solved: Solved) -> tuple[Comparison, ErrorEstimate]:
        """The comparison, and rank 0's estimate of it, so that all ranks decide alike.

        A mesh's part that is small, and free of rays, is kept for as long as the mesh stays.
        """
        mesh = solved.trial.model.problem.discretization.mesh
        key = (solved.trial.point.tobytes(), mesh.model_dump_json())
        estimator = Estimator(solved, self._allowed_for_values(solved.values))
        if key in self._mesh_parts:
            comparison = estimator.compare_angles(self._mesh_parts[key])
        else:
            comparison = estimator.compare()
        estimate = self._communicator.from_root(lambda: comparison.estimate)
        is_small = estimate.parts[Cause.MESH] <= _KEPT_EXCESS * self._allowed_for(estimate)
        if comparison.is_mesh_part_ray_free and is_small.all():
            self._mesh_parts[key] = estimate.parts[Cause.MESH]
        return comparison, estimate

    def _with_mesh_shares(
        self, finding: Finding, solved: Solved, comparison: Comparison
    ) -> Finding:
        """One adjoint serves all outputs. Each weighs by how badly the mesh fails it."""
        moments = solved.state.angular_moments
        if comparison.ray_free.shape == moments.shape:  # Else they are of another mesh.
            moments = comparison.ray_free
        scales = np.maximum(np.maximum(solved.gross_values, finding.estimate.errors), _TINY)
        excesses = finding.excesses[Cause.MESH]
        factors = excesses / excesses.max() / scales
        shares = error_shares(solved.trial, moments, factors / factors.max())
        return replace(finding, mesh_shares=shares)

    def _with_directions_told_apart(
        self, finding: Finding, solved: Solved, comparison: Comparison, allowed: Floats
    ) -> Finding:
        """Try the present polar count with the fine azimuths, and the other way round."""
        problem = solved.trial.model.problem
        level = Level.of(problem)
        own = level.angles
        fine = replace(level, angles=comparison.fine_directions.angles)
        reference = solved.values + comparison.direction_change
        resolution = np.maximum(resolution_for(allowed, reference), finding.estimate.floors)

        def excess_of(tried: Level) -> float:
            stepped = on_directions_of(tried.problem(problem), solved, resolution, most_steps=2)
            excesses = np.abs(stepped.values - reference) / allowed
            return self._communicator.max(float(excesses.max()))

        rules = ["equal", "gauss"]
        if _has_many_directions(problem) or self._stated.file.angles.azimuthal_rule:
            rules = [own.azimuthal_rule or "equal"]
        azimuthal_excess = {}
        for rule in rules:
            tried = fine.with_angles(azimuthal=own.azimuthal, azimuthal_rule=rule)
            if highest_order(tried.angles) >= level.order:
                azimuthal_excess[rule] = excess_of(tried)
        polar_excess = excess_of(fine.with_angles(polar=own.polar))
        return replace(finding, azimuthal_excess=azimuthal_excess, polar_excess=polar_excess)
