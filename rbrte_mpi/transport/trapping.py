"""Find directions that never leave a near-void.

Such a direction carries source / σ_t, however small σ_t is, and nothing from the rest of the
domain. The directions beside it, which it stands for, soon leave.
"""

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.transport.medium import Medium

_NEAR_VOID = 0.1  # Optical thickness across it.
_MIRROR_LIKE = 0.8  # A specular share.


def _thin_layer(sigmas: Floats, widths: Floats) -> int | None:
    """A cell of a run that is much thinner than one of its mean free paths."""
    for decade in np.unique(np.ceil(np.log10(np.maximum(sigmas, 1e-300)))):
        is_clear = sigmas <= 10 ** (decade + 1)
        run = np.cumsum(~is_clear)
        thickness = sigmas * np.bincount(run, widths * is_clear)[run]
        is_thin = (sigmas <= 10**decade) & (thickness < _NEAR_VOID)
        if is_thin.any():
            return int(is_thin.argmax())
    return None


def trapped_direction(medium: Medium, group: int) -> tuple[Floats, int] | None:
    """The velocity of such a direction, and a cell that it is trapped in."""
    space, total = medium.space, medium.total(group).means
    mesh, velocities = space.mesh, space.all_directions.velocities
    for axis in range(mesh.dimension):
        is_trapped = space.all_diffuse & (velocities[axis] == 0)
        for side in (side for side in mesh.sides if side.axis != axis):
            returned = medium.reflections[side].specular if side in medium.reflections else 0
            is_trapped &= (returned > _MIRROR_LIKE) | (velocities[side.axis] == 0)
        if not is_trapped.any():
            continue
        grid = np.moveaxis((total * mesh.volumes).reshape(mesh.shape), axis, 0)
        volumes = np.moveaxis(mesh.volumes.reshape(mesh.shape), axis, 0)
        sigmas = grid.reshape(len(grid), -1).sum(axis=1) / volumes.reshape(len(grid), -1).sum(
            axis=1
        )
        if (layer := _thin_layer(sigmas, mesh.widths[axis])) is not None:
            cell = np.arange(mesh.cell_count).reshape(mesh.shape).take(layer, axis).flat[0]
            return velocities[: mesh.dimension, is_trapped.argmax()], int(cell)
    return None
