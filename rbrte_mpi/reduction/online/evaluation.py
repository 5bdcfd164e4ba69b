"""A reduced model at a batch of points. Each quantity is computed when it is first asked for."""

from functools import cached_property
from typing import Any

import numpy as np

from rbrte_mpi.arrays import Floats, row_norms
from rbrte_mpi.problem.expressions.evaluation import tabulate
from rbrte_mpi.problem.expressions.tree import ONE
from rbrte_mpi.reduction.online.affine_system import AffineSystem
from rbrte_mpi.reduction.online.correction import Correction
from rbrte_mpi.reduction.online.reduced_model import ReducedModel
from rbrte_mpi.reduction.online.space import ROUND_OFF


class Evaluation:
    """Arrays have a row for each point, and tables a column for each output. NaN means "none"."""

    def __init__(
        self,
        model: ReducedModel,
        points: Floats,
        coefficients: Floats | None = None,
        residuals: Floats | None = None,
        compiled: bool = False,
    ) -> None:
        self._model, self._points, self._compiled = model, points, compiled
        self.thetas, self.load_thetas = model.thetas(points)
        if coefficients is None:
            coefficients = model.system.solve(self.thetas, self.load_thetas, compiled)[:, 0]
        self.coefficients: Floats = coefficients
        if residuals is not None:
            self.residuals = residuals

    @cached_property
    def weights(self) -> Floats:
        """λ, the coefficients of the snapshots."""
        return self._model.space.weights(self.coefficients)

    @cached_property
    def _plain_norms(self) -> Floats:
        return row_norms(self.coefficients @ self._model.norm_factor.T)

    @cached_property
    def _root_measures(self) -> Floats:
        with np.errstate(invalid="ignore"):
            return np.sqrt(
                tabulate(self._model.measure_thetas or [ONE], self._model.parameters, self._points)
            )

    @cached_property
    def norms(self) -> Floats:
        if (factors := self._model.measure_factors) is None:
            return self._plain_norms
        return row_norms(
            self._root_measures * row_norms(self.coefficients @ factors.swapaxes(1, 2)).T
        )

    def _field_errors(self, factors: Any) -> Floats:
        scales = self._root_measures.max(axis=1)
        return factors * scales * self.residual_bounds + self._model.solver_error * self.norms

    @cached_property
    def residuals(self) -> Floats:
        if (system := self._model.space.system) is None:
            return np.full(len(self._points), np.nan)
        return system.residual_norms(
            self.thetas, self.load_thetas, self.coefficients[:, None], self._compiled
        )[:, 0]

    @cached_property
    def _operator_norms(self) -> Floats:
        return np.abs(self.thetas) @ self._model.operator_norms

    @cached_property
    def _noise(self) -> Floats:
        if self._model.space.system is None:
            return self.residuals
        return self._model.space.noise(
            self._operator_norms, self.load_thetas, self.weights[:, None]
        )[:, 0]

    @property
    def residual_bounds(self) -> Floats:
        """With the snapshots' own residuals, and round-off."""
        return self.residuals + self._noise

    @cached_property
    def _stability(self) -> Floats:
        if self._model.certificate is None:
            return np.full(len(self._points), np.nan)
        return self._model.certificate.stability(self.thetas)

    @cached_property
    def error_bounds(self) -> Floats:
        return self._field_errors(self._stability)

    @cached_property
    def error_estimates(self) -> Floats:
        """Only where there is no bound."""
        estimator = self._model.estimator
        factor = np.nan if estimator is None else estimator.field_factors[-1]
        return np.where(np.isnan(self._stability), self._field_errors(factor), np.nan)

    @cached_property
    def _output_thetas(self) -> Floats:
        return tabulate(self._model.output_terms.thetas, self._model.parameters, self._points)

    def _adjoint_loads(self, by_term: Floats) -> Floats:
        """From (count, output terms, ...) to (count, corrected outputs, adjoint loads, ...)."""
        correction = self._correction
        belongs = self._model.output_terms.owners[correction.terms] == correction.outputs[:, None]
        return np.einsum("nt...,kt->nkt...", by_term[:, correction.terms], belongs)

    @property
    def _correction(self) -> Correction:
        assert self._model.correction is not None
        return self._model.correction

    @property
    def _adjoint_system(self) -> AffineSystem:
        assert self._correction.space.system is not None
        return self._correction.space.system

    @cached_property
    def _adjoint_thetas(self) -> tuple[Floats, Floats]:
        return self.thetas, self._adjoint_loads(self._output_thetas)

    @cached_property
    def adjoint_coefficients(self) -> Floats:
        """(count, corrected outputs, adjoint dimension)."""
        return self._adjoint_system.solve(*self._adjoint_thetas, self._compiled)

    @cached_property
    def adjoint_weights(self) -> Floats:
        return self._correction.space.weights(self.adjoint_coefficients)

    @cached_property
    def _adjoint_noise(self) -> Floats:
        space, load_thetas = self._correction.space, self._adjoint_thetas[1]
        return space.noise(self._operator_norms, load_thetas, self.adjoint_weights)

    @cached_property
    def adjoint_residual_bounds(self) -> Floats:
        norms = self._adjoint_system.residual_norms(
            *self._adjoint_thetas, self.adjoint_coefficients, self._compiled
        )
        return norms + self._adjoint_noise

    @cached_property
    def _tested_residuals(self) -> Floats:
        return self._correction.tested_residuals(self.thetas, self.load_thetas[:, 0], self.weights)

    @cached_property
    def outputs(self) -> Floats:
        model = self._model
        values = model.output_terms.add_up(
            self._output_thetas * (self.weights @ model.output_matrix.T)
        )
        if model.correction is not None:
            corrections = self.adjoint_weights @ self._tested_residuals[..., None]
            values[:, model.correction.outputs] += corrections[..., 0]
        if model.output_terms.offsets:
            values += tabulate(model.output_terms.offsets, model.parameters, self._points)
        return values

    @cached_property
    def _output_parts(self) -> tuple[Floats, Floats, Floats]:
        """The product of residuals that the error scales with; the part of it that is noise, which
        more snapshots would not lower; and what round-off and the full solver add to the error.
        """
        model, terms, sizes = self._model, self._model.output_terms, np.abs(self._output_thetas)
        functional_norms = terms.add_up(sizes * terms.norms)
        indicators, noise = functional_norms * self.residual_bounds[:, None], 0 * functional_norms
        cancelled = terms.add_up(sizes * (np.abs(self.weights) @ model.output_sizes.T))
        if terms.offsets:
            cancelled += np.abs(tabulate(terms.offsets, model.parameters, self._points))
        if (correction := model.correction) is not None:
            chosen, weights = correction.outputs, self.adjoint_weights
            indicators[:, chosen] = self.residual_bounds[:, None] * self.adjoint_residual_bounds
            noise[:, chosen] = self._noise[:, None] * self._adjoint_noise
            tested = correction.cancelled_sizes(
                self._operator_norms, self.load_thetas[:, 0], self.weights
            )
            cancelled[:, chosen] += (np.abs(weights) @ tested[..., None])[..., 0]
        by_norm = model.solver_error * functional_norms * self._plain_norms[:, None]
        solver = np.minimum(by_norm, model.output_error * np.abs(self.outputs))
        return indicators, noise, ROUND_OFF * cancelled + solver

    @property
    def output_indicators(self) -> Floats:
        return self._output_parts[0]

    def _bounds_for(self, indicators: Floats) -> Floats:
        bounds = self._stability[:, None] * indicators + self._output_parts[2]
        return np.where(self._model.output_terms.is_exact, bounds, np.nan)

    def _estimates_for(self, indicators: Floats) -> Floats:
        if self._model.estimator is None:
            return np.full_like(indicators, np.nan)
        slope, relative, absolute = self._model.estimator.output_factors[-1]
        return (
            slope * indicators + relative * np.abs(self.outputs) + absolute + self._output_parts[2]
        )

    @cached_property
    def output_bounds(self) -> Floats:
        return self._bounds_for(self.output_indicators)

    @cached_property
    def output_estimates(self) -> Floats:
        """Only where there is no bound."""
        estimates = self._estimates_for(self.output_indicators)
        return np.where(np.isnan(self.output_bounds), estimates, np.nan)

    @cached_property
    def output_margins(self) -> Floats:
        """The bound, or else the estimate."""
        return np.fmin(self.output_bounds, self.output_estimates)

    @cached_property
    def output_floors(self) -> Floats:
        """What the margins would be with both residuals down to their noise."""
        noise = self._output_parts[1]
        bounds = self._bounds_for(noise)
        return np.where(np.isnan(bounds), self._estimates_for(noise), bounds)

    @property
    def cancellations(self) -> Floats:
        """How much larger the weighted snapshots are than their sum. The floors grow with it."""
        model = self._model
        direct = np.abs(self.weights) @ model.space.lengths / self._plain_norms
        factors = np.outer(direct, np.ones(len(model.output_names)))
        if (correction := model.correction) is not None:
            gross = np.abs(self.adjoint_weights) @ correction.space.lengths
            factors[:, correction.outputs] *= gross / row_norms(self.adjoint_coefficients)
        return factors

    @cached_property
    def gradients(self) -> Floats:
        """(count, outputs, d): the exact derivatives of `outputs`, and none for a fixed one."""
        model, correction = self._model, self._model.correction
        slopes, load_slopes, output_slopes, offset_slopes = model.slopes(self._points)
        changes = model.system.sensitivities(
            self.thetas, self.load_thetas, self.coefficients[:, None], slopes, load_slopes[:, None]
        )
        changes = model.space.weights(changes[:, 0].swapaxes(1, 2))  # (count, d, dimension)
        by_term = self._output_thetas[:, None] * (changes @ model.output_matrix.T)
        by_term += output_slopes.swapaxes(1, 2) * (self.weights @ model.output_matrix.T)[:, None]
        gradients = model.output_terms.add_up(by_term).swapaxes(1, 2)
        if model.output_terms.offsets:
            gradients += offset_slopes
        gradients[..., model.is_fixed] = np.nan
        if correction is None:
            return gradients
        adjoint_changes = self._adjoint_system.sensitivities(
            *self._adjoint_thetas,
            self.adjoint_coefficients,
            slopes,
            self._adjoint_loads(output_slopes),
        )
        for axis in range(len(model.parameters)):
            tested = correction.tested_residuals(
                slopes[..., axis], load_slopes[..., axis], self.weights
            )
            tested += correction.tested_residuals(
                self.thetas, 0 * load_slopes[..., 0], changes[:, axis]
            )
            moved = correction.space.weights(adjoint_changes[..., axis])
            both = (
                self.adjoint_weights @ tested[..., None] + moved @ self._tested_residuals[..., None]
            )
            gradients[:, correction.outputs, axis] += both[..., 0]
        return gradients
