"""Linear functionals of the angular flux, on the reference mesh. Outputs are sums of them.

There are two kinds: `InCells` integrates densities over cells, and `OnPlane` a current over faces.
Each is a product of factors in angle, in the groups and in space, and gives three things:

- its **value**, from a `Tally`. With it comes the *gross* value, in which every term counts as
  positive. That is the scale of the value's round-off.
- its **representer**: the angular flux whose Euclidean product with any other is the functional's
  value. It is the load of the adjoint problem.
- its **squared norm**, which is the representer's, and the product of those of its factors.

Their methods give this rank's part, and are not collective. `Readout` sums over the ranks.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from rbrte_mpi.arrays import Floats, Integers
from rbrte_mpi.sides import Side
from rbrte_mpi.transport.load import Load
from rbrte_mpi.transport.phase_space import PhaseSpace
from rbrte_mpi.transport.tally import Plane, Tally


def _product_of_squared_norms(*factors: Floats) -> float:
    return math.prod(float(factor @ factor) for factor in factors)


@dataclass(frozen=True)
class InCells:
    """A weighted sum of the DG coefficients of a tally's densities.

    Every rank has the whole densities, so rank 0 alone contributes the value and the norm.
    """

    kinds: Floats  # (1 + beams,): the factors of the diffuse ρ, and of each beam.
    groups: Floats  # (groups,)
    weights: scipy.sparse.csr_matrix  # (1, cells · basis)

    def values(self, space: PhaseSpace, tally: Tally) -> tuple[float, float]:
        """This rank's part of the value, and of the gross value."""
        if space.communicator.rank != 0:
            return 0.0, 0.0
        all_densities = tally.densities.reshape(len(self.kinds), len(self.groups), -1)
        densities = all_densities[..., self.weights.indices]
        weights = self.weights.data
        value = self.kinds @ (densities @ weights) @ self.groups
        gross = np.abs(self.kinds) @ (np.abs(densities) @ np.abs(weights)) @ np.abs(self.groups)
        return value, gross

    def _scaled_weights(self, space: PhaseSpace) -> Floats:
        """The stored weights, for DG coefficients that are scaled by √volume."""
        cells = self.weights.indices // space.mesh.basis_size
        return self.weights.data / space.root_volumes[cells, 0]

    def add_representer(self, space: PhaseSpace, factor: float, flux: Floats) -> None:
        """flux += factor · representer."""
        by_direction = self.kinds @ space.density_functions()
        by_direction_and_group = factor * np.outer(by_direction, self.groups)
        representer = np.multiply.outer(by_direction_and_group, self._scaled_weights(space))
        by_group = flux.reshape(space.shape[0], space.groups, self.weights.shape[1])
        by_group[..., self.weights.indices] += representer

    def add_source(self, space: PhaseSpace, factor: float, source: Floats) -> None:
        """Add to (sites, basis) the isotropic source whose load is factor · representer.

        That is the whole representer only if there are no beams.
        """
        cells = self.weights.indices // space.mesh.basis_size
        per_volume = self.weights.data / space.mesh.volumes[cells]
        by_group = source.reshape(space.groups, -1)
        by_group[:, self.weights.indices] += np.outer(
            factor * self.kinds[0] * self.groups, per_volume
        )

    def squared_norm(self, space: PhaseSpace) -> float:
        """This rank's part. The densities' functions of direction are orthonormal."""
        if space.communicator.rank != 0:
            return 0.0
        return _product_of_squared_norms(self.kinds, self.groups, self._scaled_weights(space))


@dataclass(frozen=True)
class OnPlane:
    """A weighted partial current through a plane of the mesh: Σ ω |v · n| ∫ factors · f.

    It counts the directions that cross the plane towards `side`, with their upwind traces.
    """

    side: Side
    line: int  # The plane's number among the mesh lines along the side's axis.
    directions: Floats  # The factors, (all directions,).
    groups: Floats  # (groups,)
    faces: Floats  # (faces,)

    @property
    def plane(self) -> Plane:
        return Plane(self.side.axis, self.line)

    def _rates(self, space: PhaseSpace) -> Floats:
        """ω |v · n| times the factor, for this rank's directions."""
        return space.rates(self.side, outgoing=True) * self.directions[space.rows]

    def _areas(self, space: PhaseSpace) -> Floats:
        """Each face's area times its factor."""
        return self.faces * space.mesh.face_areas(self.side.axis)

    def _upwind_cells(self, space: PhaseSpace) -> Integers:
        """The layer of cells that the current leaves."""
        layer = self.line - 1 if self.side.is_high else self.line
        return space.mesh.layer(self.side.axis, layer)

    def values(self, space: PhaseSpace, tally: Tally) -> tuple[float, float]:
        """This rank's part of the value, and of the gross value."""
        means = tally.crossings[self.plane]
        rates = self._rates(space)
        areas = self._areas(space)
        value = rates @ (means @ areas) @ self.groups
        gross = np.abs(rates) @ (np.abs(means) @ areas) @ np.abs(self.groups)
        return float(value), float(gross)

    def add_representer(self, space: PhaseSpace, factor: float, flux: Floats) -> None:
        """flux += factor · representer."""
        _, face_basis_size = space.mesh.face_shape(self.side.axis)
        constant_one = np.eye(face_basis_size)[0]
        traces = np.multiply.outer(factor * np.outer(self.groups, self.faces), constant_one)
        traces = np.repeat(traces[None], len(flux), axis=0)  # The same in every direction.
        space.add_face_term(flux, traces, self._rates(space), self.side, self._upwind_cells(space))

    def squared_norm(self, space: PhaseSpace) -> float:
        """This rank's part."""
        by_direction = self._rates(space) / space.root_weights
        by_face = self._areas(space) / space.root_volumes[self._upwind_cells(space), 0]
        to_face_mean = space.mesh.trace_matrix(self.side)[:, 0]
        return _product_of_squared_norms(by_direction, self.groups, by_face, to_face_mean)


Functional = InCells | OnPlane


class Readout:
    """Many functionals at once. `planes` lists those that a `Tally` must watch for them."""

    def __init__(self, space: PhaseSpace, functionals: Sequence[Functional]) -> None:
        self._space = space
        self._functionals = functionals
        planes = [functional.plane for functional in functionals if isinstance(functional, OnPlane)]
        self.planes = list(dict.fromkeys(planes))

    def values(self, tally: Tally) -> tuple[Floats, Floats]:
        """The value of each functional, and the gross value of each. Collective."""
        own_parts = [functional.values(self._space, tally) for functional in self._functionals]
        values, gross = self._space.communicator.sum(own_parts).T
        return values, gross

    def representer(self, factors: Floats) -> Floats:
        """This rank's part of the representer of Σ factor · functional. Not collective."""
        flux = np.zeros(self._space.shape)
        for index in np.flatnonzero(factors):
            self._functionals[index].add_representer(self._space, factors[index], flux)
        return flux

    def load(self, factors: Floats, part: PhaseSpace) -> Load:
        """That representer as a load, in the directions of `part`. Not collective.

        Where it can, it is an isotropic source, which is far smaller and quicker to sweep.
        """
        source = angular = None
        for index in np.flatnonzero(factors):
            functional = self._functionals[index]
            if isinstance(functional, InCells) and not part.beams:
                source = np.zeros(part.shape[1:]) if source is None else source
                functional.add_source(part, factors[index], source)
            else:
                angular = np.zeros(part.shape) if angular is None else angular
                functional.add_representer(part, factors[index], angular)
        return Load(source, angular=angular)

    @cached_property
    def norms(self) -> Floats:
        """The largest value of each functional on a flux of norm 1. Collective on first use."""
        own_parts = [functional.squared_norm(self._space) for functional in self._functionals]
        return np.sqrt(self._space.communicator.sum(own_parts))
