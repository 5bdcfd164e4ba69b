"""The mesh, the groups and the directions, and this rank's share of an angular flux.

A *site* is a cell in a group, and sites are numbered group by group. An angular flux is a
(directions, sites, moments) array, scaled by √(ω · cell volume) so that the Euclidean norm is the
L2 norm. Beams are the last directions. The *channels* of a flux are all that scattering sees of it:
its harmonics, of which the first is the mean ρ, and then each beam. They are (sites, moments,
channels). Traces are plain moments, (directions, groups, faces, moments).
"""

import copy
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.linalg import blas

from rbrte_mpi.arrays import Floats, Integers
from rbrte_mpi.discretization.harmonics import harmonic_orders, harmonics
from rbrte_mpi.discretization.mesh import Mesh
from rbrte_mpi.discretization.quadrature import Quadrature, quadrature_of
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.parallel.partition import offsets
from rbrte_mpi.problem.geometry import Geometry
from rbrte_mpi.sides import Side


def _arrange(quadrature: Quadrature, geometry: Geometry) -> tuple[Integers, Integers]:
    """An order of the directions, and the places at which it may be cut between ranks.

    Octants are contiguous, so that a rank has few of them and its vectors stay full. Mirror images
    stay together, so that reflection needs no messages. Beams go with the last of the others.
    """
    count = len(quadrature) - len(geometry.beams)
    family = np.arange(count)
    octant = np.zeros_like(family)
    for axis in range(len(geometry.breaks)):
        if axis in geometry.mirrored_axes:
            family = np.minimum(family, family[quadrature.mirrors[axis, :count]])
        else:
            octant = 2 * octant + (quadrature.velocities[axis, :count] < 0)
    order = np.lexsort((family, octant))
    cuts = np.append(np.flatnonzero(np.diff(family[order], prepend=-1)), len(quadrature))
    return np.append(order, np.arange(count, len(quadrature))), cuts


class PhaseSpace:
    def __init__(self, geometry: Geometry, communicator: Communicator) -> None:
        self.geometry = geometry
        self.communicator = communicator
        self.groups = geometry.groups
        self.is_reversed = False
        self._set_mesh(geometry.breaks)
        mesh, quadrature = self.mesh, quadrature_of(geometry).with_beams(geometry.beams)
        order, cuts = _arrange(quadrature, geometry)
        self.all_directions = every = quadrature.take(order)  # The same on any number of ranks.
        self.direction_starts = cuts[offsets(len(cuts) - 1, communicator.size)]
        self.rows = slice(
            *self.direction_starts[communicator.rank : communicator.rank + 2].tolist()
        )
        self.directions = every.take(np.arange(len(order))[self.rows])
        self.shape = (len(self.directions), self.groups * mesh.cell_count, mesh.basis_size)
        self.root_weights = np.sqrt(self.directions.weights)
        self.beams = len(geometry.beams)
        self.first_beam = len(every) - self.beams
        self.all_diffuse = np.arange(len(every)) < self.first_beam
        self.is_diffuse = self.all_diffuse[self.rows]
        self.orders = harmonic_orders(mesh.dimension, geometry.order)
        self.angular_moment_count = len(self.orders) + self.beams
        # (harmonics, all directions), and the matrix that takes a scaled flux to its channels.
        self.harmonics = harmonics(mesh.dimension, geometry.order, every.velocities)
        of_beams = np.eye(self.beams, len(every), self.first_beam)
        self.discrete_to_moment = np.vstack(
            [self.harmonics * np.sqrt(every.weights) * self.all_diffuse, of_beams]
        )
        # The iteration's vectors and the diffusion solve are split by cells instead.
        self.cell_starts = offsets(mesh.cell_count, communicator.size)
        self.own_cells = communicator.share(mesh.cell_count)

    def _set_mesh(self, breaks: list[list[float]]) -> None:
        self.mesh = Mesh.graded(breaks, self.geometry.cell_counts, self.geometry.degree)
        self.root_volumes = np.tile(np.sqrt(self.mesh.volumes), self.groups)[:, None]  # By site.

    def stretched(self, breaks: list[list[float]]) -> "PhaseSpace":
        other = copy.copy(self)
        other._set_mesh(breaks)  # noqa: SLF001
        return other

    def reversed(self) -> "PhaseSpace":
        """The space of the adjoint problem: each direction turned around, in its place."""
        other = copy.copy(self)
        other.directions, other.all_directions = (
            replace(x, velocities=-x.velocities) for x in (self.directions, self.all_directions)
        )
        other.is_reversed = not self.is_reversed
        return other

    @cached_property
    def moment_basis(self) -> tuple[Floats, Floats]:
        """Q and R of `discrete_to_moment` transposed. R = I if the quadrature is exact."""
        q, r = np.linalg.qr(self.discrete_to_moment.T)
        signs = np.where(r.diagonal() < 0, -1, 1)
        is_exact = np.allclose(r * signs[:, None], np.eye(len(r)), rtol=0, atol=1e-13)
        return (
            (self.discrete_to_moment.T, np.eye(len(r)))
            if is_exact
            else (q * signs, r * signs[:, None])
        )

    def project(self, functions: Floats, flux: Floats) -> Floats:
        """(sites, moments, functions), from (functions, all directions). Collective."""
        flat = flux.reshape(self.shape[0], self.shape[1] * self.shape[2])
        return self.communicator.sum(flat.T @ functions[:, self.rows].T).reshape(
            *self.shape[1:], -1
        )

    def add_projection(self, flux: Floats, functions: Floats, values: Floats) -> None:
        """Add the transpose of `project`, in place."""
        if self.shape[0]:
            flat, values = flux.reshape(self.shape[0], -1).T, values.reshape(-1, len(functions)).T
            blas.dgemm(
                1.0, values, functions[:, self.rows], 1.0, flat, trans_a=True, overwrite_c=True
            )

    def isotropic(self, moments: Floats) -> Floats:
        """The angular flux that is these (sites, moments) in every direction but the beams."""
        return (self.root_weights * self.is_diffuse)[:, None, None] * (moments * self.root_volumes)

    def unweighted(self, vector: Floats, power: float) -> Floats:
        """A flat flux times a power of the matrix of the product that weighs directions alike."""
        factors = (self.directions.multiplicities / self.directions.weights) ** power
        return (factors[:, None, None] * vector.reshape(self.shape)).ravel()

    def all_speeds(self, side: Side, outgoing: bool) -> Floats:
        """|v · n| of the directions that leave (or enter) through a side, and 0 for the others."""
        sign = 1 if bool(side.is_high) == outgoing else -1
        return np.maximum(sign * self.all_directions.velocities[side.axis], 0)

    def rates(self, side: Side, outgoing: bool) -> Floats:
        """ω times those, for this rank's directions."""
        return self.directions.weights * self.all_speeds(side, outgoing)[self.rows]

    def by_group(self, flux: Floats) -> Floats:
        """A view: (directions, groups, cells, moments)."""
        return flux.reshape(self.shape[0], self.groups, self.mesh.cell_count, self.mesh.basis_size)

    def trace(self, flux: Floats, side: Side) -> Floats:
        """Values from inside on a side."""
        cells = self.mesh.side_cells(side)
        scale = self.root_weights[:, None, None, None] * self.root_volumes[cells]
        return self.by_group(flux)[:, :, cells] @ self.mesh.trace_matrix(side) / scale

    def flow(self, traces: Floats, side: Side, outgoing: bool) -> Floats:
        """Each group's partial current out (or in) through a whole side. Collective."""
        return self.communicator.sum(
            self.rates(side, outgoing) @ (traces[..., 0] @ self.mesh.face_areas(side.axis))
        )

    def add_face_term(
        self, flux: Floats, traces: Floats, rates: Floats, side: Side, cells: Integers
    ) -> None:
        """Add the representer of g ↦ Σ rate ∫ traces g, over this side of these cells."""
        by_face = self.mesh.face_areas(side.axis)[:, None] / self.root_volumes[cells]
        scaled = (rates / self.root_weights)[:, None, None, None] * (by_face * traces)
        self.by_group(flux)[:, :, cells] += scaled @ self.mesh.trace_matrix(side).T

    def add_inflow(self, flux: Floats, traces: Floats, side: Side) -> None:
        self.add_face_term(flux, traces, self.rates(side, False), side, self.mesh.side_cells(side))


def direction_table(space: PhaseSpace, cosines: Floats) -> Floats:
    """As users see all directions: vx, vy, in 3D vz, and the weight. `cosines` are the beams'."""
    directions = space.all_directions
    velocities = directions.velocities[: max(space.mesh.dimension, 2)] * np.append(
        np.ones(space.first_beam), cosines
    )
    return np.column_stack([*velocities, directions.weights])


def plain_flux(space: PhaseSpace, cosines: Floats, flux: Floats) -> Floats:
    """As users see this rank's angular flux: (groups, directions, cells, moments), unscaled."""
    factors = np.append(np.ones(space.first_beam), cosines)[space.rows] * space.root_weights
    return (
        space.by_group(flux)
        / factors[:, None, None, None]
        / space.root_volumes[: space.mesh.cell_count]
    ).swapaxes(0, 1)
