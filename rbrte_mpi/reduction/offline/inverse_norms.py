"""Upper bounds on norms of the form ‖R A⁻¹ L‖, which are the constants of a certificate.

The square of that norm is the largest eigenvalue of A⁻¹ (L Lᵀ) A⁻ᵀ (RᵀR). Lanczos finds it with one
adjoint and one primal solve in each step. That is dear, so every eigenvalue is kept under a key,
and a resumed training does not compute it again.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.parallel.partition import batches
from rbrte_mpi.reduction.offline.lanczos import RitzValue, largest_eigenvalue
from rbrte_mpi.reduction.protocol import CertifiableModel, Inverse, Operator

# Ritz values with their residuals, by key.
Eigenvalues = Mapping[str, tuple[float, float]]

# A constant needs only a few digits, so its solves are far looser than a snapshot's.
SOLVE_TOLERANCE = 1e-5
# Each eigenvalue is raised by 2%: a thousand times the error that two such solves leave in it.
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


class _PreparedInverse(NamedTuple):
    recipe: Callable[[CertifiableModel], Inverse]
    model: CertifiableModel
    inverse: Inverse


class InverseNorms:
    """Computes norms, or takes them from the eigenvalues that are `known` from an earlier run.

    `before_step` is called on all ranks together between pieces of work, and may raise to stop.
    `record` is called with each batch of new eigenvalues, so that a stopped run loses little.
    """

    def __init__(
        self,
        full: CertifiableModel,
        known: Eigenvalues,
        before_step: Callable[[], None],
        record: Callable[[Eigenvalues], None],
    ) -> None:
        self._full = full
        self._known = dict(known)
        self._before_step = before_step
        self._record = record
        self._prepared: _PreparedInverse | None = None

    def bound(self, norm: InverseNorm) -> float:
        """At least the norm. Collective."""
        return self.bounds([norm])[0]

    def bounds(self, norms: list[InverseNorm]) -> list[float]:
        """At least each norm. The teams share those that are not known. Collective."""
        missing = [norm for norm in norms if norm.key not in self._known]
        for batch in batches(len(missing), self._full.teams):
            self._before_step()
            results = self._full.share([partial(self._eigenvalue, norm) for norm in missing[batch]])
            new = {norm.key: result for norm, result in zip(missing[batch], results, strict=True)}
            self._known.update(new)
            self._record(new)

        bounds = []
        for norm in norms:
            # A Ritz value lies below its eigenvalue, by no more than its residual.
            ritz_value, residual = self._known[norm.key]
            bounds.append((_SAFETY_FACTOR * (ritz_value + residual)) ** 0.5)
        return bounds

    def _inverse(self, norm: InverseNorm, model: CertifiableModel) -> Inverse:
        """The last solver serves again for the same A, as setting one up may factorise a matrix."""
        last = self._prepared
        if last is None or last.recipe is not norm.inverse or last.model is not model:
            last = _PreparedInverse(norm.inverse, model, norm.inverse(model))
            self._prepared = last
        return last.inverse

    def _eigenvalue(self, norm: InverseNorm, model: CertifiableModel) -> RitzValue:
        """One job for `share`. Collective over `model`, which may be a copy on one team."""
        inverse = self._inverse(norm, model)
        inner = None if norm.inner is None else norm.inner(model)
        outer = None if norm.outer is None else norm.outer(model)

        def operator(vector: Floats) -> Floats:
            """A⁻¹ (L Lᵀ) A⁻ᵀ times the vector."""
            # Teams take their steps at their own pace, and so cannot stop together.
            if model is self._full:
                self._before_step()
            vector = inverse(vector, norm.tolerance, True)  # With the transpose.
            if inner is not None:
                vector = inner(vector)
            return inverse(vector, norm.tolerance, False)

        return largest_eigenvalue(model.communicator, operator, model.random_vector(), outer)
