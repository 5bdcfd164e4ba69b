"""Mesh lines that a problem's data call for, before anything is solved.

The flux has a boundary layer about a mean free path thick at each side and at each interface, and
one of cosine / σ_t under a beam. If two meshes both miss such a layer they can agree and both be
wrong. So every comparison is with a mesh that is graded towards those places.

Nothing here is collective.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rbrte_mpi.accuracy.levels import NARROWEST, Level
from rbrte_mpi.arrays import Floats
from rbrte_mpi.discretization.mesh import Mesh
from rbrte_mpi.full_order.model import TransportModel
from rbrte_mpi.problem.discretization import MOST_EDGES
from rbrte_mpi.problem.expressions.edges import cut_at, find_edges
from rbrte_mpi.problem.expressions.tree import Expression, substitute
from rbrte_mpi.problem.problem import Problem
from rbrte_mpi.sides import Side

# A cell is split only if it is this many times wider than it should be, so that no sliver is left.
_OVERSIZE = 1.5
# In a deeper slab, the outputs may not care for the depths. The search adds cells if they do.
_MOST_CELLS_FOR_DECAY = 64


def _fields(problem: Problem) -> Iterator[Expression]:
    yield problem.owner
    yield from (reaction.field for reaction in problem.reactions)
    yield from (source.field for source in problem.fixed_sources)


def _edges_of(problem: Problem, fields: Iterator[Expression], point: Floats) -> list[Floats]:
    """For each axis, the reference coordinates inside the domain at which a field is not smooth."""
    limits = {axis.name: (axis.breaks[0], axis.breaks[-1]) for axis in problem.axes}
    velocities = {f"v{name}": (-1.0, 1.0) for name in limits}  # An inflow may depend on those.
    found: dict[str, list[float]] = {name: [] for name in limits}
    for field in dict.fromkeys(fields):
        edges = find_edges(substitute(field, problem.box.named(point)), limits | velocities)
        for name in limits:
            found[name] += edges.positions[name]
    return [cut_at(np.array(ends), found[name])[1:-1] for name, ends in limits.items()]


def interfaces(problem: Problem, point: Floats) -> list[Floats]:
    """For each axis, the planes across it at which cross sections or sources jump or bend.

    An axis with too many to give each a mesh line has none.
    """
    most = MOST_EDGES[len(problem.axes)]
    edges = _edges_of(problem, _fields(problem), point)
    return [positions if len(positions) <= most else positions[:0] for positions in edges]


def output_edges(problem: Problem, point: Floats) -> list[Floats]:
    """For each axis, the planes across it at which an output's volume, surface or plane lies."""
    edges = _edges_of(problem, (request.support for request in problem.requests), point)
    lines = Level.of(problem).lines
    for request in problem.requests:
        for axis in range(len(edges)):
            ends = [end for box in request.boxes for end in box[2 * axis : 2 * axis + 2]]
            edges[axis] = np.union1d(edges[axis], ends)
        if request.kind == "current":
            axis, line = request.plane
            edges[axis] = np.union1d(edges[axis], [lines[axis][line]])
    return edges


def with_lines(level: Level, positions: list[Floats]) -> Level:
    """The level with a mesh line at each of the positions, by axis."""
    lines = [cut_at(old, new.tolist()) for old, new in zip(level.lines, positions, strict=True)]
    return replace(level, lines=tuple(lines))


def graded_for_optics(
    level: Level, model: TransportModel, point: Floats, first: float, growth: float
) -> Level:
    """The level with layers of cells that grow away from each side and interface.

    The optical thickness of a cell is at most `first`, plus `growth` times its optical distance
    from the nearest such plane. Under a beam, `first` is multiplied by its cosine. The cross
    sections are those of `model` at the point, which may be on another mesh.
    """
    problem = model.problem
    planes = interfaces(problem, point)
    graded = []
    for axis, lines in enumerate(level.lines):
        depths = _optical_depths(model, point, axis)
        reference_lines = model.space.mesh.lines[axis]
        sides = [Side.of(axis, is_high=False), Side.of(axis, is_high=True)]
        layers = [(plane, first) for plane in planes[axis].tolist()]
        for side, end in zip(sides, (lines[0], lines[-1]), strict=True):
            if not problem.geometry.surfaces[side].is_mirror:
                layers.append((end, first * _least_cosine(model, point, side)))
        graded.append(_graded_axis(lines, reference_lines, depths, layers, growth))
    return replace(level, lines=tuple(graded))


def _optical_depths(model: TransportModel, point: Floats, axis: int) -> Floats:
    """The depth of each of the model's mesh lines, by the largest σ_t in each layer of cells."""
    medium = model.data(point).medium
    mesh = medium.space.mesh
    largest = np.max([medium.total(group).means for group in range(medium.space.groups)], axis=0)
    by_layer = np.moveaxis(mesh.on_grid(largest), axis, 0).reshape(mesh.shape[axis], -1).max(axis=1)
    return np.append(0, np.cumsum(by_layer.clip(min=0) * mesh.widths[axis]))


def resolving_decay(level: Level, model: TransportModel, point: Floats, lengths: float) -> Level:
    """A slab's level with no cell thicker than so many decay `lengths`, within a limit on cells.

    Deep in a medium the flux falls at diffusion's rate √(3 σ_r σ_tr), or at σ_t if that is less.
    The group that falls slowest carries the others along.
    """
    medium = model.data(point).medium
    rates = []
    for group in range(medium.space.groups):
        product = medium.removal(group).means * medium.transport(group).means
        rates.append(np.minimum(medium.total(group).means, np.sqrt(3 * product.clip(min=0))))
    known_depths = np.append(0, np.cumsum(np.min(rates, axis=0) * medium.space.mesh.widths[0]))
    thickest = max(lengths, known_depths[-1] / _MOST_CELLS_FOR_DECAY)

    (lines,) = level.lines
    thicknesses = np.diff(np.interp(lines, model.space.mesh.lines[0], known_depths))
    counts = np.maximum(1, np.round(thicknesses / thickest)).astype(int)
    return replace(level, lines=Mesh.graded([lines.tolist()], [counts.tolist()], 0).lines)


def _least_cosine(model: TransportModel, point: Floats, side: Side) -> float:
    """That of the beams that enter through a side, to its normal. Without any it is 1."""
    least = 1.0
    for source in model.problem.fixed_sources:
        if source.beam is not None and source.beam.side == side:
            direction = source.beam.direction
            (cosine,) = model.discrete_problem.values([direction.cosine], point)
            least = min(least, cosine * abs(direction.velocity[side.axis]))
    return least


def _graded_axis(
    lines: Floats,
    known_lines: Floats,
    known_depths: Floats,
    layers: list[tuple[float, float]],
    growth: float,
) -> Floats:
    """Split cells until each is as thin as the boundary `layers`, (plane, first thickness), ask."""
    if not layers:
        return lines
    planes, firsts = np.array(layers).T
    plane_depths = np.interp(planes, known_lines, known_depths)
    narrowest = NARROWEST * np.abs(lines).max()
    while True:
        depths = np.interp(lines, known_lines, known_depths)
        thicknesses = np.diff(depths)
        allowed = (firsts + growth * np.abs(depths[:, None] - plane_depths)).min(axis=1)
        at_start, at_end = allowed[:-1], allowed[1:]
        tighter = np.minimum(at_start, at_end)
        cells = np.flatnonzero(thicknesses > _OVERSIZE * tighter)
        shares = np.minimum(tighter[cells] / thicknesses[cells], 0.5)
        steps = np.maximum(shares * np.diff(lines)[cells], narrowest)
        has_room = np.diff(lines)[cells] > 2 * narrowest
        if not has_room.any():
            return lines
        # Two ends that ask alike are served together, which keeps a symmetric mesh symmetric.
        near_start = has_room & (at_start[cells] < _OVERSIZE * tighter[cells])
        near_end = has_room & (at_end[cells] < _OVERSIZE * tighter[cells])
        is_halved = near_start & near_end & (shares > 1 / 3)
        steps = np.where(is_halved, np.diff(lines)[cells] / 2, steps)
        added = [
            (lines[cells] + steps)[near_start],
            (lines[cells + 1] - steps)[near_end & ~is_halved],
        ]
        lines = np.union1d(lines, np.concatenate(added))


def without_steps(level: Level, ratio: float) -> Level:
    """The level with no cell more than about `ratio` times as wide as its neighbour.

    Around a small source the flux falls like a power of the distance, however thin the medium is.
    """
    smoothed = []
    for lines in level.lines:
        while True:
            widths = np.diff(lines)
            allowed = ratio * widths
            is_wide_after = np.append(False, widths[1:] > 2 * allowed[:-1])
            is_wide_before = np.append(widths[:-1] > 2 * allowed[1:], False)
            after = (lines[:-1] + np.roll(allowed, 1))[is_wide_after]
            before = (lines[1:] - np.roll(allowed, -1))[is_wide_before]
            if not len(after) and not len(before):
                break
            lines = np.union1d(lines, np.append(after, before))
        smoothed.append(lines)
    return replace(level, lines=tuple(smoothed))


def coarsened(level: Level, kept: list[Floats]) -> Level:
    """The level with every other mesh line, and with those nearest to the `kept` positions."""
    thinned = []
    for lines, positions in zip(level.lines, kept, strict=True):
        needed = {0, len(lines) - 1, *(int(np.abs(lines - x).argmin()) for x in positions)}
        numbers = [len(lines) - 1]
        for start, end in itertools.pairwise(sorted(needed)):
            numbers += range(start, end, 2)
        thinned.append(lines[sorted(numbers)])
    return replace(level, lines=tuple(thinned))
