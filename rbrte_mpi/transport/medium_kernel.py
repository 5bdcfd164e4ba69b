"""Multiply DG functions by a cross section."""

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
