"""Many least-squares problems by preconditioned normal equations, with iterative refinement.

A QR factorisation of Y(μ) at every point costs rows · dimension². The matrix of the normal
equations is instead a sum of a few stored ones, and its Cholesky factor costs dimension³ / 3. But
normal equations square the condition number, which two things make up for:

- Let R be the triangular factor of Y at the centre of the ranges. The unknowns are x = R c, whose
  matrix Y(μ) R⁻¹ is orthonormal at the centre, and usually well conditioned elsewhere.
- Where it is not, iterative refinement with the true residual wins the digits back. A point at
  which even that fails is reported, and the caller solves it by QR.

This module lays the blocks out for the kernels of `normal_kernel`, once for each system. The shapes
of the arguments are as in `affine_system`.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import blas

from rbrte_mpi.arrays import Floats
from rbrte_mpi.compiled.lanes import WIDTH
from rbrte_mpi.reduction.online.block import Block
from rbrte_mpi.reduction.online.normal_kernel import (
    ACCURATE_SQUARE,
    PANEL,
    residual_squares,
    solve_normal_equations,
    workspace,
)


def _panels(matrix: Floats) -> Floats:
    """A matrix as the kernels' products read it: flat, in panels of `PANEL` rows.

    Each panel is stored column after column, and the last is filled up with zeros.
    """
    missing_rows = -len(matrix) % PANEL
    padded = np.pad(matrix, ((0, missing_rows), (0, 0)))
    return padded.reshape(len(padded) // PANEL, PANEL, -1).transpose(0, 2, 1).ravel()


class ResidualNorms:
    """‖b - Y c‖ for many points, straight from the blocks. Its squares may overflow or underflow.

    Each block's [loads, matrices] is replaced by its triangular factor. That leaves the norms as
    they are, and the kernel skips the zeros.
    """

    def __init__(self, blocks: Sequence[Block]) -> None:
        self._mix = np.vstack([block.mix for block in blocks])
        self._slots = np.arange(len(self._mix))
        panels = []
        block_shapes = []
        for block in blocks:
            whole = np.hstack([block.loads.T, *block.matrices])
            triangle = np.asarray(np.linalg.qr(whole, mode="r"))
            panels.append(_panels(triangle))
            block_shapes.append((len(block.mix), len(triangle)))
        self._panels = np.concatenate(panels)
        self._block_shapes = np.array(block_shapes)

    def norms(self, thetas: Floats, load_thetas: Floats, solutions: Floats) -> Floats:
        """(count, loads)."""
        count, loads, dimension = solutions.shape
        work = workspace(
            dimension,
            slots=len(self._slots),
            load_terms=load_thetas.shape[2],
            pairs=0,
            block_shapes=self._block_shapes,
        )
        slot_weights = thetas @ self._mix.T
        squares = np.empty((loads, count + WIDTH))  # The kernel stores whole vectors.
        for load in range(loads):
            residual_squares(
                self._panels,
                self._slots,
                self._block_shapes,
                slot_weights,
                np.ascontiguousarray(load_thetas[:, load]),
                np.ascontiguousarray(solutions[:, load]),
                squares[load],
                work,
            )
        return np.sqrt(squares[:, :count].T)


class NormalEquations:
    """The normal equations of a stack of blocks, preconditioned by one `typical` matrix Y.

    Let N_s = M_s R⁻¹ be the preconditioned matrix of slot s, and φ_s its weight. The equations are

        (Σ φ_s φ_t N_sᵀ N_t) x = Σ φ_s θ_p N_sᵀ b_p,

    in which only slots that share a block have a product.
    """

    def __init__(self, blocks: Sequence[Block], typical: Floats) -> None:
        dimension = typical.shape[1]
        self._dimension = dimension
        with np.errstate(all="ignore"):  # If R is singular, `solve` reports every point.
            inverse = blas.dtrsm(1.0, np.linalg.qr(typical, mode="r"), np.eye(dimension))
        scaled = [Block(block.mix, block.matrices @ inverse, block.loads) for block in blocks]

        # Slots with the same weight count as one, such as the constant slots of all blocks.
        all_mixes = np.vstack([block.mix for block in blocks])
        self._mix, slots = np.unique(all_mixes, axis=0, return_inverse=True)
        self._slots = slots.ravel()
        block_ends = np.cumsum([len(block.mix) for block in blocks])
        slots_by_block = [own.tolist() for own in np.split(self._slots, block_ends[:-1])]

        grams = _gram_matrices(scaled, slots_by_block)
        self._pairs = np.array(list(grams))
        self._slot_sizes = np.array([grams[slot, slot].max() for slot in range(len(self._mix))])
        self._gram_panels = _panels(np.transpose(list(grams.values())))

        tested_loads = _tested_loads(scaled, slots_by_block, len(self._mix))
        self._load_panels = _panels(tested_loads.reshape(dimension, -1))
        self._block_panels = _refinement_panels(scaled)
        self._block_shapes = np.array([block.matrices.shape[:2] for block in blocks])
        self._inverse_panels = _panels(inverse)

    def solve(self, thetas: Floats, load_thetas: Floats) -> tuple[Floats, NDArray[np.bool_]]:
        """The solutions, and for each point whether its condition was too bad to trust them."""
        count, loads, load_terms = load_thetas.shape
        solutions = np.empty((count, loads, self._dimension))
        error_squares = np.zeros(count)
        work = workspace(
            self._dimension,
            slots=len(self._mix),
            load_terms=load_terms,
            pairs=len(self._pairs),
            block_shapes=self._block_shapes,
        )
        solve_normal_equations(
            self._gram_panels,
            self._load_panels,
            self._block_panels,
            self._inverse_panels,
            self._pairs,
            self._slots,
            self._block_shapes,
            self._slot_sizes,
            thetas @ self._mix.T,
            np.ascontiguousarray(load_thetas.swapaxes(0, 1)),
            solutions,
            error_squares,
            work,
        )
        is_accurate = error_squares <= ACCURATE_SQUARE  # False for the NaN of a failed factor.
        return solutions, ~is_accurate


def _gram_matrices(
    blocks: list[Block], slots_by_block: list[list[int]]
) -> dict[tuple[int, int], Floats]:
    """For each pair of slots s ≤ t that share a block, the matrix that φ_s φ_t multiplies.

    It is symmetric, as it has both N_sᵀ N_t and N_tᵀ N_s. So only its lower triangle is kept,
    packed by rows.
    """
    dimension = blocks[0].matrices.shape[2]
    rows, columns = np.tril_indices(dimension)
    grams: dict[tuple[int, int], Floats] = defaultdict(lambda: np.zeros(len(rows)))
    for block, slots in zip(blocks, slots_by_block, strict=True):
        for left, left_slot in enumerate(slots):
            # With this slot itself, and with each one after it.
            products = block.matrices[left].T @ block.matrices[left:]
            packed = products[:, rows, columns]
            packed[1:] += products[1:, columns, rows]
            for right_slot, product in zip(slots[left:], packed, strict=True):
                grams[min(left_slot, right_slot), max(left_slot, right_slot)] += product
    return grams


def _tested_loads(blocks: list[Block], slots_by_block: list[list[int]], slot_count: int) -> Floats:
    """N_sᵀ b_p, summed over the blocks: (dimension, slots, load terms)."""
    dimension = blocks[0].matrices.shape[2]
    tested = np.zeros((dimension, slot_count, len(blocks[0].loads)))
    for block, slots in zip(blocks, slots_by_block, strict=True):
        products = block.matrices.swapaxes(1, 2) @ block.loads.T
        for slot, product in zip(slots, products, strict=True):
            tested[:, slot] += product
    return tested


def _refinement_panels(blocks: list[Block]) -> Floats:
    """For each block, [loads, matrices] to form the residual, and then the matrices' transpose."""
    panels = []
    for block in blocks:
        side_by_side = np.hstack(list(block.matrices))  # (rows, slots · dimension)
        panels.append(_panels(np.hstack([block.loads.T, side_by_side])))
        panels.append(_panels(side_by_side.T))
    return np.concatenate(panels)
