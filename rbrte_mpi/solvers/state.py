"""The unknowns of the iteration, from which one sweep gives the angular flux."""

from dataclasses import dataclass, replace

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.transport.medium import Medium
from rbrte_mpi.transport.phase_space import PhaseSpace
from rbrte_mpi.transport.sweep.sweeper import Sweeper


@dataclass(frozen=True)
class State:
    """For some groups. All is in plain moments, and so is the same on a stretched mesh."""

    channels: Floats  # (groups, cells, moments, channels)
    lagged: dict[int, Floats]  # The inflow of this rank's directions, as traces.
    diffuse: dict[int, Floats]  # (groups, faces, moments): the intensity of diffuse reflection.

    def of(self, groups: slice) -> "State":
        """Views."""
        return State(
            self.channels[groups],
            {side: x[:, groups] for side, x in self.lagged.items()},
            {side: x[groups] for side, x in self.diffuse.items()},
        )

    @property
    def parts(self) -> list[Floats]:
        return [self.channels, *self.lagged.values(), *self.diffuse.values()]

    def assign(self, other: "State") -> None:
        for own, values in zip(self.parts, other.parts, strict=True):
            own[...] = values


class Unknowns:
    """Makes the states of all groups and cells, for a sweeper."""

    def __init__(self, sweeper: Sweeper) -> None:
        self._space, self._sweeper = sweeper.space, sweeper

    def zero(self) -> State:
        space, mesh = self._space, self._space.mesh
        return State(
            np.zeros((space.groups, mesh.cells, mesh.moments, space.channels)),
            {
                s: np.zeros((space.shape[0], space.groups, *mesh.face_shape(s // 2)))
                for s in self._sweeper.lagged_sides
            },
            {
                s: np.zeros((space.groups, *mesh.face_shape(s // 2)))
                for s in self._sweeper.diffuse_sides
            },
        )

    def joined(self, state: State) -> Floats:
        """Flat, and the same on any number of ranks. The channels lead. Collective."""
        space, parts = self._space, [state.channels, *state.diffuse.values()]
        for side, traces in state.lagged.items():
            parts.append(
                space.team.join(traces, space.direction_starts)[space.all_speeds(side, False) > 0]
            )
        return np.concatenate([part.ravel() for part in parts])

    def own(self, joined: Floats) -> State:
        """The reverse of `joined`."""
        space, state, start = self._space, self.zero(), 0
        for part in (state.channels, *state.diffuse.values()):
            part.reshape(-1)[:] = joined[start : (start := start + part.size)]
        for side, traces in state.lagged.items():
            enters = space.all_speeds(side, False) > 0
            whole = np.zeros((len(enters), *traces.shape[1:]))
            stop = start + whole[enters].size
            whole[enters], start = joined[start:stop].reshape(-1, *traces.shape[1:]), stop
            traces[:] = whole[space.rows]
        return state

    def from_scalar_flux(self, medium: Medium, rho: Floats) -> State:
        """For an isotropic flux of (groups, cells, moments)."""
        state = self.zero()
        state.channels[..., 0] = rho
        set_isotropic_traces(medium, rho, state)
        return state

    def from_flux(self, medium: Medium, flux: Floats) -> State:
        """Collective."""
        space, state = medium.space, self.zero()
        channels = space.project(space.to_channels, flux) / space.root_volumes[..., None]
        state.channels[:] = channels.reshape(state.channels.shape)
        for side in state.lagged.keys() & medium.reflections:
            state.lagged[side][:] = medium.reflections[side].mirrored(
                space, side, space.trace(flux, side)
            )
        for side in sorted(state.diffuse):
            weights = medium.reflections[side].diffusion(space, side)[0][space.rows]
            state.diffuse[side][:] = space.team.sum(
                np.tensordot(weights, space.trace(flux, side), 1)
            )
        return state


def set_isotropic_traces(medium: Medium, rho: Floats, state: State) -> None:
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

    def __init__(self, space: PhaseSpace, like: State) -> None:
        self._space, self._own = space, replace(like, channels=like.channels[:, space.own_cells])
        self._roots = {
            side: (space.root_weights * (space.rates(side, False) > 0))[:, None, None, None]
            for side in like.lagged
        }

    def zero(self) -> State:
        """On this rank's cells."""
        return self.unpack(np.zeros(sum(part.size for part in self._own.parts)))

    def pack(self, own: State) -> Floats:
        """`own` has this rank's cells alone."""
        lagged = (self._roots[side] * x for side, x in own.lagged.items())
        diffuse = (x / self._space.team.size**0.5 for x in own.diffuse.values())
        parts = [part.ravel() for part in (own.channels, *lagged, *diffuse)]
        return np.concatenate(parts) if len(parts) > 1 else parts[0]

    def unpack(self, x: Floats) -> State:
        parts, start = [], 0
        for part in self._own.parts:
            parts.append(x[start : (start := start + part.size)].reshape(part.shape))
        channels, *traces = parts
        lagged = {
            side: traces.pop(0) / self._space.root_weights[:, None, None, None]
            for side in self._own.lagged
        }
        return State(
            channels,
            lagged,
            {side: traces.pop(0) * self._space.team.size**0.5 for side in self._own.diffuse},
        )

    def join_cells(self, own: Floats) -> Floats:
        """From (groups, this rank's cells, ...) to all cells. Collective."""
        whole = self._space.team.join(own.swapaxes(0, 1), self._space.cell_starts)
        return np.ascontiguousarray(whole.swapaxes(0, 1))

    def whole(self, x: Floats) -> State:
        """With all cells. Collective."""
        own = self.unpack(x)
        return replace(own, channels=self.join_cells(own.channels))

    def of_whole(self, state: State) -> Floats:
        return self.pack(replace(state, channels=state.channels[:, self._space.own_cells])).copy()
