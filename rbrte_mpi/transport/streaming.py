"""The upwind streaming operator v·∇, with the reflections at the sides: applied, or as a matrix.

It acts on scaled angular fluxes (see `phase_space`). It is a sum over the axes of |v| times the
upwind DG derivative along the axis, with no inflow, less |v · n| R at each side that reflects.

A sweep inverts this operator without forming it. `Stream` applies it piece by piece, for the
residuals of reduced models. `streaming_matrix` assembles it, for the direct solver and for the
consistent diffusion correction.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from scipy.sparse import csr_matrix

from rbrte_mpi.arrays import Floats
from rbrte_mpi.discretization import basis
from rbrte_mpi.discretization.mesh import Mesh
from rbrte_mpi.sides import Side
from rbrte_mpi.transport.flux_sums import FluxSums
from rbrte_mpi.transport.phase_space import PhaseSpace
from rbrte_mpi.transport.reflection import Reflection
from rbrte_mpi.transport.stream_kernel import axis_derivative

# The entries of a projected angular matrix are of order 1 or less. Smaller ones than this are the
# round-off of zeros, and would only fill the sparse matrix.
_ROUND_OFF = 1e-14


def _on_whole_mesh(mesh: Mesh, axis: int, matrix: csr_matrix) -> csr_matrix:
    """Extend a matrix on the (cell, polynomial) pairs of one axis to all (cells · basis) unknowns.

    It acts alike for each cell and polynomial along the other axes.
    """
    count = mesh.cell_count * mesh.basis_size
    # numbers[i, j] is the unknown with the pair i along this axis, and j along all the others.
    numbers = np.moveaxis(mesh.by_axis(np.arange(count)), axis, 0).reshape(matrix.shape[0], -1)
    entries = matrix.tocoo()
    values = np.repeat(entries.data, numbers.shape[1])
    rows = numbers[entries.row].ravel()
    columns = numbers[entries.col].ravel()
    return csr_matrix((values, (rows, columns)), (count, count))


def derivative_matrix(mesh: Mesh, side: Side) -> csr_matrix:
    """The upwind derivative for directions that enter through a side, along their way from it.

    From the low side, a cell of width h_i has the block U / h_i, and takes in its neighbour's trace
    by -ψ(0) ψ(1)ᵀ / √(h_i h_{i-1}). From the high side, the matrix is the transpose of that.
    """
    widths = mesh.widths[side.axis]
    per_axis = mesh.degree + 1
    at_low_end, at_high_end = basis.traces(per_axis)
    own_scales = scipy.sparse.diags(1 / widths)
    neighbour_scales = scipy.sparse.diags(
        [(widths[1:] * widths[:-1]) ** -0.5], [-1], shape=own_scales.shape
    )
    from_low_side = scipy.sparse.kron(own_scales, basis.upwind_matrix(per_axis), "csr")
    from_low_side -= scipy.sparse.kron(neighbour_scales, np.outer(at_low_end, at_high_end), "csr")
    return _on_whole_mesh(mesh, side.axis, from_low_side.T if side.is_high else from_low_side)


def _side_mass_matrix(mesh: Mesh, side: Side) -> csr_matrix:
    """The matrix of ∫ f g over a side."""
    widths = mesh.widths[side.axis]
    at_low_end, at_high_end = basis.traces(mesh.degree + 1)
    trace = at_high_end if side.is_high else at_low_end
    cell = len(widths) - 1 if side.is_high else 0
    scale = csr_matrix(([1 / widths[cell]], ([cell], [cell])), (len(widths), len(widths)))
    return _on_whole_mesh(mesh, side.axis, scipy.sparse.kron(scale, np.outer(trace, trace), "csr"))


def streaming_matrix(
    space: PhaseSpace,
    reflections: Mapping[Side, Reflection],
    groups: int,
    functions: Floats | None = None,
) -> csr_matrix:
    """The whole operator, on unknowns ordered (all directions, groups, cells, basis).

    It is a sum of Kronecker products of a matrix in angle and one in space. With `functions`, of
    shape (count, all directions), each matrix in angle is projected on their rows, which then take
    the place of the directions. Not collective.
    """
    mesh = space.mesh
    factor_pairs = []
    for side in mesh.sides:
        speeds = scipy.sparse.diags(space.all_speeds(side, outgoing=False))
        factor_pairs.append((speeds, derivative_matrix(mesh, side)))
    for side, reflection in reflections.items():
        factor_pairs.append((-reflection.matrix(space, side), _side_mass_matrix(mesh, side)))

    terms = []
    for angular, spatial in factor_pairs:
        if functions is not None:
            angular = functions @ (angular @ functions.T)
            angular[np.abs(angular) < _ROUND_OFF] = 0
        by_group = scipy.sparse.kron(csr_matrix(angular), scipy.sparse.identity(groups), "csr")
        by_group.eliminate_zeros()
        terms.append(scipy.sparse.kron(by_group, spatial, "csr"))
    return sum(terms[1:], start=terms[0])


@dataclass(frozen=True)
class Stream:
    """A piece of the operator: the derivative along one axis, or the reflections at its ends.

    In the reversed space it acts as its transpose.
    """

    axis: int
    differentiates: bool
    reflections: Mapping[Side, Reflection]
    # A factor for each cell, or None for 1. It singles out the cells that sizes stretch alike. It
    # is constant along the axis, and so commutes with the derivative.
    mask: Floats | None = None

    def add(
        self, part: PhaseSpace, factor: float, flux: Floats, sums: FluxSums, result: Floats
    ) -> None:
        """result += factor · (this piece) · flux, in the directions of `part`.

        `sums` are those of the whole flux, and `result` must be contiguous. Not collective.
        """
        mesh = part.mesh
        factors = np.full(mesh.cell_count, factor) if self.mask is None else factor * self.mask
        if self.differentiates:
            self._add_derivative(part, factors, flux, result)
        for side, reflection in self.reflections.items():
            incoming = reflection.returned(part, side, part.trace(flux, side), sums)
            part.add_inflow(result, -factors[mesh.side_cells(side), None] * incoming, side)

    def _add_derivative(
        self, space: PhaseSpace, factors: Floats, flux: Floats, result: Floats
    ) -> None:
        mesh = space.mesh
        axis = self.axis
        per_axis = mesh.degree + 1
        outer_count = space.groups * math.prod(mesh.shape[:axis])
        inner_count = math.prod(mesh.shape[axis + 1 :])
        shape = (space.shape[0], outer_count, mesh.shape[axis], inner_count, mesh.basis_size)
        later_axes = mesh.dimension - 1 - axis
        add_derivative = axis_derivative(per_axis**axis, per_axis, per_axis**later_axes)
        add_derivative(
            space.directions.velocities[axis],
            np.tile(factors, space.groups).reshape(shape[1:4])[:, 0].copy(),
            mesh.widths[axis] ** -0.5,
            flux.reshape(shape),
            result.reshape(shape),
        )

    def norm_bound(self, space: PhaseSpace) -> float:
        """A bound on its norm without the mask. It holds for its entries' magnitudes too.

        No speed is above 1. For the derivative it is the largest sum of magnitudes in a row, which
        is also that in a column. For reflections it uses that a polynomial's squared trace is at
        most Σ ψ(1)² / h = per_axis² / h times its squared norm in the cell.
        """
        per_axis = space.mesh.degree + 1
        least_width = space.mesh.widths[self.axis].min()
        if self.differentiates:
            own_sum = np.abs(basis.upwind_matrix(per_axis)).sum(axis=1).max()
            end_values = basis.normalisation(per_axis)
            neighbour_sum = end_values.max() * end_values.sum()
            return float(own_sum + neighbour_sum) / least_width
        norms = [part.norm_bound(space, side) for side, part in self.reflections.items()]
        return sum(norms) * per_axis**2 / least_width

    def cells(self, mesh: Mesh) -> NDArray[np.bool_]:
        """For each cell, whether this piece acts in it."""
        acts = np.full(mesh.cell_count, self.differentiates)
        for side in self.reflections:
            acts[mesh.side_cells(side)] = True
        if self.mask is not None:
            acts &= self.mask != 0
        return acts
