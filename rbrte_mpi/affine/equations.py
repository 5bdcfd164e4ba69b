"""The primal and the adjoint transport equation, as `reduction.protocol.Equation`s.

Each is seen in two ways. Its affine terms act on flat vectors of the reference mesh, and give the
reduced model. Its solves use the true cross sections at a point, on the true mesh. The two agree to
round-off unless a field is interpolated.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from rbrte_mpi.affine.terms import AffineOperator
from rbrte_mpi.affine.zones import Zoning
from rbrte_mpi.arrays import Floats
from rbrte_mpi.full_order.model import TransportModel
from rbrte_mpi.reduction.protocol import OutputOrPrimal, SolvedState, Zone
from rbrte_mpi.transport.load import Load
from rbrte_mpi.transport.outputs import OutputSet


class _TransportEquation(ABC):
    """What the two equations share: all but their loads. The protocol describes the methods."""

    def __init__(self, model: TransportModel, operator: AffineOperator, is_adjoint: bool) -> None:
        self._model = model
        self._operator = operator
        self._is_adjoint = is_adjoint
        # The transpose of upwind streaming is upwind streaming with every direction reversed.
        self._space = model.space.reversed() if is_adjoint else model.space
        self._state_layout = model.solver.state_layout(is_adjoint)

    @abstractmethod
    def _affine_load(self, load_thetas: Floats) -> Load:
        """Σ θ_p b_p, on the reference mesh."""

    @abstractmethod
    def _true_load(self, point: Floats, output: OutputOrPrimal) -> Load:
        """The load that a solve takes, on the true mesh."""

    @cached_property
    def _zoning(self) -> Zoning:
        return Zoning(self._space, self._operator, self._model.discrete_problem.stretches)

    @property
    def zones(self) -> Sequence[Zone]:
        return self._zoning.zones

    def split(self, vector: Floats, columns: Sequence[Floats]) -> None:
        self._zoning.split(vector, columns)

    def apply(self, term: int, vector: Floats) -> Floats:
        return self._operator.apply(self._space, term, vector)

    def residual_norm(self, thetas: Floats, load_thetas: Floats, vector: Floats) -> float:
        load = self._affine_load(load_thetas)
        residual = self._operator.residual(self._space, thetas, load, vector)
        return self._space.communicator.norm(residual)

    def solve(self, point: Floats, output: OutputOrPrimal, start: Floats | None) -> SolvedState:
        """The protocol's states are whole on every rank, while the solver's are a rank's own."""
        solver = self._model.solver
        medium, _ = self._model.data(point)
        with self._model.blame(point):
            solver.prepare(medium)
            guess = None if start is None else self._state_layout.unflatten(start)
            solved = solver.solve(self._true_load(point, output), guess, adjoint=self._is_adjoint)
        return SolvedState(self._state_layout.flatten(solved.state), solved.error, solved.sweeps)

    def regenerate(self, point: Floats, output: OutputOrPrimal, state: Floats) -> Floats:
        """One sweep from the iteration state gives the angular flux."""
        medium, _ = self._model.data(point)
        swept_medium = medium.transposed if self._is_adjoint else medium
        load = self._true_load(point, output)
        flux = self._model.solver.flux(swept_medium, load, self._state_layout.unflatten(state))
        return self._model.to_reference(medium, flux)


class PrimalEquation(_TransportEquation):
    """A(μ) f = b(μ), whose load terms are the fixed sources."""

    def __init__(self, model: TransportModel, operator: AffineOperator, loads: list[Load]) -> None:
        super().__init__(model, operator, is_adjoint=False)
        self._loads = loads

    def _affine_load(self, load_thetas: Floats) -> Load:
        return Load.sum(zip(load_thetas, self._loads, strict=True))

    def _true_load(self, point: Floats, output: OutputOrPrimal) -> Load:
        _, load = self._model.data(point)
        return load

    def load(self, term: int) -> Floats:
        return self._loads[term].vector(self._space).ravel()


class AdjointEquation(_TransportEquation):
    """A(μ)ᵀ z = ℓ(μ), whose load terms are the vectors ℓ of the outputs' terms ℓᵀf."""

    def __init__(self, model: TransportModel, operator: AffineOperator, outputs: OutputSet) -> None:
        super().__init__(model, operator, is_adjoint=True)
        self._outputs = outputs

    def _affine_load(self, load_thetas: Floats) -> Load:
        return Load(angular=self._outputs.readout.representer(load_thetas))

    def _true_load(self, point: Floats, output: OutputOrPrimal) -> Load:
        """ℓ from the output's affine terms, which read a flux of the reference mesh.

        With f_reference = S f for a diagonal S, the output is ℓᵀ S f = (S ℓ)ᵀ f. So the scaling
        that takes a flux to the reference mesh takes ℓ to the true one.
        """
        thetas = self._model.discrete_problem.values(self._outputs.thetas, point)
        is_own_term = self._outputs.owners == output
        functional = self._outputs.readout.representer(thetas * is_own_term)
        medium, _ = self._model.data(point)
        return Load(angular=self._model.to_reference(medium, functional).reshape(functional.shape))

    def load(self, term: int) -> Floats:
        thetas = np.zeros(len(self._outputs.owners))
        thetas[term] = 1
        return self._outputs.readout.representer(thetas).ravel()
