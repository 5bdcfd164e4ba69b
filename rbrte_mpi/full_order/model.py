"""The full-order model: a problem on its mesh and ranks, ready to be solved at any parameter point.

`TransportModel.solve_for_outputs` is one whole solve. It builds the medium and the load at the
point, solves to the problem's tolerance, reads the outputs, and refines the solution if one of them
is too small for that tolerance to cover.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from rbrte_mpi.arrays import EPSILON, Floats
from rbrte_mpi.errors import InputError, blaming
from rbrte_mpi.full_order.balance import particle_balance
from rbrte_mpi.full_order.output_reader import OutputReader, OutputReading
from rbrte_mpi.full_order.problem_size import ProblemSize
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.parallel.team_pool import TeamPool
from rbrte_mpi.problem.expressions.tree import ONE
from rbrte_mpi.problem.outputs import OutputRequest
from rbrte_mpi.problem.problem import Problem
from rbrte_mpi.problem.schema import OutputKind
from rbrte_mpi.solvers.fixed_point import emit
from rbrte_mpi.solvers.iterative import SolveResult
from rbrte_mpi.solvers.refinement import OUTPUT_ACCURACY
from rbrte_mpi.solvers.solver import Solver
from rbrte_mpi.solvers.state import IterationState, StateLayout
from rbrte_mpi.timing import Stopwatch
from rbrte_mpi.transport.discrete_problem import DiscreteProblem
from rbrte_mpi.transport.load import Load
from rbrte_mpi.transport.medium import Medium
from rbrte_mpi.transport.outputs import Output
from rbrte_mpi.transport.phase_space import PhaseSpace
from rbrte_mpi.transport.sweep.sweeper import Sweeper
from rbrte_mpi.transport.tally import Tally

# A solve reads the flux integral first, then the problem's own outputs, and the leakage last.
FLUX_INTEGRAL = 0
STATED_OUTPUTS = slice(1, None)
_LEAKAGE = -1

# An output whose parts cancel, such as a net current, keeps the relative error of those parts. That
# is the solve's own, but never below round-off. Where the solve was looser than the default
# tolerance, refinement or the check by norm has covered the rest, so no more is counted here.
_LEAST_ERROR_OF_PARTS = 4 * EPSILON
_LARGEST_ERROR_OF_PARTS = 1e-12


class PointData(NamedTuple):
    """The equation A f = b at one parameter point, on the true mesh."""

    medium: Medium
    load: Load


@dataclass(frozen=True)
class FullSolution:
    """A solution with its outputs. All but the angular flux is the same on every rank."""

    solved: SolveResult
    medium: Medium
    load: Load
    tally: Tally
    scalar_flux: Floats  # With the beams: (groups, cells, basis).
    values: Floats  # Of each of `TransportModel.outputs`.
    gross_values: Floats  # What each would be if nothing in it cancelled.
    solver_errors: Floats  # An estimate of what the solver has left in each value.
    balance: dict[str, float]
    flux: Callable[[], Floats]  # Makes this rank's angular flux. Not collective.


class TransportModel:
    """A problem's discretisation and its solver. Get one from `open_transport`.

    Attributes:
        space: The phase space, on the reference mesh.
        outputs: `flux_integral`, and then the problem's own.
    """

    def __init__(self, problem: Problem, communicator: Communicator) -> None:
        self.problem = problem
        self.space = PhaseSpace(problem.geometry, communicator)
        self.discrete_problem = DiscreteProblem(
            self.space, problem.box, problem.axes, problem.reactions, problem.fixed_sources
        )
        all_groups = {ONE: np.ones(self.space.groups)}
        requests = [
            OutputRequest("flux_integral", OutputKind.INTEGRAL, all_groups),
            *problem.requests,
        ]
        self.outputs = [Output(request, self.discrete_problem) for request in requests]
        self._leakage = Output(
            OutputRequest("", OutputKind.LEAKAGE, all_groups), self.discrete_problem
        )
        self.solver = Solver(self.space, problem.file.solver, ProblemSize.of(problem).method)
        self._last_data: dict[bytes, PointData] = {}  # Of one point at most.

    @property
    def judged_outputs(self) -> list[Output]:
        """Those whose accuracy counts: the problem's own or, if it has none, `flux_integral`."""
        return self.outputs[self.judged]

    @property
    def judged(self) -> slice:
        """The place of the `judged_outputs` among all."""
        return STATED_OUTPUTS if self.problem.requests else slice(FLUX_INTEGRAL + 1)

    def blame(self, point: Floats) -> AbstractContextManager[None]:
        """A block whose errors name the problem and the point."""
        place = self.problem.origin
        if len(point):
            place += f" at {self.problem.box.describe(point)}"
        return blaming(place)

    def data(self, point: Floats) -> PointData:
        """The medium and the load at a point. The last point's are kept. Not collective."""
        key = point.tobytes()
        if key not in self._last_data:
            with self.blame(point):
                medium = self.discrete_problem.medium(point)
                self._last_data = {key: PointData(medium, self.discrete_problem.load(point))}
        return self._last_data[key]

    def to_reference(self, medium: Medium, flux: Floats) -> Floats:
        """Rescale a flux of the medium's true mesh to the reference mesh, in place, and flatten.

        A flux is scaled by the root of its cells' volumes. Its DG coefficients stay the same.
        """
        if self.problem.moves:
            flux *= self.space.root_volumes / medium.space.root_volumes
        return flux.ravel()

    def regenerate(self, point: Floats, flat_state: Floats, sweeper: Sweeper) -> Floats:
        """The flat angular flux on the reference mesh, from a stored state, by one sweep.

        The `sweeper` has some or all of this rank's directions. Not collective.
        """
        medium, load = self.data(point)
        part = sweeper.space
        flux = np.empty(part.shape)
        self.sweep_part(sweeper, medium, load.on_rows(self.space.places_of(part)), flat_state, flux)
        return flux.ravel()

    def sweep_part(
        self, sweeper: Sweeper, medium: Medium, load: Load, flat_state: Floats, flux: Floats
    ) -> None:
        """Like `regenerate`, into `flux`, for any load of those directions and in their sense."""
        state = StateLayout(sweeper).unflatten(flat_state)
        emit(sweeper, medium.on_part(sweeper.space), load, state, flux, Stopwatch())
        self.to_reference(medium, flux)

    def solve(self, point: Floats, start: IterationState | None = None) -> SolveResult:
        """Solve to the problem's tolerance, which is relative to the whole field. Collective."""
        medium, load = self.data(point)
        with self.blame(point):
            self.solver.prepare(medium)
            return self.solver.solve(load, start)

    def solve_for_outputs(self, point: Floats, start: IterationState | None = None) -> FullSolution:
        """Solve, and go on until each output is right to its own size. Collective."""
        solved = self.solve(point, start)
        medium, load = self.data(point)
        with self.blame(point):
            reader = OutputReader(self.discrete_problem, [*self.outputs, self._leakage], point)

        flux: Callable[[], Floats]
        if solved.flux is None:
            reading = reader.read_state(self.solver, medium, load, solved.state, as_deviation=True)
            flux = partial(self.solver.flux, medium, load, solved.state, as_deviation=True)
        else:
            reading = reader.read_flux(medium, solved.flux)
            flux = solved.flux.view
        errors = self._errors_by_norm(reader, reading, medium, solved.error)

        if not (errors <= OUTPUT_ACCURACY * np.abs(reading.values)).all():
            reading, errors, sweeps = self._refine(reader, medium, load, solved.state, errors)
            solved = replace(solved, sweeps=solved.sweeps + sweeps)
            flux = partial(self.solver.flux, medium, load, solved.state, as_deviation=False)
        if not np.isfinite(reading.values).all():
            raise InputError(f"{self.problem.origin}: the solution overflows; use other units")
        error_of_parts = np.clip(solved.error, _LEAST_ERROR_OF_PARTS, _LARGEST_ERROR_OF_PARTS)
        errors = np.maximum(errors, error_of_parts * reading.gross_values)

        rho = self._scalar_flux(reading.tally, point)
        leakage = reading.values[_LEAKAGE]
        turned_away = reader.offsets[_LEAKAGE]  # What a surface reflects before it can enter.
        return FullSolution(
            solved=solved,
            medium=medium,
            load=load,
            tally=reading.tally,
            scalar_flux=rho,
            values=reading.values[:_LEAKAGE],
            gross_values=reading.gross_values[:_LEAKAGE],
            solver_errors=errors[:_LEAKAGE],
            balance=particle_balance(medium, load, rho, leakage, turned_away),
            flux=flux,
        )

    def _errors_by_norm(
        self, reader: OutputReader, reading: OutputReading, medium: Medium, relative_error: float
    ) -> Floats:
        """What each output is wrong by if all of the field's error lies where it reads: ‖ℓ‖ ‖e‖."""
        functional_norms = reader.norms()
        # The integral of ρ is never small against ρ, and the balance needs the leakage only against
        # the source. So neither starts a refinement, though one that has begun watches them too.
        functional_norms[[FLUX_INTEGRAL, _LEAKAGE]] = 0
        # The functionals' norms are on the reference mesh, and the flux's on the true one.
        to_reference = (self.space.root_volumes / medium.space.root_volumes).max()
        return max(relative_error, EPSILON) * reading.tally.norm * to_reference * functional_norms

    def _refine(
        self,
        reader: OutputReader,
        medium: Medium,
        load: Load,
        state: IterationState,
        errors: Floats,
    ) -> tuple[OutputReading, Floats, int]:
        """Refine `state` in place. Returns its outputs, their errors, and the sweeps it took."""
        latest: OutputReading

        def values_of(current: IterationState) -> Floats:
            nonlocal latest
            # A tiny output may come from directions that are far fainter than ρ.
            latest = reader.read_state(self.solver, medium, load, current, as_deviation=False)
            return latest.values

        refinement = self.solver.refine(load, state, values_of, errors)
        return latest, refinement.errors, refinement.sweeps

    def _scalar_flux(self, tally: Tally, point: Floats) -> Floats:
        """The diffuse directions' mean, plus the flux of every beam: (groups, cells, basis)."""
        factors = np.append(1, 1 / self.discrete_problem.cosines(point))
        return np.tensordot(factors, tally.densities, 1)


@contextmanager
def _opened(
    problem: Problem, solving: Communicator, everyone: Communicator
) -> Iterator[TransportModel]:
    """A model on the `solving` ranks. An error on any rank in the block is raised on `everyone`.

    Freeing PETSc's objects is collective, so every rank must know of an error before that.
    """
    with everyone.failing_together():
        model = TransportModel(problem, solving)
    try:
        with everyone.failing_together():
            yield model
    finally:
        model.solver.close()


def open_transport(
    problem: Problem, communicator: Communicator
) -> AbstractContextManager[TransportModel]:
    """The full model, whose PETSc objects are freed at the end of the block. Collective."""
    return _opened(problem, communicator, communicator)


def open_on_team(problem: Problem, team_pool: TeamPool) -> AbstractContextManager[TransportModel]:
    """Like `open_transport`, with a model on each team. Collective over all ranks."""
    return _opened(problem, team_pool.team, team_pool.everyone)


def open_copy(model: TransportModel, team_pool: TeamPool) -> AbstractContextManager[TransportModel]:
    """Like `open_on_team`, given the model on all ranks, which serves if they are one team."""
    return nullcontext(model) if team_pool.count == 1 else open_on_team(model.problem, team_pool)
