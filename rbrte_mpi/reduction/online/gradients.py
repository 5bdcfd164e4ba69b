"""The derivatives of a reduced model's outputs by its parameters.

They are exact for the reduced model, and have no error bound against the full one. An output is

    s̃ = Σ θ_t ℓ_t(f̃) + offset + z̃ᵀ(b - A f̃),

and the product rule is applied to each summand. The θ's and offsets are differentiated as
expressions, and f̃ and z̃ by `AffineSystem.sensitivities`. A prime marks a derivative.
"""

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.reduction.online.reduced_model import Slopes
from rbrte_mpi.reduction.online.reduced_solution import ReducedSolution


def output_gradients(solution: ReducedSolution) -> Floats:
    """(count, outputs, d). They are NaN for a parameter whose trained range has no width."""
    model = solution.model
    slopes = model.slopes(solution.points)
    weight_slopes = _weight_slopes(solution, slopes)

    gradients = _uncorrected_gradients(solution, slopes, weight_slopes)
    gradients[..., model.is_fixed] = np.nan
    if model.correction is not None:
        gradients[:, model.correction.outputs] += _correction_gradients(
            solution, slopes, weight_slopes
        )
    return gradients


def _weight_slopes(solution: ReducedSolution, slopes: Slopes) -> Floats:
    """λ', the derivatives of the primal snapshots' weights: (count, d, dimension)."""
    model = solution.model
    coefficient_slopes = model.system.sensitivities(
        solution.thetas,
        solution.load_thetas,
        solution.coefficients[:, None],
        slopes.operator,
        slopes.load[:, None],
    )
    return model.space.weights(coefficient_slopes[:, 0].swapaxes(1, 2))


def _uncorrected_gradients(
    solution: ReducedSolution, slopes: Slopes, weight_slopes: Floats
) -> Floats:
    """Σ (θ_t ℓ_t(f̃') + θ_t' ℓ_t(f̃)) + offset', as (count, outputs, d)."""
    model = solution.model
    functionals = solution.weights @ model.output_matrix.T  # (count, output terms)
    functional_slopes = weight_slopes @ model.output_matrix.T  # (count, d, output terms)
    by_term = solution.output_thetas[:, None] * functional_slopes
    by_term += slopes.output.swapaxes(1, 2) * functionals[:, None]

    gradients = model.output_terms.add_up(by_term).swapaxes(1, 2)
    if model.output_terms.offsets:
        gradients += slopes.offset
    return gradients


def _correction_gradients(
    solution: ReducedSolution, slopes: Slopes, weight_slopes: Floats
) -> Floats:
    """z̃ᵀ r' + z̃'ᵀ r for the residual r = b - A f̃, as (count, corrected outputs, d)."""
    correction = solution.correction
    adjoint_coefficient_slopes = solution.adjoint_system.sensitivities(
        solution.thetas,
        solution.adjoint_load_thetas,
        solution.adjoint_coefficients,
        slopes.operator,
        solution.as_adjoint_loads(slopes.output),
    )

    count, parameter_count = solution.points.shape
    gradients = np.empty((count, len(correction.outputs), parameter_count))
    no_load = np.zeros(slopes.load.shape[:2])
    for parameter in range(parameter_count):
        # r' = (b' - A' f̃) + (0 - A f̃'), and each bracket has the form of a residual.
        tested_slopes = correction.tested_residuals(
            slopes.operator[..., parameter], slopes.load[..., parameter], solution.weights
        )
        tested_slopes += correction.tested_residuals(
            solution.thetas, no_load, weight_slopes[:, parameter]
        )
        adjoint_weight_slopes = correction.space.weights(adjoint_coefficient_slopes[..., parameter])

        from_residual = solution.adjoint_weights @ tested_slopes[..., None]
        from_adjoint = adjoint_weight_slopes @ solution.tested_residuals[..., None]
        gradients[..., parameter] = (from_residual + from_adjoint)[..., 0]
    return gradients
