"""Residual norms that do not stagnate, from the column-pivoted factorisation B P = Q R.

B holds the load terms, and then A_q u_i for each basis vector u_i in turn, so that the B of a
smaller basis is its leading columns. Only G = R Pᵀ is needed, as ‖B z‖ = ‖G z‖.
"""

import numpy as np
import scipy.linalg

from rbrte_mpi.arrays import EPSILON, Floats


def pivoted_factor(triangle: Floats, least_rows: int) -> Floats:
    """G for any matrix with the same Gram matrix as B. Rows of mere round-off are dropped."""
    lengths = np.linalg.norm(triangle, axis=0)
    # With unit columns, what is dropped is negligible for each column and not just the largest.
    upper, order = scipy.linalg.qr(
        triangle / np.where(lengths > 0, lengths, 1), mode="r", pivoting=True, check_finite=False
    )
    rank = int(np.count_nonzero(~(np.abs(upper.diagonal()) <= EPSILON)))
    factor = np.zeros((max(rank, least_rows), triangle.shape[1]))
    factor[:rank, order] = upper[:rank]
    return factor * lengths


def column_weights(operator_thetas: Floats, load_thetas: Floats, coefficients: Floats) -> Floats:
    """The z for which B z = A U c - b, (count, columns of B)."""
    products = coefficients[:, :, None] * operator_thetas[:, None, :]
    return np.hstack([-load_thetas, products.reshape(len(products), -1)])


def split_factor(factor: Floats, operator_terms: int, load_terms: int) -> tuple[Floats, Floats]:
    """The Y_q, (terms, rows, dimension), and the b_q, (terms, rows), among the columns of G."""
    matrices = factor[:, load_terms:].reshape(len(factor), -1, operator_terms)
    return matrices.transpose(2, 0, 1), factor[:, :load_terms].T
