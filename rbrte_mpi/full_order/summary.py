"""One reviewed full solve, as `solve --json` reports it."""

from typing import Any

from rbrte_mpi.arrays import Floats
from rbrte_mpi.full_order.input_diagnostics import diagnose_input
from rbrte_mpi.full_order.model import FullSolution, TransportModel
from rbrte_mpi.full_order.solution_diagnostics import diagnose_solution
from rbrte_mpi.solvers.state import IterationState
from rbrte_mpi.timing import clock


def solve_and_summarise(
    model: TransportModel, point: Floats, start: IterationState | None = None
) -> tuple[FullSolution, dict[str, Any]]:
    """Collective."""
    communicator, began = model.space.communicator, clock()

    def seconds() -> dict[str, float]:
        own = {name: model.solver.stopwatch.seconds[name] for name in ("sweep", "diffusion")}
        return {
            "total": clock() - began,
            **own,
            "communication": communicator.stopwatch.seconds["communication"],
        }

    before = seconds()
    diagnose_input(model, [point])
    reading = model.solve_for_outputs(point, start)
    diagnose_solution(model, point, reading)
    outputs = {
        x.name: value for x, value in zip(model.outputs, reading.values.tolist(), strict=True)
    }
    return reading, {
        "parameters": model.problem.box.named(point),
        "norm": reading.tally.norm,
        "flux_integral": outputs.pop("flux_integral"),
        "outputs": outputs,
        "balance": reading.balance,
        "sweeps": reading.solved.sweeps,
        "diffusion_solver": reading.solved.diffusion_solver,
        "ranks": communicator.size,
        "seconds": {name: value - before[name] for name, value in seconds().items()},
    }
