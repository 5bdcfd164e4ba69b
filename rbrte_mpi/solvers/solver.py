"""Solve A f = b, or its adjoint, for one medium at a time.

Groups that only scatter down are solved once each, in order. Those that scatter back or have
fission between them form a block.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from rbrte_mpi.arrays import EPSILON, Floats
from rbrte_mpi.errors import ConvergenceError, InputError, warn
from rbrte_mpi.problem.schema import SolverTable
from rbrte_mpi.solvers.criticality import TOLERANCE, require_subcritical
from rbrte_mpi.solvers.diffusion.acceleration import Acceleration
from rbrte_mpi.solvers.diffusion.store import DiffusionStore
from rbrte_mpi.solvers.direct import DirectSolver
from rbrte_mpi.solvers.fixed_point import FixedPoint, Outcome
from rbrte_mpi.solvers.gmres import gmres
from rbrte_mpi.solvers.refinement import MOST_STAGES, OUTPUT_ACCURACY, IterativeRefinement
from rbrte_mpi.solvers.source_iteration import source_iteration
from rbrte_mpi.solvers.state import IterationState, StateLayout
from rbrte_mpi.timing import Stopwatch
from rbrte_mpi.transport.medium import Load, Medium
from rbrte_mpi.transport.phase_space import PhaseSpace
from rbrte_mpi.transport.sweep.sweeper import Sweeper, Visitor

_NOTABLE_FLOOR = 1e-8


@dataclass(frozen=True)
class SolveResult:
    state: IterationState
    error: float  # An estimate of the relative error.
    sweeps: int = 0  # For each group, on average.
    diffusion_solver: str | None = None
    flux: Floats | None = None  # Only from the direct solver.


def require_solvable(medium: Medium) -> None:
    space = medium.space
    if medium.is_closed and not any(
        x.net_absorption.any() and len(s.support) for s, x in medium.collisions
    ):
        raise InputError(
            "the problem has no steady solution: nothing absorbs and every side reflects, so "
            "particles from a source have no way out. Add absorption, or open a side."
        )
    is_parallel = not space.all_directions.velocities.any(axis=0).all()
    if is_parallel and min(medium.total(g).means.min() for g in range(space.groups)) <= 0:
        raise InputError(
            "angles.polar: an odd number includes a direction parallel to the slab, which has "
            "no solution in a void. Use an even number."
        )


class Solver:
    """Call `prepare`, then `solve` as often as needed, and `close`. Those are collective."""

    def __init__(self, space: PhaseSpace, settings: SolverTable, method: str) -> None:
        self._space, self._settings, self._method = space, settings, method
        self.stopwatch = Stopwatch()
        self._sweeper = cache(lambda adjoint: Sweeper(space.reversed() if adjoint else space))
        self._direct = DirectSolver(space) if method == "direct" else None
        self._store = DiffusionStore(space, settings.dsa, method == "source-iteration")
        self._diffusion_name: str | None = None

    @property
    def error_limit(self) -> float:
        """The relative error that a solve may have, round-off aside."""
        return 0.0 if self._direct else 10 * self._settings.tolerance

    def state_layout(self, adjoint: bool = False) -> StateLayout:
        return StateLayout(self._sweeper(adjoint))

    def _system(
        self, medium: Medium, load: Load, state: IterationState, groups: slice
    ) -> FixedPoint:
        return FixedPoint(
            self._sweeper(medium.space.is_reversed), medium, load, state, groups, self.stopwatch
        )

    def emit(
        self,
        medium: Medium,
        load: Load,
        state: IterationState,
        flux: Floats | Visitor,
        plainly: bool = False,
    ) -> None:
        """Give `flux` the angular flux that a state stands for. It needs no `prepare`."""
        for groups in medium.pairs.blocks:
            self._system(medium, load, state, groups).emit(state.of(groups), flux, plainly)

    def flux(
        self, medium: Medium, load: Load, state: IterationState, plainly: bool = False
    ) -> Floats:
        """Not collective."""
        self.emit(medium, load, state, flux := np.empty(self._space.shape), plainly)
        return flux

    def prepare(self, medium: Medium) -> None:
        require_solvable(medium)
        require_subcritical(medium, self._generations)
        self._set(medium)

    def _generations(self, medium: Medium) -> Callable[[Floats], Floats]:
        def scalar_flux(source: Floats) -> Floats:
            load = Load(source.reshape(self._space.shape[1:]))
            return self.solve(load, tolerance=TOLERANCE).state.angular_moments[..., 0]

        self._set(medium)
        return scalar_flux

    def _set(self, medium: Medium) -> None:
        self._medium = medium
        if self._direct is not None:
            self._direct.prepare(medium)

    def _accelerate(self, system: FixedPoint, medium: Medium, groups: slice) -> None:
        """The diffusion solvers are set up when a residual first needs them."""
        packing = system.packing  # A closure over the system would keep its load alive in a cycle.

        @cache
        def acceleration() -> Acceleration:
            solver_for = partial(self._store.prepared, groups)
            found = Acceleration(
                medium, groups, packing, solver_for, self._method != "source-iteration"
            )
            self._diffusion_name = found.name
            return found

        def precondition(residual: Floats) -> Floats:
            # This also keeps the wait for a slower rank out of the diffusion time.
            if not self._space.communicator.max(bool(residual.any())):
                return residual
            with self.stopwatch.phase("diffusion"):
                return acceleration()(residual)

        if self._settings.dsa != "none" and not system.is_explicit:
            system.precondition = precondition

    def _iterate(self, system: FixedPoint, x: Floats, tolerance: float, adjoint: bool) -> Outcome:
        if system.is_explicit:
            x = system.residual(0 * x)
            return Outcome(EPSILON, x) if np.isfinite(system.largest(x)) else Outcome(np.inf)
        if self._space.beams and not adjoint:  # Beams first, as they receive nothing.
            own, change = system.packing.unpack(x), system.packing.unpack(system.residual(x))
            own.angular_moments[..., -self._space.beams :] += change.angular_moments[
                ..., -self._space.beams :
            ]
        if self._method == "source-iteration":
            return source_iteration(
                system, x, tolerance, self._settings.max_sweeps, self._settings.dsa != "none"
            )
        return gmres(system, x, tolerance, self._settings.max_sweeps)

    def solve(
        self,
        load: Load,
        start: IterationState | None = None,
        *,
        tolerance: float | None = None,
        adjoint: bool = False,
    ) -> SolveResult:
        """`start` is a guess, and is overwritten. The adjoint's load must be an angular one."""
        medium = self._medium.transposed if adjoint else self._medium
        if self._direct is not None:
            try:
                flux, error = self._direct.solve(load.vector(medium.space), adjoint, tolerance or 0)
                return SolveResult(
                    self.state_layout(adjoint).from_flux(medium, flux), error, flux=flux
                )
            except ConvergenceError:
                if self._settings.method == "direct":
                    raise
            # LU loses (σ L)² to round-off, and the sweep only σ L.
            self._direct, self._method = None, "gmres"
        state, self._diffusion_name = start or self.state_layout(adjoint).zero(), None
        tolerance, error, sweeps = max(tolerance or self._settings.tolerance, 4 * EPSILON), 0.0, 0
        for groups in medium.pairs.blocks[:: -1 if adjoint else 1]:
            system = self._system(medium, load, state, groups)
            self._require_a_way_out(medium, groups, system)
            self._accelerate(system, medium, groups)
            with np.errstate(over="ignore", invalid="ignore"):  # Divergence is reported below.
                outcome = self._iterate(
                    system, system.packing.of_whole(state.of(groups)), tolerance, adjoint
                )
            if outcome.solution is None:
                raise ConvergenceError(self._failure(outcome, system.sweeps, tolerance, groups))
            state.of(groups).assign(system.packing.whole(outcome.solution))
            error = max(error, outcome.error)
            sweeps += system.sweeps * (groups.stop - groups.start)
        if error > max(tolerance, _NOTABLE_FLOOR):
            warn(f"round-off limits this solve to a relative error of about {error:.0e}")
        return SolveResult(state, error, -(-sweeps // self._space.groups), self._diffusion_name)

    def _require_a_way_out(self, medium: Medium, groups: slice, system: FixedPoint) -> None:
        is_alone = groups.stop - groups.start == 1 < self._space.groups
        if (
            is_alone
            and medium.is_closed
            and not len(medium.removal(groups.start).support)
            and system.strength
        ):
            raise InputError(
                f"the problem has no steady solution: particles reach group {groups.stop}, which "
                "has no way out, as every side reflects and nothing removes them"
            )

    def inverse(self, medium: Medium) -> Callable[[Floats, float, bool], Floats]:
        """Prepare, and return the solver of flat vectors: (load, tolerance, adjoint)."""
        self.prepare(medium)

        def solve(vector: Floats, tolerance: float, adjoint: bool) -> Floats:
            load = Load(angular=vector.reshape(self._space.shape))
            solved = self.solve(load, tolerance=tolerance, adjoint=adjoint)
            if solved.flux is not None:
                return solved.flux.ravel()
            return self.flux(medium.transposed if adjoint else medium, load, solved.state).ravel()

        return solve

    def settle(
        self,
        load: Load,
        solved: SolveResult,
        read: Callable[[IterationState], Floats],
        doubts: Floats,
    ) -> tuple[int, Floats]:
        """Improve the state until each value that `read` takes from it is right to its own size.

        The results are the sweeps that this took, and the doubt that remains of each value.
        """
        medium, state, values = self._medium, solved.state, read(solved.state)
        stages = [IterativeRefinement(self._settings.max_sweeps) for _ in medium.pairs.blocks]
        has_changed = False
        for _ in range(MOST_STAGES):
            if (doubts <= OUTPUT_ACCURACY * np.abs(values)).all():
                break
            changes = 0
            for groups, settling in zip(medium.pairs.blocks, stages, strict=True):
                system = self._system(medium, load, state, groups)
                self._accelerate(system, medium, groups)
                x = system.packing.of_whole(state.of(groups))
                if (correction := settling.correction(system, x)) is not None:
                    state.of(groups).assign(system.packing.whole(x + correction))
                    changes, has_changed = changes + 1, True
            before, values = values, read(state) if changes else values
            if any(settling.has_failed for settling in stages):
                break
            doubts = np.abs(values - before)
        sweeps = sum(
            x.sweeps * (g.stop - g.start) for x, g in zip(stages, medium.pairs.blocks, strict=True)
        )
        return sweeps // self._space.groups * has_changed, doubts

    def _failure(self, outcome: Outcome, sweeps: int, tolerance: float, groups: slice) -> str:
        remedy = "Raise solver.max_sweeps or solver.tolerance"
        if (self._method, self._settings.dsa) != ("gmres", "mip"):
            remedy += ', or use solver.method = "gmres" with solver.dsa = "mip"'
        if not outcome.error < 0.5:
            remedy += ". There is no steady state if particles can neither leave nor be absorbed"
        reached = "it diverged or overflowed"
        if np.isfinite(outcome.error):
            reached = f"its relative error is still about {outcome.error:.1e}"
        where = f" in the groups {groups.start + 1} to {groups.stop}" * (self._space.groups > 1)
        return (
            f"the solve did not converge{where}: after {sweeps} sweeps {reached}, and the "
            f"tolerance is {tolerance:.1e}. {remedy}."
        )

    def close(self) -> None:
        self._store.close()
