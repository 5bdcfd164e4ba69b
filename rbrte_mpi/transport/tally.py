"""What outputs need of an angular flux, gathered piece by piece so that it is never held whole."""

import math
from collections.abc import Iterable

import numpy as np

from rbrte_mpi.arrays import Floats, Integers, row_norms
from rbrte_mpi.sides import Side
from rbrte_mpi.transport.phase_space import PhaseSpace

Plane = tuple[int, int]  # An axis, and the number of a mesh line along it.


class Tally:
    """Show it all of this rank's flux through `add`, and then call `finish`, which is collective.

    All but the norm are plain moments, and so the same on a stretched mesh as on its reference.
    """

    def __init__(
        self, space: PhaseSpace, planes: Iterable[Plane], with_current: bool = False
    ) -> None:
        self._space, mesh = space, space.mesh
        kinds = space.discrete_to_moment[
            [0, *range(len(space.orders), space.angular_moment_count)], space.rows
        ]
        currents = space.directions.velocities[: mesh.dimension * with_current] * space.root_weights
        self._functions = np.vstack([kinds, currents])
        self._sums = np.zeros(
            (len(self._functions), space.groups, mesh.cell_count * mesh.basis_size)
        )
        self._norm = 0.0
        # The mean of each direction's upwind trace, (directions, groups, faces); 0 where it enters.
        self.crossings = {
            plane: np.zeros((space.shape[0], space.groups, mesh.face_shape(plane[0])[0]))
            for plane in planes
        }

    @classmethod
    def of(
        cls, space: PhaseSpace, planes: Iterable[Plane], flux: Floats, with_current: bool = False
    ) -> "Tally":
        tally = cls(space, planes, with_current)
        tally._add(np.arange(space.shape[0]), slice(None), space.by_group(flux))
        return tally.finish()

    def add(self, rows: Integers, group: int, piece: Floats) -> None:
        """Has the form of a sweep's `Visitor`."""
        self._add(rows, slice(group, group + 1), piece[:, None])

    def _add(self, rows: Integers, groups: slice, piece: Floats) -> None:
        space, mesh = self._space, self._space.mesh
        if not len(rows):
            return
        sums = self._functions[:, rows] @ piece.reshape(len(rows), -1)
        self._sums[:, groups] += sums.reshape(len(sums), piece.shape[1], -1)
        self._norm = math.hypot(self._norm, row_norms(piece.reshape(1, -1))[0])
        for (axis, line), means in self.crossings.items():
            for end in (end for end in (0, 1) if 0 <= line - end < mesh.shape[axis]):
                cells, side = mesh.layer(axis, line - end), Side.of(axis, end == 1)
                chosen = np.flatnonzero(space.rates(side, True)[rows])
                values = (
                    piece[np.ix_(chosen, np.arange(piece.shape[1]), cells)]
                    @ mesh.trace_matrix(side)[:, 0]
                )
                scale = space.root_weights[rows[chosen], None, None] * space.root_volumes[cells, 0]
                means[rows[chosen], groups] = values / scale

    def finish(self) -> "Tally":
        space, mesh = self._space, self._space.mesh
        sums = space.communicator.sum(self._sums).reshape(
            len(self._sums), space.groups, mesh.cell_count, mesh.basis_size
        )
        sums /= space.root_volumes[: mesh.cell_count]
        # (1 + beams, groups, cells, moments): the diffuse ρ and each beam's unknown. Then by axis.
        self.densities, self.current = np.split(sums, [1 + space.beams])
        self.norm = space.communicator.norm(np.array([self._norm]))
        return self
