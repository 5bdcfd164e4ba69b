"""A coefficient on the mesh: its DG coefficients at one parameter point, or its affine terms.

A field is split into Σ θ(parameters) · shape, plus a rest that does not separate. Each shape is
integrated once, so a full solve and a reduced model have the very same coefficients. The rest is
integrated anew at each parameter point for a full solve, and is interpolated for a reduced model.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rbrte_mpi.arrays import EPSILON, Floats
from rbrte_mpi.discretization.integration import INTEGRATION_ERROR
from rbrte_mpi.discretization.interpolation import Interpolation, interpolate
from rbrte_mpi.discretization.supports import Support
from rbrte_mpi.discretization.thin_features import NO_THIN_FEATURE, ThinFeature
from rbrte_mpi.errors import InputError, blaming, warn
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.problem.expressions.affine import MAX_TERMS, Split, separate
from rbrte_mpi.problem.expressions.edges import vanishes
from rbrte_mpi.problem.expressions.evaluation import evaluate, tabulate
from rbrte_mpi.problem.expressions.tree import ONE, ZERO, Expression, substitute
from rbrte_mpi.problem.parameters import ParameterBox

# The estimated error of an integral from which there is a warning. The estimate tends to be a few
# times too large, so the factor keeps it from coming while the integral is as good as promised.
_UNRELIABLE_ERROR = 10 * INTEGRATION_ERROR

# Terms that are this much larger than their sum leave it ten digits. Beyond that, as for
# (x - mu)**8 with both near 800, the field is treated as if it did not separate.
_WORST_CANCELLATION = 1e6
_CANCELLATION_PROBES = 7  # Random parameter points at which that is tried, besides the centre.
# A coefficient below this share of the terms' means is only the round-off of their sum.
_SUM_ROUND_OFF = 4 * EPSILON

# An interpolation is checked against so many true integrations. The seed is one that the
# interpolation itself does not use, so that the parameter points are new to it.
_SPOT_CHECKS = 16
_SPOT_CHECK_SEED = 9


@dataclass(frozen=True)
class FieldTerm:
    """One affine term: θ, and the DG coefficients of its shape, in the support's layout."""

    theta: Expression
    dg_coefficients: Floats
    thin_feature: ThinFeature = NO_THIN_FEATURE  # That of the shape, without θ.


@dataclass(frozen=True)
class AffineField:
    """A field as a sum of terms.

    `interpolation` is None if they are exact. Otherwise it is the summary that reports and model
    files show: the number of interpolated `terms`, their relative `error`, and `jumps` if any of
    their θ's can jump.
    """

    terms: list[FieldTerm]
    interpolation: dict[str, float] | None = None


@dataclass(frozen=True)
class _Parts:
    """The terms that are integrated once, and the rest, which they leave of the field."""

    terms: list[FieldTerm]
    rest: Expression


def _may_jump(theta: Expression) -> bool:
    return any(node.is_condition or node.operation in ("sign", "floor") for node in theta.walk())


class Field:
    """An expression with the support that integrates it. `key` names it in messages.

    Nothing is integrated until it is asked for. Only `affine` is collective.
    """

    def __init__(
        self, key: str, expression: Expression, box: ParameterBox, support: Support
    ) -> None:
        self.key = key
        self.expression = expression
        self.support = support
        self.is_constant = expression.names.isdisjoint(box.names)  # In the parameters.
        self._box = box
        # The parameter values at which the rest was last integrated, and the result. One solve
        # asks for it several times.
        self._rest_values: dict[str, float] | None = None
        self._rest_term: FieldTerm | None = None

    def dg_coefficients(self, point: Floats) -> Floats:
        """The true field at one parameter point, with no interpolation.

        What is only the round-off of cancelling terms is made zero, so that a void is a void.
        """
        total: Any = 0.0
        magnitude: Any = 0.0  # Σ |a term's mean|, for each cell.
        with np.errstate(all="ignore"):
            for theta, term in self._terms_at(point):
                part = term.dg_coefficients
                if part.any():  # The θ of a shape that is zero everywhere need not be finite.
                    part = theta * part
                total = total + part
                magnitude = magnitude + np.abs(part[..., :1])
        if not np.isfinite(total).all():
            raise InputError(f"{self.key}: is not finite")
        return np.where(np.abs(total) <= _SUM_ROUND_OFF * magnitude, 0.0, total)

    def thin_feature(self, point: Floats) -> ThinFeature:
        """The worst feature that is thinner than the cells, of any term at this parameter point."""
        return max(
            ThinFeature(abs(theta) * term.thin_feature.effect, term.thin_feature.cell)
            for theta, term in self._terms_at(point)
        )

    def affine(self, communicator: Communicator, tolerance: float, max_terms: int) -> AffineField:
        """Exact terms for what separates, and up to `max_terms` interpolated ones for the rest.

        Collective: the root chooses the interpolation, so that all ranks have the same terms.
        """
        count = len(self._split.terms)
        if count > MAX_TERMS:
            raise InputError(f"{self.key}: has {count} affine terms, and the limit is {MAX_TERMS}")
        rest = self._parts.rest
        if rest == ZERO:
            return AffineField(self._parts.terms)
        with blaming(self.key):
            interpolation = communicator.from_root(
                lambda: interpolate(rest, self.support, self._box, tolerance, max_terms)
            )
        interpolated = self._interpolated_rest(interpolation)
        return AffineField([*self._parts.terms, *interpolated.terms], interpolated.interpolation)

    def _interpolated_rest(self, interpolation: Interpolation) -> AffineField:
        """The rest as terms, whose shapes are the integrated Lagrange functions.

        It has a summary even without any term, as a rest that was zero at every sample need not be
        zero everywhere.
        """
        thetas = [substitute(self._parts.rest, place) for place in interpolation.points]
        check_points = self._box.random(_SPOT_CHECKS, _SPOT_CHECK_SEED)
        exact = self._integrated_rests(check_points)
        snapshots = self._integrated_rests(interpolation.samples)
        flat_snapshots = snapshots.reshape(len(thetas), exact[0].size)
        shapes = np.linalg.solve(interpolation.matrix, flat_snapshots)
        shapes = shapes.reshape(len(thetas), *exact[0].shape)

        # The interpolation's own test looks only at points. Integrals also show what lies between
        # them, but a difference within the integration's error proves nothing.
        interpolated = np.tensordot(tabulate(thetas, self._box.names, check_points), shapes, 1)
        checked_error = float(np.abs(interpolated - exact).max() / (np.abs(exact).max() or 1))
        error = interpolation.error
        if checked_error > INTEGRATION_ERROR:
            error = max(error, checked_error)

        summary: dict[str, float] = {"terms": len(thetas), "error": error}
        if any(_may_jump(theta) for theta in thetas):
            summary["jumps"] = True
        terms = [FieldTerm(theta, shape) for theta, shape in zip(thetas, shapes, strict=True)]
        return AffineField(terms, summary)

    def _integrated_rests(self, points: Floats) -> Floats:
        """The rest's DG coefficients at each of these parameter points, along a first axis."""
        coefficients = []
        for point in points:
            term = self._integrated(ONE, self._parts.rest, self._box.named(point))
            coefficients.append(term.dg_coefficients)
        return np.array(coefficients)

    def _integrated(
        self, theta: Expression, shape: Expression, values: Mapping[str, float]
    ) -> FieldTerm:
        """The term θ · shape, with these `values` for any parameters that the shape has."""
        with blaming(self.key):
            integrals = self.support.integrate(substitute(shape, values))
        if integrals.integration_error > _UNRELIABLE_ERROR:
            warn(
                f"{self.key} varies too fast within the cells to be integrated reliably. Use a "
                "finer mesh, or state its mean."
            )
        return FieldTerm(theta, integrals.dg_coefficients, integrals.thin_feature)

    def _terms_at(self, point: Floats) -> Iterator[tuple[float, FieldTerm]]:
        """Each term with the value of its θ. The rest is one more, and there is at least one."""
        parts = self._parts
        values = self._box.named(point)
        for term in parts.terms:
            yield float(evaluate(term.theta, values)), term
        if parts.rest != ZERO or not parts.terms:
            if self._rest_term is None or self._rest_values != values:
                self._rest_term = self._integrated(ONE, parts.rest, values)
                self._rest_values = values
            yield 1.0, self._rest_term

    @cached_property
    def _split(self) -> Split:
        """The expression's affine terms and its rest, not yet integrated."""
        if self.is_constant:
            return separate(self.expression, {})
        split = separate(self.expression, self._box.named(self._box.centre))
        # What does not separate may lie only in blocks of the mesh that the region leaves out.
        if vanishes(split.rest, self._box.names):
            return Split(split.terms)
        return split

    @cached_property
    def _parts(self) -> _Parts:
        """The integrated terms and the rest. If the terms are of no use, all of it is the rest."""
        unsplit = _Parts([], self.expression)
        if len(self._split.terms) > MAX_TERMS:
            return unsplit
        try:
            terms = [self._integrated(term.theta, term.shape, {}) for term in self._split.terms]
        except InputError:
            if self.is_constant:
                raise
            return unsplit  # A shape on its own can overflow where the whole field does not.
        if not self._keeps_digits(terms):
            return unsplit
        return _Parts(terms, self._split.rest)

    def _keeps_digits(self, terms: list[FieldTerm]) -> bool:
        """Whether the terms' sum is finite and not mostly cancelled, at a few parameter points."""
        if len(terms) < 2:
            return True
        probes = np.vstack([self._box.centre, self._box.random(_CANCELLATION_PROBES, 0)])
        thetas = tabulate([term.theta for term in terms], self._box.names, probes)
        means = np.array([term.dg_coefficients[..., 0].ravel() for term in terms])
        with np.errstate(all="ignore"):
            sums_of_magnitudes = np.abs(thetas) @ np.abs(means)
            magnitudes_of_sums = np.abs(thetas @ means)
        allowed = _WORST_CANCELLATION * magnitudes_of_sums.max()
        return bool(sums_of_magnitudes.max() <= allowed < np.inf)
