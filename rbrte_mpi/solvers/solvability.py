"""Recognise, from the data, problems whose particles have no way out.

Such a problem has no steady solution, and its matrix is singular. An iteration would stall on it at
a level that round-off decides, and could not say why. `criticality` has the test for problems
whose particles multiply.
"""

from collections.abc import Sequence

import numpy as np

from rbrte_mpi.arrays import AXES, Floats
from rbrte_mpi.errors import ConvergenceError, InputError
from rbrte_mpi.solvers.fixed_point import FixedPoint
from rbrte_mpi.transport.load import Load
from rbrte_mpi.transport.medium import Medium
from rbrte_mpi.transport.trapping import Trap

# The adjoint load of what escapes through a side is 1 less the side's share. Where that share is 1,
# round-off leaves up to this part of the largest load.
_ROUND_OFF = 1e-13


def require_solvable(medium: Medium) -> None:
    """Raise if the medium has no steady solution for any source. Not collective."""
    space = medium.space
    absorbs = any(
        matrix.net_absorption.any() and len(section.support)
        for section, matrix in medium.collisions
    )
    if medium.is_closed and not absorbs:
        raise InputError(
            "the problem has no steady solution: nothing absorbs and every side reflects, so "
            "particles from a source have no way out. Add absorption, or open a side."
        )
    every_direction_moves = space.all_directions.velocities.any(axis=0).all()
    if every_direction_moves:
        return
    if any(medium.total(group).means.min() <= 0 for group in range(space.groups)):
        raise InputError(
            "angles.polar: an odd number includes a direction parallel to the slab, which has "
            "no solution in a void. Use an even number."
        )


def require_way_out_of_group(medium: Medium, groups: slice, system: FixedPoint) -> None:
    """Raise if particles reach a block of one group from which none can leave. Collective."""
    is_one_of_several = groups.stop - groups.start == 1 and medium.space.groups > 1
    if not (is_one_of_several and medium.is_closed):
        return
    if not len(medium.removal(groups.start).support) and system.strength:
        raise InputError(
            f"the problem has no steady solution: particles reach group {groups.stop}, which "
            "has no way out, as every side reflects and nothing removes them"
        )


def _feeds(medium: Medium, load: Load, trap: Trap) -> bool:
    """Whether this rank's part of a load puts anything into a trap."""
    space = medium.space
    directions = trap.directions[space.rows]
    if load.source is not None:
        by_group = load.source.reshape(space.groups, space.mesh.cell_count, -1)
        if by_group[trap.group, trap.cells].any():
            return True
    for side, traces in load.inflows.items():
        entering = directions & (space.rates(side, outgoing=False) > 0)
        faces = trap.cells[space.mesh.side_cells(side)]
        if traces[entering, trap.group][:, faces].any():
            return True
    if load.angular is None or not directions.any():
        return False
    in_trap = space.by_group(load.angular)[directions, trap.group][:, trap.cells]
    return bool(np.abs(in_trap).max() > _ROUND_OFF * np.abs(load.angular).max())


def _no_way_out(medium: Medium, trap: Trap) -> ConvergenceError:
    space = medium.space
    velocity = space.all_directions.velocities[: space.mesh.dimension, trap.directions.argmax()]
    example = ", ".join(f"v{axis} = {abs(v):.3g}" for axis, v in zip(AXES, velocity, strict=False))
    group = f" of group {trap.group + 1}" if space.groups > 1 else ""
    place = space.mesh.describe(int(trap.cells.argmax()))
    return ConvergenceError(
        f"the problem has no steady solution: particles{group} enter directions, such as "
        f"{example}, in which they can neither leave nor be absorbed. The sides reflect those "
        f"totally, and nothing collides in the void at {place}. Add some absorption or "
        "scattering there."
    )


def require_unfed_by_load(medium: Medium, traps: Sequence[Trap], load: Load) -> None:
    """Raise if a load puts particles into a trap. Collective.

    A trap that nothing feeds is harmless, and the solvers leave it empty. So a beam passes through
    clear glass, though total reflection traps other directions in it.
    """
    for trap in traps:
        if medium.space.communicator.max(_feeds(medium, load, trap)):
            raise _no_way_out(medium, trap)


def require_unfed_by_scattering(
    medium: Medium, traps: Sequence[Trap], angular_moments: Floats
) -> None:
    """Raise if the other groups of a solution scatter into a trap. Collective."""
    for trap in traps:
        source = np.zeros_like(angular_moments[:1])
        into_group = medium.scattering_source(slice(trap.group, trap.group + 1), medium.all_groups)
        into_group.add(np.ascontiguousarray(angular_moments), source)
        if medium.space.communicator.max(bool(source[0, trap.cells].any())):
            raise _no_way_out(medium, trap)
