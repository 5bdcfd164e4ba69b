"""Everything that a prediction needs: the θ's as expressions, and the small matrices.

No size in it depends on the full model. Training makes it, `storage.reduced_format` stores it, and
`evaluation.Evaluation` works with it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rbrte_mpi.arrays import Floats
from rbrte_mpi.problem.expressions.evaluation import tabulate
from rbrte_mpi.problem.expressions.tree import Expression
from rbrte_mpi.reduction.online.affine_system import AffineSystem
from rbrte_mpi.reduction.online.certificate import Certificate
from rbrte_mpi.reduction.online.correction import Correction
from rbrte_mpi.reduction.online.estimator import Estimator
from rbrte_mpi.reduction.online.space import ReducedSpace
from rbrte_mpi.reduction.protocol import OutputTerms

# A derivative that jumps is taken this far towards the centre of the ranges, relative to the
# parameter's value. That is hundreds of roundings, but too little to change a smooth derivative.
_INWARD_STEP = 1e-13
_LEAST_INWARD_STEP = 1e-100  # For a parameter that is 0.

# A batch of points may fill about so many doubles (16 MiB) with its widest arrays. Within the two
# limits: a shorter batch spends its time on calls from Python, and a longer one saves no more.
_BATCH_DOUBLES = 2**21
_SHORTEST_BATCH = 256
_LONGEST_BATCH = 4096


class Slopes(NamedTuple):
    """Derivatives by the d parameters. Each is (count, terms, d)."""

    operator: Floats  # Of the operator's θ's.
    load: Floats  # Of the load's θ's.
    output: Floats  # Of the output terms' θ's.
    offset: Floats  # Of the outputs' offsets, if they have any.


@dataclass(frozen=True)
class ReducedModel:
    """The reduced form of Σ θ_q(μ) A_q f = Σ θ_p(μ) b_p and of its outputs. Nothing is collective.

    Points are (count, d) arrays, with a column for each of `parameters`. U is the basis of `space`.

    Where sizes are parameters, the norm on the true mesh differs from that on the reference mesh,
    in which all else is measured. Its square is then Σ_m measure_thetas[m] ‖measure_factors[m] c‖²,
    with one summand for each class of cells that stretch alike.
    """

    parameters: tuple[str, ...]
    operator_thetas: Sequence[Expression]
    load_thetas: Sequence[Expression]
    output_terms: OutputTerms
    operator_norms: Floats  # (operator terms,): at least ‖A_q‖.
    solver_error: float  # What a full solve may leave, relative to the norm of the flux.
    output_error: float  # What it may leave of an output, relative to that output.
    space: ReducedSpace  # That of the primal snapshots.
    output_matrix: Floats  # (output terms, dimension): ℓ of each snapshot.
    output_sizes: Floats  # The same if nothing in ℓ cancelled.
    norm_factor: Floats  # (dimension, dimension), upper triangular: ‖U c‖ = ‖norm_factor c‖.
    galerkin: AffineSystem | None = None  # None for Petrov–Galerkin.
    certificate: Certificate | None = None  # None if no bound holds anywhere.
    correction: Correction | None = None  # None if there are no adjoint snapshots.
    estimator: Estimator | None = None
    measure_thetas: Sequence[Expression] = ()  # Empty unless sizes are parameters.
    measure_factors: Floats | None = None  # (measures, dimension, dimension)
    ranges: Floats = field(kw_only=True)  # (2, d): the lower ends, and the upper ones.

    @property
    def dimension(self) -> int:
        return self.space.dimension

    @property
    def output_names(self) -> tuple[str, ...]:
        return self.output_terms.names

    @property
    def is_fixed(self) -> NDArray[np.bool_]:
        """For each parameter, whether its range has no width. No snapshot shows its effect."""
        lower, upper = self.ranges
        return lower == upper

    @cached_property
    def system(self) -> AffineSystem:
        """The system that gives the coefficients: Galerkin's, or else that of the residual."""
        system = self.space.system if self.galerkin is None else self.galerkin
        assert system is not None
        return system

    @cached_property
    def batch_size(self) -> int:
        """How many points to evaluate at a time, as the working memory grows with them."""
        widest_block = max(len(block.factor) for block in self.system.blocks)
        doubles_per_point = widest_block + len(self.output_names)
        if self.correction is not None:
            # Each corrected output has coefficients and weights, and each term its tested image.
            adjoint_vectors = 2 * len(self.correction.outputs) + len(self.operator_thetas)
            doubles_per_point += adjoint_vectors * self.correction.space.dimension
        return min(_LONGEST_BATCH, max(_SHORTEST_BATCH, _BATCH_DOUBLES // doubles_per_point))

    def thetas(self, points: Floats) -> tuple[Floats, Floats]:
        """The θ's of the operator, (count, terms), and those of the one load, (count, 1, terms)."""
        table = tabulate([*self.operator_thetas, *self.load_thetas], self.parameters, points)
        operator_terms = len(self.operator_thetas)
        return table[:, :operator_terms], table[:, None, operator_terms:]

    def coefficients(self, points: Floats, compiled: bool = False) -> Floats:
        """The reduced solutions, (count, dimension). `compiled` is as in `AffineSystem.solve`."""
        thetas, load_thetas = self.thetas(points)
        return self.system.solve(thetas, load_thetas, compiled)[:, 0]

    def slopes(self, points: Floats) -> Slopes:
        """The derivatives of all θ's and offsets, from their expressions.

        An expression such as abs(μ) may have its kink at the very end of a range. The derivative
        there is that from inside, as the model knows nothing of the other side.
        """
        if self._has_kinks:
            steps = np.maximum(_INWARD_STEP * np.abs(points), _LEAST_INWARD_STEP)
            centre = self.ranges.mean(axis=0)
            points = points + steps * np.sign(centre - points)

        parameter_count = len(self.parameters)
        tables = []
        for derivatives in self._derivatives:
            table = tabulate(derivatives, self.parameters, points)
            term_count = len(derivatives) // parameter_count
            tables.append(table.reshape(len(points), term_count, parameter_count))
        return Slopes(*tables)

    @cached_property
    def _derivatives(self) -> list[list[Expression]]:
        """For each member of `Slopes`, its expressions. The parameter runs fastest."""
        from rbrte_mpi.problem.expressions.derivative import derivative

        def differentiate(terms: Sequence[Expression]) -> list[Expression]:
            return [derivative(term, name) for term in terms for name in self.parameters]

        return [
            differentiate(self.operator_thetas),
            differentiate(self.load_thetas),
            differentiate(self.output_terms.thetas),
            differentiate(self.output_terms.offsets),
        ]

    @cached_property
    def _has_kinks(self) -> bool:
        """Whether any derivative can jump."""
        for derivatives in self._derivatives:
            for expression in derivatives:
                if any(node.is_condition or node.operation == "sign" for node in expression.walk()):
                    return True
        return False

    def truncated(self, dimension: int) -> "ReducedModel":
        """The model of the first `dimension` snapshots of each kind, primal and adjoint.

        The bases are nested, so this only cuts the matrices. The certificate stays, as it is about
        the full operator alone.
        """
        if dimension == self.dimension:
            return self
        first = slice(dimension)
        measure_factors = self.measure_factors
        if measure_factors is not None:
            measure_factors = measure_factors[:, first, first]
        return replace(
            self,
            space=self.space.truncated(dimension),
            output_matrix=self.output_matrix[:, first],
            output_sizes=self.output_sizes[:, first],
            norm_factor=self.norm_factor[first, first],
            measure_factors=measure_factors,
            galerkin=None if self.galerkin is None else self.galerkin.truncated(dimension),
            correction=None if self.correction is None else self.correction.truncated(dimension),
            estimator=None if self.estimator is None else self.estimator.truncated(dimension),
        )
