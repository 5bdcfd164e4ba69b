"""Write a cross section of either sign as a sum of fields that are nowhere negative.

The solver and the error bounds need the field of every reaction to be non-negative, while its
tables over the groups may have any sign. So a negative self-scatter, or a total less a larger row
of scattering, must have its sign moved from the field into the table.

Signs are found by sampling. If the samples miss a negative value, the solve that meets it refuses
the field, so a miss cannot give a wrong number.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.problem.expressions import tree as ex
from rbrte_mpi.problem.expressions.evaluation import evaluate
from rbrte_mpi.problem.expressions.tree import ZERO, Expression, build, multiply, number
from rbrte_mpi.problem.scope import Scope, signed_shape

# Points along each axis by the dimension, and random parameter points. More find narrower dips,
# but each entry of a table of cross sections is evaluated at all of them.
_POINTS_PER_AXIS = {1: 400, 2: 40, 3: 12}
_PARAMETER_PROBES = 32
# A negative value below this share of the largest magnitude is round-off, as in `require_usable`.
_ROUND_OFF = 1e-13


class ScaledField(NamedTuple):
    """A number of either sign, times a field that is not negative."""

    factor: float
    field: Expression


class SignSampler:
    """Samples fields inside one region, over the parameter box."""

    def __init__(self, scope: Scope, inside: Expression) -> None:
        self._scope = scope
        self._inside = inside

    def is_ever_negative(self, field: Expression) -> bool:
        if field.is_number:
            return field.value < 0
        values = evaluate(field, self._samples)
        if not field.names.isdisjoint(self._scope.coordinates):
            values = np.where(self._is_inside, values, 0)
        values = values[np.isfinite(values)]  # The others are refused by `check_admissible`.
        return bool(values.min(initial=0) < -_ROUND_OFF * np.abs(values).max(initial=0))

    def split(self, field: Expression) -> list[ScaledField]:
        """Parts that add up to the field. There is one, unless the field changes its sign."""
        if not self.is_ever_negative(field):
            return [ScaledField(*signed_shape(field))]
        negated = multiply(number(-1), field)
        if not self.is_ever_negative(negated):
            factor, shape = signed_shape(negated)
            return [ScaledField(-factor, shape)]
        if field.operation == "+":
            # Term by term, what is affine in the parameters stays so.
            return [part for term in field.operands for part in self.split(term)]
        factor, rest = ex.coefficient(field)
        above_zero = build("max", ZERO, rest)
        below_zero = build("max", ZERO, multiply(number(-1), rest))
        return [ScaledField(factor, above_zero), ScaledField(-factor, below_zero)]

    @cached_property
    def _samples(self) -> dict[str, Floats]:
        """Values for every name: parameter points down the rows, and places along the columns."""
        box, axes = self._scope.box, self._scope.axes
        count = _POINTS_PER_AXIS[len(axes)]
        fractions = (np.arange(count) + 0.5) / count
        lines = [axis.breaks[0] + np.ptp(axis.breaks) * fractions for axis in axes]
        samples = {}
        for name, grid in zip(self._scope.coordinates, np.meshgrid(*lines), strict=True):
            samples[name] = grid.reshape(1, -1)
        if box.names:
            for name, column in zip(box.names, box.probes(_PARAMETER_PROBES).T, strict=True):
                samples[name] = column[:, None]
        return samples

    @cached_property
    def _is_inside(self) -> Floats:
        """Which samples count. All do if the region is so thin that none falls in it."""
        is_inside = evaluate(self._inside, self._samples)
        return is_inside if is_inside.any() else np.ones(1)
