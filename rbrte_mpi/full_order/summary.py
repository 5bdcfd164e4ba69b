"""One full solve with its diagnostics, as `solve --json` reports it."""

from typing import Any

from rbrte_mpi.arrays import Floats
from rbrte_mpi.full_order.input_diagnostics import diagnose_input
from rbrte_mpi.full_order.model import FLUX_INTEGRAL, STATED_OUTPUTS, FullSolution, TransportModel
from rbrte_mpi.full_order.solution_diagnostics import diagnose_solution
from rbrte_mpi.solvers.state import IterationState
from rbrte_mpi.timing import clock


def _seconds_so_far(model: TransportModel) -> dict[str, float]:
    """The clock, and this rank's running totals of each phase."""
    return {
        "total": clock(),
        "sweep": model.solver.stopwatch.seconds["sweep"],
        "diffusion": model.solver.stopwatch.seconds["diffusion"],
        "communication": model.space.communicator.stopwatch.seconds["communication"],
    }


def solve_and_summarise(
    model: TransportModel, point: Floats, start: IterationState | None = None
) -> tuple[FullSolution, dict[str, Any]]:
    """Solve at a point from the guess `start`, and warn of whatever is doubtful. Collective.

    The dict has the keys of `solve --json`, with this rank's own times.
    """
    before = _seconds_so_far(model)
    diagnose_input(model, [point])
    solution = model.solve_for_outputs(point, start)
    diagnose_solution(model, point, solution)
    after = _seconds_so_far(model)
    values = solution.values.tolist()
    return solution, {
        "parameters": model.problem.box.named(point),
        "norm": solution.tally.norm,
        "flux_integral": values[FLUX_INTEGRAL],
        "outputs": dict(zip(model.problem.output_names, values[STATED_OUTPUTS], strict=True)),
        "balance": solution.balance,
        "sweeps": solution.solved.sweeps,
        "diffusion_solver": solution.solved.diffusion_solver,
        "ranks": model.space.communicator.size,
        "seconds": {phase: after[phase] - before[phase] for phase in after},
    }
