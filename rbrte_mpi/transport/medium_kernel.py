"""Multiply DG functions by a cross section, and pass angular moments between groups.

A cross section σ comes as the three arrays of a `CrossSection`. In a cell whose `block_of` is
negative it is the number `means[cell]`. In the others it is the matrix `blocks[block_of[cell]]` on
the cell's DG coefficients.

Each kernel is made for one `basis_size`, so that its loops over the DG coefficients unroll. Indices
are cast to unsigned, which saves the test for Python's negative indices.
"""

from functools import cache
from typing import Any

import numpy as np

from rbrte_mpi.arrays import Floats, Integers
from rbrte_mpi.compiled.cache import kernel


@cache
def multiplication(basis_size: int) -> Any:
    """The kernel that multiplies deviations from a common function by a cross section."""

    @kernel
    def multiply(
        means: Floats,
        block_of: Integers,
        blocks: Floats,
        values: Floats,
        shares: Floats,
        offset: Floats,
        result: Floats,
    ) -> None:
        """result[row] = σ (values[row] - shares[row] · offset), for (rows, cells, basis) arrays.

        Subtracting first keeps the digits of a nearly isotropic flux in a thick medium.
        """
        for row in range(len(values)):
            share = shares[row]
            for cell in range(len(means)):
                block = block_of[cell]
                if block < 0:
                    for k in range(basis_size):
                        deviation = values[row, cell, k] - share * offset[cell, k]
                        result[row, cell, k] = means[cell] * deviation
                    continue
                for k in range(basis_size):
                    product = 0.0
                    for n in range(basis_size):
                        deviation = values[row, cell, n] - share * offset[cell, n]
                        product += blocks[block, k, n] * deviation
                    result[row, cell, k] = product

    return multiply


@cache
def gathering(basis_size: int) -> Any:
    """The kernel that copies such deviations from some cells, with no temporary array."""

    @kernel
    def gather(
        cells: Integers, values: Floats, shares: Floats, offset: Floats, result: Floats
    ) -> None:
        """result[row] = (values[row] - shares[row] · offset)[cells]."""
        for row in range(len(values)):
            for place in range(len(cells)):
                cell = np.uint64(cells[place])
                for k in range(basis_size):
                    result[row, place, k] = values[row, cell, k] - shares[row] * offset[cell, k]

    return gather


@cache
def transferring(basis_size: int, is_scalar: bool) -> Any:
    """The kernel for one reaction's scattering source. `is_scalar` is for one angular moment."""

    @kernel
    def transfer(
        cells: Integers,
        means: Floats,
        block_of: Integers,
        blocks: Floats,
        targets: Integers,
        sources: Integers,
        factors: Floats,
        from_beams: Floats,
        is_transposed: bool,
        angular_moments: Floats,
        result: Floats,
    ) -> None:
        """Add σ times a transfer matrix times `angular_moments` to `result`, in `cells`.

        Both arrays are (groups, cells · basis · angular moments). Each pair of groups takes from
        the row `sources[pair]`, and adds to the row `targets[pair]`:

        - Harmonic h gives to harmonic h, with `factors[pair, h]`.
        - Beam b gives to harmonic h, with `from_beams[pair, b, h]`. If `is_transposed`, the
          harmonic gives to the beam instead.
        """
        harmonic_count = 1 if is_scalar else factors.shape[1]
        beam_count = 0 if is_scalar else from_beams.shape[1]
        moment_count = harmonic_count + beam_count
        for pair in range(len(targets)):
            source = angular_moments[sources[pair]]
            target = result[targets[pair]]
            for place in range(len(cells)):
                cell = np.uint64(cells[place])
                first = cells[place] * basis_size
                block = block_of[cell]
                is_uniform = block < 0
                if is_scalar and is_uniform:  # The commonest case, as one plain loop.
                    scale = means[cell] * factors[pair, 0]
                    for k in range(basis_size):
                        target[np.uint64(first + k)] += scale * source[np.uint64(first + k)]
                    continue

                # Entry (k, n) of the cell's matrix σ. A uniform cell has only the diagonal.
                for k in range(basis_size):
                    first_column = k if is_uniform else 0
                    end_column = k + 1 if is_uniform else basis_size
                    for n in range(first_column, end_column):
                        sigma = means[cell] if is_uniform else blocks[block, k, n]
                        write = (first + k) * moment_count
                        read = (first + n) * moment_count
                        for h in range(harmonic_count):
                            scale = sigma * factors[pair, h]
                            target[np.uint64(write + h)] += scale * source[np.uint64(read + h)]
                        for b in range(beam_count):
                            if is_transposed:
                                gain = 0.0
                                for h in range(harmonic_count):
                                    gain += from_beams[pair, b, h] * source[np.uint64(read + h)]
                                target[write + harmonic_count + b] += sigma * gain
                            else:
                                collided = sigma * source[read + harmonic_count + b]
                                for h in range(harmonic_count):
                                    share = from_beams[pair, b, h]
                                    target[np.uint64(write + h)] += collided * share

    return transfer
