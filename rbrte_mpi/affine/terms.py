"""The transport equation on the reference mesh in affine form: Σ θ_q(μ) A_q f = Σ θ_p(μ) b_p.

Each θ is a scalar expression in the parameters, and the A_q and b_p do not depend on them. That is
what lets a reduced model project each term once, and only add up small matrices for a prediction.

A term's θ is the product of whatever varies in it: the factor of a field's term, that of a
material or a surface, and, where sizes are parameters, the stretch of its cells or faces against
the reference mesh. Pieces with the same θ are joined, as every term costs time and memory.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rbrte_mpi.arrays import Floats
from rbrte_mpi.problem.expressions.affine import DistinctThetas
from rbrte_mpi.problem.expressions.tree import ONE, Expression, coefficient, multiply
from rbrte_mpi.sides import Side
from rbrte_mpi.transport.cross_section import CrossSection
from rbrte_mpi.transport.discrete_problem import DiscreteProblem, Expansion
from rbrte_mpi.transport.flux_sums import FluxSums
from rbrte_mpi.transport.load import Load
from rbrte_mpi.transport.medium import Medium
from rbrte_mpi.transport.phase_space import PhaseSpace
from rbrte_mpi.transport.reflection import Reflection
from rbrte_mpi.transport.streaming import Stream
from rbrte_mpi.transport.transfer_matrix import TransferMatrix

# The operator term with θ = 1 that every problem has. It holds the streaming and the reflections
# that no parameter changes.
CONSTANT_TERM = 0


@dataclass(frozen=True)
class TermCollision:
    """A collision s(x) C within an operator term."""

    dg_coefficients: Floats  # Of s, as `CrossSection.of` takes them.
    section: CrossSection  # Multiplication by s.
    transfer_matrix: TransferMatrix  # C


@dataclass
class OperatorTerm:
    """θ_q A_q, where A_q is a sum of collisions, or else of streams."""

    theta: Expression
    kind: str  # "streaming", "reflection", or the kind of a reaction. Users see these.
    collisions: list[TermCollision] = field(default_factory=list)
    streams: list[Stream] = field(default_factory=list)


class AffineOperator:
    """A(μ) = Σ θ_q(μ) A_q, with the streams' terms first and the collisions' terms after them.

    `expand` gives the terms of a field, and may be collective, as construction then is too.
    """

    def __init__(self, discrete_problem: DiscreteProblem, expand: Expansion) -> None:
        self.space = discrete_problem.space
        self.pairs = discrete_problem.pairs
        self.terms = _stream_terms(discrete_problem) + _collision_terms(discrete_problem, expand)
        # A slab's faces do not grow with its sizes, so its streaming never varies.
        self.streaming_varies = self.space.mesh.dimension > 1 and _has_stretched_faces(self.terms)

        self._term_media = []
        for term in self.terms:
            collisions = [(entry.section, entry.transfer_matrix) for entry in term.collisions]
            self._term_media.append(Medium(self.space, self.pairs, collisions))

    @cached_property
    def norms(self) -> Floats:
        """(terms,): at least each ‖A_q‖, by the triangle inequality."""
        matrix_norms: dict[TransferMatrix, float] = {}  # Many collisions share a matrix.
        norms = np.zeros(len(self.terms))
        for index, term in enumerate(self.terms):
            for collision in term.collisions:
                matrix = collision.transfer_matrix
                if matrix not in matrix_norms:
                    matrix_norms[matrix] = matrix.norm_bound(self.space, self.pairs)
            of_collisions = sum(
                collision.section.norm_bound() * matrix_norms[collision.transfer_matrix]
                for collision in term.collisions
            )
            of_streams = sum(stream.norm_bound(self.space) for stream in term.streams)
            norms[index] = of_collisions + of_streams
        return norms

    @cached_property
    def is_constant(self) -> NDArray[np.bool_]:
        """(terms,): whether its θ is 1. Every other θ depends on the parameters."""
        return np.array([not term.theta.names for term in self.terms])

    def term(self, index: int, is_adjoint: bool) -> "Combination":
        """A_q, or its transpose, for q = `index`."""
        medium = self._term_media[index]
        streams = [(1.0, stream) for stream in self.terms[index].streams]
        return Combination(medium.transposed if is_adjoint else medium, streams)

    def combination(self, thetas: Floats, is_adjoint: bool) -> "Combination":
        """Σ θ_q A_q, or its transpose, for any (terms,) values of the θ's."""
        collisions = []
        streams = []
        for theta, term in zip(thetas.tolist(), self.terms, strict=True):
            if theta:
                collisions += [(theta, c.section, c.transfer_matrix) for c in term.collisions]
                streams += [(theta, stream) for stream in term.streams]
        medium = Medium.sum(self.space, self.pairs, collisions)
        return Combination(medium.transposed if is_adjoint else medium, streams)

    def medium(self, space: PhaseSpace, thetas: Floats) -> Medium:
        """The collisions and reflections of Σ θ_q A_q, for any (terms,) values of the θ's.

        A medium cannot hold stretched faces. So it stands for the whole operator only if the
        streaming does not vary, and otherwise only its collisions are right.
        """
        collisions = []
        reflections = []
        for theta, term in zip(thetas, self.terms, strict=True):
            for collision in term.collisions:
                collisions.append((theta, collision.section, collision.transfer_matrix))
            for stream in term.streams:
                for side, reflection in stream.reflections.items():
                    reflections.append((theta, side, reflection))
        return Medium.sum(space, self.pairs, collisions, reflections)


class Combination(NamedTuple):
    """A sum of multiples of terms, ready to be applied."""

    medium: Medium  # Its collisions.
    streams: list[tuple[float, Stream]]  # Each with its factor.

    def apply(
        self,
        part: PhaseSpace,
        flux: Floats,
        sums: FluxSums,
        out: Floats,
        source: Floats | None = None,
    ) -> Floats:
        """Its image of a flux in the directions of `part`, with arguments as `Medium.collide`."""
        if self.medium.collisions or source is not None:
            self.medium.collide(part, flux, sums, source, out)
        else:
            out.fill(0)
        for factor, stream in self.streams:
            stream.add(part, factor, flux, sums, out)
        return out


def _has_stretched_faces(terms: list[OperatorTerm]) -> bool:
    """Whether a stream acts on only some cells, or the derivative itself has a θ."""
    for term in terms:
        for stream in term.streams:
            if stream.mask is not None or (stream.differentiates and term.theta != ONE):
                return True
    return False


class _StreamKey(NamedTuple):
    """Streams with the same key share a term."""

    kind: str
    theta: Expression
    side: Side | None = None  # Each side's varying reflection has a term of its own.


def _stream_terms(discrete_problem: DiscreteProblem) -> list[OperatorTerm]:
    """The terms of the streaming and the reflections, of which `CONSTANT_TERM` is the first.

    Along an axis both scale with the area of the faces across it. So each gives one stream for
    each class of cells whose faces have the same stretch.
    """
    terms = {_StreamKey("streaming", ONE): OperatorTerm(ONE, "streaming")}
    for axis in range(discrete_problem.space.mesh.dimension):
        # The derivative itself, which reflects nothing, and then the reflections at the two ends.
        pieces: list[tuple[Expression, dict[Side, Reflection]]] = [(ONE, {})]
        for theta, side, reflection in discrete_problem.reflections:
            if side.axis == axis:
                pieces.append((theta, {side: reflection}))

        face_classes = discrete_problem.stretches.classes(axis)
        for stretch, is_in_class in face_classes:
            for piece_theta, reflections in pieces:
                factor, theta = coefficient(multiply(piece_theta, stretch))
                if piece_theta == ONE:
                    key = _StreamKey("streaming", theta)
                else:
                    (side,) = reflections
                    key = _StreamKey("reflection", theta, side)

                is_uniform = len(face_classes) == 1 and factor == 1
                mask = None if is_uniform else factor * is_in_class
                differentiates = not reflections
                term = terms.setdefault(key, OperatorTerm(theta, key.kind))
                term.streams.append(Stream(axis, differentiates, reflections, mask))
    return list(terms.values())


def _collision_terms(discrete_problem: DiscreteProblem, expand: Expansion) -> list[OperatorTerm]:
    """One term for each kind of reaction and each distinct θ.

    A reaction is a field times its transfer matrices, and both are sums of terms. Each pair of
    those gives a collision for each class of cells with the same stretch. Two θ's that differ by a
    constant factor count as one, and the factor goes into the cross section.
    """
    mesh = discrete_problem.space.mesh
    thetas_by_kind: dict[str, DistinctThetas] = defaultdict(DistinctThetas)
    terms: dict[tuple[str, int], OperatorTerm] = {}
    for reaction in discrete_problem.reactions:
        kind = reaction.reaction.kind
        distinct = thetas_by_kind[kind]
        for field_term in expand(reaction.field):
            for stretch, shape in discrete_problem.stretches.split(field_term.dg_coefficients):
                for matrix_theta, transfer_matrix in reaction.transfer_matrices:
                    index, factor = distinct.find(multiply(field_term.theta, stretch, matrix_theta))
                    dg_coefficients = factor * shape
                    section = CrossSection.of(mesh, dg_coefficients)
                    collision = TermCollision(dg_coefficients, section, transfer_matrix)
                    term = terms.setdefault(
                        (kind, index), OperatorTerm(distinct.thetas[index], kind)
                    )
                    term.collisions.append(collision)
    return list(terms.values())


def load_terms(
    discrete_problem: DiscreteProblem, expand: Expansion
) -> tuple[list[Expression], list[Load]]:
    """The θ_p and the b_p of the load b(μ) = Σ θ_p(μ) b_p. Collective if `expand` is.

    Fixed sources whose θ's differ only by a constant factor become one term. A volume source
    scales with the volume of its cells, and an inflow with the area of its faces.
    """
    space = discrete_problem.space
    stretches = discrete_problem.stretches
    distinct = DistinctThetas()
    summands: dict[int, list[tuple[float, Load]]] = defaultdict(list)
    for source in discrete_problem.sources:
        side = source.fixed_source.side
        for field_term in expand(source.field):
            if side is None:
                pieces = stretches.split(field_term.dg_coefficients)
            else:
                cells = space.mesh.side_cells(side)
                pieces = stretches.split_faces(field_term.dg_coefficients, side.axis, cells)
            for stretch, dg_coefficients in pieces:
                index, factor = distinct.find(multiply(field_term.theta, source.theta, stretch))
                summands[index].append((factor, source.load(space, dg_coefficients)))
    return distinct.thetas, [Load.sum(loads) for loads in summands.values()]
