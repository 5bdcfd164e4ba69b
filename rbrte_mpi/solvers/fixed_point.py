"""The transport equation of a block of groups, as a fixed point x = K x + b of the sweep.

x is the block's iteration state, as `Packing` lays it out. K x is the state after one sweep of the
scattering and the reflections of x. b is that after one sweep of the load, and of what the blocks
that are already solved scatter into this one.

The sweep solves for f - ρ, so it gives the change of the scalar flux directly. No residual is
formed here as a difference of two nearly equal fluxes, and thick problems keep their digits.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, reduce

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.discretization import basis
from rbrte_mpi.sides import Side
from rbrte_mpi.solvers.state import IterationState, Packing, diffuse_intensity
from rbrte_mpi.timing import Stopwatch
from rbrte_mpi.transport.load import Load
from rbrte_mpi.transport.medium import Medium
from rbrte_mpi.transport.scattering_source import ScatteringSource, Transfers
from rbrte_mpi.transport.sweep.sweeper import Sweeper, Visitor
from rbrte_mpi.transport.transfer_matrix import MEAN
from rbrte_mpi.transport.trapping import Trap

# One group's sweep gives this rank's part of the angular moments of f - ρ, (cells, basis, angular
# moments), and what reaches each reflecting side, (directions, faces, basis).
_Swept = tuple[Floats, dict[Side, Floats]]


def _unchanged(residual: Floats) -> Floats:
    return residual


class FixedPoint:
    """One medium and one load, for a block of `groups`. It is a `LinearSystem`.

    The other groups enter as `state` has them at construction. `precondition` does nothing until
    it is set. All methods but `emit` are collective.
    """

    def __init__(
        self,
        sweeper: Sweeper,
        medium: Medium,
        load: Load,
        state: IterationState,
        groups: slice,
        stopwatch: Stopwatch,
        traps: Sequence[Trap] = (),
    ) -> None:
        """The lagged sides reflect nothing into `traps`, which makes I - K regular there."""
        self._sweeper = sweeper
        self._medium = medium
        self._space = medium.space
        self._load = load
        self._groups = groups
        self._stopwatch = stopwatch
        self._traps = [trap for trap in traps if groups.start <= trap.group < groups.stop]
        self._net_source = medium.scattering_source(groups, groups)
        self._fixed_source = self._source_from_outside(state)
        self.communicator = medium.space.communicator
        self.sweeps = 0
        self.packing = Packing(medium.space, state.of(groups))
        self.precondition: Callable[[Floats], Floats] = _unchanged

    def _source_from_outside(self, state: IterationState) -> Floats:
        """The load's source and the earlier blocks' scattering, shaped like angular moments."""
        groups = self._groups
        source = np.zeros_like(state.angular_moments[groups])
        if self._load.source is not None:
            source[..., MEAN] = self._load.source.reshape(state.scalar_flux.shape)[groups]
        if self._load.anisotropic is not None:
            source += self._load.anisotropic.reshape(state.angular_moments.shape)[groups]
        if self._space.is_reversed:  # The adjoint flows from slow groups to fast ones.
            earlier = slice(groups.stop, self._space.groups)
        else:
            earlier = slice(0, groups.start)
        self._medium.scattering_source(groups, earlier).add(state.angular_moments[earlier], source)
        return source

    @cached_property
    def _gains_source(self) -> ScatteringSource:
        return self._medium.scattering_source(self._groups, self._groups, Transfers.GAINS)

    @property
    def is_explicit(self) -> bool:
        """Whether K is zero, so that one sweep solves the block."""
        has_lagged_inflow = self._sweeper.lagged_sides or self._sweeper.diffuse_sides
        return self._gains_source.is_zero and not has_lagged_inflow

    def _inflows(self, state: IterationState, load: Load) -> list[dict[Side, Floats]]:
        """For each group, all that enters by side: (directions, faces, basis)."""
        space = self._space
        inflows = [
            {side: traces[:, group] for side, traces in load.inflows.items()}
            for group in range(self._groups.start, self._groups.stop)
        ]
        for side, traces in state.lagged.items():
            for index, by_side in enumerate(inflows):
                by_side[side] = by_side.get(side, 0) + traces[:, index]
        for side, intensity in state.diffuse.items():
            _, factors = self._medium.reflections[side].diffuse_part(space, side)
            for index, by_side in enumerate(inflows):
                reflected = np.multiply.outer(factors[space.rows], intensity[index])
                by_side[side] = by_side.get(side, 0) + reflected
        return inflows

    def _sweep(
        self,
        state: IterationState,
        has_load: bool,
        flux: Floats | Visitor | None = None,
        as_deviation: bool = True,
    ) -> list[_Swept]:
        """Sweep each group once, with the sources of `state`. Not collective."""
        if has_load:
            load, source = self._load, self._fixed_source.copy()
        else:
            load, source = Load(), np.zeros_like(self._fixed_source)
        if as_deviation:
            self._net_source.add(state.angular_moments, source)
            offset = state.scalar_flux
        else:
            self._gains_source.add(state.angular_moments, source)
            offset = np.zeros(state.scalar_flux.shape)
        swept = []
        with self._stopwatch.phase("sweep"):
            for index, inflows in enumerate(self._inflows(state, load)):
                group = self._groups.start + index
                swept.append(
                    self._sweeper.sweep(
                        self._medium,
                        group,
                        offset[index],
                        source[index],
                        inflows,
                        load.angular,
                        flux,
                    )
                )
        return swept

    def emit(self, state: IterationState, flux: Floats | Visitor, as_deviation: bool) -> None:
        """Give `flux` this rank's angular flux of the block, by one sweep. Not collective.

        A sweep `as_deviation` from ρ is the more exact in a thick medium. But it leaves round-off
        of the size of ρ in every direction, so a direction that is far fainter needs the other.
        """
        self._sweep(state, has_load=True, flux=flux, as_deviation=as_deviation)

    def _change(
        self, x: Floats, has_load: bool, visitor: Visitor | None = None, as_deviation: bool = True
    ) -> Floats:
        """What one sweep changes x by: K x - x, plus b if it `has_load`."""
        space = self._space
        state = self.packing.state_of(x)
        swept = self._sweep(state, has_load, visitor, as_deviation)
        self.sweeps += 1

        sums = [moments for moments, _ in swept]
        stacked = np.stack(sums) if len(sums) > 1 else sums[0][None]  # One group needs no copy.
        change = self.communicator.sum(stacked)[:, space.own_cells]
        if not as_deviation:
            change -= state.angular_moments[:, space.own_cells]
        elif space.angular_moment_count > 1:
            # The sweep has taken the old flux off the mean, but not off the other angular moments.
            mean_change = change[..., MEAN].copy()
            change -= state.angular_moments[:, space.own_cells]
            change[..., MEAN] = mean_change

        def outgoing(side: Side) -> Floats:
            return np.stack([by_side[side] for _, by_side in swept], axis=1)

        lagged = {
            side: self._mirrored(side, outgoing(side)) - old for side, old in state.lagged.items()
        }
        diffuse = {
            side: diffuse_intensity(self._medium, side, outgoing(side)) - old
            for side, old in state.diffuse.items()
        }
        return self.packing.pack(IterationState(change, lagged, diffuse))

    def _mirrored(self, side: Side, outgoing: Floats) -> Floats:
        """What a lagged side sends back, (directions, groups, faces, basis)."""
        space = self._space
        incoming = self._medium.reflections[side].mirrored(space, side, outgoing)
        for trap in self._traps:
            of_group = incoming[:, trap.group - self._groups.start]
            faces = trap.cells[space.mesh.side_cells(side)]
            of_group[np.ix_(trap.directions[space.rows], faces)] = 0
        return incoming

    def residual(
        self, x: Floats, visitor: Visitor | None = None, as_deviation: bool = True
    ) -> Floats:
        """K x + b - x. A `visitor` is shown the angular flux of that sweep, as by `emit`."""
        return self._change(x, True, visitor, as_deviation)

    def apply(self, x: Floats) -> Floats:
        """x - K x."""
        return -self._change(x, has_load=False)

    @cached_property
    def strength(self) -> float:
        """The particles that sources and inflows give the block. A sink counts as positive."""
        space = self._space
        cell_means = self._fixed_source[:, :, 0, MEAN]
        from_sources = np.abs(cell_means).sum(axis=0) @ space.mesh.volumes
        from_inflows = sum(
            space.flow(np.abs(traces[:, self._groups]), side, outgoing=False).sum()
            for side, traces in self._load.inflows.items()
        )
        return float(from_sources + from_inflows)

    @cached_property
    def balance_weights(self) -> Floats:
        """w, such that w · residual is the relative error in a sweep's particle balance.

        A sweep conserves particles for the sources that it was given. So the balance is off by the
        particles that the residual would scatter, and that it would reflect, over the `strength`.
        """
        space = self._space
        medium = self._medium
        weights = self.packing.zero()
        if not self.strength:
            return self.packing.pack(weights)

        # The transposed source, applied to the functional that counts particles.
        counting = np.zeros_like(weights.angular_moments)
        counting[:, :, 0, MEAN] = space.mesh.volumes[space.own_cells]
        transposed = medium.transposed.on_own_cells
        gains = transposed.scattering_source(self._groups, self._groups, Transfers.GAINS)
        gains.add(counting, weights.angular_moments)

        # Packing both vectors supplies each direction's quadrature weight.
        for side, traces in weights.lagged.items():
            speeds = space.all_speeds(side, outgoing=False)[space.rows]
            traces[..., 0] = speeds[:, None, None] * space.mesh.face_areas(side.axis)
        for side, intensity in weights.diffuse.items():
            _, factors = medium.reflections[side].diffuse_part(space, side)
            rates = factors * space.all_directions.weights
            current = rates @ space.all_speeds(side, outgoing=False)
            intensity[..., 0] = current * space.mesh.face_areas(side.axis)
        return self.packing.pack(weights) / self.strength

    def largest(self, x: Floats) -> float:
        """The largest entry of x over all ranks, and infinity if one is NaN.

        DG coefficients in the cells count as those of the plain Legendre polynomials, whose
        largest value is 1.
        """
        angular_moments, *traces = self.packing.unpack(x).parts
        scales = reduce(np.kron, map(basis.normalisation, self._space.mesh.basis_shape))
        parts = (angular_moments * scales[:, None], *traces)
        largest = np.max([np.abs(part).max(initial=0) for part in parts])
        return self.communicator.max(np.nan_to_num(largest, nan=np.inf, posinf=np.inf))

    def local_magnitudes(self, x: Floats) -> Floats:
        """For each entry of x, the magnitude of its group's flux in and around its cell."""
        mesh = self._space.mesh
        in_own_cells = np.abs(self.packing.unpack(x).angular_moments).max(axis=(2, 3))
        around = mesh.largest_around(self.packing.join_cells(in_own_cells))  # (groups, cells)
        magnitudes = self.packing.zero()
        magnitudes.angular_moments[:] = around[:, self._space.own_cells, None, None]
        for side, traces in (*magnitudes.lagged.items(), *magnitudes.diffuse.items()):
            traces[:] = around[:, mesh.side_cells(side), None]
        return np.maximum(self.packing.pack(magnitudes), np.abs(x))


def emit(
    sweeper: Sweeper,
    medium: Medium,
    load: Load,
    state: IterationState,
    flux: Floats | Visitor,
    stopwatch: Stopwatch,
    as_deviation: bool = True,
) -> None:
    """As `FixedPoint.emit`, for all groups, in the directions of the sweeper. Not collective."""
    for groups in medium.pairs.blocks:
        system = FixedPoint(sweeper, medium, load, state, groups, stopwatch)
        system.emit(state.of(groups), flux, as_deviation)
