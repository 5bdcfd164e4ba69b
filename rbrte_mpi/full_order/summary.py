"""One reviewed full solve, as `solve --json` reports it."""

from typing import Any

from rbrte_mpi.arrays import Floats
from rbrte_mpi.full_order.input_diagnostics import review_data
from rbrte_mpi.full_order.model import Reading, TransportModel
from rbrte_mpi.full_order.solution_diagnostics import review_solution
from rbrte_mpi.solvers.state import State
from rbrte_mpi.timing import clock


def solve_and_summarise(
    model: TransportModel, point: Floats, start: State | None = None
) -> tuple[Reading, dict[str, Any]]:
    """Collective."""
    team, began = model.space.team, clock()

    def seconds() -> dict[str, float]:
        own = {name: model.solver.stopwatch.seconds[name] for name in ("sweep", "diffusion")}
        return {
            "total": clock() - began,
            **own,
            "communication": team.stopwatch.seconds["communication"],
        }

    before = seconds()
    review_data(model, [point])
    reading = model.solve_for_outputs(point, start)
    review_solution(model, point, reading)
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
        "ranks": team.size,
        "seconds": {name: value - before[name] for name, value in seconds().items()},
    }
