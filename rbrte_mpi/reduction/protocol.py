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
in which errors are measured. Every method is collective.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Any, Final, Protocol, Self, TypeVar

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

    rows: int  # The length of a column on this rank.
    mix: Floats  # (operator terms, columns)
    measure: int = 0  # Its place in `SnapshotModel.measure_thetas`.


@dataclass(frozen=True)
class SolvedState:
    """What a full solve leaves, short of the solution vector itself."""

    # The iteration state: far shorter than the vector, which follows from it by
    # `Equation.regenerate`. It is whole, and the same, on every rank.
    state: Floats
    error: float = 0.0  # An estimate of the solver error, relative to the solution's norm.
    sweeps: int = 0


@dataclass(frozen=True)
class Snapshot:
    """A solution of the full model, with the solve that it came from."""

    vector: Floats
    solved: SolvedState


class Equation(Protocol):
    """The primal equation A(μ) f = b(μ), or the adjoint equation A(μ)ᵀ z = ℓ(μ).

    The adjoint's load terms are the terms of all outputs, and the argument `output` says whose
    terms count. For the primal equation that argument is `PRIMAL`.
    """

    @property
    def zones(self) -> Sequence[Zone]: ...

    def split(self, vector: Floats, columns: Sequence[Floats]) -> None:
        """Write the vector's columns into `columns`, which has a (count, rows) array for each zone.

        The count is either that of all the zone's columns, or 1 for the vector's own part alone.
        """

    def apply(self, term: int, vector: Floats) -> Floats:
        """A_q times the vector, or A_qᵀ times it in the adjoint equation."""

    def load(self, term: int) -> Floats:
        """One term of the load, as a vector."""

    def residual_norm(self, thetas: Floats, load_thetas: Floats, vector: Floats) -> float:
        """‖Σ θ_p b_p − Σ θ_q A_q vector‖."""

    def solve(self, point: Floats, output: OutputOrPrimal, start: Floats | None) -> SolvedState:
        """Solve at a parameter point, from a guess of the iteration state if there is one."""

    def regenerate(self, point: Floats, output: OutputOrPrimal, state: Floats) -> Floats:
        """The solution vector of an earlier `solve`, at a small part of its cost."""


class EnergyForm(Protocol):
    """The operator in the form that the bound by energy needs; see docs/error-bound.md.

        A(μ) = A₀ + N,    A₀ = D + Σ_p w_p(μ) L_p R_p,    (A₀ v, v) ≥ Σ_p w_p ‖R_p v‖².

    The L_p R_p are called parts, and the w_p their weights. A semidefinite part has L_p = R_pᵀ.
    N passes one way only, as from a beam to the scattered flux, so that (A₀⁻¹ N)² = 0.
    """

    weights: Floats  # (parts, operator terms): w = weights @ θ. It is non-negative in the box.
    part_norms: Floats  # (parts,): at least ‖L_p‖².
    coercivity: Floats  # (rows, parts): (A₀ v, v) ≥ min(coercivity @ w) ‖v‖².
    one_way_norms: Floats  # (operator terms,): ‖N‖ ≤ |θ| @ one_way_norms.
    # (1 + parts, operator terms): ‖N v‖ ≤ Σ_p (|θ| @ row p) ‖R_p v‖, with a first part of weight 1.
    one_way_parts: Floats
    has_fixed_streaming: bool  # Whether D is constant. If it is not, only the coercivity is of use.

    def combination(self, factors: Floats) -> Operator:
        """Σ_p factors[p] L_p L_pᵀ, or a semidefinite operator that is at least that."""

    def inverse(self, weights: Floats) -> Inverse:
        """The solver of A₀ for these w, good until another is asked for or anything is solved."""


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

    def share(self, jobs: Sequence[Callable[[Self], T]]) -> list[T]:
        """Run the jobs, and give every rank all their results.

        A job is called with this model, or with a copy of it on one team. So it must use only the
        model that it is given for anything collective, and must not return a distributed vector.
        """


class SnapshotModel(HasOperatorTerms, Protocol):
    """What the factorisation of the snapshots, and their products, need."""

    size: int  # The length of a vector on this rank.
    load_thetas: Sequence[Expression]
    # Where sizes are parameters, vectors live on the reference mesh. The square of the true norm is
    # then a sum over the zones, each weighted with the θ that its `Zone.measure` names.
    measure_thetas: Sequence[Expression]

    @property
    def primal(self) -> Equation: ...

    @property
    def adjoint(self) -> Equation: ...

    def weigh(self, vector: Floats, power: float) -> Floats:
        """Mᵖᵒʷᵉʳ times the vector, where uᵀ M v is the inner product called "euclidean"."""

    def profile(self, vector: Floats) -> Floats:
        """A few local magnitudes, such that |u|ᵀ |A_q| |v| ≤ ‖A_q‖ profile(u) · profile(v).

        They are the same on all ranks, and serve to bound the round-off in uᵀ A_q v.
        """


class GreedyModel(SnapshotModel, SharesJobs, Protocol):
    """What the greedy loops need besides: the outputs, and how far the full model can be off."""

    output_terms: OutputTerms
    term_error: float  # Relative, of the terms against the true problem's; 0 if they are exact.
    solver_error: float  # What a solve may leave, relative to the solution's norm.
    output_error: float  # What a solve may leave in an output, relative to that output.

    def outputs(self, vector: Floats) -> tuple[Floats, Floats]:
        """For each output term, ℓᵀ vector, and its magnitude if nothing in that sum cancelled."""


class CertifiableModel(HasOperatorTerms, SharesJobs, Protocol):
    """What the certificate needs: solves with any θ, and the structure of the terms."""

    @property
    def no_bound_reason(self) -> str:
        """Why there can be no bound, such as interpolated terms; empty if there may be one."""

    def random_vector(self) -> Floats:
        """A start for Lanczos that is the same on any number of ranks."""

    def inverse(self, thetas: Floats) -> Inverse:
        """The solver of Σ θ_q A_q, good until another is asked for or anything is solved."""

    def energy_form(self) -> EnergyForm | None:
        """None if the operator has no such form."""

    def envelope(self, spreads: Floats) -> tuple[Operator, Operator] | None:
        """L Lᵀ and RᵀR, such that Σ t_q A_q = L K R with ‖K‖ ≤ 1 whenever all |t_q| ≤ spreads[q].

        None if some varying term has no such factors.
        """


class CheckableModel(SharesJobs, Protocol):
    """What the checks of the error estimates need: solutions that owe nothing to the terms."""

    @property
    def primal(self) -> Equation: ...

    def true_outputs(self, point: Floats) -> tuple[SolvedState, Floats]:
        """A solve of the true problem, and its outputs, each accurate relative to its own value."""
