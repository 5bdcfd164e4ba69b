"""The reduced system of either projection: minimise ‖b(μ) - Y(μ) c‖ over c.

Y and b are stacks of blocks, in each of which only a few matrices need be summed. Galerkin's Y is
square. Methods take the θ's of the operator, (count, terms), and those of one or more loads for
each point, (count, loads, terms).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from rbrte_mpi.arrays import Floats, row_norms

COMPILED_FROM = 200  # Fewer problems are not worth loading the compiler for.
_SMALL = 50_000  # Entries of a Y with a matrix for every term, which is then the quicker form.


@dataclass(frozen=True)
class Block:
    mix: Floats  # (slots, operator terms): the weights of the matrices are mix @ θ.
    matrices: Floats  # (slots, rows, dimension)
    loads: Floats  # (load terms, rows)

    @cached_property
    def factor(self) -> Floats:
        """(load terms + slots · dimension, rows)."""
        return np.vstack([self.loads, *(matrix.T for matrix in self.matrices)])

    def residuals(self, thetas: Floats, load_thetas: Floats, solutions: Floats) -> Floats:
        """(count, loads, rows)."""
        products = (-thetas @ self.mix.T)[:, None, :, None] * solutions[:, :, None, :]
        weights = np.concatenate([load_thetas, products.reshape(*solutions.shape[:2], -1)], axis=2)
        return (weights.reshape(-1, len(self.factor)) @ self.factor).reshape(*weights.shape[:2], -1)

    def truncated(self, dimension: int) -> "Block":
        block = Block(self.mix, self.matrices[..., :dimension], self.loads)
        if len(block.factor) >= block.factor.shape[1]:
            return block
        loads, matrices = np.hsplit(np.linalg.qr(block.factor.T, mode="r"), [len(self.loads)])
        by_slot = matrices.reshape(len(matrices), len(self.mix), dimension)
        return Block(self.mix, by_slot.transpose(1, 0, 2), loads.T)


@dataclass(frozen=True)
class AffineSystem:
    blocks: Sequence[Block]
    typical_thetas: Floats | None = None  # Where Y preconditions the others; None for Galerkin.
    penalties: int = 0  # So many last blocks only steer the solution, and are no residual.

    @property
    def dimension(self) -> int:
        return self.blocks[0].matrices.shape[2]

    @cached_property
    def unpenalised(self) -> "AffineSystem":
        return AffineSystem(self.blocks[: len(self.blocks) - self.penalties], self.typical_thetas)

    @cached_property
    def loads(self) -> Floats:
        """(load terms, rows)."""
        return np.hstack([block.loads for block in self.blocks])

    def matrices(self, thetas: Floats) -> Floats:
        """(count, rows, dimension)."""
        parts = [np.tensordot(thetas @ block.mix.T, block.matrices, 1) for block in self.blocks]
        return np.concatenate(parts, axis=1)

    @cached_property
    def _by_term(self) -> Floats | None:
        """(terms, dimension · rows), column after column."""
        terms = self.blocks[0].mix.shape[1]
        if (
            self.typical_thetas is not None
            and terms * self.loads.shape[1] * self.dimension > _SMALL
        ):
            return None
        return self.matrices(np.eye(terms)).transpose(0, 2, 1).reshape(terms, -1)

    @cached_property
    def _normal_equations(self) -> Any:
        from rbrte_mpi.reduction.online.normal_equations import NormalEquations

        assert self.typical_thetas is not None
        return NormalEquations(self._members, self.matrices(self.typical_thetas[None])[0])

    @cached_property
    def _residuals(self) -> Any:
        from rbrte_mpi.reduction.online.normal_equations import Residuals

        return Residuals(self._members[: len(self.blocks) - self.penalties])

    @property
    def _members(self) -> list[tuple[Floats, Floats, Floats]]:
        return [(block.mix, block.matrices, block.loads) for block in self.blocks]

    def solve(self, thetas: Floats, load_thetas: Floats, compiled: bool = False) -> Floats:
        """(count, loads, dimension), not finite where a matrix is singular."""
        if not compiled and len(thetas) < COMPILED_FROM:
            return self._solve_by_lapack(thetas, load_thetas)
        if self.typical_thetas is None:
            from rbrte_mpi.reduction.online.qr_kernel import solve_by_qr

            assert self._by_term is not None
            return solve_by_qr(self._by_term, self.loads, thetas, load_thetas[:, 0])[:, None]
        solutions, is_doubtful = self._normal_equations.solve(thetas, load_thetas)
        if is_doubtful.any():
            solutions[is_doubtful] = self._solve_by_lapack(
                thetas[is_doubtful], load_thetas[is_doubtful]
            )
        return solutions

    def _solve_by_lapack(self, thetas: Floats, load_thetas: Floats) -> Floats:
        (count, loads, _), columns = load_thetas.shape, self.dimension
        solutions, by_term = np.empty((count, loads, columns)), self._by_term
        both = np.empty((columns + loads, self.loads.shape[1]))  # Loads take Qᵀ on the way.
        for row in range(count):
            if by_term is None:
                both[:columns] = self.matrices(thetas[row : row + 1])[0].T
            else:
                thetas[row].dot(by_term, both[:columns].reshape(-1))
            load_thetas[row].dot(self.loads, both[columns:])
            upper = lapack.dgeqrf(both.T, overwrite_a=True)[0][:columns]
            solutions[row] = blas.dtrsm(1.0, upper[:, :columns], upper[:, columns:]).T
        return solutions

    def residual_norms(
        self, thetas: Floats, load_thetas: Floats, solutions: Floats, compiled: bool = False
    ) -> Floats:
        """(count, loads). They come from Y itself, so they do not stall at √ε."""
        if compiled or len(thetas) >= COMPILED_FROM:
            found = self._residuals.norms(thetas, load_thetas, solutions)
            if ((found > 1e-140) & (found < 1e140)).all():
                return found
        blocks = self.unpenalised.blocks
        norms = (row_norms(block.residuals(thetas, load_thetas, solutions)) for block in blocks)
        return reduce(np.hypot, norms)

    def sensitivities(
        self,
        thetas: Floats,
        load_thetas: Floats,
        solutions: Floats,
        slopes: Floats,
        load_slopes: Floats,
    ) -> Floats:
        """Derivatives of `solutions`, from those of the θ's. All have d as one more, last axis.

        With Y = Q R and the residual r = b - Y c, they are R⁻¹ (Qᵀ (b' - Y' c) + R⁻ᵀ Y'ᵀ r).
        """
        count, loads, columns = solutions.shape
        changes, pulled = [], np.zeros((count, loads, columns, slopes.shape[-1]))
        for block in self.blocks:
            slot_slopes = (block.mix @ slopes)[:, None]
            images = np.tensordot(solutions, block.matrices, (2, 2)).swapaxes(2, 3)
            changes.append(block.loads.T @ load_slopes - images @ slot_slopes)
            if self.typical_thetas is not None:
                residuals = block.residuals(thetas, load_thetas, solutions)
                pulled += (
                    np.tensordot(residuals, block.matrices, (2, 1)).swapaxes(2, 3) @ slot_slopes
                )
        q, r = (factor[:, None] for factor in np.linalg.qr(self.matrices(thetas)))
        right = q.swapaxes(2, 3) @ np.concatenate(changes, axis=2)
        return np.linalg.solve(r, right + np.linalg.solve(r.swapaxes(2, 3), pulled))

    def truncated(self, dimension: int) -> "AffineSystem":
        if self.typical_thetas is not None:
            return replace(self, blocks=[block.truncated(dimension) for block in self.blocks])
        (block,), first = self.blocks, slice(dimension)
        return AffineSystem(
            [Block(block.mix, block.matrices[:, first, first], block.loads[:, first])]
        )
