"""The transport operator in the form that the energy bound needs.

That form is A(μ) = D + Σ w_p(μ) P_p + N(μ), as in "Assumptions", "Sides" and "Beams" of
docs/error-bound.md:

- D is the streaming, with the reflections that no parameter changes. It never gains energy.
- Each *part* P_p = L_p R_p loses at least ‖R_p v‖², and has a weight w_p ≥ 0 that is affine in the
  θ's. `energy_collisions` finds the parts of the collisions. In one group those are symmetric, so
  that L_p = R_p = P_p^½. `energy_sides` finds those of the sides, which are not.
- N passes particles from beams to the other directions. `energy_beams` bounds it. Without N, the
  beams and the diffuse directions are two blocks, each of which has a form of its own.

This module puts these together. Training computes the bound's constants from the result, and
`reduction.online.certificate` evaluates the bound.
"""

from collections.abc import Sequence

import numpy as np

from rbrte_mpi.affine.energy_beams import one_way_losses, one_way_norms
from rbrte_mpi.affine.energy_collisions import CollisionPart, coercivity_table, collision_parts
from rbrte_mpi.affine.energy_sides import ScaledReflection, SidePart, fixed_reflections, side_parts
from rbrte_mpi.affine.moment_operator import DenseCollision, collide_densely
from rbrte_mpi.affine.nonnegative_parts import Weight
from rbrte_mpi.affine.terms import CONSTANT_TERM, AffineOperator
from rbrte_mpi.arrays import Floats
from rbrte_mpi.problem.expressions.evaluation import tabulate
from rbrte_mpi.problem.parameters import ParameterBox
from rbrte_mpi.reduction.protocol import Beams, EnergyForms, Inverse, Operator
from rbrte_mpi.solvers.solver import Solver
from rbrte_mpi.transport.flux_sums import FluxSums
from rbrte_mpi.transport.medium import Medium

# A side's L Lᵀ is at most twice the square of the incoming trace, of which the adjoint loses w / 2.
_ADJOINT_FACTOR_OF_SIDE = 4.0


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
        of_beams: bool,
    ) -> None:
        """The form of the beams' block, or else of the diffuse directions'."""
        space = operator.space
        self._operator = operator
        self._solver = solver
        self._collisions = collisions
        self._sides = sides
        self._fixed_reflections = fixed_reflections(operator)
        self.is_weighted = space.groups > 1
        self.has_fixed_streaming = not operator.streaming_varies

        weights = [part.weight for part in collisions] + [part.weight for part in sides]
        table = _weight_table(weights, len(operator.terms))
        thetas = [term.theta for term in operator.terms]
        self.central_weights = table @ tabulate(thetas, box.names, box.centre[None])[0]
        self._is_in_block = ~space.all_diffuse if of_beams else space.all_diffuse
        self._acts = np.array(
            [part.acts_on(of_beams) for part in collisions]
            + [part.directions[self._is_in_block].any() for part in sides],
            bool,
        )
        self.weights: Floats = table * self._acts[:, None]

        collision_norms = [part.norm_bound() for part in collisions]
        side_norms = [part.norm_bound(space) for part in sides]
        self.part_norms: Floats = np.array(collision_norms + side_norms)

        # With groups, the adjoint loses another weighted energy, which gives no useful factor.
        of_collision = 1.0 if space.groups == 1 else np.inf
        self.adjoint_factors: Floats = np.repeat(
            [of_collision, _ADJOINT_FACTOR_OF_SIDE], [len(collisions), len(sides)]
        )

        # A side takes nothing from a flux that vanishes on it, so its columns are zero.
        of_collisions = coercivity_table(collisions, of_beams)
        self.coercivity: Floats = np.pad(of_collisions, ((0, 0), (0, len(sides))))

    def combination(self, factors: Floats) -> Operator:
        """An operator that is at least Σ factor_p L_p L_pᵀ. Applying it is collective."""
        space = self._operator.space
        of_collisions, of_sides = np.split(factors, [len(self._collisions)])
        if space.groups > 1:
            return self._combination_of_groups(of_collisions)
        medium = self._medium(of_collisions, reflections=())

        def apply(vector: Floats) -> Floats:
            result = medium.collide(space, vector, FluxSums.of(space, vector))
            for factor, part in zip(of_sides, self._sides, strict=True):
                part.add_energy(space, factor, vector, result)
            return result.ravel()

        return apply

    def _combination_of_groups(self, factors: Floats) -> Operator:
        """Each shape counts with its largest value in each cell."""
        space = self._operator.space
        collisions = []
        for factor, part in zip(factors, self._collisions, strict=True):
            losses = part.losses.of_groups
            assert losses is not None
            if factor:
                by_cell = factor * part.section.extremes()[1]
                collisions.append(DenseCollision(by_cell, losses.on_moments, losses.on_rest))
        return lambda vector: collide_densely(
            space, collisions, vector.reshape(space.shape)
        ).ravel()

    def inverse(self, weights: Floats) -> Inverse:
        """The solver of D + Σ w_p L_p R_p in this block. Collective.

        The weights need not be those of any parameters. Parts that act only on the other block get
        their central weights, so that it stays solvable.
        """
        space = self._operator.space
        weights = np.where(self._acts, weights, self.central_weights)
        of_collisions, of_sides = np.split(weights, [len(self._collisions)])
        reflections = list(self._fixed_reflections)
        for weight, part in zip(of_sides, self._sides, strict=True):
            reflections.append(part.at_weight(weight))
        solve = self._solver.inverse(self._medium(of_collisions, reflections))
        if not space.beams:
            return solve
        mask = self._is_in_block[space.rows, None, None]

        def solve_in_block(vector: Floats, tolerance: float, adjoint: bool) -> Floats:
            return solve((mask * vector.reshape(space.shape)).ravel(), tolerance, adjoint)

        return solve_in_block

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


def energy_forms(operator: AffineOperator, box: ParameterBox, solver: Solver) -> EnergyForms | None:
    """The energy forms of the operator for parameters in the box, or None if none are found.

    With several groups, beams and varying sides are left to the bound in boxes.
    """
    sides = side_parts(operator)
    if sides is None or (operator.space.groups > 1 and (sides or operator.space.beams)):
        return None
    collisions = collision_parts(operator, box)
    if collisions is None:
        return None
    diffuse = TransportEnergy(operator, box, solver, collisions, sides, of_beams=False)
    if not operator.space.beams:
        return EnergyForms(diffuse)
    beams = TransportEnergy(operator, box, solver, collisions, sides, of_beams=True)
    losses, loss_parts = one_way_losses(operator, collisions, beams.central_weights)
    return EnergyForms(diffuse, Beams(beams, one_way_norms(operator), losses, loss_parts))
