"""The break points along one axis of the mesh, which may depend on the parameters.

An *interval* lies between two neighbouring break points. If they depend on the parameters, it is
a stretched copy of its *reference* interval, which is the one at the centre of the ranges:

    x = (its true start) + stretch · (reference coordinate − its reference start).

All fields are rewritten in the reference coordinate, so one mesh serves every parameter value, and
the stretches become factors of the θ's.

An interval of no thickness is left out here, so nothing else ever sees one.
"""

import itertools
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import InputError
from rbrte_mpi.problem.expressions import tree as ex
from rbrte_mpi.problem.expressions.cancelling import cancelled
from rbrte_mpi.problem.expressions.derivative import derivative
from rbrte_mpi.problem.expressions.evaluation import tabulate
from rbrte_mpi.problem.expressions.intervals import find_lowest
from rbrte_mpi.problem.expressions.tree import ONE, Expression, build, multiply, number, substitute
from rbrte_mpi.problem.limits import COORDINATE_ROUND_OFF, digits_to_tell_apart
from rbrte_mpi.problem.parameters import ParameterBox

# Places that move are taken as one if they stay this close, relative to the domain's length. It
# allows for round-off in evaluating two different expressions for the same place.
_SAME_PLACE = 1e-11

# A length is a difference of two coordinates, and is rounded by some machine epsilons of those.
_STRETCH_ROUND_OFF = 1e-14

# Counts for `ParameterBox.probes`. More of them find narrower faults, and slow the loading down.
_PROBES_OF_A_PLACE = 64
_PROBES_OF_THE_MESH = 1024

# They narrow the point at which two break points meet to 2⁻⁵⁰ of the range, which is round-off.
_BISECTIONS = 50


# A name that no user can write. It stands for the reference coordinate while the true one is still
# in an expression.
_REFERENCE = ex.name("reference coordinate")


class _Edge(NamedTuple):
    """Where a comparison changes along an axis, as `x < 5 + t` does at 5 + t."""

    place: Expression
    slope: float  # Of its left side minus its right side, along that axis.


def _probes_beyond_ranges(box: ParameterBox) -> Floats:
    """The box's probes, and as many points again that are scattered around and outside it."""
    inside = box.probes(_PROBES_OF_A_PLACE)
    reach = np.maximum(np.abs(inside), box.width)
    reach[reach == 0] = 1.0
    shifts = np.random.default_rng(0).uniform(-1, 1, inside.shape)
    return np.vstack([inside, inside + reach * shifts])


def coincide(start: Expression, end: Expression, box: ParameterBox, extent: float) -> bool:
    """Whether two coordinates are the same but for round-off, whatever the parameters are.

    A solve may lie outside the ranges. So 5 and 5 + t do not coincide, even if t's range is [0, 0].

    An `end` above `start` is judged by their own magnitude, as a graded mesh may start with a very
    thin layer at 0. An `end` below `start` cannot be meant, so it may also be off by the round-off
    of `extent`, the largest coordinate of the axis.
    """
    if start == end:
        return True
    if start.is_number and end.is_number:
        values = np.array([[start.value, end.value]])
    else:
        values = tabulate([start, end], box.names, _probes_beyond_ranges(box))
        values = values[np.isfinite(values).all(axis=1)]
    lengths = values[:, 1] - values[:, 0]
    magnitudes = np.abs(values).max(axis=1)
    is_not_above = lengths <= COORDINATE_ROUND_OFF * magnitudes
    is_not_below = lengths >= -COORDINATE_ROUND_OFF * np.maximum(magnitudes, extent)
    return len(values) > 0 and bool((is_not_above & is_not_below).all())


def _out_of_order(start: float, end: float) -> str:
    """The message for two neighbouring break points that do not increase."""
    digits = digits_to_tell_apart(start, end)
    return f"the break points must increase, but {start:.{digits}g} is followed by {end:.{digits}g}"


class MovingAxis:
    """One axis of the mesh, without its intervals of no thickness.

    Attributes:
        name: "x", "y" or "z".
        stated: The break points that remain, as expressions in the parameters.
        breaks: Their values on the reference mesh.
        stretches: For each interval, its true length over its reference length.
        moves: Whether any break point depends on the parameters.
        extent: The largest magnitude of a reference coordinate, which scales round-off.
    """

    def __init__(self, name: str, stated: list[Expression], box: ParameterBox) -> None:
        self.name = name
        self._box = box
        at_centre = tabulate(stated, box.names, box.centre[None])[0]
        self.extent = float(np.abs(at_centre[np.isfinite(at_centre)]).max(initial=0))

        # Of several break points that coincide, the first stands for all.
        self.stated = [stated[0]]
        self._kept_intervals: list[int] = []  # Their indices among those that the user stated.
        self._stand_ins: dict[Expression, Expression] = {}  # For the break points left out.
        for interval, end in enumerate(stated[1:]):
            start = self.stated[-1]
            if coincide(start, end, box, self.extent):
                self._stand_ins[end] = start
            else:
                self.stated.append(end)
                self._kept_intervals.append(interval)
        if not self._kept_intervals:
            raise InputError(f"the domain has no extent, as all its break points are {stated[0]}")

        self.moves = any(point.names for point in self.stated)
        self.breaks: list[float] = self._at(box.centre[None])[0].tolist()
        lengths = [ex.subtract(end, start) for start, end in itertools.pairwise(self.stated)]
        self._require_increasing(lengths)
        self.stretches = self._stretches(lengths)

    def _stretches(self, lengths: list[Expression]) -> list[Expression]:
        """Each interval's stretch. Neighbours that stretch alike get the very same expression.

        A layer that is graded has many intervals. Round-off would give each a θ of its own, so all
        take that of the longest.
        """
        reference_lengths = np.diff(self.breaks)
        stretches = [
            multiply(number(1 / reference_length), length) if length.names else ONE
            for length, reference_length in zip(lengths, reference_lengths, strict=True)
        ]
        if not self.moves:
            return stretches
        values = tabulate(stretches, self._box.names, _probes_beyond_ranges(self._box))
        round_off = _STRETCH_ROUND_OFF * self.extent / reference_lengths
        with np.errstate(invalid="ignore"):  # A length may have no value beyond the ranges.
            allowed = (round_off[1:] + round_off[:-1]) * (1 + np.abs(values[:, 1:]))
            differs = (np.abs(np.diff(values, axis=1)) > allowed).any(axis=0)
        for run in np.split(np.arange(len(stretches)), 1 + np.flatnonzero(differs)):
            longest = run[reference_lengths[run].argmax()]
            for interval in run:
                stretches[interval] = stretches[longest]
        return stretches

    def cell_counts(self, stated_counts: list[int]) -> list[int]:
        """The cells in each interval that remains, from one count, or one for each stated one."""
        if len(stated_counts) == 1:
            return stated_counts * len(self._kept_intervals)
        return [stated_counts[interval] for interval in self._kept_intervals]

    def has_empty_layer_at(self, place: Expression) -> bool:
        """Whether the user repeated this break point."""
        return place in self._stand_ins or place in self._stand_ins.values()

    def _at(self, points: Floats) -> Floats:
        """The true break points at (n, parameters) points, as (n, break points)."""
        return tabulate(self.stated, self._box.names, points)

    @cached_property
    def _probes(self) -> Floats:
        """The points, (count, parameters), at which a place is compared with the break points."""
        if not len(self._box):
            return self._box.centre[None]
        return self._box.probes(_PROBES_OF_A_PLACE)

    def _require_increasing(self, lengths: list[Expression]) -> None:
        """Raise unless each interval has a positive length over the whole ranges."""
        for interval, length in enumerate(lengths):
            if length.is_number and length.value <= 0:
                raise InputError(_out_of_order(*self.breaks[interval : interval + 2]))
        if not self.moves:
            return

        # Any sample misses two break points that only touch. Interval arithmetic closes in on such
        # a point without quite reaching it, so a length that is nearly zero there counts as zero.
        box = self._box
        probes = box.probes(_PROBES_OF_THE_MESH)
        narrowest = [
            find_lowest(length, box.names, box.lower, box.upper)
            for length in lengths
            if length.names
        ]
        points = np.vstack([probes, *narrowest])
        least_lengths = np.zeros(len(points))
        least_lengths[len(probes) :] = _SAME_PLACE * np.ptp(self.breaks)
        is_apart = np.diff(self._at(points)) > least_lengths[:, None]  # (points, intervals)
        if is_apart.all():
            return

        row, interval = np.argwhere(~is_apart)[0]
        meeting = points[row]
        if is_apart[:, interval].any():
            apart = points[is_apart[:, interval].argmax()]
            meeting = self._meeting_point(interval, apart, meeting)
        start, end = self.stated[interval : interval + 2]
        # Rounding lets a bisection that ends at 1e-16 print as 0.
        raise InputError(
            f"the break points {start} and {end} meet or cross at "
            f"{box.describe(meeting.round(12) + 0.0)}; they must increase over the whole ranges, "
            "as the cells between them cannot shrink to nothing. End the range where the layer is "
            "thin but still there. For no layer at all, write its thickness as the number 0"
        )

    def _meeting_point(self, interval: int, apart: Floats, crossed: Floats) -> Floats:
        """Bisect between two parameter points for the one at which an interval vanishes."""
        for _ in range(_BISECTIONS):
            middle = (apart + crossed) / 2
            if np.diff(self._at(middle[None]))[0, interval] > 0:
                apart = middle
            else:
                crossed = middle
        return crossed

    def breaks_at(self, point: Floats) -> list[float]:
        """The true break points. Raises if they do not increase, as may be outside the ranges."""
        breaks = self._at(point[None])[0]
        increases = np.diff(breaks) > 0
        if not increases.all():
            interval = int(increases.argmin())
            raise InputError(f"mesh.{self.name}: {_out_of_order(*breaks[interval : interval + 2])}")
        return breaks.tolist()

    def position(self, place: Expression) -> float | None:
        """The reference coordinate of a place that moves with the mesh; None if it slides.

        A place moves with the mesh if it keeps its fraction of one interval. One that is always
        outside the domain gets its value at the centre, for the caller to refuse.
        """
        place = self._stand_ins.get(place, place)
        if not self.moves and place.is_number:
            return place.value

        # The first probe is the centre of the ranges, where the mesh is the reference mesh.
        places = tabulate([place], self._box.names, self._probes)[:, 0]
        reference = float(places[0])
        true_breaks = self._at(self._probes)
        tolerance = _SAME_PLACE * np.ptp(self.breaks)
        is_below = places < true_breaks[:, 0] - tolerance
        is_above = places > true_breaks[:, -1] + tolerance
        if is_below.all() or is_above.all():
            return reference

        nearest_break = self.breaks[np.abs(np.array(self.breaks) - reference).argmin()]
        if abs(nearest_break - reference) <= tolerance:
            reference = nearest_break
        carried_along = [np.interp(reference, self.breaks, row) for row in true_breaks]
        if np.abs(carried_along - places).max() <= tolerance:
            return reference
        return None

    def advice(self, place: Expression) -> str:
        """What the user can do about a place that does not move with the mesh."""
        offsets = self._at(self._probes) - tabulate([place], self._box.names, self._probes)
        crosses = (offsets.min(axis=0) < 0) & (offsets.max(axis=0) > 0)
        if crosses.any():
            # It cannot be made a break point, since break points must keep their order.
            crossing = self.stated[crosses.argmax()]
            return (
                f"{self.name} = {place} is crossed by the break point {crossing} as the "
                "parameters change. Write it in terms of the break points"
            )
        return (
            f"{self.name} = {place} slides through the cells as the parameters change. Add the "
            f'break point "{place}" to mesh.{self.name}, with a count in mesh.n{self.name}'
        )

    def _edge(self, node: Expression) -> _Edge | None:
        """The edge of a comparison that has the form slope · x + f(parameters), with x this axis.

        None for any other expression.
        """
        if node.operation not in ex.COMPARISONS:
            return None
        if node.names.difference(self._box.names) != {self.name}:
            return None
        difference = ex.subtract(*node.operands)
        slope = derivative(difference, self.name)
        if not slope.is_number or slope.value == 0:
            return None
        # A jump does not show in the derivative.
        if difference.comparison_count or any(
            part.operation in ("floor", "sign") for part in difference.walk()
        ):
            return None
        at_origin = substitute(difference, {self.name: 0})
        place = multiply(number(-1 / slope.value), at_origin)
        # `add` multiplies the factor into the sum, so that the place prints as 5 + t.
        return _Edge(ex.add(place), slope.value)

    def sliding_edges(self, expression: Expression) -> list[Expression]:
        """The places of a field's edges across this axis that do not move with the mesh."""
        if not self.moves and expression.names.isdisjoint(self._box.names):
            return []
        places = []
        for node in expression.walk():
            edge = self._edge(node)
            if edge is not None and self.position(edge.place) is None:
                places.append(edge.place)
        return places

    def pulled_back(self, expression: Expression) -> Expression:
        """The same field in the reference coordinate, which keeps the axis's name.

        Edges that move with the mesh are rewritten first, and so lose their parameters exactly.
        Whatever else depends on the coordinate is then mapped interval by interval.
        """
        if not self.moves or self.name not in expression.names:
            return expression
        expression = self._with_fixed_edges(expression)
        if self.name in expression.names:
            expression = self._mapped_by_interval(expression)
        return substitute(expression, {_REFERENCE.text: ex.name(self.name)})

    def _with_fixed_edges(self, node: Expression) -> Expression:
        """With each edge that moves with the mesh as a comparison of `_REFERENCE` and a number."""
        edge = self._edge(node)
        position = None if edge is None else self.position(edge.place)
        if edge is not None and position is not None:
            if edge.slope > 0:
                return build(node.operation, _REFERENCE, number(position))
            return build(node.operation, number(position), _REFERENCE)
        if not node.comparison_count:
            return node
        operands = [self._with_fixed_edges(operand) for operand in node.operands]
        return build(node.operation, *operands)

    def _mapped_by_interval(self, expression: Expression) -> Expression:
        """A `where` over the intervals, with the true coordinate written in `_REFERENCE` in each.

        `cancelled` then frees a profile that stretches with its layer, such as exp(−(x − 5) / t),
        of its parameters.
        """
        centre = self._box.named(self._box.centre)
        last = len(self.stretches) - 1
        operands = []
        for interval, stretch in enumerate(self.stretches):
            low, high = self.breaks[interval : interval + 2]
            depth = multiply(stretch, ex.subtract(_REFERENCE, number(low)))
            true_coordinate = ex.add(self.stated[interval], depth)
            if interval < last:  # The last is what `where` takes otherwise.
                operands.append(build("<=", _REFERENCE, number(high)))
            mapped = substitute(expression, {self.name: true_coordinate})
            operands.append(cancelled(mapped, centre))
        return build("where", *operands)
