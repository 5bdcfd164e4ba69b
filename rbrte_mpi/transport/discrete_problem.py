"""A problem's reactions, reflections and fixed sources on its mesh and directions.

A `DiscreteProblem` holds what does not depend on the parameters, and gives the `Medium` and the
`Load` at any point. Fields are integrated on the reference mesh. Their DG coefficients are the same
on a stretched copy of it, so only the cells' widths change with the sizes.

Nothing here is collective.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.discretization.fields import Field, FieldTerm
from rbrte_mpi.discretization.stretches import Stretches
from rbrte_mpi.discretization.supports import CellSupport, SideSupport
from rbrte_mpi.errors import InputError, blaming
from rbrte_mpi.problem.expressions import tree as ex
from rbrte_mpi.problem.expressions.evaluation import tabulate
from rbrte_mpi.problem.expressions.tree import ONE, Expression, multiply, number
from rbrte_mpi.problem.parameters import ParameterBox
from rbrte_mpi.problem.problem import FixedSource, Reaction
from rbrte_mpi.problem.stretching import MovingAxis
from rbrte_mpi.transport.cross_section import CrossSection, cross_section_basis_shape
from rbrte_mpi.transport.group_pairs import GroupPairs
from rbrte_mpi.transport.load import Load
from rbrte_mpi.transport.medium import Medium
from rbrte_mpi.transport.phase_space import PhaseSpace
from rbrte_mpi.transport.reflection import reflections
from rbrte_mpi.transport.scattering_source import Collision
from rbrte_mpi.transport.transfer_matrix import (
    DIFFUSE,
    FIRST_CURRENT,
    TransferMatrix,
    TransferMatrixBuilder,
)

# Gives the terms of a field: all of its affine ones, or just one for its value at some point.
Expansion = Callable[[Field], Sequence[FieldTerm]]

# How far the round-off of its expression may take a cosine or a share beyond 0 or 1.
_ROUND_OFF = 1e-12


@dataclass(frozen=True)
class DiscreteReaction:
    """A reaction as field(x) · Σ θ C. Its list of transfer matrices is never empty."""

    reaction: Reaction
    field: Field
    transfer_matrices: list[tuple[Expression, TransferMatrix]]


@dataclass(frozen=True)
class DiscreteSource:
    """A volume source, an inflow or a beam: θ · field · the fixed source's spectrum."""

    fixed_source: FixedSource
    field: Field
    theta: Expression = ONE

    def load(self, space: PhaseSpace, dg_coefficients: Floats) -> Load:
        """The load of a term of the field, without any θ.

        `dg_coefficients` are (cells, basis) for a volume source, and on a side they are
        (all directions, faces, basis of a face).
        """
        spectrum = self.fixed_source.spectrum
        side = self.fixed_source.side
        if side is None:
            by_group = np.multiply.outer(spectrum, dg_coefficients)
            return Load(source=by_group.reshape(space.shape[1:]))
        traces = dg_coefficients[space.rows, None] * spectrum[:, None, None]
        return Load(inflows={side: traces})


class DiscreteProblem:
    """The data of the discrete equation, as functions of the parameters.

    Attributes:
        stated_reactions: All reactions, of which some may only have an absorption to report.
        reactions: Those that act on the flux.
        reflections: The terms of all sides' reflections, each (θ, side, reflection).
        sources: One for each fixed source.
        stretches: How each cell's volume and faces change with the sizes.
    """

    def __init__(
        self,
        space: PhaseSpace,
        box: ParameterBox,
        axes: Sequence[MovingAxis],
        reactions: Sequence[Reaction],
        fixed_sources: Sequence[FixedSource],
    ) -> None:
        self.space = space
        self.box = box
        self._axes = axes
        self.stretches = Stretches(axes, space.geometry.cell_counts)
        materials = (material for reaction in reactions for _, material in reaction.materials)
        self.pairs = GroupPairs(space.groups, materials)
        self.stated_reactions = reactions
        self.reactions = self._discrete_reactions(reactions)
        self.reflections = [
            (theta, side, reflection)
            for side in space.mesh.sides
            for theta, reflection in reflections(space, side)
        ]
        self.sources = [self._discrete_source(source) for source in fixed_sources]

    def _discrete_reactions(self, reactions: Sequence[Reaction]) -> list[DiscreteReaction]:
        mesh = self.space.mesh
        support = CellSupport(mesh, cross_section_basis_shape(mesh))
        builder = TransferMatrixBuilder(self.space, self.pairs)
        discrete = []
        for reaction in reactions:
            matrices = builder.terms(reaction.materials)
            if matrices:
                field = Field(reaction.key, reaction.field, self.box, support)
                discrete.append(DiscreteReaction(reaction, field, matrices))
        return discrete

    def _discrete_source(self, source: FixedSource) -> DiscreteSource:
        """A volume source lives on the cells, an inflow on the diffuse directions of its side."""
        space = self.space
        if source.side is None:
            cells = CellSupport(space.mesh, space.mesh.basis_shape)
            return DiscreteSource(source, Field(source.key, source.field, self.box, cells))
        directions = space.all_diffuse
        theta = ONE
        if source.beam is not None:
            row = space.first_beam + space.geometry.beams.index(source.beam.direction)
            directions = np.arange(len(space.all_directions)) == row
            # The field is the current that arrives. Its trace is what enters, over |v · n|.
            speed = abs(source.beam.direction.velocity[source.side.axis])
            theta = multiply(number(1 / speed), ex.subtract(ONE, source.beam.turned_away))
        faces = SideSupport(space.mesh, space.all_directions, source.side, directions)
        return DiscreteSource(source, Field(source.key, source.field, self.box, faces), theta)

    def values(self, expressions: Sequence[Expression], point: Floats) -> Floats:
        """Expressions in the parameters alone, at one point: (expressions,)."""
        return tabulate(expressions, self.box.names, point[None])[0]

    def space_at(self, point: Floats) -> PhaseSpace:
        """The phase space with the true mesh, which the sizes at this point give."""
        if not any(axis.moves for axis in self._axes):
            return self.space
        return self.space.stretched([axis.breaks_at(point) for axis in self._axes])

    def cosines(self, point: Floats) -> Floats:
        """What each beam's unknown is divided by to give its flux: (beams,)."""
        return self.values([beam.cosine for beam in self.space.geometry.beams], point)

    def medium(self, point: Floats) -> Medium:
        """The collisions and reflections at a point, on the true mesh.

        Its collisions are in the order of `reactions`. The data were checked over the ranges when
        the problem was read, but only at samples, and a point may lie outside the ranges. So
        they are checked again here.
        """
        space = self.space_at(point)
        collisions = self._collisions(space, point)
        factors = self.values([theta for theta, _, _ in self.reflections], point)
        reflection_terms = [
            (factor, side, reflection)
            for factor, (_, side, reflection) in zip(factors, self.reflections, strict=True)
        ]
        sides_alone = Medium.sum(space, self.pairs, (), reflection_terms)
        medium = replace(sides_alone, collisions=collisions)
        self._require_cosines(point)
        self._require_shares(medium)
        self._require_phase_moments(medium)
        return medium

    def _collisions(self, space: PhaseSpace, point: Floats) -> list[Collision]:
        collisions = []
        # An absorption may be a total less the scattering, which comes before it in the list.
        largest_section = 0.0
        for reaction in self.reactions:
            thetas, matrices = zip(*reaction.transfer_matrices, strict=True)
            factors = self.values(thetas, point)
            if not np.isfinite(factors).all():
                raise InputError("a phase function or a beam's cosine has no finite value")
            section = CrossSection.of(space.mesh, reaction.field.dg_coefficients(point))
            largest_section = max(largest_section, section.norm_bound())
            with blaming(reaction.field.key):
                section.require_physical(space.mesh, largest_section)
            collisions.append((section, TransferMatrix.sum(factors, matrices)))
        return collisions

    def _require_cosines(self, point: Floats) -> None:
        beams = [source.fixed_source.beam for source in self.sources]
        outside = self.values([beam.outside_cosine for beam in beams if beam], point)
        for cosine in [*outside.tolist(), *self.cosines(point).tolist()]:
            if not 0 < cosine <= 1 + _ROUND_OFF:
                raise InputError(f"a beam's cosine must be above 0, and at most 1, but is {cosine}")

    def _require_shares(self, medium: Medium) -> None:
        for side, reflection in medium.reflections.items():
            least = float(min(reflection.diffuse, reflection.specular.min()))
            largest = float(reflection.shares(self.space).max())
            if not (least >= -_ROUND_OFF and largest <= 1 + _ROUND_OFF):
                share = largest if least >= -_ROUND_OFF else least
                raise InputError(
                    f"boundary.{side.key}: it must reflect a share from 0 to 1, but reflects "
                    f"{share:.13g}"
                )

    def _require_phase_moments(self, medium: Medium) -> None:
        """Check the moments χ_l that depend on the parameters, in a problem of one group.

        There a scattering reaction has unit strength, and its total less its transfer is 1 - χ_l.
        """
        if self.space.groups > 1:
            return
        for reaction, (_, matrix) in zip(self.reactions, medium.collisions, strict=True):
            if len(reaction.reaction.materials) == 1:
                continue
            total = matrix.total[0, DIFFUSE]  # 1 less the first moment that is not kept.
            losses = np.append(total - matrix.transfer[0, FIRST_CURRENT:], total)
            is_outside = (losses < -_ROUND_OFF) | (losses > 2 + _ROUND_OFF)
            if is_outside.any():
                raise InputError(
                    f"{reaction.field.key}: a moment of its phase function is outside -1 to 1: it "
                    f"is {1 - losses[is_outside][0]:.13g}"
                )

    def load(self, point: Floats) -> Load:
        """The sum of all fixed sources at a point."""
        factors = self.values([source.theta for source in self.sources], point)
        loads = (
            source.load(self.space, source.field.dg_coefficients(point)) for source in self.sources
        )
        return Load.sum(zip(factors, loads, strict=True))
