"""Other ways to get the residual, from the paper's appendix. They exist for comparison only.

Each can stand in for `ReducedModel.residuals`. G has the geometry of B, so whatever factorisation
or Gram matrix a variant takes of B's columns is taken here of G's.
"""

import numpy as np
import scipy.linalg

from rbrte_mpi.arrays import Floats
from rbrte_mpi.reduction.least_squares import AffineLeastSquares
from rbrte_mpi.reduction.reduced_model import ReducedModel
from rbrte_mpi.reduction.residual import column_weights, split_factor


class WithoutDataVectors:
    """The pivoted factorisation of B = [A_q U] alone, and the loads split against its range."""

    def __init__(self, model: ReducedModel) -> None:
        assert model.residual_factor is not None
        self.loads, images = np.hsplit(model.residual_factor, [len(model.load_thetas)])
        q, upper, order = scipy.linalg.qr(images, mode="economic", pivoting=True)
        self.inside = q.T @ self.loads
        self.outside = self.loads - q @ self.inside
        self.factor = np.hstack([self.inside, upper[:, np.argsort(order)]])
        terms = len(model.operator_thetas), len(model.load_thetas)
        self.system = AffineLeastSquares(*split_factor(self.factor, *terms))


def difference_of_squares(model: ReducedModel, points: Floats, coefficients: Floats) -> Floats:
    """Variant 1, for Petrov–Galerkin: √(‖b‖² - ‖d‖²), where d is the part of b that is fitted."""
    variant, (operator_thetas, load_thetas) = WithoutDataVectors(model), model.thetas(points)
    q = np.linalg.qr(variant.system.matrices(operator_thetas))[0]
    fitted = np.einsum("nsm,ns->nm", q, load_thetas @ variant.inside.T)
    whole = np.einsum("np,pq,nq->n", load_thetas, variant.loads.T @ variant.loads, load_thetas)
    return np.sqrt(np.abs(whole - (fitted**2).sum(axis=1)))


def orthogonal_components(model: ReducedModel, points: Floats, coefficients: Floats) -> Floats:
    """Variant 2: the parts of the residual inside and outside the range of [A_q U]."""
    variant, thetas = WithoutDataVectors(model), model.thetas(points)
    inside = column_weights(*thetas, coefficients) @ variant.factor.T
    outside = thetas[1] @ variant.outside.T
    return np.hypot(np.linalg.norm(inside, axis=1), np.linalg.norm(outside, axis=1))


def gram_matrix(model: ReducedModel, points: Floats, coefficients: Floats) -> Floats:
    """The usual offline–online formula √(zᵀ BᵀB z), which squares the condition number."""
    assert model.residual_factor is not None
    gram = model.residual_factor.T @ model.residual_factor
    weights = column_weights(*model.thetas(points), coefficients)
    return np.sqrt(np.abs(((weights @ gram) * weights).sum(axis=1)))
