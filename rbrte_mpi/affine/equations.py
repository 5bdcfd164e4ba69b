"""The direct and the adjoint transport equation, as `reduction.protocol.Equation`s."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from rbrte_mpi.affine.terms import AffineOperator
from rbrte_mpi.affine.zones import Zoning
from rbrte_mpi.arrays import Floats
from rbrte_mpi.full_order.model import TransportModel
from rbrte_mpi.reduction.protocol import SolvedState, Zone
from rbrte_mpi.transport.medium import Load
from rbrte_mpi.transport.outputs import OutputSet


class _Equation:
    is_adjoint: bool

    def __init__(self, model: TransportModel, operator: AffineOperator) -> None:
        self._model, self._operator = model, operator
        self._space = model.space.reversed() if self.is_adjoint else model.space
        self._unknowns = model.solver.state_layout(self.is_adjoint)

    @cached_property
    def _zoning(self) -> Zoning:
        return Zoning(self._space, self._operator, self._model.discrete_problem.stretches)

    @property
    def zones(self) -> Sequence[Zone]:
        return self._zoning.zones

    def split(self, vector: Floats, columns: Sequence[Floats]) -> None:
        self._zoning.split(vector, columns)

    def _affine_load(self, load_thetas: Floats) -> Load:
        raise NotImplementedError

    def _true_load(self, point: Floats, output: int | None) -> Load:
        raise NotImplementedError

    def apply(self, term: int, vector: Floats) -> Floats:
        return self._operator.apply(self._space, term, vector)

    def residual_norm(self, thetas: Floats, load_thetas: Floats, vector: Floats) -> float:
        load = self._affine_load(load_thetas)
        return self._space.communicator.norm(
            self._operator.residual(self._space, thetas, load, vector)
        )

    def solve(self, point: Floats, output: int | None, start: Floats | None) -> SolvedState:
        solver, medium = self._model.solver, self._model.data(point)[0]
        with self._model.blame(point):
            solver.prepare(medium)
            guess = None if start is None else self._unknowns.own(start)
            solved = solver.solve(self._true_load(point, output), guess, adjoint=self.is_adjoint)
        return SolvedState(self._unknowns.joined(solved.state), solved.error, solved.sweeps)

    def regenerate(self, point: Floats, output: int | None, unknowns: Floats) -> Floats:
        medium, state = self._model.data(point)[0], self._unknowns.own(unknowns)
        flux = self._model.solver.flux(
            medium.transposed if self.is_adjoint else medium, self._true_load(point, output), state
        )
        return self._model.to_reference(medium, flux)


class PrimalEquation(_Equation):
    is_adjoint = False

    def __init__(self, model: TransportModel, operator: AffineOperator, loads: list[Load]) -> None:
        super().__init__(model, operator)
        self._loads = loads

    def _affine_load(self, load_thetas: Floats) -> Load:
        return Load.sum(zip(load_thetas, self._loads, strict=True))

    def _true_load(self, point: Floats, output: int | None) -> Load:
        return self._model.data(point)[1]

    def load(self, term: int) -> Floats:
        return self._loads[term].vector(self._space).ravel()


class AdjointEquation(_Equation):
    is_adjoint = True

    def __init__(self, model: TransportModel, operator: AffineOperator, outputs: OutputSet) -> None:
        super().__init__(model, operator)
        self._outputs = outputs

    def _affine_load(self, load_thetas: Floats) -> Load:
        return Load(angular=self._outputs.readout.representer(load_thetas))

    def _true_load(self, point: Floats, output: int | None) -> Load:
        thetas = self._model.discrete_problem.values(self._outputs.thetas, point)
        flux = self._outputs.readout.representer(thetas * (self._outputs.owners == output))
        return Load(
            angular=self._model.to_reference(self._model.data(point)[0], flux).reshape(flux.shape)
        )

    def load(self, term: int) -> Floats:
        return self._outputs.readout.representer(
            np.eye(1, len(self._outputs.owners), term)[0]
        ).ravel()
