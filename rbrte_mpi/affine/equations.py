"""The primal and the adjoint transport equation, as `reduction.protocol.Equation`s.

Each is seen in two ways. Its affine terms act on fluxes of the reference mesh, and give the reduced
model. Its solves use the true cross sections at a point, on the true mesh. The two agree to
round-off unless a field is interpolated.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from rbrte_mpi.affine.direction_blocks import DirectionBlock, DirectionBlocks
from rbrte_mpi.affine.long_vectors import TransportLoad, TransportSnapshot
from rbrte_mpi.affine.terms import AffineOperator
from rbrte_mpi.affine.zones import Zoning
from rbrte_mpi.arrays import Floats
from rbrte_mpi.compiled.memory import Scratch
from rbrte_mpi.full_order.model import PointData, TransportModel
from rbrte_mpi.reduction.protocol import SolvedState, SolveRequest
from rbrte_mpi.transport.load import Load, products_with_loads
from rbrte_mpi.transport.medium import Medium
from rbrte_mpi.transport.outputs import OutputSet
from rbrte_mpi.transport.phase_space import PhaseSpace

# A pass that only sums holds few fluxes at a time, so its blocks can be large: this share of a
# rank's directions, or so many rows (64 MiB) if that is more.
_SUMMING_SHARE = 0.125
_SUMMING_ROWS = 2**23
# A snapshot's medium is needed for each block, and takes as long to make as a small block does. So
# the first are remembered, up to about so many bytes.
_REMEMBERED_BYTES = 5e7


def summing_rows(own_rows: float) -> float:
    """The most rows of a block in a pass that only sums, on a rank that has so many."""
    return max(_SUMMING_SHARE * own_rows, _SUMMING_ROWS)


@dataclass(frozen=True)
class EquationParts:
    """What both equations are made of."""

    model: TransportModel
    operator: AffineOperator
    loads: list[Load]  # The terms of the primal load.
    outputs: OutputSet
    zoning: Zoning
    blocks: DirectionBlocks
    keep: Callable[[Floats], Floats]  # As `NodeStore.keep`.
    image_room: Scratch = field(default_factory=Scratch)
    residual_room: Scratch = field(default_factory=Scratch)
    point_data: dict[bytes, PointData] = field(default_factory=dict)  # Of the first few points.


class _MadeFlux(NamedTuple):
    state: Floats
    block: DirectionBlock
    flux: Floats


def _bytes_of(data: PointData) -> int:
    """Roughly."""
    medium, load = data
    sections = [section.means.nbytes + section.blocks.nbytes for section, _ in medium.collisions]
    of_medium = 2 * sum(sections)  # A cross section has an index beside each value.
    arrays = [load.source, *load.inflows.values()]
    return of_medium + sum(array.nbytes for array in arrays if array is not None)


class TransportEquation(ABC):
    """What the two equations share: all but their loads. The protocol describes its own methods.

    The others serve `long_vectors`, and are not collective.
    """

    is_adjoint: bool

    def __init__(self, parts: EquationParts) -> None:
        self._model = parts.model
        self._loads = parts.loads
        self._outputs = parts.outputs
        self.space = parts.model.space
        self.operator = parts.operator
        self.zoning = parts.zoning
        self.readout = parts.outputs.readout
        self.keep = parts.keep
        are_constant = parts.operator.is_constant.astype(float)
        self.constant_terms = parts.operator.combination(are_constant, self.is_adjoint)
        most_rows = summing_rows(math.prod(self.space.shape))
        self.summing_blocks: Sequence[DirectionBlock] = parts.blocks.of_at_most(most_rows)
        self.image_room = parts.image_room
        self.residual_room = parts.residual_room
        self._flux_room = Scratch()
        self._last_made: _MadeFlux | None = None
        self._point_data = parts.point_data

    @property
    @abstractmethod
    def _load_terms(self) -> int:
        """How many there are."""

    @abstractmethod
    def affine_load(self, load_thetas: Floats, block: DirectionBlock) -> Load:
        """Σ θ_p b_p in a block, on the reference mesh."""

    @abstractmethod
    def _true_load(self, request: SolveRequest, part: PhaseSpace) -> Load:
        """The load that a solve takes, on the true mesh, in the directions of a primal `part`."""

    @abstractmethod
    def load_products(self, flux: Floats, block: DirectionBlock) -> Floats:
        """As `ConstantImage.load_products`."""

    def _data(self, point: Floats) -> PointData:
        key = point.tobytes()
        if key in self._point_data:
            return self._point_data[key]
        medium, load = self._model.data(point)
        data = PointData(replace(medium), load)  # Without the cross sections that a solve derives.
        if (len(self._point_data) + 1) * _bytes_of(data) <= _REMEMBERED_BYTES:
            self._point_data[key] = data
        return data

    def load(self, term: int) -> TransportLoad:
        return TransportLoad(self, np.eye(1, self._load_terms, term)[0])

    def solve(
        self, request: SolveRequest, start: Floats | None, is_certified: bool = False
    ) -> SolvedState:
        """The protocol's states are whole on every rank, while the solver's are a rank's own."""
        solver = self._model.solver
        layout = solver.state_layout(self.is_adjoint)
        medium, _ = self._model.data(request.point)
        with self._model.blame(request.point):
            if is_certified:
                solver.prepare_unchecked(medium)
            else:
                solver.prepare(medium)
            guess = None if start is None else layout.unflatten(start)
            load = self._true_load(request, self.space)
            solved = solver.solve(load, guess, adjoint=self.is_adjoint)
        return SolvedState(layout.flatten(solved.state), solved.error, solved.sweeps)

    def snapshot(
        self, request: SolveRequest, solved: SolvedState, copy_powers: Sequence[float] = ()
    ) -> TransportSnapshot:
        return TransportSnapshot(self, request, solved, copy_powers)

    def flux(self, request: SolveRequest, state: Floats, block: DirectionBlock) -> Floats:
        """A block of a solution's angular flux on the reference mesh, by a sweep from its state.

        It is good until another is made, and must not be changed, as it is often asked for again.
        """
        last = self._last_made
        if last is not None and last.state is state and last.block is block:
            return last.flux
        self._last_made = None

        medium, _ = self._data(request.point)
        sweeper = block.sweeper(self.is_adjoint)
        flux = self._flux_room.array(sweeper.space.shape)
        load = self._true_load(request, block.primal)
        self._model.sweep_part(sweeper, medium, load, state, flux)
        self._last_made = _MadeFlux(state, block, flux)
        return flux


class PrimalEquation(TransportEquation):
    """A(μ) f = b(μ), whose load terms are the fixed sources."""

    is_adjoint = False

    @property
    def _load_terms(self) -> int:
        return len(self._loads)

    def affine_load(self, load_thetas: Floats, block: DirectionBlock) -> Load:
        terms = zip(load_thetas.tolist(), self._loads, strict=True)
        return Load.sum((theta, load.on_rows(block.directions)) for theta, load in terms if theta)

    def _true_load(self, request: SolveRequest, part: PhaseSpace) -> Load:
        _, load = self._data(request.point)
        return load.on_rows(self.space.places_of(part))

    def load_products(self, flux: Floats, block: DirectionBlock) -> Floats:
        return np.zeros(0)


class AdjointEquation(TransportEquation):
    """A(μ)ᵀ z = ℓ(μ), whose load terms are the vectors ℓ of the outputs' terms ℓᵀf.

    The transpose of upwind streaming is upwind streaming with every direction reversed.
    """

    is_adjoint = True

    @property
    def _load_terms(self) -> int:
        return len(self._outputs.owners)

    def affine_load(self, load_thetas: Floats, block: DirectionBlock) -> Load:
        return self.readout.load(load_thetas, block.primal)

    def _true_load(self, request: SolveRequest, part: PhaseSpace) -> Load:
        """ℓ from the output's affine terms, which read a flux of the reference mesh."""
        thetas = self._model.discrete_problem.values(self._outputs.thetas, request.point)
        is_own_term = self._outputs.owners == request.output
        load = self.readout.load(thetas * is_own_term, part)
        medium, _ = self._data(request.point)
        return self._on_true_mesh(load, medium)

    def _on_true_mesh(self, load: Load, medium: Medium) -> Load:
        """With f_reference = S f for a diagonal S, the output is ℓᵀ S f = (S ℓ)ᵀ f.

        So the scaling that takes a flux to the reference mesh takes ℓ to the true one. A source is
        not scaled by √volume, and takes S twice.
        """
        if not self._model.problem.moves:
            return load
        scaling = self.space.root_volumes / medium.space.root_volumes
        return replace(
            load,
            source=None if load.source is None else scaling**2 * load.source,
            angular=None if load.angular is None else scaling * load.angular,
        )

    def load_products(self, flux: Floats, block: DirectionBlock) -> Floats:
        loads = [load.on_rows(block.directions) for load in self._loads]
        return products_with_loads(block.primal, flux, loads)
