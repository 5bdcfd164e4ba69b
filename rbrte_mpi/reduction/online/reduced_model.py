"""Everything that a prediction needs. No size in it depends on the full model."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.problem.expressions.evaluation import tabulate
from rbrte_mpi.problem.expressions.tree import Expression
from rbrte_mpi.reduction.online.affine_system import AffineSystem
from rbrte_mpi.reduction.online.certificate import Certificate
from rbrte_mpi.reduction.online.correction import Correction
from rbrte_mpi.reduction.online.estimator import Estimator
from rbrte_mpi.reduction.online.space import ReducedSpace
from rbrte_mpi.reduction.protocol import OutputTerms

_INWARDS = 1e-13  # Of a value.
_BATCH_DOUBLES = 2**21


@dataclass(frozen=True)
class ReducedModel:
    """`Evaluation` works with it. Nothing here is collective."""

    parameters: tuple[str, ...]
    operator_thetas: Sequence[Expression]
    load_thetas: Sequence[Expression]
    output_terms: OutputTerms
    operator_norms: Floats  # These three are as in `FullModel`.
    solver_error: float
    output_error: float
    space: ReducedSpace
    output_matrix: Floats  # (output terms, dimension): ℓ of each snapshot.
    output_sizes: Floats  # The same if nothing cancelled.
    norm_factor: Floats  # Upper triangular: ‖U c‖ = ‖norm_factor c‖.
    galerkin: AffineSystem | None = None  # None for Petrov–Galerkin.
    certificate: Certificate | None = None
    correction: Correction | None = None
    estimator: Estimator | None = None
    measure_thetas: Sequence[Expression] = ()  # If the true norm varies; with their norm factors.
    measure_factors: Floats | None = None
    ranges: Floats = field(kw_only=True)  # (2, d)

    @property
    def dimension(self) -> int:
        return self.space.dimension

    @property
    def output_names(self) -> tuple[str, ...]:
        return self.output_terms.names

    @cached_property
    def system(self) -> AffineSystem:
        """The one that gives the coefficients."""
        system = self.galerkin or self.space.system
        assert system is not None
        return system

    @cached_property
    def batch_size(self) -> int:
        """How many points to evaluate at a time, as the working memory grows with them."""
        columns = max(len(block.factor) for block in self.system.blocks) + len(self.output_names)
        if self.correction is not None:
            rows = self.correction.space.dimension
            columns += rows * (2 * len(self.correction.outputs) + len(self.operator_thetas))
        return min(4096, max(256, _BATCH_DOUBLES // columns))

    def thetas(self, points: Floats) -> tuple[Floats, Floats]:
        """Those of the operator, (count, terms), and of the one load, (count, 1, terms)."""
        table = tabulate([*self.operator_thetas, *self.load_thetas], self.parameters, points)
        return table[:, : len(self.operator_thetas)], table[:, None, len(self.operator_thetas) :]

    def coefficients(self, points: Floats, compiled: bool = False) -> Floats:
        """(count, dimension)."""
        return self.system.solve(*self.thetas(points), compiled)[:, 0]

    @property
    def is_fixed(self) -> Any:
        """Of each parameter, whether its range has no width. No snapshot shows its effect."""
        return self.ranges[0] == self.ranges[1]

    def slopes(self, points: Floats) -> list[Floats]:
        """Derivatives of the three kinds of θ's, and of the offsets: (count, terms, d)."""
        count = len(self.parameters)
        if self._has_kinks:  # At a range's end, take the inner side.
            steps = np.maximum(_INWARDS * np.abs(points), 1e-100)
            points = points + steps * np.sign(self.ranges.mean(axis=0) - points)
        return [
            tabulate(d, self.parameters, points).reshape(len(points), len(d) // count, count)
            for d in self._derivatives
        ]

    @cached_property
    def _has_kinks(self) -> bool:
        parts = (x for group in self._derivatives for slope in group for x in slope.walk())
        return any(x.is_condition or x.operation == "sign" for x in parts)

    @cached_property
    def _derivatives(self) -> list[list[Expression]]:
        from rbrte_mpi.problem.expressions.derivative import derivative

        groups = (
            self.operator_thetas,
            self.load_thetas,
            self.output_terms.thetas,
            self.output_terms.offsets,
        )
        return [
            [derivative(t, name) for t in group for name in self.parameters] for group in groups
        ]

    def truncated(self, dimension: int) -> "ReducedModel":
        """The model of the first `dimension` snapshots of each kind."""
        if dimension == self.dimension:
            return self
        first = slice(dimension)
        return replace(
            self,
            space=self.space.truncated(dimension),
            output_matrix=self.output_matrix[:, first],
            output_sizes=self.output_sizes[:, first],
            norm_factor=self.norm_factor[first, first],
            measure_factors=None
            if self.measure_factors is None
            else self.measure_factors[:, first, first],
            galerkin=self.galerkin and self.galerkin.truncated(dimension),
            correction=self.correction and self.correction.truncated(dimension),
            estimator=self.estimator
            and Estimator(
                self.estimator.field_factors[first], self.estimator.output_factors[first]
            ),
        )
