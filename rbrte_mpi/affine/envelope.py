"""The operators W_L and W_R that enclose every change of the operator within a box of θ's.

If no θ_q moves by more than its *spread* Δ_q, the change of A is W_L^½ K W_R^½ with ‖K‖ ≤ 1
(docs/error-bound.md, "Any local terms"). With |C| = (CᵀC)^½, each term adds Δ_q times

                          to W_L                              to W_R
    a collision s(x) C    |s| |Cᵀ|                            |s| |C|
    a reflection          its norm, on the incoming traces    its norm, on the outgoing traces

Only magnitudes enter, so the terms may have any signs. The streaming must not vary.
"""

from collections import defaultdict
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from rbrte_mpi.affine.energy_sides import add_trace_form
from rbrte_mpi.affine.moment_operator import DenseCollision, collide_densely
from rbrte_mpi.affine.terms import AffineOperator
from rbrte_mpi.arrays import Floats
from rbrte_mpi.reduction.protocol import Operator
from rbrte_mpi.sides import Side
from rbrte_mpi.transport.transfer_matrix import TransferMatrix

# Let S multiply the beams by this. Each C is enclosed as S⁻¹ (S C S⁻¹) S, which is valid for any
# scale. Beams take nothing back, so S C S⁻¹ only has their scattering divided by it. A larger
# scale so lowers Γ, and fewer boxes are needed, but it raises ‖W_R^½ Ā⁻¹‖.
_BEAM_SCALE = 16.0


class _Magnitudes(NamedTuple):
    """Of a transfer matrix C, on the angular moments of all groups. The group runs fastest."""

    left: Floats  # |Cᵀ|
    right: Floats  # |C|


class Envelope:
    """Makes W_L and W_R for any box, and keeps the decompositions that all boxes share."""

    def __init__(self, operator: AffineOperator) -> None:
        self._operator = operator
        self._magnitudes = cache(self._compute_magnitudes)

    def operator(self, spreads: Floats, is_right: bool) -> Operator:
        """W_R, or else W_L, for the (operator terms,) spreads. Applying it is collective.

        On the angular moments a transfer matrix is a small dense matrix. On the rest of a flux,
        which is orthogonal to them, it is just each group's total.
        """
        space = self._operator.space
        side_changes = self._side_changes(spreads)
        collisions = []
        for transfer_matrix, changes in self._section_changes(spreads).items():
            magnitudes = self._magnitudes(transfer_matrix)
            magnitude = magnitudes.right if is_right else magnitudes.left
            on_rest = np.abs(transfer_matrix.total[:, 0])
            collisions.append(DenseCollision(changes, magnitude, on_rest))

        beam_scale = _BEAM_SCALE if is_right else 1 / _BEAM_SCALE
        scales = np.where(space.is_diffuse, 1, beam_scale)[:, None, None]

        def scale_beams(flux: Floats) -> Floats:
            return flux * scales if space.beams else flux

        def apply(vector: Floats) -> Floats:
            flux = scale_beams(vector.reshape(space.shape))
            result = collide_densely(space, collisions, flux)
            for side, change in side_changes.items():
                add_trace_form(space, side, change, flux, result, outgoing=is_right)
            return scale_beams(result).ravel()

        return apply

    def _compute_magnitudes(self, transfer_matrix: TransferMatrix) -> _Magnitudes:
        """From the singular value decomposition S C S⁻¹ = U Σ Vᵀ, they are U Σ Uᵀ and V Σ Vᵀ."""
        scaled = replace(transfer_matrix, from_beams=transfer_matrix.from_beams / _BEAM_SCALE)
        matrix = scaled.on_angular_moments(self._operator.space, self._operator.pairs)
        u, singular_values, v_transposed = np.linalg.svd(matrix)
        return _Magnitudes(
            left=(u * singular_values) @ u.T,
            right=(v_transposed.T * singular_values) @ v_transposed,
        )

    def _section_changes(self, spreads: Floats) -> dict[TransferMatrix, Floats]:
        """For each transfer matrix, Σ Δ_q |s_q| in each cell, with the largest |s_q| there."""
        cell_count = self._operator.space.mesh.cell_count
        changes: dict[TransferMatrix, Floats] = defaultdict(lambda: np.zeros(cell_count))
        for spread, term in zip(spreads, self._operator.terms, strict=True):
            if not spread:
                continue
            for collision in term.collisions:
                largest = np.abs(collision.section.extremes()).max(axis=0)
                changes[collision.transfer_matrix] += spread * largest
        return changes

    def _side_changes(self, spreads: Floats) -> dict[Side, float]:
        """For each side, Σ Δ_q times the norm of term q's reflection there."""
        changes: dict[Side, float] = defaultdict(float)
        for spread, term in zip(spreads, self._operator.terms, strict=True):
            if not spread:
                continue
            for stream in term.streams:
                for side, reflection in stream.reflections.items():
                    changes[side] += spread * reflection.norm_bound(self._operator.space, side)
        return changes
