"""The outputs that a problem asks for, on the reference mesh."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import InputError, blaming
from rbrte_mpi.problem.expressions import tree as ex
from rbrte_mpi.problem.expressions.tree import ONE, Expression
from rbrte_mpi.problem.schema import OutputTable
from rbrte_mpi.problem.scope import Scope
from rbrte_mpi.sides import Side

_KEYS_OF_KIND = {
    "point": ("at",),
    "leakage": ("side", "boxes"),
    "escape": ("side", "boxes"),
    "current": ("plane", "sense", "boxes"),
}


@dataclass(frozen=True)
class OutputRequest:
    name: str
    kind: str
    weights: dict[Expression, Floats]  # Of the groups, each table times its θ.
    support: Expression = ONE
    boxes: Sequence[list[float]] = ()
    at: Sequence[float] = ()
    side: Side | None = None
    plane: tuple[int, int] = (0, 0)  # The axis, and the number of the mesh line.
    sense: str = "net"


def _weights(table: OutputTable, key: str, scope: Scope) -> dict[Expression, Floats]:
    chosen, count = table.groups or range(1, scope.groups + 1), scope.groups
    if max(chosen) > count or len(set(chosen)) < len(chosen):
        raise InputError(
            f"{key}.groups: expected distinct groups from 1 to {count}, but got {table.groups}"
        )
    if len(stated := table.weights or [1.0] * count) != count:
        raise InputError(f"{key}.weights: there are {len(stated)} values for {count} group(s)")
    found: dict[Expression, Floats] = {}
    for group in chosen:
        factor, theta = ex.coefficient(scope.number(stated[group - 1], f"{key}.weights"))
        found.setdefault(theta, np.zeros(count))[group - 1] = factor
    return found


def _plane(table: OutputTable, key: str, scope: Scope, counts: list[list[int]]) -> tuple[int, int]:
    if table.plane is None or next(iter(table.plane)) not in scope.coordinates:
        raise InputError(
            f"{key}: expected one of {', '.join(scope.coordinates)}, as in {{ x = 2 }}"
        )
    ((name, value),) = table.plane.items()
    axis = scope.coordinates.index(name)
    place, breaks = scope.position(axis, value, key, "the plane"), scope.axes[axis].breaks
    line = float(np.interp(place, breaks, np.cumsum([0, *counts[axis]])))
    if abs(line - round(line)) > 1e-6:
        raise InputError(f"{key}: {name} = {value} is not a mesh line; add it to mesh.{name}")
    return axis, round(line)


def read_output(
    table: OutputTable,
    key: str,
    scope: Scope,
    counts: list[list[int]],
    region_mask: Callable[[str], Expression],
) -> OutputRequest:
    for option in ("boxes", "region", "at", "side", "plane", "sense"):
        if getattr(table, option) is not None and option not in _KEYS_OF_KIND.get(
            table.kind, ("boxes", "region")
        ):
            raise InputError(f'{key}.{option}: does not go with kind = "{table.kind}"')
    weights = _weights(table, key, scope)
    boxes_key = f"{key}.boxes"
    if table.boxes is not None and all(scope.is_empty(box, boxes_key) for box in table.boxes):
        raise InputError(
            f"{boxes_key}: the box {table.boxes[0]} is empty, and the output has no other that is "
            f"not; its form is {scope.box_form}"
        )
    request = OutputRequest(
        table.name, table.kind, weights, boxes=scope.boxes(table.boxes, f"{key}.boxes")
    )
    if table.kind == "point":
        if len(at := table.at or []) != len(scope.axes):
            raise InputError(f"{key}.at: give {len(scope.axes)} coordinate(s)")
        what = f"the point {at}"
        return replace(
            request, at=[scope.position(a, x, f"{key}.at", what) for a, x in enumerate(at)]
        )
    if table.kind == "current":
        return replace(
            request, plane=_plane(table, f"{key}.plane", scope, counts), sense=table.sense or "net"
        )
    if table.side is not None:
        return replace(request, side=Side.named(table.side))
    if table.region is not None:
        with blaming(f"{key}.region"):
            return replace(request, support=region_mask(table.region))
    return replace(request, support=scope.inside(table.boxes, f"{key}.boxes"))
