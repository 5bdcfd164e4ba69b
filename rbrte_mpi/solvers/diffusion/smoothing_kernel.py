"""Gauss–Seidel passes of the MIP form, and the way to and from the continuous functions.

`solution` is flat, for all cells, with a margin of zeros of the largest stride on either end.
"""

from functools import cache
from typing import Any

import numpy as np

from rbrte_mpi.arrays import Floats, Integers
from rbrte_mpi.compiled.cache import inlined, kernel
from rbrte_mpi.compiled.lanes import local_floats


@inlined
def _subtract(
    r: Any, block: Floats, at: int, solution: Floats, start: int, p: int, size: int, step: int
) -> None:
    """r -= block · solution, along the axis whose moments are `step` apart."""
    for line in range(size // p):
        first = line // step * step * p + line % step
        for n in range(p):
            value = solution[np.uint64(start + first + n * step)]
            for k in range(p):
                r[first + k * step] -= block[np.uint64(at + k * p + n)] * value


@inlined
def _own_block(matrix: Any, block: Floats, at: int, p: int, size: int, step: int) -> None:
    for line in range(size // p):
        first = line // step * step * p + line % step
        for k in range(p):
            for n in range(p):
                matrix[(first + k * step) * size + first + n * step] += block[
                    np.uint64(at + k * p + n)
                ]


@cache
def smoothing(dimension: int, p: int) -> tuple[Any, Any]:
    """The kernels that relax, or restrict the residual; and that add the coarse correction."""
    size, entries, plane = p**dimension, p ** (2 * dimension), p * p
    has_0, has_1 = dimension > 2, dimension > 1

    @kernel
    def relax(
        way: int,  # 1 forwards, -1 backwards, or 0 to add the restricted residual to `coarse`.
        first: int,  # The number of this rank's first cell.
        strides: Integers,  # Of the cells along three axes, of which the last are used.
        blocks: Floats,  # Flat, as `MipForm.blocks` gives them for this rank's cells.
        masses: Floats,  # As in `CrossSection`, with the next two.
        block_of: Integers,
        mass_blocks: Floats,
        load: Floats,
        solution: Floats,
        nodal: Floats,
        firsts: Integers,
        offsets: Integers,
        coarse: Floats,
    ) -> None:
        r, u, matrix = local_floats(size), local_floats(size), local_floats(entries)
        far = strides[0] * size
        near = strides[1] * size
        margin = max(strides[0], strides[1], strides[2]) * size
        for visit in range(len(load)):
            own = np.uint64(visit if way >= 0 else len(load) - 1 - visit)
            cell = first + np.int64(own)
            start, at = margin + cell * size, (np.int64(own) + 1) * dimension * 3 * plane
            mass_block = block_of[np.uint64(cell)]
            for k in range(size):
                r[k], u[k] = load[own, k], solution[np.uint64(start + k)]
                for n in range(size):
                    matrix[k * size + n] = masses[np.uint64(cell)] if k == n else 0.0
            if mass_block >= 0:
                for k in range(size):
                    for n in range(size):
                        matrix[k * size + n] = mass_blocks[mass_block, k, n]
            if has_0:
                _subtract(r, blocks, at - 9 * plane, solution, start - far, p, size, plane)
                _own_block(matrix, blocks, at - 8 * plane, p, size, plane)
                _subtract(r, blocks, at - 7 * plane, solution, start + far, p, size, plane)
            if has_1:
                _subtract(r, blocks, at - 6 * plane, solution, start - near, p, size, p)
                _own_block(matrix, blocks, at - 5 * plane, p, size, p)
                _subtract(r, blocks, at - 4 * plane, solution, start + near, p, size, p)
            _own_block(matrix, blocks, at - 2 * plane, p, size, 1)
            for k in range(size):
                for n in range(size):
                    r[k] -= matrix[k * size + n] * u[n]
            _subtract(r, blocks, at - 3 * plane, solution, start - size, p, size, 1)
            _subtract(r, blocks, at - plane, solution, start + size, p, size, 1)
            if way > 0:
                for k in range(size):
                    change = r[k] * (1.0 / matrix[k * size + k])
                    solution[np.uint64(start + k)] = u[k] + change
                    for n in range(size):
                        r[n] -= matrix[n * size + k] * change
            elif way < 0:
                for done in range(size):
                    k = size - 1 - done
                    change = r[k] * (1.0 / matrix[k * size + k])
                    solution[np.uint64(start + k)] = u[k] + change
                    for n in range(size):
                        r[n] -= matrix[n * size + k] * change
            else:
                for n in range(size):
                    product = 0.0
                    for k in range(size):
                        product += nodal[k, n] * r[k]
                    coarse[np.uint64(firsts[np.uint64(cell)] + offsets[n])] += product

    @kernel
    def prolong(
        nodal: Floats, firsts: Integers, offsets: Integers, coarse: Floats, solution: Floats
    ) -> None:
        """`solution` is (cells, moments) here, for the cells of `firsts`."""
        values = local_floats(size)
        for cell in range(len(firsts)):
            for n in range(size):
                values[n] = coarse[np.uint64(firsts[cell] + offsets[n])]
            for k in range(size):
                product = 0.0
                for n in range(size):
                    product += nodal[k, n] * values[n]
                solution[cell, k] += product

    return relax, prolong
