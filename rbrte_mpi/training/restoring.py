"""Make the snapshots of an earlier run again, from what its checkpoint or model holds."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rbrte_mpi.affine.model import AffineTransport
from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import warn
from rbrte_mpi.full_order.model import TransportModel
from rbrte_mpi.progress import Progress
from rbrte_mpi.reduction.protocol import PRIMAL, Equation, OutputOrPrimal, Snapshot, SolvedState
from rbrte_mpi.training.checkpoint import Checkpoint


class Restorer:
    """Call it as `GreedyState.restore` does. Collective."""

    def __init__(
        self,
        transport: TransportModel,
        full: AffineTransport,
        checkpoint: Checkpoint,
        progress: Progress,
    ) -> None:
        self._transport, self._full = transport, full
        self._checkpoint, self._progress = checkpoint, progress
        self._old_unknowns: list[Floats] = []

    def _guess_from_format_1(self, index: int, triangle: Floats) -> Floats:
        """That format kept the orthonormal basis, of which a snapshot is a combination."""
        space, unknowns = self._transport.space, self._transport.solver.state_layout()
        medium = self._transport.data(self._transport.problem.box.centre)[0]
        vector = self._checkpoint.old_vector(index, space.rows)
        if vector is None or vector.shape != space.shape or not np.isfinite(vector).all():
            vector = np.zeros(space.shape)
        self._old_unknowns.append(unknowns.joined(unknowns.from_flux(medium, vector)))
        return triangle[: index + 1, index] @ self._old_unknowns

    def __call__(self, index: int, output: OutputOrPrimal) -> Snapshot:
        saved, is_adjoint = self._checkpoint.saved, output is not PRIMAL
        steps: Sequence[Any] = saved.history.adjoint_steps if is_adjoint else saved.history.steps
        equation: Equation = self._full.adjoint if is_adjoint else self._full.primal
        name, point = f"{'adjoint ' * is_adjoint}snapshot {index + 1}", steps[index].parameters
        self._progress("resuming", (index + 1) / len(steps), name)
        if saved.old_triangle is not None:
            seed = equation.solve(
                point, PRIMAL, self._guess_from_format_1(index, saved.old_triangle)
            )
        elif (unknowns := self._checkpoint.unknowns(index, is_adjoint)) is None:
            warn(f"saved {name} is damaged, so it is solved again")
            seed = equation.solve(point, output, None)
        else:
            seed = SolvedState(unknowns)
        return Snapshot(equation.regenerate(point, output, seed.state), seed)
