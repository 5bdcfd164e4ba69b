"""All that the reduction asks of a full model A(μ) f = b(μ).

Vectors are this rank's rows, flat, and scaled so that the Euclidean norm is the one that matters.
Every method is collective.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from rbrte_mpi.arrays import Floats, Integers
from rbrte_mpi.parallel.team import Team
from rbrte_mpi.problem.expressions.tree import Expression

# (vector, relative tolerance, adjoint) to the solution.
Inverse = Callable[[Floats, float, bool], Floats]
Operator = Callable[[Floats], Floats]


@dataclass(frozen=True)
class Zone:
    """A subspace on which each varying term maps a vector to a combination of a few *columns*.

    The zones are orthogonal, and span the whole space. Column 0 is the vector's own part in the
    zone. Terms whose θ is constant need no columns, and have zeros in `mix`.
    """

    rows: int  # On this rank.
    mix: Floats  # (operator terms, columns)


@dataclass(frozen=True)
class Snapshot:
    vector: Floats
    unknowns: Floats  # A few numbers, the same on all ranks, from which `vector` follows.
    error: float = 0.0  # An estimate, relative.
    sweeps: int = 0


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

    def solve(self, point: Floats, output: int | None, start: Floats | None) -> Snapshot:
        """`start` is a guess of the unknowns, which are linear in the vector."""

    def regenerate(self, point: Floats, output: int | None, unknowns: Floats) -> Floats:
        """The vector of an earlier `solve`, at a small part of its cost."""


class EnergyForm(Protocol):
    """A(μ) = D + Σ w_p(μ) P_p, with each P_p and the symmetric part of D positive semidefinite."""

    weights: Floats  # (parts, operator terms): w = weights @ θ. It is non-negative in the box.
    part_norms: Floats  # At least ‖P_p‖.
    coercivity: Floats  # (rows, parts): (A v, v) ≥ min(coercivity @ w) ‖v‖².

    def combination(self, factors: Floats) -> Operator:
        """Σ factor_p P_p."""

    def inverse(self, weights: Floats) -> Inverse:
        """The solver for these w, until the next solver is asked for or anything is solved."""


@dataclass(frozen=True)
class OutputTerms:
    """Each output is a sum of terms θ ℓ(f)."""

    names: tuple[str, ...]
    owners: Integers  # The output that each term belongs to, in rising order.
    thetas: Sequence[Expression]
    norms: Floats  # ‖ℓ‖ of each term.
    is_exact: Any  # For each output, whether its terms are, so that it can be bounded.

    def add_up(self, by_term: Floats) -> Floats:
        """From terms to outputs, along the last axis."""
        if len(self.owners) == len(self.names):
            return by_term
        return np.add.reduceat(by_term, np.flatnonzero(np.diff(self.owners, prepend=-1)), axis=-1)


class FullModel(Protocol):
    """Operator term 0 has θ = 1."""

    team: Team
    size: int  # This rank's rows.
    operator_thetas: Sequence[Expression]
    load_thetas: Sequence[Expression]
    output_terms: OutputTerms
    operator_norms: Floats  # At least ‖A_q‖.
    solver_error: float  # What a solve may leave, relative to the norm.
    output_error: float  # What it may leave of an output, relative to that output.
    inexactness: str  # Why the terms are not those of the true operator and load; else empty.

    @property
    def direct(self) -> Equation: ...

    @property
    def adjoint(self) -> Equation: ...

    def outputs(self, vector: Floats) -> tuple[Floats, Floats]:
        """ℓ(vector) of each term, and its size if nothing in it cancelled."""

    def true_outputs(self, point: Floats) -> tuple[Floats, Floats]:
        """A solution of the true problem, and each of its outputs, right to its own size."""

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
        """Symmetric L and R such that Σ t_q A_q = L K R with ‖K‖ ≤ 1, if all |t_q| ≤ spread_q."""
