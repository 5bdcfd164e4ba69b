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
# An error may vanish at one sample by chance. So a second mean, with this added, blurs each sample
# with its neighbours, and the larger of the two counts.
_BLURRED = 0.05
_LOWEST_DECADE = 1e-4  # Of a range from 0.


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
        errors = self.parts.sum(axis=1)
        is_known = ~np.isnan(errors)
        places = _places(box, points)
        squared_distances = np.empty((len(points), len(self.points)))
        for sample, place in enumerate(_places(box, self.points)):
            squared_distances[:, sample] = ((places - place) ** 2).sum(axis=1)

        absolute = _interpolated(squared_distances, errors, is_known)
        relative = _interpolated(
            squared_distances, self.relative_errors(), is_known & self._is_telling
        )
        return np.where(self.keeps_its_sign, relative * np.abs(values), absolute)


def _places(box: ParameterBox, points: Floats) -> Floats:
    """Coordinates from 0 to 1, in which distances are taken: (n, coordinates).

    A range that starts at 0 has a second one, which spreads out the decades near that end.
    """
    unit = box.to_unit(np.clip(points, box.lower, box.upper))
    decades = np.log1p(unit[:, box.lower == 0] / _LOWEST_DECADE) / np.log1p(1 / _LOWEST_DECADE)
    return np.hstack([unit, decades])


def _interpolated(squared_distances: Floats, errors: Floats, counts: np.ndarray) -> Floats:
    """The weighted means, (n, outputs), of the (samples, outputs) errors that count; else NaN."""
    counted = np.where(counts, errors, 0)
    means = []
    for offset in (_TOUCHING, _BLURRED):
        weights = 1 / (squared_distances + offset)
        with np.errstate(invalid="ignore"):
            means.append(weights @ counted / (weights @ counts))
    return np.maximum(*means)
