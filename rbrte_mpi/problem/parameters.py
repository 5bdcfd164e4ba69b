"""The box of parameter values, and points in it."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import InputError, suggestion, warn

_MAX_CORNERS = 1024


class ParameterBox:
    """Named ranges. A set of points is an (n, d) array with its columns in the order of `names`."""

    def __init__(self, ranges: Mapping[str, Sequence[float]]) -> None:
        self.names = tuple(ranges)
        self.lower, self.upper = np.array(list(ranges.values()), dtype=float).reshape(-1, 2).T
        self.width = self.upper - self.lower
        slack = 1e-12 * np.maximum(np.abs(self.lower), np.abs(self.upper))
        self.lowest, self.highest = self.lower - slack, self.upper + slack

    def __len__(self) -> int:
        return len(self.names)

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        limits = zip(self.lower.tolist(), self.upper.tolist(), strict=True)
        return dict(zip(self.names, limits, strict=True))

    @property
    def centre(self) -> Floats:
        return (self.lower + self.upper) / 2

    def named(self, point: Floats) -> dict[str, float]:
        return dict(zip(self.names, point.tolist(), strict=True))

    def describe(self, point: Floats) -> str:
        return ", ".join(f"{name}={value:.6g}" for name, value in self.named(point).items())

    def from_unit(self, fractions: Floats) -> Floats:
        """Map points of the unit cube into the box."""
        return np.where(fractions == 1, self.upper, self.lower + fractions * self.width)

    def to_unit(self, points: Floats) -> Floats:
        return (points - self.lower) / np.where(self.width > 0, self.width, 1)

    def random(self, count: int, seed: int) -> Floats:
        return self.from_unit(np.random.default_rng(seed).random((count, len(self))))

    def sobol(self, count: int) -> Floats:
        """The first `count` points of one fixed scrambled Sobol sequence."""
        from scipy.stats import qmc

        power = (count - 1).bit_length()
        return self.from_unit(qmc.Sobol(len(self), rng=0).random_base2(power)[:count])

    def grid(self, counts: Sequence[int]) -> Floats:
        """Equally spaced points, with the last parameter running fastest."""
        axes = [
            np.linspace(low, high, count) if count > 1 and high > low else [(low + high) / 2]
            for low, high, count in zip(self.lower, self.upper, counts, strict=True)
        ]
        return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(self))

    def corners(self) -> Floats:
        """All corners or, in many dimensions, the two extreme ones and a fixed random choice."""
        if 2 ** len(self) <= _MAX_CORNERS:
            return self.from_unit(np.array(list(itertools.product((0.0, 1.0), repeat=len(self)))))
        fractions = np.random.default_rng(0).integers(0, 2, (_MAX_CORNERS, len(self))) * 1.0
        fractions[0], fractions[-1] = 0, 1
        return self.from_unit(fractions)

    def probes(self, count: int) -> Floats:
        """Points that show how a function behaves: centre, corners, axes, `count` random ones."""
        lines = np.full((len(self), count + 1, len(self)), 0.5)
        for axis, line in enumerate(lines):
            line[:, axis] = np.linspace(0, 1, count + 1)
        on_axes = [self.from_unit(line) for line in lines]
        return np.vstack([self.centre, self.corners(), *on_axes, self.random(count, 0)])

    def points(self, values: Any) -> Floats:
        """A user's mapping of names, vector or (n, d) array as a new (n, d) array."""
        if isinstance(values, Mapping):
            values = self._columns(values)
        try:
            points = np.array(values, dtype=float, order="C")
        except (TypeError, ValueError) as error:
            raise InputError(f"parameter values must be numbers: {error}") from error
        if points.ndim < 2:
            points = points.reshape((-1, 1) if len(self) == 1 else (1, -1))
        if points.ndim > 2 or points.shape[1] != len(self):
            raise InputError(
                f"expected {len(self)} parameter value(s) ({', '.join(self.names) or 'none'}), "
                f"but got an array of shape {np.shape(values)}"
            )
        if np.count_nonzero(np.isfinite(points)) < points.size:  # Quicker than all() on one point.
            row, column = np.argwhere(~np.isfinite(points))[0]
            raise InputError(f"parameter '{self.names[column]}' is {points[row, column]}")
        return points

    def point(self, values: Any) -> Floats:
        """Like `points`, for exactly one. None means the centre."""
        points = self.centre[None] if values is None else self.points(values)
        if len(points) != 1:
            raise InputError(f"expected one parameter point, but got {len(points)}")
        return points[0]

    def _columns(self, values: Mapping[str, Any]) -> Any:
        for name in values:
            if name not in self.names:
                raise InputError(f"unknown parameter '{name}'; {suggestion(str(name), self.names)}")
        if missing := [name for name in self.names if name not in values]:
            raise InputError(f"no value for the parameter(s) {', '.join(missing)}")
        try:
            return np.transpose(np.broadcast_arrays(*(values[name] for name in self.names)))
        except ValueError as error:
            raise InputError("the parameters have different numbers of values") from error

    def warn_outside(self, points: Floats, what: str = "trained range") -> None:
        outside = (points < self.lowest) | (points > self.highest)
        if not np.count_nonzero(outside):
            return
        for column in np.flatnonzero(outside.any(axis=0)):
            values = points[outside[:, column], column]
            more = f" ({len(values)} of {len(points)} points are)" if len(points) > 1 else ""
            warn(
                f"{self.names[column]} = {values[0]:g} is outside the {what} "
                f"[{self.lower[column]:g}, {self.upper[column]:g}]{more}"
            )
