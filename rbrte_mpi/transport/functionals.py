"""Linear functionals of the angular flux, on the reference mesh."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from rbrte_mpi.arrays import Floats, Integers
from rbrte_mpi.sides import Side
from rbrte_mpi.transport.phase_space import PhaseSpace
from rbrte_mpi.transport.tally import Plane, Tally


@dataclass(frozen=True)
class InCells:
    """Weights on the moments of the densities of a `Tally`."""

    kinds: Floats  # (1 + beams,)
    groups: Floats
    weights: scipy.sparse.csr_matrix  # (1, cells · moments)

    def values(self, space: PhaseSpace, tally: Tally) -> tuple[float, float]:
        """This rank's part of the value, and of what it would be if nothing in it cancelled."""
        if space.communicator.rank:
            return 0.0, 0.0
        densities = tally.densities.reshape(len(self.kinds), len(self.groups), -1)[
            ..., self.weights.indices
        ]
        gross = (
            np.abs(self.kinds)
            @ (np.abs(densities) @ np.abs(self.weights.data))
            @ np.abs(self.groups)
        )
        return self.kinds @ (densities @ self.weights.data) @ self.groups, gross

    def add_representer(self, space: PhaseSpace, factor: float, flux: Floats) -> None:
        """The angular flux whose product with another is this functional's value."""
        angular = (
            self.kinds
            @ space.discrete_to_moment[
                [0, *range(len(space.orders), space.angular_moment_count)], space.rows
            ]
        )
        scaled = (
            self.weights.data / space.root_volumes[self.weights.indices // space.mesh.basis_size, 0]
        )
        flat = flux.reshape(space.shape[0], space.groups, self.weights.shape[1])
        flat[..., self.weights.indices] += np.multiply.outer(
            factor * np.outer(angular, self.groups), scaled
        )

    def square(self, space: PhaseSpace) -> float:
        """This rank's part of its squared norm."""
        scaled = (
            self.weights.data / space.root_volumes[self.weights.indices // space.mesh.basis_size, 0]
        )
        return (
            0.0
            if space.communicator.rank
            else math.prod(float(x @ x) for x in (self.kinds, self.groups, scaled))
        )


@dataclass(frozen=True)
class OnPlane:
    """Factors on the current that leaves a layer of cells by one side. Like `InCells`."""

    side: Side
    line: int
    directions: Floats  # For all of them.
    groups: Floats
    faces: Floats

    @property
    def plane(self) -> Plane:
        return self.side.axis, self.line

    def _rates(self, space: PhaseSpace) -> Floats:
        return space.rates(self.side, True) * self.directions[space.rows]

    def values(self, space: PhaseSpace, tally: Tally) -> tuple[float, float]:
        means, rates = tally.crossings[self.plane], self._rates(space)
        areas = self.faces * space.mesh.face_areas(self.side.axis)
        gross = np.abs(rates) @ (np.abs(means) @ areas) @ np.abs(self.groups)
        return float(rates @ (means @ areas) @ self.groups), float(gross)

    def _cells(self, space: PhaseSpace) -> Integers:
        return space.mesh.layer(self.side.axis, self.line - self.side.is_high)

    def add_representer(self, space: PhaseSpace, factor: float, flux: Floats) -> None:
        one = np.eye(space.mesh.face_shape(self.side.axis)[1])[0]
        traces = np.multiply.outer(factor * np.outer(self.groups, self.faces), one)
        space.add_face_term(flux, traces, self._rates(space), self.side, self._cells(space))

    def square(self, space: PhaseSpace) -> float:
        faces = (
            self.faces
            * space.mesh.face_areas(self.side.axis)
            / space.root_volumes[self._cells(space), 0]
        )
        parts = (
            self._rates(space) / space.root_weights,
            self.groups,
            faces,
            space.mesh.trace_matrix(self.side)[:, 0],
        )
        return math.prod(float(x @ x) for x in parts)


Functional = InCells | OnPlane


class Readout:
    """Many functionals at once. All methods but `representer` are collective."""

    def __init__(self, space: PhaseSpace, functionals: Sequence[Functional]) -> None:
        self._space, self._functionals = space, functionals
        self.planes = list(dict.fromkeys(x.plane for x in functionals if isinstance(x, OnPlane)))

    def values(self, tally: Tally) -> tuple[Floats, Floats]:
        """Each value, and what it would be if nothing in it cancelled."""
        net, gross = self._space.communicator.sum(
            [x.values(self._space, tally) for x in self._functionals]
        ).T
        return net, gross

    def representer(self, factors: Floats) -> Floats:
        """Of a combination."""
        flux = np.zeros(self._space.shape)
        for index in np.flatnonzero(factors):
            self._functionals[index].add_representer(self._space, factors[index], flux)
        return flux

    @cached_property
    def norms(self) -> Floats:
        """The largest value of each on a flux of norm 1."""
        return np.sqrt(
            self._space.communicator.sum([x.square(self._space) for x in self._functionals])
        )
