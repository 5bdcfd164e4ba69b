"""Each rank evaluates an indicator on its share of the training set; a global argmax picks."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from rbrte_mpi.arrays import Floats
from rbrte_mpi.parallel.argmax import global_argmax
from rbrte_mpi.parallel.partition import batches
from rbrte_mpi.parallel.team import Team
from rbrte_mpi.problem.parameters import ParameterBox
from rbrte_mpi.reduction.reduced_model import ReducedModel

ResidualFormula = Callable[[ReducedModel, Floats, Floats], Floats]


@dataclass(frozen=True)
class Survey:
    """This rank's indicators, and maxima over all ranks, which are NaN if a value is not finite."""

    indicators: Floats
    largest_indicator: float
    largest_residual: float
    largest_relative_bound: float


class TrainingSet:
    """The points that are still open to be picked. All methods but `close` are collective."""

    def __init__(self, team: Team, box: ParameterBox, points: Floats) -> None:
        self._team, self._box, self._all = team, box, points
        self._share = team.share(len(points))
        self.own = points[self._share]
        self._distances = np.full(len(self.own), np.inf)  # To the nearest point that was tried.

    def close(self, point: Floats) -> None:
        offsets = self._box.to_unit(self.own) - self._box.to_unit(point)
        np.minimum(self._distances, np.linalg.norm(offsets, axis=1), out=self._distances)

    def best(self, values: Floats, count: int = 1) -> list[Floats]:
        """Up to `count` open points, by falling `values`, which are given for `own`."""
        values = np.where(self._distances > 1e-12, values, -np.inf)
        picks: list[Floats] = []
        while len(picks) < count:
            index = global_argmax(self._team, values, self._share.start)
            if index is None:
                break
            picks.append(self._all[index])
            if self._share.start <= index < self._share.stop:
                values[index - self._share.start] = -np.inf
        return picks

    def farthest(self) -> list[Floats]:
        return self.best(self._distances)

    def _largest(self, values: Floats) -> float:
        largest = self._team.max(np.where(np.isfinite(values), values, np.inf).max(initial=0))
        return largest if np.isfinite(largest) else np.nan

    def survey(
        self, model: ReducedModel, triangle: Floats | None, formula: ResidualFormula
    ) -> Survey:
        """The indicator is the L1 one if the snapshots' `triangle` is given, else the residual."""
        indicators, residuals, bounds = np.empty((3, len(self.own)))
        with np.errstate(all="ignore"):  # A singular system ends training, with its reason.
            for batch in batches(len(self.own), model.batch_size):
                points = self.own[batch]
                coefficients = model.coefficients(points, compiled=True)
                indicators[batch] = residuals[batch] = formula(model, points, coefficients)
                absolute = model.error_bounds(points, coefficients, residuals[batch])
                bounds[batch] = np.where(absolute == 0, 0, absolute / model.norms(coefficients))
                if triangle is not None:
                    lagrange = scipy.linalg.solve_triangular(
                        triangle, coefficients.T, check_finite=False
                    )
                    indicators[batch] = np.abs(lagrange).sum(axis=0)
        return Survey(indicators, *map(self._largest, (indicators, residuals, bounds)))
