"""Compare each output's error bound with what its tolerance allows.

"Error" here is the bound on an output's error or, where there is none, the estimate. Its "floor"
is what it would be with both residuals down to their noise, which no more snapshots can lower.
For an estimate, that includes the floor which `online.estimator` fits to an interpolation's error.

The "excess" is the error over what is allowed or, where the floor forbids that, over what can be
had. A value above 1 calls for more training. One below 1 does not mean that the tolerance is met.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.reduction.online.evaluation import Evaluation
from rbrte_mpi.reduction.tolerance_report import UNRESOLVED, ToleranceReport

# An error within this factor of its floor is not worth another snapshot. A smaller factor would
# spend solves on gains of less than a digit.
_NEAR_FLOOR = 8.0
# No bound can be small against a value of zero. So an output that changes sign counts as at least
# this share of its largest magnitude.
_NEAR_ZERO = 1e-3
# Stands for an infinite ratio of error to value, so that infinity can stand for having no error
# bound or estimate at all, which is worse.
_HUGE_RATIO = 1e300


class OutputTable(NamedTuple):
    """A model's outputs at some points. Each member is (points, outputs)."""

    values: Floats
    errors: Floats
    floors: Floats

    @classmethod
    def unstack(cls, stacked: Floats) -> "OutputTable":
        """From the (points, 3, outputs) array that `OutputGoals.measure` gives."""
        return cls(*stacked.swapaxes(0, 1))


@dataclass(frozen=True)
class OutputGoals:
    """The tolerances. An output may be off by max(relative · magnitude, absolute)."""

    relative: Floats  # (outputs,); 0 asks for nothing.
    absolute: Floats  # (outputs,)
    least_magnitudes: Floats | float = 0.0  # See `allowing_for_sign_changes`.

    def measure(self, evaluation: Evaluation) -> Floats:
        """An `OutputTable` as one array with a row for each point, as the searches need it.

        A floor grows with the weights of snapshots that cancel each other. A snapshot at the point
        itself would need no such weights. Where that would be enough, the floor is given as 0, so
        that it does not keep the point from being picked.
        """
        allowed = np.maximum(self.relative * np.abs(evaluation.outputs), self.absolute)
        floors = evaluation.output_floors
        has_goal = self.relative > 0
        if self._is_in_the_way(floors, allowed)[:, has_goal].any():
            floors_at_snapshot = floors / evaluation.cancellations
            floors = np.where(floors_at_snapshot < allowed / _NEAR_FLOOR, 0, floors)
        return np.stack([evaluation.outputs, evaluation.output_bounds_or_estimates, floors], axis=1)

    @staticmethod
    def _is_in_the_way(floors: Floats, allowed: Floats) -> np.ndarray:
        """Where the floor takes up most of what is allowed, so that the tolerance is in doubt."""
        return floors > allowed / 2

    def allowing_for_sign_changes(
        self, communicator: Communicator, table: OutputTable
    ) -> "OutputGoals":
        """These goals, with a least magnitude for each output that is sure to pass through zero.

        That is one with values of both signs that exceed their errors, in the ranks' tables taken
        together. One that has an absolute tolerance needs no least magnitude. Collective.
        """
        sure_values = np.where(np.abs(table.values) > table.errors, table.values, 0)
        own_extremes = np.array(
            [sure_values.max(axis=0, initial=0), -sure_values.min(axis=0, initial=0)]
        )
        above_zero, below_zero = np.max(communicator.gather_objects(own_extremes), axis=0)
        needs_least = (above_zero > 0) & (below_zero > 0) & (self.absolute == 0)
        least = _NEAR_ZERO * np.maximum(above_zero, below_zero)
        return replace(self, least_magnitudes=np.where(needs_least, least, 0.0))

    def _magnitudes(self, values: Floats) -> Floats:
        return np.maximum(np.abs(values), self.least_magnitudes)

    def excesses(self, table: OutputTable) -> Floats:
        """Each error over what is allowed or, if the floor forbids that, over what can be had.

        The result is (points, outputs). It is 0 where nothing is asked, or no error is known.
        """
        allowed = np.maximum(self.relative * self._magnitudes(table.values), self.absolute)
        with np.errstate(all="ignore"):
            is_limited = self._is_in_the_way(table.floors, allowed)
            attainable = np.where(is_limited, _NEAR_FLOOR * table.floors, 0)
            excesses = table.errors / np.maximum(allowed, attainable)
        return np.where((self.relative > 0) & (table.errors > 0), excesses, 0)

    def worst_excesses(self, measured: Floats) -> Floats:
        """At each point of what `measure` gave, the largest excess of any output."""
        return self.excesses(OutputTable.unstack(measured)).max(axis=1)

    def _relative_errors(self, table: OutputTable) -> Floats:
        """Error over value, to be compared with the relative tolerance alone.

        For that, a value counts as at least absolute / relative.
        """
        with np.errstate(all="ignore"):
            least = np.nan_to_num(self.absolute / self.relative, posinf=0)
            magnitudes = np.maximum(self._magnitudes(table.values), least)
            return np.where(table.errors == 0, 0, table.errors / magnitudes)

    def reports(
        self, communicator: Communicator, points: Floats, table: OutputTable, centre: Floats
    ) -> list[ToleranceReport]:
        """A report on each output, from every rank's `points` and their `table`. Collective.

        `centre` is named as the worst point of an output that has no error anywhere.
        """
        relative_errors = self._relative_errors(table)
        is_missed = (relative_errors > self.relative) & (self.relative > 0)
        is_at_floor = is_missed & (self.excesses(table) <= 1)
        resolution = np.maximum(UNRESOLVED * self._magnitudes(table.values), self.absolute)
        is_unresolved = table.errors > resolution

        flags = [np.ones_like(is_missed), is_missed, is_at_floor, is_unresolved]
        counts = communicator.sum(np.sum(flags, axis=1)).astype(int)
        point_counts, missed, at_floor, unresolved = counts.tolist()
        worst_cases = _worst_cases(communicator, points, relative_errors, centre)

        reports = []
        for output, worst in enumerate(worst_cases):
            report = ToleranceReport(
                tolerance=float(self.relative[output]),
                reached=worst.relative_error,
                worst=worst.point,
                points=point_counts[output],
                missed=missed[output],
                at_floor=at_floor[output],
                unresolved=unresolved[output],
            )
            reports.append(report)
        return reports


class _WorstCase(NamedTuple):
    relative_error: float  # NaN if the output has neither a bound nor an estimate there.
    point: list[float]


def _worst_cases(
    communicator: Communicator, points: Floats, relative_errors: Floats, centre: Floats
) -> list[_WorstCase]:
    """For each output, its largest relative error on any rank, with the point. Collective."""
    output_count = relative_errors.shape[1]
    ranked = np.nan_to_num(relative_errors, nan=np.inf, posinf=_HUGE_RATIO)
    # A first row without error gives an answer also on a rank that has no points.
    ranked = np.vstack([np.zeros(output_count), ranked])
    points = np.vstack([centre, points])

    by_rank = communicator.gather_objects((ranked.max(axis=0), points[ranked.argmax(axis=0)]))
    errors_by_rank = np.array([errors for errors, _ in by_rank])  # (ranks, outputs)
    points_by_rank = np.array([places for _, places in by_rank])  # (ranks, outputs, parameters)

    cases = []
    for output in range(output_count):
        rank = errors_by_rank[:, output].argmax()
        error = float(errors_by_rank[rank, output])
        point = points_by_rank[rank, output].tolist()
        cases.append(_WorstCase(error if error < math.inf else math.nan, point))
    return cases
