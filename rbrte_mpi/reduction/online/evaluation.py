"""A reduced model at a batch of points, with the bounds or the estimates of its errors.

With the primal residual r and an output's adjoint residual r*, docs/error-bound.md shows that

    the field's error   ≤  ‖A⁻¹‖ ‖r‖,
    an output's error   ≤  ‖A⁻¹‖ ‖r‖ ‖r*‖,    with r* = ℓ if the output is not corrected.

The certificate bounds ‖A⁻¹‖. Where it cannot, the estimator's factors stand in for that, and the
results are estimates. Both get allowances for the snapshot residuals, for round-off and for the
full solver's own error, which that page lists under "What is numerical".
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rbrte_mpi.arrays import Floats, row_norms
from rbrte_mpi.problem.expressions.evaluation import tabulate
from rbrte_mpi.reduction.online.gradients import output_gradients
from rbrte_mpi.reduction.online.reduced_model import ReducedModel
from rbrte_mpi.reduction.online.reduced_solution import ReducedSolution
from rbrte_mpi.reduction.online.space import ROUND_OFF


class _OutputErrorParts(NamedTuple):
    """An output's error is at most ‖A⁻¹‖ · indicator + allowance. Each is (count, outputs)."""

    indicators: Floats  # ‖r‖ ‖r*‖, each with its noise.
    allowances: Floats  # For round-off in the output, and for the full solver's error.


class Evaluation(ReducedSolution):
    """All quantities of a prediction. Each is computed when it is first asked for.

    Those of the field are (count,), and those of the outputs (count, outputs). NaN means that the
    model has no such quantity at that point. Nothing is collective.

    `residuals`, if given, stand in for those that the model would compute.
    """

    def __init__(
        self,
        model: ReducedModel,
        points: Floats,
        coefficients: Floats | None = None,
        residuals: Floats | None = None,
        compiled: bool = False,
    ) -> None:
        super().__init__(model, points, coefficients, compiled)
        if residuals is not None:
            self.residuals = residuals

    @cached_property
    def gradients(self) -> Floats:
        """The derivatives of `outputs` by the parameters, (count, outputs, d)."""
        return output_gradients(self)

    # The residuals.

    @cached_property
    def residuals(self) -> Floats:
        """‖r‖, if each snapshot solved its own equation exactly."""
        system = self.model.space.system
        if system is None:
            return np.full(len(self.points), np.nan)
        norms = system.residual_norms(
            self.thetas, self.load_thetas, self.coefficients[:, None], self._compiled
        )
        return norms[:, 0]

    @property
    def residual_bounds(self) -> Floats:
        """At least the true ‖r‖."""
        return self.residuals + self._noise

    @cached_property
    def _noise(self) -> Floats:
        """What the snapshot residuals and round-off may add to ‖r‖."""
        space = self.model.space
        if space.system is None:
            return np.full(len(self.points), np.nan)
        return space.noise(self._operator_norms, self.load_thetas, self.weights[:, None])[:, 0]

    @cached_property
    def adjoint_residual_bounds(self) -> Floats:
        """At least the true ‖r*‖, (count, corrected outputs)."""
        norms = self.adjoint_system.residual_norms(
            self.thetas, self.adjoint_load_thetas, self.adjoint_coefficients, self._compiled
        )
        return norms + self._adjoint_noise

    @cached_property
    def _adjoint_noise(self) -> Floats:
        """What the snapshot residuals and round-off may add to ‖r*‖."""
        return self.correction.space.noise(
            self._operator_norms, self.adjoint_load_thetas, self.adjoint_weights
        )

    @cached_property
    def _operator_norms(self) -> Floats:
        """At least ‖A(μ)‖."""
        return np.abs(self.thetas) @ self.model.operator_norms

    @cached_property
    def _stability(self) -> Floats:
        """At least ‖A(μ)⁻¹‖."""
        if self.model.certificate is None:
            return np.full(len(self.points), np.nan)
        return self.model.certificate.stability(self.thetas)

    # The field's error.

    @cached_property
    def error_bounds(self) -> Floats:
        """At least the distance of the field from the full solution, in the true mesh's norm."""
        return self._field_errors(self._stability)

    @cached_property
    def error_estimates(self) -> Floats:
        """Estimates of that distance, only where there is no bound."""
        estimator = self.model.estimator
        factor = np.nan if estimator is None else estimator.for_field
        return np.where(np.isnan(self._stability), self._field_errors(factor), np.nan)

    def _field_errors(self, inverse_norms: Floats | float) -> Floats:
        """The field's error, for these values of ‖A⁻¹‖.

        Those and the residual belong to the reference mesh. A norm on the true mesh is larger by
        at most the root of the largest stretch.
        """
        largest_root = self._root_measures.max(axis=1)
        of_residual = inverse_norms * largest_root * self.residual_bounds
        return of_residual + self.model.solver_error * self.norms

    # The outputs' errors.

    @property
    def output_indicators(self) -> Floats:
        """‖r‖ ‖r*‖, which an output's error scales with."""
        return self._output_error_parts.indicators

    @cached_property
    def output_bounds(self) -> Floats:
        """At least each output's distance from that of the full solution."""
        return self._bounds_for(self.output_indicators)

    @cached_property
    def output_estimates(self) -> Floats:
        """Estimates of that distance, only where there is no bound."""
        estimates = self._estimates_for(self.output_indicators)
        return np.where(np.isnan(self.output_bounds), estimates, np.nan)

    @cached_property
    def output_bounds_or_estimates(self) -> Floats:
        """Each output's error bound, or else its estimate."""
        return np.fmin(self.output_bounds, self.output_estimates)

    @cached_property
    def output_floors(self) -> Floats:
        """What `output_bounds_or_estimates` would be with both residuals down to their noise.

        More snapshots would not lower that, so training can tell a tolerance that is out of reach.
        An output that is not corrected yet counts with an indicator of 0.
        """
        indicators = np.zeros(self.output_indicators.shape)
        if self.model.correction is not None:
            indicators[:, self.correction.outputs] = self._noise[:, None] * self._adjoint_noise
        bounds = self._bounds_for(indicators)
        return np.where(np.isnan(bounds), self._estimates_for(indicators), bounds)

    @property
    def cancellations(self) -> Floats:
        """How much larger the weighted snapshots are than their sum. The floors grow with it.

        It is Σ |λ_i| ‖f_i‖ / ‖f̃‖, and for a corrected output that times the same for its z̃.
        """
        model = self.model
        primal = np.abs(self.weights) @ model.space.lengths / self._reference_norms
        factors = np.outer(primal, np.ones(len(model.output_names)))
        if model.correction is not None:
            summed_lengths = np.abs(self.adjoint_weights) @ model.correction.space.lengths
            adjoint = summed_lengths / row_norms(self.adjoint_coefficients)
            factors[:, model.correction.outputs] *= adjoint
        return factors

    def _bounds_for(self, indicators: Floats) -> Floats:
        """The outputs' bounds for these indicators. An interpolated output has none."""
        bounds = self._stability[:, None] * indicators + self._output_error_parts.allowances
        return np.where(self.model.output_terms.is_exact, bounds, np.nan)

    def _estimates_for(self, indicators: Floats) -> Floats:
        """The outputs' estimates for these indicators."""
        if self.model.estimator is None:
            return np.full_like(indicators, np.nan)
        slope, relative, absolute = self.model.estimator.for_outputs
        fitted = slope * indicators + relative * np.abs(self.outputs) + absolute
        return fitted + self._output_error_parts.allowances

    @cached_property
    def _output_error_parts(self) -> _OutputErrorParts:
        """The parts that the outputs' bounds and their estimates share."""
        model = self.model
        terms = model.output_terms
        theta_sizes = np.abs(self.output_thetas)
        functional_norms = terms.add_up(theta_sizes * terms.norms)  # At least each ‖ℓ‖.

        primal_residuals = self.residual_bounds[:, None]
        indicators = functional_norms * primal_residuals
        if model.correction is not None:
            corrected = model.correction.outputs
            indicators[:, corrected] = primal_residuals * self.adjoint_residual_bounds

        # The full solver keeps two promises: one relative to the field, and one to each output.
        by_field = model.solver_error * functional_norms * self._reference_norms[:, None]
        by_output = model.output_error * np.abs(self.outputs)
        solver_errors = np.minimum(by_field, by_output)
        round_off = ROUND_OFF * self._cancelled_in_outputs(theta_sizes)
        return _OutputErrorParts(indicators, round_off + solver_errors)

    def _cancelled_in_outputs(self, theta_sizes: Floats) -> Floats:
        """What `outputs` would be at most if nothing cancelled, from its terms' |θ|."""
        model = self.model
        terms = model.output_terms
        sizes = terms.add_up(theta_sizes * (np.abs(self.weights) @ model.output_sizes.T))
        if terms.offsets:
            sizes += np.abs(tabulate(terms.offsets, model.parameters, self.points))
        if model.correction is not None:
            by_snapshot = model.correction.cancelled_sizes(
                self._operator_norms, self.load_thetas[:, 0], self.weights
            )
            of_corrections = np.abs(self.adjoint_weights) @ by_snapshot[..., None]
            sizes[:, model.correction.outputs] += of_corrections[..., 0]
        return sizes


def nested_evaluation(model: ReducedModel, point: Floats, dimensions: Sequence[int]) -> Evaluation:
    """The field at one point, with a row for the model of each of these dimensions.

    That is far cheaper than truncating the model. Its outputs are not those of the truncations.
    """
    thetas, load_thetas = model.thetas(point[None])
    with np.errstate(all="ignore"):  # A Galerkin matrix may be singular.
        coefficients = model.system.nested_solutions(thetas[0], load_thetas[0, 0], dimensions)
    return Evaluation(model, np.tile(point, (len(dimensions), 1)), coefficients)
