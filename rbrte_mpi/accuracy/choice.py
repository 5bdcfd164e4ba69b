"""Choose the mesh, the directions and the order of scattering that meet a problem's accuracy.

The search starts on a coarse level that is graded from the optical data. In each round it solves,
estimates the error, and refines each cause that takes more than its share of what is allowed:

- the **mesh** by halving the layers of cells that `indicators` blames,
- the **directions** by more azimuths or more polar cosines, and by the better rule of azimuths,
  which are told apart by trying,
- the **order** by raising it, with the directions that this needs.

With several parameter points, the rounds work on those that have failed so far. The others are
checked whenever these pass.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from rbrte_mpi.accuracy import grading
from rbrte_mpi.accuracy.directions import on_directions_of
from rbrte_mpi.accuracy.estimate import ROUND_OFF, Comparison, Estimator, TooLarge, resolution_for
from rbrte_mpi.accuracy.indicators import error_shares, marked
from rbrte_mpi.accuracy.levels import HIGHEST_DEGREE, Level, describe, work
from rbrte_mpi.accuracy.trial import Solved, Trial, with_default_solver
from rbrte_mpi.arrays import Floats
from rbrte_mpi.discretization.error_estimate import Cause, ErrorEstimate
from rbrte_mpi.errors import ConvergenceError, CriticalError, without_warnings
from rbrte_mpi.full_order.model import TransportModel, open_transport
from rbrte_mpi.full_order.problem_size import ProblemSize
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.parallel.resources import format_bytes, rank_memory
from rbrte_mpi.problem.accuracy import demands
from rbrte_mpi.problem.discretization import carrying, rounded_up
from rbrte_mpi.problem.phases import highest_order
from rbrte_mpi.problem.problem import Problem
from rbrte_mpi.progress import Progress

# The first level, by the dimension: the fewest cells along an axis, the optical thickness of the
# first cell at an interface, and the degree.
_LEAST_CELLS = {1: 4, 2: 4, 3: 3}
_FIRST_THICKNESS = {1: 0.5, 2: 2.0, 3: 3.0}
_GROWTH = 3.0
_WIDEST_STEP = 4.0  # Between neighbouring cells, in 2D and 3D.
_FIRST_DEGREE = {1: 3, 2: 2, 3: 2}
_FINE_ACCURACY = 5e-4  # Below it, 2D starts with degree 3, and a slab with more of everything.
# Of a slab's cells, and its directions if it scatters anisotropically, by whether that is asked.
_DECAY_LENGTHS = {False: 2.0, True: 0.9}
_ANISOTROPIC_POLAR = {False: 16, True: 32}
_FIRST_ORDER = 3  # In 2D and 3D. A slab keeps all that its directions carry.

# The counts grow by a factor within these limits, as if the error fell with their square.
_LEAST_GROWTH = 1.25
_MOST_GROWTH = 2.0
_AIM = 0.8  # Of what is allowed. Refining aims a little lower, to save a round.
_LEAST_ROOM = 0.3  # Of what is allowed: the least that the causes being refined are left.
_RIVAL = 0.3  # Of an output's largest part. A cause with less waits, unless it fails by itself.
# The share of the mesh's error whose layers are halved lies within these limits.
_LEAST_BULK = 0.5
_MOST_BULK = {1: 0.95, 2: 0.9, 3: 0.6}  # In 3D a needless layer costs more than a round does.
_MANY_DIRECTIONS = 6000  # Beyond them, the other rule of azimuths is no longer tried.
_BULK_IF_STALLED = {1: 0.995, 2: 0.98, 3: 0.8}
_STALLED = 0.75  # The last refinement left more than this share of the mesh's error.

_WORST_POINTS = 0.5  # Of the largest excess by the mesh.
_NEARLY_MET = 2.0  # A need below this is left to the usual marks.
# Even the fine directions leave rays of about this share of the directions' part. A mesh's part
# that is smaller may be only those, and a finer mesh would make them worse.
_RAYS_LEFT = 0.2
_KEPT_MESH_PART = 0.5  # Of what is allowed. A smaller one is not found anew for more directions.

_MOST_ROUNDS = 40
_MOST_WORK = {1: 2e8, 2: 1e9, 3: 6e9}  # A round on such a level takes some minutes.
# If even hopeful rates of convergence put the accuracy this many times beyond the most work, the
# search ends at a level that is solved in about a second.
_HOPELESS = 30
_WORK_IF_HOPELESS = 3e7
_CONVERGING = 0.3  # Of an output. With a larger error, nothing is projected.
_WORK_OF_PREVIEW = 5e6
_MOST_COUNTS = {"azimuthal": 12_000, "polar": 2_000}  # Their finer trials must be valid too.
_SHARE_OF_MEMORY = 0.3  # Of a rank's. The trials need the rest.
# A coarse level can take a system that is barely subcritical for a supercritical one.
_RETRIES_IF_CRITICAL = 2


@dataclass(frozen=True)
class Choice:
    """A problem on its chosen level."""

    problem: Problem
    estimates: list[ErrorEstimate]  # One for each of the points.
    shortfall: str | None = None  # If the accuracy is not met: why not, and what it would take.


@dataclass(frozen=True)
class _Finding:
    """What one round has found at one point. An *excess* is an error over what is allowed."""

    estimate: ErrorEstimate
    excesses: Floats  # (causes, outputs)
    causes: list[Cause]  # Those to refine. It is empty if the accuracy is met.
    mesh_shares: list[Floats] | None = None
    azimuthal_excess: dict[str, float] | None = None  # By the rule.
    polar_excess: float = 0.0

    @property
    def excess(self) -> float:
        return float(self.excesses.sum(axis=0).max())

    @property
    def is_converging(self) -> bool:
        """Whether the errors are small enough for rates of convergence to mean something."""
        estimate = self.estimate
        fails = self.excesses.sum(axis=0) > 1
        return bool((estimate.errors < _CONVERGING * np.abs(estimate.values))[fails].all())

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


def _causes_to_refine(excesses: Floats, has_rays: bool) -> list[Cause]:
    """For each output that fails, its largest cause, and any other that comes near it."""
    failing = excesses[:, excesses.sum(axis=0) > 1]
    is_rival = (failing > 1 / len(Cause)) & (failing > _RIVAL * failing.max(axis=0, initial=0))
    is_blamed = is_rival | (failing > 1)
    causes = [cause for cause in Cause if is_blamed[cause].any()]
    mesh, directions, _ = excesses.max(axis=1)
    if has_rays and Cause.DIRECTIONS in causes and mesh < _RAYS_LEFT * directions:
        return [cause for cause in causes if cause is not Cause.MESH]
    return causes


def _growth(need: float) -> float:
    return float(np.clip(need**0.5, _LEAST_GROWTH, _MOST_GROWTH))


class Chooser:
    """The search for one problem. `share` is that of the accuracy which the discretisation gets.

    All methods are collective.
    """

    def __init__(
        self, problem: Problem, communicator: Communicator, progress: Progress, share: float = 1.0
    ) -> None:
        self._stated = problem
        self._communicator = communicator
        self._progress = progress
        wanted = demands(problem.file)
        self._accuracies = share * np.array([demand.accuracy or np.inf for demand in wanted])
        self._absolute = share * np.array([demand.absolute_tolerance for demand in wanted])
        self._is_fine = bool(self._accuracies.min() < _FINE_ACCURACY)
        self._memory = _SHARE_OF_MEMORY * rank_memory(communicator)
        self._is_preview = False
        self._mesh_parts: dict[tuple[bytes, str], Floats] = {}  # By the point and the mesh.
        self._first_excess = 0.0
        self._last_mesh_need = math.inf

    def extend(self, choice: Choice, points: Floats) -> Choice:
        """A choice that holds at further points too. The first `points` are its own."""
        known = len(choice.estimates)
        problem = with_default_solver(choice.problem)
        with without_warnings():
            with open_transport(problem, self._communicator) as model:
                findings = [self._find(model, point, False) for point in points[known:]]
            failing = [known + index for index, found in enumerate(findings) if found.causes]
            if failing:
                return self._search(Level.of(problem), points, failing)
        return replace(choice, estimates=choice.estimates + [x.estimate for x in findings])

    def choose(self, points: Floats) -> Choice:
        """The level for all these (n, d) points."""
        with without_warnings():
            level = self._first_level(points)
            for _ in range(_RETRIES_IF_CRITICAL):
                try:
                    return self._search(level, points, [0])
                except CriticalError:
                    finer = self._with_more_directions(level.split(), _MOST_GROWTH, _MOST_GROWTH)
                    if work(finer.problem(self._stated)) > _WORK_IF_HOPELESS:
                        raise
                    level = finer
            return self._search(level, points, [0])

    def preview(self, points: Floats) -> tuple[Problem, bool]:
        """The first seconds of the search. Returns its last level, and whether that passes."""
        self._is_preview = True
        try:
            choice = self.choose(points)
        finally:
            self._is_preview = False
        return choice.problem, choice.shortfall is None

    def _allowed_errors(self, estimate: ErrorEstimate) -> Floats:
        """(outputs,). It is infinite for an output of which nothing is asked.

        A value that is smaller than its own error says nothing of the true one. The error stands in
        for it then, which fails all the same, but does not outweigh every other output.
        """
        magnitudes = np.maximum(np.abs(estimate.values), estimate.errors)
        return self._allowed(magnitudes, estimate.floors)

    def _allowed(self, values: Floats, floors: Floats) -> Floats:
        is_asked = np.isfinite(self._accuracies)
        relative = np.where(is_asked, self._accuracies, 0) * np.abs(values)
        least = np.maximum(np.maximum(self._absolute, floors), np.finfo(float).tiny)
        return np.where(is_asked, np.maximum(relative, least), np.inf)

    # The first level.

    def _first_level(self, points: Floats) -> Level:
        problem = self._stated
        least = Level.of(problem)
        dimension = least.dimension
        level = grading.with_lines(least, grading.interfaces(problem, points[0]))
        if dimension > 1:
            level = grading.without_steps(level, _WIDEST_STEP)
        while True:
            limits = [np.ptp(lines) / _LEAST_CELLS[dimension] * (1 + 1e-9) for lines in level.lines]
            marks = [np.diff(x) > limit for x, limit in zip(level.lines, limits, strict=True)]
            if not any(mark.any() for mark in marks):
                break
            level = level.split(marks)
        level = self._with_first_order(replace(level, degree=max(level.degree, 1)))

        # The cross sections' means are all that grading needs, and degree 0 gives those.
        lowest = replace(level, degree=0).problem(problem)
        with open_transport(lowest, self._communicator) as model:
            graded = level
            for point in points:
                first = _FIRST_THICKNESS[dimension]
                graded = grading.graded_for_optics(graded, model, point, first, _GROWTH)
                if dimension == 1:
                    lengths = _DECAY_LENGTHS[self._is_fine]
                    graded = grading.resolving_decay(graded, model, point, lengths)

        # A mesh that the user has counted may be fine enough at its own degree.
        raised = graded
        if dimension == 1 or problem.file.mesh.nx is None:
            raised = replace(graded, degree=max(graded.degree, self._wanted_degree(dimension)))
        for candidate in (raised, graded, level):
            if self._obstacle(candidate.problem(problem), _MOST_WORK[dimension]) is None:
                return candidate
        return least

    def _wanted_degree(self, dimension: int) -> int:
        if dimension == 2 and self._is_fine:
            return HIGHEST_DEGREE
        return _FIRST_DEGREE[dimension]

    def _with_first_order(self, level: Level) -> Level:
        stated = self._stated.file.angles.order or 0
        if level.dimension > 1:
            return self._with_order(level, max(stated, _FIRST_ORDER))
        if self._stated.needed_order > highest_order(level.angles):
            polar = max(level.angles.polar_count, _ANISOTROPIC_POLAR[self._is_fine])
            level = level.with_angles(polar=polar)
        return self._with_order(level, highest_order(level.angles))

    def _with_order(self, level: Level, order: int) -> Level:
        kept = int(min(order, self._stated.needed_order))
        return replace(level, angles=carrying(level.angles, kept))

    # The rounds.

    def _search(self, level: Level, points: Floats, active: list[int]) -> Choice:
        """Refine from a level on. The rounds begin with the `active` points, and add to them."""
        best: tuple[Problem, dict[int, _Finding]] | None = None
        problem = level.problem(self._stated)
        if self._is_preview and work(problem) > _WORK_OF_PREVIEW:
            return Choice(problem, [], "it was not tried")
        shortfall = f"it was not met in {_MOST_ROUNDS} rounds of refinement"
        for _ in range(_MOST_ROUNDS):
            try:
                findings = self._examine(problem, points, active)
            except (ConvergenceError, TooLarge, MemoryError) as error:
                if best is None:
                    raise
                is_memory = not isinstance(error, ConvergenceError)
                shortfall = "a finer level " + (
                    "does not fit in memory" if is_memory else "does not converge"
                )
                break
            best = (problem, findings)
            failing = {index: found for index, found in findings.items() if found.causes}
            self._report(problem, max(findings.values(), key=lambda found: found.excess))
            if not failing:
                return Choice(problem, [findings[index].estimate for index in range(len(points))])
            worst = max(failing, key=lambda index: failing[index].excess)
            if worst not in active:
                active.append(worst)
                self._last_mesh_need = math.inf  # A new point's error says nothing of a stall.

            level = self._refined(level, list(failing.values()))
            finer = level.problem(self._stated)
            projected = self._projected_work(problem, failing[worst])
            most_work = _MOST_WORK[level.dimension]
            if failing[worst].is_converging and projected > _HOPELESS * most_work:
                most_work = _WORK_IF_HOPELESS
            if self._is_preview:
                most_work = _WORK_OF_PREVIEW
            obstacle = self._obstacle(finer, most_work)
            if obstacle is not None:
                shortfall = f"{obstacle}. {self._what_it_takes(problem, failing[worst])}"
                break
            problem = finer

        assert best is not None
        problem, findings = best
        if self._is_preview:
            return Choice(level.problem(self._stated), [], shortfall)
        missing = [index for index in range(len(points)) if index not in findings]
        with open_transport(with_default_solver(problem), self._communicator) as model:
            findings |= {index: self._find(model, points[index], False) for index in missing}
        return Choice(problem, [findings[i].estimate for i in range(len(points))], shortfall)

    def _report(self, problem: Problem, finding: _Finding) -> None:
        excess = finding.excess
        self._first_excess = max(self._first_excess, excess)
        fraction = 1.0
        if 1 < excess <= self._first_excess < math.inf:  # The error falls about geometrically.
            fraction = 1 - math.log(excess, self._first_excess)
        detail = f"{describe(problem)}: the error is {excess:.2g} times what is allowed"
        if finding.causes:
            parts = [f"{x.name.lower()} {finding.excesses[x].max():.2g}" for x in finding.causes]
            detail += f" ({', '.join(parts)})"
        self._progress("choosing", fraction, detail)

    def _examine(self, problem: Problem, points: Floats, active: list[int]) -> dict[int, _Finding]:
        """The findings at the active points and, if they all pass, at the others too."""
        with open_transport(with_default_solver(problem), self._communicator) as model:
            findings = {index: self._find(model, points[index], True) for index in active}
            if any(finding.causes for finding in findings.values()):
                return findings
            for index, point in enumerate(points):
                if index not in findings:
                    findings[index] = self._find(model, point, True)
            return findings

    def _find(self, model: TransportModel, point: Floats, wants_remedy: bool) -> _Finding:
        """Solve and estimate at a point. If it fails, find out where to refine."""

        def allowed_for(values: Floats) -> Floats:
            return self._allowed(values, ROUND_OFF * np.abs(values))

        with model.blame(point):
            trial = Trial(model, point)
            model.solver.prepare(trial.medium)
            solved = trial.solve(lambda values: resolution_for(allowed_for(values), values))
            comparison = self._compare(solved, Estimator(solved, allowed_for(solved.values)))
            # Every rank must decide alike, whatever its own round-off is.
            estimate = self._communicator.from_root(lambda: comparison.estimate)
            allowed = self._allowed_errors(estimate)
            with np.errstate(over="ignore"):
                excesses = np.minimum(estimate.parts / allowed, 1e100)
            finding = _Finding(
                estimate, excesses, _causes_to_refine(excesses, model.space.mesh.dimension > 1)
            )
            if wants_remedy and Cause.MESH in finding.causes:
                is_on_this_mesh = comparison.ray_free.shape == solved.state.angular_moments.shape
                moments = comparison.ray_free if is_on_this_mesh else solved.state.angular_moments
                # Each output weighs by how badly the mesh fails it.
                scales = np.maximum(np.maximum(solved.gross_values, estimate.errors), 1e-300)
                factors = excesses[Cause.MESH] / excesses[Cause.MESH].max() / scales
                finding = replace(
                    finding, mesh_shares=error_shares(trial, moments, factors / factors.max())
                )
            if (
                wants_remedy
                and Cause.DIRECTIONS in finding.causes
                and model.space.mesh.dimension > 1
            ):
                finding = self._with_directions_told_apart(finding, solved, comparison, allowed)
        return finding

    def _compare(self, solved: Solved, estimator: Estimator) -> Comparison:
        """A mesh's part that is small, and free of rays, is kept for as long as the mesh stays."""
        problem = solved.trial.model.problem
        key = (solved.trial.point.tobytes(), problem.discretization.mesh.model_dump_json())
        if key in self._mesh_parts:
            return estimator.compare_angles(self._mesh_parts[key])
        comparison = estimator.compare()
        estimate = self._communicator.from_root(lambda: comparison.estimate)
        is_small = estimate.parts[Cause.MESH] <= _KEPT_MESH_PART * self._allowed_errors(estimate)
        if comparison.is_mesh_part_ray_free and is_small.all():
            self._mesh_parts[key] = estimate.parts[Cause.MESH]
        return comparison

    def _with_directions_told_apart(
        self, finding: _Finding, solved: Solved, comparison: Comparison, allowed: Floats
    ) -> _Finding:
        """Try the present polar count with the fine azimuths, and the other way round."""
        problem = solved.trial.model.problem
        level = Level.of(problem)
        own = level.angles
        fine = replace(level, angles=comparison.fine_directions.angles)
        reference = solved.values + comparison.direction_change
        resolution = np.maximum(resolution_for(allowed, reference), finding.estimate.floors)

        def excess_of(tried: Level) -> float:
            values = on_directions_of(
                tried.problem(problem), solved, resolution, most_steps=2
            ).values
            with np.errstate(over="ignore"):
                return self._communicator.max(float((np.abs(values - reference) / allowed).max()))

        azimuthal_excess = {}
        rules = ["equal", "gauss"]
        is_dear = ProblemSize.of(problem).directions > _MANY_DIRECTIONS
        if is_dear or self._stated.file.angles.azimuthal_rule:
            rules = [own.azimuthal_rule or "equal"]
        for rule in rules:
            tried = fine.with_angles(azimuthal=own.azimuthal, azimuthal_rule=rule)
            if highest_order(tried.angles) >= level.order:
                azimuthal_excess[rule] = excess_of(tried)
        polar_excess = excess_of(fine.with_angles(polar=own.polar))
        return replace(finding, azimuthal_excess=azimuthal_excess, polar_excess=polar_excess)

    # Refining.

    def _refined(self, level: Level, failing: list[_Finding]) -> Level:
        """The next level, with every cause refined that is blamed at any point."""
        blaming = {cause: [x for x in failing if cause in x.causes] for cause in Cause}
        if blaming[Cause.MESH]:
            level = self._with_finer_mesh(level, blaming[Cause.MESH])
        if level.dimension == 1:
            needs = [
                x.need(cause) for cause in (Cause.DIRECTIONS, Cause.ORDER) for x in blaming[cause]
            ]
            if needs:
                level = self._with_more_directions(level, 1, _growth(max(needs)))
            return level
        if blaming[Cause.DIRECTIONS]:
            level = self._with_better_directions(level, blaming[Cause.DIRECTIONS])
        if blaming[Cause.ORDER]:
            growth = _growth(max(finding.need(Cause.ORDER) for finding in blaming[Cause.ORDER]))
            level = self._with_order(level, max(level.order + 2, int(growth * level.order)))
        return level

    def _with_finer_mesh(self, level: Level, findings: list[_Finding]) -> Level:
        need = max(finding.need(Cause.MESH) for finding in findings)
        is_converging = all(finding.is_converging for finding in findings)
        has_stalled = is_converging and need > max(_STALLED * self._last_mesh_need, _NEARLY_MET)
        self._last_mesh_need = need
        if level.degree < self._wanted_degree(level.dimension):
            return replace(level, degree=level.degree + 1)
        marks = [np.zeros(count, bool) for count in level.shape]
        for finding in findings:
            assert finding.mesh_shares is not None
            bulk = float(
                np.clip(
                    1 - 0.5 / finding.need(Cause.MESH), _LEAST_BULK, _MOST_BULK[level.dimension]
                )
            )
            own_marks = marked(
                finding.mesh_shares, _BULK_IF_STALLED[level.dimension] if has_stalled else bulk
            )
            marks = [old | new for old, new in zip(marks, own_marks, strict=True)]
            self._mark_points(level, finding, marks)
        return level.split(marks)

    def _mark_points(self, level: Level, finding: _Finding, marks: list[np.ndarray]) -> None:
        """Mark the cells of the points that the mesh fails most.

        A value at a point has its own cell's error to first order, and the shares hold only the
        second. At the edge of a shadow that is all of it.
        """
        excesses = finding.excesses[Cause.MESH]
        for request, excess in zip(self._stated.requests, excesses, strict=False):
            if not request.at or excess < max(1 / len(Cause), _WORST_POINTS * excesses.max()):
                continue
            for lines, coordinate, mark in zip(level.lines, request.at, marks, strict=True):
                mark |= (lines[:-1] <= coordinate) & (coordinate <= lines[1:])

    def _with_better_directions(self, level: Level, findings: list[_Finding]) -> Level:
        """Take the rule with the smaller error, and raise each count by its part of the error."""
        tried = [finding.azimuthal_excess or {} for finding in findings]
        by_rule = {rule: max(excess[rule] for excess in tried) for rule in tried[0]}
        rule = min(by_rule, key=lambda name: by_rule[name])
        azimuthal = by_rule[rule]
        polar = max(finding.polar_excess for finding in findings)

        need = max(finding.need(Cause.DIRECTIONS) for finding in findings)
        larger = max(azimuthal, polar)
        # The smaller of the two may stay if it is no more than the larger is to be left with.
        goal = larger / min(need, _MOST_GROWTH**2)
        growths = [_growth(excess / goal) if excess > goal else 1 for excess in (azimuthal, polar)]
        if growths == [1, 1]:  # Neither trial has shown the error.
            growths = [_LEAST_GROWTH, _LEAST_GROWTH]
        return self._with_more_directions(level.with_angles(azimuthal_rule=rule), *growths)

    def _with_more_directions(self, level: Level, azimuthal: float, polar: float) -> Level:
        """The level with its counts multiplied by these factors."""
        angles = level.angles
        level = level.with_angles(polar=rounded_up(polar * angles.polar_count, 2))
        if angles.azimuthal is None:
            return self._with_order(level, highest_order(level.angles))
        return level.with_angles(azimuthal=rounded_up(azimuthal * angles.azimuthal, 4))

    # The limits.

    def _obstacle(self, problem: Problem, most_work: float) -> str | None:
        """Why a level cannot be tried, if it cannot."""
        needed = ProblemSize.of(problem).solve_bytes(self._communicator.size)
        if needed > self._memory:
            return (
                f"the next finer level, with its trials, needs about "
                f"{format_bytes(needed / _SHARE_OF_MEMORY)} of memory per rank"
            )
        angles = problem.geometry.angles
        has_too_many = any((getattr(angles, key) or 0) > most for key, most in _MOST_COUNTS.items())
        if work(problem) > most_work or has_too_many:
            return "finer levels would take too long to search"
        return None

    def _hoped_growths(self, problem: Problem, finding: _Finding) -> tuple[float, float]:
        """The factors on the cells along each axis, and on each count of directions, at best."""
        cells = finding.need(Cause.MESH) ** (1 / (problem.geometry.degree + 2))
        need = max(finding.need(Cause.DIRECTIONS), finding.need(Cause.ORDER))
        rate = 4 if len(problem.axes) == 1 else 2.5  # A slab's rule breaks where its flux jumps.
        return cells, need ** (1 / rate)

    def _projected_work(self, problem: Problem, finding: _Finding) -> float:
        cells, directions = self._hoped_growths(problem, finding)
        dimension = len(problem.axes)
        return work(problem) * cells**dimension * directions ** min(dimension, 2)

    def _what_it_takes(self, problem: Problem, finding: _Finding) -> str:
        cells, directions = self._hoped_growths(problem, finding)
        needs = []
        if cells > 1:
            needs.append(f"{max(cells, _LEAST_GROWTH):.2g} times the cells along each axis")
        if directions > 1:
            needs.append(f"{max(directions, _LEAST_GROWTH):.2g} times each count of directions")
        return f"It would take at least {' and '.join(needs)}"
