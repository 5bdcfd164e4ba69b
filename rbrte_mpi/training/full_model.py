"""A problem on its mesh and ranks, ready to be solved at any parameter."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

from rbrte_mpi.arrays import Floats
from rbrte_mpi.discretization.fields import Field
from rbrte_mpi.discretization.supports import CellSupport, SideSupport
from rbrte_mpi.errors import blaming
from rbrte_mpi.parallel.team import Team
from rbrte_mpi.problem.problem import COEFFICIENTS, Problem
from rbrte_mpi.problem.schema import SIDES, OutputTable
from rbrte_mpi.solvers.solver import Solved, Solver
from rbrte_mpi.training.sizes import Sizes
from rbrte_mpi.transport.medium import CrossSection, Load, Medium, cross_section_sizes
from rbrte_mpi.transport.outputs import Output
from rbrte_mpi.transport.phase_space import PhaseSpace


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
        for side, inflow in problem.inflows.items():
            on_side = SideSupport(mesh, space.all_directions, side)
            self.inflows[side] = Field(f"boundary.{SIDES[side]}.inflow", inflow, box, on_side)
        tables = [OutputTable(name="flux_integral", kind="integral"), *problem.file.output]
        self.outputs = [Output(table, problem.weight(table), box, space) for table in tables]
        self.solver = Solver(space, problem.file.solver, Sizes.of(problem).method)

    def blame(self, point: Floats) -> AbstractContextManager[None]:
        where = f" at {self.problem.box.describe(point)}" if len(point) else ""
        return blaming(self.problem.origin + where)

    def data(self, point: Floats) -> tuple[Medium, Load]:
        """The true coefficients at a parameter point."""
        with self.blame(point):
            sections = []
            for kind in ("scattering", "absorption"):
                sections.append(CrossSection(self.space.mesh, self.fields[kind].moments(point)))
                with blaming(kind):
                    sections[-1].require_physical(max(s.norm_bound() for s in sections))
            rows = self.space.rows
            inflows = {side: inflow.moments(point)[rows] for side, inflow in self.inflows.items()}
            return Medium(*sections), Load(self.fields["source"].moments(point), inflows)

    def solve(self, point: Floats, start: Floats | None = None) -> tuple[Solved, Medium, Load]:
        """Collective."""
        medium, load = self.data(point)
        with self.blame(point):
            self.solver.prepare(medium)
            return self.solver.solve(load, start), medium, load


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
