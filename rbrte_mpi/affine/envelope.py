"""The operators that enclose all changes of the terms, for the general error bound.

A collision s(x) C has |s| ⊗ |Cᵀ| on its left and |s| ⊗ |C| on its right, with |C| = (CᵀC)^½. A
reflection has the incoming traces on its left, and the outgoing ones on its right.
"""

from collections import defaultdict
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from rbrte_mpi.affine.terms import AffineOperator
from rbrte_mpi.arrays import Floats
from rbrte_mpi.reduction.protocol import Operator
from rbrte_mpi.sides import Side
from rbrte_mpi.transport.phase_space import PhaseSpace
from rbrte_mpi.transport.transfer_matrix import TransferMatrix

# Beams take nothing back. So in a norm that weighs them more, what they give adds less to Γ.
_BEAM_SCALE = 16.0


def add_side_energy(
    space: PhaseSpace, side: Side, outgoing: bool, factors: Any, flux: Floats, result: Floats
) -> None:
    """The operator of the form Σ factor ω |v · n| ∫ f², over directions that leave or enter."""
    rates = space.rates(side, outgoing) * factors
    space.add_face_term(result, space.trace(flux, side), rates, side, space.mesh.side_cells(side))


class Envelope:
    def __init__(self, operator: AffineOperator) -> None:
        self._operator, self._space = operator, operator.space
        self._magnitudes = cache(self._both_magnitudes)

    def _both_magnitudes(self, transfer_matrix: TransferMatrix) -> tuple[Floats, Floats]:
        scaled = replace(transfer_matrix, from_beams=transfer_matrix.from_beams / _BEAM_SCALE)
        left, values, right = np.linalg.svd(
            scaled.on_angular_moments(self._space, self._operator.pairs)
        )
        return (left * values) @ left.T, (right.T * values) @ right

    def operator(self, spreads: Floats, is_right: bool) -> Operator:
        space, functions = self._space, self._space.moment_basis[0].T
        sizes: dict[TransferMatrix, Any] = defaultdict(float)
        sides: dict[Side, float] = defaultdict(float)
        for spread, term in (
            pair for pair in zip(spreads, self._operator.terms, strict=True) if pair[0]
        ):
            for shape in term.shapes:
                sizes[shape.transfer_matrix] += spread * np.abs(shape.section.extremes()).max(
                    axis=0
                )
            for side, part in (
                entry for stream in term.streams for entry in stream.reflections.items()
            ):
                sides[side] += spread * part.norm_bound(space, side)
        on_rest = sum(
            (np.outer(np.abs(x.total[:, 0]), size) for x, size in sizes.items()),
            np.zeros((space.groups, space.mesh.cell_count)),
        )

        scales = np.where(space.is_diffuse, 1, _BEAM_SCALE if is_right else 1 / _BEAM_SCALE)

        def scaled(flux: Floats) -> Floats:
            return flux * scales[:, None, None] if space.beams else flux

        def apply(vector: Floats) -> Floats:
            flux = scaled(vector.reshape(space.shape))
            angular_moments, result = space.project(functions, flux), flux * on_rest.reshape(-1, 1)
            by_cell = angular_moments.reshape(
                space.groups, space.mesh.cell_count, -1, space.angular_moment_count
            ).transpose(1, 2, 3, 0)
            images = -by_cell * on_rest.T[:, None, None]
            for transfer_matrix, size in sizes.items():
                cells, matrix = np.flatnonzero(size), self._magnitudes(transfer_matrix)[is_right]
                product = by_cell[cells].reshape(-1, len(matrix)) @ matrix
                images[cells] += size[cells, None, None, None] * product.reshape(
                    -1, *images.shape[1:]
                )
            space.add_projection(result, functions, images.transpose(3, 0, 1, 2))
            for side, size in sides.items():
                add_side_energy(space, side, is_right, size, flux, result)
            return scaled(result).ravel()

        return apply
