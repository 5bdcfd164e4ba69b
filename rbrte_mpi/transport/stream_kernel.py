"""Apply the upwind derivative along one axis."""

from functools import cache
from typing import Any

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.compiled.cache import kernel
from rbrte_mpi.compiled.lanes import local_floats
from rbrte_mpi.discretization import basis


@cache
def axis_derivative(before: int, size: int, after: int) -> Any:
    """The kernel for cells of (before, size, after) moments, where `size` is along the axis."""
    upwind, (low, high) = basis.upwind_matrix(size), basis.traces(size)
    entries = size * size

    @kernel
    def add_derivative(
        speeds: Floats, factor: float, roots: Floats, flux: Floats, result: Floats
    ) -> None:
        """`flux` is (directions, outer, cells, inner, moments), and `roots` is 1 / √width."""
        directions, outer, cells, inner, _ = flux.shape
        own, enters, leaves = local_floats(entries), local_floats(size), local_floats(size)
        for d in range(directions):
            step = 1 if speeds[d] > 0 else -1
            for k in range(size):
                enters[k], leaves[k] = (low[k], high[k]) if step > 0 else (high[k], low[k])
                for n in range(size):
                    own[k * size + n] = upwind[k, n] if step > 0 else upwind[n, k]
            for o in range(outer):
                for i in range(cells):
                    j = min(max(i - step, 0), cells - 1)
                    scale = factor * abs(speeds[d]) * roots[i] * roots[i]
                    transfer_matrix = (
                        0.0 if j == i else factor * abs(speeds[d]) * roots[i] * roots[j]
                    )
                    for c in range(inner):
                        for line in range(before * after):
                            first = line // after * size * after + line % after
                            trace = 0.0
                            for n in range(size):
                                trace += leaves[n] * flux[d, o, np.uint64(j), c, first + n * after]
                            for k in range(size):
                                slope = 0.0
                                for n in range(size):
                                    slope += own[k * size + n] * flux[d, o, i, c, first + n * after]
                                change = scale * slope - transfer_matrix * enters[k] * trace
                                result[d, o, i, c, first + k * after] += change

    return add_derivative
