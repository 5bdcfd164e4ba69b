"""Loose solves of a problem on other levels than its own.

An estimate needs only the first digits of a difference between two levels. So a trial starts from
the solution that it is compared with, and stops as soon as its outputs are known well enough.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rbrte_mpi.arrays import Floats, row_norms
from rbrte_mpi.discretization.transfer import transfer
from rbrte_mpi.full_order.model import TransportModel, open_transport
from rbrte_mpi.full_order.output_reader import OutputReader, OutputReading
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.problem.problem import Problem
from rbrte_mpi.problem.schema import SolverTable
from rbrte_mpi.solvers.state import IterationState, set_isotropic_traces
from rbrte_mpi.transport.load import Load

_LOOSEST_TOLERANCE = 1e-3
_TIGHTEST_TOLERANCE = 1e-12  # Beyond it, iterative refinement takes over.
# A solve that goes on aims this much lower than seems needed, so that it need not go on again.
_MARGIN = 3
# Fine levels of forward scattering take more sweeps than the problem's own limit may allow.
_LEAST_SWEEP_LIMIT = 2000

# From the outputs' values so far to the solver's error that each may keep.
Allowance = Callable[[Floats], Floats]


@dataclass(frozen=True)
class Solved:
    """A solution of a trial, with the outputs that the problem is judged by."""

    trial: "Trial"
    state: IterationState
    values: Floats  # (outputs,)
    gross_values: Floats  # What each would be if nothing in it cancelled.


class Trial:
    """A model at one parameter point. Its methods are collective."""

    def __init__(self, model: TransportModel, point: Floats) -> None:
        self.model = model
        self.point = point
        self.medium, self.load = model.data(point)
        self.reader = OutputReader(model.discrete_problem, model.judged_outputs, point)

    def read(self, load: Load, state: IterationState) -> OutputReading:
        """The outputs of a state. Only currents need a sweep for that."""
        tally = self.reader.new_tally(self.medium)
        if tally is None:
            return self.reader.read_densities(self.medium, state)
        self.model.solver.emit(self.medium, load, state, tally.add, as_deviation=False)
        return self.reader.read(tally.finish())

    @cached_property
    def _output_norms(self) -> Floats:
        return self.reader.norms()

    def _sensitivities(self, state: IterationState) -> Floats:
        """What each output is wrong by if a relative error of 1 lies where it reads: ‖ℓ‖ ‖f‖."""
        space = self.model.space
        moments = state.angular_moments
        scaled = moments * space.root_volumes[: space.mesh.cell_count, :, None]
        return self._output_norms * row_norms(scaled.reshape(1, -1))[0]

    def guess_from(self, other: Solved) -> IterationState:
        """Another level's solution, projected onto this one. Not collective."""
        space = self.model.space
        other_space = other.trial.model.space
        shared = min(len(space.orders), len(other_space.orders))
        beams = list(range(-space.beams, 0))
        moments = [*range(shared), *beams]  # Harmonics come by rising order, and beams last.
        given = np.moveaxis(other.state.angular_moments[..., moments], -1, 0)
        if not _is_same_mesh(self.model, other.trial.model):
            given = transfer(given, other_space.mesh, space.mesh)
        state = self.model.solver.state_layout().zero()
        state.angular_moments[..., moments] = np.moveaxis(given, 0, -1)
        set_isotropic_traces(self.medium, state.scalar_flux, state)
        return state

    def solve(
        self,
        allowance: Allowance,
        near: Solved | None = None,
        load: Load | None = None,
        expected: Floats | None = None,
    ) -> Solved:
        """Solve until the solver's error in each output is within its `allowance`.

        `near` is a solution to start from, and `expected` the allowance that the result is likely
        to have. `load` takes the place of the problem's own. The solver must be prepared.
        """
        solver = self.model.solver
        communicator = self.model.space.communicator
        load = load or self.load
        state = None if near is None else self.guess_from(near)
        tolerance = _LOOSEST_TOLERANCE
        if state is not None and expected is not None:
            tolerance = self._tolerance_for(expected, state)
        while True:
            result = solver.solve(load, state, tolerance=tolerance)
            state = result.state
            if result.flux is None:
                reading = self.read(load, state)
            else:
                reading = self.reader.read_flux(self.medium, result.flux)
            allowed = allowance(reading.values)
            errors = result.error * self._sensitivities(state)
            if communicator.min(bool((errors <= allowed).all())):
                break
            if tolerance <= _TIGHTEST_TOLERANCE:
                solver.refine(load, state, lambda x: self.read(load, x).values, errors)
                reading = self.read(load, state)
                break
            tolerance = min(self._tolerance_for(allowed, state), tolerance) / _MARGIN
        return Solved(self, state, reading.values, reading.gross_values)

    def _tolerance_for(self, allowed: Floats, state: IterationState) -> float:
        sensitivities = self._sensitivities(state)
        matters = sensitivities > 0
        needed = (allowed[matters] / sensitivities[matters]).min(initial=1)
        tolerance = float(np.clip(needed, _TIGHTEST_TOLERANCE, _LOOSEST_TOLERANCE))
        return self.model.space.communicator.min(tolerance)


def _is_same_mesh(model: TransportModel, other: TransportModel) -> bool:
    mesh, other_mesh = model.space.mesh, other.space.mesh
    return mesh.degree == other_mesh.degree and all(
        map(np.array_equal, mesh.lines, other_mesh.lines)
    )


def with_default_solver(problem: Problem) -> Problem:
    """The problem without its own [solver], which may suit only its own level."""
    sweeps = max(problem.file.solver.max_sweeps, _LEAST_SWEEP_LIMIT)
    return problem.with_solver(SolverTable(max_sweeps=sweeps))


@contextmanager
def open_trial(problem: Problem, point: Floats, communicator: Communicator) -> Iterator[Trial]:
    """A trial with its solver prepared, which is freed at the end of the block. Collective.

    It does not test that the system is subcritical. If it is not, its flux is negative, and so
    differs by more than its size from one that is.
    """
    with open_transport(with_default_solver(problem), communicator) as model:
        trial = Trial(model, point)
        model.solver.prepare_unchecked(trial.medium)
        yield trial
