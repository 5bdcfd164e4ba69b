"""A block of groups as a fixed point x = K x + b of the sweep. `Packing` says what x holds."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from typing import Protocol

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.discretization import basis
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.sides import Side
from rbrte_mpi.solvers.state import IterationState, Packing
from rbrte_mpi.timing import Stopwatch
from rbrte_mpi.transport.medium import Load, Medium, ScatteringSource, gains_only, whole
from rbrte_mpi.transport.sweep.sweeper import Sweeper, Visitor

WORST_FLOOR = 1e-6  # A solve that stalls above this error has failed, whatever the cause.


@dataclass(frozen=True)
class Outcome:
    """How an iteration ended. `error` estimates the relative error that remains."""

    error: float
    solution: Floats | None = None  # If it converged.


class LinearSystem(Protocol):
    """What GMRES needs; `FixedPoint` explains each member."""

    communicator: Communicator
    sweeps: int

    @property
    def balance_weights(self) -> Floats: ...
    def residual(self, x: Floats) -> Floats: ...
    def apply(self, x: Floats) -> Floats: ...
    def precondition(self, residual: Floats) -> Floats: ...


class FixedPoint:
    """One medium and load, for some `groups`. The others enter as `state` has them now.

    All methods but `emit` are collective.
    """

    def __init__(
        self,
        sweeper: Sweeper,
        medium: Medium,
        load: Load,
        state: IterationState,
        groups: slice,
        stopwatch: Stopwatch,
    ) -> None:
        self._sweeper, self._medium, self._load, self._groups = sweeper, medium, load, groups
        self._space = space = medium.space
        self._stopwatch, self.communicator, self.sweeps = stopwatch, space.communicator, 0
        self.packing = Packing(space, state.of(groups))
        self.precondition: Callable[[Floats], Floats] = lambda residual: residual
        self._transfer = ScatteringSource(medium, groups, groups, whole)
        self._fixed = np.zeros_like(state.angular_moments[groups])
        if load.source is not None:
            self._fixed[..., 0] = load.source.reshape(state.angular_moments.shape[:3])[groups]
        others = slice(groups.stop, space.groups) if space.is_reversed else slice(0, groups.start)
        ScatteringSource(medium, groups, others, whole).add(
            state.angular_moments[others], self._fixed
        )

    @cached_property
    def _plain_transfer(self) -> ScatteringSource:
        return ScatteringSource(
            self._medium, self._groups, self._groups, partial(gains_only, self._medium.pairs)
        )

    @property
    def is_explicit(self) -> bool:
        """Whether K is zero, so that one sweep solves it."""
        return not (
            self._plain_transfer or self._sweeper.lagged_sides or self._sweeper.diffuse_sides
        )

    def _sweep(
        self,
        state: IterationState,
        has_load: bool,
        flux: Floats | Visitor | None = None,
        plainly: bool = False,
    ) -> tuple[list[Floats], list[dict[Side, Floats]]]:
        space, medium, load = self._space, self._medium, self._load if has_load else Load()
        gains, found = self._fixed.copy() if has_load else np.zeros_like(self._fixed), []
        (self._plain_transfer if plainly else self._transfer).add(state.angular_moments, gains)
        factors = {
            s: medium.reflections[s].diffusion(space, s)[1][space.rows] for s in state.diffuse
        }
        with self._stopwatch.phase("sweep"):
            for index, group in enumerate(range(self._groups.start, self._groups.stop)):
                inflows = {side: traces[:, group] for side, traces in load.inflows.items()}
                for side, traces in state.lagged.items():
                    inflows[side] = inflows.get(side, 0) + traces[:, index]
                for side, traces in state.diffuse.items():
                    inflows[side] = inflows.get(side, 0) + np.multiply.outer(
                        factors[side], traces[index]
                    )
                rho = (
                    0 * state.angular_moments[index, ..., 0]
                    if plainly
                    else state.angular_moments[index, ..., 0]
                )
                found.append(
                    self._sweeper.sweep(
                        medium, group, rho, gains[index], inflows, load.angular, flux
                    )
                )
        return [sums for sums, _ in found], [outgoing for _, outgoing in found]

    def emit(self, state: IterationState, flux: Floats | Visitor, plainly: bool) -> None:
        """Sweep for the angular flux. `plainly` keeps ρ in, so a faint direction has digits."""
        self._sweep(state, True, flux, plainly)

    def _residual(self, x: Floats, has_load: bool) -> Floats:
        space, reflections, state = self._space, self._medium.reflections, self.packing.whole(x)
        sums, outgoing = self._sweep(state, has_load)
        self.sweeps += 1
        change = self.communicator.sum(np.stack(sums) if len(sums) > 1 else sums[0][None])[
            :, space.own_cells
        ]
        if space.angular_moment_count > 1:
            mean = change[..., 0].copy()
            change -= state.angular_moments[:, space.own_cells]
            change[..., 0] = mean
        traces = {
            side: np.stack([x[side] for x in outgoing], axis=1)
            for side in (*state.lagged, *state.diffuse)
        }
        lagged = {
            side: reflections[side].mirrored(space, side, traces[side]) - old
            for side, old in state.lagged.items()
        }
        diffuse = {
            side: self.communicator.sum(
                np.tensordot(
                    reflections[side].diffusion(space, side)[0][space.rows], traces[side], 1
                )
            )
            - old
            for side, old in state.diffuse.items()
        }
        return self.packing.pack(IterationState(change, lagged, diffuse))

    def residual(self, x: Floats) -> Floats:
        """K x + b - x."""
        return self._residual(x, True)

    def apply(self, x: Floats) -> Floats:
        """x - K x."""
        return -self._residual(x, False)

    @cached_property
    def strength(self) -> float:
        """The particles that enter the block, with sinks counted as positive."""
        space, load = self._space, self._load
        inflows = (
            space.flow(np.abs(x[:, self._groups]), side, False).sum()
            for side, x in load.inflows.items()
        )
        return float(
            np.abs(self._fixed[:, :, 0, 0]).sum(axis=0) @ space.mesh.volumes + sum(inflows)
        )

    @cached_property
    def balance_weights(self) -> Floats:
        """w such that w · residual is the relative error in a sweep's particle balance."""
        space, medium, weights = self._space, self._medium, self.packing.zero()
        if not self.strength:
            return self.packing.pack(weights)
        ones = np.zeros_like(weights.angular_moments)
        ones[:, :, 0, 0] = space.mesh.volumes[space.own_cells]
        tables = partial(gains_only, medium.pairs)
        ScatteringSource(medium.transposed.on_own_cells, self._groups, self._groups, tables).add(
            ones, weights.angular_moments
        )
        for side, traces in weights.lagged.items():
            traces[..., 0] = space.all_speeds(side, False)[
                space.rows, None, None
            ] * space.mesh.face_areas(side.axis)
        for side, traces in weights.diffuse.items():
            factors = (
                medium.reflections[side].diffusion(space, side)[1] * space.all_directions.weights
            )
            traces[..., 0] = (
                factors @ space.all_speeds(side, False) * space.mesh.face_areas(side.axis)
            )
        return self.packing.pack(weights) / self.strength

    def largest(self, x: Floats) -> float:
        """The largest entry, with cells' moments in unnormalised polynomials. NaN is infinite."""
        angular_moments, *traces = self.packing.unpack(x).parts
        scale = reduce(np.kron, map(basis.normalisation, self._space.mesh.basis_shape))
        parts = [
            np.abs(part).max(initial=0) for part in (angular_moments * scale[:, None], *traces)
        ]
        return self.communicator.max(np.nan_to_num(np.max(parts), nan=np.inf, posinf=np.inf))

    def local_sizes(self, x: Floats) -> Floats:
        """For each entry, the size of the flux in and around its cell."""
        mesh, spread = self._space.mesh, self.packing.zero()
        own = np.abs(self.packing.unpack(x).angular_moments).max(axis=(2, 3))
        sizes = mesh.largest_around(self.packing.join_cells(own))
        spread.angular_moments[:] = sizes[:, self._space.own_cells, None, None]
        for side, traces in (*spread.lagged.items(), *spread.diffuse.items()):
            traces[:] = sizes[:, mesh.side_cells(side), None]
        return np.maximum(self.packing.pack(spread), np.abs(x))
