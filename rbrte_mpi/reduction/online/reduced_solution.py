"""The values that a reduced model predicts at a batch of points: coefficients, norms and outputs.

The primal solution is f̃ = Σ λ_i f_i, and an output is Σ θ_t ℓ_t(f̃) over its terms, plus its
offset. If the model has adjoint snapshots, an output is corrected by z̃ᵀ(b - A f̃), for a reduced
solution z̃ of its own adjoint equation (docs/error-bound.md, "Outputs").

`evaluation.Evaluation` adds the errors of these values, and their gradients.
"""

from functools import cached_property

import numpy as np

from rbrte_mpi.arrays import Floats, row_norms
from rbrte_mpi.problem.expressions.evaluation import tabulate
from rbrte_mpi.problem.expressions.tree import ONE
from rbrte_mpi.reduction.online.affine_system import AffineSystem
from rbrte_mpi.reduction.online.correction import Correction
from rbrte_mpi.reduction.online.reduced_model import ReducedModel


class ReducedSolution:
    """A model at (count, d) points. Each quantity is computed when it is first asked for.

    The (count, dimension) `coefficients` are solved for, unless they are given. `compiled` is as in
    `AffineSystem.solve`. The adjoint's members are only for a model that has a correction.
    """

    def __init__(
        self,
        model: ReducedModel,
        points: Floats,
        coefficients: Floats | None = None,
        compiled: bool = False,
    ) -> None:
        self.model = model
        self.points = points
        self._compiled = compiled
        self.thetas, self.load_thetas = model.thetas(points)
        if coefficients is None:
            coefficients = model.system.solve(self.thetas, self.load_thetas, compiled)[:, 0]
        self.coefficients: Floats = coefficients

    @cached_property
    def weights(self) -> Floats:
        """λ, the weights of the primal snapshots: (count, dimension)."""
        return self.model.space.weights(self.coefficients)

    @cached_property
    def norms(self) -> Floats:
        """‖f̃‖ on each point's true mesh, (count,)."""
        measure_factors = self.model.measure_factors
        if measure_factors is None:
            return self._reference_norms
        by_measure = row_norms(self.coefficients @ measure_factors.swapaxes(1, 2))
        return row_norms(self._root_measures * by_measure.T)

    @cached_property
    def _reference_norms(self) -> Floats:
        """‖f̃‖ on the reference mesh, (count,)."""
        return row_norms(self.coefficients @ self.model.norm_factor.T)

    @cached_property
    def _root_measures(self) -> Floats:
        """The root of each class of cells' volume over its reference volume: (count, measures)."""
        thetas = self.model.measure_thetas or [ONE]
        with np.errstate(invalid="ignore"):  # Outside the ranges a size may be negative.
            return np.sqrt(tabulate(thetas, self.model.parameters, self.points))

    @cached_property
    def output_thetas(self) -> Floats:
        """(count, output terms)."""
        return tabulate(self.model.output_terms.thetas, self.model.parameters, self.points)

    @cached_property
    def outputs(self) -> Floats:
        """(count, outputs), with their corrections and offsets."""
        model = self.model
        by_term = self.output_thetas * (self.weights @ model.output_matrix.T)
        outputs = model.output_terms.add_up(by_term)
        if model.correction is not None:
            corrections = self.adjoint_weights @ self.tested_residuals[..., None]
            outputs[:, model.correction.outputs] += corrections[..., 0]
        if model.output_terms.offsets:
            outputs += tabulate(model.output_terms.offsets, model.parameters, self.points)
        return outputs

    @property
    def correction(self) -> Correction:
        assert self.model.correction is not None
        return self.model.correction

    @property
    def adjoint_system(self) -> AffineSystem:
        system = self.correction.space.system
        assert system is not None
        return system

    def as_adjoint_loads(self, by_term: Floats) -> Floats:
        """Rearrange (count, output terms, ...) as (count, corrected outputs, load terms, ...).

        The load of an output's adjoint equation is that output itself. So each corrected output
        keeps the entries of its own terms, and gets zeros for the adjoint's other load terms.
        """
        correction = self.correction
        owners = self.model.output_terms.owners[correction.terms]
        is_own_term = owners == correction.outputs[:, None]
        return np.einsum("nt...,kt->nkt...", by_term[:, correction.terms], is_own_term)

    @cached_property
    def adjoint_load_thetas(self) -> Floats:
        """(count, corrected outputs, the adjoint's load terms)."""
        return self.as_adjoint_loads(self.output_thetas)

    @cached_property
    def adjoint_coefficients(self) -> Floats:
        """Those of each z̃: (count, corrected outputs, adjoint dimension)."""
        return self.adjoint_system.solve(self.thetas, self.adjoint_load_thetas, self._compiled)

    @cached_property
    def adjoint_weights(self) -> Floats:
        """The weights of the adjoint snapshots in each z̃, in the same shape."""
        return self.correction.space.weights(self.adjoint_coefficients)

    @cached_property
    def tested_residuals(self) -> Floats:
        """z_jᵀ (b - A f̃) for each adjoint snapshot z_j: (count, adjoint dimension)."""
        return self.correction.tested_residuals(self.thetas, self.load_thetas[:, 0], self.weights)
