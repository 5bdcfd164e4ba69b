"""Probe a problem's data over the domain and the parameter box for values that cannot be used.

Sampling can miss a narrow fault, so each solve checks the values that it uses as well.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import InputError, blaming, warn
from rbrte_mpi.problem.expressions.edges import cut_at, find_edges
from rbrte_mpi.problem.expressions.evaluation import evaluate
from rbrte_mpi.problem.expressions.splitting import blocks
from rbrte_mpi.problem.expressions.tree import ONE, ZERO, Expression
from rbrte_mpi.problem.limits import COORDINATE_ROUND_OFF
from rbrte_mpi.problem.problem import Problem

_BUDGET = 2_000_000  # Values of one short expression.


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


def _visible_places(problem: Problem) -> tuple[list[dict[str, Floats]], bool]:
    """Points in the part of each region that shows, and whether they are sure to find all of it.

    They lie across each axis, and just inside each edge. A value on an edge is never used.
    """
    geometry, names = problem.geometry, problem.geometry.coordinates
    domain = {name: (x[0], x[-1]) for name, x in zip(names, geometry.breaks, strict=True)}
    count = (400, 40, 12)[len(names) - 1]
    owner = ONE if problem.regions_move else problem.owner
    found: list[list[Floats]] = [[np.zeros((0, len(names)))] for _ in problem.regions]
    # `cut_at` does not see an interval of the mesh that is as thin as round-off.
    has_sliver = any(
        np.diff(axis.breaks).min() <= COORDINATE_ROUND_OFF * axis.extent for axis in problem.axes
    )
    is_sure = not problem.regions_move and not has_sliver
    for form, limits in blocks(owner, domain):
        edges, axes = find_edges(form, limits), []
        is_sure &= not edges.curves
        for name, breaks in zip(names, geometry.breaks, strict=True):
            cuts = cut_at(np.array(limits[name]), [*breaks, *edges.positions[name]])
            fractions = [1e-6, 0.4999, 1 - 1e-6] if len(cuts) ** len(names) < 400 else [0.4999]
            across = breaks[0] + np.ptp(breaks) * (np.arange(count) + 0.4999) / count
            near = cuts[:-1, None] + np.diff(cuts)[:, None] * fractions
            axes.append(np.union1d(near, across[(across > cuts[0]) & (across < cuts[-1])]))
        owners = evaluate(form, dict(zip(names, np.ix_(*axes), strict=True)))
        owners = np.broadcast_to(owners, [len(x) for x in axes])
        for number in np.unique(owners[owners > 0]).astype(int).tolist():
            indices = np.nonzero(owners == number)
            stride = 1 + len(indices[0]) * owner.tests // (form.tests + 1) // 50_000
            rows = [x[index[::stride]] for x, index in zip(axes, indices, strict=True)]
            found[number - 1].append(np.transpose(rows))
    places = [dict(zip(names, np.vstack(rows).T, strict=True)) for rows in found]
    return (places[:1] * len(places) if problem.regions_move else places), is_sure


def _probes(
    problem: Problem, names: frozenset[str], places: dict[str, Floats], cost: int = 0
) -> dict[str, Floats]:
    """Parameters down the rows and places along the columns, as far as `names` needs them."""
    spatial = {name: values[None, :] for name, values in places.items() if name in names}
    if names.isdisjoint(problem.box.names):
        return spatial
    points = problem.box.probes(32 if spatial else 1024)
    budget = _BUDGET // (1 + cost // 100)
    stride = 1 + len(points) * max((v.size for v in spatial.values()), default=1) // budget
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
    for stated in problem.regions[index].coefficients:
        expression, scale = stated.expression, stated.scale
        if expression.is_number and (expression.value >= 0 or stated.may_be_negative):
            continue
        is_spatial = not expression.names.isdisjoint(places)
        names = expression.names | (problem.owner.names if problem.regions_move else frozenset())
        cost = expression.size + problem.owner.size * problem.regions_move
        variables = _probes(problem, names | set(places) if is_spatial else names, places, cost)
        values = evaluate(expression, variables)
        if problem.regions_move:
            values = np.where(evaluate(problem.owner, variables) == index + 1, values, 0)
        largest = evaluate(scale, _probes(problem, scale.names, places)).max(initial=0)
        with blaming(stated.key):
            require_usable(values, variables, stated.may_be_negative, largest)
            _check_poles(problem, expression)


def check_admissible(problem: Problem) -> None:
    """Raise where a cross section is negative, or any datum is not finite."""
    places, is_sure = _visible_places(problem)
    for index, region in enumerate(problem.regions):
        # Boxes of no thickness are a way to leave a layer out, and no slip.
        is_left_out = problem.file.region[index].boxes is not None and region.inside == ZERO
        if is_sure and not len(places[index]["x"]) and not is_left_out:
            warn(
                f"{problem.origin}: {region.name} has no effect: it is empty, or lies under later "
                "regions, which replace earlier ones"
            )
        _check_region(problem, index, places[index])
    for fixed_source in problem.fixed_sources:
        if fixed_source.side is not None:
            with blaming(fixed_source.key):
                _check_poles(problem, fixed_source.field)
