"""One full solve: check the job, find its first guess, solve, and wrap the result for users.

It must import nothing of `training`, `affine` or `reduction.offline`.
"""

from typing import Any

import numpy as np

from rbrte_mpi.api.model import Model, as_model
from rbrte_mpi.api.prediction import Prediction
from rbrte_mpi.api.solution import Solution
from rbrte_mpi.arrays import Floats
from rbrte_mpi.discretization.mesh import Mesh
from rbrte_mpi.discretization.transfer import transfer
from rbrte_mpi.errors import InputError
from rbrte_mpi.files.atomic import FilePath
from rbrte_mpi.full_order.fingerprint import solve_fingerprint
from rbrte_mpi.full_order.model import TransportModel, open_transport
from rbrte_mpi.full_order.problem_size import ProblemSize
from rbrte_mpi.full_order.summary import solve_and_summarise
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.parallel.resources import one_blas_thread, require_memory
from rbrte_mpi.problem.loading import Source, load_problem
from rbrte_mpi.problem.problem import Problem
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
) -> Solution:
    """Solve the full model at one parameter point, by default the centre of the ranges.

    `parameters` maps names to values, or lists them in order. `guess` is a reduced model to start
    from, which may have another mesh. Collective over `comm`, by default all ranks.
    """
    communicator = Communicator.of(comm)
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
            with open_transport(problem, communicator) as transport:
                start = None if guess is None else _guessed_state(guess, transport, point)
                solution = _solve(transport, point, start)
            solution.seconds["total"] = clock() - began  # With the set-up and the guess.
        # All ranks get the same result, and so take the times of rank 0.
        solution.seconds.update(communicator.from_root(lambda: solution.seconds))
        return solution


def _solve(transport: TransportModel, point: Floats, start: IterationState | None) -> Solution:
    """Solve, and give the fields the shapes that users see. Collective."""
    problem = transport.problem
    full_solution, summary = solve_and_summarise(transport, point, start)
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

    if solve_fingerprint(guess.problem) == solve_fingerprint(problem):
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
    return np.array([transfer(field, model_mesh, mesh) for field in by_group])


def _have_same_domain(mesh: Mesh, other: Mesh) -> bool:
    if mesh.dimension != other.dimension:
        return False
    ends = [(lines[0], lines[-1]) for lines in mesh.lines]
    other_ends = [(lines[0], lines[-1]) for lines in other.lines]
    return bool(np.allclose(ends, other_ends, rtol=_SAME_ENDS, atol=0))
