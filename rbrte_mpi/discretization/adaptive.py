"""A cubature for the boxes in which a field is not smooth.

Boxes are halved until the field is smooth in them, but for one gently curved edge. The rule then
runs axis by axis, and cuts each line where it meets that edge, after R. I. Saye, "High-order
quadrature methods for implicitly defined surfaces and volumes in hyperrectangles".
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rbrte_mpi.arrays import Floats, Integers
from rbrte_mpi.discretization import basis
from rbrte_mpi.problem.expressions.derivative import derivative
from rbrte_mpi.problem.expressions.evaluation import evaluate
from rbrte_mpi.problem.expressions.intervals import Box, enclose, inside, magnitudes
from rbrte_mpi.problem.expressions.roughness import Surveyor
from rbrte_mpi.problem.expressions.tree import Expression

_LEVELS = 40
_CORNER_LEVELS = 16  # For boxes in which edges meet.
_MOST_BOXES = 20_000  # Added at one level.
_MOST_CORNERS = 2000  # Beyond it, the edges run side by side and do not meet.
_SEGMENTS = np.linspace(0, 1, 9)  # Of a line; each may hold one crossing of each edge.
_BISECTIONS = 18


@dataclass(frozen=True)
class Boxes:
    lows: Floats  # (boxes, axes)
    highs: Floats

    def __len__(self) -> int:
        return len(self.lows)

    def __getitem__(self, chosen: Any) -> "Boxes":
        return Boxes(self.lows[chosen], self.highs[chosen])

    def intervals(self, names: Sequence[str]) -> Box:
        return dict(zip(names, map(inside, self.lows.T, self.highs.T), strict=True))

    def halved(self, axes: Integers) -> tuple["Boxes", Integers]:
        """Each box, along the axes whose bits are set for it; and each half's parent."""
        parents = np.arange(len(self))
        lows, highs = self.lows, self.highs
        for axis in range(lows.shape[1]):
            split = (axes >> axis & 1).astype(bool)
            upper_lows, lower_highs = lows[split], highs.copy()
            upper_lows[:, axis] = (lows[split, axis] + highs[split, axis]) / 2
            lower_highs[split, axis] = upper_lows[:, axis]
            lows, highs = np.vstack([lows, upper_lows]), np.vstack([lower_highs, highs[split]])
            axes = np.append(axes, axes[split])
            parents = np.append(parents, parents[split])
        return Boxes(lows, highs), parents


@dataclass(frozen=True)
class Inspection:
    rough_axes: Integers
    edge_counts: Integers
    edge_axes: Integers
    across: Integers
    error_bounds: Floats

    @property
    def crossing_axes(self) -> Integers:
        return np.where(self.edge_counts > 0, np.maximum(self.across, 0), -1)

    @property
    def unresolved_axes(self) -> Integers:
        is_unclear = (self.edge_counts > 0) & (self.across < 0)
        return self.rough_axes | np.where(is_unclear, self.edge_axes, 0)


class Refinement:
    def __init__(self, surveyor: Surveyor, curves: list[Expression], names: Sequence[str]) -> None:
        self._surveyor, self.curves, self._names = surveyor, curves, names
        self._slopes = [[derivative(curve, name) for name in names] for curve in curves]

    def _inspect_edges(self, boxes: Boxes) -> tuple[Integers, Integers, Integers]:
        """How many edges each box may hold, an axis across them or else -1, and their axes."""
        intervals, widths = boxes.intervals(self._names), (boxes.highs - boxes.lows).T
        counts, bits = np.zeros((2, len(boxes)), int)
        steepness = np.ones(widths.shape)
        for curve, slopes in zip(self.curves, self._slopes, strict=True):
            low, high = enclose(curve, intervals)
            if not (is_near := (low < 0) & (high > 0)).any():
                continue
            counts += is_near
            bits |= is_near * sum(1 << self._names.index(name) for name in curve.names)
            ranges = [magnitudes(enclose(slope, intervals)) for slope in slopes]
            with np.errstate(all="ignore"):
                least, largest = (
                    [r[k] * w for r, w in zip(ranges, widths, strict=True)] for k in (0, 1)
                )
                ratios = np.nan_to_num(least / np.max(largest, axis=0))
            steepness = np.where(is_near, np.minimum(steepness, ratios), steepness)
        return counts, np.where(steepness.max(axis=0) >= 0.5, steepness.argmax(axis=0), -1), bits

    def inspect(self, boxes: Boxes) -> Inspection:
        survey = self._surveyor.survey(boxes.intervals(self._names))
        counts, across, bits = self._inspect_edges(boxes)
        counts = counts * survey.has_edge
        spread = survey.bounds[1] - survey.bounds[0]
        return Inspection(
            np.broadcast_to(survey.rough_axes, len(boxes)),
            counts,
            bits,
            across,
            spread * (boxes.highs - boxes.lows).prod(axis=1),
        )

    def leaves(self, boxes: Boxes) -> Iterator[tuple[Boxes, Integers, Any]]:
        """Boxes that fill the given ones, the axis across each one's edge, and the unresolved."""
        room = _MOST_BOXES + 2 * len(boxes) * 2 ** len(self._names)
        for level in itertools.count():
            found = self.inspect(boxes)
            is_corner = found.edge_counts > 1
            follows_corners = level < _CORNER_LEVELS and is_corner.sum() <= _MOST_CORNERS
            is_unclear = (found.edge_counts == 1) & (found.across < 0)
            axes = found.rough_axes | found.edge_axes * (is_unclear | (is_corner & follows_corners))
            if level == _LEVELS or np.count_nonzero(axes) * 2 ** len(self._names) > room:
                axes = 0 * axes
            done = axes == 0
            yield boxes[done], found.crossing_axes[done], found.unresolved_axes[done] > 0
            if not axes.any():
                return
            boxes = boxes[axes > 0].halved(axes[axes > 0])[0]


def _crossings(
    curve: Expression, place: dict[str, Floats], name: str, low: Floats, high: Floats
) -> tuple[Integers, Floats]:
    """The lines from `low` to `high` along `name` on which the curve changes sign, and where."""
    marks = low[:, None] + (high - low)[:, None] * _SEGMENTS
    values = evaluate(curve, {n: x[:, None] for n, x in place.items()} | {name: marks})
    line, segment = np.nonzero(np.diff(np.broadcast_to(values, marks.shape) > 0))
    if not len(line):
        return line, low[:0]
    place = {n: x[line] for n, x in place.items()}
    left = marks[line, segment]
    right = marks[line, segment + 1]
    rises = values[line, segment + 1] > 0
    for _ in range(_BISECTIONS):
        middle = (left + right) / 2
        is_past = (evaluate(curve, place | {name: middle}) > 0) == rises
        left, right = np.where(is_past, left, middle), np.where(is_past, middle, right)
    before, after = (evaluate(curve, place | {name: end}) for end in (left, right))
    with np.errstate(all="ignore"):
        return line, left + (right - left) * np.nan_to_num(before / (before - after))


def cubature(
    boxes: Boxes, across: int, curves: Sequence[Expression], names: Sequence[str], order: int
) -> tuple[dict[str, Floats], Floats, Integers]:
    """Points, weights and each point's box. The axis `across` the curves is integrated first."""
    nodes, unit_weights = basis.gauss_rule(order)
    axes = sorted(range(len(names)), key=lambda axis: axis == across)
    place: dict[str, Floats] = {}
    weights, owner = np.ones(len(boxes)), np.arange(len(boxes))
    for stage, axis in enumerate(axes):
        name, inner = names[axis], axes[stage + 1 :]
        low, high = boxes.lows[owner, axis], boxes.highs[owner, axis]
        found: list[Any] = [(np.arange(len(low)), low), (np.arange(len(low)), high)]
        # The inner integrals bend where an edge leaves the box.
        for ends in itertools.product((boxes.lows, boxes.highs), repeat=len(inner)):
            corner = {names[a]: end[owner, a] for a, end in zip(inner, ends, strict=True)}
            found += [
                _crossings(curve, place | corner, name, low, high)
                for curve in curves
                if name in curve.names
            ]
        line, marks = map(np.concatenate, zip(*found, strict=True))
        ranking = np.lexsort((marks, line))
        line, marks = line[ranking], marks[ranking]
        piece = np.flatnonzero((np.diff(line) == 0) & (np.diff(marks) > 0))
        lengths, parent = np.diff(marks)[piece, None], np.repeat(line[piece], order)
        place = {n: x[parent] for n, x in place.items()}
        place[name] = (marks[piece, None] + lengths * nodes).ravel()
        weights, owner = weights[parent] * (lengths * unit_weights).ravel(), owner[parent]
    return place, weights, owner
