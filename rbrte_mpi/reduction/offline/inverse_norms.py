"""Upper bounds on norms of the form ‖R A⁻¹ L‖, which are the constants of a certificate.

The square of that norm is the largest eigenvalue of A⁻¹ (L Lᵀ) A⁻ᵀ (RᵀR). Lanczos brackets it with
one adjoint and one primal solve in each step. That is dear, so the bracket is left wide: a bound
that is too large by half costs less than one more basis vector. Every eigenvalue is kept under a
key, and a resumed training does not compute it again.
"""

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.parallel.partition import batches
from rbrte_mpi.reduction.offline.lanczos import Bracket, Metric, largest_eigenvalue
from rbrte_mpi.reduction.protocol import CertifiableModel, Inverse, Operator

# Ritz values with their margins, by key.
Eigenvalues = Mapping[str, tuple[float, float]]

# A constant needs only a digit or two, so its solves are far looser than a snapshot's. With still
# looser ones, the bounds would visibly change with the number of ranks.
SOLVE_TOLERANCE = 1e-4
# Each eigenvalue is raised by 2%: a hundred times the error that two such solves leave in it.
_SAFETY_FACTOR = 1.02


def norm_key(name: str, *arrays: Floats) -> str:
    """What an eigenvalue is kept under. Checkpoints hold these texts, so they must not change.

    Twelve digits tell anchors apart, and hide the round-off that differs between machines.
    """
    numbers = " ".join(f"{number:.12g}" for number in np.concatenate(arrays))
    return f"{name} at {numbers}"


@dataclass(frozen=True)
class InverseNorm:
    """The recipe for ‖R A⁻¹ L‖.

    Its operators are given as functions of a model, as they must be made on whichever copy of the
    model takes the job. Norms of the same A should share one `inverse`, which is then set up once.
    """

    key: str
    inverse: Callable[[CertifiableModel], Inverse]
    tolerance: float = SOLVE_TOLERANCE
    inner: Callable[[CertifiableModel], Operator] | None = None  # L Lᵀ, unless L is the identity.
    outer: Callable[[CertifiableModel], Operator] | None = None  # RᵀR, unless R is the identity.
    # With both of those, at least ‖A⁻¹ L‖. Without that there is only a lower bound.
    left_norm: float = math.inf
    # Where it matters only which side of a limit the norm is on: Lanczos stops as soon as it is
    # known to be above the first of these, or below the second.
    limits: tuple[float, float] | None = None
    most_steps: int = 40  # Limits the cost. The bracket holds in any case.

    def is_narrow(self, looseness: float, bracket: Bracket) -> bool:
        if self.limits is None:
            return bracket.upper <= looseness**2 * bracket.value
        too_large, small_enough = self.limits
        return bracket.value > too_large**2 or _upper_bound(bracket) <= small_enough


def _upper_bound(bracket: Bracket) -> float:
    """Of the norm whose square is bracketed."""
    return (_SAFETY_FACTOR * bracket.upper) ** 0.5


class _PreparedInverse(NamedTuple):
    recipe: Callable[[CertifiableModel], Inverse]
    model: CertifiableModel
    inverse: Inverse


class InverseNorms:
    """Computes norms, or takes them from the eigenvalues that are `known` from an earlier run.

    `before_step` is called on all ranks together between pieces of work, and may raise to stop. It
    is told the step of Lanczos that comes next, or 0 ahead of an eigenvalue.
    `record` is called with each batch of new eigenvalues, so that a stopped run loses little.
    Lanczos stops once a bound is within the factor `looseness` of the norm.
    """

    def __init__(
        self,
        full: CertifiableModel,
        known: Eigenvalues,
        before_step: Callable[[int], None],
        record: Callable[[Eigenvalues], None],
        looseness: float,
    ) -> None:
        self._looseness = looseness
        self._full = full
        self._known = dict(known)
        self._before_step = before_step
        self._record = record
        self._prepared: _PreparedInverse | None = None

    def bound(self, norm: InverseNorm) -> float:
        """At least the norm. Collective."""
        return self.bounds([norm])[0]

    def lower_bound(self, norm: InverseNorm) -> float:
        """At most the norm, but for the solves' errors. Collective."""
        self.bounds([norm])
        return Bracket(*self._known[norm.key]).value ** 0.5

    def bounds(self, norms: list[InverseNorm]) -> list[float]:
        """At least each norm. The teams share those that are not known. Collective."""
        missing = [norm for norm in norms if norm.key not in self._known]
        for batch in batches(len(missing), self._full.teams_for_vectors):
            self._before_step(0)
            results = self._full.share([partial(self._eigenvalue, norm) for norm in missing[batch]])
            new = {norm.key: result for norm, result in zip(missing[batch], results, strict=True)}
            self._known.update(new)
            self._record(new)

        return [_upper_bound(Bracket(*self._known[norm.key])) for norm in norms]

    def _inverse(self, norm: InverseNorm, model: CertifiableModel) -> Inverse:
        """The last solver serves again for the same A, as setting one up may factorise a matrix."""
        last = self._prepared
        if last is None or last.recipe is not norm.inverse or last.model is not model:
            last = _PreparedInverse(norm.inverse, model, norm.inverse(model))
            self._prepared = last
        return last.inverse

    def _eigenvalue(self, norm: InverseNorm, model: CertifiableModel) -> Bracket:
        """One job for `share`. Collective over `model`, which may be a copy on one team."""
        inverse = self._inverse(norm, model)
        inner = None if norm.inner is None else norm.inner(model)
        outer = None if norm.outer is None else norm.outer(model)
        steps = itertools.count(1)

        # ‖R A⁻¹‖ is ‖A⁻ᵀ Rᵀ‖, which needs no metric.
        is_transposed = inner is None and outer is not None
        if is_transposed:
            inner, outer = outer, None

        def operator(vector: Floats) -> Floats:
            """A⁻¹ (L Lᵀ) A⁻ᵀ times the vector."""
            step = next(steps)
            # Teams take their steps at their own pace, and so cannot stop together.
            if model is self._full:
                self._before_step(step)
            vector = inverse(vector, norm.tolerance, not is_transposed)
            if inner is not None:
                vector = inner(vector)
            return inverse(vector, norm.tolerance, is_transposed)

        metric = None if outer is None else Metric(outer, norm.left_norm**2)
        is_narrow = partial(norm.is_narrow, self._looseness)
        return largest_eigenvalue(
            model.communicator,
            operator,
            model.random_vector,
            is_narrow,
            norm.most_steps,
            metric,
        )
