"""Apply the upwind DG derivative along one axis to a scaled angular flux, without a matrix.

For a direction that runs up the axis, with f scaled by √(cell volume) and h the cells' widths,

    (∂f)_i = U f_i / h_i - ψ(0) ψ(1)ᵀ f_{i-1} / √(h_i h_{i-1}),

where U is `basis.upwind_matrix` and ψ are the polynomials. Nothing enters the first cell. For a
direction that runs down the axis, the operator is the transpose. `streaming.derivative_matrix` is
the same as a matrix.
"""

from functools import cache
from typing import Any

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.compiled.cache import kernel
from rbrte_mpi.compiled.lanes import local_floats
from rbrte_mpi.discretization import basis


@cache
def axis_derivative(before: int, per_axis: int, after: int) -> Any:
    """The kernel for DG coefficients shaped (before, per_axis, after), along the middle index."""
    upwind = basis.upwind_matrix(per_axis)
    at_low_end, at_high_end = basis.traces(per_axis)
    entries = per_axis * per_axis

    @kernel
    def add_derivative(
        velocities: Floats, factors: Floats, inverse_roots: Floats, flux: Floats, result: Floats
    ) -> None:
        """result += factor · v ∂ flux, with a factor for each line of cells: (outer, inner).

        `velocities` are the directions' components along the axis, and `inverse_roots` is 1 / √h.
        `flux` and `result` are (directions, outer, cells along the axis, inner, basis), where outer
        counts the groups and the cells of earlier axes, and inner the cells of later axes.
        """
        direction_count, outer_count, cell_count, inner_count, _ = flux.shape
        # U, and the polynomials' values where the direction enters and leaves a cell.
        own_matrix = local_floats(entries)
        at_entry = local_floats(per_axis)
        at_exit = local_floats(per_axis)
        for d in range(direction_count):
            runs_up = velocities[d] > 0
            step = 1 if runs_up else -1
            for k in range(per_axis):
                at_entry[k] = at_low_end[k] if runs_up else at_high_end[k]
                at_exit[k] = at_high_end[k] if runs_up else at_low_end[k]
                for n in range(per_axis):
                    own_matrix[k * per_axis + n] = upwind[k, n] if runs_up else upwind[n, k]

            for outer in range(outer_count):
                for cell in range(cell_count):
                    # The first cell stands in for its own upwind neighbour, with a factor of 0.
                    neighbour = min(max(cell - step, 0), cell_count - 1)
                    scale = abs(velocities[d]) * inverse_roots[cell]
                    own_rate = scale * inverse_roots[cell]
                    inflow_rate = 0.0 if neighbour == cell else scale * inverse_roots[neighbour]
                    upwind_cell = np.uint64(neighbour)  # Unsigned, to skip the test for negatives.

                    for inner in range(inner_count):
                        factor = factors[outer, inner]
                        if factor == 0:
                            continue
                        own_scale = factor * own_rate
                        inflow_scale = factor * inflow_rate
                        # Each line of DG coefficients along the axis, which are `after` apart.
                        for line in range(before * after):
                            first = (line // after) * per_axis * after + line % after
                            inflow = 0.0
                            for n in range(per_axis):
                                value = flux[d, outer, upwind_cell, inner, first + n * after]
                                inflow += at_exit[n] * value
                            for k in range(per_axis):
                                own_term = 0.0
                                for n in range(per_axis):
                                    value = flux[d, outer, cell, inner, first + n * after]
                                    own_term += own_matrix[k * per_axis + n] * value
                                change = own_scale * own_term - inflow_scale * at_entry[k] * inflow
                                result[d, outer, cell, inner, first + k * after] += change

    return add_derivative
