"""The quantities that users ask for, as sums of linear functionals that each have their θ.

Solves, training, error bounds and model files know an output only by those terms. So to add a kind:

1. Name it in `OutputKind`, in problem/schema.py. Unless it is taken over a volume, say in
   problem/outputs.py which keys place it.
2. Write a `Quantity` for it. For a reaction rate, subclass `volume_outputs.ReactionRate`, as
   `Absorption` does. Any other volume integral is an `Integral`. Currents are in `surface_outputs`.
3. Enter that class in `_QUANTITY_OF_KIND` below, and the kind in docs/problem-file.md.
4. If it can be negative where the flux is not, say so in full_order/solution_diagnostics.py, or a
   negative value will get a warning.
5. tests/transport/test_output_kinds.py wants every kind to be above zero. See that its medium has
   the reaction, and that `PLACES` has any keys that are needed. Add a test of the right value.

A kind that is not linear in the flux, such as a ratio or a maximum, cannot have such terms.
"""

from collections.abc import Sequence

import numpy as np

from rbrte_mpi.problem.expressions import tree as ex
from rbrte_mpi.problem.expressions.tree import ONE, ZERO, Expression, multiply, number
from rbrte_mpi.problem.outputs import OutputRequest
from rbrte_mpi.problem.schema import OutputKind
from rbrte_mpi.transport import surface_outputs, volume_outputs
from rbrte_mpi.transport.discrete_problem import DiscreteProblem, Expansion
from rbrte_mpi.transport.functionals import Functional, Readout
from rbrte_mpi.transport.phase_space import PhaseSpace
from rbrte_mpi.transport.quantity import Quantity, Term

_QUANTITY_OF_KIND: dict[OutputKind, type[Quantity]] = {
    OutputKind.MEAN: volume_outputs.Mean,
    OutputKind.INTEGRAL: volume_outputs.Integral,
    OutputKind.ABSORPTION: volume_outputs.Absorption,
    OutputKind.POINT: volume_outputs.PointValue,
    OutputKind.LEAKAGE: surface_outputs.Leakage,
    OutputKind.ESCAPE: surface_outputs.Escape,
    OutputKind.CURRENT: surface_outputs.Current,
}


class Output:
    """A requested output on a discrete problem, summed over the groups. Not collective."""

    def __init__(self, request: OutputRequest, discrete_problem: DiscreteProblem) -> None:
        self.name = request.name
        self._group_weights = request.weights
        self._space = discrete_problem.space
        self._quantity = _QUANTITY_OF_KIND[OutputKind(request.kind)](request, discrete_problem)

    def terms(self, expand: Expansion) -> list[Term]:
        """Its terms, with each field expanded by `expand`. At least one holds a functional."""
        terms = []
        for weight_theta, group_weights in self._group_weights.items():
            for term in self._quantity.terms(group_weights, expand):
                if term.theta != ZERO:
                    terms.append(Term(multiply(weight_theta, term.theta), term.part))
        if all(isinstance(term.part, float) for term in terms):
            terms += self._zero_terms()
        return terms

    def _zero_terms(self) -> list[Term]:
        """A functional that is always zero, so that tables by output have a row for this one."""
        space = self._space
        no_groups = np.zeros(space.groups)
        no_cells = np.zeros((space.mesh.cell_count, space.mesh.basis_size))
        return list(volume_outputs.scalar_flux_terms(space, ONE, no_groups, no_cells))


class OutputSet:
    """The terms of several outputs in one table, with a row for each functional.

        output k = offsets[k] + Σ thetas[row] · functional[row](flux), over owners[row] == k

    `readout` evaluates all functionals at once. An offset is the sum of an output's terms that do
    not depend on the flux.
    """

    def __init__(self, space: PhaseSpace, terms: Sequence[list[Term]]) -> None:
        self.thetas: list[Expression] = []
        self.offsets: list[Expression] = []
        owners = []
        functionals: list[Functional] = []
        for output_index, output_terms in enumerate(terms):
            fixed_terms = []
            for theta, part in output_terms:
                if isinstance(part, float):
                    fixed_terms.append(multiply(theta, number(part)))
                else:
                    owners.append(output_index)
                    self.thetas.append(theta)
                    functionals.append(part)
            self.offsets.append(ex.add(*fixed_terms))
        self.owners = np.array(owners)
        self.readout = Readout(space, functionals)
