"""One full solve."""

from typing import Any

import numpy as np

from rbrte_mpi.api.model import Model, as_model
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
from rbrte_mpi.storage.solution_file import SolutionRecord
from rbrte_mpi.tables.points import as_point
from rbrte_mpi.timing import clock
from rbrte_mpi.transport.phase_space import direction_table, plain_flux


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
        needed = ProblemSize.of(problem).solve_bytes(communicator.size)
        require_memory(
            communicator,
            needed,
            f"{problem.origin}: a solve",
            "Use more nodes, or fewer cells or directions.",
        )
        with one_blas_thread():
            began = clock()
            with open_transport(problem, communicator) as model:
                solution = _solve(model, point, guess)
            solution.seconds["total"] = clock() - began
        solution.seconds.update(communicator.from_root(lambda: solution.seconds))
        return solution


def _solve(model: TransportModel, point: Floats, guess: Model | None) -> Solution:
    problem, start = model.problem, None
    if guess is not None:
        medium = model.data(point)[0]
        unknowns, rho = (
            model.solver.state_layout(),
            _guessed_flux(guess, problem, point, medium.space.mesh),
        )
        # With the same unknowns, the model also has the beams, the higher moments and the sides.
        is_alike = solve_fingerprint(guess.problem) == solve_fingerprint(problem)
        whole = guess._snapshot_fields.predicted_state(point) if is_alike else None
        if whole is None or model.space.communicator.max(not np.isfinite(whole).all()):
            start = unknowns.from_scalar_flux(medium, rho)
        else:
            start = unknowns.own(whole)
    reading, summary = solve_and_summarise(model, point, start)
    space, cosines = reading.medium.space, model.discrete_problem.cosines(point)
    groups = slice(None) if problem.has_groups else 0
    fields = reading.rho[groups], reading.tally.current.swapaxes(0, 1)[groups]
    record = SolutionRecord(
        problem.to_dict(), summary, space.mesh, direction_table(space, cosines), *fields
    )
    return Solution(
        record,
        space,
        lambda: plain_flux(space, cosines, reading.flux())[groups],
        problem.input_files,
    )


def _guessed_flux(guess: Model, problem: Problem, point: Floats, mesh: Mesh) -> Floats:
    if set(guess.parameters) != set(problem.box.names):
        raise InputError(
            f"the model given as a guess has the parameters {', '.join(guess.parameters)}, but "
            f"{problem.origin} has {', '.join(problem.box.names) or 'none'}"
        )
    named = problem.box.named(point)
    other = guess._record.mesh_at(np.array([named[name] for name in guess.parameters]))
    own, its = ([(lines[0], lines[-1]) for lines in m.lines] for m in (mesh, other))
    if other.dimension != mesh.dimension or not np.allclose(own, its, rtol=1e-9, atol=0):
        raise InputError(f"the model given as a guess is for another domain than {problem.origin}")
    moments = (
        guess.predict(named).scalar_flux_moments(0).reshape(-1, other.cell_count, other.basis_size)
    )
    if len(moments) != problem.geometry.groups:
        raise InputError(f"the model given as a guess has other groups than {problem.origin}")
    return np.array([transfer(x, other, mesh) for x in np.nan_to_num(moments, posinf=0, neginf=0)])
