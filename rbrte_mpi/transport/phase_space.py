"""The mesh and the directions, and this rank's share of an angular flux.

An angular flux is a (directions, cells, moments) array, scaled by √(ω · cell area) so that the
Euclidean norm is the L2 norm over space and angle. Scalar fluxes and traces are plain moments.
"""

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from rbrte_mpi.arrays import Floats, Integers
from rbrte_mpi.discretization.mesh import Mesh
from rbrte_mpi.discretization.quadrature import Quadrature, chebyshev_legendre, slab_quadrature
from rbrte_mpi.parallel.partition import offsets
from rbrte_mpi.parallel.team import Team
from rbrte_mpi.problem.geometry import Geometry


def _arrange(quadrature: Quadrature, reflecting: tuple[bool, ...]) -> tuple[Integers, Integers]:
    """An order of the directions, and the places at which it may be cut between ranks.

    Quadrants are contiguous, so that a rank has few of them and its vectors stay full. Mirror
    images stay together, so that reflection needs no messages.
    """
    family = np.arange(len(quadrature))
    quadrant = np.zeros_like(family)
    for axis in (0, 1):
        if any(reflecting[2 * axis : 2 * axis + 2]):
            family = np.minimum(family, family[quadrature.mirrors[axis]])
        else:
            quadrant = 2 * quadrant + (quadrature.velocities[axis] < 0)
    order = np.lexsort((family, quadrant))
    return order, np.flatnonzero(np.diff(family[order], prepend=-1, append=-1))


class PhaseSpace:
    def __init__(self, geometry: Geometry, team: Team) -> None:
        angles = geometry.angles
        self.team = team
        self.mesh = Mesh.graded(geometry.breaks, geometry.cell_counts, geometry.degree)
        self.reflecting = geometry.reflecting
        quadrature = (
            slab_quadrature(angles.polar, angles.rule == "double-gauss")
            if angles.azimuthal is None
            else chebyshev_legendre(angles.azimuthal, angles.polar)
        )
        order, cuts = _arrange(quadrature, self.reflecting)
        self.all_directions = quadrature.take(order)  # The same on any number of ranks.
        self.direction_starts = cuts[offsets(len(cuts) - 1, team.size)]
        self.rows = slice(*self.direction_starts[team.rank : team.rank + 2].tolist())
        self.directions = self.all_directions.take(np.arange(len(order))[self.rows])
        self.shape = (len(self.directions), self.mesh.cells, self.mesh.moments)
        self.root_weights = np.sqrt(self.directions.weights)
        self.root_areas = np.sqrt(self.mesh.areas)
        # The iteration's vectors and the diffusion solve are split by cells instead.
        self.cell_starts = offsets(self.mesh.cells, team.size)
        self.own_cells = team.share(self.mesh.cells)

    def reversed(self) -> "PhaseSpace":
        """The space of the adjoint problem: each direction turned around, in its place."""
        other = copy.copy(self)
        other.directions = replace(self.directions, velocities=-self.directions.velocities)
        other.all_directions = replace(
            self.all_directions, velocities=-self.all_directions.velocities
        )
        return other

    @property
    def open_sides(self) -> list[int]:
        return [side for side in self.mesh.sides if not self.reflecting[side]]

    def direction_sum(self, flux: Floats, factors: Floats | float = 1.0) -> Floats:
        """Σ ω factor f over all directions, still scaled by √area: (cells, moments). Collective."""
        _, cells, moments = self.shape
        local = (self.root_weights * factors) @ flux.reshape(-1, cells * moments)
        return self.team.sum(local).reshape(cells, moments)

    def scalar_flux(self, flux: Floats) -> Floats:
        """(cells, moments). Collective."""
        return self.direction_sum(flux) / self.root_areas[:, None]

    def current(self, flux: Floats) -> Floats:
        """(dimension, cells, moments). Collective."""
        velocities = self.directions.velocities[: self.mesh.dimension]
        return (
            np.array([self.direction_sum(flux, v) for v in velocities]) / self.root_areas[:, None]
        )

    def unscaled(self, flux: Any) -> Floats:
        """The plain moments of each direction, (directions, cells, moments)."""
        return (
            flux.reshape(self.shape) / self.root_weights[:, None, None] / self.root_areas[:, None]
        )

    def isotropic(self, moments: Floats) -> Floats:
        """The angular flux that is this function in every direction."""
        return self.root_weights[:, None, None] * (moments * self.root_areas[:, None])

    def unweighted(self, vector: Floats, power: float) -> Floats:
        """A flat flux times a power of the matrix of the product that weighs directions alike."""
        factors = (self.directions.multiplicities / self.directions.weights) ** power
        return (factors[:, None, None] * vector.reshape(self.shape)).ravel()

    def speeds(self, side: int, outgoing: bool) -> Floats:
        """|v · n| of the directions that leave (or enter) through a side, and 0 for the others."""
        axis, end = divmod(side, 2)
        sign = 1 if bool(end) == outgoing else -1
        return np.maximum(sign * self.directions.velocities[axis], 0)

    def trace(self, flux: Floats, side: int) -> Floats:
        """Values from inside on a side: (directions, faces, moments along the side)."""
        cells = self.mesh.side_cells(side)
        scale = self.root_weights[:, None, None] * self.root_areas[cells, None]
        return flux.reshape(self.shape)[:, cells] @ self.mesh.trace_matrix(side) / scale

    def flow(self, traces: Floats, side: int, outgoing: bool) -> float:
        """The partial current that traces carry out (or in) through a whole side. Collective."""
        rates = self.directions.weights * self.speeds(side, outgoing)
        return float(self.team.sum(rates @ traces[..., 0] @ self.mesh.side_lengths(side)))

    def add_boundary_term(self, flux: Floats, traces: Floats, side: int, outgoing: bool) -> None:
        """Add to `flux` the representer of g ↦ Σ ω |v · n| ∫ traces g over the side."""
        cells = self.mesh.side_cells(side)
        by_direction = self.root_weights * self.speeds(side, outgoing)
        by_face = self.mesh.side_lengths(side) / self.root_areas[cells]
        scale = np.outer(by_direction, by_face)[..., None]
        flux[:, cells] += scale * (traces @ self.mesh.trace_matrix(side).T)
