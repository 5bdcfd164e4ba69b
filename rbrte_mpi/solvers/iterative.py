"""Solve A f = b by sweeps, one block of groups after the other.

Groups that only scatter down are solved once each, in order. Those that upscatter or fission ties
together form a block, and are iterated as one fixed point. The adjoint takes the blocks in the
opposite order.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import StrEnum
from functools import cache, cached_property, partial

import numpy as np

from rbrte_mpi.arrays import EPSILON, Floats
from rbrte_mpi.errors import ConvergenceError
from rbrte_mpi.problem.schema import SolverTable
from rbrte_mpi.solvers.diffusion.acceleration import Acceleration
from rbrte_mpi.solvers.diffusion.store import DiffusionStore
from rbrte_mpi.solvers.fixed_point import FixedPoint, emit
from rbrte_mpi.solvers.gmres import gmres
from rbrte_mpi.solvers.iteration import LinearSystem, Outcome, Termination
from rbrte_mpi.solvers.refinement import MOST_STAGES, OUTPUT_ACCURACY, IterativeRefinement
from rbrte_mpi.solvers.solvability import require_unfed_by_load, require_way_out_of_group
from rbrte_mpi.solvers.source_iteration import source_iteration
from rbrte_mpi.solvers.state import IterationState, StateLayout
from rbrte_mpi.solvers.two_grid import CoarseDirections, coarse_geometry, coarse_solution, two_grid
from rbrte_mpi.timing import Stopwatch
from rbrte_mpi.transport.load import Load
from rbrte_mpi.transport.medium import Medium
from rbrte_mpi.transport.phase_space import PhaseSpace
from rbrte_mpi.transport.sweep.sweeper import Sweeper, Visitor
from rbrte_mpi.transport.trapping import Trap

_LEAST_TOLERANCE = 4 * EPSILON  # No residual can be told from 0 below this.


class Method(StrEnum):
    """The values of `solver.method`, once "auto" is resolved."""

    GMRES = "gmres"
    SOURCE_ITERATION = "source-iteration"
    DIRECT = "direct"


@dataclass(frozen=True)
class SolveResult:
    """What a solve leaves."""

    state: IterationState
    error: float  # An estimate of the relative error.
    sweeps: int = 0  # For each group, on average.
    diffusion_solver: str | None = None  # Its name, if a diffusion correction was made.
    flux: Floats | None = None  # This rank's angular flux. Only the direct solver makes it.


@dataclass(frozen=True)
class Refinement:
    """What `IterativeSolver.refine` did."""

    sweeps: int  # For each group, on average; 0 if the state was right already.
    errors: Floats  # What remains of each value's absolute solver error.


class _Preconditioner:
    """A block's diffusion correction, whose solvers are set up when a residual first needs them.

    Groups that no particle reaches never do. It holds no reference to its `FixedPoint`, as that
    cycle would keep a large load alive until the garbage collector runs.
    """

    def __init__(
        self, space: PhaseSpace, stopwatch: Stopwatch, set_up: Callable[[], Acceleration]
    ) -> None:
        self._communicator = space.communicator
        self._stopwatch = stopwatch
        self._set_up = set_up
        self._acceleration: Acceleration | None = None

    @property
    def solver_name(self) -> str | None:
        return None if self._acceleration is None else self._acceleration.name

    def __call__(self, residual: Floats) -> Floats:
        # This reduction also keeps the wait for a slower rank out of the diffusion time.
        if not self._communicator.max(bool(residual.any())):
            return residual
        with self._stopwatch.phase("diffusion"):
            if self._acceleration is None:
                self._acceleration = self._set_up()
            return self._acceleration(residual)


@dataclass(frozen=True)
class _Block:
    """The fixed point of a block of groups, with what speeds up its iteration."""

    system: FixedPoint
    preconditioner: _Preconditioner  # The one that is used most.
    coarse: FixedPoint | None = None  # The same on coarse directions, if there are two grids.

    def accelerated(
        self, system: LinearSystem, x: Floats, tolerance: float, max_sweeps: int
    ) -> Outcome:
        """Iterate on the block's system, or on a correction of it, by GMRES or by two grids."""
        if self.coarse is None:
            return gmres(system, x, tolerance, max_sweeps)
        return two_grid(self.coarse, system, x, tolerance, max_sweeps)


def _blocks_in_order(medium: Medium) -> list[slice]:
    """The blocks of groups, each after all that feed it."""
    blocks = list(medium.pairs.blocks)
    if medium.space.is_reversed:
        blocks.reverse()
    return blocks


class IterativeSolver:
    """GMRES or source iteration. Between solves it keeps only its sweepers and diffusion solvers.

    Each method solves the adjoint problem if its `medium` is a transposed one.
    """

    def __init__(
        self, space: PhaseSpace, settings: SolverTable, method: Method, stopwatch: Stopwatch
    ) -> None:
        self._space = space
        self._settings = settings
        self._method = method
        self._stopwatch = stopwatch
        self._sweeper = cache(lambda adjoint: Sweeper(space.reversed() if adjoint else space))
        # GMRES needs only one multigrid cycle, where source iteration needs a solution.
        self._store = DiffusionStore(space, settings.dsa, method is Method.SOURCE_ITERATION)

    def state_layout(self, adjoint: bool) -> StateLayout:
        return StateLayout(self._sweeper(adjoint))

    def _system(
        self,
        medium: Medium,
        load: Load,
        state: IterationState,
        groups: slice,
        traps: Sequence[Trap] = (),
    ) -> FixedPoint:
        sweeper = self._sweeper(medium.space.is_reversed)
        return FixedPoint(sweeper, medium, load, state, groups, self._stopwatch, traps)

    @cached_property
    def _coarse_directions(self) -> CoarseDirections | None:
        """Those of the two-grid iteration, where it is used in place of GMRES."""
        is_default = self._method is Method.GMRES and self._settings.dsa == "mip"
        geometry = coarse_geometry(self._space) if is_default else None
        if geometry is None or self._sweeper(False).lagged_sides:
            return None
        return CoarseDirections(self._space, geometry)

    def _precondition(self, system: FixedPoint, medium: Medium, groups: slice) -> _Preconditioner:
        """Give the system its diffusion correction, if it is to have one."""
        set_up = partial(
            Acceleration,
            medium,
            groups,
            system.packing,
            partial(self._store.prepared, groups),
            corrects_current=self._method is Method.GMRES,
        )
        preconditioner = _Preconditioner(self._space, self._stopwatch, set_up)
        if self._settings.dsa != "none" and not system.is_explicit:
            system.precondition = preconditioner
        return preconditioner

    def _block(
        self,
        medium: Medium,
        traps: Sequence[Trap],
        load: Load,
        state: IterationState,
        groups: slice,
    ) -> _Block:
        """A block of groups, ready to be iterated."""
        system = self._system(medium, load, state, groups, traps)
        preconditioner = self._precondition(system, medium, groups)
        directions = self._coarse_directions
        if directions is None or system.is_explicit:
            return _Block(system, preconditioner)
        coarse_medium = directions.medium(medium)
        sweeper = directions.sweeper(medium.space.is_reversed)
        # Only the isotropic part of the load is the same on other directions.
        coarse_load = Load(load.source)
        coarse = FixedPoint(sweeper, coarse_medium, coarse_load, state, groups, self._stopwatch)
        return _Block(system, self._precondition(coarse, coarse_medium, groups), coarse)

    def emit(
        self,
        medium: Medium,
        load: Load,
        state: IterationState,
        flux: Floats | Visitor,
        as_deviation: bool,
    ) -> None:
        """As `fixed_point.emit`, for all of this rank's directions. Not collective."""
        sweeper = self._sweeper(medium.space.is_reversed)
        emit(sweeper, medium, load, state, flux, self._stopwatch, as_deviation)

    def residual(
        self,
        medium: Medium,
        load: Load,
        state: IterationState,
        visitor: Visitor | None,
        as_deviation: bool,
    ) -> IterationState:
        """K x + b - x for all groups, each swept with the sources of `state`. Collective."""
        residual = self.state_layout(medium.space.is_reversed).zero()
        for groups in medium.pairs.blocks:
            system = self._system(medium, load, state, groups)
            x = system.packing.vector_of(state.of(groups))
            change = system.residual(x, visitor, as_deviation)
            residual.of(groups).assign(system.packing.state_of(change))
        return residual

    def _iterate(self, block: _Block, x: Floats, tolerance: float, adjoint: bool) -> Outcome:
        system = block.system
        max_sweeps = self._settings.max_sweeps
        if system.is_explicit:
            x = system.residual(np.zeros_like(x))
            if math.isfinite(system.largest(x)):
                return Outcome(Termination.CONVERGED, EPSILON, x)
            return Outcome(Termination.DIVERGED, math.inf, x)
        beams = self._space.beams
        if block.coarse is not None:
            if not self._space.communicator.max(bool(x.any())):
                x = coarse_solution(block.coarse, x, max_sweeps)
        elif beams and not adjoint:
            # Beams receive nothing, so one sweep gets them right, and the iteration starts there.
            change = system.packing.unpack(system.residual(x)).angular_moments
            system.packing.unpack(x).angular_moments[..., -beams:] += change[..., -beams:]
        if self._method is Method.SOURCE_ITERATION:
            return source_iteration(system, x, tolerance, max_sweeps, self._settings.dsa != "none")
        return block.accelerated(system, x, tolerance, max_sweeps)

    def solve(
        self,
        medium: Medium,
        traps: Sequence[Trap],
        load: Load,
        state: IterationState,
        tolerance: float,
    ) -> SolveResult:
        """Iterate from `state`, which is overwritten, to a relative `tolerance`. Collective."""
        adjoint = medium.space.is_reversed
        tolerance = max(tolerance, _LEAST_TOLERANCE)
        error = 0.0
        group_sweeps = 0
        diffusion_solver = None
        for groups in _blocks_in_order(medium):
            block = self._block(medium, traps, load, state, groups)
            system = block.system
            require_way_out_of_group(medium, groups, system)
            own_traps = [trap for trap in traps if groups.start <= trap.group < groups.stop]
            require_unfed_by_load(medium, own_traps, load)
            start = system.packing.vector_of(state.of(groups))
            with np.errstate(over="ignore", invalid="ignore"):  # Divergence is reported below.
                outcome = self._iterate(block, start, tolerance, adjoint)
            if not outcome.has_succeeded:
                raise ConvergenceError(self._failure(outcome, system.sweeps, tolerance, groups))
            state.of(groups).assign(system.packing.state_of(outcome.solution))
            error = max(error, outcome.error)
            group_sweeps += system.sweeps * (groups.stop - groups.start)
            diffusion_solver = block.preconditioner.solver_name or diffusion_solver
        sweeps = math.ceil(group_sweeps / self._space.groups)
        return SolveResult(state, error, sweeps, diffusion_solver)

    def _failure(self, outcome: Outcome, sweeps: int, tolerance: float, groups: slice) -> str:
        """The message for a block that did not converge."""
        message = "the solve did not converge"
        if self._space.groups > 1:
            message += f" in the groups {groups.start + 1} to {groups.stop}"
        if math.isfinite(outcome.error):
            reached = f"its relative error is still about {outcome.error:.1e}"
        else:
            reached = "it diverged or overflowed"
        message += f": after {sweeps} sweeps {reached}, and the tolerance is {tolerance:.1e}. "
        message += "Raise solver.max_sweeps or solver.tolerance"
        if self._method is not Method.GMRES or self._settings.dsa != "mip":
            message += ', or use solver.method = "gmres" with solver.dsa = "mip"'
        return message + "."

    def refine(
        self,
        medium: Medium,
        traps: Sequence[Trap],
        load: Load,
        state: IterationState,
        values_of: Callable[[IterationState], Floats],
        errors: Floats,
    ) -> Refinement:
        """Improve a solution's `state` in place, until some values are right to their own size.

        `values_of` reads the values from a state, and `errors` is what they may be wrong by now.
        After a stage, a value's error is taken to be what that stage changed it by. A stage that
        finds no residual above the local round-off changes nothing, so the errors are then 0, and
        the caller adds round-off. If a stage fails, the errors stay as they were. Collective.
        """
        blocks = _blocks_in_order(medium)
        refinements = [IterativeRefinement(self._settings.max_sweeps) for _ in blocks]
        values = values_of(state)
        has_changed = False
        for _ in range(MOST_STAGES):
            if (errors <= OUTPUT_ACCURACY * np.abs(values)).all():
                break
            stage_has_changed = False
            for groups, refinement in zip(blocks, refinements, strict=True):
                block = self._block(medium, traps, load, state, groups)
                system = block.system
                x = system.packing.vector_of(state.of(groups))
                correction = refinement.correction(system, x, block.accelerated)
                if correction is not None:
                    state.of(groups).assign(system.packing.state_of(x + correction))
                    stage_has_changed = True
            values_before = values
            if stage_has_changed:
                values = values_of(state)
                has_changed = True
            if any(refinement.has_failed for refinement in refinements):
                break
            errors = np.abs(values - values_before)
        if not has_changed:
            return Refinement(0, errors)
        group_sweeps = sum(
            refinement.sweeps * (groups.stop - groups.start)
            for groups, refinement in zip(blocks, refinements, strict=True)
        )
        # Sweeps are reported as sweeps of all groups, rounded down.
        return Refinement(group_sweeps // self._space.groups, errors)

    def close(self) -> None:
        """Free the diffusion solvers. Collective."""
        self._store.close()
