"""Turn the values of a problem file into checked expressions, on the reference mesh.

A value is a number or the text of an expression. What it may depend on differs from key to key:
a *number* may use the parameters, a *field* also the coordinates, and a *position* is a number
that must move with the mesh. `Scope` knows the names and the mesh, and reads each kind.
"""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np

from rbrte_mpi.arrays import AXES, Floats
from rbrte_mpi.errors import InputError, blaming, warn
from rbrte_mpi.problem.expressions import tree as ex
from rbrte_mpi.problem.expressions.evaluation import tabulate
from rbrte_mpi.problem.expressions.parser import parse
from rbrte_mpi.problem.expressions.tree import ONE, ZERO, Expression, build, multiply, number
from rbrte_mpi.problem.limits import (
    COORDINATE_ROUND_OFF,
    ROUND_OFF,
    clipped,
    digits_to_tell_apart,
    is_within,
)
from rbrte_mpi.problem.parameters import ParameterBox
from rbrte_mpi.problem.schema import MeshTable
from rbrte_mpi.problem.stretching import MovingAxis, coincide

# A box as the file has it, [x0, x1, y0, y1, ...], in numbers and the texts of expressions.
StatedBox = list[Any]

# Of an interval of the mesh, and its inverse is the shortest. The fourth power of either still fits
# in a float, whose range ends near 1e308.
_LONGEST = 1e70

# The count for `ParameterBox.probes`, in checking a value's limits. A solve checks its own again.
_PROBES = 256

# No group's number is longer. Python refuses to convert a text of thousands of digits.
_MOST_GROUP_DIGITS = 8


class Scope:
    """Reads the values of one problem. Each method takes the `key` that its errors name.

    Attributes:
        box: The parameters and their ranges.
        groups: The number of energy groups.
        axes: One for each dimension, with its break points.
        coordinates: The names of those axes.
        advice: On the edges of fields that slide through the cells. Training gives it if it must
            interpolate them.
    """

    def __init__(self, box: ParameterBox, mesh: MeshTable, groups: int) -> None:
        self.box = box
        self.groups = groups
        self.coordinates = tuple(name for name in AXES if getattr(mesh, name))
        self.axes = [self._axis(name, getattr(mesh, name)) for name in self.coordinates]
        self.advice: list[str] = []

    def _axis(self, name: str, stated_breaks: list[float | str]) -> MovingAxis:
        key = f"mesh.{name}"
        breaks = [self.number(value, key) for value in stated_breaks]
        with blaming(key):
            axis = MovingAxis(name, breaks, self.box)
            for length in np.diff(axis.breaks):
                if not 1 / _LONGEST < length < _LONGEST:
                    raise InputError(
                        f"its lengths would overflow, as one is {length:g}; use another unit"
                    )
        return axis

    def number(self, value: float | str, key: str, names: Sequence[str] = ()) -> Expression:
        """An expression that may use the parameters and these further names, and no others."""
        if not isinstance(value, str):
            return number(value)
        with blaming(key):
            return parse(value, (*self.box.names, *names))

    def within(
        self, value: float | str, key: str, low: float, high: float, rule: str
    ) -> Expression:
        """A `number` that stays within limits over the ranges, but for round-off.

        A constant is clipped to the limits. An expression in the parameters is left as it is,
        since a `min` around it would cost its θ's their simple form.
        """
        expression = self.number(value, key)
        self.require_within(expression, key, low, high, rule)
        if expression.is_number:
            return number(clipped(expression.value, low, high))
        return expression

    def require_within(
        self, expression: Expression, key: str, low: float, high: float, rule: str
    ) -> None:
        """Raise if an expression passes a limit by more than round-off, anywhere in the ranges.

        `rule` states the limits in words, as in "must be from 0 to 1".
        """
        if expression.is_number:
            if not is_within(expression.value, low, high):
                digits = digits_to_tell_apart(expression.value, low, high)
                raise InputError(f"{key}: {rule}, but is {expression.value:.{digits}g}")
            return

        points = self.box.probes(_PROBES)
        values = tabulate([expression], self.box.names, points)[:, 0]
        is_allowed = is_within(values, low, high)
        if not is_allowed.all():
            row = is_allowed.argmin()
            digits = digits_to_tell_apart(values[row], low, high)
            place = self.box.describe(points[row], digits)
            raise InputError(f"{key}: {rule}, but is {values[row]:.{digits}g} at {place}")

    def field(self, value: float | str, key: str, names: Sequence[str] = ()) -> Expression:
        """A `number` that may use the coordinates too, rewritten on the reference mesh."""
        expression = self.number(value, key, (*self.coordinates, *names))
        if not expression.names:
            return expression
        for axis in self.axes:
            sliding_edges = axis.sliding_edges(expression)
            if sliding_edges:
                self.advice.append(f"{key}: {axis.advice(sliding_edges[0])}")
            expression = axis.pulled_back(expression)
        return expression

    def entries(self, value: Any, key: str) -> Iterator[tuple[int, Any, str]]:
        """The group (from 0), the value and the key of each entry of a value by group.

        That is a table by group number (from 1), a list with an entry for each group, or one value
        for all. A list's zeros are skipped, as a transfer matrix is mostly zeros.
        """
        if value is None:
            return
        if isinstance(value, dict):
            for label, entry in value.items():
                yield self._group_index(label, key), entry, f"{key}.{label}"
        elif isinstance(value, list):
            self._require_one_for_each_group(value, key)
            for group, entry in enumerate(value):
                if entry != 0:
                    yield group, entry, f"{key}[{group}]"
        else:
            for group in range(self.groups):
                yield group, value, key

    def _group_index(self, label: str, key: str) -> int:
        """The index from 0 of the group that a table's key counts from 1."""
        is_integer = label.isascii() and label.isdecimal() and len(label) <= _MOST_GROUP_DIGITS
        if not is_integer or not 1 <= int(label) <= self.groups:
            raise InputError(f"{key}: '{label}' is not a group from 1 to {self.groups}")
        return int(label) - 1

    def _require_one_for_each_group(self, values: list[Any], key: str) -> None:
        if len(values) == self.groups:
            return
        message = f"{key}: there are {len(values)} values for {self.groups} group(s)"
        if self.groups == 1:
            message += "; state their number in the key groups"
        raise InputError(message)

    def by_group(self, value: Any, key: str, names: Sequence[str] = ()) -> list[Expression]:
        """A `field` for each group, from a value in any form that `entries` takes."""
        fields = [ZERO] * self.groups
        read_field = cache(self.field)  # One value for all groups is parsed and advised on once.
        for group, entry, entry_key in self.entries(value, key):
            fields[group] = read_field(entry, entry_key, tuple(names))
        return fields

    def position(self, axis: int, value: float | str, key: str, what: str) -> float:
        """The reference coordinate of a place in the domain, which must move with the mesh.

        A place that round-off has put outside is moved onto the domain's edge. `what` names the
        thing that lies there, for messages.
        """
        mesh_axis = self.axes[axis]
        place = self.number(value, key)
        coordinate = mesh_axis.position(place)
        if coordinate is None:
            raise InputError(f"{key}: in {what}, {mesh_axis.advice(place)}")

        low, high = mesh_axis.breaks[0], mesh_axis.breaks[-1]
        # The second term counts in a small domain that lies far from the origin.
        allowance = max(ROUND_OFF * (high - low), COORDINATE_ROUND_OFF * mesh_axis.extent)
        if not low - allowance <= coordinate <= high + allowance:
            digits = digits_to_tell_apart(coordinate, low, high)
            ends = [
                f"{end.value:.{digits}g}" if end.is_number else end.text
                for end in (mesh_axis.stated[0], mesh_axis.stated[-1])
            ]
            raise InputError(
                f"{key}: in {mesh_axis.name}, {what} reaches outside the domain [{', '.join(ends)}]"
            )
        return clipped(coordinate, low, high)

    @property
    def box_form(self) -> str:
        """How a box is written, such as "[x0, x1, y0, y1]"."""
        ends = [f"{name}0, {name}1" for name in self.coordinates]
        return f"[{', '.join(ends)}]"

    def _box_ends(self, box: StatedBox, key: str) -> list[tuple[Expression, Expression]]:
        """The low and the high end of a box along each axis."""
        if len(box) != 2 * len(self.axes):
            raise InputError(f"{key}: the box {box} must have the form {self.box_form}")
        ends = [self.number(value, key) for value in box]
        return list(zip(ends[::2], ends[1::2], strict=True))

    def _flat_axes(self, box: StatedBox, key: str) -> list[int]:
        """The axes along which a box has no thickness. Raises if it runs backwards along one."""
        flat_axes = []
        for axis, (low, high) in enumerate(self._box_ends(box, key)):
            if coincide(low, high, self.box, self.axes[axis].extent):
                flat_axes.append(axis)
            elif self._at_centre(high) < self._at_centre(low):
                raise InputError(
                    f"{key}: the box {box} runs backwards in {AXES[axis]}; its form is "
                    f"{self.box_form}"
                )
        return flat_axes

    def _at_centre(self, expression: Expression) -> float:
        if expression.is_number:
            return expression.value
        return float(tabulate([expression], self.box.names, self.box.centre[None])[0, 0])

    def is_empty(self, box: StatedBox, key: str) -> bool:
        """Whether a box has no thickness along some axis, whatever the parameters are."""
        return bool(self._flat_axes(box, key))

    def _warn_if_corners(self, box: StatedBox, key: str) -> None:
        """Warn of an empty box that would be a proper one if read as [x0, y0, x1, y1].

        Many programs state a box by two corners, and [0, 0, 1, 1] must not vanish without a word.
        Where the mesh repeats its break point too, a layer of no thickness is surely meant.
        """
        ends = self._box_ends(box, key)
        for axis in self._flat_axes(box, key):
            low, _ = ends[axis]
            if self.axes[axis].has_empty_layer_at(low):
                return
        values = [self._at_centre(end) for pair in ends for end in pair]
        first_corner, second_corner = np.reshape(values, (2, len(self.axes)))
        if len(self.axes) > 1 and (first_corner < second_corner).all():
            warn(
                f"{key}: the box {box} is empty, and is left out. If these are two corners, write "
                f"them in the form {self.box_form}"
            )

    def _reference_box(self, box: StatedBox, key: str) -> list[float]:
        """A box in reference coordinates, [x0, x1, y0, y1, ...]."""
        flat_axes = self._flat_axes(box, key)
        what = f"the box {box}"
        limits = []
        for axis, stated_ends in enumerate(zip(box[::2], box[1::2], strict=True)):
            low, high = (self.position(axis, end, key, what) for end in stated_ends)
            if axis in flat_axes:
                high = low
            elif high <= low:
                # `position` has moved both ends onto one break point. The box may well matter.
                raise InputError(
                    f"{key}: {what} is too thin to tell its ends apart; add both to "
                    f"mesh.{AXES[axis]}"
                )
            limits += [low, high]
        return limits

    def boxes(self, stated: list[StatedBox] | None, key: str) -> list[list[float]]:
        """Each box in reference coordinates, [x0, x1, y0, y1, ...]. Empty ones are kept."""
        return [self._reference_box(box, key) for box in stated or ()]

    def inside(self, stated: list[StatedBox] | None, key: str) -> Expression:
        """The condition that holds in any of these boxes.

        It is ONE, for everywhere, if none is stated, and ZERO if all are empty.
        """
        if stated is None:
            return ONE
        conditions = []
        for box in stated:
            if self.is_empty(box, key):
                self._warn_if_corners(box, key)
            else:
                conditions.append(_inside_box(self._reference_box(box, key)))
        if not conditions:
            return ZERO
        return build("or", *conditions)


def _inside_box(limits: list[float]) -> Expression:
    """The condition x >= x0 and x <= x1 and ..., from [x0, x1, y0, y1, ...]."""
    comparisons = []
    for name, low, high in zip(AXES, limits[::2], limits[1::2], strict=False):
        coordinate = ex.name(name)
        comparisons.append(build(">=", coordinate, number(low)))
        comparisons.append(build("<=", coordinate, number(high)))
    return build("and", *comparisons)


def spectra(fields: Sequence[Expression]) -> dict[Expression, Floats]:
    """A field for each group, as the fewest shapes that each have a factor for each group.

    The factors, (groups,), are not negative. A shape is integrated over the cells once, however
    many groups share it. With one group nothing can be shared, so its field stays whole.
    """
    if len(fields) == 1:
        return {} if fields[0] == ZERO else {fields[0]: np.ones(1)}
    factors_of_shape: dict[Expression, Floats] = {}
    for group, field in enumerate(fields):
        if field == ZERO:
            continue
        factor, shape = signed_shape(field)
        if shape not in factors_of_shape:
            factors_of_shape[shape] = np.zeros(len(fields))
        factors_of_shape[shape][group] = factor
    return factors_of_shape


def signed_shape(expression: Expression) -> tuple[float, Expression]:
    """Split an expression into a positive number times a shape, which carries any minus sign."""
    factor, shape = ex.coefficient(expression)
    if factor > 0:
        return factor, shape
    return abs(factor), multiply(number(-1), shape)
