"""Build one equation's reduced systems from the factors of its snapshots in each zone.

Matsuda, Chen, Cheng and Li (see the README) take a column-pivoted QR factorisation of B, the matrix
of all loads b_p and all images A_q u_i of the basis. Every residual is B times a short vector, so
its norm follows from R alone, without the loss of half the digits that BᵀB would bring. B has a
column for each term and snapshot.

Here the same R takes about one long column for each snapshot. Snapshot f_i has
A(μ_i) f_i = b(μ_i), but for its own small residual. So

    A(μ) f_i = b(μ_i) + Σ_q (θ_q(μ) − θ_q(μ_i)) A_q f_i,

in which every constant term, streaming above all, has dropped out. In each `Zone`, the images that
remain are combinations of a few columns, often of f_i alone. A TSQR of each zone's columns
therefore gives B in *small coordinates*: those of an orthonormal basis of the columns themselves,
which keep every length and angle. The pivoted factorisation is then taken of that small matrix.

The basis U is never formed. With the snapshots F = U R, whatever is wanted of U is computed for F
and multiplied by R⁻¹. That R is regularised, so that snapshots which are dependent but for their
errors do no harm; see `Snapshots.accept`.
"""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import scipy.linalg
from scipy.linalg import blas

from rbrte_mpi.arrays import EPSILON, Floats, row_norms
from rbrte_mpi.problem.schema import TrainingTable
from rbrte_mpi.reduction.offline.streaming_tsqr import Factorised, Job
from rbrte_mpi.reduction.offline.zone_factor import Images, ZoneFactor
from rbrte_mpi.reduction.online.affine_system import AffineSystem
from rbrte_mpi.reduction.online.block import Block
from rbrte_mpi.reduction.online.space import ROUND_OFF, ReducedSpace
from rbrte_mpi.reduction.protocol import LoadTerm, Snapshot, SnapshotModel, Thetas

# The error bound adds Σ |λ_i| ρ_i to the residual, for the snapshots' weights λ_i and own residuals
# ρ_i. The least squares stands in for that sum with this factor times the 2-norm of the λ_i ρ_i,
# which is smaller than the sum. The two agree if four of those terms are alike and the rest small.
# The factor affects how sharp the bound is, and never whether it holds.
_PENALTY = 2.0
# A row with no entry above this share of its column's length changes no digit of any residual.
_NEGLIGIBLE_ENTRY = EPSILON / 8

# Our vectors are scaled so that their plain product uᵀ v is the L2 one, in which errors are
# measured. The "euclidean" inner product is that of the unscaled DG coefficients, so for our
# vectors it is uᵀ M v with a diagonal M. With it, each snapshot has weighed copies: M^½ f, whose QR
# factorisation makes the basis orthonormal, and for Galerkin M f, to test the equation with.
_COPY_POWERS = (0.5, 1.0)
_ORTHONORMAL_COPY = 0
_TEST_COPY = 1


def copy_powers(settings: TrainingTable) -> Sequence[float]:
    """Those of M in a primal snapshot's weighed copies."""
    if settings.inner_product != "euclidean":
        return ()
    return _COPY_POWERS if settings.method.startswith("g") else _COPY_POWERS[:_TEST_COPY]


def pivoted_factor(triangle: Floats) -> Floats:
    """R Pᵀ of a column-pivoted QR factorisation, without the rows that are mere round-off.

    The result has the columns of `triangle`, with their lengths and angles, in as few rows as their
    numerical rank. Any matrix will do for `triangle`.
    """
    lengths = row_norms(triangle.T)
    # A zone with few rows, or of low rank, leaves many rows of round-off. Pivoting them is dear.
    # The tests are negated, here and below, so that a NaN is kept and shows in the result.
    is_round_off = (np.abs(triangle) <= _NEGLIGIBLE_ENTRY * lengths).all(axis=1)
    triangle = triangle[~is_round_off]
    if not len(triangle):
        return triangle
    # With unit columns, what is dropped is negligible for each column and not just the largest.
    unit_columns = triangle / np.where(lengths > 0, lengths, 1)
    upper, order = scipy.linalg.qr(unit_columns, mode="r", pivoting=True, check_finite=False)
    is_negligible = np.abs(upper.diagonal()) <= EPSILON
    rank = int(np.count_nonzero(~is_negligible))
    return upper[:rank, np.argsort(order)] * lengths


def _stacked_triangle(parts: list[Floats]) -> Floats:
    """R of the matrices stacked on each other, with a non-negative diagonal."""
    upper = np.asarray(np.linalg.qr(np.vstack(parts), mode="r"))
    signs = np.where(upper.diagonal() < 0, -1.0, 1.0)
    return upper * signs[:, None]


class Snapshots:
    """The snapshots of one equation: those that are accepted, and after them any on offer.

    `offer` takes the result of a pass, and `accept` then settles which of the new ones stay.
    Nothing here is collective, as every rank holds all the triangles.

    Attributes:
        accepted: The snapshots of the basis.
        loads: The load terms in the factorisation, by number, in the order they came.
        residuals: For the accepted and the offered, at least ‖b − A f‖ at their own points.
        triangle: R of the accepted and the offered, in the basis's inner product.
    """

    def __init__(self, full: SnapshotModel, powers: Sequence[float] = ()) -> None:
        """`powers` are as `copy_powers` gives them."""
        self._full = full
        self._is_euclidean = bool(powers)
        self.copy_powers = powers
        self.accepted: list[Snapshot] = []
        self.loads: dict[int, LoadTerm] = {}
        self.residuals: list[float] = []
        self._offered: list[Snapshot] = []
        self._thetas: list[Thetas] = []  # Of each, at its own point.
        self._zones: list[ZoneFactor] = []
        self.triangle: Floats = np.zeros((0, 0))
        # R in L2, where errors are measured. It differs only if the product is "euclidean".
        self._l2_triangle = self.triangle
        # `triangle` of the accepted alone, with their noise: the R of F = U R.
        self._regularised_triangle = self.triangle
        self._space: ReducedSpace | None = None  # None whenever it has to be built again.

    def __len__(self) -> int:
        return len(self.accepted)

    @property
    def load_terms(self) -> list[int]:
        return list(self.loads)

    def offer(self, job: Job, factorised: Factorised) -> None:
        """Take the result of a pass over this basis's columns, and any more."""
        if job.columns.loads.keys() != self.loads.keys():
            self._space = None
        self.loads = job.columns.loads
        self._zones = factorised.zones
        self._offered = list(job.columns.snapshots[len(self) :])
        if not self._offered:
            return
        self._set_triangles()
        lengths = row_norms(self._l2_triangle.T)[len(self) :]
        squares = factorised.measured.residual_squares
        for thetas, length, square in zip(job.new_thetas, lengths, squares, strict=False):
            # The round-off in what cancelled to give the residual is added. The load's terms may
            # cancel each other, and then be larger than the image.
            image_magnitude = self._operator_norm(thetas) * length
            load_magnitude = row_norms(self.load_parts(thetas.load)).sum()
            self.residuals.append(square**0.5 + ROUND_OFF * max(image_magnitude, load_magnitude))
            self._thetas.append(thetas)

    def _set_triangles(self) -> None:
        self._l2_triangle = _stacked_triangle([zone.snapshots() for zone in self._zones])
        if self._is_euclidean:
            weighed = [zone.weighed_snapshots(_ORTHONORMAL_COPY) for zone in self._zones]
            self.triangle = _stacked_triangle(weighed)
        else:
            self.triangle = self._l2_triangle

    def triangle_of(self, numbers: list[int]) -> Floats:
        """`triangle` of some of the accepted and offered snapshots, in rising order."""
        count = len(numbers)
        if numbers[-1] == count - 1:
            return self.triangle[:count, :count]
        return _stacked_triangle([self.triangle[:, numbers]])

    def distances(self, number: int, weights: Floats) -> Floats:
        """From a snapshot to F λ, for each row λ of `weights`, which are of the first few."""
        snapshots = self._l2_triangle[:, : weights.shape[1]]
        return row_norms(weights @ snapshots.T - self._l2_triangle[:, number])

    def load_parts(self, load_thetas: Floats) -> Floats:
        """θ_p b_p for each of `load_terms`, (terms, rows), in small coordinates."""
        columns = np.vstack([zone.loads(self.load_terms) for zone in self._zones])
        return (columns * load_thetas[self.load_terms]).T

    def _operator_norm(self, thetas: Thetas) -> float:
        """At least ‖A(μ)‖."""
        return np.abs(thetas.operator) @ self._full.operator_norms

    def accept(self, kept: list[int]) -> None:
        """Keep only these: all that were accepted before, and some on offer, in rising order.

        Snapshots may be dependent but for their errors, and R⁻¹ would then magnify those errors
        without limit. So the basis uses the R of F stacked on a diagonal of the snapshots' noise:
        the least error that their residuals mean. It is orthonormal in the directions that stand
        above that noise, and shorter in the others.
        """
        has_grown = len(kept) > len(self)
        candidates = [*self.accepted, *self._offered]
        self.accepted = [candidates[number] for number in kept]
        self.residuals = [self.residuals[number] for number in kept]
        self._thetas = [self._thetas[number] for number in kept]
        self._offered = []
        if len(kept) < len(candidates):
            self._zones = [zone.of_snapshots(kept) for zone in self._zones]
            self._set_triangles()
        if not has_grown:
            return
        to_basis_norm = row_norms(self.triangle.T) / row_norms(self._l2_triangle.T)
        operator_norms = [self._operator_norm(thetas) for thetas in self._thetas]
        noises = to_basis_norm * self.residuals / operator_norms
        self._regularised_triangle = _stacked_triangle([self.triangle, np.diag(noises)])
        self._space = None

    def _for_basis(self, matrices: Floats) -> Floats:
        """Matrices (..., snapshots) times R⁻¹, so that their columns are for U in place of F."""
        rows = matrices.reshape(-1, len(self))
        solved = blas.dtrsm(1.0, self._regularised_triangle, rows.T, trans_a=1)
        return solved.T.reshape(matrices.shape)

    def _block(self, loads: Floats, images: Images) -> Block:
        """Some rows of A(μ) U and b(μ), from those of the loads, (rows, terms), and the images.

        By the formula at the top of this module, the part of A(μ) f_i that does not depend on μ is
        b(μ_i) − Σ_q θ_q(μ_i) A_q f_i. It becomes a first slot, with the θ = 1 of operator term 0.
        """
        operator_thetas = np.transpose([thetas.operator for thetas in self._thetas])
        load_thetas = np.transpose([thetas.load for thetas in self._thetas])
        slot_weights = images.mix @ operator_thetas  # (slots, snapshots)
        constant = loads @ load_thetas[self.load_terms]
        constant -= (images.matrices * slot_weights[:, None, :]).sum(axis=0)

        matrices = self._for_basis(np.concatenate([constant[None], images.matrices]))
        only_term_0 = np.eye(1, images.mix.shape[1])
        return Block(np.vstack([only_term_0, images.mix]), matrices, loads.T)

    def space(self, typical_thetas: Floats) -> ReducedSpace:
        """The basis with its least-squares system. It is the same object until either changes."""
        if self._space is None:
            residuals = np.array(self.residuals)
            blocks = [*self._residual_blocks(), self._penalty_block(residuals)]
            system = AffineSystem(blocks, typical_thetas, penalties=1)
            lengths = row_norms(self._l2_triangle.T)
            self._space = ReducedSpace(self._regularised_triangle, system, lengths, residuals)
        return self._space

    def _residual_blocks(self) -> list[Block]:
        """The rows of the residual, with a block for all the zones that have the same mix.

        A *mix* is the matrix that turns the θ's into the factors of a block's slots. A prediction
        pays for each row of each slot. For m snapshots, a zone on its own has at least one slot of
        m rows, so z zones cost z·m or more. If they have the same t acting terms, they can share a
        block with a slot for each term, whose factorisation leaves at most t·m rows. That costs
        t²·m however many they are, so it is chosen where z ≥ t².
        """
        zones_with_terms = Counter(zone.acting_terms.tobytes() for zone in self._zones)
        mixes: dict[bytes, Floats] = {}
        columns_by_mix: dict[bytes, list[Floats]] = {}
        for zone in self._zones:
            acting = zone.acting_terms
            images = zone.images(by_term=zones_with_terms[acting.tobytes()] >= acting.sum() ** 2)
            key = images.mix.tobytes()
            mixes.setdefault(key, images.mix)
            columns = np.hstack([zone.loads(self.load_terms), *images.matrices])
            columns_by_mix.setdefault(key, []).append(columns)

        blocks = []
        for key, mix in mixes.items():
            factor = pivoted_factor(np.vstack(columns_by_mix[key]))
            if not len(factor):
                continue  # Neither a load nor a varying term reaches these zones.
            loads, side_by_side = np.hsplit(factor, [len(self.load_terms)])
            matrices = side_by_side.reshape(len(factor), len(mix), len(self)).swapaxes(0, 1)
            blocks.append(self._block(loads, Images(matrices, mix)))
        return blocks

    def _penalty_block(self, snapshot_residuals: Floats) -> Block:
        """Rows that charge each snapshot's weight with that snapshot's own residual.

        Without them the least squares would buy a last digit with huge weights on snapshots that
        nearly cancel, and the true residual would be far above the one that it sees.
        """
        matrices = self._for_basis(_PENALTY * np.diag(snapshot_residuals)[None])
        only_term_0 = np.eye(1, len(self._full.operator_thetas))
        no_loads = np.zeros((len(self.load_terms), len(self)))
        return Block(only_term_0, matrices, no_loads)

    def norm_factor(self) -> Floats:
        """Upper triangular, with ‖U c‖ = ‖norm_factor c‖."""
        return self._for_basis(self._l2_triangle)

    def measure_factors(self) -> Floats:
        """(measures, dimension, dimension): like `norm_factor`, for the zones of each measure."""
        triangles = []
        for measure in range(len(self._full.measure_thetas)):
            parts = [zone.snapshots() for zone in self._zones if zone.zone.measure == measure]
            # The zeros make R square, however few rows the zones have.
            triangles.append(_stacked_triangle([np.zeros((len(self), len(self))), *parts]))
        return self._for_basis(np.array(triangles))

    def galerkin_system(self) -> AffineSystem:
        """Uᵀ A(μ) U c = Uᵀ b(μ) in the basis's inner product, with one matrix for each term."""
        terms = len(self._full.operator_thetas)
        matrices = np.zeros((terms, len(self), len(self)))
        loads = np.zeros((len(self.load_terms), len(self)))
        for zone in self._zones:
            tested = zone.weighed_snapshots(_TEST_COPY) if self._is_euclidean else zone.snapshots()
            tests = self._for_basis(tested).T
            images = zone.images()
            block = self._block(
                tests @ zone.loads(self.load_terms), Images(tests @ images.matrices, images.mix)
            )
            matrices += np.tensordot(block.mix.T, block.matrices, 1)
            loads += block.loads
        return AffineSystem([Block(np.eye(terms), matrices, loads)])
