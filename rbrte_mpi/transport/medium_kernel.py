"""Multiply DG functions by a cross section, and pass them between groups."""

from functools import cache
from typing import Any

import numpy as np

from rbrte_mpi.arrays import Floats, Integers
from rbrte_mpi.compiled.cache import kernel


@cache
def multiplication(moments: int) -> Any:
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
        """result[j] = σ (values[j] - shares[j] · offset), on (rows, cells, moments) arrays."""
        for j in range(len(values)):
            share = shares[j]
            for cell in range(len(means)):
                block = block_of[cell]
                if block < 0:
                    for k in range(moments):
                        difference = values[j, cell, k] - share * offset[cell, k]
                        result[j, cell, k] = means[cell] * difference
                    continue
                for k in range(moments):
                    product = 0.0
                    for n in range(moments):
                        difference = values[j, cell, n] - share * offset[cell, n]
                        product += blocks[block, k, n] * difference
                    result[j, cell, k] = product

    return multiply


@cache
def gathering(moments: int) -> Any:
    @kernel
    def gather(
        cells: Integers, values: Floats, shares: Floats, offset: Floats, result: Floats
    ) -> None:
        """result[j] = (values[j] - shares[j] · offset)[cells]."""
        for j in range(len(values)):
            for place in range(len(cells)):
                cell = np.uint64(cells[place])
                for k in range(moments):
                    result[j, place, k] = values[j, cell, k] - shares[j] * offset[cell, k]

    return gather


@cache
def transferring(moments: int, is_scalar: bool) -> Any:
    """The kernel for one channel, if `is_scalar`, or else for any number."""

    @kernel
    def transfer(
        cells: Integers,
        means: Floats,
        block_of: Integers,
        blocks: Floats,
        targets: Integers,
        sources: Integers,
        factors: Floats,  # (pairs, harmonics)
        from_beams: Floats,  # (pairs, beams, harmonics)
        is_transposed: bool,
        angular_moments: Floats,  # (groups, cells · moments · channels), as is `result`.
        result: Floats,
    ) -> None:
        count, beams = (1, 0) if is_scalar else (factors.shape[1], from_beams.shape[1])
        for pair in range(len(targets)):
            given, taken = angular_moments[sources[pair]], result[targets[pair]]
            for place in range(len(cells)):
                cell = np.uint64(cells[place])
                block = block_of[cell]
                if is_scalar and block < 0:
                    scale, first = means[cell] * factors[pair, 0], cells[place] * moments
                    for k in range(moments):
                        taken[np.uint64(first + k)] += scale * given[np.uint64(first + k)]
                    continue
                for k in range(moments):
                    for n in range(k if block < 0 else 0, k + 1 if block < 0 else moments):
                        scale = means[cell] if block < 0 else blocks[block, k, n]
                        to = (cells[place] * moments + k) * (count + beams)
                        at = (cells[place] * moments + n) * (count + beams)
                        for h in range(count):
                            taken[np.uint64(to + h)] += (
                                scale * factors[pair, h] * given[np.uint64(at + h)]
                            )
                        for b in range(beams):
                            if is_transposed:
                                gain = 0.0
                                for h in range(count):
                                    gain += from_beams[pair, b, h] * given[np.uint64(at + h)]
                                taken[to + count + b] += scale * gain
                            else:
                                strength = scale * given[at + count + b]
                                for h in range(count):
                                    taken[np.uint64(to + h)] += strength * from_beams[pair, b, h]

    return transfer
