"""Estimates of how far outputs are from those of the transport equation itself, as plain data.

The package `accuracy` makes them. They are here because a stored model carries them, and a
prediction must not load the solver. They are estimates, and no bounds.
"""

from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.problem.parameters import ParameterBox

# Added to a squared distance in the unit cube, so that a point on a sample gets a finite weight.
_TOUCHING = 1e-24


class Cause(IntEnum):
    """The parts of a discretisation's error."""

    MESH = 0
    DIRECTIONS = 1
    ORDER = 2  # Of the scattering.


@dataclass(frozen=True)
class ErrorEstimate:
    """The outputs at one parameter point, and their estimated absolute errors."""

    values: Floats  # (outputs,)
    parts: Floats  # (causes, outputs). NaN if they could not be estimated.
    # (outputs,): an error below this is round-off, as that of a net current which should vanish.
    floors: Floats

    @classmethod
    def unknown(cls, values: Floats) -> "ErrorEstimate":
        return cls(values, np.full((len(Cause), len(values)), np.nan), np.zeros(len(values)))

    @property
    def is_known(self) -> bool:
        return not np.isnan(self.parts).any()

    @property
    def errors(self) -> Floats:
        """(outputs,). The parts may cancel, but nothing says that they do, so they are added."""
        return self.parts.sum(axis=0)


@dataclass(frozen=True)
class ErrorSurvey:
    """Estimates at some points of the parameters' ranges, and their interpolation.

    An output may span decades over the ranges, while its relative error changes little. So that is
    what is interpolated, by Shepard's weights 1 / distance². These never leave the range of the
    samples. An output that changes its sign has its absolute error interpolated instead.
    """

    points: Floats  # (samples, parameters)
    values: Floats  # (samples, outputs)
    parts: Floats  # (samples, causes, outputs)
    floors: Floats  # (samples, outputs)

    @classmethod
    def of(cls, points: Floats, estimates: list[ErrorEstimate]) -> "ErrorSurvey":
        return cls(
            points,
            np.array([estimate.values for estimate in estimates]),
            np.array([estimate.parts for estimate in estimates]),
            np.array([estimate.floors for estimate in estimates]),
        )

    def estimates(self) -> list[ErrorEstimate]:
        return [
            ErrorEstimate(*row) for row in zip(self.values, self.parts, self.floors, strict=True)
        ]

    @property
    def _is_telling(self) -> np.ndarray:
        """(samples, outputs): where a value is more than round-off, and so has a relative error."""
        return np.abs(self.values) > self.floors

    def relative_errors(self) -> Floats:
        """(samples, outputs). They are 0 where an output vanishes, as it does without a source."""
        errors = self.parts.sum(axis=1)
        return errors * self._is_telling / np.where(self._is_telling, np.abs(self.values), 1)

    @property
    def keeps_its_sign(self) -> np.ndarray:
        """(outputs,): whether all samples that do not vanish have one sign, and there are some."""
        signs = np.sign(self.values) * self._is_telling
        return signs.max(axis=0) + signs.min(axis=0) != 0

    def estimate_at(self, box: ParameterBox, point: Floats, values: Floats) -> ErrorEstimate:
        """The whole estimate at one point. Each cause is interpolated as the sum is."""
        parts = []
        for cause in Cause:
            alone = replace(self, parts=self.parts[:, [cause]])
            parts.append(alone.errors_at(box, point[None], values[None])[0])
        return ErrorEstimate(values, np.array(parts), self.floors.min(axis=0))

    def errors_at(self, box: ParameterBox, points: Floats, values: Floats) -> Floats:
        """The absolute errors, (n, outputs), of outputs that have these `values` at n `points`."""
        places = box.to_unit(np.clip(points, box.lower, box.upper))
        squared_distances = np.empty((len(points), len(self.points)))
        for sample, place in enumerate(box.to_unit(self.points)):
            squared_distances[:, sample] = ((places - place) ** 2).sum(axis=1)
        weights = 1 / (squared_distances + _TOUCHING)

        absolute = weights @ self.parts.sum(axis=1) / weights.sum(axis=1, keepdims=True)
        telling_weights = weights @ self._is_telling
        relative = weights @ self.relative_errors() / np.where(telling_weights, telling_weights, 1)
        return np.where(self.keeps_its_sign, relative * np.abs(values), absolute)
