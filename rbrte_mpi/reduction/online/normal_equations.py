"""Many least-squares problems by preconditioned normal equations, with iterative refinement.

Let R be the triangular factor of Y at the centre of the ranges. Y(μ) R⁻¹ is then well conditioned,
so its normal equations lose little. Where they may lose more, refinement with the true residual
wins that back. Their matrix is a sum over only those pairs of matrices that share a block.
"""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg import blas

from rbrte_mpi.arrays import Floats
from rbrte_mpi.compiled.lanes import WIDTH
from rbrte_mpi.reduction.online.normal_kernel import (
    ACCURATE,
    PANEL,
    residual_squares,
    solve_normal_equations,
    workspace,
)

Blocks = Sequence[tuple[Floats, Floats, Floats]]  # The members of each `Block`.


def _panels(matrix: Floats) -> Floats:
    """Flat, with PANEL rows at a time side by side, as the kernel's products read them."""
    padded = np.pad(matrix, ((0, -len(matrix) % PANEL), (0, 0)))
    return padded.reshape(len(padded) // PANEL, PANEL, -1).transpose(0, 2, 1).ravel()


class Residuals:
    """Their norms, straight from the blocks. A square may overflow or underflow."""

    def __init__(self, blocks: Blocks) -> None:
        self._mix = np.vstack([mix for mix, _, _ in blocks])
        wholes = (np.hstack([loads.T, *matrices]) for _, matrices, loads in blocks)
        factors = [np.asarray(np.linalg.qr(whole, mode="r")) for whole in wholes]
        self._shapes = np.array([(len(x[0]), len(y)) for x, y in zip(blocks, factors, strict=True)])
        self._panels = np.concatenate(list(map(_panels, factors)))

    def norms(self, thetas: Floats, load_thetas: Floats, solutions: Floats) -> Floats:
        """(count, loads)."""
        (count, loads, size), slots = solutions.shape, np.arange(len(self._mix))
        work = workspace(size, len(slots), load_thetas.shape[2], 0, self._shapes)
        weights, squares = thetas @ self._mix.T, np.empty((loads, count + WIDTH))
        for which, result in enumerate(squares):
            own = (np.ascontiguousarray(x[:, which]) for x in (load_thetas, solutions))
            residual_squares(self._panels, slots, self._shapes, weights, *own, result, work)
        return np.sqrt(squares[:, :count].T)


class NormalEquations:
    def __init__(self, blocks: Blocks, typical: Floats) -> None:
        """`typical` is one Y."""
        self._dimension = dimension = typical.shape[1]
        with np.errstate(all="ignore"):
            inverse = blas.dtrsm(1.0, np.linalg.qr(typical, mode="r"), np.eye(dimension))
        lower = np.tril_indices(dimension)
        # Slots with the same weight are one, such as the constant one of each block.
        self._mix, slot_of = np.unique(
            np.vstack([b[0] for b in blocks]), axis=0, return_inverse=True
        )
        self._slots = slot_of.ravel()
        grams: dict[tuple[int, ...], Any] = defaultdict(float)
        crossed = np.zeros((dimension, len(self._mix), len(blocks[0][2])))
        panels, shapes, first = [], [], 0
        for mix, matrices, loads in blocks:
            scaled, slots = matrices @ inverse, self._slots[first : first + len(mix)].tolist()
            for a, b in itertools.product(range(len(mix)), repeat=2):
                grams[tuple(sorted((slots[a], slots[b])))] += (scaled[a].T @ scaled[b])[lower]
            np.add.at(crossed.swapaxes(0, 1), slots, scaled.swapaxes(1, 2) @ loads.T)
            images = np.hstack(list(scaled))
            panels += [_panels(np.hstack([loads.T, images])), _panels(images.T)]
            shapes.append((len(mix), len(images)))
            first += len(mix)
        self._pairs, self._shapes = np.array(list(grams)), np.array(shapes)
        self._sizes = np.array([grams[slot, slot].max() for slot in range(len(self._mix))])
        self._matrices = (
            _panels(np.transpose(list(grams.values()))),
            _panels(crossed.reshape(dimension, -1)),
            np.concatenate(panels),
            _panels(inverse),
        )

    def solve(self, thetas: Floats, load_thetas: Floats) -> tuple[Floats, Any]:
        """The solutions, and the points whose condition was too bad for them to be trusted."""
        solutions = np.empty((*load_thetas.shape[:2], self._dimension))
        errors = np.zeros(len(thetas))
        solve_normal_equations(
            *self._matrices,
            self._pairs,
            self._slots,
            self._shapes,
            self._sizes,
            thetas @ self._mix.T,
            np.ascontiguousarray(load_thetas.swapaxes(0, 1)),
            solutions,
            errors,
            workspace(
                self._dimension,
                len(self._mix),
                load_thetas.shape[2],
                len(self._pairs),
                self._shapes,
            ),
        )
        return solutions, ~(errors <= ACCURATE)
