"""Directions in which particles can neither leave nor collide, or nearly so.

Mirrors, and total reflection at a refracting side, can keep a direction and its images inside the
domain for ever. In a void the transport operator is then singular: `trapped_directions` finds
those, so that the solvers need not tell a singular system from a slow one by its round-off. In a
near-void there is a solution, but a poor one, which `nearly_trapped_direction` looks for.

Nothing here is collective, and all ranks get the same results.
"""

from dataclasses import dataclass

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.sides import Side
from rbrte_mpi.transport.medium import Medium

# A side's share is a sum of terms that add up to 1 for a mirror, but for round-off.
_WHOLE_SHARE = 1 - 1e-14

_NEAR_VOID = 0.1  # The optical thickness across a layer, below which it counts as a near-void.
_MIRROR_LIKE = 0.8  # A side with a larger specular share returns a particle five times or more.


@dataclass(frozen=True)
class Trap:
    """Some directions that stay in some cells of a group, where nothing collides."""

    group: int
    directions: np.ndarray  # A mask of all directions.
    cells: np.ndarray  # A mask.


def _stays_between_sides(medium: Medium, axis: int, least_share: float) -> np.ndarray:
    """A mask of all directions: those that both sides of an axis mirror, or never see."""
    is_mirrored = np.ones(len(medium.space.all_directions), bool)
    for side in (Side.of(axis, False), Side.of(axis, True)):
        if side in medium.reflections:
            is_mirrored &= medium.reflections[side].specular > least_share
        else:
            is_mirrored[:] = False
    return is_mirrored | (medium.space.all_directions.velocities[axis] == 0)


def trapped_directions(medium: Medium) -> list[Trap]:
    """All places at which the operator is singular because a direction has no way out.

    The upwind scheme spreads a direction's flux over all cells along every axis on which it moves.
    So it is trapped only where all of those cells are void: the whole domain or, if it does not
    move along some axis, a whole layer across that axis.
    """
    space = medium.space
    mesh = space.mesh
    stays = space.all_diffuse.copy()
    for axis in range(mesh.dimension):
        stays &= _stays_between_sides(medium, axis, _WHOLE_SHARE)
    if not stays.any():
        return []
    moves_along = space.all_directions.velocities[: mesh.dimension].T != 0  # (directions, axes)
    traps = []
    for group in range(space.groups):
        collides = np.zeros(mesh.cell_count, bool)
        collides[medium.total(group).support] = True
        if collides.all():
            continue
        for pattern in np.unique(moves_along[stays], axis=0):
            moving_axes = tuple(np.flatnonzero(pattern).tolist())
            meets_matter = collides.reshape(mesh.shape).any(axis=moving_axes, keepdims=True)
            cells = np.broadcast_to(~meets_matter, mesh.shape).ravel()
            if cells.any():
                traps.append(Trap(group, stays & (moves_along == pattern).all(axis=1), cells))
    return traps


def _near_void_layer(sigmas: Floats, widths: Floats) -> int | None:
    """A layer in a run of clear layers that is much thinner than its own mean free path.

    `sigmas` and `widths` have an entry for each layer of cells. A layer's run is that of its
    neighbours whose σ_t is not above the next power of ten but one.
    """
    decades = np.unique(np.ceil(np.log10(np.maximum(sigmas, 1e-300))))
    for decade in decades:
        is_clear = sigmas <= 10 ** (decade + 1)
        run_of_layer = np.cumsum(~is_clear)
        run_widths = np.bincount(run_of_layer, np.where(is_clear, widths, 0))
        optical_thickness = sigmas * run_widths[run_of_layer]
        is_thin = (sigmas <= 10**decade) & (optical_thickness < _NEAR_VOID)
        if is_thin.any():
            return int(is_thin.argmax())
    return None


def nearly_trapped_direction(medium: Medium, group: int) -> tuple[Floats, int] | None:
    """The velocity of a direction that runs along a near-void for ever, and a cell of that void.

    Such a direction carries source / σ_t, however small σ_t is, and nothing from the rest of the
    domain. The directions beside it, which it stands for in the quadrature, soon leave.
    """
    space = medium.space
    mesh = space.mesh
    velocities = space.all_directions.velocities
    collision_volumes = medium.total(group).means * mesh.volumes

    def by_layer(by_cell: Floats, axis: int) -> Floats:
        layers = np.moveaxis(by_cell.reshape(mesh.shape), axis, 0)
        return layers.reshape(len(layers), -1).sum(axis=1)

    for axis in range(mesh.dimension):
        stays = space.all_diffuse & (velocities[axis] == 0)
        for other_axis in range(mesh.dimension):
            stays &= _stays_between_sides(medium, other_axis, _MIRROR_LIKE)
        if not stays.any():
            continue
        mean_sigmas = by_layer(collision_volumes, axis) / by_layer(mesh.volumes, axis)
        layer = _near_void_layer(mean_sigmas, mesh.widths[axis])
        if layer is not None:
            return velocities[: mesh.dimension, stays.argmax()], int(mesh.layer(axis, layer)[0])
    return None
