"""Other ways to get the residual, from the paper's appendix. They exist for comparison only.

Each can stand in for `Evaluation.residuals`. G, the blocks of the reduced system side by side,
has the geometry of B. So whatever factorisation or Gram matrix a variant takes of B's columns is
taken here of G's.
"""

import numpy as np
import scipy.linalg

from rbrte_mpi.arrays import Floats, row_norms
from rbrte_mpi.reduction.online.affine_system import AffineSystem, Block
from rbrte_mpi.reduction.online.evaluation import Evaluation
from rbrte_mpi.reduction.online.reduced_model import ReducedModel


def _factor(model: ReducedModel) -> Floats:
    """G: the loads, and then each term's image of the whole basis."""
    assert model.space.system is not None
    system = model.space.system.unpenalised
    return np.hstack([system.loads.T, *system.matrices(np.eye(len(model.operator_thetas)))])


def _weights(found: Evaluation) -> Floats:
    """The z for which G z is the residual."""
    products = found.thetas[:, :, None] * found.coefficients[:, None, :]
    return np.hstack([found.load_thetas[:, 0], -products.reshape(len(products), -1)])


class WithoutDataVectors:
    """The pivoted factorisation of B = [A_q U] alone, and the loads split against its range."""

    def __init__(self, model: ReducedModel) -> None:
        self.loads, images = np.hsplit(_factor(model), [len(model.load_thetas)])
        q, upper, order = scipy.linalg.qr(images, mode="economic", pivoting=True)
        self.inside, images = q.T @ self.loads, upper[:, np.argsort(order)]
        self.outside = self.loads - q @ self.inside
        self.factor = np.hstack([self.inside, images])
        terms = len(model.operator_thetas)
        matrices = images.reshape(len(images), terms, -1).swapaxes(0, 1)
        self.system = AffineSystem([Block(np.eye(terms), matrices, self.inside.T)])


def factorised(model: ReducedModel, found: Evaluation) -> Floats:
    """Our own."""
    return found.residuals


def difference_of_squares(model: ReducedModel, found: Evaluation) -> Floats:
    """Variant 1, for Petrov–Galerkin: √(‖b‖² - ‖d‖²), where d is the part of b that is fitted."""
    variant, load_thetas = WithoutDataVectors(model), found.load_thetas[:, 0]
    q = np.linalg.qr(variant.system.matrices(found.thetas))[0]
    fitted = np.einsum("nsm,ns->nm", q, load_thetas @ variant.inside.T)
    whole = np.einsum("np,pq,nq->n", load_thetas, variant.loads.T @ variant.loads, load_thetas)
    return np.sqrt(np.abs(whole - (fitted**2).sum(axis=1)))


def orthogonal_components(model: ReducedModel, found: Evaluation) -> Floats:
    """Variant 2: the parts of the residual inside and outside the range of [A_q U]."""
    variant = WithoutDataVectors(model)
    inside = _weights(found) @ variant.factor.T
    outside = found.load_thetas[:, 0] @ variant.outside.T
    return np.hypot(row_norms(inside), row_norms(outside))


def gram_matrix(model: ReducedModel, found: Evaluation) -> Floats:
    """The usual offline–online formula √(zᵀ BᵀB z), which squares the condition number."""
    factor, weights = _factor(model), _weights(found)
    return np.sqrt(np.abs(((weights @ (factor.T @ factor)) * weights).sum(axis=1)))
