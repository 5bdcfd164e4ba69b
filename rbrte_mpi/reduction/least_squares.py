"""The reduced system of either projection: minimise ‖Σ θ_q Y_q c - Σ θ_q b_q‖ over c.

Galerkin's matrices are square. Both are solved by QR, never by the normal equations.
"""

import numpy as np
from scipy.linalg import blas, lapack

from rbrte_mpi.arrays import Floats
from rbrte_mpi.compiled.memory import aligned_empty

_COMPILED_FROM = 200  # Fewer problems are not worth loading the compiler for.


class AffineLeastSquares:
    def __init__(self, matrices: Floats, loads: Floats) -> None:
        """`matrices` is (terms, rows, columns) and `loads` is (terms, rows)."""
        _, self._rows, self._columns = matrices.shape
        self._matrices = np.ascontiguousarray(matrices.transpose(0, 2, 1)).reshape(
            len(matrices), -1
        )
        self._loads = np.ascontiguousarray(loads)

    def matrices(self, thetas: Floats) -> Floats:
        """(count, rows, columns)."""
        return (thetas @ self._matrices).reshape(-1, self._columns, self._rows).transpose(0, 2, 1)

    def solve(self, matrix_thetas: Floats, load_thetas: Floats, compiled: bool = False) -> Floats:
        """(count, columns), not finite where a matrix is singular."""
        solutions = np.empty((len(matrix_thetas), self._columns))
        if compiled or len(solutions) >= _COMPILED_FROM:
            from rbrte_mpi.compiled.lanes import WIDTH
            from rbrte_mpi.reduction.least_squares_kernel import solve_batch

            work = aligned_empty(((self._columns + 1) * self._rows * WIDTH,))
            thetas = map(np.ascontiguousarray, (matrix_thetas, load_thetas))
            solve_batch(self._matrices, self._loads, *thetas, work, solutions)
            return solutions
        rows, columns = self._rows, self._columns
        both = np.empty((columns + 1) * rows)  # The load as a last column takes Qᵀ on the way.
        for row in range(len(solutions)):
            matrix_thetas[row].dot(self._matrices, both[:-rows])
            load_thetas[row].dot(self._loads, both[-rows:])
            upper = lapack.dgeqrf(both.reshape(-1, rows).T, overwrite_a=True)[0]
            solutions[row] = blas.dtrsv(upper[:columns, :columns], upper[:columns, columns])
        return solutions

    def sensitivities(
        self,
        matrix_thetas: Floats,
        load_thetas: Floats,
        solutions: Floats,
        matrix_slopes: Floats,
        load_slopes: Floats,
    ) -> Floats:
        """Derivatives of `solutions`, (count, columns, d), from those of θ, (count, terms, d).

        With Y = Q R and the residual r = b - Y c, they are R⁻¹ (Qᵀ (b' - Y' c) + R⁻ᵀ Y'ᵀ r).
        """
        terms = self._matrices.reshape(-1, self._columns, self._rows)
        images = np.tensordot(solutions, terms, (1, 1))  # Y_q c
        residuals = load_thetas @ self._loads - np.einsum("nq,nqs->ns", matrix_thetas, images)
        change = self._loads.T @ load_slopes - images.transpose(0, 2, 1) @ matrix_slopes
        q, r = np.linalg.qr(self.matrices(matrix_thetas))
        right = q.transpose(0, 2, 1) @ change
        if self._rows > self._columns:
            pulled = np.tensordot(residuals, terms, (1, 2)).transpose(0, 2, 1) @ matrix_slopes
            right += np.linalg.solve(r.transpose(0, 2, 1), pulled)
        return np.linalg.solve(r, right)
