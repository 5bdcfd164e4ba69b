"""The mesh, the groups and the directions, and this rank's share of an angular flux.

Every rank has all cells and groups, and a contiguous run of the directions. The uncollided beams
are the last directions, with a weight ω of 1. The others are *diffuse*, and their weights sum to 1.
A *site* is a cell in a group, and sites are numbered group by group. There are three kinds of
array, in whose shapes `directions` are this rank's:

- An **angular flux** is (directions, sites, basis). Its DG coefficients are *scaled* by
  √(ω · cell volume), so that the Euclidean norm is the L2 norm, and a transpose is an adjoint.
- Its **angular moments** are all that scattering sees of it: (sites, basis, angular moments). First
  come the harmonics' moments, starting with the scalar flux ρ, and then one entry for each beam.
- **Traces** are values on the faces of a side: (directions, groups, faces, face basis). They are
  not scaled.
"""

import copy
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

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
from rbrte_mpi.transport.face_kernel import add_from_traces, add_traces

# Harmonics that a quadrature leaves orthonormal to within this, some hundreds of units of
# round-off, are taken as exactly so.
_ORTHONORMAL_WITHIN = 1e-13


class MomentBasis(NamedTuple):
    """The QR factors of `discrete_to_moment` transposed."""

    q: Floats  # (all directions, angular moments), with orthonormal columns.
    r: Floats  # (angular moments, angular moments), upper triangular.


def _arrange(quadrature: Quadrature, geometry: Geometry) -> tuple[Integers, Integers]:
    """An order of the directions, and the places at which it may be cut between ranks.

    A direction and its mirror images in the specular sides form a *family*, which is never cut, so
    that specular reflection needs no messages. Families are sorted by their signs along the other
    axes, so that a rank has few octants and its vectors stay full. The beams go with the last
    family. Stored iteration states depend on this order.
    """
    diffuse_count = len(quadrature) - len(geometry.beams)
    family = np.arange(diffuse_count)  # Named by its lowest member.
    octant = np.zeros_like(family)  # One bit for each axis without a specular side.
    for axis in range(len(geometry.breaks)):
        if axis in geometry.mirrored_axes:
            family = np.minimum(family, family[quadrature.mirrors[axis, :diffuse_count]])
        else:
            runs_down = quadrature.velocities[axis, :diffuse_count] < 0
            octant = 2 * octant + runs_down.astype(int)
    diffuse_order = np.lexsort((family, octant))  # The last key sorts first.
    family_starts = np.flatnonzero(np.diff(family[diffuse_order], prepend=-1))
    order = np.append(diffuse_order, np.arange(diffuse_count, len(quadrature)))
    return order, np.append(family_starts, len(quadrature))


class PhaseSpace:
    """The discrete space of angular fluxes. Only methods that say so are collective.

    Attributes:
        all_directions: Those of all ranks, in an order that does not depend on the rank count.
        direction_starts: The first direction of each rank, and their count last.
        family_starts: The first direction of each of this rank's families, and their end last.
        rows: This rank's run of `all_directions`. It may be empty.
        directions: Those directions.
        shape: Of this rank's angular flux: (directions, sites, basis).
        root_weights: √ω, (directions,).
        root_volumes: √volume, (sites, 1).
        beams: The number of uncollided beams, of which `first_beam` is the first one's direction.
        all_diffuse, is_diffuse: Which of all directions, and of this rank's, are not beams.
        orders: The order of each harmonic.
        harmonics: Their values Y, (harmonics, all directions).
        discrete_to_moment: Takes an angular flux to its angular moments, still scaled by √volume:
            (angular moments, all directions). A harmonic's row is √ω Y, and 0 for the beams.
        cell_starts, own_cells: The iteration's vectors and the diffusion solve are split between
            ranks by cells instead. These are each rank's first cell, and this rank's cells.
        is_reversed: Whether this is the space of the adjoint problem.
    """

    def __init__(self, geometry: Geometry, communicator: Communicator) -> None:
        """Build the mesh and the quadrature, and take this rank's share. It sends no messages."""
        self.geometry = geometry
        self.communicator = communicator
        self.groups = geometry.groups
        self.is_reversed = False
        self._set_mesh(geometry.breaks)
        mesh = self.mesh
        self.cell_starts = offsets(mesh.cell_count, communicator.size)
        self.own_cells = communicator.share(mesh.cell_count)

        quadrature = quadrature_of(geometry).with_beams(geometry.beams)
        order, cuts = _arrange(quadrature, geometry)
        self.all_directions = quadrature.take(order)
        direction_count = len(self.all_directions)
        family_count = len(cuts) - 1
        self.direction_starts = cuts[offsets(family_count, communicator.size)]
        own_families = communicator.share(family_count)
        self.family_starts = cuts[own_families.start : own_families.stop + 1]

        self.beams = len(geometry.beams)
        self.first_beam = direction_count - self.beams
        self.all_diffuse = np.arange(direction_count) < self.first_beam
        self._set_rows(slice(int(self.family_starts[0]), int(self.family_starts[-1])))

        self.orders = harmonic_orders(mesh.dimension, geometry.order)
        self.angular_moment_count = len(self.orders) + self.beams
        self.harmonics = harmonics(mesh.dimension, geometry.order, self.all_directions.velocities)
        if geometry.angles.has_gauss_azimuths:
            # That rule leaves some harmonics a small mean, by which scattering would make or lose
            # particles. The beams keep the true values, as they only give to the harmonics.
            diffuse = self.harmonics[1:, : self.first_beam]
            diffuse -= diffuse @ self.all_directions.weights[: self.first_beam, None]
        harmonic_rows = self.harmonics * np.sqrt(self.all_directions.weights) * self.all_diffuse
        beam_rows = np.eye(self.beams, direction_count, self.first_beam)
        self.discrete_to_moment = np.vstack([harmonic_rows, beam_rows])

    def _set_mesh(self, breaks: list[list[float]]) -> None:
        self.mesh = Mesh.graded(breaks, self.geometry.cell_counts, self.geometry.degree)
        self.root_volumes = np.tile(np.sqrt(self.mesh.volumes), self.groups)[:, None]

    def _set_rows(self, rows: slice) -> None:
        self.rows = rows
        self.directions = self.all_directions.take(np.arange(rows.start, rows.stop))
        self.root_weights = np.sqrt(self.directions.weights)
        self.is_diffuse = self.all_diffuse[rows]
        sites = self.groups * self.mesh.cell_count
        self.shape = (len(self.directions), sites, self.mesh.basis_size)

    def part(self, rows: slice) -> "PhaseSpace":
        """The same space as if this rank had only these of all directions: some whole families.

        What is not collective works on it as on the whole. `FluxSums` stand in for the rest.
        """
        other = copy.copy(self)
        other._set_rows(rows)  # noqa: SLF001
        return other

    def places_of(self, part: "PhaseSpace") -> slice:
        """The directions of a `part`, counted among this rank's."""
        return slice(part.rows.start - self.rows.start, part.rows.stop - self.rows.start)

    def stretched(self, breaks: list[list[float]]) -> "PhaseSpace":
        """The same space, with the mesh's break points moved to these."""
        other = copy.copy(self)
        other._set_mesh(breaks)  # noqa: SLF001
        return other

    def on_mesh_of(self, source: "PhaseSpace") -> "PhaseSpace":
        """These directions on another space's mesh, which is a stretched copy of this one's."""
        other = copy.copy(self)
        other.mesh = source.mesh
        other.root_volumes = source.root_volumes
        return other

    def reversed(self) -> "PhaseSpace":
        """The space of the adjoint problem: each direction turned around, in its place.

        Streaming in it is the transpose of streaming in this one. The harmonics keep their values,
        so that collisions are transposed with the same `discrete_to_moment`.
        """
        other = copy.copy(self)
        other.directions = _turned_around(self.directions)
        other.all_directions = _turned_around(self.all_directions)
        other.is_reversed = not self.is_reversed
        return other

    @cached_property
    def moment_basis(self) -> MomentBasis:
        """An orthonormal basis of the functions of direction that scattering sees.

        If the quadrature integrates the harmonics' products exactly, they are such a basis
        themselves, and R is exactly the identity.
        """
        q, r = np.linalg.qr(self.discrete_to_moment.T)
        signs = np.where(r.diagonal() < 0, -1, 1)  # To make the diagonal of R positive.
        r = r * signs[:, None]
        identity = np.eye(len(r))
        if np.allclose(r, identity, rtol=0, atol=_ORTHONORMAL_WITHIN):
            return MomentBasis(self.discrete_to_moment.T, identity)
        return MomentBasis(q * signs, r)

    @cached_property
    def has_orthonormal_moments(self) -> bool:
        """Whether the rows of `discrete_to_moment` are their own `moment_basis`."""
        return np.array_equal(self.moment_basis.r, np.eye(self.angular_moment_count))

    def density_functions(self) -> Floats:
        """The rows of `discrete_to_moment` for ρ and for each beam: (1 + beams, directions)."""
        beam_moments = range(len(self.orders), self.angular_moment_count)
        return self.discrete_to_moment[[0, *beam_moments], self.rows]

    def project(self, functions: Floats, flux: Floats) -> Floats:
        """Σ function · flux over all directions. Collective.

        `functions` is (functions, all directions), and the result (sites, basis, functions).
        """
        return self.communicator.sum(self.project_own(functions, flux))

    def project_own(self, functions: Floats, flux: Floats) -> Floats:
        """Like `project`, over this rank's directions alone."""
        direction_count, site_count, basis_size = self.shape
        by_direction = flux.reshape(direction_count, site_count * basis_size)
        own_part = by_direction.T @ functions[:, self.rows].T
        return own_part.reshape(site_count, basis_size, len(functions))

    def add_projection(self, flux: Floats, functions: Floats, values: Floats) -> None:
        """Add Σ function · values to a contiguous `flux`: the transpose of `project`."""
        if not self.shape[0]:
            return
        # BLAS adds in place, where NumPy would need a second angular flux. It wants Fortran's
        # order, which the transposes have.
        target = flux.reshape(self.shape[0], -1).T
        by_function = values.reshape(-1, len(functions)).T
        own_functions = functions[:, self.rows]
        blas.dgemm(1.0, by_function, own_functions, 1.0, target, trans_a=True, overwrite_c=True)

    def isotropic(self, dg_coefficients: Floats) -> Floats:
        """The angular flux that is this (sites, basis) function in every diffuse direction."""
        by_direction = self.root_weights * self.is_diffuse
        return by_direction[:, None, None] * (dg_coefficients * self.root_volumes)

    def unweighted(self, vector: Floats, power: float) -> Floats:
        """A flat angular flux times a power of the diagonal matrix W = multiplicity / ω.

        fᵀ W f is the squared norm in which all directions count alike, whatever their weights. In
        2D a direction counts for the two that are folded into it.
        """
        factors = (self.directions.multiplicities / self.directions.weights) ** power
        return (factors[:, None, None] * vector.reshape(self.shape)).ravel()

    def all_speeds(self, side: Side, outgoing: bool) -> Floats:
        """|v · n| for all directions that leave (or enter) through a side, and 0 for the others."""
        sign = side.outward_sign if outgoing else -side.outward_sign
        return np.maximum(sign * self.all_directions.velocities[side.axis], 0)

    def rates(self, side: Side, outgoing: bool) -> Floats:
        """ω |v · n| for this rank's directions that leave (or enter), and 0 for the others."""
        return self.directions.weights * self.all_speeds(side, outgoing)[self.rows]

    def by_group(self, flux: Floats) -> Floats:
        """A view of an angular flux as (directions, groups, cells, basis)."""
        return flux.reshape(self.shape[0], self.groups, self.mesh.cell_count, self.mesh.basis_size)

    def trace(self, flux: Floats, side: Side) -> Floats:
        """The traces of an angular flux on a side, from within."""
        cells = self.mesh.side_cells(side)
        traces = np.zeros((self.shape[0], self.groups, *self.mesh.face_shape(side.axis)))
        scales = 1 / self.root_weights, 1 / self.root_volumes[cells, 0]
        by_group = np.ascontiguousarray(self.by_group(flux))
        add_traces(by_group, cells, *self._trace_entries(side), *scales, traces)
        return traces

    def _trace_entries(self, side: Side) -> tuple[Integers, Floats]:
        """The column and the value of the one entry in each row of the trace matrix."""
        matrix = self.mesh.trace_matrix(side)
        return np.abs(matrix).argmax(axis=1), matrix.sum(axis=1)

    def flow(self, traces: Floats, side: Side, outgoing: bool) -> Floats:
        """Each group's partial current out (or in) through a whole side. Collective."""
        face_means = traces[..., 0]
        integrals = face_means @ self.mesh.face_areas(side.axis)
        return self.communicator.sum(self.rates(side, outgoing) @ integrals)

    def add_face_term(
        self, flux: Floats, traces: Floats, rates: Floats, side: Side, cells: Integers
    ) -> None:
        """Add to `flux` the vector whose product with any angular flux g is Σ rate ∫ traces · g.

        The sum is over this rank's directions. The integral is over the faces that a layer of
        `cells` has towards `side`, with g taken from within those cells.
        """
        by_face = self.mesh.face_areas(side.axis) / self.root_volumes[cells, 0]
        scales = rates / self.root_weights, by_face
        traces = np.ascontiguousarray(traces, float)
        add_from_traces(traces, cells, *self._trace_entries(side), *scales, self.by_group(flux))

    def add_inflow(self, flux: Floats, traces: Floats, side: Side) -> None:
        """Add to `flux` the load of traces that enter through a side: Σ ω |v · n| ∫ traces · g."""
        rates = self.rates(side, outgoing=False)
        self.add_face_term(flux, traces, rates, side, self.mesh.side_cells(side))


def _turned_around(directions: Quadrature) -> Quadrature:
    return replace(directions, velocities=-directions.velocities)


def _beam_factors(space: PhaseSpace, cosines: Floats) -> Floats:
    """1 for each diffuse direction, and then each beam's cosine.

    In a slab, a beam has the velocity ±1, and its unknown is its current. Its cosine turns these
    into the true velocity and flux. Elsewhere the cosines are 1.
    """
    return np.append(np.ones(space.first_beam), cosines)


def direction_table(space: PhaseSpace, cosines: Floats) -> Floats:
    """All directions as users see them: a row of vx, vy, in 3D vz, and the weight for each."""
    components = max(space.mesh.dimension, 2)
    velocities = space.all_directions.velocities[:components] * _beam_factors(space, cosines)
    return np.column_stack([*velocities, space.all_directions.weights])


def plain_flux(space: PhaseSpace, cosines: Floats, flux: Floats) -> Floats:
    """This rank's angular flux as users see it: unscaled, (groups, directions, cells, basis)."""
    by_direction = _beam_factors(space, cosines)[space.rows] * space.root_weights
    by_cell = space.root_volumes[: space.mesh.cell_count]
    unscaled = space.by_group(flux) / by_direction[:, None, None, None] / by_cell
    return unscaled.swapaxes(0, 1)
