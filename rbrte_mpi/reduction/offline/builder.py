"""Keep the primal and the adjoint basis, and assemble a `ReducedModel` from them.

Nothing here chooses a snapshot or judges one: that is for the greedy loops and their state.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.problem.expressions.evaluation import tabulate
from rbrte_mpi.problem.expressions.tree import Expression
from rbrte_mpi.problem.parameters import ParameterBox
from rbrte_mpi.problem.schema import TrainingTable
from rbrte_mpi.reduction.offline.leaves import Columns
from rbrte_mpi.reduction.offline.snapshot_products import Overlaps, SnapshotProducts
from rbrte_mpi.reduction.offline.snapshots import Snapshots, copy_powers
from rbrte_mpi.reduction.offline.streaming_tsqr import BeforeBlock, Job, Room, StreamingTsqr
from rbrte_mpi.reduction.online.certificate import Certificate
from rbrte_mpi.reduction.online.correction import Correction
from rbrte_mpi.reduction.online.reduced_model import ReducedModel
from rbrte_mpi.reduction.protocol import (
    Equation,
    GreedyModel,
    Snapshot,
    SolvedState,
    SolveRequest,
    Thetas,
)


class ModelBuilder:
    """The two bases, with all that a reduced model needs to know of their snapshots.

    To add snapshots, `offer` them all at once, and then `accept` those that are wanted. Only
    `snapshot` and `offer` are collective. There is one basis for the adjoints of all outputs.
    """

    def __init__(
        self, full: GreedyModel, box: ParameterBox, settings: TrainingTable, room: Room
    ) -> None:
        self._full = full
        self._box = box
        self.is_galerkin = settings.method.startswith("g")
        # The reduced system at the centre preconditions those at all other points.
        self._typical_thetas = self._values(full.operator_thetas, box.centre)
        self.primal = Snapshots(full, copy_powers(settings))
        self.adjoint = Snapshots(full)
        self.tsqr = StreamingTsqr(full, room)
        self._products = SnapshotProducts.empty(len(full.operator_thetas), len(full.load_thetas))
        self._overlaps = Overlaps()

    def _values(self, thetas: Sequence[Expression], point: Floats) -> Floats:
        return tabulate(thetas, self._box.names, point[None])[0]

    def thetas(self, request: SolveRequest) -> Thetas:
        """The adjoint's load has a θ for every output term, which is 0 for other outputs' terms."""
        full = self._full
        operator = self._values(full.operator_thetas, request.point)
        if not request.is_adjoint:
            return Thetas(operator, self._values(full.load_thetas, request.point))
        is_own_term = full.output_terms.owners == request.output
        return Thetas(operator, self._values(full.output_terms.thetas, request.point) * is_own_term)

    def snapshot(self, request: SolveRequest, solved: SolvedState) -> Snapshot:
        """The result of a solve, ready to be offered."""
        if request.is_adjoint:
            return self._full.adjoint.snapshot(request, solved)
        return self._full.primal.snapshot(request, solved, self.primal.copy_powers)

    def offer(
        self, snapshots: Sequence[Snapshot], before_block: BeforeBlock, to_accept: bool = True
    ) -> None:
        """Factorise these too, in one pass. If `before_block` raises, nothing has changed.

        In each basis they are numbered on from its accepted ones. Unless some are `to_accept`,
        their residuals and products are spared.
        """
        full = self._full
        new_primal = [snapshot for snapshot in snapshots if not snapshot.request.is_adjoint]
        new_adjoint = [snapshot for snapshot in snapshots if snapshot.request.is_adjoint]
        output_terms = [
            term
            for snapshot in new_adjoint
            for term in np.flatnonzero(full.output_terms.owners == snapshot.request.output).tolist()
        ]

        def job(
            basis: Snapshots, equation: Equation, terms: Iterable[int], new: list[Snapshot]
        ) -> Job:
            loads = dict(basis.loads)
            for term in terms:
                if term not in loads:
                    loads[term] = equation.load(term)
            columns = Columns(loads, [*basis.accepted, *new], len(basis.copy_powers))
            return Job(columns, [self.thetas(own.request) for own in new] if to_accept else ())

        primal = job(self.primal, full.primal, range(len(full.load_thetas)), new_primal)
        adjoint = job(self.adjoint, full.adjoint, output_terms, new_adjoint)
        of_primal, of_adjoint = self.tsqr.run(primal, adjoint, before_block)
        self.primal.offer(primal, of_primal)
        self.adjoint.offer(adjoint, of_adjoint)
        if to_accept:
            self._products = self._products.extended(of_primal.measured, of_adjoint.measured)

    def accept(self, primal: Sequence[int] = (), adjoint: Sequence[int] = ()) -> None:
        """Keep the offered snapshots that have these numbers in their bases, and no others."""
        kept_primal = [*range(len(self.primal)), *primal]
        kept_adjoint = [*range(len(self.adjoint)), *adjoint]
        self.primal.accept(kept_primal)
        self.adjoint.accept(kept_adjoint)
        self._products = self._products.of_snapshots(kept_primal, kept_adjoint)

    def _correction(self, corrected: list[int]) -> Correction | None:
        if not len(self.adjoint):
            return None
        loads = list(self.primal.loads.values())
        self._overlaps.update(self.adjoint.accepted, self.primal.accepted, loads)
        space = self.adjoint.space(self._typical_thetas)
        return self._products.correction(corrected, self.adjoint.load_terms, space, self._overlaps)

    def build(self, corrected: list[int], certificate: Certificate | None) -> ReducedModel:
        """The model of the accepted snapshots, without estimates. No snapshot may be on offer.

        `corrected` are the outputs that have an adjoint snapshot.
        """
        full = self._full
        correction = self._correction(corrected)
        # From (snapshots, 2, output terms) to two tables of (output terms, snapshots).
        by_snapshot = np.array([snapshot.outputs for snapshot in self.primal.accepted])
        output_values, output_magnitudes = by_snapshot.transpose(1, 2, 0)
        model = ReducedModel(
            self._box.names,
            full.operator_thetas,
            full.load_thetas,
            full.output_terms,
            full.operator_norms,
            full.solver_error,
            full.output_error,
            self.primal.space(self._typical_thetas),
            output_values,
            output_magnitudes,
            self.primal.norm_factor(),
            self.primal.galerkin_system() if self.is_galerkin else None,
            certificate,
            correction,
            ranges=np.array([self._box.lower, self._box.upper]),
        )
        norm_varies = len(full.measure_thetas) > 1 or bool(full.measure_thetas[0].names)
        if not norm_varies:
            return model
        return replace(
            model,
            measure_thetas=full.measure_thetas,
            measure_factors=self.primal.measure_factors(),
        )
