"""One full solve: check the job, find its first guess, solve, and wrap the result for users.

It must import nothing of `training`, `affine` or `reduction.offline`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from rbrte_mpi.accuracy.choice import Choice, Chooser
from rbrte_mpi.accuracy.solutions import advice_for, estimate_of, summary_of
from rbrte_mpi.api.model import Model, as_model
from rbrte_mpi.api.prediction import Prediction
from rbrte_mpi.api.solution import Solution
from rbrte_mpi.arguments import optional
from rbrte_mpi.arrays import Floats
from rbrte_mpi.discretization.error_estimate import ErrorEstimate
from rbrte_mpi.discretization.error_warnings import warn_if_inaccurate
from rbrte_mpi.discretization.mesh import Mesh
from rbrte_mpi.discretization.transfer import transfer
from rbrte_mpi.errors import InputError
from rbrte_mpi.files.atomic import FilePath
from rbrte_mpi.full_order.fingerprint import solve_fingerprint
from rbrte_mpi.full_order.model import FullSolution, TransportModel, open_transport
from rbrte_mpi.full_order.problem_size import ProblemSize
from rbrte_mpi.full_order.summary import solve_and_summarise
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.parallel.resources import one_blas_thread, require_memory
from rbrte_mpi.problem.accuracy import demands
from rbrte_mpi.problem.loading import Source, load_problem
from rbrte_mpi.problem.problem import Problem
from rbrte_mpi.progress import Progress, silent
from rbrte_mpi.solvers.state import IterationState
from rbrte_mpi.storage.solution_file import SolutionRecord
from rbrte_mpi.tables.points import as_point
from rbrte_mpi.timing import clock
from rbrte_mpi.transport.phase_space import direction_table, plain_flux

# Two domains are the same if their ends agree to this share, which is well above round-off.
_SAME_ENDS = 1e-9


def solve(
    problem: Source,
    parameters: Any = None,
    *,
    comm: Any = None,
    guess: Model | FilePath | None = None,
    estimate: bool = True,
    progress: Progress | None = None,
) -> Solution:
    """Solve the full model at one parameter point, by default the centre of the ranges.

    `parameters` maps names to values, or lists them in order. `guess` is a reduced model to start
    from, which may have another mesh. With `estimate`, each output gets an estimate of its
    discretisation error. `progress` is told of the search for an accuracy. Collective over `comm`,
    by default all ranks.
    """
    communicator = Communicator.of(comm)
    optional(progress, "progress", Callable, "a function")
    with communicator.failing_together():
        problem = load_problem(problem)
        point = as_point(parameters, problem.box)
        problem.box.warn_outside(point[None], "range")
        guess = None if guess is None else as_model(guess)
        require_memory(
            communicator,
            ProblemSize.of(problem).solve_bytes(communicator.size),
            f"{problem.origin}: a solve",
            "Use more nodes, or fewer cells or directions.",
        )

        with one_blas_thread():
            began = clock()
            choice = None
            if problem.needs_choice:
                choice = Chooser(problem, communicator, progress or silent).choose(point[None])
                problem = choice.problem
            choosing_seconds = clock() - began
            with open_transport(problem, communicator) as transport:
                start = None if guess is None else _guessed_state(guess, transport, point)
                full_solution, summary = solve_and_summarise(transport, point, start)
                solved_at = clock()
                errors = _estimate(transport, point, full_solution, choice) if estimate else None
                estimating_seconds = clock() - solved_at if estimate else 0.0
                summary |= summary_of(problem, errors)
                solution = _as_solution(transport, point, full_solution, summary)
            solution.seconds["total"] = clock() - began - estimating_seconds  # With the set-up.
            solution.seconds["choice"] = choosing_seconds if choice else 0.0
            solution.seconds["estimate"] = estimating_seconds
        # An accuracy that is missed must be told of, even if no estimate was asked for.
        estimates = [errors] if errors else []
        if choice is not None:
            estimates = choice.estimates
        advice = advice_for(problem, choice)
        warn_if_inaccurate(demands(problem.file), estimates, lambda _: "", advice)
        # All ranks get the same result, and so take the times of rank 0.
        solution.seconds.update(communicator.from_root(lambda: solution.seconds))
        return solution


def _estimate(
    transport: TransportModel, point: Floats, solution: FullSolution, choice: Choice | None
) -> ErrorEstimate:
    """That of the search, which has ended on this very level, or else a new one. Collective."""
    return choice.estimates[0] if choice else estimate_of(transport, point, solution)


def _as_solution(
    transport: TransportModel, point: Floats, full_solution: FullSolution, summary: dict[str, Any]
) -> Solution:
    """Give the fields the shapes that users see."""
    problem = transport.problem
    space = full_solution.medium.space
    cosines = transport.discrete_problem.cosines(point)

    def for_users(by_group: Floats) -> Floats:
        return by_group if problem.has_groups else by_group[0]

    def make_angular_flux() -> Floats:
        return for_users(plain_flux(space, cosines, full_solution.flux()))

    current = full_solution.tally.current.swapaxes(0, 1)  # To (groups, axes, cells, basis).
    record = SolutionRecord(
        problem=problem.to_dict(),
        summary=summary,
        mesh=space.mesh,
        directions=direction_table(space, cosines),
        scalar_flux=for_users(full_solution.scalar_flux),
        current=for_users(current),
    )
    return Solution(record, space, make_angular_flux, problem.input_files)


def _guessed_state(guess: Model, transport: TransportModel, point: Floats) -> IterationState:
    """The state to start iterating from, by a reduced model's prediction. Collective.

    A model of the very same discrete problem predicts the whole state, with the beams, the higher
    angular moments and the reflected inflows. Any other gives only the scalar flux.
    """
    problem = transport.problem
    medium, _ = transport.data(point)
    layout = transport.solver.state_layout()
    # This comes first in any case, as it checks that the model suits the problem.
    scalar_flux = _guessed_scalar_flux(guess, problem, point, medium.space.mesh)

    is_same_level = guess.problem.discretization == problem.discretization
    if is_same_level and solve_fingerprint(guess.problem) == solve_fingerprint(problem):
        state = guess._snapshot_fields.predicted_state(point)
        if state is not None:
            is_broken_somewhere = transport.space.communicator.max(not np.isfinite(state).all())
            if not is_broken_somewhere:
                return layout.unflatten(state)
    return layout.from_scalar_flux(medium, scalar_flux)


def _guessed_scalar_flux(guess: Model, problem: Problem, point: Floats, mesh: Mesh) -> Floats:
    """The model's scalar flux, moved to the problem's `mesh`, as (groups, cells, basis)."""
    if set(guess.parameters) != set(problem.box.names):
        raise InputError(
            f"the model given as a guess has the parameters {', '.join(guess.parameters)}, but "
            f"{problem.origin} has {', '.join(problem.box.names) or 'none'}"
        )
    record = guess._record
    by_name = problem.box.named(point)
    model_point = np.array([by_name[name] for name in guess.parameters])  # In the model's order.
    model_mesh = record.mesh_at(model_point)
    if not _have_same_domain(mesh, model_mesh):
        raise InputError(f"the model given as a guess is for another domain than {problem.origin}")

    # Not by `predict`: a guess may be for other data, which need not exist at this point. A poor
    # guess only costs sweeps, so values that are not finite become zero too.
    record.box.warn_outside(model_point[None])
    prediction = Prediction(record, guess._snapshot_fields, None, model_point[None])
    field_shape = (model_mesh.cell_count, model_mesh.basis_size)
    by_group = prediction.scalar_flux_moments(0).reshape(-1, *field_shape)
    if len(by_group) != problem.geometry.groups:
        raise InputError(f"the model given as a guess has other groups than {problem.origin}")
    by_group = np.nan_to_num(by_group, posinf=0, neginf=0)
    return transfer(by_group, model_mesh, mesh)


def _have_same_domain(mesh: Mesh, other: Mesh) -> bool:
    if mesh.dimension != other.dimension:
        return False
    ends = [(lines[0], lines[-1]) for lines in mesh.lines]
    other_ends = [(lines[0], lines[-1]) for lines in other.lines]
    return bool(np.allclose(ends, other_ends, rtol=_SAME_ENDS, atol=0))
