"""Mesh break points that depend on the parameters.

Each block between them is then a stretched copy of its *reference* block, which is the one at the
centre of the ranges. All fields are rewritten in the coordinates of the reference mesh.
"""

import itertools
from collections.abc import Callable
from functools import cached_property

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import InputError
from rbrte_mpi.problem.expressions import tree as ex
from rbrte_mpi.problem.expressions.cancelling import cancelled
from rbrte_mpi.problem.expressions.derivative import derivative
from rbrte_mpi.problem.expressions.evaluation import tabulate
from rbrte_mpi.problem.expressions.intervals import find_lowest
from rbrte_mpi.problem.expressions.tree import ONE, Expression, build, multiply, number, substitute
from rbrte_mpi.problem.parameters import ParameterBox

_SLACK = 1e-11  # Of the domain's length.


def _rebuilt(node: Expression, change: Callable[[Expression], Expression | None]) -> Expression:
    if (changed := change(node)) is not None:
        return changed
    if not node.tests:
        return node
    return build(node.operation, *(_rebuilt(operand, change) for operand in node.operands))


class MovingAxis:
    """`breaks` are those of the reference mesh. `stretches` are each block's length over those."""

    def __init__(self, name: str, stated: list[Expression], box: ParameterBox) -> None:
        self.name, self.stated, self._box = name, stated, box
        self.moves = any(x.names for x in stated)
        self.breaks: list[float] = self._at(box.centre[None])[0].tolist()
        lengths = [ex.subtract(b, a) for a, b in itertools.pairwise(stated)]
        self._require_apart(lengths)
        self.stretches = [
            multiply(number(1 / size), length) if length.names else ONE
            for length, size in zip(lengths, np.diff(self.breaks), strict=True)
        ]

    def _at(self, points: Floats) -> Floats:
        return tabulate(self.stated, self._box.names, points)

    @cached_property
    def _probes(self) -> Floats:
        return self._box.probes(64) if len(self._box) else self._box.centre[None]

    def _require_apart(self, lengths: list[Expression]) -> None:
        if not self.moves:
            if not (np.diff(self.breaks) > 0).all():
                raise InputError("the break points must increase")
            return
        box = self._box
        # Two that only touch are missed by any sample.
        narrow = [find_lowest(x, box.names, box.lower, box.upper) for x in lengths if x.names]
        points = np.vstack([probes := box.probes(1024), *narrow])
        least = _SLACK * np.ptp(self.breaks) * (np.arange(len(points)) >= len(probes))
        is_apart = np.diff(self._at(points)) > least[:, None]
        for row, block in np.argwhere(~is_apart)[:1]:
            good, bad = points[is_apart[:, block].argmax()], points[row]
            for _ in range(50 * is_apart[:, block].any()):
                middle = (good + bad) / 2
                is_good = np.diff(self._at(middle[None]))[0, block] > 0
                good, bad = (middle, bad) if is_good else (good, middle)
            low, high = self.stated[block : block + 2]
            raise InputError(
                f"the break points {low} and {high} meet or cross at "
                f"{self._box.describe(bad.round(12))}; they must increase over the whole ranges"
            )

    def breaks_at(self, point: Floats) -> list[float]:
        breaks = self._at(point[None])[0]
        if not (np.diff(breaks) > 0).all():
            raise InputError(f"mesh.{self.name}: the break points must increase, but are {breaks}")
        return breaks.tolist()

    def position(self, place: Expression) -> float | None:
        """The reference coordinate of a place that moves with the mesh; None if it slides."""
        if not self.moves and place.is_number:
            return place.value
        places = tabulate([place], self._box.names, self._probes)[:, 0]
        breaks = self._at(self._probes)
        slack = _SLACK * np.ptp(self.breaks)
        for outside in (places < breaks[:, 0] - slack, places > breaks[:, -1] + slack):
            if outside.all():
                return float(places[0])
        nearest = self.breaks[np.abs(np.array(self.breaks) - places[0]).argmin()]
        reference = nearest if abs(nearest - places[0]) <= slack else float(places[0])
        moved = [np.interp(reference, self.breaks, row) for row in breaks]
        return reference if np.abs(moved - places).max() <= slack else None

    def advice(self, place: Expression) -> str:
        offsets = self._at(self._probes) - tabulate([place], self._box.names, self._probes)
        for index in np.flatnonzero((offsets.min(axis=0) < 0) & (offsets.max(axis=0) > 0))[:1]:
            return (
                f"{self.name} = {place} is crossed by the break point {self.stated[index]} as the "
                "parameters change. Write it in terms of the break points"
            )
        return (
            f"{self.name} = {place} slides through the cells as the parameters change. Add the "
            f'break point "{place}" to mesh.{self.name}, with a count in mesh.n{self.name}'
        )

    def _edge(self, node: Expression) -> tuple[Expression, float] | None:
        """Where a comparison changes along this axis, and its slope there, if that is plain."""
        if node.operation not in ex.COMPARISONS or node.names.difference(self._box.names) != {
            self.name
        }:
            return None
        difference = ex.subtract(*node.operands)
        if (
            not (slope := derivative(difference, self.name)).is_number
            or not slope.value
            or difference.tests
        ):
            return None
        if any(x.operation in ("floor", "sign") for x in difference.walk()):
            return None
        place = multiply(number(-1 / slope.value), substitute(difference, {self.name: 0}))
        return ex.add(place), slope.value

    def sliding_edges(self, expression: Expression) -> list[Expression]:
        if not self.moves and expression.names.isdisjoint(self._box.names):
            return []
        edges = filter(None, map(self._edge, expression.walk()))
        return [place for place, _ in edges if self.position(place) is None]

    def pulled_back(self, expression: Expression) -> Expression:
        """The same field in the reference coordinate."""
        if not self.moves or self.name not in expression.names:
            return expression
        reference = ex.name("reference coordinate")

        def fixed(node: Expression) -> Expression | None:
            if (edge := self._edge(node)) is None or (place := self.position(edge[0])) is None:
                return None
            operands = (reference, number(place))[:: 1 if edge[1] > 0 else -1]
            return build(node.operation, *operands)

        expression, cases = _rebuilt(expression, fixed), []
        centre = self._box.named(self._box.centre)
        if self.name in expression.names:
            blocks = zip(self.stated, self.stretches, self.breaks, self.breaks[1:], strict=False)
            for start, stretch, low, high in blocks:
                place = ex.add(start, multiply(stretch, ex.subtract(reference, number(low))))
                cases += [
                    build("<=", reference, number(high)),
                    cancelled(substitute(expression, {self.name: place}), centre),
                ]
            expression = build("where", *cases[:-2], cases[-1])
        return substitute(expression, {reference.text: ex.name(self.name)})
