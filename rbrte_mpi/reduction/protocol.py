"""All that the reduction asks of a full model A(μ) f = b(μ).

Vectors are this rank's rows, flat, and scaled so that the Euclidean norm is the one that matters.
Every method is collective.
"""

from collections.abc import Callable, Sequence
from typing import Protocol

from rbrte_mpi.arrays import Floats
from rbrte_mpi.parallel.team import Team
from rbrte_mpi.problem.expressions.tree import Expression

# (vector, relative tolerance, adjoint) to the solution.
Inverse = Callable[[Floats, float, bool], Floats]


class EnergyForm(Protocol):
    """A(μ) = D + Σ w_p(μ) P_p, with each P_p and the symmetric part of D positive semidefinite."""

    weights: Floats  # (parts, operator terms): w = weights @ θ. It is non-negative in the box.
    part_norms: Floats  # At least ‖P_p‖.
    coercivity: Floats  # (rows, parts): (A v, v) ≥ min(coercivity @ w) ‖v‖².

    def apply(self, part: int, vector: Floats) -> Floats: ...

    def random_vector(self) -> Floats:
        """The same on any number of ranks."""

    def inverse(self, weights: Floats) -> Inverse:
        """The solver for these w, until the next call of this or of `FullModel.solve`."""


class FullModel(Protocol):
    """A(μ) = Σ θ_q A_q and b(μ) = Σ θ_q b_q. Each output is a sum of terms θ ℓ(f)."""

    @property
    def team(self) -> Team: ...

    @property
    def size(self) -> int:
        """This rank's rows."""

    @property
    def operator_thetas(self) -> Sequence[Expression]: ...

    @property
    def symmetric(self) -> Sequence[bool]:
        """Whether each A_q is known to be symmetric."""

    @property
    def load_thetas(self) -> Sequence[Expression]: ...

    @property
    def output_terms(self) -> Sequence[tuple[str, Expression]]:
        """The output that each term belongs to, and its θ."""

    @property
    def output_norms(self) -> Floats:
        """‖ℓ‖ of each term, or NaN where its output cannot be bounded."""

    @property
    def solver_error(self) -> float:
        """The relative error that `solve` may leave."""

    def operator_norms(self) -> Floats:
        """At least ‖A_q‖."""

    def apply(self, term: int, vector: Floats, transpose: bool = False) -> Floats: ...

    def load(self, term: int) -> Floats: ...

    def outputs(self, vector: Floats) -> Floats:
        """ℓ(vector) of each term."""

    def weigh(self, vector: Floats) -> Floats:
        """Times the matrix of the inner product that is called "euclidean"."""

    def condense(self, vector: Floats) -> Floats:
        """A linear map to the small vector that a solve can start from."""

    def solve(self, point: Floats, start: Floats | None) -> tuple[Floats, float, int]:
        """The solution, an estimate of its relative error, and the iterations taken."""

    def energy_form(self) -> EnergyForm | str:
        """The form that the error bound needs, or the reason why there is none."""
