"""The solves of an earlier run, from what its checkpoint or model holds.

A saved snapshot is its iteration state. Where that is damaged, or was never saved, the problem is
solved again.
"""

from collections import Counter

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
    # Only those that are waiting have not told the history all that it needs of them.
    records = [None] * (len(requests) - len(history.waiting)) + history.waiting
    counts: Counter[bool] = Counter()
    solves = []
    for request, record in zip(requests, records, strict=True):
        is_adjoint = request.is_adjoint
        equation = full.adjoint if is_adjoint else full.primal
        index = counts[is_adjoint]
        counts[is_adjoint] += 1
        name = f"adjoint snapshot {index + 1}" if is_adjoint else f"snapshot {index + 1}"
        progress("resuming", counts.total() / len(requests), name)

        state = checkpoint.state(index, is_adjoint) if checkpoint.has_states else None
        if state is not None:
            error, sweeps = (0.0, 0) if record is None else (record.snapshot_error, record.sweeps)
        else:
            guess = None
            if checkpoint.has_states:
                warn(f"saved {name} is damaged, so it is solved again")
            else:
                guess = _guess_from_saved_flux(transport, checkpoint, index)
            solved = equation.solve(request, guess)
            state, error, sweeps = solved.state, solved.error, solved.sweeps
        solves.append(Solve(request, SolvedState(full.keep(state), error, sweeps)))
    checkpoint.finish_reading()
    return solves


def _guess_from_saved_flux(transport: TransportModel, checkpoint: Checkpoint, index: int) -> Floats:
    """An iteration state to start from, where the saved work has angular fluxes only."""
    flux = checkpoint.earlier_flux(index, transport.space.rows)
    medium, _ = transport.data(transport.problem.box.centre)
    layout = transport.solver.state_layout()
    return layout.flatten(layout.from_flux(medium, flux))
