"""A problem's collisions, reflections and sources on the reference mesh."""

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
from rbrte_mpi.transport.medium import Load, Medium
from rbrte_mpi.transport.phase_space import PhaseSpace
from rbrte_mpi.transport.reflection import reflections
from rbrte_mpi.transport.transfer_matrix import GroupPairs, TransferMatrix, transfer_matrices

# The terms of a field: all of its affine ones, or just one for its value at some point.
Expansion = Callable[[Field], Sequence[FieldTerm]]


@dataclass(frozen=True)
class DiscreteReaction:
    reaction: Reaction
    field: Field
    transfer_matrices: list[tuple[Expression, TransferMatrix]]


@dataclass(frozen=True)
class DiscreteSource:
    """What enters is the field's moments, times `theta`, times the spectrum."""

    fixed_source: FixedSource
    field: Field
    theta: Expression = ONE

    def load(self, space: PhaseSpace, moments: Floats) -> Load:
        spectrum, side = self.fixed_source.spectrum, self.fixed_source.side
        if side is None:
            return Load(np.multiply.outer(spectrum, moments).reshape(space.shape[1:]))
        return Load(None, {side: moments[space.rows, None] * spectrum[:, None, None]})


class DiscreteProblem:
    """Nothing here is collective."""

    def __init__(
        self,
        space: PhaseSpace,
        box: ParameterBox,
        axes: Sequence[MovingAxis],
        reactions: Sequence[Reaction],
        fixed_sources: Sequence[FixedSource],
    ) -> None:
        self.space, self.box, self._axes, mesh = space, box, axes, space.mesh
        self.stretches = Stretches(axes, space.geometry.cell_counts)
        self.pairs = GroupPairs(
            space.groups, (material for x in reactions for _, material in x.law)
        )
        support = CellSupport(mesh, cross_section_basis_shape(mesh))
        self.reactions = [
            DiscreteReaction(x, Field(x.key, x.field, box, support), found)
            for x in reactions
            if (found := transfer_matrices(x.law, space, self.pairs))
        ]
        self.reflections = [
            (theta, side, part) for side in mesh.sides for theta, part in reflections(space, side)
        ]
        self.sources = list(map(self._emitter, fixed_sources))

    def _emitter(self, fixed_source: FixedSource) -> DiscreteSource:
        space, side, rows, theta = self.space, fixed_source.side, self.space.all_diffuse, ONE
        if side is None:
            return DiscreteSource(
                fixed_source,
                Field(
                    fixed_source.key,
                    fixed_source.field,
                    self.box,
                    CellSupport(space.mesh, space.mesh.basis_shape),
                ),
            )
        if (beam := fixed_source.beam) is not None:
            rows = np.arange(len(rows)) == space.first_beam + space.geometry.beams.index(
                beam.direction
            )
            speed = abs(beam.direction.velocity[side.axis])
            theta = multiply(number(1 / speed), ex.subtract(ONE, beam.turned_away))
        support = SideSupport(space.mesh, space.all_directions, side, rows)
        return DiscreteSource(
            fixed_source, Field(fixed_source.key, fixed_source.field, self.box, support), theta
        )

    def values(self, expressions: Sequence[Expression], point: Floats) -> Floats:
        return tabulate(expressions, self.box.names, point[None])[0]

    def space_at(self, point: Floats) -> PhaseSpace:
        """With the true mesh."""
        if not any(axis.moves for axis in self._axes):
            return self.space
        return self.space.stretched([axis.breaks_at(point) for axis in self._axes])

    def cosines(self, point: Floats) -> Floats:
        """What each beam's unknown is divided by to give its flux."""
        return self.values([beam.cosine for beam in self.space.geometry.beams], point)

    def medium(self, point: Floats) -> Medium:
        space, collisions = self.space_at(point), []
        for reaction in self.reactions:
            thetas, parts = zip(*reaction.transfer_matrices, strict=True)
            if not np.isfinite(factors := self.values(thetas, point)).all():
                raise InputError("a phase function or a beam's cosine has no finite value")
            section = CrossSection.of(space.mesh, reaction.field.dg_coefficients(point))
            collisions.append((section, TransferMatrix.sum(factors, parts)))
            with blaming(reaction.field.key):
                section.require_physical(space.mesh, max(x.norm_bound() for x, _ in collisions))
        factors = self.values([theta for theta, _, _ in self.reflections], point)
        sides = (
            (factor, side, part)
            for factor, (_, side, part) in zip(factors, self.reflections, strict=True)
        )
        medium = replace(Medium.sum(space, self.pairs, (), sides), collisions=collisions)
        self._require_physical(medium, point)
        return medium

    def _require_physical(self, medium: Medium, point: Floats) -> None:
        """The ranges were checked, but a point may lie outside them."""
        if not ((self.cosines(point) > 0) & (self.cosines(point) <= 1 + 1e-12)).all():
            raise InputError("a beam's cosine must be above 0, and at most 1")
        for side, part in medium.reflections.items():
            if not (
                min(part.diffuse, part.specular.min()) >= -1e-12
                and part.shares(self.space).max() <= 1 + 1e-12
            ):
                raise InputError(f"boundary.{side.key}: it must reflect a share from 0 to 1")
        for reaction, (_, transfer_matrix) in zip(self.reactions, medium.collisions, strict=True):
            if len(reaction.reaction.law) > 1 and self.space.groups == 1:
                total, moments = transfer_matrix.total[0, 0], transfer_matrix.transfer[0, 1:]
                if (total - moments < -1e-12).any() or total < 0 or (total - moments > 2).any():
                    raise InputError(
                        f"{reaction.field.key}: a moment of its phase function is outside -1 to 1"
                    )

    def load(self, point: Floats) -> Load:
        factors = self.values([x.theta for x in self.sources], point)
        return Load.sum(
            (t, x.load(self.space, x.field.dg_coefficients(point)))
            for t, x in zip(factors, self.sources, strict=True)
        )
