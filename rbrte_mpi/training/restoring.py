"""Make the snapshots of an earlier run again, from what its checkpoint or model holds.

A saved snapshot is its iteration state, from which one sweep gives the vector. Where the state is
damaged, or was never saved, the problem is solved again.
"""

from rbrte_mpi.affine.model import AffineTransport
from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import warn
from rbrte_mpi.full_order.model import TransportModel
from rbrte_mpi.progress import Progress
from rbrte_mpi.reduction.protocol import PRIMAL, Equation, OutputOrPrimal, Snapshot, SolvedState
from rbrte_mpi.training.checkpoint import Checkpoint


class Restorer:
    """The `SavedSnapshots` of an open checkpoint, for `GreedyState.restore`."""

    def __init__(
        self,
        transport: TransportModel,
        full: AffineTransport,
        checkpoint: Checkpoint,
        progress: Progress,
    ) -> None:
        self._transport = transport
        self._full = full
        self._checkpoint = checkpoint
        self._progress = progress

    def __call__(self, index: int, output: OutputOrPrimal) -> Snapshot:
        """The snapshot with this index among those of its equation. Collective."""
        history = self._checkpoint.saved.history
        equation: Equation
        if output is PRIMAL:
            equation = self._full.primal
            points = [step.parameters for step in history.steps]
            name = f"snapshot {index + 1}"
        else:
            equation = self._full.adjoint
            points = [step.parameters for step in history.adjoint_steps]
            name = f"adjoint snapshot {index + 1}"
        point = points[index]
        self._progress("resuming", (index + 1) / len(points), name)

        if self._checkpoint.has_states:
            state = self._checkpoint.state(index, is_adjoint=output is not PRIMAL)
            if state is None:
                warn(f"saved {name} is damaged, so it is solved again")
                solved = equation.solve(point, output, None)
            else:
                solved = SolvedState(state)
        else:
            solved = equation.solve(point, output, self._guess_from_saved_flux(index))
        return Snapshot(equation.regenerate(point, output, solved.state), solved)

    def _guess_from_saved_flux(self, index: int) -> Floats:
        """An iteration state to start from, where the saved work has angular fluxes only."""
        transport = self._transport
        flux = self._checkpoint.earlier_flux(index, transport.space.rows)
        medium, _ = transport.data(transport.problem.box.centre)
        layout = transport.solver.state_layout()
        return layout.flatten(layout.from_flux(medium, flux))
