"""Solve A f = b, or its adjoint, for one medium at a time, by the method that the problem names.

No solve depends on those before it, beyond its tolerance: which method runs is decided by the
medium and the load alone, and a guess can change how long a solve takes, but cannot make it fail.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import ConvergenceError, warn
from rbrte_mpi.problem.schema import SolverTable
from rbrte_mpi.solvers.criticality import (
    GENERATION_TOLERANCE,
    ScalarFluxSolver,
    require_subcritical,
)
from rbrte_mpi.solvers.direct import DirectSolver
from rbrte_mpi.solvers.iterative import IterativeSolver, Method, Refinement, SolveResult
from rbrte_mpi.solvers.solvability import (
    require_solvable,
    require_unfed_by_load,
    require_unfed_by_scattering,
)
from rbrte_mpi.solvers.state import IterationState, StateLayout
from rbrte_mpi.timing import Stopwatch
from rbrte_mpi.transport.load import Load
from rbrte_mpi.transport.medium import Medium
from rbrte_mpi.transport.phase_space import PhaseSpace
from rbrte_mpi.transport.sweep.sweeper import Visitor
from rbrte_mpi.transport.trapping import trapped_directions

# Round-off that leaves more than this gets a warning: it nears the accuracy of the outputs.
_NOTABLE_FLOOR = 1e-8
# An iteration only estimates its error, so the error bounds allow it this many tolerances.
_ERROR_ALLOWANCE = 10
# Without the diffusion correction, a loose solve can leave out a slow mode altogether. The norm of
# A⁻¹ lies in just such a mode, so its solves get this share of their tolerance.
_UNACCELERATED_SHARE = 1e-3


class Solver:
    """Call `prepare` for a medium, `solve` as often as needed, and in the end `close`.

    All methods are collective, but for `state_layout`, `emit` and `flux`.
    """

    def __init__(self, space: PhaseSpace, settings: SolverTable, method: Method) -> None:
        """`method` is that of the `settings`, or what their "auto" stands for."""
        self._space = space
        self._settings = settings
        self.stopwatch = Stopwatch()
        self._last_set_up: Medium | None = None
        self._direct = DirectSolver(space) if method is Method.DIRECT else None
        # The direct method needs sweeps too: to refine tiny outputs, and as its stand-in.
        iteration = Method.GMRES if method is Method.DIRECT else method
        self._iterative = IterativeSolver(space, settings, iteration, self.stopwatch)

    @property
    def error_limit(self) -> float:
        """The relative error that a solve may have, round-off aside, whichever method runs.

        It is 0 for the direct method. Where GMRES stands in for that, it goes on to round-off too.
        """
        return 0.0 if self._direct else _ERROR_ALLOWANCE * self._settings.tolerance

    def state_layout(self, adjoint: bool = False) -> StateLayout:
        """The layout of the primal or the adjoint problem's iteration states."""
        return self._iterative.state_layout(adjoint)

    def emit(
        self,
        medium: Medium,
        load: Load,
        state: IterationState,
        flux: Floats | Visitor,
        as_deviation: bool = True,
    ) -> None:
        """Give `flux` the angular flux that a state stands for, by one sweep.

        It needs no `prepare`. `FixedPoint.emit` explains `as_deviation`.
        """
        self._iterative.emit(medium, load, state, flux, as_deviation)

    def flux(
        self, medium: Medium, load: Load, state: IterationState, as_deviation: bool = True
    ) -> Floats:
        """Like `emit`, into a new array of this rank's (directions, sites, basis)."""
        flux = np.empty(self._space.shape)
        self.emit(medium, load, state, flux, as_deviation)
        return flux

    def residual(
        self,
        medium: Medium,
        load: Load,
        state: IterationState,
        visitor: Visitor | None = None,
        as_deviation: bool = True,
    ) -> IterationState:
        """What one sweep changes a state by. A `visitor` is shown that sweep's angular flux.

        It needs no `prepare`. `FixedPoint.emit` explains `as_deviation`.
        """
        return self._iterative.residual(medium, load, state, visitor, as_deviation)

    def prepare(self, medium: Medium) -> None:
        """Make this the medium of the next solves. Raises if it has no steady solutions."""
        require_solvable(medium)
        require_subcritical(medium, self._scalar_flux_solver)
        self._set_medium(medium)

    def prepare_unchecked(self, medium: Medium) -> None:
        """Like `prepare`, but it takes the medium to be subcritical, and does not search for k."""
        require_solvable(medium)
        self._set_medium(medium)

    def _scalar_flux_solver(self, medium: Medium) -> ScalarFluxSolver:
        def scalar_flux(source: Floats) -> Floats:
            load = Load(source.reshape(self._space.shape[1:]))
            return self.solve(load, tolerance=GENERATION_TOLERANCE).state.scalar_flux

        self._set_medium(medium)
        return scalar_flux

    def _set_medium(self, medium: Medium) -> None:
        if medium is self._last_set_up:
            return
        self._last_set_up = None  # So that a set-up that fails halfway does not count as done.
        self._medium = medium
        self._traps = trapped_directions(medium)
        if self._direct is not None:
            self._direct.prepare(medium, self._traps)
        self._last_set_up = medium

    def solve(
        self,
        load: Load,
        start: IterationState | None = None,
        *,
        tolerance: float | None = None,
        adjoint: bool = False,
    ) -> SolveResult:
        """Solve in the prepared medium.

        `start` is a guess, and may be overwritten. `tolerance` is relative, and by default the
        problem's. The adjoint's load must be an angular one, or an isotropic source.
        """
        medium = self._medium.transposed if adjoint else self._medium
        if self._direct is None:
            result = self._iterate(medium, load, start, tolerance or self._settings.tolerance)
        else:
            result = self._solve_directly(self._direct, medium, load, tolerance)
        require_unfed_by_scattering(medium, self._traps, result.state.angular_moments)
        if result.error > max(tolerance or self._settings.tolerance, _NOTABLE_FLOOR):
            warn(f"round-off limits this solve to a relative error of about {result.error:.0e}")
        return result

    def _iterate(
        self, medium: Medium, load: Load, start: IterationState | None, tolerance: float
    ) -> SolveResult:
        """From the guess if there is one, and from zero if that fails."""
        if start is not None:
            with suppress(ConvergenceError):
                return self._iterative.solve(medium, self._traps, load, start, tolerance)
        zero = self.state_layout(medium.space.is_reversed).zero()
        return self._iterative.solve(medium, self._traps, load, zero, tolerance)

    def _solve_directly(
        self, direct: DirectSolver, medium: Medium, load: Load, tolerance: float | None
    ) -> SolveResult:
        """By LU, to round-off unless there is a `tolerance`."""
        adjoint = medium.space.is_reversed
        require_unfed_by_load(medium, self._traps, load)
        try:
            flux, error = direct.solve(load.vector(medium.space), adjoint, tolerance or 0)
        except ConvergenceError:
            if self._settings.method == Method.DIRECT:
                raise
            return self._stand_in_for_direct(medium, load, tolerance)
        return SolveResult(self.state_layout(adjoint).from_flux(medium, flux), error, flux=flux)

    def _stand_in_for_direct(
        self, medium: Medium, load: Load, tolerance: float | None
    ) -> SolveResult:
        """Iterate in a medium too thick for LU, which loses (σ L)² ε where a sweep loses σ L ε.

        The problem's tolerance decides whether that succeeds. It then goes on as far as round-off
        lets it, as the direct method would have, for that is what `error_limit` says.
        """
        result = self._iterate(medium, load, None, tolerance or self._settings.tolerance)
        if tolerance is not None:
            return result
        try:
            polished = self._iterative.solve(medium, self._traps, load, result.state, tolerance=0)
        except ConvergenceError:  # Its floor is above WORST_FLOOR, and so is the bounds' round-off.
            return result
        return replace(polished, sweeps=result.sweeps + polished.sweeps)

    def inverse(self, medium: Medium) -> Callable[[Floats, float, bool], Floats]:
        """Prepare, and return A⁻¹ on this rank's flat vectors: (vector, tolerance, adjoint).

        It is good until another medium is prepared.
        """
        self.prepare(medium)

        def solve(vector: Floats, tolerance: float, adjoint: bool) -> Floats:
            if self._direct is None and self._settings.dsa == "none":
                tolerance *= _UNACCELERATED_SHARE
            load = Load(angular=vector.reshape(self._space.shape))
            result = self.solve(load, tolerance=tolerance, adjoint=adjoint)
            if result.flux is not None:
                return result.flux.ravel()
            return self.flux(medium.transposed if adjoint else medium, load, result.state).ravel()

        return solve

    def refine(
        self,
        load: Load,
        state: IterationState,
        values_of: Callable[[IterationState], Floats],
        errors: Floats,
        adjoint: bool = False,
    ) -> Refinement:
        """As `IterativeSolver.refine`, for a solution in the prepared medium."""
        medium = self._medium.transposed if adjoint else self._medium
        return self._iterative.refine(medium, self._traps, load, state, values_of, errors)

    def close(self) -> None:
        """Free PETSc's objects."""
        self._iterative.close()
