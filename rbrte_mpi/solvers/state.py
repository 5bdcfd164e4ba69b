"""The unknowns of the iteration, from which one sweep gives the angular flux."""

from dataclasses import dataclass, replace

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.sides import Side
from rbrte_mpi.transport.medium import Medium
from rbrte_mpi.transport.phase_space import PhaseSpace
from rbrte_mpi.transport.sweep.sweeper import Sweeper


@dataclass(frozen=True)
class IterationState:
    """For some groups. All is in plain moments, and so is the same on a stretched mesh."""

    angular_moments: Floats  # (groups, cells, moments, channels)
    lagged: dict[Side, Floats]  # The inflow of this rank's directions, as traces.
    diffuse: dict[Side, Floats]  # (groups, faces, moments): the intensity of diffuse reflection.

    def of(self, groups: slice) -> "IterationState":
        """Views."""
        return IterationState(
            self.angular_moments[groups],
            {side: x[:, groups] for side, x in self.lagged.items()},
            {side: x[groups] for side, x in self.diffuse.items()},
        )

    @property
    def parts(self) -> list[Floats]:
        return [self.angular_moments, *self.lagged.values(), *self.diffuse.values()]

    def assign(self, other: "IterationState") -> None:
        for own, values in zip(self.parts, other.parts, strict=True):
            own[...] = values


class StateLayout:
    """Makes the states of all groups and cells, for a sweeper."""

    def __init__(self, sweeper: Sweeper) -> None:
        self._space, self._sweeper = sweeper.space, sweeper

    def zero(self) -> IterationState:
        space, mesh = self._space, self._space.mesh
        return IterationState(
            np.zeros((space.groups, mesh.cell_count, mesh.basis_size, space.angular_moment_count)),
            {
                s: np.zeros((space.shape[0], space.groups, *mesh.face_shape(s // 2)))
                for s in self._sweeper.lagged_sides
            },
            {
                s: np.zeros((space.groups, *mesh.face_shape(s // 2)))
                for s in self._sweeper.diffuse_sides
            },
        )

    def joined(self, state: IterationState) -> Floats:
        """Flat, and the same on any number of ranks. The channels lead. Collective."""
        space, parts = self._space, [state.angular_moments, *state.diffuse.values()]
        for side, traces in state.lagged.items():
            parts.append(
                space.communicator.join(traces, space.direction_starts)[
                    space.all_speeds(side, False) > 0
                ]
            )
        return np.concatenate([part.ravel() for part in parts])

    def own(self, joined: Floats) -> IterationState:
        """The reverse of `joined`."""
        space, state, start = self._space, self.zero(), 0
        for part in (state.angular_moments, *state.diffuse.values()):
            part.reshape(-1)[:] = joined[start : (start := start + part.size)]
        for side, traces in state.lagged.items():
            enters = space.all_speeds(side, False) > 0
            whole = np.zeros((len(enters), *traces.shape[1:]))
            stop = start + whole[enters].size
            whole[enters], start = joined[start:stop].reshape(-1, *traces.shape[1:]), stop
            traces[:] = whole[space.rows]
        return state

    def from_scalar_flux(self, medium: Medium, rho: Floats) -> IterationState:
        """For an isotropic flux of (groups, cells, moments)."""
        state = self.zero()
        state.angular_moments[..., 0] = rho
        set_isotropic_traces(medium, rho, state)
        return state

    def from_flux(self, medium: Medium, flux: Floats) -> IterationState:
        """Collective."""
        space, state = medium.space, self.zero()
        angular_moments = (
            space.project(space.discrete_to_moment, flux) / space.root_volumes[..., None]
        )
        state.angular_moments[:] = angular_moments.reshape(state.angular_moments.shape)
        for side in state.lagged.keys() & medium.reflections:
            state.lagged[side][:] = medium.reflections[side].mirrored(
                space, side, space.trace(flux, side)
            )
        for side in sorted(state.diffuse):
            weights = medium.reflections[side].diffusion(space, side)[0][space.rows]
            state.diffuse[side][:] = space.communicator.sum(
                np.tensordot(weights, space.trace(flux, side), 1)
            )
        return state


def set_isotropic_traces(medium: Medium, rho: Floats, state: IterationState) -> None:
    """What the sides reflect of an isotropic flux, given on all cells."""
    space, mesh = medium.space, medium.space.mesh
    for side in (*state.lagged, *state.diffuse):
        trace = rho[:, mesh.side_cells(side)] @ mesh.trace_matrix(side)
        reflection = medium.reflections[side]
        if side in state.lagged:
            state.lagged[side][:] = np.multiply.outer(
                (reflection.specular * space.all_diffuse)[space.rows], trace
            )
        if side in state.diffuse:
            state.diffuse[side][:] = (
                reflection.diffusion(space, side)[0] @ space.all_diffuse * trace
            )


class Packing:
    """The state of some groups as this rank's part of a vector x, for the iterations.

    It holds the channels of this rank's cells, the lagged traces of its directions times √ω, and
    the diffuse ones. All ranks hold those, so they are divided by the root of their number.
    """

    def __init__(self, space: PhaseSpace, like: IterationState) -> None:
        self._space, self._own = (
            space,
            replace(like, angular_moments=like.angular_moments[:, space.own_cells]),
        )
        self._roots = {
            side: (space.root_weights * (space.rates(side, False) > 0))[:, None, None, None]
            for side in like.lagged
        }

    def zero(self) -> IterationState:
        """On this rank's cells."""
        return self.unpack(np.zeros(sum(part.size for part in self._own.parts)))

    def pack(self, own: IterationState) -> Floats:
        """`own` has this rank's cells alone."""
        lagged = (self._roots[side] * x for side, x in own.lagged.items())
        diffuse = (x / self._space.communicator.size**0.5 for x in own.diffuse.values())
        parts = [part.ravel() for part in (own.angular_moments, *lagged, *diffuse)]
        return np.concatenate(parts) if len(parts) > 1 else parts[0]

    def unpack(self, x: Floats) -> IterationState:
        parts, start = [], 0
        for part in self._own.parts:
            parts.append(x[start : (start := start + part.size)].reshape(part.shape))
        angular_moments, *traces = parts
        lagged = {
            side: traces.pop(0) / self._space.root_weights[:, None, None, None]
            for side in self._own.lagged
        }
        return IterationState(
            angular_moments,
            lagged,
            {
                side: traces.pop(0) * self._space.communicator.size**0.5
                for side in self._own.diffuse
            },
        )

    def join_cells(self, own: Floats) -> Floats:
        """From (groups, this rank's cells, ...) to all cells. Collective."""
        whole = self._space.communicator.join(own.swapaxes(0, 1), self._space.cell_starts)
        return np.ascontiguousarray(whole.swapaxes(0, 1))

    def whole(self, x: Floats) -> IterationState:
        """With all cells. Collective."""
        own = self.unpack(x)
        return replace(own, angular_moments=self.join_cells(own.angular_moments))

    def of_whole(self, state: IterationState) -> Floats:
        return self.pack(
            replace(state, angular_moments=state.angular_moments[:, self._space.own_cells])
        ).copy()
