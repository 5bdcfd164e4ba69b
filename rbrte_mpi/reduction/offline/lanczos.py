"""Bracket the largest eigenvalue of a distributed, symmetric, semidefinite operator, by Lanczos.

Step k extends an orthonormal basis of the Krylov space, in which the operator S is a tridiagonal
matrix T. The largest eigenvalue of T, the Ritz value, lies below the largest of S.

The upper end is that of Hochstenbach, "Probabilistic upper bounds for the matrix two-norm". The
Lanczos vectors are v_j = p_j(S) v_0, with known polynomials. If v_0 has the part γ along an
eigenvector of λ, they have the parts γ p_j(λ), whose squares add up to at most 1. A random start is
all but sure to have some least |γ|, and beyond the Ritz value the polynomials grow fast. So λ lies
below the point at which Σ p_j² reaches 1 / γ². That holds after any step, however early.

An inexact S must still amplify every mode about as it should, however small its part.

Only three vectors are kept. They lose their orthogonality to the earlier ones, but only once a Ritz
value has converged, which is after the stop.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import scipy.linalg
import scipy.optimize
from scipy.linalg import blas

from rbrte_mpi.arrays import EPSILON, Floats
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.reduction.protocol import Operator

# The chance that the start has less than the least part that is counted on.
FAILURE_CHANCE = 1e-4
# The start's entries are uniform on intervals of length 1. By Ball's theorem on the sections of a
# cube, its product with any unit vector then has a density of at most √2.
_LEAST_PRODUCT = FAILURE_CHANCE / (2 * math.sqrt(2))
# A next vector this short against the Ritz value is round-off: the Krylov space is invariant.
_BREAKDOWN = 1e-10


class Bracket(NamedTuple):
    """The largest eigenvalue lies from `value` to `value + margin`."""

    value: float
    margin: float

    @property
    def upper(self) -> float:
        return self.value + self.margin


class Metric(NamedTuple):
    """A semidefinite W. The eigenvalues of S W are those of W^½ S W^½, but need no square root."""

    operator: Operator
    unweighted_norm: float  # At least ‖S‖, or infinity if only the Ritz value is wanted.


def _weighed(
    communicator: Communicator, vector: Floats, metric: Metric | None
) -> tuple[Floats, float]:
    """Divide a vector by its length in the metric, in place. Gives W times it, and the length."""
    weighed = vector if metric is None else metric.operator(vector)
    if metric is None:
        length = communicator.norm(vector)
    else:
        length = max(communicator.dot(vector, weighed), 0) ** 0.5
        weighed /= length or 1
    vector /= length or 1
    return weighed, length


def _log_sum_of_squares(diagonal: list[float], lengths: list[float], point: float) -> float:
    """log Σ p_j(point)², by the recurrence of the Lanczos vectors. It is rescaled as it grows."""
    previous, current, total, log_scale = 0.0, 1.0, 1.0, 0.0
    for alpha, beta, earlier_beta in zip(diagonal, lengths, [0.0, *lengths], strict=False):
        previous, current = current, ((point - alpha) * current - earlier_beta * previous) / beta
        scale = max(abs(current), 1.0)
        previous, current = previous / scale, current / scale
        total = total / scale / scale + current**2
        log_scale += math.log(scale)
    return math.log(total) + 2 * log_scale


def _upper_end(diagonal: list[float], lengths: list[float], ritz: float, part: float) -> float:
    """The largest eigenvalue that a start with at least this `part` along its vector could hide."""
    if part == 0:
        return math.inf

    def excess(point: float) -> float:
        return _log_sum_of_squares(diagonal, lengths, point) + 2 * math.log(part)

    if excess(ritz) >= 0:
        return ritz
    beyond = 2 * ritz + lengths[-1]
    while excess(beyond) < 0:
        beyond *= 4
    return float(scipy.optimize.brentq(excess, ritz, beyond, xtol=EPSILON * ritz, rtol=1e-6))


def largest_eigenvalue(
    communicator: Communicator,
    operator: Operator,
    make_start: Callable[[], Floats],
    is_narrow: Callable[[Bracket], bool],
    most_steps: int,
    metric: Metric | None = None,
) -> Bracket:
    """That of S, or of S W, once its bracket `is_narrow` enough. Collective.

    The `operator` must return a new array.
    The start is made here, so that its memory can be freed.
    """
    current = make_start()
    previous = None
    weighed, start_length = _weighed(communicator, current, metric)
    diagonal: list[float] = []
    lengths: list[float] = []
    for _ in range(most_steps):
        image = operator(weighed)
        diagonal.append(communicator.dot(weighed, image))
        if image.size:  # BLAS works in place, where NumPy would need one more vector.
            blas.daxpy(current, image, a=-diagonal[-1])
            if previous is not None:
                blas.daxpy(previous, image, a=-lengths[-1])
        previous, current = current, image
        weighed, length = _weighed(communicator, current, metric)

        ritz = max(scipy.linalg.eigvalsh_tridiagonal(diagonal, lengths)[-1], 0.0)
        if length <= _BREAKDOWN * ritz or length == 0:
            return Bracket(float(ritz), length)
        lengths.append(length)
        least_part = _LEAST_PRODUCT / start_length
        if metric is not None:
            # An eigenvector u of W^½ S W^½ has λ ≤ ‖S‖ ‖W^½ u‖², and the start meets W^½ u.
            least_part *= math.sqrt(ritz / metric.unweighted_norm)
        bracket = Bracket(float(ritz), _upper_end(diagonal, lengths, ritz, least_part) - ritz)
        if communicator.min(is_narrow(bracket)):
            break
    return bracket
