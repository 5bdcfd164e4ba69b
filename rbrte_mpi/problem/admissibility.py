"""Probe a problem's data over the domain and the parameter box for values that cannot be used.

Each stated coefficient is evaluated on a table of parameter points against places where its region
shows. It must be finite there, and most must not be negative. This finds a fault when the file is
loaded, and not hours into a training.

Sampling can miss a narrow fault, so each solve checks the values that it uses as well.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import InputError, blaming, warn
from rbrte_mpi.problem.expressions.evaluation import evaluate
from rbrte_mpi.problem.expressions.tree import ZERO, Expression
from rbrte_mpi.problem.problem import Problem
from rbrte_mpi.problem.visibility import Places, visible_places

# A value may be below zero by this share of the terms that it came from: some hundred roundings.
_NEGATIVE_ROUND_OFF = 1e-13

# These trade the width of the faults that are found against the time that loading takes.
# The first two are counts for `ParameterBox.probes`. A field gets fewer, as it has many places.
_PROBES_OF_A_NUMBER = 1024
_PROBES_OF_A_FIELD = 32
_MOST_VALUES = 2_000_000  # Of one short expression, which is 16 MB.
_SHORT_EXPRESSION = 100  # Nodes. A longer one gets fewer values, in proportion.


def check_admissible(problem: Problem) -> None:
    """Raise where a cross section is negative, or any datum is not finite.

    Also warn of each region that shows nowhere. Not collective.
    """
    visible = visible_places(problem)
    for index, region in enumerate(problem.regions):
        places = visible.by_region[index]
        is_hidden = visible.is_complete and len(places["x"]) == 0
        # Boxes of no thickness are a way to leave a layer out, and no slip.
        is_left_out = problem.file.region[index].boxes is not None and region.inside == ZERO
        if is_hidden and not is_left_out:
            warn(
                f"{problem.origin}: {region.name} has no effect: it is empty, or lies under later "
                "regions, which replace earlier ones"
            )
        _check_region(problem, index, places)

    for fixed_source in problem.fixed_sources:
        if fixed_source.side is not None:  # A volume source was checked with its region.
            with blaming(fixed_source.key):
                _check_poles(problem, fixed_source.field)


def require_usable(
    values: Floats, variables: Mapping[str, Any], may_be_negative: bool, scale: float = 0.0
) -> None:
    """Raise if a value is not finite, or negative where it may not be, and say where.

    `variables` are the arrays that `values` were computed from, and broadcast against them.
    If the values are differences, `scale` is the magnitude of their terms, which sets what
    round-off may be.
    """
    # Two reductions find both faults, with no temporary array: NaN and infinity reach their sum.
    lowest = values.min(initial=0)
    highest = values.max(initial=0)
    if not np.isfinite(lowest + highest):
        is_bad = ~np.isfinite(values)
        message = "is not finite"
    elif not may_be_negative and lowest < -_NEGATIVE_ROUND_OFF * max(scale, highest):
        is_bad = values == lowest
        message = f"is negative ({lowest:.4g})"
    else:
        return

    if variables:
        is_bad, *columns = np.broadcast_arrays(is_bad, *variables.values())
        first_bad = np.unravel_index(is_bad.argmax(), is_bad.shape)
        message += " at " + ", ".join(
            f"{name}={column[first_bad]:.6g}"
            for name, column in zip(variables, columns, strict=True)
        )
    raise InputError(message)


def _check_region(problem: Problem, index: int, places: Places) -> None:
    """Check each coefficient that a region states, at the places where the region shows."""
    for coefficient in problem.regions[index].coefficients:
        expression = coefficient.expression
        if expression.is_number and (expression.value >= 0 or coefficient.may_be_negative):
            continue

        names = expression.names
        nodes = expression.size
        if not expression.names.isdisjoint(places):
            names |= frozenset(places)  # So that a message gives every coordinate.
        if problem.regions_move:
            names |= problem.owner.names
            nodes += problem.owner.size
        variables = _probe_table(problem, names, places, nodes)
        values = evaluate(expression, variables)
        if problem.regions_move:
            # The places then cover the domain, and those that count differ from row to row.
            shows = evaluate(problem.owner, variables) == index + 1
            values = np.where(shows, values, 0)

        scale_variables = _probe_table(problem, coefficient.scale.names, places)
        scale = evaluate(coefficient.scale, scale_variables).max(initial=0)
        with blaming(coefficient.key):
            require_usable(values, variables, coefficient.may_be_negative, scale)
            _check_poles(problem, expression)


def _probe_table(
    problem: Problem, names: frozenset[str], places: Places, nodes: int = 0
) -> dict[str, Floats]:
    """Values for these names, which broadcast to a table of parameter points against places.

    A parameter is (points, 1), and a coordinate (1, places). The places are thinned out if the
    table would be too costly for an expression of so many `nodes`.
    """
    coordinates = {name: values[None, :] for name, values in places.items() if name in names}
    if names.isdisjoint(problem.box.names):
        return coordinates

    points = problem.box.probes(_PROBES_OF_A_FIELD if coordinates else _PROBES_OF_A_NUMBER)
    place_count = max((values.size for values in coordinates.values()), default=1)
    most_values = _MOST_VALUES // (1 + nodes // _SHORT_EXPRESSION)
    stride = 1 + len(points) * place_count // most_values

    variables = {}
    for name, column in zip(problem.box.names, points.T, strict=True):
        if name in names:
            variables[name] = column[:, None]
    for name, values in coordinates.items():
        variables[name] = values[:, ::stride]
    return variables


def _check_poles(problem: Problem, expression: Expression) -> None:
    """Raise if a divisor passes through zero between two probes, where no probe would show it.

    A continuous function of the parameters that takes both signs has a zero in their box.
    """
    if expression.operation == "where":
        return  # The condition may be there to step around the pole.
    divisor = _divisor(expression)
    if divisor is not None and _is_continuous(divisor) and divisor.names <= set(problem.box.names):
        values = evaluate(divisor, _probe_table(problem, divisor.names, {}))
        if values.min() < 0 < values.max():
            raise InputError(f"is not finite where {divisor} is zero, inside the parameter range")
    for operand in expression.operands:
        _check_poles(problem, operand)


def _divisor(expression: Expression) -> Expression | None:
    """What a negative power divides by, as a quotient is stored. None for any other expression.

    `abs` and positive powers are stripped off, since they keep a zero but hide its change of sign.
    """
    # An exponent that is not a number has the value NaN, and so fails both comparisons.
    is_negative_power = expression.operation == "**" and expression.operands[1].value < 0
    if not is_negative_power:
        return None
    divisor = expression.operands[0]
    while True:
        is_positive_power = divisor.operation == "**" and divisor.operands[1].value > 0
        if divisor.operation != "abs" and not is_positive_power:
            return divisor
        divisor = divisor.operands[0]


def _is_continuous(expression: Expression) -> bool:
    """Whether it has no operation that jumps."""
    return not any(
        node.is_condition or node.operation in ("sign", "floor") for node in expression.walk()
    )
