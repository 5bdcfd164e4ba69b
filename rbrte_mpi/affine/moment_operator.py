"""Collisions that are given as a dense matrix on the angular moments, and a number on the rest.

The certificate needs such operators: functions of a transfer matrix, which are none themselves.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.transport.phase_space import PhaseSpace


class DenseCollision(NamedTuple):
    """A symmetric matrix in angle and energy, times a number in each cell."""

    by_cell: Floats  # (cells,)
    # On the angular moments of all groups, ordered as by `TransferMatrix.on_angular_moments`.
    on_moments: Floats
    on_rest: Floats  # (groups,): on the fluxes that are orthogonal to them.


def collide_densely(
    space: PhaseSpace, collisions: Sequence[DenseCollision], flux: Floats
) -> Floats:
    """The sum of the collisions, applied to an angular flux. Collective.

    What acts on the rest first multiplies the whole flux. On the angular moments that is then taken
    back, and the dense matrices act in its place.
    """
    on_rest = np.zeros((space.groups, space.mesh.cell_count))
    for collision in collisions:
        on_rest += np.outer(collision.on_rest, collision.by_cell)
    functions = space.moment_basis.q.T
    angular_moments = space.project(functions, flux)
    result = flux * on_rest.reshape(-1, 1)

    by_group = angular_moments.reshape(
        space.groups, space.mesh.cell_count, space.mesh.basis_size, space.angular_moment_count
    )
    by_cell = by_group.transpose(1, 2, 3, 0)  # (cells, basis, angular moments, groups)
    images = -by_cell * on_rest.T[:, None, None]
    for factors, matrix, _ in collisions:
        cells = np.flatnonzero(factors)
        product = by_cell[cells].reshape(-1, len(matrix)) @ matrix
        images[cells] += factors[cells, None, None, None] * product.reshape(-1, *images.shape[1:])
    space.add_projection(result, functions, images.transpose(3, 0, 1, 2))
    return result
