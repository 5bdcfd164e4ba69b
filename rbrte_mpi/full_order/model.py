"""A problem on its mesh and ranks, ready to be solved at any parameter."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rbrte_mpi.arrays import EPSILON, Floats
from rbrte_mpi.discretization.fields import FieldTerm
from rbrte_mpi.errors import InputError, blaming
from rbrte_mpi.full_order.problem_size import ProblemSize
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.parallel.team_pool import TeamPool
from rbrte_mpi.problem.expressions.tree import ONE
from rbrte_mpi.problem.outputs import OutputRequest
from rbrte_mpi.problem.problem import Problem
from rbrte_mpi.solvers.refinement import OUTPUT_ACCURACY
from rbrte_mpi.solvers.solver import Solver, SolveResult
from rbrte_mpi.solvers.state import IterationState
from rbrte_mpi.transport.discrete_problem import DiscreteProblem
from rbrte_mpi.transport.medium import Load, Medium
from rbrte_mpi.transport.outputs import Output, OutputSet, rates
from rbrte_mpi.transport.phase_space import PhaseSpace
from rbrte_mpi.transport.tally import Tally


@dataclass(frozen=True)
class FullSolution:
    """A full solution with the value of each output, and what that may be wrong by."""

    solved: SolveResult
    medium: Medium
    load: Load
    tally: Tally
    rho: Floats  # (groups, cells, moments), beams included.
    values: Floats
    doubts: Floats
    balance: dict[str, float]
    flux: Callable[[], Floats]  # Makes this rank's angular flux. Not collective.


class TransportModel:
    """Get one from `open_transport`. `outputs` begins with `flux_integral`."""

    def __init__(self, problem: Problem, communicator: Communicator) -> None:
        self.problem = problem
        self.space = space = PhaseSpace(problem.geometry, communicator)
        self.discrete_problem = DiscreteProblem(
            space, problem.box, problem.axes, problem.reactions, problem.fixed_sources
        )
        every = {ONE: np.ones(space.groups)}
        requests = [
            OutputRequest("flux_integral", "integral", every),
            *problem.requests,
            OutputRequest("", "leakage", every),
        ]
        *self.outputs, self._leakage = (
            Output(request, self.discrete_problem) for request in requests
        )
        self.solver = Solver(space, problem.file.solver, ProblemSize.of(problem).method)
        self._last: tuple[bytes, tuple[Medium, Load]] | None = None

    def blame(self, point: Floats) -> AbstractContextManager[None]:
        where = f" at {self.problem.box.describe(point)}" if len(point) else ""
        return blaming(self.problem.origin + where)

    def data(self, point: Floats) -> tuple[Medium, Load]:
        """The true coefficients at a parameter point, on the true mesh."""
        if self._last is None or self._last[0] != point.tobytes():
            with self.blame(point):
                self._last = (
                    point.tobytes(),
                    (self.discrete_problem.medium(point), self.discrete_problem.load(point)),
                )
        return self._last[1]

    def to_reference(self, medium: Medium, flux: Floats) -> Floats:
        """Scale a flux of the true mesh, or a load, as the reference mesh has its fluxes; flat."""
        if self.problem.moves:
            flux *= self.space.root_volumes / medium.space.root_volumes
        return flux.ravel()

    def regenerate(self, point: Floats, unknowns: Floats) -> Floats:
        """The flat angular flux, on the reference mesh, that a solve's joined unknowns give."""
        medium, load = self.data(point)
        return self.to_reference(
            medium, self.solver.flux(medium, load, self.solver.state_layout().own(unknowns))
        )

    def solve(self, point: Floats, start: IterationState | None = None) -> SolveResult:
        """Collective."""
        medium, load = self.data(point)
        with self.blame(point):
            self.solver.prepare(medium)
            return self.solver.solve(load, start)

    def solve_for_outputs(self, point: Floats, start: IterationState | None = None) -> FullSolution:
        """A solve that goes on until each output is right to its own size. Collective."""
        solved, (medium, load), solver = self.solve(point, start), self.data(point), self.solver
        with self.blame(point):
            expand = lambda field: [FieldTerm(ONE, field.dg_coefficients(point))]  # noqa: E731
            terms = OutputSet(
                self.space, [output.terms(expand) for output in (*self.outputs, self._leakage)]
            )
        thetas, offsets = (
            self.discrete_problem.values(x, point) for x in (terms.thetas, terms.offsets)
        )
        found: dict[str, Any] = {}

        def read(state: IterationState, flux: Floats | None = None, plainly: bool = True) -> Floats:
            if flux is None:
                solver.emit(
                    medium,
                    load,
                    state,
                    (tally := Tally(medium.space, terms.readout.planes, True)).add,
                    plainly,
                )
                tally.finish()
            else:
                tally = Tally.of(medium.space, terms.readout.planes, flux, True)
            net, gross = terms.readout.values(tally)
            found.update(
                tally=tally,
                plainly=plainly,
                flux=flux,
                gross=np.bincount(terms.owners, np.abs(thetas) * gross),
            )
            found["values"] = np.bincount(terms.owners, thetas * net) + offsets
            return found["values"]

        read(solved.state, solved.flux, plainly=False)
        norms = np.bincount(terms.owners, np.abs(thetas) * terms.readout.norms)
        norms[[0, -1]] = 0  # The integral of ρ is never small against ρ, nor the balance's parts.
        scale = (self.space.root_volumes / medium.space.root_volumes).max()
        doubts = max(solved.error, EPSILON) * found["tally"].norm * scale * norms
        if not (doubts <= OUTPUT_ACCURACY * np.abs(found["values"])).all():
            sweeps, doubts = solver.settle(load, solved, read, doubts)
            solved = replace(solved, sweeps=solved.sweeps + sweeps)
        doubts = np.maximum(doubts, np.clip(solved.error, 4 * EPSILON, 1e-12) * found["gross"])
        values, tally = found["values"], found["tally"]
        if not np.isfinite(values).all():
            raise InputError(f"{self.problem.origin}: the solution overflows; use other units")
        rho = np.tensordot(
            np.append(1, 1 / self.discrete_problem.cosines(point)), tally.densities, 1
        )

        def flux() -> Floats:
            return (
                solver.flux(medium, load, solved.state, found["plainly"])
                if found["flux"] is None
                else found["flux"]
            )

        balance = _balance(medium, load, rho, values[-1], offsets[-1])
        return FullSolution(
            solved, medium, load, tally, rho, values[:-1], doubts[:-1], balance, flux
        )


def _balance(
    medium: Medium, load: Load, rho: Floats, leakage: float, turned_away: float
) -> dict[str, float]:
    """Gains and losses of particles, and their mismatch relative to the gains. Collective."""
    source, inflow = load.gains(medium.space).sum(axis=1)
    absorption, fission = rates(medium, rho)
    terms = {
        "source": source,
        "inflow": inflow + turned_away,
        "absorption": absorption,
        "leakage": leakage,
    }
    if any(transfer_matrix.fission.any() for _, transfer_matrix in medium.collisions):
        terms["fission"] = fission
    strength = load.gains(medium.space, np.abs).sum() + abs(turned_away) + abs(fission)
    terms["error"] = abs(source + terms["inflow"] + fission - absorption - leakage) / (
        strength or 1
    )
    return {name: float(value) for name, value in terms.items()}


@contextmanager
def open_transport(problem: Problem, communicator: Communicator) -> Iterator[TransportModel]:
    """The full model, whose PETSc objects are freed at the end of the block. Collective."""
    with communicator.failing_together():
        model = TransportModel(problem, communicator)
    try:
        with communicator.failing_together():
            yield model
    finally:
        model.solver.close()


@contextmanager
def open_copy(model: TransportModel, team_pool: TeamPool) -> Iterator[TransportModel]:
    """The same problem on this rank's team. Collective over all ranks."""
    if team_pool.count == 1:
        yield model
        return
    with team_pool.everyone.failing_together():
        own = TransportModel(model.problem, team_pool.team)
    try:
        with team_pool.everyone.failing_together():
            yield own
    finally:
        own.solver.close()
