"""The box of parameter values, and the sets of points that are drawn in it.

Every set is made in the unit cube, as *fractions* of each range, and then mapped into the box. A
range has one of three scales:

- Linear.
- Logarithmic, if the problem says `scale = "log"`.
- *Wide*, if it is positive, spans two decades or more, and states no scale. Linear points would
  leave its low decades bare, and logarithmic ones its top, so it gets points on both scales.

All random points have fixed seeds, so every rank and every run draws the same.
"""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import warn
from rbrte_mpi.problem.limits import ROUND_OFF, clipped, outside_range

# All the corners of ten parameters. Their number doubles with each further one.
_MOST_CORNERS = 1024

# The ratio of a wide range's ends. Its lowest decade then holds under a tenth of linear points.
_WIDE_RATIO = 100

# So many wide ranges go through all combinations of their scales, which takes 256 points. Further
# ones repeat those patterns, as they would else keep one scale throughout a small set.
_INDEPENDENT_SCALES = 8


class ParameterBox:
    """Named ranges. A set of points is an (n, d) array with its columns in the order of `names`.

    Attributes:
        names: Of the d parameters.
        lower, upper, width: The ends of the ranges and their difference, each (d,).
        lowest, highest: The ends, moved outwards by round-off. A point between them is inside.
        is_log, is_wide: Which ranges have these scales, each (d,).
        defaults: The values of the parameters that a point may leave out.
    """

    def __init__(self, stated: Mapping[str, Any]) -> None:
        """Each entry is [low, high], or a table of `range`, `scale` and `default`."""
        self.names = tuple(stated)
        tables = [
            entry if isinstance(entry, Mapping) else {"range": entry} for entry in stated.values()
        ]
        ends = np.array([table["range"] for table in tables], float).reshape(-1, 2)
        self.lower = ends[:, 0]
        self.upper = np.maximum(ends[:, 0], ends[:, 1])  # Round-off may have reversed a range.
        self.width = self.upper - self.lower
        allowance = ROUND_OFF * np.maximum(np.abs(self.lower), np.abs(self.upper))
        self.lowest = self.lower - allowance
        self.highest = self.upper + allowance

        self.is_log = np.array([table.get("scale") == "log" for table in tables], bool)
        has_no_scale = np.array(["scale" not in table for table in tables], bool)
        spans_decades = self.upper / _WIDE_RATIO >= self.lower * (1 - ROUND_OFF)
        self.is_wide = has_no_scale & (self.lower > 0) & spans_decades

        self.defaults = {
            name: clipped(table["default"], *self.ranges[name])
            for name, table in zip(self.names, tables, strict=True)
            if "default" in table
        }

    def __len__(self) -> int:
        return len(self.names)

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The low and the high end for each name."""
        ends = zip(self.lower.tolist(), self.upper.tolist(), strict=True)
        return dict(zip(self.names, ends, strict=True))

    @property
    def centre(self) -> Floats:
        """The middle of each range, (d,). It is the geometric mean only on a stated log scale."""
        geometric = self.from_unit(np.full(len(self), 0.5))
        arithmetic = self.lower / 2 + self.upper / 2  # Halved first, as the sum may overflow.
        return np.where(self.is_log, geometric, arithmetic)

    def named(self, point: Floats) -> dict[str, float]:
        """A point's values by name."""
        return dict(zip(self.names, point.tolist(), strict=True))

    def describe(self, point: Floats, digits: int = 6) -> str:
        """A point as "a=1, b=2", for messages."""
        return ", ".join(f"{name}={value:.{digits}g}" for name, value in self.named(point).items())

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

    # The map between the unit cube and the box.

    def from_unit(self, fractions: Floats, logarithmic: Any = False) -> Floats:
        """Map points of the unit cube, (..., d), into the box. 0 and 1 give the ends exactly.

        `logarithmic` chooses the scale of the wide ranges. It is one flag, or an array of them
        that broadcasts against `fractions`.
        """
        points = self.lower + fractions * self.width
        is_log = self.is_log | (self.is_wide & logarithmic)
        if is_log.any():
            log_lower, log_upper = self._logarithms
            geometric = np.exp(log_lower + fractions * (log_upper - log_lower))
            geometric = np.clip(geometric, self.lower, self.upper)
            points = np.where(is_log & (fractions > 0), geometric, points)
        return np.where(fractions == 1, self.upper, points)

    @property
    def _logarithms(self) -> Floats:
        """Those of the lower and the upper ends, (2, d). A linear range has zeros."""
        return np.log(np.where(self.is_log | self.is_wide, [self.lower, self.upper], 1))

    def to_unit(self, points: Floats) -> Floats:
        """The inverse of `from_unit` with `logarithmic`. A range of no width gives 0."""
        is_log = self.is_log | self.is_wide
        log_lower, log_upper = self._logarithms
        log_points = np.log(np.where(is_log, points, 1))
        offsets = np.where(is_log, log_points - log_lower, points - self.lower)
        widths = np.where(is_log, log_upper - log_lower, self.width)
        return offsets / np.where(widths > 0, widths, 1)

    def unit_derivative(self, point: Floats) -> Floats:
        """The derivative of `from_unit` with `logarithmic`, (d,), where it gives this point."""
        log_lower, log_upper = self._logarithms
        return np.where(self.is_log | self.is_wide, point * (log_upper - log_lower), self.width)

    def _on_both_scales(self, fractions: Floats) -> Floats:
        """Map (n, d) fractions, with each wide range taking its two scales in turn.

        Bit k of a row's number chooses the scale of the k-th wide range. So the first changes with
        every row, the second with every other, and all combinations occur.
        """
        row_numbers = np.arange(len(fractions))[:, None]
        bit_of_range = (np.cumsum(self.is_wide) - 1) % _INDEPENDENT_SCALES
        is_logarithmic = (row_numbers >> bit_of_range) % 2 == 0
        return self.from_unit(fractions, is_logarithmic)

    def _with_log_twins(self, points: Floats, fractions: Floats) -> Floats:
        """The points, and then each again with its wide ranges on the log scale, if it differs."""
        twins = np.where(self.is_wide, self.from_unit(fractions, logarithmic=True), points)
        differs = (twins != points).any(axis=1)
        return np.vstack([points, twins[differs]])

    # Sets of points.

    def random(self, count: int, seed: int) -> Floats:
        """Independent points, (count, d), uniform on each range's scale."""
        fractions = np.random.default_rng(seed).random((count, len(self)))
        return self._on_both_scales(fractions)

    def fresh(self, count: int, round_number: int) -> Floats:
        """Up to `count` distinct random points, which are new in each round.

        Models do worst on the box's faces and edges. So in a quarter of the points, each value is
        moved to the nearer end of its range with a chance of a half.
        """
        # A seed of two numbers keeps these apart from the points that `random` gives.
        generator = np.random.default_rng([1, round_number])
        fractions = generator.random((count, len(self)))
        is_at_an_end = generator.random(fractions.shape) < 0.5
        is_at_an_end[count // 4 :] = False
        fractions = np.where(is_at_an_end, fractions.round(), fractions)
        return np.unique(self._on_both_scales(fractions), axis=0)

    def sobol(self, count: int) -> Floats:
        """The first `count` points of one fixed scrambled Sobol sequence, and their log twins."""
        from scipy.stats import qmc  # It is slow to import, and few commands need it.

        # SciPy warns unless it is asked for a power of two.
        exponent = (count - 1).bit_length()
        fractions = qmc.Sobol(len(self), rng=0).random_base2(exponent)[:count]
        return self._with_log_twins(self.from_unit(fractions), fractions)

    def grid(self, counts: Sequence[int]) -> Floats:
        """Equally spaced points, with the last parameter running fastest, and their log twins."""
        fractions = self._tensor_grid(np.zeros(len(self)), np.ones(len(self)), counts)
        linear = self._tensor_grid(self.lower, self.upper, counts)
        points = np.where(self.is_log, self.from_unit(fractions), linear)
        return self._with_log_twins(points, fractions)

    def _tensor_grid(self, lows: Floats, highs: Floats, counts: Sequence[int]) -> Floats:
        """All combinations, (n, d). A count of 1, or a range of no width, takes the middle."""
        axes = []
        for low, high, count, width in zip(lows, highs, counts, self.width, strict=True):
            if count > 1 and width:
                axes.append(np.linspace(low, high, count))
            else:
                axes.append(np.array([(low + high) / 2]))
        return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(self))

    def corners(self) -> Floats:
        """All corners or, in many dimensions, the two extreme ones and a fixed random choice."""
        if 2 ** len(self) <= _MOST_CORNERS:
            fractions = np.array(list(itertools.product((0.0, 1.0), repeat=len(self))))
        else:
            generator = np.random.default_rng(0)
            fractions = generator.integers(0, 2, (_MOST_CORNERS, len(self))).astype(float)
            fractions[0] = 0
            fractions[-1] = 1
        return self.from_unit(fractions)

    def probes(self, count: int) -> Floats:
        """Points that show how a function behaves over the box.

        They are the centre, which comes first, the corners, `count` + 1 points along each axis
        through the middle, and `count` random ones.
        """
        along_axes = []
        for axis in range(len(self)):
            fractions = np.full((count + 1, len(self)), 0.5)
            fractions[:, axis] = np.linspace(0, 1, count + 1)
            along_axes.append(self._on_both_scales(fractions))
        return np.vstack([self.centre, self.corners(), *along_axes, self.random(count, seed=0)])
