"""The solves of an earlier run, from what its checkpoint or model holds.

A saved snapshot is its iteration state. Where that is damaged, or was never saved, the problem is
solved again.
"""

from rbrte_mpi.affine.model import AffineTransport
from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import warn
from rbrte_mpi.full_order.model import TransportModel
from rbrte_mpi.progress import Progress
from rbrte_mpi.reduction.offline.state import Solve
from rbrte_mpi.reduction.protocol import SolvedState
from rbrte_mpi.training.checkpoint import Checkpoint


def saved_solves(
    transport: TransportModel, full: AffineTransport, checkpoint: Checkpoint, progress: Progress
) -> list[Solve]:
    """One for each of the saved history's `requests`, for `GreedyState.restore`. Collective."""
    history = checkpoint.saved.history
    requests = history.requests
    solves: list[Solve] = []
    for request in requests:
        index = sum(earlier.request.is_adjoint == request.is_adjoint for earlier in solves)
        name = f"adjoint snapshot {index + 1}" if request.is_adjoint else f"snapshot {index + 1}"
        progress("resuming", (len(solves) + 1) / len(requests), name)

        equation = full.adjoint if request.is_adjoint else full.primal
        if checkpoint.has_states:
            state = checkpoint.state(index, request.is_adjoint)
            if state is None:
                warn(f"saved {name} is damaged, so it is solved again")
                state = equation.solve(request, None).state
        else:
            guess = _guess_from_saved_flux(transport, checkpoint, index)
            state = equation.solve(request, guess).state
        solves.append(Solve(request, SolvedState(full.keep(state))))
    checkpoint.finish_reading()

    # Those that are waiting will yet become steps, which tell of their solves.
    first_waiting = len(solves) - len(history.waiting)
    for place, record in enumerate(history.waiting, start=first_waiting):
        request, solved = solves[place]
        solves[place] = Solve(
            request, SolvedState(solved.state, record.snapshot_error, record.sweeps)
        )
    return solves


def _guess_from_saved_flux(transport: TransportModel, checkpoint: Checkpoint, index: int) -> Floats:
    """An iteration state to start from, where the saved work has angular fluxes only."""
    flux = checkpoint.earlier_flux(index, transport.space.rows)
    medium, _ = transport.data(transport.problem.box.centre)
    layout = transport.solver.state_layout()
    return layout.flatten(layout.from_flux(medium, flux))
