"""The upwind streaming operator, with the reflections at the sides: applied, or as a matrix."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse import csr_matrix

from rbrte_mpi.arrays import Floats
from rbrte_mpi.discretization import basis
from rbrte_mpi.discretization.mesh import Mesh
from rbrte_mpi.sides import Side
from rbrte_mpi.transport.phase_space import PhaseSpace
from rbrte_mpi.transport.reflection import Reflection
from rbrte_mpi.transport.stream_kernel import axis_derivative


def _lift(mesh: Mesh, axis: int, matrix: csr_matrix) -> csr_matrix:
    """A matrix on the (cell, moment) pairs of one axis, as a matrix on the whole mesh."""
    count = mesh.cell_count * mesh.basis_size
    lines = np.moveaxis(mesh.by_axis(np.arange(count)), axis, 0).reshape(matrix.shape[0], -1)
    entries = matrix.tocoo()
    values = np.repeat(entries.data, lines.shape[1])
    return csr_matrix(
        (values, (lines[entries.row].ravel(), lines[entries.col].ravel())), (count, count)
    )


def derivative_matrix(mesh: Mesh, side: Side) -> csr_matrix:
    """For the directions that enter through a side."""
    widths, size = mesh.widths[side.axis], mesh.degree + 1
    upwind = scipy.sparse.diags(
        [(widths[1:] * widths[:-1]) ** -0.5], [-1], shape=(len(widths),) * 2
    )
    forward = scipy.sparse.kron(scipy.sparse.diags(1 / widths), basis.upwind_matrix(size), "csr")
    forward -= scipy.sparse.kron(upwind, np.outer(*basis.traces(size)), "csr")
    return _lift(mesh, side.axis, forward.T if side.is_high else forward)


def _on_side(mesh: Mesh, side: Side) -> csr_matrix:
    widths, trace = mesh.widths[side.axis], basis.traces(mesh.degree + 1)[int(side.is_high)]
    cell = side.is_high * (len(widths) - 1)
    corner = csr_matrix(([1 / widths[cell]], ([cell], [cell])), (len(widths),) * 2)
    return _lift(mesh, side.axis, scipy.sparse.kron(corner, np.outer(trace, trace), "csr"))


def streaming_matrix(
    space: PhaseSpace,
    reflections: Mapping[Side, Reflection],
    groups: int,
    functions: Floats | None = None,
) -> csr_matrix:
    """On all directions, or projected on the rows of `functions` in angle."""
    mesh, blocks = space.mesh, []
    pieces = [
        (scipy.sparse.diags(space.all_speeds(side, False)), derivative_matrix(mesh, side))
        for side in mesh.sides
    ]
    pieces += [(-x.matrix(space, side), _on_side(mesh, side)) for side, x in reflections.items()]
    for angular, spatial in pieces:
        if functions is not None:
            angular = functions @ (angular @ functions.T)
            angular[np.abs(angular) < 1e-14] = 0
        by_group = scipy.sparse.kron(csr_matrix(angular), scipy.sparse.identity(groups), "csr")
        by_group.eliminate_zeros()
        blocks.append(scipy.sparse.kron(by_group, spatial, "csr"))
    return sum(blocks[1:], blocks[0])


@dataclass(frozen=True)
class Stream:
    """The streaming along one axis, or the reflections at its ends, in the cells of a mask.

    A mask is a factor that is constant along the axis. In the reversed space a stream acts as its
    transpose.
    """

    axis: int
    differentiates: bool
    reflections: Mapping[Side, Reflection]
    mask: Any = None

    def add(self, space: PhaseSpace, factor: float, flux: Floats, result: Floats) -> None:
        """Add its image of `flux`, times a factor, to `result`. Collective."""
        mesh, axis, size = space.mesh, self.axis, space.mesh.degree + 1
        if self.mask is not None:
            flux = space.by_group(flux) * self.mask[:, None]
        if self.differentiates:
            outer, inner = math.prod(mesh.shape[:axis]), math.prod(mesh.shape[axis + 1 :])
            shape = space.shape[0], space.groups * outer, mesh.shape[axis], inner, mesh.basis_size
            axis_derivative(size**axis, size, size ** (mesh.dimension - 1 - axis))(
                space.directions.velocities[axis],
                factor,
                mesh.widths[axis] ** -0.5,
                flux.reshape(shape),
                result.reshape(shape),
            )
        for side, reflection in self.reflections.items():
            space.add_inflow(
                result, -factor * reflection.returned(space, side, space.trace(flux, side)), side
            )

    def norm_bound(self, space: PhaseSpace) -> float:
        """Also with its entries' magnitudes: no speed is above 1."""
        size, width = space.mesh.degree + 1, space.mesh.widths[self.axis].min()
        own, ends = np.abs(basis.upwind_matrix(size)), basis.normalisation(size)
        if self.differentiates:
            return float(own.sum(axis=1).max() + ends.max() * ends.sum()) / width
        return (
            sum(x.norm_bound(space, side) for side, x in self.reflections.items()) * size**2 / width
        )

    def cells(self, mesh: Mesh) -> Any:
        """A mask of those in which it acts."""
        acts = np.full(mesh.cell_count, self.differentiates)
        for side in self.reflections:
            acts[mesh.side_cells(side)] = True
        return acts if self.mask is None else acts & (self.mask != 0)
