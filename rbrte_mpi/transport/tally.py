"""What outputs need of an angular flux, gathered piece by piece so that it is never held whole.

The angular flux is as many times larger than the scalar flux as there are directions. A solve's
last sweep shows it to a `Tally` one bundle of directions at a time, and then forgets it.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from rbrte_mpi.arrays import Floats, Integers, row_norms
from rbrte_mpi.sides import Side
from rbrte_mpi.transport.phase_space import PhaseSpace
from rbrte_mpi.transport.tally_kernel import add_products

# A smaller sum of squares may have lost terms that matter to underflow, which begins at 1e-308.
_LEAST_SAFE_SQUARE = 1e-280


class Plane(NamedTuple):
    """The faces across an axis at one of its mesh lines. Line 0 is the low side."""

    axis: int
    line: int


class Tally:
    """Sums over the directions of an angular flux, and its traces on some planes.

    Show it all of this rank's flux through `add`, and then call `finish`, which is collective. All
    results but the norm are unscaled, and so the same on a stretched mesh as on the reference mesh.

    Attributes:
        densities: The diffuse ρ, and then each beam's unknown: (1 + beams, groups, cells, basis).
        current: Σ ω v f, (axes, groups, cells, basis). It is empty unless `with_current`.
        norm: The L2 norm of the whole angular flux.
        crossings: For each plane, the mean of the upwind trace on each face: (this rank's
            directions, groups, faces). It is 0 for a direction that enters the domain there.
    """

    def __init__(
        self, space: PhaseSpace, planes: Iterable[Plane], with_current: bool = False
    ) -> None:
        self._space = space
        mesh = space.mesh
        current_axes = mesh.dimension if with_current else 0
        current_functions = space.directions.velocities[:current_axes] * space.root_weights
        # The functions of direction whose products with the flux are summed.
        self._functions = np.vstack([space.density_functions(), current_functions])
        unknowns_per_group = mesh.cell_count * mesh.basis_size
        self._sums = np.zeros((len(self._functions), space.groups, unknowns_per_group))
        self._own_norm = 0.0
        self.crossings: dict[Plane, Floats] = {}
        for plane in planes:
            face_count, _ = mesh.face_shape(plane.axis)
            self.crossings[plane] = np.zeros((space.shape[0], space.groups, face_count))

    @classmethod
    def of(
        cls, space: PhaseSpace, planes: Iterable[Plane], flux: Floats, with_current: bool = False
    ) -> "Tally":
        """The finished tally of an angular flux that is at hand. Collective."""
        tally = cls(space, planes, with_current)
        tally.add_all_groups(np.arange(space.shape[0]), space.by_group(flux))
        return tally.finish()

    def add_all_groups(self, rows: Integers, piece: Floats) -> None:
        """Take in the (rows, groups, cells, basis) of the flux."""
        self._add(rows, slice(None), piece)

    def add(self, rows: Integers, group: int, piece: Floats) -> None:
        """Take in one group's (rows, cells, basis) of the flux. This is a sweep's `Visitor`."""
        self._add(rows, slice(group, group + 1), piece[:, None])

    def _add(self, rows: Integers, groups: slice, piece: Floats) -> None:
        """Take in the (rows, groups, cells, basis) of the flux."""
        if not len(rows):
            return
        first_group, _, _ = groups.indices(self._space.groups)
        by_direction = np.ascontiguousarray(piece).reshape(len(rows), -1)
        square_sum = add_products(
            np.ascontiguousarray(self._functions[:, rows]),
            by_direction,
            self._sums.reshape(len(self._sums), -1),
            first_group * self._sums.shape[-1],
        )
        if _LEAST_SAFE_SQUARE < square_sum < math.inf:
            norm = math.sqrt(square_sum)
        else:
            norm = row_norms(by_direction.reshape(1, -1))[0]
        # Norms are combined without squaring them, which could overflow or underflow.
        self._own_norm = math.hypot(self._own_norm, norm)

        for plane, means in self.crossings.items():
            # The layer above the plane sends particles down through it, and the one below up.
            if plane.line < self._space.mesh.shape[plane.axis]:
                downwards = Side.of(plane.axis, is_high=False)
                self._record_leaving(means[:, groups], rows, piece, plane.line, downwards)
            if plane.line > 0:
                upwards = Side.of(plane.axis, is_high=True)
                self._record_leaving(means[:, groups], rows, piece, plane.line - 1, upwards)

    def _record_leaving(
        self, means: Floats, rows: Integers, piece: Floats, layer: int, side: Side
    ) -> None:
        """Write to `means` the mean traces with which a piece leaves a layer, towards a side."""
        space = self._space
        cells = space.mesh.layer(side.axis, layer)
        leaving = np.flatnonzero(space.rates(side, outgoing=True)[rows])
        in_layer = piece[np.ix_(leaving, np.arange(piece.shape[1]), cells)]
        to_face_mean = space.mesh.trace_matrix(side)[:, 0]
        scale = space.root_weights[rows[leaving], None, None] * space.root_volumes[cells, 0]
        means[rows[leaving]] = in_layer @ to_face_mean / scale

    def finish(self) -> "Tally":
        """Sum over the ranks, and set `densities`, `current` and `norm`. Collective."""
        space = self._space
        mesh = space.mesh
        sums = space.communicator.sum(self._sums)
        sums = sums.reshape(len(sums), space.groups, mesh.cell_count, mesh.basis_size)
        sums /= space.root_volumes[: mesh.cell_count]
        self.densities, self.current = np.split(sums, [1 + space.beams])
        self.norm = space.communicator.norm(np.array([self._own_norm]))
        return self
