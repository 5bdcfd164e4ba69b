"""Grow a reduced model, one snapshot of either kind at a time."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np
import scipy.linalg
from scipy.linalg import blas

from rbrte_mpi.arrays import EPSILON, Floats
from rbrte_mpi.problem.expressions.evaluation import tabulate
from rbrte_mpi.problem.expressions.tree import Expression
from rbrte_mpi.problem.parameters import ParameterBox
from rbrte_mpi.problem.schema import TrainingTable
from rbrte_mpi.reduction.history import AdjointStep, Check, History, Step
from rbrte_mpi.reduction.offline.checks import CHECKS, scaled_estimator
from rbrte_mpi.reduction.offline.snapshot_products import SnapshotProducts
from rbrte_mpi.reduction.offline.snapshots import Snapshots
from rbrte_mpi.reduction.online.certificate import Certificate
from rbrte_mpi.reduction.online.evaluation import Evaluation
from rbrte_mpi.reduction.online.reduced_model import ReducedModel
from rbrte_mpi.reduction.protocol import Equation, FullModel, Snapshot, SolvedState
from rbrte_mpi.timing import Stopwatch

_NOISE_MARGIN = 4
_WORTHWHILE = 16  # A residual this far above a snapshot's own can be lowered by it.


@dataclass(frozen=True)
class Room:
    """How many vectors there is memory for."""

    snapshots: int  # Of each kind.
    copies: int = 0  # Of each kind, as whole vectors.


def _spectral_ratio(triangle: Floats, norm: str) -> float:
    values = scipy.linalg.svdvals(triangle)
    return float(values[-1] / (values.sum() if norm == "nuclear" else scipy.linalg.norm(values)))


def _combined(weights: Floats, vectors: Sequence[Floats]) -> Floats:
    total = np.zeros(len(vectors[0]))
    for weight, vector in zip(weights, vectors, strict=True):
        blas.daxpy(vector, total, a=weight)
    return total


def _equation(model: FullModel, output: int | None) -> Equation:
    return model.primal if output is None else model.adjoint


class Builder:
    """`model` follows every change. All methods are collective."""

    def __init__(
        self, full: FullModel, box: ParameterBox, settings: TrainingTable, room: Room
    ) -> None:
        self.full, self.box, self.room, self._settings = full, box, room, settings
        self._is_galerkin = settings.method.startswith("g")
        powers = (0.5, 1.0)[: 1 + self._is_galerkin] * (settings.inner_product == "euclidean")
        self.history, self.stopwatch = History(), Stopwatch()
        self._certificate: Certificate | None = None
        self._outputs: list[tuple[Floats, Floats]] = []
        self._typical = self._thetas(box.centre)
        with self.stopwatch.phase("factorization"):
            self.primal = Snapshots(
                full, full.primal, room.snapshots, len(full.load_thetas), powers
            )
            self.primal.require_loads(range(len(full.load_thetas)))

    @cached_property
    def adjoint(self) -> Snapshots:
        loads = len(self.full.output_terms.owners)
        return Snapshots(self.full, self.full.adjoint, self.room.snapshots, loads)

    @cached_property
    def _couplings(self) -> SnapshotProducts:
        couplings = SnapshotProducts(self.full, self.room.snapshots, self.room.copies)
        for step, unknowns in zip(self.history.steps, self.primal.unknowns, strict=False):
            vector = self.full.primal.regenerate(step.parameters, None, unknowns)
            couplings.add_direct(step.parameters, Snapshot(vector, SolvedState(unknowns)))
        return couplings

    def _thetas(self, point: Floats, of: Sequence[Expression] | None = None) -> Floats:
        return tabulate(
            self.full.operator_thetas if of is None else of, self.box.names, point[None]
        )[0]

    def _output_thetas(self, point: Floats, output: int) -> Floats:
        terms = self.full.output_terms
        return self._thetas(point, terms.thetas) * (terms.owners == output)

    def _changed(self) -> None:
        self.__dict__.pop("model", None)

    @cached_property
    def model(self) -> ReducedModel:
        """Not collective."""
        full, direct, correction = self.full, self.primal, None
        with self.stopwatch.phase("factorization"):
            if self.history.adjoint_steps:
                space, terms = self.adjoint.space(self._typical), self.adjoint.load_terms
                correction = self._couplings.correction(self.history.corrected, terms, space)
            values, sizes = np.transpose(self._outputs, (1, 2, 0))
            model = ReducedModel(
                self.box.names,
                full.operator_thetas,
                full.load_thetas,
                full.output_terms,
                full.operator_norms,
                full.solver_error,
                full.output_error,
                direct.space(self._typical),
                values,
                sizes,
                direct.norm_factor(),
                direct.galerkin_system() if self._is_galerkin else None,
                self._certificate,
                correction,
                ranges=np.array([self.box.lower, self.box.upper]),
            )
            if len(full.measure_thetas) > 1 or full.measure_thetas[0].names:
                model = replace(
                    model,
                    measure_thetas=full.measure_thetas,
                    measure_factors=direct.measure_factors(),
                )
            return replace(
                model, estimator=scaled_estimator(self.history, [model], full.term_error)
            )

    def final_model(self) -> ReducedModel:
        """With estimates for every dimension. Not collective."""
        models = map(self.model.truncated, range(1, self.model.dimension + 1))
        estimator = scaled_estimator(self.history, models, self.full.term_error)
        return replace(self.model, estimator=estimator)

    def certify(self, certificate: Certificate) -> None:
        self._certificate = certificate
        self._changed()

    def _start(self, point: Floats, output: int | None) -> Floats | None:
        start = None
        if output is None and len(self.primal):
            start = _combined(Evaluation(self.model, point[None]).weights[0], self.primal.unknowns)
        elif output in self.history.corrected:
            weights = Evaluation(self.model, point[None]).adjoint_weights[0]
            start = _combined(weights[self.history.corrected.index(output)], self.adjoint.unknowns)
        return start if start is not None and np.isfinite(start).all() else None

    def _grown(self, point: Floats, output: int | None, seed: SolvedState) -> Snapshot:
        with self.stopwatch.phase("full_solves"):
            return Snapshot(
                _equation(self.full, output).regenerate(point, output, seed.state), seed
            )

    def solve(self, requests: Sequence[tuple[Floats, int | None]]) -> Iterator[Snapshot]:
        """At each point, the direct problem or an output's adjoint, from the model's own solution.

        All are solved at once, and then each vector is made when it is asked for.
        """

        def job(point: Floats, output: int | None, model: FullModel) -> SolvedState:
            start = self._start(point, output)
            is_usable = model.communicator.min(start is not None)
            return _equation(model, output).solve(point, output, start if is_usable else None)

        with self.stopwatch.phase("full_solves"):
            seeds = self.full.share([partial(job, *request) for request in requests])
        return (self._grown(*request, seed) for request, seed in zip(requests, seeds, strict=True))

    def error_of_model(self, point: Floats, snapshot: Snapshot) -> float:
        with self.stopwatch.phase("factorization"):
            self.primal.offer(snapshot.vector)
            error = self._offered_error(point)
            self.primal.withdraw()
        return error

    def _offered_error(self, point: Floats) -> float:
        return self.full.communicator.max(
            self.primal.distances(Evaluation(self.model, point[None]).weights)[0]
        )

    def _offer(self, snapshot: Snapshot, is_useful: Callable[[], bool]) -> float | None:
        """The solve's error; or None, and no offer, if the vector adds only such errors."""
        snapshots, errors = self.primal, [step.snapshot_error for step in self.history.steps]
        snapshots.offer(snapshot.vector)
        *coordinates, remainder = column = snapshots.triangle[:, -1]
        error = max(snapshot.seed.error, 2 * EPSILON) * float(scipy.linalg.norm(column))
        weights = scipy.linalg.solve_triangular(snapshots.triangle[:-1, :-1], coordinates)
        is_new = self.full.communicator.min(
            remainder > _NOISE_MARGIN * (error + np.abs(weights) @ errors)
        )
        if is_new or self.full.communicator.min(is_useful()):
            return error
        snapshots.withdraw()
        return None

    def add_direct(
        self, point: Floats, snapshot: Snapshot, least_ratio: float = -1, for_outputs: bool = False
    ) -> bool:
        """Whether it was added: it must be new enough, and keep the spectral ratio that high.

        `for_outputs`, it is enough that it lowers the residual, as in `add_adjoint`.
        """
        steps, before = self.history.steps, self.model if len(self.primal) else None
        with self.stopwatch.phase("factorization"):
            found = None if before is None else Evaluation(before, point[None])
            residual = 0.0 if found is None else found.residual_bounds[0]
            thetas = self._thetas(point), self._thetas(point, self.full.load_thetas)
            slack = cache(lambda: self.primal.slack(snapshot, *thetas))
            may_depend = for_outputs and not self._is_galerkin
            error = self._offer(snapshot, lambda: may_depend and residual > _WORTHWHILE * slack())
            if error is None:
                return False
            ratio = self.full.communicator.max(
                _spectral_ratio(self.primal.triangle, self._settings.spectral_norm)
            )
            if ratio <= least_ratio:
                self.primal.withdraw()
                return False
            if found is not None:
                steps[-1].training_error = self._offered_error(point)
                steps[-1].training_residual = float(found.residuals[0])
            steps.append(Step(point, ratio, error, snapshot.seed.sweeps))
            self._accept_direct(point, snapshot, is_coupled=bool(self.history.adjoint_steps))
        return True

    def _accept_direct(self, point: Floats, snapshot: Snapshot, is_coupled: bool) -> None:
        thetas = self._thetas(point), self._thetas(point, self.full.load_thetas)
        self.primal.accept(snapshot, *thetas, self.primal.slack(snapshot, *thetas))
        self._outputs.append(self.full.outputs(snapshot.vector))
        if is_coupled:
            self._couplings.add_direct(point, snapshot)
        self._changed()

    def _correct(self, output: int) -> None:
        self.adjoint.require_loads(np.flatnonzero(self.full.output_terms.owners == output).tolist())
        self._changed()

    def add_adjoint(self, point: Floats, output: int, snapshot: Snapshot, excess: float) -> bool:
        """Whether it was added: it must lower the adjoint's residual there.

        One that lies in the span may do so, by sparing the huge weights that would reach it.
        """
        history = self.history
        with self.stopwatch.phase("factorization"):
            if output in history.corrected:
                residual = Evaluation(self.model, point[None]).adjoint_residual_bounds[
                    0, history.corrected.index(output)
                ]
            else:
                self._correct(output)
                load = self.adjoint.load_parts(self._output_thetas(point, output)).sum(axis=0)
                residual = scipy.linalg.norm(load)
            if is_added := self._accept_adjoint(point, output, snapshot, residual):
                history.corrected += [output] * (output not in history.corrected)
                seed = snapshot.seed
                history.adjoint_steps.append(
                    AdjointStep(point, output, seed.error, seed.sweeps, len(self.primal), excess)
                )
        return is_added

    def _accept_adjoint(
        self, point: Floats, output: int, snapshot: Snapshot, residual: float = np.inf
    ) -> bool:
        thetas = self._thetas(point), self._output_thetas(point, output)
        self.adjoint.offer(snapshot.vector)
        slack = self.adjoint.slack(snapshot, *thetas)
        if self.full.communicator.max(residual <= _WORTHWHILE * slack):
            self.adjoint.withdraw()
            return False
        self.adjoint.accept(snapshot, *thetas, slack)
        self._couplings.add_adjoint(point, output, snapshot)
        self._changed()
        return True

    def restore(self, history: History, saved: Callable[[int, int | None], Snapshot]) -> None:
        """Take up an earlier run. `saved(index, output)` gives a snapshot of either kind."""
        self.history = history
        with self.stopwatch.phase("factorization"):
            for index, step in enumerate(history.steps):
                self.primal.offer((snapshot := saved(index, None)).vector)
                self._accept_direct(step.parameters, snapshot, is_coupled=False)
            for output in history.corrected:
                self._correct(output)
            for index, other in enumerate(history.adjoint_steps):
                self._accept_adjoint(other.parameters, other.output, saved(index, other.output))

    def check(self, points: Floats) -> None:
        """Set full solves beside the model at every dimension, for the estimates."""
        with self.stopwatch.phase("full_solves"):
            found = self.full.share(
                [partial(lambda x, model: model.true_outputs(x), x) for x in points]
            )
        for point, (seed, outputs) in zip(points, found, strict=True):
            self._check(point, self._grown(point, None, seed).vector, outputs)

    def _check(self, point: Floats, vector: Floats, outputs: Floats) -> None:
        weights = np.zeros((len(self.primal),) * 2)
        for row, model in zip(weights, self._nested, strict=True):
            row[: model.dimension] = Evaluation(model, point[None]).weights[0]
        with self.stopwatch.phase("factorization"):
            self.primal.offer(vector)
            self.history.checks.append(Check(point, outputs, self.primal.distances(weights)))
            self.primal.withdraw()
        if len(self.history.checks) == CHECKS:
            del self._nested
            self._changed()

    @cached_property
    def _nested(self) -> list[ReducedModel]:
        return [self.model.truncated(dimension) for dimension in range(1, len(self.primal) + 1)]
