"""The direct and the adjoint transport equation, as `reduction.protocol.Equation`s."""

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.problem.expressions.evaluation import tabulate
from rbrte_mpi.reduction.protocol import OutputTerms, Snapshot
from rbrte_mpi.training.full_model import TransportModel
from rbrte_mpi.training.zones import Zoning
from rbrte_mpi.transport.medium import CrossSection, Load, Medium
from rbrte_mpi.transport.outputs import Readout
from rbrte_mpi.transport.phase_space import PhaseSpace
from rbrte_mpi.transport.streaming import add_streaming


class AffineOperator:
    """Term 0 streams. Each of the others is a kind of collision with its coefficient."""

    def __init__(self, space: PhaseSpace, collisions: list[tuple[str, CrossSection]]) -> None:
        self._space, self.collisions = space, collisions

    def apply(self, space: PhaseSpace, term: int, vector: Floats) -> Floats:
        """In the reversed `space`, its transpose. Collective."""
        if term > 0:
            kind, section = self.collisions[term - 1]
            return section.collide(kind, space, vector)
        result = np.zeros_like(vector)
        add_streaming(space, vector, result)
        return result

    def medium(self, thetas: Floats) -> Medium:
        return Medium.combining(self._space.mesh, self.collisions, thetas[1:])


class _Equation:
    is_adjoint: bool

    def __init__(self, model: TransportModel, operator: AffineOperator, zoning: Zoning) -> None:
        self._model, self._operator = model, operator
        self._space = model.space.reversed() if self.is_adjoint else model.space
        self._unknowns = model.solver.adjoint_unknowns if self.is_adjoint else model.solver.unknowns
        self.zones, self.split = zoning.zones, zoning.split

    def _affine_load(self, load_thetas: Floats) -> Load:
        raise NotImplementedError

    def _data(self, point: Floats, output: int | None) -> tuple[Medium, Load]:
        raise NotImplementedError

    def apply(self, term: int, vector: Floats) -> Floats:
        return self._operator.apply(self._space, term, vector)

    def residual_norm(self, thetas: Floats, load_thetas: Floats, vector: Floats) -> float:
        medium, load = self._operator.medium(thetas), self._affine_load(load_thetas)
        return self._space.team.norm(medium.residual(self._space, vector, load))

    def solve(self, point: Floats, output: int | None, start: Floats | None) -> Snapshot:
        solver, (medium, load) = self._model.solver, self._data(point, output)
        with self._model.blame(point):
            solver.prepare(medium)
            guess = None if start is None else self._unknowns.own(start)
            solved = solver.solve(load, guess, adjoint=self.is_adjoint)
        flux, x = solved.flux, solved.unknowns
        if x is None:  # Sweep once, so that `regenerate` gives this very vector.
            x = self._unknowns.from_flux(flux)
            flux = solver.sweep(medium, load, x, self.is_adjoint)
        return Snapshot(flux.ravel(), self._unknowns.joined(x), solved.error, solved.sweeps)

    def regenerate(self, point: Floats, output: int | None, unknowns: Floats) -> Floats:
        x = self._unknowns.own(unknowns)
        return self._model.solver.sweep(*self._data(point, output), x, self.is_adjoint).ravel()


class DirectEquation(_Equation):
    is_adjoint = False

    def __init__(
        self, model: TransportModel, operator: AffineOperator, zoning: Zoning, loads: list[Load]
    ) -> None:
        super().__init__(model, operator, zoning)
        self._loads = loads

    def _affine_load(self, load_thetas: Floats) -> Load:
        return Load.combining(self._loads, load_thetas)

    def _data(self, point: Floats, output: int | None) -> tuple[Medium, Load]:
        return self._model.data(point)

    def load(self, term: int) -> Floats:
        return self._loads[term].vector(self._space).ravel()


class AdjointEquation(_Equation):
    is_adjoint = True

    def __init__(
        self,
        model: TransportModel,
        operator: AffineOperator,
        zoning: Zoning,
        terms: OutputTerms,
        readout: Readout,
    ) -> None:
        super().__init__(model, operator, zoning)
        self._terms, self._readout = terms, readout

    def _affine_load(self, load_thetas: Floats) -> Load:
        total = np.zeros(self._space.shape)
        for term in np.flatnonzero(load_thetas):
            total += load_thetas[term] * self._readout.representer(term)
        return Load(angular=total)

    def _data(self, point: Floats, output: int | None) -> tuple[Medium, Load]:
        thetas = tabulate(self._terms.thetas, self._model.problem.box.names, point[None])[0]
        return self._model.medium(point), self._affine_load(thetas * (self._terms.owners == output))

    def load(self, term: int) -> Floats:
        return self._readout.representer(term).ravel()
