"""Bundles: the directions that one call of the sweep's kernel takes through the mesh together.

This module converts between the package's arrays and the kernel's, which `layout_kernel` describes:
padded to three axes and to whole vectors, in the mirrored frame of the bundle's octant, and with
the traces of g in the Schur basis.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from rbrte_mpi.arrays import Floats, Integers
from rbrte_mpi.compiled.lanes import WIDTH
from rbrte_mpi.compiled.memory import aligned_empty, aligned_zeros
from rbrte_mpi.discretization.mesh import Mesh
from rbrte_mpi.sides import Side
from rbrte_mpi.transport.phase_space import PhaseSpace
from rbrte_mpi.transport.sweep.layout_kernel import INNER, KERNEL_AXES, Directions, Workspace
from rbrte_mpi.transport.sweep.schur_basis_kernel import sweep_basis
from rbrte_mpi.transport.sweep.trace_kernel import add_to_front, change_front_basis, copy_from_front

# A 2D cell of degree 2 is solved fastest by dense factors that it can reuse. But making them costs
# as much as ten cells lose in the Schur basis, so that wins if the widths change more often.
_LEAST_CELLS_FOR_EACH_LU = 10


def uses_schur_basis(mesh: Mesh) -> bool:
    """Whether the sweep of this mesh is faster in the Schur basis than by a dense LU."""
    if mesh.dimension == 1 or mesh.degree < 2:
        return False
    if (mesh.dimension, mesh.degree) == (2, 2):
        inner_widths = mesh.widths[-1]
        changes = np.count_nonzero(np.diff(inner_widths))
        return bool(changes * _LEAST_CELLS_FOR_EACH_LU > len(inner_widths))
    return True


def padded_to_vectors(count: int) -> int:
    """The least multiple of `WIDTH` that holds so many entries."""
    return math.ceil(count / WIDTH) * WIDTH


def new_workspace(mesh: Mesh, lanes: int) -> Workspace:
    """Room for the kernel, which all bundles of so many lanes can use in turn."""
    face_shapes = [(1, 1)] * (KERNEL_AXES - mesh.dimension)
    face_shapes += [mesh.face_shape(axis) for axis in range(mesh.dimension)]
    vectors = lanes // WIDTH
    traces = [aligned_empty((faces, vectors, lines, WIDTH)) for faces, lines in face_shapes]
    rho_traces = [np.zeros(faces * lines) for faces, lines in face_shapes]
    keeps_factors = not uses_schur_basis(mesh)
    factor_count = mesh.basis_size**2 * lanes if keeps_factors else 0
    return Workspace(
        traces=tuple(traces),  # type: ignore[arg-type]
        rho_traces=tuple(rho_traces),  # type: ignore[arg-type]
        rates=aligned_empty((KERNEL_AXES, lanes)),
        factors=aligned_empty((factor_count,)),
        staged=aligned_empty((mesh.basis_size * lanes,)),
    )


def _mirror_signs(steps: Sequence[int], degree: int) -> Floats:
    """The sign of each product of polynomials, when the axes whose step is -1 are turned around."""
    along_axes = [np.power(float(step), np.arange(degree + 1)) for step in steps]
    return reduce(np.kron, along_axes, np.ones(1))


def _on_faces(matrix: Floats, dimension: int) -> Floats:
    """A matrix of one axis, applied along each axis of a face."""
    return reduce(np.kron, [matrix] * (dimension - 1), np.ones((1, 1)))


def _kernel_directions(space: PhaseSpace, steps: tuple[int, ...], rows: Integers) -> Directions:
    """These rows of the rank's directions, as the kernel takes them."""
    dimension = space.mesh.dimension
    missing_axes = KERNEL_AXES - dimension
    count = len(rows)
    lanes = padded_to_vectors(count)

    # The padding lanes run along the inner axis, so that their matrix is regular even in a void.
    # Their weight is 0.
    speeds = aligned_zeros((KERNEL_AXES, lanes))
    speeds[INNER] = 1
    speeds[missing_axes:, :count] = np.abs(space.directions.velocities[:dimension, rows])
    weights = aligned_zeros((lanes,))
    weights[:count] = space.directions.weights[rows]
    root_weights = aligned_zeros((lanes,))
    root_weights[:count] = space.root_weights[rows]

    harmonics = space.harmonics[:, space.rows][:, rows]
    moments_to_discrete = aligned_zeros((len(harmonics), lanes))
    moments_to_discrete[:, :count] = harmonics
    discrete_to_moments = aligned_zeros((lanes, padded_to_vectors(len(harmonics))))
    discrete_to_moments[:count, : len(harmonics)] = (harmonics * weights[:count]).T

    return Directions(
        steps=np.array([1] * missing_axes + list(steps)),
        signs=_mirror_signs(steps, space.mesh.degree),
        speeds=speeds,
        weights=weights,
        root_weights=root_weights,
        moments_to_discrete=moments_to_discrete,
        discrete_to_moments=discrete_to_moments,
        direction_count=count,
    )


class Inflow(NamedTuple):
    """A part of what enters a bundle's directions through a side: shares · traces[rows]."""

    traces: Floats  # (directions, faces, face basis), contiguous.
    rows: Integers  # For each of the bundle's directions, its row in `traces`.
    shares: Floats  # One for each of them.


class Bundle:
    """Diffuse directions of one octant that are swept together, or one beam.

    `steps` is the octant: 1 or -1 along each axis of the mesh. `rows` are the directions' places
    among this rank's. Traces outside the kernel are (directions, faces, face basis).
    """

    def __init__(
        self, space: PhaseSpace, steps: tuple[int, ...], rows: Integers, work: Workspace
    ) -> None:
        self.rows = rows
        self.work = work
        self.directions = _kernel_directions(space, steps, rows)
        self.entry_sides = [Side.of(axis, is_high=step < 0) for axis, step in enumerate(steps)]
        self.exit_sides = [side.opposite for side in self.entry_sides]
        # The beam's number, or None for diffuse directions.
        self.beam: int | None = None
        if not space.is_diffuse[rows[0]]:
            self.beam = space.rows.start + int(rows[0]) - space.first_beam

        # These three are indexed by the axes of the mesh, and not by the kernel's.
        missing_axes = KERNEL_AXES - len(steps)
        self._traces = work.traces[missing_axes:]
        self._rho_traces = work.rho_traces[missing_axes:]
        self._face_signs = [
            _mirror_signs(steps[:axis] + steps[axis + 1 :], space.mesh.degree)
            for axis in range(len(steps))
        ]
        dimension = space.mesh.dimension
        schur = sweep_basis(space.mesh.degree + 1, uses_schur_basis(space.mesh))
        self._face_to_schur = _on_faces(schur.to_schur, dimension)
        self._face_to_legendre = _on_faces(schur.to_legendre, dimension)

    def set_inflow(self, axis: int, parts: Sequence[Inflow]) -> None:
        """Before the kernel runs, give it the sum of the parts that enter along an axis."""
        self._rho_traces[axis].fill(0)
        front = self._traces[axis]
        front.fill(0)
        for part in parts:
            add_to_front(front, *part)
        if parts:
            change_front_basis(front, self._face_to_schur * self._face_signs[axis])

    def take_outflow(self, axis: int, traces: Floats, rows: Integers) -> None:
        """Once after the kernel has run, write the f = g + ρ that leaves along an axis.

        It goes to these `rows` of `traces`, one for each of the bundle's directions.
        """
        front = self._traces[axis]
        signs = self._face_signs[axis]
        change_front_basis(front, signs[:, None] * self._face_to_legendre)
        rho = self._rho_traces[axis].reshape(traces.shape[1:])
        copy_from_front(front, traces, rows, signs * rho)
