"""One transport sweep of one group over this rank's directions, with its boundary conditions.

A sweep solves (v·∇ + σ_t) f = q for each direction, with the whole source q held fixed. It is
the step of source iteration, and the operator that GMRES applies. Each rank has the whole mesh and
some of the directions, so a sweep needs no messages. The directions are split into bundles, and
`sweep_kernel`, which states the method, takes one bundle at a time through the mesh.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from rbrte_mpi.arrays import Floats, Integers
from rbrte_mpi.compiled.lanes import WIDTH
from rbrte_mpi.compiled.memory import aligned_empty
from rbrte_mpi.discretization.mesh import Mesh
from rbrte_mpi.parallel.partition import batches
from rbrte_mpi.problem.expressions.tree import ZERO
from rbrte_mpi.sides import Side
from rbrte_mpi.transport.medium import Medium
from rbrte_mpi.transport.phase_space import PhaseSpace
from rbrte_mpi.transport.sweep.bundle import (
    Bundle,
    Inflow,
    new_workspace,
    padded_to_vectors,
    uses_schur_basis,
)
from rbrte_mpi.transport.sweep.layout_kernel import (
    KERNEL_AXES,
    AngularField,
    Cells,
    Fields,
    Workspace,
)
from rbrte_mpi.transport.sweep.sweep_kernel import octant_sweep
from rbrte_mpi.transport.transfer_matrix import FIRST_BEAM

# The most directions in a bundle. They share the work that is done once for each cell, but the LU
# factors of more would not stay in the first-level cache: these take 16 KiB in 2D at degree 1.
BUNDLE = 128
# A visitor is shown the angular flux of a whole bundle. On a large mesh, bundles shrink to keep
# that within this many numbers (256 MiB), though for speed never below two vectors.
_MOST_VISITED_ENTRIES = 2**25
_SMALLEST_BUNDLE_LIMIT = 2 * WIDTH

_NO_VALUES = np.empty((0, 0, 0))
_NO_FIELD = AngularField(_NO_VALUES, rows=np.empty(0, int), first_site=0)
_UNIT_WIDTH = np.ones(1)

# Is called with some rows of this rank's directions, their group, and their scaled angular flux,
# (directions, cells, basis). The next bundle overwrites that array.
Visitor = Callable[[Integers, int, Floats], None]


def _bundle_limit(mesh: Mesh) -> int:
    """The most directions that a bundle has on this mesh, in whole vectors."""
    entries_per_vector = mesh.cell_count * mesh.basis_size * WIDTH
    fitting = (_MOST_VISITED_ENTRIES // entries_per_vector) * WIDTH
    return min(max(fitting, _SMALLEST_BUNDLE_LIMIT), BUNDLE)


def family_runs(space: PhaseSpace, most_rows: float) -> list[slice]:
    """This rank's directions in at least one run of whole families, each for `PhaseSpace.part`.

    A run's angular flux has at most so many entries, unless it is a single family.
    """
    starts = space.family_starts.tolist()
    family_count = len(starts) - 1
    if most_rows >= math.prod(space.shape):
        return [space.rows]
    families = max(int(family_count * most_rows / math.prod(space.shape)), 1)
    if families > WIDTH:
        families -= families % WIDTH  # A sweep takes as long for a part of a vector.
    return [slice(starts[run.start], starts[run.stop]) for run in batches(family_count, families)]


def _octants(space: PhaseSpace) -> Iterator[tuple[int, ...]]:
    """Each octant's steps along the axes, in the order of the sweep.

    Along each axis, the directions that run towards a specular side come before their mirror
    images. If both sides are specular, those that run towards the high one come first.
    """
    steps_by_axis = []
    for axis in range(space.mesh.dimension):
        high_surface = space.geometry.surfaces[Side.of(axis, is_high=True)]
        steps_by_axis.append((1, -1) if high_surface.has_images else (-1, 1))
    return itertools.product(*steps_by_axis)


def _passes(space: PhaseSpace, limit: int) -> Integers:
    """For each of this rank's directions, the number of the pass that sweeps it.

    A pass has up to `limit` directions of each octant, and with each its mirror images in the
    specular sides. So what those sides send back need only be kept during a pass. The beams have
    the last one.
    """
    directions = space.directions
    mirrored_axes = space.geometry.mirrored_axes
    family = np.arange(len(directions))  # Named by its lowest member.
    signs = np.zeros(len(directions), int)  # One bit for each axis without a specular side.
    for axis in range(space.mesh.dimension):
        if axis in mirrored_axes:
            family = np.minimum(family, family[directions.mirrors[axis]])
        else:
            signs = 2 * signs + (directions.velocities[axis] < 0)
    passes = np.zeros(len(directions), int)
    for value in np.unique(signs):
        is_alike = (signs == value) & space.is_diffuse
        _, positions = np.unique(family[is_alike], return_inverse=True)
        passes[is_alike] = positions // limit
    passes[~space.is_diffuse] = passes.max(initial=0) + 1
    return passes


def _make_bundles(space: PhaseSpace) -> tuple[list[Bundle], Integers]:
    """All of this rank's directions in the order of the sweep, and each one's place in its pass.

    A beam is swept alone, as it has a total cross section and a source of its own.
    """
    mesh = space.mesh
    passes = _passes(space, _bundle_limit(mesh))
    steps_of_directions = np.where(space.directions.velocities[: mesh.dimension].T < 0, -1, 1)
    workspaces: dict[int, Workspace] = {}
    bundles = []
    places = np.zeros(len(passes), int)
    by_pass = np.argsort(passes, kind="stable")
    for in_pass in np.split(by_pass, 1 + np.flatnonzero(np.diff(passes[by_pass]))):
        places[in_pass] = np.arange(len(in_pass))
        for steps in _octants(space):
            in_octant = in_pass[(steps_of_directions[in_pass] == steps).all(axis=1)]
            if not len(in_octant):
                continue
            row_sets = [in_octant] if space.is_diffuse[in_octant[0]] else list(in_octant[:, None])
            for rows in row_sets:
                lanes = padded_to_vectors(len(rows))
                if lanes not in workspaces:
                    workspaces[lanes] = new_workspace(mesh, lanes)
                bundles.append(Bundle(space, steps, rows, workspaces[lanes]))
    return bundles, places


class Sweeper:
    """Sweeps the directions that this rank has of a phase space. Nothing here is collective.

    Directions that run towards a specular side go first, so that their reflection enters in the
    same sweep. Between two opposite such sides no order does that. The low one is then a *lagged
    side*: its inflow is an argument of the sweep, and part of the iteration state. So is all
    diffuse reflection, which needs the directions of all ranks.

    `lagged_sides` and `diffuse_sides` list the sides whose reflection the caller must so supply.
    """

    def __init__(self, space: PhaseSpace) -> None:
        self.space = space
        sides = space.mesh.sides
        surfaces = space.geometry.surfaces
        specular_sides = [side for side in sides if surfaces[side].has_images]
        self.lagged_sides = [
            side for side in specular_sides if not side.is_high and side.opposite in specular_sides
        ]
        self.diffuse_sides = [side for side in sides if surfaces[side].diffuse != ZERO]
        self._sides_mirrored_in_sweep = set(specular_sides) - set(self.lagged_sides)
        self._returned_sides = {*self.lagged_sides, *self.diffuse_sides}
        # Of the mesh that the bundles are made for, and not of a stretched one.
        self._uses_schur = uses_schur_basis(space.mesh)
        self._bundles, self._places = _make_bundles(space)
        self._largest_bundle = max((len(bundle.rows) for bundle in self._bundles), default=0)

    def sweep(
        self,
        medium: Medium,
        group: int,
        rho: Floats,
        source: Floats,
        inflows: Mapping[Side, Floats],
        angular: Floats | None = None,
        flux: Floats | Visitor | None = None,
    ) -> tuple[Floats, dict[Side, Floats]]:
        """Solve (v·∇ + σ_t) f = source + σ_t ρ + angular in one group, for this rank's directions.

        Args:
            medium: Gives σ_t, the reflections and the mesh, which may be a stretched one.
            group: The group to sweep.
            rho: Any scalar flux, (cells, basis). The nearer it is to f, the less is lost to
                round-off, so for directions that are far fainter than ρ, zero is better. It does
                not apply to beams.
            source: The source's angular moments, less σ_t ρ: (cells, basis, angular moments).
            inflows: The traces that enter through some sides, (directions, faces, face basis).
                They include the reflection at lagged sides, and all diffuse reflection.
            angular: A further source, scaled and shaped like an angular flux of all groups.
            flux: An angular flux of all groups, into which this group's f is written; or a
                visitor, which is shown f bundle by bundle.

        Returns:
            This rank's part of the angular moments of f - ρ, shaped like `source`; and the traces
            of f that reach each lagged or diffuse side, with zeros for the directions that enter.
        """
        space = medium.space
        mesh = space.mesh
        first_site = group * mesh.cell_count
        inverse_widths = [_UNIT_WIDTH] * (KERNEL_AXES - mesh.dimension)
        inverse_widths += [1 / widths for widths in mesh.widths]

        padded_moments = np.zeros(source.size + WIDTH)
        moments = padded_moments[: source.size].reshape(source.shape)
        diffuse_fields = Fields(rho.ravel(), source.ravel(), padded_moments)
        outgoing = {
            side: np.zeros((space.shape[0], *mesh.face_shape(side.axis)))
            for side in self._returned_sides
        }
        pass_size = self._places.max(initial=-1) + 1
        in_pass = {
            side: np.zeros((pass_size, *mesh.face_shape(side.axis)))
            for side in self._sides_mirrored_in_sweep - self._returned_sides
        }
        inflows = {side: np.ascontiguousarray(traces, float) for side, traces in inflows.items()}
        visited_flux = _NO_VALUES
        if callable(flux):
            visited_flux = aligned_empty((self._largest_bundle, mesh.cell_count, mesh.basis_size))

        for bundle in self._bundles:
            rows = bundle.rows
            for axis, side in enumerate(bundle.entry_sides):
                bundle.set_inflow(
                    axis, self._inflow(medium, side, rows, inflows, outgoing, in_pass)
                )

            angular_source = _NO_FIELD
            if angular is not None:
                angular_source = AngularField(angular, rows, first_site)
            if flux is None:
                target = _NO_FIELD
            elif callable(flux):
                target = AngularField(visited_flux, np.arange(len(rows)), first_site=0)
            else:
                target = AngularField(flux, rows, first_site)

            if bundle.beam is None:
                total = medium.total(group)
                fields = diffuse_fields
                is_scalar = space.angular_moment_count == 1
            else:
                total = medium.total(group, FIRST_BEAM + bundle.beam)
                fields = _beam_fields(source[..., len(space.orders) + bundle.beam])
                is_scalar = True
            cells = Cells(tuple(inverse_widths), total.means, total.block_of, total.blocks)  # type: ignore[arg-type]
            kernel = octant_sweep(mesh.dimension, mesh.degree + 1, is_scalar, self._uses_schur)
            kernel(bundle.directions, cells, fields, angular_source, target, bundle.work)

            if bundle.beam is not None:
                moments[..., len(space.orders) + bundle.beam] = fields.moments.reshape(rho.shape)
            for axis, side in enumerate(bundle.exit_sides):
                if side in outgoing:
                    bundle.take_outflow(axis, outgoing[side], rows)
                elif side in in_pass:
                    bundle.take_outflow(axis, in_pass[side], self._places[rows])
            if callable(flux):
                flux(rows, group, visited_flux[: len(rows)])
        return moments, outgoing

    def _inflow(
        self,
        medium: Medium,
        side: Side,
        rows: Integers,
        inflows: Mapping[Side, Floats],
        outgoing: Mapping[Side, Floats],
        in_pass: Mapping[Side, Floats],
    ) -> list[Inflow]:
        """What enters through a side in some directions.

        It is the caller's inflow, plus the specular reflection of what earlier bundles sent out.
        That is in `outgoing` for all directions, or in `in_pass` for those of the present pass.
        """
        parts = []
        if side in inflows:
            parts.append(Inflow(inflows[side], rows, np.ones(len(rows))))
        if side in self._sides_mirrored_in_sweep and side in medium.reflections:
            space = medium.space
            shares = medium.reflections[side].specular[space.rows][rows]
            images = space.directions.mirrors[side.axis, rows]
            if side in outgoing:
                parts.append(Inflow(outgoing[side], images, shares))
            else:
                parts.append(Inflow(in_pass[side], self._places[images], shares))
        return parts


def _beam_fields(source: Floats) -> Fields:
    """A beam's own (cells, basis) source, as a problem with one angular moment and with ρ = 0."""
    return Fields(rho=np.zeros(source.size), source=source.flatten(), moments=np.zeros(source.size))
