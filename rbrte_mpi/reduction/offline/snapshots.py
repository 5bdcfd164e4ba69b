"""Factorise one equation's snapshots zone by zone, and build its reduced systems from that.

Snapshot f_i has A(μ_i) f_i = b(μ_i), but for the solver's own residual. So

    A(μ) f_i = b(μ_i) + Σ_q (θ_q(μ) - θ_q(μ_i)) A_q f_i,

in which every constant term, streaming above all, has dropped out. B, the matrix of the loads and
of the images that remain, is block diagonal by zones. A TSQR of each zone's columns therefore
gives its column-pivoted factorisation, and takes one vector of memory for each snapshot.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import scipy.linalg
from scipy.linalg import blas

from rbrte_mpi.arrays import EPSILON, Floats, row_norms
from rbrte_mpi.parallel.tsqr import GrowingTsqr, merged_triangles
from rbrte_mpi.reduction.online.affine_system import AffineSystem, Block
from rbrte_mpi.reduction.online.space import ROUND_OFF, ReducedSpace
from rbrte_mpi.reduction.protocol import Equation, FullModel, Snapshot, Zone

_PENALTY = 2.0


def pivoted_factor(triangle: Floats) -> Floats:
    """R Pᵀ of any matrix with the Gram matrix of `triangle`, less the rows of mere round-off."""
    lengths = row_norms(triangle.T)
    # A zone with few rows, or of low rank, leaves many of round-off. Pivoting them is dear.
    triangle = triangle[~(np.abs(triangle) <= EPSILON / 8 * lengths).all(axis=1)]
    if not len(triangle):
        return triangle
    # With unit columns, what is dropped is negligible for each column and not just the largest.
    upper, order = scipy.linalg.qr(
        triangle / np.where(lengths > 0, lengths, 1), mode="r", pivoting=True, check_finite=False
    )
    rank = int(np.count_nonzero(~(np.abs(upper.diagonal()) <= EPSILON)))
    return upper[:rank, np.argsort(order)] * lengths


def _upper_factor(matrix: Floats) -> Floats:
    """R with a non-negative diagonal."""
    upper = np.asarray(np.linalg.qr(matrix, mode="r"))
    return upper * np.where(upper.diagonal() < 0, -1.0, 1.0)[:, None]


def _divided(matrices: Floats, triangle: Floats) -> Floats:
    """Each matrix times the triangle's inverse."""
    flat = matrices.reshape(-1, len(triangle))
    return blas.dtrsm(1.0, triangle, flat.T, trans_a=1).T.reshape(matrices.shape)


class _ZoneFactor:
    """Each snapshot has the zone's own columns, and then `extra` ones for another inner product."""

    def __init__(self, zone: Zone, snapshots: int, loads: int, extra: int) -> None:
        self.mix, self.measure, self.width = zone.mix, zone.measure, zone.mix.shape[1] + extra
        self.tsqr = GrowingTsqr(zone.rows, snapshots * self.width + loads)
        self.starts: list[int] = []  # Each snapshot's first column.
        self.loads: dict[int, int] = {}  # The column of each load term that is not zero here.
        self.triangle: Floats = np.zeros((0, 0))

    def column(self, index: int) -> Floats:
        """One of the columns of every snapshot, (rows, snapshots), in small coordinates."""
        return self.triangle.take(np.add(self.starts, index % self.width), axis=1)

    def load_columns(self, terms: Sequence[int]) -> Floats:
        columns = np.zeros((len(self.triangle), len(terms)))
        for column, term in zip(columns.T, terms, strict=True):
            column[:] = self.triangle[:, self.loads[term]] if term in self.loads else 0
        return columns

    def images(self, by_term: bool = False) -> tuple[Floats, Floats]:
        """The fewest matrices, (slots, rows, snapshots), that give every term's, and their mix.

        `by_term` asks for one matrix for each term, so that zones can share a block.
        """
        terms, used = self.mix.any(axis=1), self.mix.any(axis=0)
        by_snapshot = np.add.outer(np.arange(len(used)), self.starts)
        columns = np.ascontiguousarray(self.triangle.take(by_snapshot, axis=1).swapaxes(0, 1))
        if by_term or terms.sum() <= used.sum():
            return np.tensordot(self.mix[terms], columns, 1), np.eye(len(terms))[terms]
        return columns[used], self.mix.T[used]


class Snapshots:
    """Call `offer`, and then `accept` or `withdraw`. Those, and `require_loads`, are collective."""

    def __init__(
        self,
        full: FullModel,
        equation: Equation,
        capacity: int,
        load_capacity: int,
        powers: Sequence[float] = (),
    ) -> None:
        """`powers` of `full.weigh` serve the Euclidean product: ½ for its basis, 1 for Galerkin."""
        self._full, self._equation, self._powers = full, equation, powers
        self._zones = [
            _ZoneFactor(zone, capacity + 1, load_capacity, len(powers)) for zone in equation.zones
        ]
        self.load_terms: list[int] = []
        self.unknowns: list[Floats] = []
        self._thetas: list[Floats] = []
        self._load_thetas: list[Floats] = []
        self._slacks: list[float] = []
        self._floors: list[float] = []
        self._space: tuple[Any, Any] = None, None
        self.triangle: Floats = np.zeros((0, 0))  # R, with the column of an offered vector too.
        self.plain_triangle = self.triangle  # The same in the norm in which errors are measured.

    def __len__(self) -> int:
        return len(self.unknowns)

    def _merge(self) -> None:
        triangles = merged_triangles(self._full.communicator, [zone.tsqr for zone in self._zones])
        for zone, triangle in zip(self._zones, triangles, strict=True):
            zone.triangle = triangle

    def require_loads(self, terms: Iterable[int]) -> None:
        for term in (term for term in terms if term not in self.load_terms):
            parts = [np.empty((1, zone.rows)) for zone in self._equation.zones]
            self._equation.split(self._equation.load(term), parts)
            squares = self._full.communicator.sum([np.vdot(part, part) for part in parts])
            for zone, part, square in zip(self._zones, parts, squares, strict=True):
                if square > (4 * EPSILON) ** 2 * squares.sum():
                    zone.loads[term], zone.tsqr.upcoming(1)[:] = zone.tsqr.columns, part
                    zone.tsqr.append(1)
            self.load_terms.append(term)
        self._merge()

    def offer(self, vector: Floats) -> None:
        rooms = [zone.tsqr.upcoming(zone.width) for zone in self._zones]
        extra = len(self._powers)
        self._equation.split(vector, [room[: len(room) - extra] for room in rooms])
        for offset, power in enumerate(self._powers, start=-extra):
            self._equation.split(self._full.weigh(vector, power), [r[offset][None] for r in rooms])
        for zone in self._zones:
            zone.starts.append(zone.tsqr.columns)
            zone.tsqr.append(zone.width)
        self._merge()
        self.triangle = self.plain_triangle = _upper_factor(
            np.vstack([x.column(0) for x in self._zones])
        )
        if extra:
            self.triangle = _upper_factor(np.vstack([x.column(-extra) for x in self._zones]))

    def withdraw(self) -> None:
        for zone in self._zones:
            kept = zone.starts.pop()
            zone.tsqr.truncate(kept)
            zone.triangle = zone.triangle[:kept, :kept]
        self.triangle, self.plain_triangle = self.triangle[:-1, :-1], self.plain_triangle[:-1, :-1]

    def load_parts(self, load_thetas: Floats) -> Floats:
        """The terms of the load, (terms, rows), in small coordinates. Not collective."""
        columns = np.vstack([zone.load_columns(self.load_terms) for zone in self._zones])
        return (columns * load_thetas[self.load_terms]).T

    def slack(self, snapshot: Snapshot, thetas: Floats, load_thetas: Floats) -> float:
        """At least the offered snapshot's own residual, for these θ's of all terms."""
        size = np.abs(thetas) @ self._full.operator_norms * row_norms(self.plain_triangle.T)[-1]
        size = max(size, row_norms(self.load_parts(load_thetas)).sum())  # These may cancel.
        return self._equation.residual_norm(thetas, load_thetas, snapshot.vector) + ROUND_OFF * size

    def accept(self, snapshot: Snapshot, thetas: Floats, load_thetas: Floats, slack: float) -> None:
        self._slacks.append(slack)
        scale = row_norms(self.triangle.T)[-1] / row_norms(self.plain_triangle.T)[-1]
        self._floors.append(scale * slack / (np.abs(thetas) @ self._full.operator_norms))
        # Snapshots may be dependent but for their errors, so the basis is orthonormal only above.
        self._basis_triangle = _upper_factor(np.vstack([self.triangle, np.diag(self._floors)]))
        self._thetas.append(thetas)
        self._load_thetas.append(load_thetas)
        self.unknowns.append(snapshot.seed.state)

    def distances(self, weights: Floats) -> Floats:
        """From the offered vector to F λ, for each row of (count, snapshots) weights."""
        return row_norms(weights @ self.plain_triangle[:, :-1].T - self.plain_triangle[:, -1])

    def _block(self, loads: Floats, images: Floats, mix: Floats, triangle: Floats) -> Block:
        """From the (rows, terms) loads and the images of the snapshots, to those of the basis."""
        own_weights = mix @ np.transpose(self._thetas)
        constant = loads @ np.transpose(self._load_thetas)[self.load_terms]
        constant -= (images * own_weights[:, None, :]).sum(axis=0)
        matrices = _divided(np.concatenate([constant[None], images]), triangle)
        return Block(np.vstack([np.eye(1, mix.shape[1]), mix]), matrices, loads.T)

    def space(self, typical_thetas: Floats) -> ReducedSpace:
        """Not collective, as all ranks hold the triangles."""
        if self._space[0] != (state := (len(self), len(self.load_terms))):
            self._space = state, self._built_space(typical_thetas)
        return self._space[1]

    def _built_space(self, typical_thetas: Floats) -> ReducedSpace:
        triangle, slacks = self._basis_triangle, np.diag(self._slacks)
        groups: dict[bytes, tuple[Floats, list[Floats]]] = {}
        acting = [zone.mix.any(axis=1) for zone in self._zones]
        alike = Counter(terms.tobytes() for terms in acting)
        for zone, terms in zip(self._zones, acting, strict=True):  # Equal weights share one block.
            images, mix = zone.images(by_term=alike[terms.tobytes()] >= terms.sum() ** 2)
            columns = np.hstack([zone.load_columns(self.load_terms), *images])
            groups.setdefault(mix.tobytes(), (mix, []))[1].append(columns)
        blocks = []
        for mix, parts in groups.values():
            factor = pivoted_factor(np.vstack(parts))
            loads, images = np.hsplit(factor, [len(self.load_terms)])
            images = images.reshape(len(factor), len(mix), len(self)).swapaxes(0, 1)
            blocks += [self._block(loads, images, mix, triangle)] * bool(len(factor))
        # Each snapshot's own residual counts too. Else the least squares would buy a last digit
        # with huge weights on snapshots that nearly cancel.
        penalty = _divided(_PENALTY * slacks[None], triangle)
        blocks.append(
            Block(
                np.eye(1, len(typical_thetas)), penalty, np.zeros((len(self.load_terms), len(self)))
            )
        )
        system, lengths = AffineSystem(blocks, typical_thetas, 1), row_norms(self.plain_triangle.T)
        return ReducedSpace(triangle, system, lengths, np.array(self._slacks))

    def norm_factor(self) -> Floats:
        """Upper triangular, with ‖U c‖ = ‖norm_factor c‖."""
        return _divided(self.plain_triangle, self._basis_triangle)

    def measure_factors(self) -> Floats:
        """(measures, dimension, dimension): like `norm_factor`, for the zones of each measure."""
        parts: list[list[Floats]] = [
            [np.zeros((len(self), len(self)))] for _ in self._full.measure_thetas
        ]
        for zone in self._zones:
            parts[zone.measure].append(zone.column(0))
        return _divided(
            np.array([_upper_factor(np.vstack(part)) for part in parts]), self._basis_triangle
        )

    def galerkin_system(self) -> AffineSystem:
        terms = len(self._thetas[0])
        matrices = np.zeros((terms, len(self), len(self)))
        loads = np.zeros((len(self.load_terms), len(self)))
        for zone in self._zones:
            tests = _divided(zone.column(-1 if self._powers else 0), self._basis_triangle).T
            images, mix = zone.images()
            block = self._block(
                tests @ zone.load_columns(self.load_terms),
                tests @ images,
                mix,
                self._basis_triangle,
            )
            matrices += np.tensordot(block.mix.T, block.matrices, 1)
            loads += block.loads
        return AffineSystem([Block(np.eye(terms), matrices, loads)])
