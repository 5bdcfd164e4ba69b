"""Gauss–Seidel passes of the MIP form, and the transfers to and from the continuous functions.

The matrix is never assembled. A cell's rows are its mass matrix, plus three small blocks for each
axis: for the low neighbour, the cell itself and the high neighbour. A block along an axis acts on
each *line* of the cell's DG coefficients: those that differ only in the polynomial along that axis,
which are `stride` apart.

The kernels always have three axes: outer, middle and inner, of which the last runs fastest. A 2D
mesh uses the last two, and a slab the last one. No cell tests whether it has a neighbour. The block
for a missing one is zero, and the solution has a *margin* of zeros at both ends, as many cells as
the largest step to a neighbour, so that reading it stays within the array.

Indices are cast to unsigned, which saves the test for Python's negative indices.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from rbrte_mpi.arrays import Floats, Integers
from rbrte_mpi.compiled.cache import inlined, kernel
from rbrte_mpi.compiled.inlining import kernel_step
from rbrte_mpi.compiled.lanes import local_floats

# What a pass of `relax` does. They are plain integers, as Numba is slow to take an enumeration.
FORWARD = 1  # Gauss–Seidel, from the first unknown to the last.
BACKWARD = -1  # The same from the last to the first, which is the transpose of that pass.
RESTRICT_RESIDUAL = 0  # Leave the solution alone, and add its residual to the nodal values.

# The three blocks of a cell along an axis, in their order.
LOW_NEIGHBOUR = 0
OWN_CELL = 1
HIGH_NEIGHBOUR = 2
BLOCKS_PER_AXIS = 3


class MipRows(NamedTuple):
    """The rows of the MIP matrix for this rank's cells."""

    first_cell: int
    cell_steps: Integers  # (3,): from a cell's number to its high neighbour's; 0 with no such axis.
    blocks: Floats  # Flat, as `MipForm.blocks` gives them for this rank's cells.
    # The mass matrices of all cells, as `CrossSection` holds them.
    mass_means: Floats
    mass_block_of: Integers
    mass_blocks: Floats


class Embedding(NamedTuple):
    """The matrix P that takes a continuous function's nodal values to its DG coefficients."""

    nodal_matrix: Floats  # (basis, nodes of a cell): its block for one cell.
    first_nodes: Integers  # (cells,): the number of each cell's first node.
    node_offsets: Integers  # (nodes of a cell,): from that number to those of all its nodes.


class Smoothing(NamedTuple):
    """The kernels for one dimension and degree."""

    relax: Any
    prolong: Any


@inlined
def _line_start(line: int, per_axis: int, stride: int) -> int:
    return (line // stride) * stride * per_axis + line % stride


@kernel_step
def _subtract_neighbours(
    residual: Any,
    blocks: Floats,
    first_block: int,
    solution: Floats,
    start: int,
    distance: int,
    per_axis: int,
    size: int,
    stride: int,
) -> None:
    """Take the terms of both neighbours along an axis off the residual.

    The cell's blocks for that axis begin at number `first_block`. Its DG coefficients begin at
    `start` in `solution`, and its neighbours' lie `distance` before and after.
    """
    low_block = (first_block + LOW_NEIGHBOUR) * per_axis * per_axis
    high_block = (first_block + HIGH_NEIGHBOUR) * per_axis * per_axis
    _subtract(residual, blocks, low_block, solution, start - distance, per_axis, size, stride)
    _subtract(residual, blocks, high_block, solution, start + distance, per_axis, size, stride)


@inlined
def _subtract(
    residual: Any,
    blocks: Floats,
    block_start: int,
    solution: Floats,
    start: int,
    per_axis: int,
    size: int,
    stride: int,
) -> None:
    """residual -= block · solution, on each line of the cell that begins at `start`."""
    for line in range(size // per_axis):
        first = _line_start(line, per_axis, stride)
        for n in range(per_axis):
            value = solution[np.uint64(start + first + n * stride)]
            for k in range(per_axis):
                entry = blocks[np.uint64(block_start + k * per_axis + n)]
                residual[first + k * stride] -= entry * value


@kernel_step
def _add_own_block(
    matrix: Any, blocks: Floats, first_block: int, per_axis: int, size: int, stride: int
) -> None:
    """Add the cell's own block along an axis to its (size, size) matrix."""
    block_start = (first_block + OWN_CELL) * per_axis * per_axis
    for line in range(size // per_axis):
        first = _line_start(line, per_axis, stride)
        for k in range(per_axis):
            for n in range(per_axis):
                entry = blocks[np.uint64(block_start + k * per_axis + n)]
                matrix[(first + k * stride) * size + first + n * stride] += entry


@inlined
def _relax_unknown(
    k: int, solution: Floats, start: int, old: Any, residual: Any, matrix: Any, size: int
) -> None:
    """Change a cell's DG coefficient k so that its equation holds, and update the residual."""
    change = residual[k] * (1.0 / matrix[k * size + k])
    solution[np.uint64(start + k)] = old[k] + change
    for n in range(size):
        residual[n] -= matrix[n * size + k] * change


@cache
def smoothing(dimension: int, per_axis: int) -> Smoothing:
    """The kernels for cells with `per_axis` polynomials along each of `dimension` axes."""
    size = per_axis**dimension
    entries = size * size
    has_outer = dimension > 2
    has_middle = dimension > 1
    outer_stride = per_axis * per_axis
    middle_stride = per_axis
    inner_stride = 1

    @kernel
    def relax(
        task: int,
        rows: MipRows,
        load: Floats,
        solution: Floats,
        embedding: Embedding,
        nodal_residual: Floats,
    ) -> None:
        """One pass over this rank's cells, for the system A · solution = load.

        `load` is (this rank's cells, basis). `solution` is flat, for all cells, with its margins.
        `FORWARD` and `BACKWARD` update it in place, one unknown at a time. `RESTRICT_RESIDUAL` adds
        Pᵀ (load - A · solution) to `nodal_residual`, and is the only task that uses the embedding.
        """
        residual = local_floats(size)
        old = local_floats(size)
        matrix = local_floats(entries)
        blocks = rows.blocks
        outer_distance = rows.cell_steps[0] * size
        middle_distance = rows.cell_steps[1] * size
        margin = max(outer_distance, middle_distance, size)

        for position in range(len(load)):
            own_cell = len(load) - 1 - position if task == BACKWARD else position
            cell = rows.first_cell + own_cell
            start = margin + cell * size
            # The number of the cell's first block along each axis.
            inner = ((own_cell + 1) * dimension - 1) * BLOCKS_PER_AXIS
            middle = inner - BLOCKS_PER_AXIS
            outer = middle - BLOCKS_PER_AXIS

            # The cell's own matrix.
            mass_block = rows.mass_block_of[np.uint64(cell)]
            for k in range(size):
                residual[k] = load[np.uint64(own_cell), k]
                old[k] = solution[np.uint64(start + k)]
                for n in range(size):
                    matrix[k * size + n] = rows.mass_means[np.uint64(cell)] if k == n else 0.0
            if mass_block >= 0:
                for k in range(size):
                    for n in range(size):
                        matrix[k * size + n] = rows.mass_blocks[mass_block, k, n]
            if has_outer:
                _add_own_block(matrix, blocks, outer, per_axis, size, outer_stride)
            if has_middle:
                _add_own_block(matrix, blocks, middle, per_axis, size, middle_stride)
            _add_own_block(matrix, blocks, inner, per_axis, size, inner_stride)

            # Its residual. The inner axis comes last, as one neighbour along it was updated only
            # just now: the other terms need not wait for that.
            if has_outer:
                _subtract_neighbours(
                    residual,
                    blocks,
                    outer,
                    solution,
                    start,
                    outer_distance,
                    per_axis,
                    size,
                    outer_stride,
                )
            if has_middle:
                _subtract_neighbours(
                    residual,
                    blocks,
                    middle,
                    solution,
                    start,
                    middle_distance,
                    per_axis,
                    size,
                    middle_stride,
                )
            for k in range(size):
                for n in range(size):
                    residual[k] -= matrix[k * size + n] * old[n]
            _subtract_neighbours(
                residual, blocks, inner, solution, start, size, per_axis, size, inner_stride
            )

            if task == FORWARD:
                for k in range(size):
                    _relax_unknown(k, solution, start, old, residual, matrix, size)
            elif task == BACKWARD:
                for done in range(size):
                    _relax_unknown(size - 1 - done, solution, start, old, residual, matrix, size)
            else:
                for n in range(size):
                    product = 0.0
                    for k in range(size):
                        product += embedding.nodal_matrix[k, n] * residual[k]
                    node = embedding.first_nodes[np.uint64(cell)] + embedding.node_offsets[n]
                    nodal_residual[np.uint64(node)] += product

    @kernel
    def prolong(embedding: Embedding, nodal_values: Floats, solution: Floats) -> None:
        """solution += P · nodal_values. It is (cells, basis), for the embedding's cells."""
        values = local_floats(size)
        for cell in range(len(embedding.first_nodes)):
            for n in range(size):
                node = embedding.first_nodes[cell] + embedding.node_offsets[n]
                values[n] = nodal_values[np.uint64(node)]
            for k in range(size):
                product = 0.0
                for n in range(size):
                    product += embedding.nodal_matrix[k, n] * values[n]
                solution[cell, k] += product

    return Smoothing(relax, prolong)
