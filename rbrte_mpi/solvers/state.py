"""The iteration state: the few unknowns from which one sweep gives the whole angular flux.

A sweep needs the scattering source, and what enters at the sides. So the state holds the angular
moments, and those reflections that a sweep cannot bring up to date by itself. It is far smaller
than the angular flux, which is why models and checkpoints store it in that flux's place.

It takes three forms:

- An `IterationState` has named arrays. Every rank holds the angular moments of all cells.
- `StateLayout.flatten` makes one flat array of it, the same on any number of ranks, for files.
- `Packing` splits it among the ranks, as the vector x of the iterations.
"""

from dataclasses import dataclass, replace

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.sides import Side
from rbrte_mpi.transport.medium import Medium
from rbrte_mpi.transport.phase_space import PhaseSpace
from rbrte_mpi.transport.sweep.sweeper import Sweeper
from rbrte_mpi.transport.transfer_matrix import MEAN


@dataclass(frozen=True)
class IterationState:
    """The state of some groups.

    It holds plain DG coefficients, and so is the same on a stretched mesh as on its reference.
    """

    # (groups, cells, basis, angular moments)
    angular_moments: Floats
    # For each lagged side, the mirrored inflow: (this rank's directions, groups, faces, basis).
    lagged: dict[Side, Floats]
    # For each side that reflects diffusely, the intensity of that: (groups, faces, basis).
    diffuse: dict[Side, Floats]

    def of(self, groups: slice) -> "IterationState":
        """A view of some of the groups. Writing to it changes this state."""
        return IterationState(
            self.angular_moments[groups],
            {side: traces[:, groups] for side, traces in self.lagged.items()},
            {side: intensity[groups] for side, intensity in self.diffuse.items()},
        )

    @property
    def parts(self) -> list[Floats]:
        """All of its arrays, in a fixed order."""
        return [self.angular_moments, *self.lagged.values(), *self.diffuse.values()]

    @property
    def scalar_flux(self) -> Floats:
        """A view of ρ without the uncollided beams: (groups, cells, basis)."""
        return self.angular_moments[..., MEAN]

    def assign(self, other: "IterationState") -> None:
        """Copy the values of a state of the same shape into this one."""
        for part, values in zip(self.parts, other.parts, strict=True):
            part[...] = values


def diffuse_intensity(medium: Medium, side: Side, outgoing: Floats) -> Floats:
    """What a side reflects diffusely of this rank's outgoing traces, over all ranks. Collective.

    `outgoing` is (directions, groups, faces, basis), and the result lacks the first axis.
    """
    space = medium.space
    weights, _ = medium.reflections[side].diffuse_part(space, side)
    return space.communicator.sum(np.tensordot(weights[space.rows], outgoing, 1))


def set_isotropic_traces(medium: Medium, rho: Floats, state: IterationState) -> None:
    """Set the state's reflections to those of an isotropic flux, (groups, all cells, basis)."""
    space = medium.space
    mesh = space.mesh

    def trace(side: Side) -> Floats:
        return rho[:, mesh.side_cells(side)] @ mesh.trace_matrix(side)

    for side, traces in state.lagged.items():
        shares = medium.reflections[side].specular * space.all_diffuse
        traces[:] = np.multiply.outer(shares[space.rows], trace(side))
    for side, intensity in state.diffuse.items():
        weights, _ = medium.reflections[side].diffuse_part(space, side)
        intensity[:] = weights @ space.all_diffuse * trace(side)


class StateLayout:
    """Makes the states of all groups and cells, with the sides that a sweeper lags."""

    def __init__(self, sweeper: Sweeper) -> None:
        self._space = sweeper.space
        self._lagged_sides = sweeper.lagged_sides
        self._diffuse_sides = sweeper.diffuse_sides

    def zero(self) -> IterationState:
        """The state of no flux."""
        space = self._space
        mesh = space.mesh
        own_directions = space.shape[0]
        return IterationState(
            np.zeros((space.groups, mesh.cell_count, mesh.basis_size, space.angular_moment_count)),
            {
                side: np.zeros((own_directions, space.groups, *mesh.face_shape(side.axis)))
                for side in self._lagged_sides
            },
            {
                side: np.zeros((space.groups, *mesh.face_shape(side.axis)))
                for side in self._diffuse_sides
            },
        )

    def _enters(self, side: Side) -> np.ndarray:
        """A mask of all directions: those that enter through the side."""
        return self._space.all_speeds(side, outgoing=False) > 0

    def flatten(self, state: IterationState) -> Floats:
        """The state as one flat array, the same on every rank. Collective.

        The angular moments come first, then the diffuse intensities, and then the lagged traces of
        all directions that enter. Files hold this array, so its order must not change.
        """
        space = self._space
        parts = [state.angular_moments, *state.diffuse.values()]
        for side, traces in state.lagged.items():
            of_all_directions = space.communicator.join(traces, space.direction_starts)
            parts.append(of_all_directions[self._enters(side)])
        return np.concatenate([part.ravel() for part in parts])

    def unflatten(self, flat: Floats) -> IterationState:
        """This rank's state, from the array that `flatten` made. Not collective."""
        state = self.zero()
        start = 0
        for part in (state.angular_moments, *state.diffuse.values()):
            stop = start + part.size
            part[...] = flat[start:stop].reshape(part.shape)
            start = stop
        for side, traces in state.lagged.items():
            enters = self._enters(side)
            of_all_directions = np.zeros((len(enters), *traces.shape[1:]))
            stop = start + of_all_directions[enters].size
            of_all_directions[enters] = flat[start:stop].reshape(-1, *traces.shape[1:])
            traces[:] = of_all_directions[self._space.rows]
            start = stop
        return state

    def from_scalar_flux(self, medium: Medium, rho: Floats) -> IterationState:
        """The state of an isotropic flux, (groups, cells, basis). Not collective."""
        state = self.zero()
        state.scalar_flux[...] = rho
        set_isotropic_traces(medium, rho, state)
        return state

    def from_flux(self, medium: Medium, flux: Floats) -> IterationState:
        """The state of an angular flux, of which each rank gives its directions. Collective."""
        space = medium.space
        state = self.zero()
        scaled_moments = space.project(space.discrete_to_moment, flux)
        angular_moments = scaled_moments / space.root_volumes[..., None]
        state.angular_moments[:] = angular_moments.reshape(state.angular_moments.shape)
        for side, traces in state.lagged.items():
            if side in medium.reflections:
                traces[:] = medium.reflections[side].mirrored(space, side, space.trace(flux, side))
        for side, intensity in state.diffuse.items():
            intensity[:] = diffuse_intensity(medium, side, space.trace(flux, side))
        return state


class Packing:
    """The state of some groups as a vector x, of which each rank holds a part.

    A rank's part has the angular moments of its share of the cells, the lagged traces of its
    directions, and the diffuse intensities. These are scaled so that the norm of x is the same on
    any number of ranks, and means the same for any number of directions: a lagged trace by the
    root of its direction's weight, and an intensity, which every rank holds, by the inverse root
    of the number of ranks.

    A *local* state below is one whose angular moments are those of this rank's cells alone.
    """

    def __init__(self, space: PhaseSpace, like: IterationState) -> None:
        """`like` gives the groups and the sides."""
        self._space = space
        self._local_like = self._local(like)
        self._root_ranks = space.communicator.size**0.5
        self._root_weights = space.root_weights[:, None, None, None]
        # Directions that leave through a lagged side are no unknowns there.
        self._lagged_scales = {
            side: self._root_weights * (space.rates(side, False) > 0)[:, None, None, None]
            for side in like.lagged
        }

    def _local(self, state: IterationState) -> IterationState:
        return replace(state, angular_moments=state.angular_moments[:, self._space.own_cells])

    def zero(self) -> IterationState:
        """A local state of no flux."""
        return self.unpack(np.zeros(sum(part.size for part in self._local_like.parts)))

    def pack(self, local: IterationState) -> Floats:
        """This rank's part of x. It may share its memory with the local state."""
        if not (local.lagged or local.diffuse):
            return local.angular_moments.ravel()
        parts = [local.angular_moments]
        parts += [self._lagged_scales[side] * traces for side, traces in local.lagged.items()]
        parts += [intensity / self._root_ranks for intensity in local.diffuse.values()]
        return np.concatenate([part.ravel() for part in parts])

    def unpack(self, x: Floats) -> IterationState:
        """The local state in this rank's part of x. Its angular moments are a view of x."""
        start = 0

        def take(like: Floats) -> Floats:
            nonlocal start
            part = x[start : start + like.size].reshape(like.shape)
            start += like.size
            return part

        like = self._local_like
        angular_moments = take(like.angular_moments)
        lagged = {side: take(traces) / self._root_weights for side, traces in like.lagged.items()}
        diffuse = {side: take(part) * self._root_ranks for side, part in like.diffuse.items()}
        return IterationState(angular_moments, lagged, diffuse)

    def join_cells(self, local: Floats) -> Floats:
        """From (groups, this rank's cells, ...) to (groups, all cells, ...). Collective."""
        by_cell = self._space.communicator.join(local.swapaxes(0, 1), self._space.cell_starts)
        return np.ascontiguousarray(by_cell.swapaxes(0, 1))

    def state_of(self, x: Floats) -> IterationState:
        """The state that x stands for, with all cells. Collective."""
        local = self.unpack(x)
        return replace(local, angular_moments=self.join_cells(local.angular_moments))

    def vector_of(self, state: IterationState) -> Floats:
        """This rank's part of x, as a new array, from a state with all cells."""
        return self.pack(self._local(state)).copy()
