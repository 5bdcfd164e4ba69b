"""The transport operator on the reference mesh, as a sum of terms that each have one θ."""

import itertools
from collections import defaultdict
from dataclasses import dataclass, field
from functools import cache, cached_property

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.problem.expressions import tree as ex
from rbrte_mpi.problem.expressions.affine import DistinctThetas
from rbrte_mpi.problem.expressions.tree import ONE, Expression, multiply
from rbrte_mpi.transport.cross_section import CrossSection
from rbrte_mpi.transport.discrete_problem import DiscreteProblem, Expansion
from rbrte_mpi.transport.medium import Load, Medium
from rbrte_mpi.transport.phase_space import PhaseSpace
from rbrte_mpi.transport.streaming import Stream
from rbrte_mpi.transport.transfer_matrix import TransferMatrix


@dataclass(frozen=True)
class Shape:
    """One collision of a term."""

    dg_coefficients: Floats
    section: CrossSection
    transfer_matrix: TransferMatrix


@dataclass
class OperatorTerm:
    theta: Expression
    kind: str
    shapes: list[Shape] = field(default_factory=list)
    streams: list[Stream] = field(default_factory=list)


def _stream_terms(discrete_problem: DiscreteProblem) -> list[OperatorTerm]:
    """The first has all that is constant."""
    terms: dict[tuple[str, Expression, int], OperatorTerm] = {
        ("streaming", ONE, 0): OperatorTerm(ONE, "streaming")
    }
    for axis in range(discrete_problem.space.mesh.dimension):
        classes = discrete_problem.stretches.classes(axis)
        own = [
            (theta, {side: part})
            for theta, side, part in discrete_problem.reflections
            if side.axis == axis
        ]
        for (stretch, mask), (theta, sides) in itertools.product(classes, [(ONE, {}), *own]):
            size, product = ex.coefficient(multiply(theta, stretch))
            key = ("streaming", product, 0) if theta == ONE else ("reflection", product, min(sides))
            weights = None if len(classes) == 1 and size == 1 else size * mask
            terms.setdefault(key, OperatorTerm(product, key[0])).streams.append(
                Stream(axis, not sides, sides, weights)
            )
    return list(terms.values())


def _collision_terms(discrete_problem: DiscreteProblem, expand: Expansion) -> list[OperatorTerm]:
    distinct: dict[str, DistinctThetas] = defaultdict(DistinctThetas)
    terms: dict[tuple[str, int], OperatorTerm] = {}
    for reaction in discrete_problem.reactions:
        kind = reaction.reaction.kind
        for own in expand(reaction.field):
            for stretch, moments in discrete_problem.stretches.split(own.dg_coefficients):
                for theta, transfer_matrix in reaction.transfer_matrices:
                    index, factor = distinct[kind].find(multiply(own.theta, stretch, theta))
                    term = terms.setdefault(
                        (kind, index), OperatorTerm(distinct[kind].thetas[index], kind)
                    )
                    section = CrossSection.of(discrete_problem.space.mesh, factor * moments)
                    term.shapes.append(Shape(factor * moments, section, transfer_matrix))
    return list(terms.values())


class AffineOperator:
    """In a reversed space, each method gives the transpose."""

    def __init__(self, discrete_problem: DiscreteProblem, expand: Expansion) -> None:
        self.space, self.pairs = discrete_problem.space, discrete_problem.pairs
        self.terms = [*_stream_terms(discrete_problem), *_collision_terms(discrete_problem, expand)]
        self.streaming_varies = len(self.space.geometry.breaks) > 1 and any(
            stream.mask is not None or (stream.differentiates and term.theta != ONE)
            for term in self.terms
            for stream in term.streams
        )
        self._media = [
            Medium(self.space, self.pairs, [(x.section, x.transfer_matrix) for x in term.shapes])
            for term in self.terms
        ]

    @cached_property
    def norms(self) -> Floats:
        of_coupling = cache(
            lambda transfer_matrix: transfer_matrix.norm_bound(self.space, self.pairs)
        )
        return np.array(
            [
                sum(x.section.norm_bound() * of_coupling(x.transfer_matrix) for x in term.shapes)
                + sum(x.norm_bound(self.space) for x in term.streams)
                for term in self.terms
            ]
        )

    def apply(self, space: PhaseSpace, index: int, vector: Floats) -> Floats:
        """Collective."""
        medium = self._media[index].transposed if space.is_reversed else self._media[index]
        result = medium.collide(vector) if medium.collisions else np.zeros(space.shape)
        for stream in self.terms[index].streams:
            stream.add(space, 1.0, vector, result)
        return result.ravel()

    def medium(self, space: PhaseSpace, thetas: Floats) -> Medium:
        """Its reflections hold only if the streaming does not vary."""
        pairs = list(zip(thetas, self.terms, strict=True))
        collisions = (
            (theta, x.section, x.transfer_matrix) for theta, term in pairs for x in term.shapes
        )
        reflections = (
            (theta, *entry)
            for theta, term in pairs
            for x in term.streams
            for entry in x.reflections.items()
        )
        return Medium.sum(space, self.pairs, collisions, reflections)

    def residual(self, space: PhaseSpace, thetas: Floats, load: Load, vector: Floats) -> Floats:
        """A f - b. Collective."""
        result = self.medium(space, thetas).collide(vector, load.source)
        for theta, term in zip(thetas.tolist(), self.terms, strict=True):
            for stream in term.streams:
                stream.add(space, theta, vector, result)
        for side, traces in load.inflows.items():
            space.add_inflow(result, -traces, side)
        return result if load.angular is None else np.subtract(result, load.angular, out=result)


def load_terms(
    discrete_problem: DiscreteProblem, expand: Expansion
) -> tuple[list[Expression], list[Load]]:
    """Sources and inflows that share a θ become one term."""
    distinct, space, stretches = (
        DistinctThetas(),
        discrete_problem.space,
        discrete_problem.stretches,
    )
    pieces: dict[int, list[tuple[float, Load]]] = defaultdict(list)
    for emitter in discrete_problem.sources:
        side = emitter.fixed_source.side
        for term in expand(emitter.field):
            parts = (
                stretches.split(term.dg_coefficients)
                if side is None
                else stretches.split_faces(
                    term.dg_coefficients, side.axis, space.mesh.side_cells(side)
                )
            )
            for stretch, moments in parts:
                index, factor = distinct.find(multiply(term.theta, emitter.theta, stretch))
                pieces[index].append((factor, emitter.load(space, moments)))
    return distinct.thetas, list(map(Load.sum, pieces.values()))
