"""One transport sweep of one group over this rank's directions, with its boundary conditions."""

import itertools
from collections.abc import Callable, Mapping
from functools import reduce

import numpy as np

from rbrte_mpi.arrays import Floats, Integers
from rbrte_mpi.compiled.lanes import WIDTH
from rbrte_mpi.compiled.memory import aligned_empty
from rbrte_mpi.discretization.mesh import Mesh
from rbrte_mpi.parallel.partition import batches
from rbrte_mpi.problem.expressions.tree import ZERO
from rbrte_mpi.sides import Side
from rbrte_mpi.transport.medium import Medium
from rbrte_mpi.transport.phase_space import PhaseSpace
from rbrte_mpi.transport.sweep.sweep_kernel import octant_sweep

BUNDLE = 128  # Directions. The factors of more would not stay in the first-level cache.
_PIECE = 2**25  # Entries that a visitor is shown at a time, if 16 directions fit.
_NO_FLUX = np.empty((0, 0, 0))

# Is shown some of this rank's directions, their group, and their (directions, cells, moments).
Visitor = Callable[[Integers, int, Floats], None]


class _Workspace:
    """What the kernel overwrites, for bundles of so many lanes. It has the kernel's three axes."""

    def __init__(self, mesh: Mesh, lanes: int) -> None:
        shapes = [(1, 1)] * (3 - mesh.dimension) + list(map(mesh.face_shape, range(mesh.dimension)))
        self.factors = aligned_empty(((mesh.basis_size**2 + 3 + mesh.basis_size) * lanes,))
        self.traces = tuple(aligned_empty((faces, lanes // WIDTH, k, WIDTH)) for faces, k in shapes)
        self.carried = tuple(np.zeros(faces * k) for faces, k in shapes)


class _Bundle:
    """Directions of one octant that are swept together, or one beam."""

    def __init__(self, space: PhaseSpace, steps: tuple[int, ...], rows: Integers) -> None:
        directions, dimension, count = space.directions, len(steps), len(rows)
        self.rows, self.lanes = rows, -(-count // WIDTH) * WIDTH
        # As in `Medium.total`.
        self.column = max(0, space.rows.start + int(rows[0]) - space.first_beam + 1)
        self.entry_sides = [Side.of(axis, step < 0) for axis, step in enumerate(steps)]
        signs = [np.power(float(step), np.arange(space.mesh.degree + 1)) for step in steps]
        self.face_flips = [
            reduce(np.kron, signs[:a] + signs[a + 1 :], np.ones(1)) for a in range(dimension)
        ]
        ordinates = aligned_empty((5, self.lanes))
        ordinates.T[:] = 0, 0, 1, 0, 0  # Spare lanes solve a harmless problem, with weight 0.
        ordinates[3 - dimension : 3, :count] = np.abs(directions.velocities[:dimension, rows])
        ordinates[3:, :count] = directions.weights[rows], space.root_weights[rows]
        values = space.harmonics[:, space.rows][:, rows]
        emitted = aligned_empty((len(values), self.lanes))
        collected = aligned_empty((self.lanes, -(-len(values) // WIDTH) * WIDTH))
        emitted[:] = collected[:] = 0
        emitted[:, :count] = values
        collected[:count, : len(values)] = (values * directions.weights[rows]).T
        padded = np.array([1] * (3 - dimension) + list(steps))
        self.constants = padded, reduce(np.kron, signs), ordinates, emitted, collected

    def put(self, values: Floats, axis: int, traces: Floats) -> None:
        """From (directions, faces, moments) to the kernel's layout."""
        padded = np.zeros((self.lanes, *values.shape[1:]))
        padded[: len(values)] = values * self.face_flips[axis]
        traces[:] = padded.reshape(-1, WIDTH, *values.shape[1:]).transpose(2, 0, 3, 1)

    def take(self, axis: int, traces: Floats, carried: Floats) -> Floats:
        values = traces.transpose(1, 3, 0, 2).reshape(self.lanes, len(traces), -1)[: len(self.rows)]
        return (values + carried.reshape(values.shape[1:])) * self.face_flips[axis]


class Sweeper:
    """Directions that run towards a specular side go first, so their reflection is up to date.

    Between two opposite such sides no order does that. The inflow at the low one is then *lagged*:
    an argument of the sweep, and an unknown of the iteration. So is all diffuse reflection.
    """

    def __init__(self, space: PhaseSpace) -> None:
        self.space, mesh, surfaces = space, space.mesh, space.geometry.surfaces
        images = [surface.has_images for surface in surfaces]
        self.lagged_sides = [side for side in mesh.sides[::2] if images[side] and images[side + 1]]
        self.diffuse_sides = [side for side in mesh.sides if surfaces[side].diffuse != ZERO]
        self._returning = [side for side in mesh.sides if surfaces[side].returns]
        signs = np.where(space.directions.velocities[: mesh.dimension].T < 0, -1, 1)
        most = int(
            np.clip(
                _PIECE // (mesh.cell_count * mesh.basis_size * WIDTH) * WIDTH, 2 * WIDTH, BUNDLE
            )
        )
        self._bundles: list[_Bundle] = []
        for steps in itertools.product(*((1, -1) if high else (-1, 1) for high in images[1::2])):
            is_here = (signs == steps).all(axis=1)
            rows = np.flatnonzero(is_here & space.is_diffuse)
            parts = [
                *(rows[part] for part in batches(len(rows), most)),
                *np.flatnonzero(is_here & ~space.is_diffuse)[:, None],
            ]
            self._bundles += [_Bundle(space, steps, part) for part in parts]
        self._workspaces = {
            lanes: _Workspace(mesh, lanes) for lanes in {x.lanes for x in self._bundles}
        }

    def sweep(
        self,
        medium: Medium,
        group: int,
        rho: Floats,
        source: Floats,
        inflows: Mapping[Side, Floats],
        angular: Floats | None = None,
        flux: Floats | Visitor | None = None,
    ) -> tuple[Floats, dict[Side, Floats]]:
        """This rank's part of the channels of f - ρ, and what reaches each reflecting side.

        `rho` is (cells, moments), `source` (cells, moments, channels), and traces (directions,
        faces, moments). `flux`, if given, receives the group's angular flux. Not collective.
        """
        space, mesh = medium.space, medium.space.mesh
        spare, site = 3 - mesh.dimension, group * mesh.cell_count
        inverse_widths = (*[np.ones(1)] * spare, *(1 / widths for widths in mesh.widths))
        rho, padded = rho.ravel(), np.zeros(source.size + WIDTH)
        sums = padded[: source.size].reshape(source.shape)
        outgoing = {
            side: np.zeros((space.shape[0], *mesh.face_shape(side.axis)))
            for side in self._returning
        }
        piece = (
            np.empty((max(self._workspaces, default=0), *source.shape[:2]))
            if callable(flux)
            else _NO_FLUX
        )
        for bundle in self._bundles:
            work, rows = self._workspaces[bundle.lanes], bundle.rows
            for axis, side in enumerate(bundle.entry_sides):
                entering = [inflows[side][rows]] if side in inflows else []
                if (
                    side in medium.reflections
                    and side not in self.lagged_sides
                    and space.geometry.surfaces[side].has_images
                ):
                    shares = medium.reflections[side].specular[space.rows][rows, None, None]
                    entering.append(shares * outgoing[side][space.directions.mirrors[axis, rows]])
                work.carried[spare + axis].fill(0)
                if entering:
                    bundle.put(reduce(np.add, entering), axis, work.traces[spare + axis])
                else:
                    work.traces[spare + axis].fill(0)
            fields = (rho, source.ravel(), padded)
            own = len(space.orders) + bundle.column - 1
            if bundle.column:
                fields = (
                    np.zeros(sums[..., 0].size),
                    source[..., own].flatten(),
                    np.zeros(sums[..., 0].size),
                )
            target = (
                (flux, rows, site)
                if isinstance(flux, np.ndarray)
                else (piece, np.arange(len(rows)), 0)
            )
            total = medium.total(group, bundle.column)
            octant_sweep(
                mesh.dimension,
                mesh.degree + 1,
                space.angular_moment_count == 1 or bundle.column > 0,
            )(
                *bundle.constants,
                work.factors,
                inverse_widths,
                work.traces,
                work.carried,
                total.means,
                total.block_of,
                total.blocks,
                *fields,
                _NO_FLUX if angular is None else angular,
                rows,
                site,
                *target,
            )
            if bundle.column:
                sums[..., own] = fields[2].reshape(sums.shape[:2])
            for axis, side in enumerate(bundle.entry_sides):
                if side.opposite in outgoing:
                    outgoing[side.opposite][rows] = bundle.take(
                        axis, work.traces[spare + axis], work.carried[spare + axis]
                    )
            if callable(flux):
                flux(rows, group, piece[: len(rows)])
        return sums, outgoing
