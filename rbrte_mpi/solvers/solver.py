"""Solve A f = b, or its adjoint, for one medium at a time."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rbrte_mpi.arrays import EPSILON, Floats
from rbrte_mpi.errors import ConvergenceError, InputError, warn
from rbrte_mpi.problem.schema import SolverTable
from rbrte_mpi.solvers.diffusion import Diffusion, choose_diffusion
from rbrte_mpi.solvers.direct import DirectSolver
from rbrte_mpi.solvers.fixed_point import FixedPoint, Outcome, Unknowns
from rbrte_mpi.solvers.gmres import gmres
from rbrte_mpi.solvers.settling import SETTLED, Settling
from rbrte_mpi.solvers.source_iteration import source_iteration
from rbrte_mpi.timing import Stopwatch
from rbrte_mpi.transport.medium import Load, Medium
from rbrte_mpi.transport.phase_space import PhaseSpace
from rbrte_mpi.transport.sweep import Sweeper

_NOTABLE_FLOOR = 1e-8


@dataclass(frozen=True)
class Solved:
    flux: Floats
    error: float  # An estimate of the relative error.
    unknowns: Floats | None = None  # The x whose sweep gave the flux; None from the direct solver.
    sweeps: int = 0
    diffusion_solver: str | None = None


def require_solvable(space: PhaseSpace, medium: Medium) -> None:
    if not space.open_sides and medium.absorption.is_zero:
        raise InputError(
            "the problem has no steady solution: nothing absorbs and every side reflects, so "
            "particles from a source have no way out. Add absorption, or open a side."
        )
    if not space.all_directions.velocities.any(axis=0).all() and medium.total.means.min() <= 0:
        raise InputError(
            "angles.polar: an odd number includes a direction parallel to the slab, which has "
            "no solution in a void. Use an even number."
        )


class Solver:
    """Call `prepare`, then `solve` as often as needed, and `close`. All of it is collective."""

    def __init__(self, space: PhaseSpace, settings: SolverTable, method: str) -> None:
        self._space, self._settings, self._method = space, settings, method
        self.stopwatch = Stopwatch()
        self._sweeper = Sweeper(space)
        self.unknowns = Unknowns(self._sweeper)
        self._direct = DirectSolver(space) if method == "direct" else None
        self._diffusion: Diffusion | None = None

    @property
    def error_limit(self) -> float:
        """The relative error that a solve may have, round-off aside."""
        return 0.0 if self._direct else 10 * self._settings.tolerance

    @cached_property
    def _adjoint_sweeper(self) -> Sweeper:
        return Sweeper(self._space.reversed())

    @cached_property
    def adjoint_unknowns(self) -> Unknowns:
        return Unknowns(self._adjoint_sweeper)

    def sweep(self, medium: Medium, load: Load, x: Floats, adjoint: bool) -> Floats:
        """The angular flux that these unknowns give. It needs no `prepare`."""
        sweeper = self._adjoint_sweeper if adjoint else self._sweeper
        system = FixedPoint(sweeper, medium, load, None, self.stopwatch)
        system.residual(x, keep_flux=True)
        return system.flux

    def prepare(self, medium: Medium) -> None:
        space, self._medium = self._space, medium
        require_solvable(space, medium)
        self._one_sweep_solves = medium.scattering.is_zero and not self._sweeper.lagged_sides
        if self._direct is not None:
            self._direct.prepare(medium)
        self._has_diffusion = False

    def _prepared_diffusion(self) -> Diffusion | None:
        if self._one_sweep_solves:
            return None
        if not self._has_diffusion:
            with self.stopwatch.phase("diffusion"):
                converged = self._method == "source-iteration"
                self._diffusion = self._diffusion or choose_diffusion(
                    self._space, self._settings.dsa, converged
                )
                if self._diffusion is not None:
                    self._diffusion.prepare(self._medium)
            self._has_diffusion = True
        return self._diffusion

    def solve(
        self,
        load: Load,
        start: Floats | None = None,
        *,
        tolerance: float | None = None,
        adjoint: bool = False,
    ) -> Solved:
        """`start` is a guess as `unknowns` packs it. The adjoint's load must be an angular one."""
        if self._direct is not None:
            try:
                return Solved(
                    *self._direct.solve(load.vector(self._space), adjoint, tolerance or 0)
                )
            except ConvergenceError:
                if self._settings.method == "direct":
                    raise
            # LU loses (σ L)² to round-off, and the sweep only σ L.
            self._direct, self._method = None, "gmres"
            self.prepare(self._medium)
        sweeper = self._adjoint_sweeper if adjoint else self._sweeper
        diffusion = self._prepared_diffusion()
        system = FixedPoint(sweeper, self._medium, load, diffusion, self.stopwatch)
        tolerance = max(tolerance or self._settings.tolerance, 4 * EPSILON)
        if self._one_sweep_solves:
            is_finite = np.isfinite(system.largest(system.residual(system.zero(), keep_flux=True)))
            outcome = Outcome(EPSILON, system.zero()) if is_finite else Outcome(np.inf)
        else:
            iterate = gmres if self._method == "gmres" else source_iteration
            x = system.zero() if start is None else start
            with np.errstate(over="ignore", invalid="ignore"):  # Divergence is reported below.
                outcome = iterate(system, x, tolerance, self._settings.max_sweeps)
        if outcome.solution is None:
            raise ConvergenceError(self._failure(outcome, system.sweeps, tolerance))
        if outcome.error > max(tolerance, _NOTABLE_FLOOR):
            warn(f"round-off limits this solve to a relative error of about {outcome.error:.0e}")
        name = diffusion.name if diffusion else None
        return Solved(system.flux, outcome.error, outcome.solution, system.sweeps, name)

    def inverse(self, medium: Medium) -> Callable[[Floats, float, bool], Floats]:
        """Prepare, and return the solver of flat vectors: (load, tolerance, adjoint)."""
        self.prepare(medium)

        def solve(vector: Floats, tolerance: float, adjoint: bool) -> Floats:
            load = Load(angular=vector.reshape(self._space.shape))
            return self.solve(load, tolerance=tolerance, adjoint=adjoint).flux.ravel()

        return solve

    def settle(
        self, load: Load, solved: Solved, read: Callable[[Floats], Floats], norms: Floats
    ) -> tuple[Solved, Floats]:
        """Go on until each value that `read` takes from the flux is right to its own size.

        `norms` are those of the values as functionals. The second result is each value's doubt.
        """
        doubts = max(solved.error, EPSILON) * self._space.team.norm(solved.flux) * norms
        if self._one_sweep_solves and not self._direct:
            return solved, 0 * doubts
        if (doubts <= SETTLED * np.abs(read(solved.flux))).all():
            return solved, doubts
        x = self.unknowns.from_flux(solved.flux) if solved.unknowns is None else solved.unknowns

        def fixed_point(accelerated: bool) -> FixedPoint:
            diffusion = self._prepared_diffusion() if accelerated else None
            return FixedPoint(self._sweeper, self._medium, load, diffusion, self.stopwatch)

        settling = Settling(fixed_point, self.unknowns, self._settings.max_sweeps)
        x, flux, doubts = settling.run(x, read, doubts)
        sweeps = solved.sweeps + settling.sweeps * (self._direct is None or settling.stages > 0)
        return replace(solved, flux=flux, unknowns=x, sweeps=sweeps), doubts

    def _failure(self, outcome: Outcome, sweeps: int, tolerance: float) -> str:
        remedy = "Raise solver.max_sweeps or solver.tolerance"
        if (self._method, self._settings.dsa) != ("gmres", "mip"):
            remedy += ', or use solver.method = "gmres" with solver.dsa = "mip"'
        reached = "it diverged or overflowed"
        if np.isfinite(outcome.error):
            reached = f"its relative error is still about {outcome.error:.1e}"
        return (
            f"the solve did not converge: after {sweeps} sweeps {reached}, and the tolerance is "
            f"{tolerance:.1e}. {remedy}."
        )

    def close(self) -> None:
        if self._diffusion is not None:
            self._diffusion.close()
