"""Choose the mesh, the directions and the order of scattering that meet a problem's accuracy.

The search starts at a `first_level`. In each round, `examination` solves and estimates the error,
and `remedies` refines the causes that take more than their share of what is allowed. This module
has the rounds, and the limits that end them when the accuracy is out of reach.

With several parameter points, the rounds work on those that have failed so far. The others are
examined whenever these pass.
"""

import math
from dataclasses import dataclass, replace

from rbrte_mpi.accuracy import remedies
from rbrte_mpi.accuracy.examination import Examiner, Finding
from rbrte_mpi.accuracy.first_level import first_levels
from rbrte_mpi.accuracy.levels import Level, describe, work
from rbrte_mpi.accuracy.trial import with_default_solver
from rbrte_mpi.arrays import Floats
from rbrte_mpi.discretization.error_estimate import Cause, ErrorEstimate
from rbrte_mpi.errors import ConvergenceError, CriticalError, warn, without_warnings
from rbrte_mpi.full_order.model import open_transport
from rbrte_mpi.full_order.problem_size import ProblemSize
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.parallel.resources import format_bytes, rank_memory
from rbrte_mpi.problem.problem import Problem
from rbrte_mpi.progress import Progress

_MOST_ROUNDS = 40
_MOST_WORK = {1: 2e8, 2: 1e9, 3: 6e9}  # By the dimension. A round on such a level takes minutes.
_MOST_COUNTS = {"azimuthal": 12_000, "polar": 2_000}  # Larger rules are slow even to compute.
_SHARE_OF_MEMORY = 0.3  # Of a rank's, for a level. Its trials need the rest.
# If even hopeful rates of convergence put the accuracy this many times beyond the most work, the
# search ends at a level that is solved in about a second.
_HOPELESS = 30
_WORK_IF_HOPELESS = 3e7
_WORK_OF_PREVIEW = 5e6
# After an excess below the first, a single solve may have the second times the most work.
_NEAR_MISS = 5
_LAST_STEP = 3
_UNCHECKED = "The value is from one step towards that, and its estimate from the level before"

# The mesh has stalled if a halving left more than this share of its error, and much is still to go.
_STALLED = 0.75
_NEARLY_MET = 2.0
# A coarse level can take a system that is barely subcritical for a supercritical one.
_RETRIES_IF_CRITICAL = 2

Findings = dict[int, Finding]  # By the index of the point.


@dataclass(frozen=True)
class Choice:
    """A problem on its chosen level."""

    problem: Problem
    estimates: list[ErrorEstimate]  # One for each of the points.
    shortfall: str | None = None  # If the accuracy is not met: why not, and what it would take.


class Chooser:
    """The search for one problem. `share` is that of the accuracy which the discretisation gets.

    A `preview` ends after some seconds, at the level that it would try next, and has no estimates
    then. All methods are collective.
    """

    def __init__(
        self,
        problem: Problem,
        communicator: Communicator,
        progress: Progress,
        share: float = 1.0,
        preview: bool = False,
    ) -> None:
        self._stated = problem
        self._communicator = communicator
        self._progress = progress
        self._is_preview = preview
        self._examiner = Examiner(problem, communicator, share)
        self._memory = _SHARE_OF_MEMORY * rank_memory(communicator)
        self._most_work = _MOST_WORK[len(problem.axes)]
        self._largest_excess = 0.0

    def choose(self, points: Floats) -> Choice:
        """The level for all these (n, d) points."""
        with without_warnings():
            choice = self._search_from_first_level(points)
        if any(not estimate.is_known for estimate in choice.estimates):
            warn(f"the accuracy could not be checked, as {choice.shortfall}")
        return choice

    def extend(self, choice: Choice, points: Floats) -> Choice:
        """A choice that holds at further points too. The first `points` are its own."""
        further = list(range(len(choice.estimates), len(points)))
        with without_warnings():
            findings = self._examine(choice.problem, points, further, wants_remedy=False)
            failing = [index for index, found in findings.items() if found.causes or found.failure]
            if failing:
                return self._search(Level.of(choice.problem), points, failing)
        return replace(choice, estimates=choice.estimates + _estimates(findings))

    def _search_from_first_level(self, points: Floats) -> Choice:
        *candidates, level = first_levels(self._stated, points, self._communicator)
        for candidate in reversed(candidates):  # The finest that can be tried is taken.
            if self._obstacle(candidate.problem(self._stated), self._most_work) is None:
                level = candidate
        for _ in range(_RETRIES_IF_CRITICAL):
            try:
                return self._search(level, points, [0])
            except CriticalError:
                level = remedies.with_more_directions(self._stated, level.split(), 2, 2)
                if work(level.problem(self._stated)) > _WORK_IF_HOPELESS:
                    raise
        return self._search(level, points, [0])

    def _search(self, level: Level, points: Floats, active: list[int]) -> Choice:
        """Refine from a level on. The rounds begin with the `active` points, and add to them."""
        problem = level.problem(self._stated)
        if self._is_preview and work(problem) > _WORK_OF_PREVIEW:
            return Choice(problem, [], "it was not tried")
        findings = self._round(problem, points, active)
        shortfall = _failure_among(findings)
        last_mesh_need = math.inf
        rounds = 1
        while shortfall is None:
            failing = {index: found for index, found in findings.items() if found.causes}
            if not failing:
                return Choice(problem, _estimates(findings))
            worst = max(failing, key=lambda index: failing[index].excess)
            if worst not in active:
                active.append(worst)
                last_mesh_need = math.inf  # A new point's error says nothing of a stall.

            mesh_need = failing[worst].need(Cause.MESH)
            is_slow = mesh_need > max(_STALLED * last_mesh_need, _NEARLY_MET)
            has_stalled = is_slow and failing[worst].is_converging
            last_mesh_need = mesh_need if Cause.MESH in failing[worst].causes else math.inf
            level = remedies.refined(self._stated, level, list(failing.values()), has_stalled)
            finer = level.problem(self._stated)

            obstacle = self._obstacle(finer, self._work_limit(problem, failing[worst]))
            if rounds >= _MOST_ROUNDS:
                obstacle = f"{rounds} rounds of refinement have not met it"
            if obstacle is not None:
                if self._is_preview:
                    return Choice(finer, [], obstacle)
                shortfall = f"{obstacle}. {_what_it_takes(problem, failing[worst])}"
                if len(points) == 1 and self._is_worth_solving_unchecked(finer, failing[worst]):
                    return Choice(finer, _estimates(findings), f"{shortfall}. {_UNCHECKED}")
                break
            try:
                finer_findings = self._round(finer, points, active)
            except ConvergenceError as error:
                shortfall = f"a finer level failed: {error}"
                break
            shortfall = _failure_among(finer_findings)
            if shortfall is None:
                problem, findings = finer, finer_findings
            rounds += 1

        missing = [index for index in range(len(points)) if index not in findings]
        findings |= self._examine(problem, points, missing, wants_remedy=False)
        return Choice(problem, _estimates(findings), shortfall.rstrip("."))

    def _round(self, problem: Problem, points: Floats, active: list[int]) -> Findings:
        """The findings at the active points and, if they all pass, at the others too."""
        findings = self._examine(problem, points, active, wants_remedy=True)
        if not any(finding.causes or finding.failure for finding in findings.values()):
            others = [index for index in range(len(points)) if index not in active]
            findings |= self._examine(problem, points, others, wants_remedy=True)
        if _failure_among(findings) is None:
            self._report(problem, max(findings.values(), key=lambda finding: finding.excess))
        return findings

    def _examine(
        self, problem: Problem, points: Floats, indices: list[int], wants_remedy: bool
    ) -> Findings:
        if not indices:
            return {}
        examine = self._examiner.examine
        with open_transport(with_default_solver(problem), self._communicator) as model:
            return {index: examine(model, points[index], wants_remedy) for index in indices}

    def _report(self, problem: Problem, finding: Finding) -> None:
        excess = finding.excess
        self._largest_excess = max(self._largest_excess, excess)
        fraction = 1.0
        if excess > 1:  # The error falls about geometrically.
            fraction = 1 - math.log(excess, self._largest_excess)
        detail = f"{describe(problem)}: the error is {excess:.2g} times what is allowed"
        if finding.causes:
            parts = [f"{x.name.lower()} {finding.excesses[x].max():.2g}" for x in finding.causes]
            detail += f" ({', '.join(parts)})"
        self._progress("choosing", fraction, detail)

    def _work_limit(self, problem: Problem, finding: Finding) -> float:
        """That of the next level, from the worst finding on the present one."""
        if self._is_preview:
            return _WORK_OF_PREVIEW
        cells, directions = _hoped_growths(problem, finding)
        dimension = len(problem.axes)
        projected = work(problem) * cells**dimension * directions ** min(dimension, 2)
        if finding.is_converging and projected > _HOPELESS * self._most_work:
            return _WORK_IF_HOPELESS
        return self._most_work

    def _is_worth_solving_unchecked(self, finer: Problem, finding: Finding) -> bool:
        """Whether a level that is too dear to examine may be all that is lacking, and fits.

        One solve costs a small part of a round.
        """
        is_near = finding.is_converging and 1 < finding.excess < _NEAR_MISS
        is_dear = work(finer) > self._most_work
        return is_near and is_dear and self._obstacle(finer, _LAST_STEP * self._most_work) is None

    def _obstacle(self, problem: Problem, most_work: float) -> str | None:
        """Why a level cannot be tried, if it cannot."""
        needed = ProblemSize.of(problem).solve_bytes(self._communicator.size)
        if needed > self._memory:
            return (
                "the next finer level, with its trials, needs about "
                f"{format_bytes(needed / _SHARE_OF_MEMORY)} of memory per rank"
            )
        angles = problem.geometry.angles
        has_too_many = any((getattr(angles, key) or 0) > most for key, most in _MOST_COUNTS.items())
        if work(problem) > most_work or has_too_many:
            return "finer levels would take too long to search"
        return None


def _estimates(findings: Findings) -> list[ErrorEstimate]:
    return [findings[index].estimate for index in sorted(findings)]


def _failure_among(findings: Findings) -> str | None:
    for finding in findings.values():
        if finding.failure is not None:
            return f"a level to compare with failed: {finding.failure}"
    return None


def _hoped_growths(problem: Problem, finding: Finding) -> tuple[float, float]:
    """The factors on the cells along each axis, and on each count of directions, at best."""
    cells = finding.need(Cause.MESH) ** (1 / (problem.geometry.degree + 2))
    need = max(finding.need(Cause.DIRECTIONS), finding.need(Cause.ORDER))
    rate = 4 if len(problem.axes) == 1 else 2.5  # A slab's rule breaks where its flux jumps.
    return cells, need ** (1 / rate)


def _what_it_takes(problem: Problem, finding: Finding) -> str:
    cells, directions = _hoped_growths(problem, finding)
    needs = []
    if Cause.MESH in finding.causes:
        needs.append(f"{max(cells, remedies.LEAST_GROWTH):.2g} times the cells along each axis")
    if finding.causes != [Cause.MESH]:
        needs.append(f"{max(directions, remedies.LEAST_GROWTH):.2g} times each count of directions")
    return f"It would take at least {' and '.join(needs)}"
