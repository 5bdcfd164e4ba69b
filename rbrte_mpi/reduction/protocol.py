"""What the reduction asks of a full model.

The full model is a linear system whose matrix and load (its right-hand side) are affine in scalar
functions θ of the parameters μ:

    A(μ) f = b(μ),    A(μ) = Σ_q θ_q(μ) A_q,    b(μ) = Σ_p θ_p(μ) b_p.

Each part of the reduction asks for no more than it uses:

    SnapshotModel      the factorisation of the snapshots, and their products
    GreedyModel        the greedy loops
    CertifiableModel   the certificate, which bounds ‖A(μ)⁻¹‖
    CheckableModel     the full solves that error estimates are scaled by

`affine.model.AffineTransport` follows all four, and so does the small dense model in
tests/support/toy_model.py.

A vector is flat, holds this rank's rows only, and is scaled so that its Euclidean norm is the one
in which errors are measured. Snapshots and loads are too many to hold as vectors, so they are made
a `RowBlock` at a time. Every method is collective, but for those that take such a block.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Any, Final, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from rbrte_mpi.arrays import Floats, Integers
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.problem.expressions.tree import Expression

# A solver for one matrix. Its arguments are the load, the relative tolerance, and whether to solve
# with the transpose.
Inverse = Callable[[Floats, float, bool], Floats]
# A matrix, as its action on a vector.
Operator = Callable[[Floats], Floats]
T = TypeVar("T")


class Primal(Enum):
    """The type of `PRIMAL`."""

    PRIMAL = "primal"


# A solve is either of the adjoint equation, for the output with some index, or of A f = b itself.
PRIMAL: Final = Primal.PRIMAL
OutputOrPrimal = int | Primal


@dataclass(frozen=True)
class Zone:
    """A subspace on which every varying term maps a vector to a combination of a few columns.

    The zones are orthogonal, and together span the whole space. For a vector f, column 0 of a zone
    is f's own part in it, and the part of A_q f in it is Σ_k mix[q, k] · (column k). Where the
    cross sections are uniform, each A_q only multiplies f by a number, and one column is enough.
    Terms whose θ is constant need no columns, and have zeros in `mix`.
    """

    mix: Floats  # (operator terms, columns)
    measure: int = 0  # Its place in `SnapshotModel.measure_thetas`.

    @property
    def width(self) -> int:
        """The number of its columns."""
        return self.mix.shape[1]


class RowBlock(Protocol):
    """Some of this rank's rows, which can be made of any snapshot without the others."""

    @property
    def rows(self) -> Sequence[int]:
        """How many of them each zone has."""


class Thetas(NamedTuple):
    """The θ's of all terms of an equation, at one point."""

    operator: Floats
    load: Floats


class SolveRequest(NamedTuple):
    """The primal equation, or the adjoint equation of an output, at a point."""

    point: Floats
    output: OutputOrPrimal

    @property
    def is_adjoint(self) -> bool:
        return self.output is not PRIMAL


@dataclass(frozen=True)
class SolvedState:
    """What a full solve leaves, short of the solution vector itself."""

    # The iteration state: far shorter than the vector, which follows from it at a small part of
    # the solve's cost. It is whole, and the same, on every rank.
    state: Floats
    error: float = 0.0  # An estimate of the solver error, relative to the solution's norm.
    sweeps: int = 0


class ConstantImage(NamedTuple):
    """A block's share of what is learnt from applying the constant terms A_c to a snapshot f."""

    residual_square: float  # Of ‖b − A f‖², at the snapshot's own point.
    shared: Floats  # See `Snapshot.constant_image`.
    load_products: Floats  # Of an adjoint snapshot, its product with each primal load term.


class Snapshot(Protocol):
    """A solution of the full model, with the solve that it came from."""

    request: SolveRequest
    solved: SolvedState
    # A few local magnitudes, the same on all ranks, such that |u|ᵀ |A_q| |v| is at most
    # ‖A_q‖ profile(u) · profile(v). They serve to bound the round-off in uᵀ A_q v.
    profile: Floats
    shared: Floats  # Some coordinates that all ranks know. See `constant_image`.
    # Of a primal snapshot: each output term's ℓᵀf, and its magnitude if nothing in it cancelled.
    outputs: tuple[Floats, Floats] | None

    def split(self, block: RowBlock, columns: Sequence[Floats]) -> None:
        """Write a block of it into `columns`, which has a (count, rows) array for each zone.

        The zone's own columns come first, and then one for each weighed copy.
        """

    def constant_image(
        self, block: RowBlock, thetas: Thetas, parts: Sequence[Floats] | None
    ) -> ConstantImage:
        """Apply the constant terms in a block, and write the image into any `parts`, by zone.

        For a snapshot z of the other equation, the block's share of zᵀ A_c f is the product of
        those parts with z's own, plus that of the two members `shared`.
        """


class LoadTerm(Protocol):
    """One b_p."""

    profile: Floats  # As a snapshot's.
    squares_by_zone: Floats  # The square of its norm in each.

    def split(self, block: RowBlock, parts: Sequence[Floats | None]) -> None:
        """Write a block of it into its part, (rows,), in each zone that has one."""


class Equation(Protocol):
    """The primal equation A(μ) f = b(μ), or the adjoint equation A(μ)ᵀ z = ℓ(μ).

    The adjoint's load terms are the terms of all outputs, and a request says whose terms count.
    Both have the same zones, in which the adjoint's columns are images under the transposes.
    """

    def load(self, term: int) -> LoadTerm: ...

    def solve(
        self, request: SolveRequest, start: Floats | None, is_certified: bool = False
    ) -> SolvedState:
        """Solve, from a guess of the iteration state if there is one.

        Where ‖A⁻¹‖ `is_certified` to be bounded, the system need not be tested for criticality.
        """

    def snapshot(
        self, request: SolveRequest, solved: SolvedState, copy_powers: Sequence[float] = ()
    ) -> Snapshot:
        """The solution of an earlier `solve`, with a weighed copy Mᵖ f for each power p.

        uᵀ M v is the inner product called "euclidean".
        """


class EnergyForm(Protocol):
    """The operator in the form that the bound by energy needs; see docs/error-bound.md.

        A(μ) = D + Σ_p w_p(μ) L_p R_p,    (A v, v) ≥ Σ_p w_p ‖R_p v‖².

    The L_p R_p are called parts, and the w_p their weights. A semidefinite part has L_p = R_pᵀ.
    In that inequality the product may weigh its second vector by at most 1.
    If there are `Beams`, A stands for one of the two diagonal blocks.
    """

    weights: Floats  # (parts, operator terms): w = weights @ θ. It is non-negative in the box.
    part_norms: Floats  # (parts,): at least ‖L_p‖².
    # (parts,): κ, with (Aᵀ v, v) ≥ Σ_p w_p ‖L_pᵀ v‖² / κ_p. It is 1 for a semidefinite part.
    adjoint_factors: Floats
    coercivity: Floats  # (rows, parts): ‖A v‖ ≥ min(coercivity @ w) ‖v‖.
    is_weighted: bool  # Whether that product has weights.
    has_fixed_streaming: bool  # Whether D is constant. If it is not, only the coercivity is of use.

    def combination(self, factors: Floats) -> Operator:
        """Σ_p factors[p] L_p L_pᵀ, or a semidefinite operator that is at least that."""

    def inverse(self, weights: Floats) -> Inverse:
        """The solver of A for these w, good until another is asked for or anything is solved."""


class Beams(NamedTuple):
    """Rows that give to the others, through an operator N, and take nothing back."""

    form: EnergyForm  # Of their own block A_b.
    norms: Floats  # (operator terms,): ‖N‖ ≤ |θ| @ norms.
    # (rows, operator terms). With n = |θ| @ a row, ‖N v‖² ≤ (A_b v, v) Σ n² / w over the rows.
    losses: Floats
    loss_parts: Integers  # (rows,): 1 + the part whose weight is that w, or 0 for a weight of 1.


class EnergyForms(NamedTuple):
    diffuse: EnergyForm  # Of all rows but the beams.
    beams: Beams | None = None


@dataclass(frozen=True)
class OutputTerms:
    """The outputs, each of which is a sum of terms θ(μ) ℓᵀf, and perhaps an offset."""

    names: tuple[str, ...]
    owners: Integers  # For each term, the output that it belongs to; in rising order.
    thetas: Sequence[Expression]  # For each term.
    norms: Floats  # For each term, ‖ℓ‖.
    is_exact: Any  # For each output, whether its terms are exact, so that it can be bounded.
    offsets: Sequence[Expression] = ()  # For each output, if any has one: a part without f.

    def add_up(self, by_term: Floats) -> Floats:
        """Sum each output's terms along the last axis, from (..., terms) to (..., outputs)."""
        if len(self.owners) == len(self.names):
            return by_term
        first_terms = np.flatnonzero(np.diff(self.owners, prepend=-1))
        return np.add.reduceat(by_term, first_terms, axis=-1)


class HasOperatorTerms(Protocol):
    """The terms of A(μ). Term 0 has θ = 1."""

    communicator: Communicator
    operator_thetas: Sequence[Expression]
    operator_norms: Floats  # For each term, at least ‖A_q‖.


class SharesJobs(Protocol):
    """A model that can run independent solves side by side, on teams of its ranks."""

    teams: int  # How many jobs `share` runs at once.

    def keep(self, array: Floats) -> Floats:
        """An array that is the same on all ranks, now held only once for each node."""

    def share(
        self, jobs: Sequence[Callable[[Self], T]], receive: Callable[[T], T] | None = None
    ) -> list[T]:
        """Run the jobs, and give every rank all their results, each passed through `receive`.

        A job is called with this model, or with a copy of it on one team. So it must use only the
        model that it is given for anything collective, and must not return a distributed vector.
        """


class SnapshotModel(HasOperatorTerms, Protocol):
    """What the factorisation of the snapshots, and their products, need."""

    load_thetas: Sequence[Expression]
    # Where sizes are parameters, vectors live on the reference mesh. The square of the true norm is
    # then a sum over the zones, each weighted with the θ that its `Zone.measure` names.
    measure_thetas: Sequence[Expression]

    @property
    def primal(self) -> Equation: ...

    @property
    def adjoint(self) -> Equation: ...

    @property
    def zones(self) -> Sequence[Zone]: ...

    def row_blocks(self, most_rows: float) -> Sequence[RowBlock]:
        """This rank's rows, in blocks that are no larger if they can help it. Not collective."""


class GreedyModel(SnapshotModel, SharesJobs, Protocol):
    """What the greedy loops need besides: the outputs, and how far the full model can be off."""

    output_terms: OutputTerms
    term_error: float  # Relative, of the terms against the true problem's; 0 if they are exact.
    solver_error: float  # What a solve may leave, relative to the solution's norm.
    output_error: float  # What a solve may leave in an output, relative to that output.


class CertifiableModel(HasOperatorTerms, SharesJobs, Protocol):
    """What the certificate needs: solves with any θ, and the structure of the terms."""

    # How many of its jobs to `share` at once. Each holds whole vectors, and so needs many ranks.
    teams_for_vectors: int

    @property
    def no_bound_reason(self) -> str:
        """Why there can be no bound, such as interpolated terms; empty if there may be one."""

    def random_vector(self) -> Floats:
        """Entries that are uniform on intervals of length 1, the same on any number of ranks."""

    def inverse(self, thetas: Floats) -> Inverse:
        """The solver of Σ θ_q A_q, good until another is asked for or anything is solved."""

    def energy_forms(self) -> EnergyForms | None:
        """None if the operator has no such form."""

    def envelope(self, spreads: Floats) -> tuple[Operator, Operator] | None:
        """L Lᵀ and RᵀR, such that Σ t_q A_q = L K R with ‖K‖ ≤ 1 whenever all |t_q| ≤ spreads[q].

        None if some varying term has no such factors.
        """


class CheckableModel(SharesJobs, Protocol):
    """What the checks of the error estimates need: solutions that owe nothing to the terms."""

    def true_outputs(self, point: Floats) -> tuple[SolvedState, Floats]:
        """A solve of the true problem, and its outputs, each accurate relative to its own value."""
