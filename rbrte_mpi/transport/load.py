"""The right-hand side b of the transport equation A f = b, in the parts that a sweep takes."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.sides import Side
from rbrte_mpi.transport.phase_space import PhaseSpace


class Gains(NamedTuple):
    """The particles that a load adds to each group, each (groups,)."""

    source: Floats
    inflow: Floats


def _plus(total: Floats | None, factor: float, term: Floats | None) -> Floats | None:
    """total + factor · term, where None is a part that is zero."""
    if term is None:
        return total
    if total is None:
        return factor * term
    return total + factor * term


@dataclass(frozen=True)
class Load:
    """A right-hand side. A part that is left out is zero.

    A problem states the first two parts. The third is the load of an adjoint problem, or any
    vector to which A⁻¹ is applied. The last belongs to a source of scattered particles.
    """

    source: Floats | None = None  # Isotropic: (sites, basis).
    inflows: dict[Side, Floats] = field(default_factory=dict)  # Traces of this rank's directions.
    angular: Floats | None = None  # Shaped and scaled like this rank's angular flux.
    # A source's angular moments beyond its mean, which is 0 here: (sites, basis, angular moments).
    anisotropic: Floats | None = None

    @classmethod
    def sum(cls, terms: Iterable[tuple[float, "Load"]]) -> "Load":
        """Σ factor · load, over pairs of a factor and a load."""
        source = angular = anisotropic = None
        inflows: dict[Side, Floats] = {}
        for factor, load in terms:
            source = _plus(source, factor, load.source)
            angular = _plus(angular, factor, load.angular)
            anisotropic = _plus(anisotropic, factor, load.anisotropic)
            for side, traces in load.inflows.items():
                inflows[side] = inflows.get(side, 0.0) + factor * traces
        return cls(source, inflows, angular, anisotropic)

    def on_rows(self, rows: slice) -> "Load":
        """The load of a run of this rank's directions."""
        inflows = {side: traces[rows] for side, traces in self.inflows.items()}
        angular = None if self.angular is None else self.angular[rows]
        return Load(self.source, inflows, angular, self.anisotropic)

    def subtract_beyond_source(self, space: PhaseSpace, flux: Floats) -> None:
        """Subtract the inflows and the angular part. `Medium.collide` takes the source."""
        for side, traces in self.inflows.items():
            space.add_inflow(flux, -traces, side)
        if self.angular is not None:
            flux -= self.angular

    def vector(self, space: PhaseSpace) -> Floats:
        """This rank's rows of b, shaped and scaled like an angular flux. Not collective."""
        vector = np.zeros(space.shape) if self.source is None else space.isotropic(self.source)
        for side, traces in self.inflows.items():
            space.add_inflow(vector, traces, side)
        if self.angular is not None:
            vector += self.angular
        if self.anisotropic is not None:
            scaled = self.anisotropic * space.root_volumes[..., None]
            space.add_projection(vector, space.discrete_to_moment, scaled)
        return vector

    def gains(
        self, space: PhaseSpace, magnitude: Callable[[Floats], Floats] = np.positive
    ) -> Gains:
        """What the source and the inflows add to each group. Collective.

        With `np.abs` as the `magnitude`, a sink counts like a source of the same strength.
        """
        from_source = np.zeros(space.groups)
        if self.source is not None:
            cell_means = magnitude(self.source[:, 0]).reshape(space.groups, -1)
            from_source = cell_means @ space.mesh.volumes
        from_inflows = np.zeros(space.groups)
        for side, traces in self.inflows.items():
            from_inflows += space.flow(magnitude(traces), side, outgoing=False)
        return Gains(from_source, from_inflows)


def products_with_loads(space: PhaseSpace, flux: Floats, loads: Sequence[Load]) -> Floats:
    """flux · b over this rank's directions, for each of a problem's own loads. Not collective.

    Those have only a source and inflows, so no b need be formed.
    """
    scaled_mean = space.project_own(space.discrete_to_moment[:1], flux)[..., 0]
    integrals = scaled_mean * space.root_volumes
    products = np.zeros(len(loads))
    for index, load in enumerate(loads):
        if load.source is not None:
            products[index] = np.vdot(load.source, integrals)
        for side, traces in load.inflows.items():
            by_face = np.einsum("dgfk,dgfk->df", traces, space.trace(flux, side))
            rates = space.rates(side, outgoing=False)
            products[index] += rates @ by_face @ space.mesh.face_areas(side.axis)
    return products
