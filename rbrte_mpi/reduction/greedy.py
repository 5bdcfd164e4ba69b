"""The greedy loop: add the solution that the current reduced model gets most wrong."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from rbrte_mpi.arrays import EPSILON, Floats
from rbrte_mpi.errors import InputError
from rbrte_mpi.problem.expressions.evaluation import tabulate
from rbrte_mpi.problem.parameters import ParameterBox
from rbrte_mpi.problem.schema import TrainingTable
from rbrte_mpi.reduction.basis import Decomposition
from rbrte_mpi.reduction.certificate import Certificate
from rbrte_mpi.reduction.history import History, Step
from rbrte_mpi.reduction.projection import Projection
from rbrte_mpi.reduction.protocol import FullModel
from rbrte_mpi.reduction.reduced_model import ReducedModel
from rbrte_mpi.reduction.search import ResidualFormula, TrainingSet
from rbrte_mpi.timing import Stopwatch

_NOISE_MARGIN = 4
_NO_SOURCE = "there is no source or inflow at any training point, so every solution is zero"


@dataclass(frozen=True)
class _Snapshot:
    point: Floats
    parts: Decomposition
    solver_error: float
    sweeps: int
    reduced_error: float


def spectral_ratio(triangle: Floats, norm: str) -> float:
    values = scipy.linalg.svdvals(triangle)
    return float(values[-1] / (values.sum() if norm == "nuclear" else np.linalg.norm(values)))


class Greedy:
    """Call `advance` until it gives a reason to stop. All methods are collective."""

    model: ReducedModel

    def __init__(
        self,
        full: FullModel,
        box: ParameterBox,
        points: Floats,
        settings: TrainingTable,
        capacity: int,
        residual_formula: ResidualFormula = ReducedModel.residuals,
    ) -> None:
        if not full.load_thetas:
            raise InputError(_NO_SOURCE)
        self._full, self._box, self._settings = full, box, settings
        self._formula = residual_formula
        self._uses_l1 = settings.method.endswith("l1")
        self._training_set = TrainingSet(full.team, box, points)
        self._certificate: Certificate | None = None
        self.history = History()
        self.stopwatch = Stopwatch()
        with self.stopwatch.phase("factorization"):
            self._projection = Projection(
                full,
                capacity,
                galerkin=settings.method.startswith("g"),
                euclidean=settings.inner_product == "euclidean",
                factorise=settings.certify or not self._uses_l1,
            )
        self.basis = self._projection.basis

    def restore(self, history: History, vectors: Iterable[Floats]) -> None:
        """Take up an earlier run, from its history and this rank's rows of its basis."""
        self.history = history
        with self.stopwatch.phase("factorization"):
            for vector in vectors:
                self._projection.extend(vector)
        for point in (*(step.parameters for step in history.steps), *history.skipped):
            self._training_set.close(np.array(point))
        if history.steps:
            self._refresh()

    def certify(self, certificate: Certificate) -> None:
        self._certificate = certificate
        self._refresh()

    def _refresh(self) -> None:
        with self.stopwatch.phase("factorization"):
            self.model = replace(
                self._projection.model(self._box.names), certificate=self._certificate
            )
        with self.stopwatch.phase("search"):
            triangle = self.history.triangle if self._uses_l1 else None
            self._survey = survey = self._training_set.survey(self.model, triangle, self._formula)
        step = self.history.steps[-1]
        step.largest_indicator = survey.largest_indicator
        step.largest_residual = survey.largest_residual
        step.largest_relative_bound = survey.largest_relative_bound

    def goal_reached(self) -> str | None:
        """The reason to stop without trying another snapshot, if there is one."""
        settings, step = self._settings, self.history.steps[-1]
        if step.largest_relative_bound <= (settings.tolerance or -1):
            return "tolerance"
        if step.spectral_ratio <= settings.spectral_ratio:
            return "spectral_ratio"
        if len(self.basis) >= settings.max_dimension:
            return "max_dimension"
        return "non_finite_indicator" if np.isnan(step.largest_indicator) else None

    def begin(self) -> None:
        """Add the first vector. If its solution is zero, start where the load is largest."""
        snapshot = self._solve(np.array(self._settings.first or self._box.centre))
        if snapshot.parts.length == 0:
            self._skip(snapshot)
            for point in self._training_set.best(self._load_norms()):
                snapshot = self._solve(point)
            if snapshot.parts.length == 0:
                raise InputError(_NO_SOURCE)
        self._add(snapshot)

    def advance(self) -> str | None:
        """Add one vector, or give the reason why none can be added."""
        with self.stopwatch.phase("search"):
            points = self._training_set.best(self._survey.indicators, self._settings.candidates)
        # No residual is larger than the pick's. The L1 indicator says less: it can pick a multiple
        # of a snapshot while much is still missing, so then a few distant points are tried too.
        for _ in range(3 + len(self._box) if self._uses_l1 else 1):
            if not points:
                return "training_set"
            snapshot = max(map(self._solve, points), key=lambda candidate: candidate.reduced_error)
            if self._full.team.min(self._is_new(snapshot)):
                self._add(snapshot)
                return None
            self._skip(snapshot)
            points = self._training_set.farthest()
            if not points:
                break
        return "dependent_snapshot"

    def _load_norms(self) -> Floats:
        full, terms = self._full, range(len(self._full.load_thetas))
        gram = full.team.sum([[full.load(p) @ full.load(q) for q in terms] for p in terms])
        thetas = tabulate(full.load_thetas, self._box.names, self._training_set.own)
        return np.einsum("np,pq,nq->n", thetas, gram, thetas)

    def _solve(self, point: Floats) -> _Snapshot:
        coefficients = self.model.coefficients(point[None]) if len(self.basis) else None
        start = None if coefficients is None else self._projection.start(coefficients[0])
        with self.stopwatch.phase("full_solves"):
            vector, error, sweeps = self._full.solve(point, start)
        with self.stopwatch.phase("factorization"):
            parts = self.basis.decompose(vector)
            distance = np.nan
            if coefficients is not None:
                distance = self.basis.distances(parts, coefficients, self.model.norm_factor)[0]
        size = float(np.linalg.norm(parts.column))
        return _Snapshot(
            point, parts, max(error, 2 * EPSILON) * size, sweeps, self._full.team.max(distance)
        )

    def _is_new(self, snapshot: _Snapshot) -> bool:
        """Whether the remainder stands above the errors of the solves that it comes from."""
        weights = scipy.linalg.solve_triangular(self.history.triangle, snapshot.parts.coordinates)
        errors = np.abs(weights) @ [step.snapshot_error for step in self.history.steps]
        return bool(snapshot.parts.length > _NOISE_MARGIN * (snapshot.solver_error + errors))

    def _skip(self, snapshot: _Snapshot) -> None:
        self._training_set.close(snapshot.point)
        self.history.skipped.append(snapshot.point.tolist())

    def _add(self, snapshot: _Snapshot) -> None:
        history, point, parts = self.history, snapshot.point, snapshot.parts
        if history.steps:
            last, coefficients = history.steps[-1], self.model.coefficients(point[None])
            last.training_error = snapshot.reduced_error
            last.training_residual = float(self._formula(self.model, point[None], coefficients)[0])
        history.triangle = np.pad(history.triangle, (0, 1))
        history.triangle[:, -1] = parts.column
        ratio = self._full.team.max(spectral_ratio(history.triangle, self._settings.spectral_norm))
        history.steps.append(Step(point, ratio, snapshot.solver_error, snapshot.sweeps))
        self._training_set.close(point)
        with self.stopwatch.phase("factorization"):
            self._projection.extend(np.divide(parts.remainder, parts.length, out=parts.remainder))
        self._refresh()
