"""The outputs that a problem asks for, checked and placed on the reference mesh.

An output is a linear functional of the flux. This module says which one is meant, and
`transport/outputs.py` builds it. That module also lists the steps to add a kind.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import InputError, blaming
from rbrte_mpi.problem.expressions import tree as ex
from rbrte_mpi.problem.expressions.tree import ONE, Expression
from rbrte_mpi.problem.schema import OutputTable
from rbrte_mpi.problem.scope import Scope
from rbrte_mpi.sides import Side

# The keys that say where an output is taken, and those of them that each kind may have.
_PLACE_KEYS = ("boxes", "region", "at", "side", "plane", "sense")
_PLACE_KEYS_OF_A_VOLUME = ("boxes", "region")
_PLACE_KEYS_OF_KIND = {
    "point": ("at",),
    "leakage": ("side", "boxes"),
    "escape": ("side", "boxes"),
    "current": ("plane", "sense", "boxes"),
}

# A place this near to a mesh line, in widths of a cell, lies on it. So 0.33333333 may stand for ⅓.
_ON_LINE = 1e-6
# On a mesh that was refined for an estimate, it must still do so. This is a share of the domain.
_ON_REFINED_LINE = 1e-8


class MeshPlane(NamedTuple):
    """A mesh line or plane across an axis. `line` counts from 0 at the axis's low side."""

    axis: int
    line: int


_UNUSED_PLANE = MeshPlane(axis=0, line=0)  # For the kinds that have none.


@dataclass(frozen=True)
class OutputRequest:
    """One output. Which of the attributes from `support` on are used depends on its kind.

    Attributes:
        name: Its column in results.
        kind: As in the problem file: "mean", "point", "current" and so on.
        weights: For each θ, a factor for each group, (groups,). The groups' weights are the sum of
            their products.
        support: The field that is 1 in the volume that it is taken over, and else 0.
        boxes: Those stated, as [x0, x1, y0, y1, ...] in reference coordinates. They choose a part
            of a side or a plane. For a volume they are in `support` already.
        at: The reference coordinates of a point.
        side: That of a leakage or an escape. None stands for all sides.
        plane: That of a current.
        sense: Of a current: "+", "-" or "net".
    """

    name: str
    kind: str
    weights: dict[Expression, Floats]
    support: Expression = ONE
    boxes: Sequence[list[float]] = ()
    at: Sequence[float] = ()
    side: Side | None = None
    plane: MeshPlane = _UNUSED_PLANE
    sense: str = "net"


def read_output(
    table: OutputTable,
    key: str,
    scope: Scope,
    counts: list[list[int]],
    region_mask: Callable[[str], Expression],
) -> OutputRequest:
    """The request that an [[output]] table states.

    `counts` has the cells of each interval, for each axis. `region_mask` gives the field that is 1
    where the region of a name shows.
    """
    _check_place_keys(table, key)
    weights = _group_weights(table, key, scope)
    boxes = _boxes(table, f"{key}.boxes", scope)
    request = OutputRequest(table.name, table.kind, weights, boxes=boxes)

    if table.kind == "point":
        return replace(request, at=_point(table, f"{key}.at", scope))
    if table.kind == "current":
        plane = _plane(table, f"{key}.plane", scope, counts)
        return replace(request, plane=plane, sense=table.sense or "net")
    if table.side is not None:
        return replace(request, side=Side.named(table.side))
    if table.region is not None:
        with blaming(f"{key}.region"):
            return replace(request, support=region_mask(table.region))
    return replace(request, support=scope.inside(table.boxes, f"{key}.boxes"))


def _check_place_keys(table: OutputTable, key: str) -> None:
    """Refuse a key that this kind of output would ignore."""
    allowed = _PLACE_KEYS_OF_KIND.get(table.kind, _PLACE_KEYS_OF_A_VOLUME)
    for place_key in _PLACE_KEYS:
        if getattr(table, place_key) is not None and place_key not in allowed:
            raise InputError(f'{key}.{place_key}: does not go with kind = "{table.kind}"')


def _group_weights(table: OutputTable, key: str, scope: Scope) -> dict[Expression, Floats]:
    """The weights of the chosen groups. Those that are multiples of one θ share an array."""
    count = scope.groups
    chosen = table.groups or range(1, count + 1)  # The user counts groups from 1.
    if max(chosen) > count or len(set(chosen)) < len(chosen):
        raise InputError(
            f"{key}.groups: expected distinct groups from 1 to {count}, but got {table.groups}"
        )
    stated = table.weights or [1.0] * count
    if len(stated) != count:
        raise InputError(f"{key}.weights: there are {len(stated)} values for {count} group(s)")

    weights: dict[Expression, Floats] = {}
    for group in chosen:
        weight = scope.number(stated[group - 1], f"{key}.weights")
        factor, theta = ex.coefficient(weight)
        if theta not in weights:
            weights[theta] = np.zeros(count)
        weights[theta][group - 1] = factor
    return weights


def _boxes(table: OutputTable, key: str, scope: Scope) -> list[list[float]]:
    """The output's boxes in reference coordinates. Some may be empty, but not all."""
    if table.boxes is not None and all(scope.is_empty(box, key) for box in table.boxes):
        raise InputError(
            f"{key}: the box {table.boxes[0]} is empty, and the output has no other that is not; "
            f"its form is {scope.box_form}"
        )
    return scope.boxes(table.boxes, key)


def _point(table: OutputTable, key: str, scope: Scope) -> list[float]:
    """The reference coordinates of the point `at`."""
    stated = table.at or []
    if len(stated) != len(scope.axes):
        raise InputError(f"{key}: give {len(scope.axes)} coordinate(s)")
    what = f"the point {stated}"
    return [scope.position(axis, value, key, what) for axis, value in enumerate(stated)]


def _plane(table: OutputTable, key: str, scope: Scope, counts: list[list[int]]) -> MeshPlane:
    """The mesh line of a `plane` such as { x = 2 }. A DG current is defined only on faces."""
    if table.plane is None or not set(table.plane) <= set(scope.coordinates):
        names = ", ".join(scope.coordinates)
        raise InputError(f"{key}: expected one of {names}, as in {{ x = 2 }}")
    name, value = next(iter(table.plane.items()))  # The schema allows just one.
    axis = scope.coordinates.index(name)
    coordinate = scope.position(axis, value, key, "the plane")

    # The cells of an interval are equal, so the lines are linear in their numbers there.
    lines_at_breaks = np.cumsum([0, *counts[axis]])
    lines = np.interp(np.arange(lines_at_breaks[-1] + 1), lines_at_breaks, scope.axes[axis].breaks)
    line = line_at(lines, coordinate)
    if line is None:
        raise InputError(f"{key}: {name} = {value} is not a mesh line; add it to mesh.{name}")
    return MeshPlane(axis, line)


def line_at(lines: Floats, coordinate: float) -> int | None:
    """The number of the mesh line on which a coordinate lies, or None if it lies inside a cell."""
    nearest = int(np.abs(lines - coordinate).argmin())
    width = np.diff(lines[max(nearest - 1, 0) : nearest + 2]).max()
    allowed = max(_ON_LINE * width, _ON_REFINED_LINE * np.ptp(lines))
    return nearest if abs(lines[nearest] - coordinate) <= allowed else None
