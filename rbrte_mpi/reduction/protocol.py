"""All that the reduction asks of a full model A(μ) f = b(μ).

Vectors are this rank's rows, flat, and scaled so that the Euclidean norm is the one that matters.
Every method is collective.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np

from rbrte_mpi.arrays import Floats, Integers
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.problem.expressions.tree import Expression

# (vector, relative tolerance, adjoint) to the solution.
Inverse = Callable[[Floats, float, bool], Floats]
Operator = Callable[[Floats], Floats]
T = TypeVar("T")


@dataclass(frozen=True)
class Zone:
    """A subspace on which each varying term maps a vector to a combination of a few *columns*.

    The zones are orthogonal, and span the whole space. Column 0 is the vector's own part in the
    zone. Terms whose θ is constant need no columns, and have zeros in `mix`.
    """

    rows: int  # On this rank.
    mix: Floats  # (operator terms, columns)
    measure: int = 0  # Its place in `FullModel.measure_thetas`.


@dataclass(frozen=True)
class SolvedState:
    """What a solve leaves."""

    state: Floats  # A few numbers, the same on all ranks, from which the vector follows.
    error: float = 0.0  # An estimate, relative.
    sweeps: int = 0


@dataclass(frozen=True)
class Snapshot:
    vector: Floats
    seed: SolvedState


class Equation(Protocol):
    """Σ θ_q A_q f = Σ θ_p b_p, or the same with the transposes and the outputs' terms as loads.

    `output` picks the one output whose terms count. It is None for the first kind.
    """

    @property
    def zones(self) -> Sequence[Zone]: ...

    def split(self, vector: Floats, columns: Sequence[Floats]) -> None:
        """Fill in the first few columns of each zone, (count, rows). The count may be 1."""

    def apply(self, term: int, vector: Floats) -> Floats: ...

    def load(self, term: int) -> Floats: ...

    def residual_norm(self, thetas: Floats, load_thetas: Floats, vector: Floats) -> float: ...

    def solve(self, point: Floats, output: int | None, start: Floats | None) -> SolvedState:
        """`start` is a guess of the unknowns, which are linear in the vector."""

    def regenerate(self, point: Floats, output: int | None, unknowns: Floats) -> Floats:
        """The vector of an earlier `solve`, at a small part of its cost."""


class EnergyForm(Protocol):
    """A(μ) = A₀ + N, where A₀ = D + Σ w_p(μ) L_p R_p and (A₀ v, v) ≥ Σ w_p ‖R_p v‖².

    A semidefinite part has L = R. N passes one way only, so that (A₀⁻¹ N)² = 0.
    """

    weights: Floats  # (parts, operator terms): w = weights @ θ. It is non-negative in the box.
    part_norms: Floats  # At least ‖L_p‖².
    coercivity: Floats  # (rows, parts): (A₀ v, v) ≥ min(coercivity @ w) ‖v‖².
    one_way_norms: Floats  # ‖N‖ ≤ |θ| @ one_way_norms.
    # (1 + parts, operator terms): ‖N v‖ ≤ Σ_p (|θ| @ row p) ‖R_p v‖, with a first part of weight 1.
    one_way_parts: Floats
    has_fixed_rest: bool  # If D varies too, only the coercivity is of use.

    def combination(self, factors: Floats) -> Operator:
        """Σ factor_p L_p L_pᵀ, or more."""

    def inverse(self, weights: Floats) -> Inverse:
        """The solver of A₀ for these w, until another is asked for or anything is solved."""


@dataclass(frozen=True)
class OutputTerms:
    """Each output is a sum of terms θ ℓ(f)."""

    names: tuple[str, ...]
    owners: Integers  # The output that each term belongs to, in rising order.
    thetas: Sequence[Expression]
    norms: Floats  # ‖ℓ‖ of each term.
    is_exact: Any  # For each output, whether its terms are, so that it can be bounded.
    offsets: Sequence[Expression] = ()  # For each output, if any has one: a part without f.

    def add_up(self, by_term: Floats) -> Floats:
        """From terms to outputs, along the last axis."""
        if len(self.owners) == len(self.names):
            return by_term
        return np.add.reduceat(by_term, np.flatnonzero(np.diff(self.owners, prepend=-1)), axis=-1)


class FullModel(Protocol):
    """Operator term 0 has θ = 1."""

    communicator: Communicator
    teams: int  # How many jobs `share` runs at once.
    size: int  # This rank's rows.
    operator_thetas: Sequence[Expression]
    load_thetas: Sequence[Expression]
    measure_thetas: Sequence[Expression]  # The true norm's square weighs each zone's by one.
    output_terms: OutputTerms
    operator_norms: Floats  # At least ‖A_q‖.
    term_error: float  # Relative, of the terms against the true problem's; 0 if they are exact.
    solver_error: float  # What a solve may leave, relative to the norm.
    output_error: float  # What it may leave of an output, relative to that output.

    @property
    def no_bound_reason(self) -> str:
        """Why there can be none, such as terms that are not those of the true problem; or empty."""

    @property
    def primal(self) -> Equation: ...

    @property
    def adjoint(self) -> Equation: ...

    def outputs(self, vector: Floats) -> tuple[Floats, Floats]:
        """ℓ(vector) of each term, and its size if nothing in it cancelled."""

    def true_outputs(self, point: Floats) -> tuple[SolvedState, Floats]:
        """A solution of the true problem, and each of its outputs, right to its own size."""

    def share(self, jobs: Sequence[Callable[["FullModel"], T]]) -> list[T]:
        """Each job's small result. A job may be given a copy of this model on fewer ranks."""

    def weigh(self, vector: Floats, power: float) -> Floats:
        """Times a power of the matrix of the inner product that is called "euclidean"."""

    def profile(self, vector: Floats) -> Floats:
        """A few local sizes, such that |u|ᵀ |A_q| |v| ≤ ‖A_q‖ profile(u) · profile(v)."""

    def random_vector(self) -> Floats:
        """The same on any number of ranks."""

    def inverse(self, thetas: Floats) -> Inverse:
        """Like `EnergyForm.inverse`."""

    def energy_form(self) -> EnergyForm | None: ...

    def envelope(self, spreads: Floats) -> tuple[Operator, Operator] | None:
        """L Lᵀ and RᵀR, where Σ t_q A_q = L K R with ‖K‖ ≤ 1 if all |t_q| ≤ spread_q."""
