"""The DG coefficients of a field that is constant in every cell.

Most fields are constant values in boxes whose edges are mesh lines. For those, one value at each
cell's centre says everything, and the search for edges and the quadrature can be left out. That
matters where there are hundreds of fields, as in an atmosphere of many layers.
"""

import math
from collections.abc import Mapping, Sequence
from functools import cache

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.discretization.axis_rule import AxisRule
from rbrte_mpi.problem.expressions.edges import as_threshold
from rbrte_mpi.problem.expressions.evaluation import evaluate
from rbrte_mpi.problem.expressions.intervals import SAME_POSITION
from rbrte_mpi.problem.expressions.splitting import FEW_COMPARISONS
from rbrte_mpi.problem.expressions.tree import Expression


def _cuts_a_cell(position: float, lines: Floats) -> bool:
    """Whether a position lies within the mesh and, beyond round-off, on none of its lines."""
    above = int(lines.searchsorted(position))
    if above in (0, len(lines)):
        return False
    distance = min(lines[above] - position, position - lines[above - 1])
    return distance > SAME_POSITION * max(abs(lines[0]), abs(lines[-1]))


def _is_constant_in_cells(node: Expression, lines: Mapping[str, Floats]) -> bool:
    """Whether coordinates occur only in comparisons with numbers that cut no cell."""
    if not node.operands:
        return node.is_number
    threshold = as_threshold(node)
    if threshold is not None:
        return not _cuts_a_cell(threshold.position, lines[threshold.name])
    return all(_is_constant_in_cells(operand, lines) for operand in node.operands)


@cache
def _coefficients_of_one(size: int) -> Floats:
    """The coefficients (1, 0, 0, ...) of the function 1 along an axis.

    They come from the general rule, with its round-off, so that a result does not depend on
    which of the two ways a field took.
    """
    unit_cell = np.array([0.0, 1.0])
    return AxisRule(unit_cell, unit_cell, size, stepwise=True).to_coefficients.toarray().ravel()


def cellwise_coefficients(
    expression: Expression, lines: Mapping[str, Floats], basis_shape: Sequence[int]
) -> Floats | None:
    """The (cells, basis) coefficients, or None if the expression needs the general integration.

    It does unless it is plainly constant and finite in each cell. So does an expression of many
    shapes, which is cheaper to split by place than to evaluate everywhere.
    """
    if expression.comparison_count > FEW_COMPARISONS or not _is_constant_in_cells(
        expression, lines
    ):
        return None
    centres = {}
    for axis, (name, positions) in enumerate(lines.items()):
        along_axis = [1] * len(lines)
        along_axis[axis] = -1
        centres[name] = ((positions[:-1] + positions[1:]) / 2).reshape(along_axis)
    values = np.empty([centre.size for centre in centres.values()])
    values[...] = evaluate(expression, centres)
    if not np.isfinite(values).all():
        return None
    coefficients = values.ravel()
    for size in basis_shape:
        coefficients = np.multiply.outer(coefficients, _coefficients_of_one(size))
    coefficients += 0.0  # Turns -0.0 into 0.0.
    return coefficients.reshape(values.size, math.prod(basis_shape))
