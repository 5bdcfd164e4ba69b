"""Keep the primal and the adjoint basis, and assemble a `ReducedModel` from them.

Nothing here chooses a snapshot or judges one: that is for the greedy loops and their state.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.problem.expressions.evaluation import tabulate
from rbrte_mpi.problem.expressions.tree import Expression
from rbrte_mpi.problem.parameters import ParameterBox
from rbrte_mpi.problem.schema import TrainingTable
from rbrte_mpi.reduction.offline.snapshot_products import SnapshotProducts
from rbrte_mpi.reduction.offline.snapshots import Snapshots, Thetas
from rbrte_mpi.reduction.online.certificate import Certificate
from rbrte_mpi.reduction.online.correction import Correction
from rbrte_mpi.reduction.online.reduced_model import ReducedModel
from rbrte_mpi.reduction.protocol import PRIMAL, GreedyModel, Snapshot, SolvedState


@dataclass(frozen=True)
class Room:
    """How many vectors there is memory for, of the primal and of the adjoint equation each."""

    snapshots: int  # In the factorisation.
    copies: int = 0  # As whole vectors besides. The others are regenerated whenever needed.


class ModelBuilder:
    """The two bases, with all that a reduced model needs to know of their snapshots.

    To add a snapshot, offer its vector to `primal` or `adjoint`. Then either withdraw it there, or
    call `accept_primal` or `accept_adjoint` here. All is collective but the θ's and `build`.
    """

    def __init__(
        self, full: GreedyModel, box: ParameterBox, settings: TrainingTable, room: Room
    ) -> None:
        self._full = full
        self._box = box
        self._room = room
        self.is_galerkin = settings.method.startswith("g")
        # The reduced system at the centre preconditions those at all other points.
        self._typical_thetas = self._values(full.operator_thetas, box.centre)
        self.primal = Snapshots(
            full,
            full.primal,
            capacity=room.snapshots,
            load_capacity=len(full.load_thetas),
            is_euclidean=settings.inner_product == "euclidean",
            is_galerkin=self.is_galerkin,
        )
        self.primal.require_loads(range(len(full.load_thetas)))
        # For each primal snapshot: its point, and what `GreedyModel.outputs` gives for it.
        self._primal_points: list[Floats] = []
        self._primal_outputs: list[tuple[Floats, Floats]] = []
        # Made with the first adjoint snapshot, as it holds whole vectors.
        self._products: SnapshotProducts | None = None

    @cached_property
    def adjoint(self) -> Snapshots:
        """One basis for the adjoints of all outputs. It is made when first asked for."""
        return Snapshots(
            self._full,
            self._full.adjoint,
            capacity=self._room.snapshots,
            load_capacity=len(self._full.output_terms.owners),
        )

    def _values(self, thetas: Sequence[Expression], point: Floats) -> Floats:
        return tabulate(thetas, self._box.names, point[None])[0]

    def primal_thetas(self, point: Floats) -> Thetas:
        return Thetas(
            operator=self._values(self._full.operator_thetas, point),
            load=self._values(self._full.load_thetas, point),
        )

    def adjoint_thetas(self, point: Floats, output: int) -> Thetas:
        """The load has a θ for every output term, which is zero for those of other outputs."""
        terms = self._full.output_terms
        is_own_term = terms.owners == output
        return Thetas(
            operator=self._values(self._full.operator_thetas, point),
            load=self._values(terms.thetas, point) * is_own_term,
        )

    def accept_primal(self, point: Floats, snapshot: Snapshot) -> None:
        """Keep the snapshot that was offered to `primal`."""
        thetas = self.primal_thetas(point)
        self.primal.accept(snapshot, thetas, self.primal.snapshot_residual(snapshot, thetas))
        self._primal_points.append(point)
        self._primal_outputs.append(self._full.outputs(snapshot.vector))
        if self._products is not None:
            self._products.add_primal(point, snapshot)

    def require_output(self, output: int) -> None:
        """Make the output's terms loads of the adjoint basis, ahead of its first snapshot."""
        terms = np.flatnonzero(self._full.output_terms.owners == output)
        self.adjoint.require_loads(terms.tolist())

    def accept_adjoint(
        self, point: Floats, output: int, snapshot: Snapshot, snapshot_residual: float
    ) -> None:
        """Keep the snapshot that was offered to `adjoint`."""
        self.adjoint.accept(snapshot, self.adjoint_thetas(point, output), snapshot_residual)
        if self._products is None:
            self._products = self._products_with_primal_snapshots()
        self._products.add_adjoint(point, output, snapshot)

    def _products_with_primal_snapshots(self) -> SnapshotProducts:
        """The factorisation keeps no whole vectors, so those so far are regenerated."""
        products = SnapshotProducts(self._full, self._room.snapshots, self._room.copies)
        for point, state in zip(self._primal_points, self.primal.states, strict=True):
            vector = self._full.primal.regenerate(point, PRIMAL, state)
            products.add_primal(point, Snapshot(vector, SolvedState(state)))
        return products

    def _correction(self, corrected: list[int]) -> Correction | None:
        if self._products is None:
            return None
        space = self.adjoint.space(self._typical_thetas)
        return self._products.correction(corrected, self.adjoint.load_terms, space)

    def build(self, corrected: list[int], certificate: Certificate | None) -> ReducedModel:
        """The model of the accepted snapshots, without estimates. No snapshot may be on offer.

        `corrected` are the outputs that have an adjoint snapshot.
        """
        full = self._full
        correction = self._correction(corrected)
        # From (snapshots, 2, output terms) to two tables of (output terms, snapshots).
        output_values, output_magnitudes = np.transpose(self._primal_outputs, (1, 2, 0))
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
