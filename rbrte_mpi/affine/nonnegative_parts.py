"""Rewrite a cross section Σ θ_q(μ) s_q(x) as a sum of non-negative shapes and weights.

The energy bound needs that form (docs/error-bound.md, "Non-negative parts"). A term whose θ and
shape have the same sign is in it already. Any other is *shifted*: with s = s⁺ - s⁻, and with θ
between `low` and `high`,

    θ s = (θ - low) s⁺ + (high - θ) s⁻ + (low s⁺ - high s⁻).

The first two pieces are of the wanted kind. The last brackets of all shifted terms add up to one
constant remainder, and the rewriting succeeds if that is non-negative.

A shape is given by its DG coefficients, and is "non-negative" if multiplication by it is positive
semidefinite in every cell. Nothing here is collective.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.discretization.fields import FieldTerm
from rbrte_mpi.discretization.mesh import Mesh
from rbrte_mpi.problem.expressions.evaluation import tabulate
from rbrte_mpi.problem.expressions.tree import ONE
from rbrte_mpi.problem.parameters import ParameterBox
from rbrte_mpi.transport.cross_section import CrossSection

# How far `low` and `high` lie beyond the range of θ, as fractions of its width, in the order in
# which they are tried. The bound divides by the weights, so it is better at the ends of the range
# if they stay far from 0. But a wider interval takes more from the remainder.
_WIDENINGS = (1.0, 0.3, 0.1, 0.03, 0.01, 0.0)

# The points at which the range of each θ is sampled. A range that comes out too narrow is safe,
# as a prediction checks its own weights and gives no bound where one is negative.
_PROBES = 4096

# A value this small against the largest of its kind counts as 0: some tens of roundings.
_ROUND_OFF = 1e-14


class Weight(NamedTuple):
    """The weight of a part, w(μ) = offset + slope · θ_term(μ)."""

    offset: float
    slope: float
    term: int


_CONSTANT_WEIGHT = Weight(offset=1.0, slope=0.0, term=0)


class NonnegativePart(NamedTuple):
    dg_coefficients: Floats  # Of a non-negative shape, as `CrossSection.of` takes them.
    weight: Weight  # Its `term` counts among the terms that were rewritten.


@dataclass(frozen=True)
class _SignedTerm:
    """A term θ (s⁺ - s⁻), in which both s⁺ and s⁻ are non-negative."""

    positive: Floats  # s⁺
    negative: Floats  # s⁻
    thetas: Floats  # θ at the probes.
    is_constant: bool

    @property
    def must_be_shifted(self) -> bool:
        """Whether θ s is negative somewhere, for some parameters."""
        sign = _common_sign(self.thetas)
        if self.positive.any() and sign != 1:
            return True
        return bool(self.negative.any()) and sign != -1


def nonnegative_parts(
    mesh: Mesh, box: ParameterBox, terms: list[FieldTerm]
) -> list[NonnegativePart] | None:
    """Parts whose weighted sum is that of `terms`, with weights that are non-negative in the box.

    It returns None if it finds none. Each term is treated on its own, so that also happens for a
    positive cross section whose terms nearly cancel, such as 0.1 + (x - μ)².
    """
    thetas = tabulate([term.theta for term in terms], box.names, box.probes(_PROBES))
    signed_terms = []
    for term, values in zip(terms, thetas.T, strict=True):
        positive, negative = _split_by_sign(mesh, term.dg_coefficients)
        signed_terms.append(_SignedTerm(positive, negative, values, term.theta == ONE))

    for is_shifted in _choices_of_shifted_terms(signed_terms):
        for widening in _WIDENINGS:
            parts = _shifted_parts(mesh, signed_terms, is_shifted, widening)
            if parts is not None:
                return [part for part in parts if part.dg_coefficients.any()]
    return None


def _common_sign(values: Floats) -> int:
    """1 or -1 if the values have one sign, round-off aside, and otherwise 0."""
    noise = _ROUND_OFF * np.abs(values).max()
    if values.min() >= -noise:
        return 1
    if values.max() <= noise:
        return -1
    return 0


def _split_by_sign(mesh: Mesh, dg_coefficients: Floats) -> tuple[Floats, Floats]:
    """The non-negative shapes s⁺ and s⁻ with s = s⁺ - s⁻.

    A cell in which s has one sign goes wholly to one of them. Where s changes sign within a cell,
    s⁻ is the least constant that makes s + s⁻ non-negative there.
    """
    least, largest = CrossSection.of(mesh, dg_coefficients).extremes()
    noise = _ROUND_OFF * np.maximum(-least, largest)
    is_negative = largest <= noise
    changes_sign = (least < -noise) & (largest > noise)

    negative = np.where(is_negative[:, None], -dg_coefficients, 0)
    negative[changes_sign, 0] = -least[changes_sign]  # Coefficient 0 is the cell's mean.
    return dg_coefficients + negative, negative


def _choices_of_shifted_terms(terms: list[_SignedTerm]) -> list[list[bool]]:
    """Which terms to shift, from the fewest to all.

    Shifting a term that does not need it gives its least value to the remainder, where it can pay
    for the negative terms. The constant terms are the first to be asked for that.
    """
    choices = []
    needed = [term.must_be_shifted for term in terms]
    if not any(needed):
        choices.append(needed)
    choices.append([term.must_be_shifted or term.is_constant for term in terms])
    choices.append([True] * len(terms))
    return choices


def _shifted_parts(
    mesh: Mesh, terms: list[_SignedTerm], is_shifted: list[bool], widening: float
) -> list[NonnegativePart] | None:
    """The parts for one choice of shifts, or None if it leaves a remainder that is negative.

    The remainder is the last part. Some parts may be zero.
    """
    parts = []
    remainder = np.zeros_like(terms[0].positive)
    largest_summand = 0.0  # It sets the round-off of the remainder.
    for index, term in enumerate(terms):
        magnitude = term.positive + term.negative
        if not is_shifted[index]:
            # One of s⁺ and s⁻ is zero, and θ has the sign of the other.
            sign = -1 if term.negative.any() else 1
            parts.append(NonnegativePart(magnitude, Weight(0, sign, index)))
            continue

        width = np.ptp(term.thetas)
        low = term.thetas.min() - widening * width
        high = term.thetas.max() + widening * width
        remainder += low * term.positive - high * term.negative
        largest_summand = max(largest_summand, np.abs(term.thetas).max() * magnitude.max())
        if not term.is_constant:  # Else low = θ = high, and the remainder has all of the term.
            parts.append(NonnegativePart(term.positive, Weight(-low, 1, index)))
            parts.append(NonnegativePart(term.negative, Weight(high, -1, index)))

    least, _ = CrossSection.of(mesh, remainder).extremes()
    if least.min() < -_ROUND_OFF * largest_summand:
        return None
    # A cell whose mean is not positive holds nothing but round-off.
    has_positive_mean = remainder[:, :1] > 0
    parts.append(NonnegativePart(np.where(has_positive_mean, remainder, 0), _CONSTANT_WEIGHT))
    return parts
