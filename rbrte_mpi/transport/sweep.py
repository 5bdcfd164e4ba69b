"""One transport sweep over this rank's directions, with its boundary conditions."""

import itertools

import numpy as np

from rbrte_mpi.arrays import Floats, Integers
from rbrte_mpi.compiled.lanes import WIDTH
from rbrte_mpi.compiled.memory import aligned_empty
from rbrte_mpi.parallel.partition import batches
from rbrte_mpi.transport.medium import Load, Medium
from rbrte_mpi.transport.phase_space import PhaseSpace
from rbrte_mpi.transport.sweep_kernel import quadrant_sweep

BUNDLE = 128  # Directions. The factors of more would not stay in the first-level cache.
_NO_FLUX = np.empty((0, 0, 0))


class _Bundle:
    """Directions of one quadrant that are swept together, and their working space."""

    def __init__(self, space: PhaseSpace, steps: tuple[int, ...], rows: Integers) -> None:
        mesh, directions = space.mesh, space.directions
        self.steps, self.rows = steps, rows
        self.entry_sides = [2 * axis + (step < 0) for axis, step in enumerate(steps)]
        lanes = -(-len(rows) // WIDTH) * WIDTH
        self.ordinates = aligned_empty((3, lanes))
        self.ordinates.T[:] = 1, 0, 0  # Spare lanes solve a harmless problem, with weight 0.
        self.ordinates[:2, : len(rows)] = np.abs(directions.velocities[:, rows])
        self.ordinates[2, : len(rows)] = directions.weights[rows]
        self.factors = aligned_empty(((mesh.moments**2 + 2) * lanes,))
        self.traces = [aligned_empty((mesh.shape[1 - a], mesh.sizes[1 - a], lanes)) for a in (0, 1)]

    def by_direction(self, axis: int) -> Floats:
        """A (directions, faces, moments) view of the traces across `axis`."""
        return self.traces[axis].transpose(2, 0, 1)[: len(self.rows)]


class Sweeper:
    """Directions that run towards a reflecting side go first, so their reflection is up to date.

    Between two opposite reflecting sides no order does that. The inflow at the low one is then
    *lagged*: it is an argument of the sweep, and an unknown of the iteration.
    """

    def __init__(self, space: PhaseSpace) -> None:
        self.space = space
        reflecting, mesh = space.reflecting, space.mesh
        self.lagged_sides = [side for side in (0, 2) if reflecting[side] and reflecting[side + 1]]
        orders = [(1, -1) if reflecting[2 * axis + 1] else (-1, 1) for axis in (0, 1)]
        signs = np.where(space.directions.velocities.T < 0, -1, 1)
        self._bundles: list[_Bundle] = []
        for steps in itertools.product(*orders):
            rows = np.flatnonzero((signs == steps).all(axis=1))
            self._bundles += [_Bundle(space, steps, rows[b]) for b in batches(len(rows), BUNDLE)]
        self._kernel = quadrant_sweep(*mesh.sizes)
        self._inverse_widths = [1 / widths for widths in mesh.widths]
        self._outgoing = {
            axis: np.zeros((space.shape[0], mesh.shape[1 - axis], mesh.sizes[1 - axis]))
            for axis in (0, 1)
            if any(reflecting[2 * axis : 2 * axis + 2])
        }

    def _reflected(self, axis: int, rows: Integers | slice = slice(None)) -> Floats:
        return self._outgoing[axis][self.space.directions.mirrors[axis, rows]]

    def sweep(
        self,
        medium: Medium,
        rho: Floats,
        lagged: dict[int, Floats],
        load: Load,
        flux: Floats | None = None,
    ) -> tuple[Floats, dict[int, Floats]]:
        """This rank's part of the change in ρ, and the new inflow of each lagged side.

        `rho` is (cells, moments). `flux`, if given, receives the angular flux. Not collective.
        """
        space, total = self.space, medium.total
        absorbed = medium.absorption.times(rho)
        source = -absorbed if load.source is None else load.source - absorbed
        change = np.zeros_like(rho)
        given = load.inflows | lagged
        for bundle in self._bundles:
            for axis, side in enumerate(bundle.entry_sides):
                bundle.traces[axis].fill(0)
                if side in given:
                    bundle.by_direction(axis)[:] = given[side][bundle.rows]
                elif space.reflecting[side]:
                    bundle.by_direction(axis)[:] = self._reflected(axis, bundle.rows)
            self._kernel(
                *bundle.steps,
                bundle.ordinates,
                bundle.rows,
                bundle.factors,
                *self._inverse_widths,
                total.means,
                total.block_of,
                total.blocks,
                source,
                rho,
                *bundle.traces,
                change,
                _NO_FLUX if load.angular is None else load.angular,
                _NO_FLUX if flux is None else flux,
            )
            for axis, outgoing in self._outgoing.items():
                outgoing[bundle.rows] = bundle.by_direction(axis)
        return change, {side: self._reflected(side // 2) for side in self.lagged_sides}
