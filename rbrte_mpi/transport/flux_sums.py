"""The sums over all directions through which the operator couples a direction to the others.

But for mirror images, a direction sees the others only through the angular moments, and through the
currents that reach a diffuse side. Once those sums are known, the operator can be applied to any
`PhaseSpace.part` of a flux on its own, without a message and without the rest of that flux.
"""

from dataclasses import dataclass

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.problem.expressions.tree import ZERO
from rbrte_mpi.sides import Side
from rbrte_mpi.transport.phase_space import PhaseSpace


@dataclass(frozen=True)
class FluxSums:
    """Of an angular flux, or so far of some of its directions."""

    # Along the orthonormal `PhaseSpace.moment_basis`, and scaled: (sites, basis, angular moments).
    coordinates: Floats
    # For each side that reflects diffusely, Σ ω |v · n| f over the diffuse directions that reach
    # it, and over the beams that do: (2, groups, faces, face basis).
    currents: dict[Side, Floats]

    @classmethod
    def of(cls, space: PhaseSpace, flux: Floats) -> "FluxSums":
        """Of a flux of which each rank gives all its directions. Collective."""
        return cls.of_part(space, flux).over_ranks(space)

    @classmethod
    def of_part(cls, part: PhaseSpace, flux: Floats) -> "FluxSums":
        """Over the directions of `part` alone."""
        currents = {}
        for side in part.mesh.sides:
            if part.geometry.surfaces[side].diffuse != ZERO:
                kinds = np.array([part.is_diffuse, ~part.is_diffuse])
                rates = kinds * part.rates(side, outgoing=True)
                currents[side] = np.tensordot(rates, part.trace(flux, side), 1)
        return cls(part.project_own(part.moment_basis.q.T, flux), currents)

    def __add__(self, other: "FluxSums") -> "FluxSums":
        currents = {side: own + other.currents[side] for side, own in self.currents.items()}
        return FluxSums(self.coordinates + other.coordinates, currents)

    def over_ranks(self, space: PhaseSpace) -> "FluxSums":
        """The sum of every rank's own. Collective."""
        add_up = space.communicator.sum
        currents = {side: add_up(own) for side, own in self.currents.items()}
        return FluxSums(add_up(self.coordinates), currents)

    def angular_moments(self, space: PhaseSpace) -> Floats:
        """`discrete_to_moment` times the flux, shaped and scaled like the `coordinates`."""
        if space.has_orthonormal_moments:
            return self.coordinates
        return self.coordinates @ space.moment_basis.r
