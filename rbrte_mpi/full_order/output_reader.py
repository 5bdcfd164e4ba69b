"""Read the outputs of a solution at one parameter point.

An output is a sum of terms θ ℓ(f), plus an offset that does not depend on the flux. The functionals
ℓ need only a `Tally` of the angular flux, which one sweep of the iteration state fills. So the
angular flux itself is never held.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.discretization.fields import Field, FieldTerm
from rbrte_mpi.problem.expressions.tree import ONE
from rbrte_mpi.solvers.solver import Solver
from rbrte_mpi.solvers.state import IterationState
from rbrte_mpi.transport.discrete_problem import DiscreteProblem
from rbrte_mpi.transport.load import Load
from rbrte_mpi.transport.medium import Medium
from rbrte_mpi.transport.outputs import Output, OutputSet
from rbrte_mpi.transport.tally import Tally
from rbrte_mpi.transport.transfer_matrix import MEAN


@dataclass(frozen=True)
class OutputReading:
    """The outputs of one angular flux."""

    tally: Tally
    values: Floats  # (outputs,)
    gross_values: Floats  # What each would be if nothing in it cancelled, without its offset.


class OutputReader:
    """Some outputs, with their true fields at one point. All methods are collective.

    Attributes:
        offsets: (outputs,), the part of each that does not depend on the flux.
    """

    def __init__(
        self, discrete_problem: DiscreteProblem, outputs: Sequence[Output], point: Floats
    ) -> None:
        def at_point(field: Field) -> list[FieldTerm]:
            return [FieldTerm(ONE, field.dg_coefficients(point))]

        terms = [output.terms(at_point) for output in outputs]
        self._terms = OutputSet(discrete_problem.space, terms)
        self._thetas = discrete_problem.values(self._terms.thetas, point)
        self.offsets = discrete_problem.values(self._terms.offsets, point)

    def _by_output(self, by_term: Floats) -> Floats:
        return np.bincount(self._terms.owners, by_term).astype(float)

    def norms(self) -> Floats:
        """At least each output's value on a flux of norm 1 on the reference mesh: (outputs,)."""
        return self._by_output(np.abs(self._thetas) * self._terms.readout.norms)

    def representer(self, factors: Floats) -> Floats:
        """The adjoint's angular load for Σ factor · output, on the reference mesh."""
        return self._terms.readout.representer(factors[self._terms.owners] * self._thetas)

    def new_tally(self, medium: Medium) -> Tally | None:
        """An empty tally for a sweep to fill, or None if `read_densities` gives every output."""
        planes = self._terms.readout.planes
        return Tally(medium.space, planes) if planes else None

    def read_densities(self, medium: Medium, state: IterationState) -> OutputReading:
        """From the scalar flux and the beams of a state, which is all that volumes need."""
        space = medium.space
        kinds = [MEAN, *range(len(space.orders), space.angular_moment_count)]
        tally = Tally(space, planes=())
        tally.densities = np.moveaxis(state.angular_moments[..., kinds], -1, 0)
        return self.read(tally)

    def read(self, tally: Tally) -> OutputReading:
        """From a finished tally."""
        net, gross = self._terms.readout.values(tally)
        values = self._by_output(self._thetas * net) + self.offsets
        return OutputReading(tally, values, self._by_output(np.abs(self._thetas) * gross))

    def read_flux(self, medium: Medium, flux: Floats) -> OutputReading:
        """From this rank's part of an angular flux."""
        planes = self._terms.readout.planes
        return self.read(Tally.of(medium.space, planes, flux, with_current=True))

    def read_state(
        self, solver: Solver, medium: Medium, load: Load, state: IterationState, as_deviation: bool
    ) -> OutputReading:
        """From an iteration state, by one sweep. `FixedPoint.emit` explains `as_deviation`."""
        tally = Tally(medium.space, self._terms.readout.planes, with_current=True)
        solver.emit(medium, load, state, tally.add, as_deviation)
        return self.read(tally.finish())
