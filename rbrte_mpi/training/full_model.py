"""A problem on its mesh and ranks, ready to be solved at any parameter."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass

import numpy as np

from rbrte_mpi.arrays import EPSILON, Floats
from rbrte_mpi.discretization.fields import Field
from rbrte_mpi.discretization.supports import CellSupport, SideSupport
from rbrte_mpi.errors import InputError, blaming
from rbrte_mpi.parallel.team import Team
from rbrte_mpi.problem.problem import COEFFICIENTS, Problem
from rbrte_mpi.problem.schema import SIDES, OutputTable
from rbrte_mpi.solvers.solver import Solved, Solver
from rbrte_mpi.training.sizes import Sizes
from rbrte_mpi.transport.medium import CrossSection, Load, Medium, cross_section_sizes
from rbrte_mpi.transport.outputs import Output, Readout
from rbrte_mpi.transport.phase_space import PhaseSpace


@dataclass(frozen=True)
class Reading:
    """A full solution with the value of each output, and what that may be wrong by."""

    solved: Solved
    medium: Medium
    load: Load
    rho: Floats
    values: Floats
    doubts: Floats


class TransportModel:
    """Get one from `open_transport`. `outputs` begins with `flux_integral`."""

    def __init__(self, problem: Problem, team: Team) -> None:
        self.problem = problem
        self.space = space = PhaseSpace(problem.geometry, team)
        mesh, box = space.mesh, problem.box
        self.fields: dict[str, Field] = {}
        for kind in COEFFICIENTS:
            support = CellSupport(
                mesh, mesh.sizes if kind == "source" else cross_section_sizes(mesh)
            )
            self.fields[kind] = Field(kind, problem.fields[kind], box, support)
        self.inflows: dict[int, Field] = {}
        self.sides = {side: SideSupport(mesh, space.all_directions, side) for side in mesh.sides}
        for side, inflow in problem.inflows.items():
            key = f"boundary.{SIDES[side]}.inflow"
            self.inflows[side] = Field(key, inflow, box, self.sides[side])
        tables = [OutputTable(name="flux_integral", kind="integral"), *problem.file.output]
        self.outputs = [Output(table, problem.weight(table), box, space) for table in tables]
        self.solver = Solver(space, problem.file.solver, Sizes.of(problem).method)

    def blame(self, point: Floats) -> AbstractContextManager[None]:
        where = f" at {self.problem.box.describe(point)}" if len(point) else ""
        return blaming(self.problem.origin + where)

    def medium(self, point: Floats) -> Medium:
        sections = []
        for kind in ("scattering", "absorption"):
            with self.blame(point):
                sections.append(CrossSection(self.space.mesh, self.fields[kind].moments(point)))
                with blaming(kind):
                    sections[-1].require_physical(max(s.norm_bound() for s in sections))
        return Medium(*sections)

    def data(self, point: Floats) -> tuple[Medium, Load]:
        """The true coefficients at a parameter point."""
        medium, rows = self.medium(point), self.space.rows
        with self.blame(point):
            inflows = {side: inflow.moments(point)[rows] for side, inflow in self.inflows.items()}
            return medium, Load(self.fields["source"].moments(point), inflows)

    def regenerate(self, point: Floats, unknowns: Floats) -> Floats:
        """The flat angular flux that a solve's joined unknowns give. Collective."""
        return self.solver.sweep(
            *self.data(point), self.solver.unknowns.own(unknowns), False
        ).ravel()

    def solve(self, point: Floats, start: Floats | None = None) -> tuple[Solved, Medium, Load]:
        """Collective."""
        medium, load = self.data(point)
        with self.blame(point):
            self.solver.prepare(medium)
            return self.solver.solve(load, start), medium, load

    def solve_for_outputs(self, point: Floats, start: Floats | None = None) -> Reading:
        """A solve that goes on until each output is right to its own size. Collective."""
        space = self.space
        solved, medium, load = self.solve(point, start)
        with self.blame(point):
            readout = Readout(space, (output.at(point) for output in self.outputs))
        norms = np.append(0, readout.norms[1:])  # The integral of ρ is never small against ρ.
        solved, doubts = self.solver.settle(load, solved, lambda f: readout.values(f)[0], norms)
        (values, gross), rho = readout.values(solved.flux), space.scalar_flux(solved.flux)
        doubts = np.maximum(doubts, np.clip(solved.error, 4 * EPSILON, 1e-12) * gross)
        if not np.isfinite(values).all():
            raise InputError(f"{self.problem.origin}: the solution overflows; use other units")
        return Reading(solved, medium, load, rho, values, doubts)


@contextmanager
def open_transport(problem: Problem, team: Team) -> Iterator[TransportModel]:
    """The full model, whose PETSc objects are freed at the end of the block. Collective."""
    with team.together():
        model = TransportModel(problem, team)
    try:
        with team.together():
            yield model
    finally:
        model.solver.close()
