"""Probe a problem's data over the domain and the parameter box for values that cannot be used.

Sampling can miss a narrow fault, so each solve checks the values that it uses as well.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import InputError, blaming, warn
from rbrte_mpi.problem.expressions.evaluation import evaluate
from rbrte_mpi.problem.expressions.tree import Expression, is_stepwise, thresholds
from rbrte_mpi.problem.problem import COEFFICIENTS, Problem
from rbrte_mpi.problem.schema import SIDES

_BUDGET = 2_000_000  # Values of one expression.


def require_usable(
    values: Floats, variables: Mapping[str, Any], may_be_negative: bool, scale: float = 0.0
) -> None:
    """Raise at the first bad value, naming its `variables`. `scale` sets what round-off may be."""
    lowest, highest = values.min(initial=0), values.max(initial=0)
    if not np.isfinite(lowest + highest):
        bad, fault = ~np.isfinite(values), "not finite"
    elif not may_be_negative and lowest < -1e-13 * max(scale, highest):
        bad, fault = values == lowest, f"negative ({lowest:.4g})"
    else:
        return
    bad, *coordinates = np.broadcast_arrays(bad, *variables.values())
    first = np.unravel_index(bad.argmax(), bad.shape)
    place = ", ".join(f"{n}={c[first]:.6g}" for n, c in zip(variables, coordinates, strict=True))
    raise InputError(f"is {fault} at {place}" if place else f"is {fault}")


def _axis_probes(problem: Problem, axis: int) -> Floats:
    """Points across the axis, and just inside each edge. A value on an edge is never used."""
    breaks, name = problem.breaks[axis], problem.coordinates[axis]
    jumps = [limit for region in problem.regions for limit in thresholds(region.inside, name)]
    edges = np.unique(np.clip([*breaks, *jumps], breaks[0], breaks[-1]))
    near = edges[:-1, None] + np.diff(edges)[:, None] * np.array([1e-6, 0.4999, 1 - 1e-6])
    count = 400 if len(problem.breaks) == 1 else 40
    across = breaks[0] + (breaks[-1] - breaks[0]) * (np.arange(count) + 0.4999) / count
    return np.unique(np.concatenate([near.ravel(), across]))


def _probes(
    problem: Problem, names: frozenset[str], places: dict[str, Floats]
) -> dict[str, Floats]:
    """Parameters down the rows and places along the columns, as far as `names` needs them."""
    spatial = {name: values[None, :] for name, values in places.items() if name in names}
    if names.isdisjoint(problem.box.names):
        return spatial
    points = problem.box.probes(32 if spatial else 1024)
    stride = 1 + len(points) * max((v.size for v in spatial.values()), default=1) // _BUDGET
    columns = zip(problem.box.names, points.T, strict=True)
    parametric = {name: column[:, None] for name, column in columns if name in names}
    return {**parametric, **{name: values[:, ::stride] for name, values in spatial.items()}}


def _check_poles(problem: Problem, expression: Expression) -> None:
    """Find a divisor that passes through zero between two probes."""
    if expression.operation == "where":
        return  # The condition may be there to step around the pole.
    if expression.operation == "**" and expression.operands[1].value < 0:
        divisor = expression.operands[0]
        while divisor.operation == "abs" or (
            divisor.operation == "**" and divisor.operands[1].value > 0
        ):
            divisor = divisor.operands[0]
        is_continuous = not any(
            node.is_condition or node.operation in ("sign", "floor") for node in divisor.walk()
        )
        if is_continuous and divisor.names <= set(problem.box.names):
            values = evaluate(divisor, _probes(problem, divisor.names, {}))
            if values.min() < 0 < values.max():
                raise InputError(
                    f"is not finite where {divisor} is zero, inside the parameter range"
                )
    for operand in expression.operands:
        _check_poles(problem, operand)


def _check_region(problem: Problem, index: int, places: dict[str, Floats]) -> None:
    region, table = problem.regions[index], problem.file.region[index]
    for kind in COEFFICIENTS:
        expression = region.coefficients[kind]
        if expression.is_number and (expression.value >= 0 or kind == "source"):
            continue
        key, largest = f"region[{index}].{kind}", 0.0
        is_spatial = not expression.names.isdisjoint(problem.coordinates)
        names = expression.names | (problem.owner.names if problem.regions_move else frozenset())
        variables = _probes(problem, names | set(places) if is_spatial else names, places)
        values = evaluate(expression, variables)
        if problem.regions_move:
            values = np.where(evaluate(problem.owner, variables) == index + 1, values, 0)
        if kind == "absorption" and table.total is not None:
            key = f"region[{index}].total minus scattering"
            scattering = region.coefficients["scattering"]
            largest = evaluate(scattering, _probes(problem, scattering.names, places)).max(
                initial=0
            )
        with blaming(key):
            require_usable(values, variables, kind == "source", largest)
            _check_poles(problem, expression)


def check_admissible(problem: Problem) -> None:
    """Raise where a cross section is negative, or any datum is not finite."""
    axes = [_axis_probes(problem, axis) for axis in range(len(problem.breaks))]
    grids = np.meshgrid(*axes, indexing="ij")
    places = {name: grid.ravel() for name, grid in zip(problem.coordinates, grids, strict=True)}
    is_fixed = not problem.regions_move
    owners = np.broadcast_to(evaluate(problem.owner, places) if is_fixed else 0, grids[0].size)
    for index, region in enumerate(problem.regions):
        visible = owners == index + 1 if is_fixed else np.ones(len(owners), dtype=bool)
        # Probes lie between all straight edges, but can miss a small curved region.
        if not visible.any() and is_stepwise(region.inside, frozenset(places)):
            warn(
                f"{problem.origin}: {region.name} has no effect: it is empty, or lies under later "
                "regions, which replace earlier ones"
            )
        _check_region(problem, index, {name: x[visible] for name, x in places.items()})
    for side, inflow in problem.inflows.items():
        with blaming(f"boundary.{SIDES[side]}.inflow"):
            _check_poles(problem, inflow)
