"""A coefficient on the mesh: its moments at one parameter, or its affine terms."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rbrte_mpi.arrays import EPSILON, Floats
from rbrte_mpi.discretization.integration import INTEGRATION_ERROR
from rbrte_mpi.discretization.interpolation import interpolate
from rbrte_mpi.discretization.supports import Support
from rbrte_mpi.errors import InputError, blaming, warn
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.problem.expressions.affine import MAX_TERMS, Split, separate
from rbrte_mpi.problem.expressions.evaluation import evaluate, tabulate
from rbrte_mpi.problem.expressions.intervals import vanishes
from rbrte_mpi.problem.expressions.tree import ONE, ZERO, Expression, substitute
from rbrte_mpi.problem.parameters import ParameterBox

_WORST_CANCELLATION = 1e6  # Terms this much larger than their sum are no use.
_DOUBTFUL = 10 * INTEGRATION_ERROR
_SPOT_CHECKS = 16


@dataclass(frozen=True)
class FieldTerm:
    theta: Expression
    dg_coefficients: Floats
    thin_feature: tuple[float, int] = (0.0, 0)


@dataclass(frozen=True)
class AffineField:
    terms: list[FieldTerm]
    interpolation: dict[str, float] | None = None  # Its `terms`, `error` and any `jumps`.


class Field:
    """An expression with the support that integrates it. `key` names it in messages.

    What separates is integrated once, term by term. A full solve and a reduced model therefore
    have the very same coefficients.
    """

    def __init__(
        self, key: str, expression: Expression, box: ParameterBox, support: Support
    ) -> None:
        self.key, self.expression, self.support = key, expression, support
        self.is_constant = expression.names.isdisjoint(box.names)
        self._box = box
        self._last: tuple[dict[str, float], FieldTerm] | None = None  # Of the rest.

    def _term(self, theta: Expression, shape: Expression, values: Mapping[str, float]) -> FieldTerm:
        with blaming(self.key):
            found = self.support.integrate(substitute(shape, values))
        if found.doubt > _DOUBTFUL:
            warn(
                f"{self.key} varies too fast within the cells to be integrated reliably. Use a "
                "finer mesh, or state its mean."
            )
        return FieldTerm(theta, found.dg_coefficients, found.thin_feature)

    @cached_property
    def _split(self) -> Split:
        if self.is_constant:
            return separate(self.expression, {})
        split = separate(self.expression, self._box.named(self._box.centre))
        # What does not separate may lie only in blocks of the mesh that the region leaves out.
        return Split(split.terms) if vanishes(split.rest, self._box.names) else split

    @cached_property
    def _parts(self) -> tuple[list[FieldTerm], Expression]:
        """The terms, and the rest that does not separate or loses its digits if it does."""
        if len(self._split.terms) > MAX_TERMS:
            return [], self.expression
        try:
            terms = [self._term(theta, shape, {}) for theta, shape in self._split.terms]
        except InputError:
            if self.is_constant:
                raise
            return [], self.expression
        return (terms, self._split.rest) if self._is_sound(terms) else ([], self.expression)

    def _is_sound(self, terms: list[FieldTerm]) -> bool:
        if len(terms) < 2:
            return True
        probes = np.vstack([self._box.centre, self._box.random(7, 0)])
        thetas = tabulate([term.theta for term in terms], self._box.names, probes)
        means = np.array([term.dg_coefficients[..., 0].ravel() for term in terms])
        with np.errstate(all="ignore"):
            sizes, sums = np.abs(thetas) @ np.abs(means), np.abs(thetas @ means)
        return bool(sizes.max() <= _WORST_CANCELLATION * sums.max() < np.inf)

    def _weighted_terms(self, point: Floats) -> Iterator[tuple[float, FieldTerm]]:
        (terms, rest), named = self._parts, self._box.named(point)
        for term in terms:
            yield float(evaluate(term.theta, named)), term
        if rest != ZERO or not terms:
            if self._last is None or self._last[0] != named:
                self._last = named, self._term(ONE, rest, named)
            yield 1.0, self._last[1]

    def dg_coefficients(self, point: Floats) -> Floats:
        """The true field at one parameter point. What is round-off of cancelling terms is zero."""
        total: Any = 0.0
        size: Any = 0.0
        with np.errstate(all="ignore"):
            for weight, term in self._weighted_terms(point):
                part = (
                    weight * term.dg_coefficients
                    if term.dg_coefficients.any()
                    else term.dg_coefficients
                )
                total, size = total + part, size + np.abs(part[..., :1])
        if not np.isfinite(total).all():
            raise InputError(f"{self.key}: is not finite")
        return np.where(np.abs(total) <= 4 * EPSILON * size, 0.0, total)

    def thin_feature(self, point: Floats) -> tuple[float, int]:
        """As in `Integrals`."""
        weighted = self._weighted_terms(point)
        return max((abs(w) * term.thin_feature[0], term.thin_feature[1]) for w, term in weighted)

    def affine(self, communicator: Communicator, tolerance: float, max_terms: int) -> AffineField:
        """Exact terms for what separates, and interpolated ones for the rest. Collective."""
        if (count := len(self._split.terms)) > MAX_TERMS:
            raise InputError(f"{self.key}: has {count} affine terms, and the limit is {MAX_TERMS}")
        (terms, rest), box = self._parts, self._box
        if rest == ZERO:
            return AffineField(terms)
        with blaming(self.key):
            found = communicator.from_root(
                lambda: interpolate(rest, self.support, box, tolerance, max_terms)
            )

        def exact(samples: Floats) -> Floats:
            return np.array([self._term(ONE, rest, box.named(x)).dg_coefficients for x in samples])

        thetas = [substitute(rest, place) for place in found.points]
        checks = box.random(_SPOT_CHECKS, 9)
        truth = exact(checks)
        snapshots = exact(found.samples).reshape(len(thetas), truth[0].size)
        lagrange = np.linalg.solve(found.matrix, snapshots).reshape(len(thetas), *truth.shape[1:])
        # Values at points can miss what the integrals show, such as a shape between the points.
        missed = np.tensordot(tabulate(thetas, box.names, checks), lagrange, 1) - truth
        missed_share = float(np.abs(missed).max() / (np.abs(truth).max() or 1))
        error = max(found.error, missed_share if missed_share > INTEGRATION_ERROR else 0.0)
        summary: dict[str, float] = {"terms": len(thetas), "error": error}
        parts = (x for theta in thetas for x in theta.walk())
        if any(x.is_condition or x.operation in ("sign", "floor") for x in parts):
            summary["jumps"] = True
        # Also without a term: a part that was zero on every sample need not be zero everywhere.
        return AffineField([*terms, *map(FieldTerm, thetas, lagrange)], summary)
