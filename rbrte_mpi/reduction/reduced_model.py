"""Everything that a prediction needs. No size in it depends on the full model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.problem.expressions.evaluation import tabulate
from rbrte_mpi.problem.expressions.tree import Expression
from rbrte_mpi.reduction.certificate import Certificate
from rbrte_mpi.reduction.least_squares import AffineLeastSquares
from rbrte_mpi.reduction.residual import column_weights, pivoted_factor, split_factor

_BATCH_DOUBLES = 2**19


@dataclass(frozen=True)
class ReducedModel:
    """Methods take (count, d) `points` and (count, dimension) `coefficients`. None is collective.

    Their working memory grows with the count, so callers pass at most `batch_size` rows.
    """

    parameters: tuple[str, ...]
    operator_thetas: Sequence[Expression]
    load_thetas: Sequence[Expression]
    output_terms: Sequence[tuple[str, Expression]]
    output_matrix: Floats  # (output terms, dimension)
    output_norms: Floats
    norm_factor: Floats  # Upper triangular: ‖U c‖ = ‖norm_factor c‖.
    galerkin_matrices: Floats | None  # (terms, dimension, dimension); None for Petrov–Galerkin.
    galerkin_loads: Floats | None
    residual_factor: Floats | None  # G; None if B was never factorised.
    certificate: Certificate | None = None

    @property
    def dimension(self) -> int:
        return len(self.norm_factor)

    @cached_property
    def batch_size(self) -> int:
        columns = self.dimension * len(self.operator_thetas) + len(self.load_thetas)
        return min(4096, max(256, _BATCH_DOUBLES // columns))

    @cached_property
    def output_names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for name, _ in self.output_terms))

    @cached_property
    def _membership(self) -> Floats:
        """(output terms, outputs): 1 where a term belongs to an output."""
        return (
            np.array(
                [[name == output for output in self.output_names] for name, _ in self.output_terms]
            )
            * 1.0
        )

    @cached_property
    def system(self) -> AffineLeastSquares:
        if self.galerkin_matrices is not None and self.galerkin_loads is not None:
            return AffineLeastSquares(self.galerkin_matrices, self.galerkin_loads)
        assert self.residual_factor is not None
        terms = len(self.operator_thetas), len(self.load_thetas)
        return AffineLeastSquares(*split_factor(self.residual_factor, *terms))

    def truncated(self, dimension: int) -> "ReducedModel":
        """The model of the first `dimension` basis vectors."""
        if dimension == self.dimension:
            return self
        first = slice(dimension)
        matrices, loads, factor = self.galerkin_matrices, self.galerkin_loads, self.residual_factor
        columns = len(self.load_thetas) + dimension * len(self.operator_thetas)
        return replace(
            self,
            output_matrix=self.output_matrix[:, first],
            norm_factor=self.norm_factor[first, first],
            galerkin_matrices=None if matrices is None else matrices[:, first, first],
            galerkin_loads=None if loads is None else loads[:, first],
            residual_factor=None
            if factor is None
            else pivoted_factor(factor[:, :columns], dimension),
        )

    def thetas(self, points: Floats) -> tuple[Floats, Floats]:
        """Those of the operator and those of the load."""
        table = tabulate([*self.operator_thetas, *self.load_thetas], self.parameters, points)
        return table[:, : len(self.operator_thetas)], table[:, len(self.operator_thetas) :]

    def coefficients(self, points: Floats, compiled: bool = False) -> Floats:
        return self.system.solve(*self.thetas(points), compiled)

    def norms(self, coefficients: Floats) -> Floats:
        return np.linalg.norm(coefficients @ self.norm_factor.T, axis=1)

    def residuals(self, points: Floats, coefficients: Floats) -> Floats:
        if self.residual_factor is None:
            return np.full(len(points), np.nan)
        weights = column_weights(*self.thetas(points), coefficients)
        return np.linalg.norm(weights @ self.residual_factor.T, axis=1)

    def error_bounds(self, points: Floats, coefficients: Floats, residuals: Floats) -> Floats:
        if self.certificate is None or self.residual_factor is None:
            return np.full(len(points), np.nan)
        thetas = self.thetas(points)
        lengths = np.linalg.norm(self.residual_factor, axis=0)
        sizes = np.abs(column_weights(*thetas, coefficients)) @ lengths
        return self.certificate.error_bounds(thetas[0], residuals, sizes, self.norms(coefficients))

    def _output_thetas(self, points: Floats) -> Floats:
        return tabulate([theta for _, theta in self.output_terms], self.parameters, points)

    def outputs(self, points: Floats, coefficients: Floats) -> Floats:
        """(count, outputs)."""
        return (
            self._output_thetas(points) * (coefficients @ self.output_matrix.T)
        ) @ self._membership

    def output_bounds(self, points: Floats, error_bounds: Floats) -> Floats:
        known = np.isfinite(self.output_norms)
        norms = (
            np.abs(self._output_thetas(points)) * np.where(known, self.output_norms, 0)
        ) @ self._membership
        return np.where(~known @ self._membership, np.nan, norms) * error_bounds[:, None]

    @cached_property
    def _derivatives(self) -> list[list[Expression]]:
        from rbrte_mpi.problem.expressions.derivative import derivative

        groups = self.operator_thetas, self.load_thetas, [theta for _, theta in self.output_terms]
        return [
            [derivative(t, name) for t in thetas for name in self.parameters] for thetas in groups
        ]

    def gradients(self, points: Floats, coefficients: Floats) -> Floats:
        """(count, outputs, d): the exact derivatives of `outputs`."""
        shape = (len(points), -1, len(self.parameters))
        *slopes, output_slopes = (
            tabulate(d, self.parameters, points).reshape(shape) for d in self._derivatives
        )
        changes = self.system.sensitivities(*self.thetas(points), coefficients, *slopes)
        by_term = self._output_thetas(points)[..., None] * (self.output_matrix @ changes)
        by_term += output_slopes * (coefficients @ self.output_matrix.T)[..., None]
        return self._membership.T @ by_term
