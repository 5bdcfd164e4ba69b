"""The one-group transport operator in the form that the energy bound needs.

That form is A(μ) = D + Σ w_p(μ) P_p + N(μ), as in "Assumptions", "Sides" and "Beams" of
docs/error-bound.md:

- D is the streaming, with the reflections that no parameter changes. It never gains energy.
- Each *part* P_p = L_p R_p loses at least ‖R_p v‖², and has a weight w_p ≥ 0 that is affine in the
  θ's. `energy_collisions` finds the parts of the collisions, which are symmetric, so that
  L_p = R_p = P_p^½. `energy_sides` finds those of the sides, which are not.
- N passes particles from beams to the other directions. `energy_beams` bounds it.

This module puts these together. Training computes the bound's constants from the result, and
`reduction.online.certificate` evaluates the bound.
"""

from collections.abc import Sequence

import numpy as np

from rbrte_mpi.affine.energy_beams import one_way_norms, one_way_parts
from rbrte_mpi.affine.energy_collisions import CollisionPart, coercivity_table, collision_parts
from rbrte_mpi.affine.energy_sides import ScaledReflection, SidePart, fixed_reflections, side_parts
from rbrte_mpi.affine.nonnegative_parts import Weight
from rbrte_mpi.affine.terms import CONSTANT_TERM, AffineOperator
from rbrte_mpi.arrays import Floats
from rbrte_mpi.problem.expressions.evaluation import tabulate
from rbrte_mpi.problem.parameters import ParameterBox
from rbrte_mpi.reduction.protocol import Inverse, Operator
from rbrte_mpi.solvers.solver import Solver
from rbrte_mpi.transport.medium import Medium


class TransportEnergy:
    """The transport operator as a `reduction.protocol.EnergyForm`, which describes the members.

    In every table and argument, the collisions' parts come first and the sides' parts after them.
    Construction is not collective.
    """

    def __init__(
        self,
        operator: AffineOperator,
        box: ParameterBox,
        solver: Solver,
        collisions: list[CollisionPart],
        sides: list[SidePart],
    ) -> None:
        space = operator.space
        self._operator = operator
        self._solver = solver
        self._collisions = collisions
        self._sides = sides
        self._fixed_reflections = fixed_reflections(operator)
        self.has_fixed_streaming = not operator.streaming_varies

        weights = [part.weight for part in collisions] + [part.weight for part in sides]
        self.weights: Floats = _weight_table(weights, len(operator.terms))

        collision_norms = [part.norm_bound() for part in collisions]
        side_norms = [part.norm_bound(space) for part in sides]
        self.part_norms: Floats = np.array(collision_norms + side_norms)

        # A side takes nothing from a flux that vanishes on it, so its columns are zero.
        of_collisions = coercivity_table(space, collisions)
        self.coercivity: Floats = np.pad(of_collisions, ((0, 0), (0, len(sides))))

        thetas = [term.theta for term in operator.terms]
        central_weights = self.weights @ tabulate(thetas, box.names, box.centre[None])[0]
        self.one_way_norms: Floats = one_way_norms(operator)
        self.one_way_parts: Floats = one_way_parts(operator, collisions, central_weights)

    def combination(self, factors: Floats) -> Operator:
        """An operator that is at least Σ factor_p L_p L_pᵀ. Applying it is collective."""
        space = self._operator.space
        of_collisions, of_sides = np.split(factors, [len(self._collisions)])
        medium = self._medium(of_collisions, reflections=())

        def apply(vector: Floats) -> Floats:
            result = medium.collide(vector)
            for factor, part in zip(of_sides, self._sides, strict=True):
                part.add_energy(space, factor, vector, result)
            return result.ravel()

        return apply

    def inverse(self, weights: Floats) -> Inverse:
        """The solver of A₀ = D + Σ w_p L_p R_p. Collective.

        The weights need not be those of any parameters.
        """
        of_collisions, of_sides = np.split(weights, [len(self._collisions)])
        reflections = list(self._fixed_reflections)
        for weight, part in zip(of_sides, self._sides, strict=True):
            reflections.append(part.at_weight(weight))
        return self._solver.inverse(self._medium(of_collisions, reflections))

    def _medium(self, factors: Floats, reflections: Sequence[ScaledReflection]) -> Medium:
        """The medium that has each of the collisions' parts times its factor."""
        collisions = [
            (factor, part.section, part.transfer_matrix)
            for factor, part in zip(factors, self._collisions, strict=True)
        ]
        return Medium.sum(self._operator.space, self._operator.pairs, collisions, reflections)


def _weight_table(weights: list[Weight], term_count: int) -> Floats:
    """(parts, operator terms), such that w = table @ θ."""
    table = np.zeros((len(weights), term_count))
    for row, weight in zip(table, weights, strict=True):
        row[CONSTANT_TERM] = weight.offset
        row[weight.term] += weight.slope
    return table


def energy_form(
    operator: AffineOperator, box: ParameterBox, solver: Solver
) -> TransportEnergy | None:
    """The energy form of the operator for parameters in the box, or None if none is found.

    With several groups there is none, as the transfer between groups is not symmetric.
    """
    if operator.space.groups > 1:
        return None
    collisions = collision_parts(operator, box)
    if collisions is None:
        return None
    sides = side_parts(operator)
    if sides is None:
        return None
    return TransportEnergy(operator, box, solver, collisions, sides)
