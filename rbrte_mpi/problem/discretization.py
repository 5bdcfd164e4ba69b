"""A problem's mesh and directions with all their counts, as a problem file would state them.

Without an accuracy they are those of the file. With one, `least_discretization` fills in what the
file leaves out, and the package `accuracy` refines that.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from rbrte_mpi.arrays import AXES
from rbrte_mpi.errors import InputError, blaming
from rbrte_mpi.problem.expressions.evaluation import tabulate
from rbrte_mpi.problem.expressions.parser import parse
from rbrte_mpi.problem.expressions.tree import Expression
from rbrte_mpi.problem.parameters import ParameterBox
from rbrte_mpi.problem.schema import AnglesTable, MeshTable, ProblemFile
from rbrte_mpi.problem.scope import Scope
from rbrte_mpi.problem.stretching import MovingAxis

# The fewest directions that are tried: polar in a slab, and else polar and azimuthal.
_LEAST_POLAR = {1: 8, 2: 4, 3: 8}
_LEAST_AZIMUTHAL = 16
# The most mesh lines that are added along an axis for the edges of regions, by the dimension.
# Thousands of scattered boxes would else make a mesh that no machine holds.
MOST_EDGES = {1: 20_000, 2: 250, 3: 50}
# An edge this near to a break point, as a share of the domain's length, is that break point.
_SAME_PLACE = 1e-11


@dataclass(frozen=True)
class Discretization:
    """The tables [mesh] and [angles], with no count left out."""

    mesh: MeshTable
    angles: AnglesTable

    @classmethod
    def from_dict(cls, tables: dict[str, Any]) -> "Discretization":
        return cls(MeshTable(**tables["mesh"]), AnglesTable(**tables["angles"]))

    def to_dict(self) -> dict[str, Any]:
        return {
            "mesh": self.mesh.model_dump(exclude_none=True),
            "angles": self.angles.model_dump(exclude_none=True),
        }


def rounded_up(count: float, multiple: int) -> int:
    return multiple * math.ceil(count / multiple)


def carrying(angles: AnglesTable, order: int) -> AnglesTable:
    """These directions with this order of scattering, and more of them if the order needs that.

    The counts are rounded up, so that no direction runs along a side.
    """
    changes = {"order": order, "polar": rounded_up(max(angles.polar_count, order + 1), 2)}
    if angles.azimuthal is not None:
        needed = angles.azimuths_per_order * (order + 1)
        changes["azimuthal"] = rounded_up(max(angles.azimuthal, needed), 4)
    return angles.model_copy(update=changes)


def least_discretization(file: ProblemFile, box: ParameterBox) -> Discretization:
    """The coarsest one that a problem with an accuracy allows.

    The edges of its boxes and the planes of its outputs are break points of that mesh.
    """
    scope = Scope(box, file.mesh, groups=1)
    mesh_keys: dict[str, Any] = {}
    for index, axis in enumerate(scope.axes):
        breaks = _with_edges(file, axis, index, box)
        mesh_keys[axis.name] = [as_stated(point) for point in breaks.values()]
        mesh_keys[f"n{axis.name}"] = _least_counts(file.mesh, axis, list(breaks))
    mesh = file.mesh.model_copy(update=mesh_keys)
    if any(isinstance(point, str) for axis in scope.axes for point in mesh_keys[axis.name]):
        with blaming("with an accuracy, the edges of all boxes and outputs are break points"):
            Scope(box, mesh, groups=1)  # It refuses break points that cross.
    return Discretization(mesh, _least_angles(file.angles, len(scope.axes)))


def as_stated(point: Expression) -> float | str:
    """A break point as a problem file has it."""
    return point.value if point.is_number else point.text


def _least_angles(stated: AnglesTable, dimension: int) -> AnglesTable:
    changes: dict[str, Any] = {"polar": max(stated.polar or 0, _LEAST_POLAR[dimension])}
    if dimension == 1:
        changes["rule"] = "double-gauss"  # It converges far faster at the sides.
    else:
        changes["azimuthal"] = max(stated.azimuthal or 0, _LEAST_AZIMUTHAL)
    angles = carrying(stated.model_copy(update=changes), stated.order or 0)
    return angles.model_copy(update={"order": stated.order})


def _box_ends(tables: list[Any], axis: int) -> Iterator[float | str]:
    for table in tables:
        for stated_box in table.boxes or ():
            yield from stated_box[2 * axis : 2 * axis + 2]


def _output_places(file: ProblemFile, axis: int) -> Iterator[float | str]:
    yield from _box_ends(file.output, axis)
    for output in file.output:
        if output.plane is not None and AXES[axis] in output.plane:
            yield output.plane[AXES[axis]]


def _parsed(values: Iterator[float | str], box: ParameterBox) -> list[Expression]:
    """The distinct expressions. A faulty one is left for the key that holds it to report."""
    places = []
    for value in dict.fromkeys(values):
        try:
            places.append(parse(str(value), box.names))
        except InputError:
            continue
    return places


def _with_edges(
    file: ProblemFile, axis: MovingAxis, index: int, box: ParameterBox
) -> dict[float, Expression]:
    """An axis's break points with the edges among them, by their rising reference coordinates."""
    region_edges = _parsed(_box_ends(file.region, index), box)
    dimension = sum(1 for name in AXES if getattr(file.mesh, name))
    if len(region_edges) > MOST_EDGES[dimension]:
        region_edges = [edge for edge in region_edges if edge.names]
    places = region_edges + _parsed(_output_places(file, index), box)
    # A point needs a mesh line only to move with the mesh.
    points = _parsed((x for output in file.output for x in (output.at or [])[index:][:1]), box)
    if axis.moves or any(place.names for place in places + points):
        places += points

    breaks = dict(zip(axis.breaks, axis.stated, strict=True))
    low, high = axis.breaks[0], axis.breaks[-1]
    coordinates = tabulate(places, box.names, box.centre[None])[0].tolist() if places else []
    for coordinate, place in zip(coordinates, places, strict=True):
        distance = np.abs(np.fromiter(breaks, float) - coordinate).min()
        if low < coordinate < high and distance > _SAME_PLACE * (high - low):
            breaks[coordinate] = place
    return dict(sorted(breaks.items()))


def _least_counts(mesh: MeshTable, axis: MovingAxis, breaks: list[float]) -> list[int]:
    """For each interval between the `breaks`, enough cells that none is wider than was stated."""
    stated = axis.cell_counts(getattr(mesh, f"n{axis.name}") or [1])
    widths = np.diff(axis.breaks) / stated
    counts = []
    for start, end in itertools.pairwise(breaks):
        interval = np.searchsorted(axis.breaks, start, side="right") - 1
        # Round-off must not add a cell where the edge is a line of the stated mesh.
        counts.append(max(1, math.ceil((end - start) / widths[interval] - 1e-9)))
    return counts
