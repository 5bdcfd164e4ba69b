"""The upwind streaming operator D, reflection included, as sparse matrices on one direction."""

import math
from collections.abc import Iterator

import numpy as np
import scipy.sparse
from scipy.sparse import csr_matrix

from rbrte_mpi.arrays import Floats, Integers
from rbrte_mpi.discretization import basis
from rbrte_mpi.discretization.mesh import Mesh
from rbrte_mpi.discretization.quadrature import Quadrature
from rbrte_mpi.transport.phase_space import PhaseSpace
from rbrte_mpi.transport.stream_kernel import axis_derivative


def _lift(mesh: Mesh, axis: int, matrix: csr_matrix) -> csr_matrix:
    """A matrix on the (cell, moment) pairs of one axis, as a matrix on the whole mesh."""
    count = mesh.cells * mesh.moments
    numbers = np.arange(count).reshape(*mesh.shape, *mesh.sizes)
    lines = numbers.transpose(axis, 2 + axis, 1 - axis, 3 - axis).reshape(matrix.shape[0], -1)
    entries = matrix.tocoo()
    values = np.repeat(entries.data, lines.shape[1])
    return csr_matrix(
        (values, (lines[entries.row].ravel(), lines[entries.col].ravel())), (count, count)
    )


class Streaming:
    """D is a sum over sides: the directions that enter through a side share one derivative."""

    def __init__(self, mesh: Mesh, reflecting: tuple[bool, ...]) -> None:
        self.derivatives: list[csr_matrix] = []
        self._reflections: dict[int, csr_matrix] = {}
        for axis in range(mesh.dimension):
            widths, ends = mesh.widths[axis], basis.traces(mesh.sizes[axis])
            shape = (len(widths), len(widths))
            own = scipy.sparse.diags(1 / widths)
            upwind = scipy.sparse.diags([(widths[1:] * widths[:-1]) ** -0.5], [-1], shape=shape)
            forward = scipy.sparse.kron(own, basis.upwind_matrix(mesh.sizes[axis]), "csr")
            forward -= scipy.sparse.kron(upwind, np.outer(*ends), "csr")
            self.derivatives += [_lift(mesh, axis, forward), _lift(mesh, axis, forward.T)]
            for end, cell in enumerate((0, len(widths) - 1)):
                if reflecting[2 * axis + end]:
                    corner = csr_matrix(([-1 / widths[cell]], ([cell], [cell])), shape)
                    block = scipy.sparse.kron(corner, np.outer(ends[end], ends[end]), "csr")
                    self._reflections[2 * axis + end] = _lift(mesh, axis, block)

    def pieces(
        self, directions: Quadrature
    ) -> Iterator[tuple[Integers, Integers, Floats, csr_matrix]]:
        """(rows, columns, speeds, S): D adds speed · S f[column] to each direction `row`."""
        for side, derivative in enumerate(self.derivatives):
            axis, end = divmod(side, 2)
            speeds = (1 - 2 * end) * directions.velocities[axis]
            rows = np.flatnonzero(speeds > 0)
            yield rows, rows, speeds[rows], derivative
            if side in self._reflections:
                yield rows, directions.mirrors[axis, rows], speeds[rows], self._reflections[side]

    def assemble(self, directions: Quadrature, functions: Floats | None = None) -> csr_matrix:
        """D on all of `directions`, or its projection on the rows of `functions` in angle."""
        blocks = []
        for rows, columns, speeds, spatial in self.pieces(directions):
            angular = csr_matrix((speeds, (rows, columns)), (len(directions), len(directions)))
            if functions is not None:
                angular = functions @ (angular @ functions.T)
                angular[np.abs(angular) < 1e-14] = 0
            blocks.append(scipy.sparse.kron(csr_matrix(angular), spatial, "csr"))
        return sum(blocks[1:], blocks[0])


def add_streaming(space: PhaseSpace, flux: Floats, result: Floats) -> None:
    """Add D f to `result`, without a matrix. In the reversed space it is Dᵀ f."""
    mesh, directions = space.mesh, space.directions
    for axis in range(mesh.dimension):
        cells, moments = (
            (math.prod(x[:axis]), x[axis], math.prod(x[axis + 1 :]))
            for x in (mesh.shape, mesh.sizes)
        )
        shape = len(directions), *cells, mesh.moments
        axis_derivative(*moments)(
            directions.velocities[axis],
            mesh.widths[axis] ** -0.5,
            flux.reshape(shape),
            result.reshape(shape),
        )
    for side in (side for side in mesh.sides if space.reflecting[side]):
        mirrored = space.trace(flux, side)[directions.mirrors[side // 2]]
        space.add_boundary_term(result.reshape(space.shape), -mirrored, side, outgoing=False)


def streaming_norm(mesh: Mesh) -> float:
    """At least ‖D‖, also with its entries' magnitudes: no speed is above 1."""
    own, ends = np.abs(basis.upwind_matrix(mesh.degree + 1)), basis.normalisation(mesh.degree + 1)
    row_sum = own.sum(axis=1).max() + ends.max() * ends.sum()
    return float(row_sum * sum(1 / widths.min() for widths in mesh.widths[: mesh.dimension]))
