"""The energy that collisions lose with several groups, once each group has a weight.

Transfer between groups is not symmetric, and a transfer matrix C may well raise the plain square of
a flux. But let H be a positive weight for each group. Streaming and reflections treat all groups
alike, so they lose the energy (H v, v) as they do the plain one. A collision loses (Q v, v), with
Q the symmetric part of H C. Where that is semidefinite, C = L R with R = Q^½ and L = C Q^-½, and
the energy bound holds as it stands. See docs/error-bound.md, "Groups".

For one material that absorbs, such weights are its importance over its flux. They often serve for
several, but never where some mixture of the materials would multiply. Nothing here is collective.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from rbrte_mpi.affine.terms import AffineOperator
from rbrte_mpi.arrays import Floats
from rbrte_mpi.transport.transfer_matrix import DIFFUSE, TransferMatrix

# An eigenvalue of Q this small against the largest counts as 0, and so does what C gives there.
_ROUND_OFF = 1e-12
# Where a material fails, its share in the mixture that gives the weights is raised this much.
_SHARE_FACTOR = 4.0
_MOST_MIXTURES = 8
_SCALES = 16  # Of H, between its extremes, among which the best for the coercivity is sought.


class GroupLosses(NamedTuple):
    """What a transfer matrix C takes from the weighted energy."""

    least: float  # s, such that (H C v, v) ≥ s (t ‖v‖² + ‖H v‖² / t) / 2, with one t for all C.
    on_moments: Floats  # L Lᵀ, as a `DenseCollision` has it, for the H whose largest entry is 1.
    on_rest: Floats
    norm: float  # ‖L Lᵀ‖


def group_losses(
    operator: AffineOperator, matrices: Sequence[TransferMatrix]
) -> list[GroupLosses] | None:
    """For each matrix, with one H for all; or None if no such H is found. There are no beams."""
    space = operator.space
    dense = [matrix.on_angular_moments(space, operator.pairs) for matrix in matrices]
    of_means = [matrix[: space.groups, : space.groups] for matrix in dense]
    weights = _group_weights(of_means)
    if weights is None:
        return None
    scale = _best_scale(of_means, weights)

    # With orthonormal harmonics each has a block of its own, which is far quicker to decompose.
    block_count = space.angular_moment_count if space.has_orthonormal_moments else 1
    block_weights = np.tile(weights, space.angular_moment_count // block_count)
    found = []
    for matrix, whole in zip(matrices, dense, strict=True):
        runs = np.split(np.arange(len(whole)), block_count)
        blocks = [whole[np.ix_(run, run)] for run in runs]
        total = matrix.total[:, DIFFUSE]
        squares = [_left_square(block, block_weights) for block in blocks]
        if total.min() < 0 or any(square is None for square in squares):
            return None
        least = min(
            _least_loss(np.diag(total), weights, scale),
            *(_least_loss(block, block_weights, scale) for block in blocks),
        )
        norms = [np.linalg.eigvalsh(square)[-1] for square in squares if square is not None]
        on_rest = total / weights
        on_moments = scipy.linalg.block_diag(*squares)
        found.append(GroupLosses(least, on_moments, on_rest, max(*norms, on_rest.max())))
    return found


def _best_scale(matrices: list[Floats], weights: Floats) -> float:
    """The t for which the matrix that loses least, against its own size, loses most."""
    normalised = [matrix / np.abs(matrix).max() for matrix in matrices if matrix.any()]
    scales = np.geomspace(weights.min(), 1, _SCALES)
    worst_losses = [min(_least_loss(matrix, weights, t) for matrix in normalised) for t in scales]
    return float(scales[np.argmax(worst_losses)])


def _symmetric_part(matrix: Floats, weights: Floats) -> Floats:
    weighted = weights[:, None] * matrix
    return (weighted + weighted.T) / 2


def _least_loss(matrix: Floats, weights: Floats, scale: float) -> float:
    """As `GroupLosses.least`, for t = `scale`. It is 0 unless Q is clearly definite."""
    roots = np.sqrt((scale + weights**2 / scale) / 2)
    values = np.linalg.eigvalsh(_symmetric_part(matrix, weights) / np.outer(roots, roots))
    return float(values[0]) if values[0] > _ROUND_OFF * values[-1] else 0.0


def _left_square(matrix: Floats, weights: Floats) -> Floats | None:
    """L Lᵀ = C Q⁺ Cᵀ; or None unless Q is semidefinite, and C vanishes wherever Q does."""
    roots = np.sqrt(weights)  # The weights may span decades, so Q is decomposed without them.
    values, vectors = np.linalg.eigh(_symmetric_part(matrix, weights) / np.outer(roots, roots))
    balanced = (roots[:, None] * matrix / roots) @ vectors
    noise = _ROUND_OFF * np.abs(balanced).max()
    is_lost = values > noise
    if np.abs(balanced[:, ~is_lost]).max(initial=0) > noise:
        return None
    left = balanced[:, is_lost] / np.sqrt(values[is_lost]) / roots[:, None]
    return left @ left.T


def _group_weights(matrices: list[Floats]) -> Floats | None:
    """H, at most 1, for which all these matrices between scalar fluxes lose energy.

    It is tried as the importance over the flux in an infinite mixture of them all, for a source and
    a detector of 1 in each group.
    """
    normalised = np.array([matrix / (np.abs(matrix).max() or 1) for matrix in matrices])
    shares = np.ones(len(matrices))
    ones = np.ones(len(matrices[0]))
    for _ in range(_MOST_MIXTURES):
        mixture = np.tensordot(shares, normalised, 1)
        try:
            flux = np.linalg.solve(mixture, ones)
            importance = np.linalg.solve(mixture.T, ones)
        except np.linalg.LinAlgError:
            return None
        if not (flux.min() > 0 and importance.min() > 0):
            return None
        weights = importance / flux
        weights /= weights.max()
        fails = np.array([_left_square(matrix, weights) is None for matrix in matrices])
        if not fails.any():
            return weights
        shares[fails] *= _SHARE_FACTOR
    return None
