"""Turn the values of a problem file into expressions, on the reference mesh."""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np

from rbrte_mpi.arrays import AXES, Floats
from rbrte_mpi.errors import InputError, blaming
from rbrte_mpi.problem.expressions import tree as ex
from rbrte_mpi.problem.expressions.evaluation import tabulate
from rbrte_mpi.problem.expressions.parser import parse
from rbrte_mpi.problem.expressions.tree import ONE, ZERO, Expression, build, multiply, number
from rbrte_mpi.problem.parameters import ParameterBox
from rbrte_mpi.problem.schema import MeshTable
from rbrte_mpi.problem.stretching import MovingAxis

_LONGEST = 1e70


class Scope:
    """Each method takes the `key` to blame."""

    def __init__(self, box: ParameterBox, mesh: MeshTable, groups: int) -> None:
        self.box, self.groups, self.axes = box, groups, []
        for name in (name for name in AXES if getattr(mesh, name)):
            breaks = [self.number(x, f"mesh.{name}") for x in getattr(mesh, name)]
            with blaming(f"mesh.{name}"):
                self.axes.append(MovingAxis(name, breaks, box))
                sizes = np.diff(self.axes[-1].breaks)
                if not 1 / _LONGEST < sizes.min() <= sizes.max() < _LONGEST:
                    raise InputError("its lengths would overflow; use another unit")
        self.coordinates = AXES[: len(self.axes)]
        self.advice: list[str] = []  # On edges that training must interpolate.

    def number(self, value: float | str, key: str, names: Sequence[str] = ()) -> Expression:
        """An expression in the parameters, and in no other than these names."""
        if not isinstance(value, str):
            return number(value)
        with blaming(key):
            return parse(value, (*self.box.names, *names))

    def within(
        self, value: float | str, key: str, low: float, high: float, rule: str
    ) -> Expression:
        """A `number` that stays within limits over the ranges."""
        expression = self.number(value, key)
        self.require_within(expression, key, low, high, rule)
        return expression

    def require_within(
        self, expression: Expression, key: str, low: float, high: float, rule: str
    ) -> None:
        points = self.box.probes(256) if expression.names else self.box.centre[None]
        values = tabulate([expression], self.box.names, points)[:, 0]
        for row in np.flatnonzero(~((values >= low) & (values <= high)))[:1]:
            place = f" at {self.box.describe(points[row])}" * bool(expression.names)
            raise InputError(f"{key}: {rule}, but is {values[row]:g}{place}")

    def field(self, value: float | str, key: str, names: Sequence[str] = ()) -> Expression:
        """An expression in the coordinates too."""
        expression = self.number(value, key, (*self.coordinates, *names))
        for axis in self.axes if expression.names else ():
            self.advice += [f"{key}: {axis.advice(x)}" for x in axis.sliding_edges(expression)[:1]]
            expression = axis.pulled_back(expression)
        return expression

    def entries(self, value: Any, key: str) -> Iterator[tuple[int, Any, str]]:
        """The group, the value and the key of each entry that is not zero."""
        if isinstance(value, dict):
            for group, entry in value.items():
                if not (
                    group.isascii()
                    and group.isdecimal()
                    and len(group) < 9
                    and 1 <= int(group) <= self.groups
                ):
                    raise InputError(f"{key}: '{group}' is not a group from 1 to {self.groups}")
                yield int(group) - 1, entry, f"{key}.{group}"
        elif not isinstance(value, list):
            yield from ((group, value, key) for group in range(self.groups) if value is not None)
        elif len(value) != self.groups:
            hint = "; state their number in the key groups" * (self.groups == 1)
            raise InputError(
                f"{key}: there are {len(value)} values for {self.groups} group(s){hint}"
            )
        else:
            yield from ((group, x, f"{key}[{group}]") for group, x in enumerate(value) if x != 0)

    def by_group(self, value: Any, key: str, names: Sequence[str] = ()) -> list[Expression]:
        """A `field` for each group."""
        fields, parsed = [ZERO] * self.groups, cache(self.field)
        for group, entry, own_key in self.entries(value, key):
            fields[group] = parsed(entry, own_key, tuple(names))
        return fields

    def position(self, axis: int, value: float | str, key: str, what: str) -> float:
        """The reference coordinate of a place in the domain, which must move with the mesh."""
        own, place = self.axes[axis], self.number(value, key)
        if (found := own.position(place)) is None:
            raise InputError(f"{key}: in {what}, {own.advice(place)}")
        low, high = own.breaks[0], own.breaks[-1]
        if not low - 1e-12 * (high - low) <= found <= high + 1e-12 * (high - low):
            ends = ", ".join(
                f"{x.value:g}" if x.is_number else x.text for x in (own.stated[0], own.stated[-1])
            )
            raise InputError(f"{key}: in {own.name}, {what} reaches outside the domain [{ends}]")
        return found

    def boxes(self, stated: list[list[Any]] | None, key: str) -> list[list[float]]:
        form = f"[{', '.join(f'{x}0, {x}1' for x in self.coordinates)}]"
        found = []
        for box in stated or ():
            if len(box) != 2 * len(self.axes):
                raise InputError(f"{key}: the box {box} must have the form {form}")
            is_plain = not any(isinstance(x, str) for x in box)
            if not (is_plain and (np.diff(box)[::2] <= 0).any()):
                found.append(
                    [self.position(i // 2, x, key, f"the box {box}") for i, x in enumerate(box)]
                )
                if (np.diff(found[-1])[::2] > 0).all():
                    continue
            raise InputError(f"{key}: the box {box} is empty; its form is {form}")
        return found

    def inside(self, stated: list[list[Any]] | None, key: str) -> Expression:
        """The condition for these boxes, or for everywhere."""

        def inside(box: list[float]) -> Expression:
            limits = [
                build((">=", "<=")[index % 2], ex.name(AXES[index // 2]), number(limit))
                for index, limit in enumerate(box)
            ]
            return build("and", *limits)

        return ONE if stated is None else build("or", *map(inside, self.boxes(stated, key)))


def spectra(fields: Sequence[Expression]) -> dict[Expression, Floats]:
    """A field for each group, as the fewest fields with a positive factor for each group."""
    if len(fields) == 1:
        return {} if fields[0] == ZERO else {fields[0]: np.ones(1)}
    found: dict[Expression, Floats] = {}
    for group, entry in enumerate(fields):
        if entry != ZERO:
            size, shape = signed_shape(entry)
            found.setdefault(shape, np.zeros(len(fields)))[group] = size
    return found


def signed_shape(expression: Expression) -> tuple[float, Expression]:
    """A positive factor, and the rest."""
    factor, rest = ex.coefficient(expression)
    return abs(factor), rest if factor > 0 else multiply(number(-1), rest)
