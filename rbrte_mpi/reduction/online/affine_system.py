"""The reduced system of either projection: minimise ‖b(μ) - Y(μ) c‖ over the coefficients c.

For the least-squares Petrov–Galerkin projection, Y and b are A U and the load, in orthonormal
coordinates of the span of all their terms. So ‖b - Y c‖ is the norm of the full residual. For the
Galerkin projection they are UᵀA U and Uᵀb, and Y is square. Both are those of Matsuda, Chen, Cheng
and Li, "Reduced Basis Methods for Parametric Steady-State Radiative Transfer Equation". Here the
rows come in `Block`s.

A few points are solved one by one, by LAPACK's QR. Many points are solved by compiled kernels:
`qr_kernel` for Galerkin, and `normal_equations` for Petrov–Galerkin. Those are imported only when
they are needed, as importing them loads the compiler.

A point may have several loads, as the adjoint system has one for each output. Throughout,

    thetas       is (count, operator terms),
    load_thetas  is (count, loads, load terms),
    solutions    is (count, loads, dimension).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg import blas, lapack

from rbrte_mpi.arrays import Floats, row_norms
from rbrte_mpi.reduction.online.block import Block

if TYPE_CHECKING:
    from rbrte_mpi.reduction.online.normal_equations import NormalEquations, ResidualNorms

COMPILED_FROM = 200  # Fewer points are not worth loading the compiler for.

# A Y with a whole matrix for every term is summed by one product, in place of a loop over the
# blocks. That form has many zeros, so it is the quicker one only up to about so many entries.
_MOST_ENTRIES_BY_TERM = 50_000

# The kernel sums squares. Between these norms, that neither underflows nor overflows.
_LEAST_SAFE_NORM = 1e-140
_LARGEST_SAFE_NORM = 1e140


@dataclass(frozen=True)
class AffineSystem:
    """Y(μ) and b(μ), as a stack of blocks.

    `typical_thetas` are those at which Y serves as the preconditioner for all other points. They
    are None for Galerkin, whose system has one square block.

    The last `penalties` blocks steer the solution away from large weights of the snapshots. They
    take part in the least squares, but are no part of the residual.
    """

    blocks: Sequence[Block]
    typical_thetas: Floats | None = None
    penalties: int = 0

    @property
    def dimension(self) -> int:
        return self.blocks[0].matrices.shape[2]

    @property
    def is_galerkin(self) -> bool:
        return self.typical_thetas is None

    @cached_property
    def unpenalised(self) -> "AffineSystem":
        """The system of only those blocks that make up the residual."""
        return AffineSystem(self.blocks[: len(self.blocks) - self.penalties], self.typical_thetas)

    @cached_property
    def loads(self) -> Floats:
        """The terms of b, (load terms, rows)."""
        return np.hstack([block.loads for block in self.blocks])

    def matrices(self, thetas: Floats) -> Floats:
        """Y at each point, (count, rows, dimension)."""
        parts = [np.tensordot(thetas @ block.mix.T, block.matrices, 1) for block in self.blocks]
        return np.concatenate(parts, axis=1)

    @cached_property
    def _matrices_by_term(self) -> Floats | None:
        """Each term's Y_q, column after column: (terms, dimension · rows). None if too large."""
        terms = self.blocks[0].mix.shape[1]
        rows = self.loads.shape[1]
        if not self.is_galerkin and terms * rows * self.dimension > _MOST_ENTRIES_BY_TERM:
            return None
        return self.matrices(np.eye(terms)).transpose(0, 2, 1).reshape(terms, -1)

    @cached_property
    def _normal_equations(self) -> "NormalEquations":
        from rbrte_mpi.reduction.online.normal_equations import NormalEquations

        assert self.typical_thetas is not None
        return NormalEquations(self.blocks, self.matrices(self.typical_thetas[None])[0])

    @cached_property
    def _compiled_residual_norms(self) -> "ResidualNorms":
        from rbrte_mpi.reduction.online.normal_equations import ResidualNorms

        return ResidualNorms(self.unpenalised.blocks)

    def solve(self, thetas: Floats, load_thetas: Floats, compiled: bool = False) -> Floats:
        """The solutions. They are not finite where a matrix is singular.

        `compiled` asks for the kernels even for a few points, as for the last batch of a long
        table. Galerkin's kernel takes only one load for each point.
        """
        if not compiled and len(thetas) < COMPILED_FROM:
            return self._solve_by_lapack(thetas, load_thetas)

        if self.is_galerkin:
            from rbrte_mpi.reduction.online.qr_kernel import solve_by_qr

            assert self._matrices_by_term is not None
            solutions = solve_by_qr(self._matrices_by_term, self.loads, thetas, load_thetas[:, 0])
            return solutions[:, None]

        solutions, is_inaccurate = self._normal_equations.solve(thetas, load_thetas)
        if is_inaccurate.any():
            solutions[is_inaccurate] = self._solve_by_lapack(
                thetas[is_inaccurate], load_thetas[is_inaccurate]
            )
        return solutions

    def _solve_by_lapack(self, thetas: Floats, load_thetas: Floats) -> Floats:
        """Solve point by point, by a QR factorisation of [Y, b].

        The first rows of its triangle are [R, Qᵀb], so Q is never needed, and c = R⁻¹ Qᵀb. LAPACK
        is called directly and works in place, as one point's time is mostly that of the calls.
        """
        count, loads, _ = load_thetas.shape
        dimension = self.dimension
        by_term = self._matrices_by_term
        solutions = np.empty((count, loads, dimension))

        # Each row of this is a column of [Y, b], so its transpose is in Fortran's order.
        columns = np.empty((dimension + loads, self.loads.shape[1]))
        matrix_columns = columns[:dimension]
        load_columns = columns[dimension:]
        for point in range(count):
            if by_term is None:
                matrix_columns[:] = self.matrices(thetas[point : point + 1])[0].T
            else:
                thetas[point].dot(by_term, matrix_columns.reshape(-1))
            load_thetas[point].dot(self.loads, load_columns)
            upper = lapack.dgeqrf(columns.T, overwrite_a=True)[0][:dimension]
            solutions[point] = blas.dtrsm(1.0, upper[:, :dimension], upper[:, dimension:]).T
        return solutions

    def nested_solutions(
        self, thetas: Floats, load_thetas: Floats, dimensions: Sequence[int]
    ) -> Floats:
        """At one point, for one load: the solutions of the `truncated` systems, filled with zeros.

        The θ's have no leading axes, and the result is (dimensions, dimension). For least squares
        one factorisation serves all, as the factors of the first columns are the first of R.
        """
        if self.is_galerkin:
            solutions = np.zeros((len(dimensions), self.dimension))
            for solution, dimension in zip(solutions, dimensions, strict=True):
                solved = self.truncated(dimension).solve(thetas[None], load_thetas[None, None])
                solution[:dimension] = solved[0, 0]
            return solutions
        columns = np.column_stack([self.matrices(thetas[None])[0], load_thetas @ self.loads])
        upper = lapack.dgeqrf(columns)[0][: self.dimension]
        is_used = np.arange(self.dimension)[:, None] < np.array(dimensions)
        return blas.dtrsm(1.0, upper[:, :-1], upper[:, -1:] * is_used).T

    def residual_norms(
        self, thetas: Floats, load_thetas: Floats, solutions: Floats, compiled: bool = False
    ) -> Floats:
        """‖b - Y c‖ without the penalties, (count, loads), for any coefficients c.

        The residual is formed before it is squared. So these norms are right down to ε times the
        terms that cancel, where the usual formula with a Gram matrix stalls at √ε.
        """
        if compiled or len(thetas) >= COMPILED_FROM:
            norms = self._compiled_residual_norms.norms(thetas, load_thetas, solutions)
            if ((norms > _LEAST_SAFE_NORM) & (norms < _LARGEST_SAFE_NORM)).all():
                return norms
        by_block = (
            row_norms(block.residuals(thetas, load_thetas, solutions))
            for block in self.unpenalised.blocks
        )
        return reduce(np.hypot, by_block)

    def sensitivities(
        self,
        thetas: Floats,
        load_thetas: Floats,
        solutions: Floats,
        slopes: Floats,
        load_slopes: Floats,
    ) -> Floats:
        """The derivatives of `solutions` by the d parameters, (count, loads, dimension, d).

        `slopes` and `load_slopes` are those of `thetas` and `load_thetas`, with d as a last axis.

        The residual r = b - Y c has Yᵀr = 0. Differentiate that, and let Y = Q R. Then

            c' = R⁻¹ (Qᵀ (b' - Y' c) + R⁻ᵀ Y'ᵀ r).

        Galerkin's Y is square, so its r is 0.
        """
        residual_slopes = []  # b' - Y' c, block by block.
        tested_residuals = np.zeros((*solutions.shape, slopes.shape[-1]))  # Y'ᵀ r
        for block in self.blocks:
            slot_slopes = (block.mix @ slopes)[:, None]  # (count, 1, slots, d)
            images = np.tensordot(solutions, block.matrices, (2, 2))  # (count, loads, slots, rows)
            image_slopes = images.swapaxes(2, 3) @ slot_slopes
            residual_slopes.append(block.loads.T @ load_slopes - image_slopes)
            if not self.is_galerkin:
                residuals = block.residuals(thetas, load_thetas, solutions)
                by_slot = np.tensordot(residuals, block.matrices, (2, 1))  # Each M_sᵀ r.
                tested_residuals += by_slot.swapaxes(2, 3) @ slot_slopes

        q, triangle = np.linalg.qr(self.matrices(thetas))
        q_transposed = q[:, None].swapaxes(2, 3)  # All loads of a point share its factors.
        triangle = triangle[:, None]
        from_slopes = q_transposed @ np.concatenate(residual_slopes, axis=2)
        from_residuals = np.linalg.solve(triangle.swapaxes(2, 3), tested_residuals)
        return np.linalg.solve(triangle, from_slopes + from_residuals)

    def truncated(self, dimension: int) -> "AffineSystem":
        """The system of the first `dimension` basis vectors."""
        if not self.is_galerkin:
            return replace(self, blocks=[block.truncated(dimension) for block in self.blocks])
        # Galerkin tests with the basis itself, so its rows are cut as well.
        (block,) = self.blocks
        first = slice(dimension)
        cut = Block(block.mix, block.matrices[:, first, first], block.loads[:, first])
        return AffineSystem([cut])
