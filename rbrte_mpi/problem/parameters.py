"""The box of parameter values, and points in it."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import warn
from rbrte_mpi.problem.limits import ROUND_OFF, clipped, outside_range

_MAX_CORNERS = 1024
_WIDE = 100


class ParameterBox:
    """Named ranges. A set of points is an (n, d) array with its columns in the order of `names`.

    A range `is_log` if it says so. One that spans decades and says nothing `is_wide`: its centre is
    the linear one, and its points are drawn on both scales.
    """

    def __init__(self, stated: Mapping[str, Any]) -> None:
        """Each entry is [low, high], or a table of `range`, `scale` and `default`."""
        self.names = tuple(stated)
        tables = [x if isinstance(x, Mapping) else {"range": x} for x in stated.values()]
        self.lower, self.upper = np.array([x["range"] for x in tables], float).reshape(-1, 2).T
        self.upper = np.maximum(self.lower, self.upper)  # Round-off may have reversed a range.
        self.defaults = {
            name: clipped(table["default"], *self.ranges[name])
            for name, table in zip(stated, tables, strict=True)
            if "default" in table
        }
        self.is_log = np.array([x.get("scale") == "log" for x in tables], bool)
        spans_decades = (self.lower > 0) & (self.upper / _WIDE >= self.lower * (1 - 1e-12))
        self.is_wide = spans_decades & np.array(["scale" not in x for x in tables], bool)
        self.width = self.upper - self.lower
        slack = ROUND_OFF * np.maximum(np.abs(self.lower), np.abs(self.upper))
        self.lowest, self.highest = self.lower - slack, self.upper + slack

    def __len__(self) -> int:
        return len(self.names)

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        limits = zip(self.lower.tolist(), self.upper.tolist(), strict=True)
        return dict(zip(self.names, limits, strict=True))

    @property
    def centre(self) -> Floats:
        geometric = self.from_unit(np.full(len(self), 0.5))
        return np.where(self.is_log, geometric, self.lower / 2 + self.upper / 2)

    def named(self, point: Floats) -> dict[str, float]:
        return dict(zip(self.names, point.tolist(), strict=True))

    def describe(self, point: Floats, digits: int = 6) -> str:
        """A point as "a=1, b=2", for messages."""
        return ", ".join(f"{name}={value:.{digits}g}" for name, value in self.named(point).items())

    def from_unit(self, fractions: Floats, logarithmic: Any = False) -> Floats:
        """Map points of the unit cube into the box. Wide ranges are linear unless `logarithmic`."""
        points = self.lower + fractions * self.width
        if (is_log := self.is_log | (self.is_wide & logarithmic)).any():
            low, high = self._logarithms
            geometric = np.clip(np.exp(low + fractions * (high - low)), self.lower, self.upper)
            points = np.where(is_log & (fractions > 0), geometric, points)
        return np.where(fractions == 1, self.upper, points)

    @property
    def _logarithms(self) -> Floats:
        return np.log(np.where(self.is_log | self.is_wide, [self.lower, self.upper], 1))

    def to_unit(self, points: Floats) -> Floats:
        """The inverse of `from_unit` with `logarithmic`."""
        is_log, (low, high) = self.is_log | self.is_wide, self._logarithms
        offsets = np.where(is_log, np.log(np.where(is_log, points, 1)) - low, points - self.lower)
        widths = np.where(is_log, high - low, self.width)
        return offsets / np.where(widths > 0, widths, 1)

    def stretch(self, point: Floats) -> Floats:
        """The derivative of `from_unit` with `logarithmic`, where it gives this point."""
        low, high = self._logarithms
        return np.where(self.is_log | self.is_wide, point * (high - low), self.width)

    def _on_both_scales(self, fractions: Floats) -> Floats:
        """Each wide range takes its scales in turn. The second one changes every two rows."""
        rows, order = np.arange(len(fractions))[:, None], np.cumsum(self.is_wide) - 1
        return self.from_unit(fractions, (rows >> (order % 8)) % 2 == 0)

    def random(self, count: int, seed: int) -> Floats:
        return self._on_both_scales(np.random.default_rng(seed).random((count, len(self))))

    def fresh(self, count: int, round_number: int) -> Floats:
        """New points for each round. A quarter lie on faces and edges, where models do worst."""
        random = np.random.default_rng([1, round_number])
        fractions = random.random((count, len(self)))
        on_face = random.random(fractions.shape) < 0.5
        on_face[count // 4 :] = False
        points = self._on_both_scales(np.where(on_face, fractions.round(), fractions))
        return np.unique(points, axis=0)

    def sobol(self, count: int) -> Floats:
        """The first `count` points of one fixed scrambled Sobol sequence, on each scale."""
        from scipy.stats import qmc

        fractions = qmc.Sobol(len(self), rng=0).random_base2((count - 1).bit_length())[:count]
        return self._with_log_twins(self.from_unit(fractions), fractions)

    def grid(self, counts: Sequence[int]) -> Floats:
        """Equally spaced points on each scale, with the last parameter running fastest."""

        def spaced(lows: Floats, highs: Floats) -> Floats:
            axes = [
                np.linspace(low, high, count) if count > 1 and width else [(low + high) / 2]
                for low, high, count, width in zip(lows, highs, counts, self.width, strict=True)
            ]
            return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(self))

        fractions = spaced(np.zeros(len(self)), np.ones(len(self)))
        points = np.where(self.is_log, self.from_unit(fractions), spaced(self.lower, self.upper))
        return self._with_log_twins(points, fractions)

    def _with_log_twins(self, points: Floats, fractions: Floats) -> Floats:
        twins = np.where(self.is_wide, self.from_unit(fractions, True), points)
        return np.vstack([points, twins[(twins != points).any(axis=1)]])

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
        on_axes = [self._on_both_scales(line) for line in lines]
        return np.vstack([self.centre, self.corners(), *on_axes, self.random(count, 0)])

    def warn_outside(self, points: Floats, what: str = "trained range") -> None:
        """Warn once for each parameter that leaves its range by more than round-off."""
        is_outside = (points < self.lowest) | (points > self.highest)
        # Every prediction passes here, and on small arrays this is quicker than `any`.
        if not np.count_nonzero(is_outside):
            return
        for column in np.flatnonzero(is_outside.any(axis=0)):
            name = self.names[column]
            values = points[is_outside[:, column], column]
            message = outside_range(name, values[0], *self.ranges[name], f"the {what}")
            if len(points) > 1:
                message += f" ({len(values)} of {len(points)} points are)"
            warn(message)
