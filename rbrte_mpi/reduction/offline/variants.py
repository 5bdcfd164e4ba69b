"""Formulas for the norm of the residual: ours, and the three in the paper's appendix.

The paper's exist for comparison only, in scripts/experiments. Each formula takes a model and its
evaluation at some points, and gives a norm for each point, as `greedy.ResidualFormula` says.

The paper states them with B, the tall matrix of the loads b_p and the images A_q U. The blocks of
the reduced system, side by side, make a small matrix G whose columns have the lengths and angles
of B's. So whatever factorisation or Gram matrix a variant takes of B is taken here of G.
"""

import numpy as np
import scipy.linalg

from rbrte_mpi.arrays import Floats, row_norms
from rbrte_mpi.reduction.online.affine_system import AffineSystem
from rbrte_mpi.reduction.online.block import Block
from rbrte_mpi.reduction.online.evaluation import Evaluation
from rbrte_mpi.reduction.online.reduced_model import ReducedModel


def _small_matrix(model: ReducedModel) -> Floats:
    """G: the loads, and then each term's image of the whole basis."""
    assert model.space.system is not None
    system = model.space.system.unpenalised
    images = system.matrices(np.eye(len(model.operator_thetas)))
    return np.hstack([system.loads.T, *images])


def _load_thetas(evaluation: Evaluation) -> Floats:
    """(points, load terms), as the primal equation has one load at each point."""
    return evaluation.load_thetas[:, 0]


def _column_weights(evaluation: Evaluation) -> Floats:
    """For each point, the z for which G z is the residual: the loads' θ's, and then −θ ⊗ c."""
    products = evaluation.thetas[:, :, None] * evaluation.coefficients[:, None, :]
    return np.hstack([_load_thetas(evaluation), -products.reshape(len(products), -1)])


class WithoutDataVectors:
    """The pivoted factorisation Q R Pᵀ of the images [A_q U] alone, without the loads.

    The paper calls the loads data vectors. They are split into their coordinates in Q, and what is
    left outside its range.
    """

    def __init__(self, model: ReducedModel) -> None:
        loads, images = np.hsplit(_small_matrix(model), [len(model.load_thetas)])
        q, upper, order = scipy.linalg.qr(images, mode="economic", pivoting=True)
        images_inside = upper[:, np.argsort(order)]  # R Pᵀ
        self.loads = loads
        self.loads_inside = q.T @ loads
        self.loads_outside = loads - q @ self.loads_inside
        self.factor = np.hstack([self.loads_inside, images_inside])  # Qᵀ G

        terms = len(model.operator_thetas)
        matrices = images_inside.reshape(len(images_inside), terms, -1).swapaxes(0, 1)
        self.system = AffineSystem([Block(np.eye(terms), matrices, self.loads_inside.T)])


def factorised(model: ReducedModel, evaluation: Evaluation) -> Floats:
    """‖G z‖, which training and predictions use. It is right down to the round-off of ‖b‖."""
    return evaluation.residuals


def difference_of_squares(model: ReducedModel, evaluation: Evaluation) -> Floats:
    """Variant 1, for Petrov–Galerkin: √(‖b‖² − ‖d‖²), where d is the part of b that is fitted.

    The squares cancel, so it stalls at about √ε ‖b‖.
    """
    variant = WithoutDataVectors(model)
    load_thetas = _load_thetas(evaluation)
    q, _ = np.linalg.qr(variant.system.matrices(evaluation.thetas))
    fitted = np.einsum("nsm,ns->nm", q, load_thetas @ variant.loads_inside.T)
    load_gram = variant.loads.T @ variant.loads
    load_squares = np.einsum("np,pq,nq->n", load_thetas, load_gram, load_thetas)
    return np.sqrt(np.abs(load_squares - (fitted**2).sum(axis=1)))


def orthogonal_components(model: ReducedModel, evaluation: Evaluation) -> Floats:
    """Variant 2: from the residual's parts inside and outside the range of [A_q U]."""
    variant = WithoutDataVectors(model)
    inside = _column_weights(evaluation) @ variant.factor.T
    outside = _load_thetas(evaluation) @ variant.loads_outside.T
    return np.hypot(row_norms(inside), row_norms(outside))


def gram_matrix(model: ReducedModel, evaluation: Evaluation) -> Floats:
    """The usual offline–online formula √(zᵀ BᵀB z), which squares the condition number."""
    small_matrix = _small_matrix(model)
    weights = _column_weights(evaluation)
    squares = ((weights @ (small_matrix.T @ small_matrix)) * weights).sum(axis=1)
    return np.sqrt(np.abs(squares))
