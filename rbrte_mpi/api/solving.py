"""One full solve."""

from typing import Any

import numpy as np

from rbrte_mpi.api.model import Model, as_model, trained
from rbrte_mpi.api.solution import Solution
from rbrte_mpi.arrays import Floats
from rbrte_mpi.discretization.mesh import Mesh
from rbrte_mpi.discretization.transfer import transfer
from rbrte_mpi.errors import InputError
from rbrte_mpi.files.atomic import FilePath
from rbrte_mpi.parallel.resources import one_blas_thread, require_memory
from rbrte_mpi.parallel.team import Team
from rbrte_mpi.problem.loading import Source, load_problem
from rbrte_mpi.problem.problem import Problem
from rbrte_mpi.storage.solution_file import SolutionRecord
from rbrte_mpi.tables.points import as_point
from rbrte_mpi.timing import clock
from rbrte_mpi.training.full_model import TransportModel, open_transport
from rbrte_mpi.training.review import review_data, review_solution
from rbrte_mpi.training.sizes import Sizes
from rbrte_mpi.transport.outputs import balance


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
    team = Team.of(comm)
    with team.together():
        problem = load_problem(problem)
        point = as_point(parameters, problem.box)
        problem.box.warn_outside(point[None], "range")
        guess = None if guess is None else as_model(guess)
        needed = Sizes.of(problem).solve_bytes(team.size)
        require_memory(
            team,
            needed,
            f"{problem.origin}: a solve",
            "Use more nodes, or fewer cells or directions.",
        )
        with one_blas_thread():
            began, communicated = clock(), team.stopwatch.seconds["communication"]
            with open_transport(problem, team) as model:
                solution = _solve(model, point, guess)
            solution.seconds["communication"] = (
                team.stopwatch.seconds["communication"] - communicated
            )
            solution.seconds["total"] = clock() - began
        solution.seconds.update(team.from_root(lambda: solution.seconds))
        return solution


def _solve(model: TransportModel, point: Floats, guess: Model | None) -> Solution:
    problem, space = model.problem, model.space
    start = None
    if guess is not None:
        start = model.solver.unknowns.from_scalar_flux(
            _guessed_flux(guess, problem, point, space.mesh)
        )
    review_data(model, [point])
    reading = model.solve_for_outputs(point, start)
    review_solution(model, reading)
    solved, rho, flux = reading.solved, reading.rho, reading.solved.flux
    outputs = {
        o.name: value for o, value in zip(model.outputs, reading.values.tolist(), strict=True)
    }
    seconds = model.solver.stopwatch.seconds
    summary = {
        "parameters": problem.box.named(point),
        "norm": space.team.norm(flux),
        "flux_integral": outputs.pop("flux_integral"),
        "outputs": outputs,
        "balance": balance(space, reading.medium, reading.load, flux, rho),
        "sweeps": solved.sweeps,
        "diffusion_solver": solved.diffusion_solver,
        "ranks": space.team.size,
        "seconds": {"total": 0.0, "sweep": seconds["sweep"], "diffusion": seconds["diffusion"]},
    }
    table = space.all_directions.table
    return Solution(
        SolutionRecord(problem.to_dict(), summary, space.mesh, table, rho, space.current(flux)),
        space,
        flux,
    )


def _guessed_flux(guess: Model, problem: Problem, point: Floats, mesh: Mesh) -> Floats:
    other = trained(guess).record.mesh
    if set(guess.parameters) != set(problem.box.names):
        raise InputError(
            f"the model given as a guess has the parameters {', '.join(guess.parameters)}, but "
            f"{problem.origin} has {', '.join(problem.box.names) or 'none'}"
        )
    own, its = ([(lines[0], lines[-1]) for lines in m.lines] for m in (mesh, other))
    if other.dimension != mesh.dimension or not np.allclose(own, its, rtol=1e-9, atol=0):
        raise InputError(f"the model given as a guess is for another domain than {problem.origin}")
    moments = guess.predict(problem.box.named(point)).scalar_flux_moments(0)
    return transfer(np.nan_to_num(moments, posinf=0, neginf=0), other, mesh)
