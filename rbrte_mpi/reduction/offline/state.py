"""The state of the greedy loops: the bases, the training set, and the history of both.

The loops decide where to solve. They hand each snapshot to this state, which keeps it if it adds
more than the solver's own error, and which then makes `model` and `history` follow.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import scipy.linalg

from rbrte_mpi.arrays import EPSILON, Floats
from rbrte_mpi.problem.parameters import ParameterBox
from rbrte_mpi.problem.schema import TrainingTable
from rbrte_mpi.reduction.history import AdjointPick, AdjointStep, Check, History, Step
from rbrte_mpi.reduction.offline.builder import ModelBuilder, Room
from rbrte_mpi.reduction.offline.estimate_scaling import CHECK_COUNT, scaled_estimator
from rbrte_mpi.reduction.offline.fresh_points import failing_fresh_points
from rbrte_mpi.reduction.offline.search import Measure, TrainingSet
from rbrte_mpi.reduction.online.certificate import Certificate
from rbrte_mpi.reduction.online.evaluation import Evaluation
from rbrte_mpi.reduction.online.reduced_model import ReducedModel
from rbrte_mpi.reduction.protocol import PRIMAL, GreedyModel, OutputOrPrimal, Snapshot
from rbrte_mpi.timing import Stopwatch

# Gives a snapshot of an earlier run, from its index among those of its own equation.
SavedSnapshots = Callable[[int, OutputOrPrimal], Snapshot]

# A snapshot is new if its part outside the basis is this many times what solver errors could put
# there. Those errors are only estimates: a smaller factor lets noise in, a larger one stops early.
_NOISE_FACTOR = 4
# A snapshot brings the model's residual at its point down to about its own. That is worth a basis
# vector if it gains this factor, which is a little over a digit.
_WORTHWHILE_GAIN = 16
# Even an exact solve leaves a vector that is rounded.
_LEAST_SOLVER_ERROR = 2 * EPSILON


def spectral_ratio(triangle: Floats, norm: str) -> float:
    """The paper's measure of what the last snapshot added: σ_min / ‖σ‖.

    σ are the singular values of the snapshots, and so of the `triangle` R of their QR
    factorisation. ‖σ‖ is their sum for the "nuclear" norm, and else their 2-norm.
    """
    singular_values = scipy.linalg.svdvals(triangle)
    total = singular_values.sum() if norm == "nuclear" else scipy.linalg.norm(singular_values)
    return float(singular_values[-1] / total)


class GreedyState:
    """All that a training has built so far. Others read its members, and only it changes them.

    `add_primal`, `add_adjoint` and `restore` change the bases. `enrich` and `use_points` change
    the training set. The `record_` methods only write the history, and are not collective; nor are
    the properties and `final_model`. The rest is collective.

    Every rank holds the small matrices, but ranks on unlike processors may round differently. So
    each decision goes through a reduction, which makes all ranks take the same branch.
    """

    def __init__(
        self,
        full: GreedyModel,
        box: ParameterBox,
        settings: TrainingTable,
        room: Room,
        points: Floats,
    ) -> None:
        self.full = full
        self.box = box
        self.room = room
        self.communicator = full.communicator
        self.history = History()
        self.stopwatch = Stopwatch()
        self.training_set = TrainingSet(full.communicator, box, points)
        self._spectral_norm = settings.spectral_norm
        self._certificate: Certificate | None = None
        self._model: ReducedModel | None = None  # None whenever it has to be built again.
        with self.stopwatch.phase("factorization"):
            self._builder = ModelBuilder(full, box, settings, room)

    @property
    def dimension(self) -> int:
        """Of the primal basis."""
        return len(self._builder.primal)

    @property
    def primal_states(self) -> list[Floats]:
        """The iteration state of each primal snapshot."""
        return self._builder.primal.states

    @property
    def adjoint_states(self) -> list[Floats]:
        """The iteration state of each adjoint snapshot."""
        return self._builder.adjoint.states if self.history.corrected else []

    @property
    def model(self) -> ReducedModel:
        """The model of the snapshots so far, with estimates for its own dimension only."""
        if self._model is None:
            with self.stopwatch.phase("factorization"):
                model = self._builder.build(self.history.corrected, self._certificate)
                estimator = scaled_estimator(self.history, [model], self.full.term_error)
                self._model = replace(model, estimator=estimator)
        return self._model

    def final_model(self) -> ReducedModel:
        """`model` with estimates for every smaller dimension too, as users may truncate it."""
        model = self.model
        truncated = (model.truncated(dimension) for dimension in range(1, model.dimension + 1))
        estimator = scaled_estimator(self.history, truncated, self.full.term_error)
        return replace(model, estimator=estimator)

    def distances_from(self, vector: Floats, weights: Floats) -> Floats:
        """‖vector − Σ_i λ_i f_i‖ for each row λ of `weights`, (count, primal snapshots f_i)."""
        primal = self._builder.primal
        with self.stopwatch.phase("factorization"):
            primal.offer(vector)
            distances = primal.distances(weights)
            primal.withdraw()
        return distances

    def add_primal(
        self,
        point: Floats,
        snapshot: Snapshot,
        *,
        least_ratio: float = -math.inf,
        for_outputs: bool = False,
    ) -> bool:
        """Add a primal snapshot to the basis if it is worth it, and say whether it was.

        It must be new, and leave the spectral ratio above `least_ratio`. `for_outputs`, one that is
        not new will do if it lowers the residual, for the reason given in `add_adjoint`. That is
        not so for Galerkin, whose matrix a dependent snapshot would make singular.
        """
        primal = self._builder.primal
        with self.stopwatch.phase("factorization"):
            before = Evaluation(self.model, point[None]) if self.dimension else None
            primal.offer(snapshot.vector)
            solver_error = self._solver_error_of_offer(snapshot)
            is_useful = self._offer_is_new(solver_error)
            may_be_dependent = for_outputs and not self._builder.is_galerkin
            if not is_useful and may_be_dependent and before is not None:
                is_useful = self._offer_lowers_residual(point, snapshot, before)
            if not is_useful:
                primal.withdraw()
                return False

            ratio = self.communicator.max(spectral_ratio(primal.triangle, self._spectral_norm))
            if ratio <= least_ratio:
                primal.withdraw()
                return False

            if before is not None:
                # The snapshot is the truth at this point, so it shows the last model's error.
                last_step = self.history.steps[-1]
                true_error = primal.distances(before.weights)[0]
                last_step.training_error = self.communicator.max(true_error)
                last_step.training_residual = float(before.residuals[0])
            self.history.steps.append(Step(point, ratio, solver_error, snapshot.solved.sweeps))
            self._builder.accept_primal(point, snapshot)
            self._model = None
        return True

    def _solver_error_of_offer(self, snapshot: Snapshot) -> float:
        """An estimate of the norm of the error in the offered primal snapshot."""
        length = float(scipy.linalg.norm(self._builder.primal.triangle[:, -1]))
        return max(snapshot.solved.error, _LEAST_SOLVER_ERROR) * length

    def _offer_is_new(self, solver_error: float) -> bool:
        """Whether the offered primal snapshot is further from the basis than errors can explain.

        The last column of R splits it into Σ λ_i f_i and a remainder orthogonal to the earlier
        snapshots f_i. If the exact solutions were dependent, the remainder would be at most the
        snapshot's own error plus Σ |λ_i| times that of f_i.
        """
        triangle = self._builder.primal.triangle
        remainder = triangle[-1, -1]
        weights = scipy.linalg.solve_triangular(triangle[:-1, :-1], triangle[:-1, -1])
        earlier_errors = [step.snapshot_error for step in self.history.steps]
        noise = solver_error + np.abs(weights) @ earlier_errors
        return self._on_all_ranks(remainder > _NOISE_FACTOR * noise)

    def _offer_lowers_residual(self, point: Floats, snapshot: Snapshot, before: Evaluation) -> bool:
        """Whether the model's residual is well above the offered primal snapshot's own."""
        thetas = self._builder.primal_thetas(point)
        snapshot_residual = self._builder.primal.snapshot_residual(snapshot, thetas)
        return self._on_all_ranks(before.residual_bounds[0] > _WORTHWHILE_GAIN * snapshot_residual)

    def _on_all_ranks(self, condition: bool) -> bool:
        return bool(self.communicator.min(condition))

    def _on_any_rank(self, condition: bool) -> bool:
        return bool(self.communicator.max(condition))

    def add_adjoint(
        self, point: Floats, output: int, snapshot: Snapshot, largest_excess: float
    ) -> bool:
        """Add an adjoint snapshot if it lowers the adjoint residual there, and say whether it did.

        It need not be new. The bound on the residual includes Σ |λ_i| times each snapshot's own, so
        a snapshot that lies in the span still helps if only huge weights λ would reach it.
        `largest_excess` is only recorded.
        """
        history = self.history
        adjoint = self._builder.adjoint
        with self.stopwatch.phase("factorization"):
            if output not in history.corrected:
                self._builder.require_output(output)
                self._model = None
            model_residual = self._adjoint_residual(point, output)

            adjoint.offer(snapshot.vector)
            thetas = self._builder.adjoint_thetas(point, output)
            snapshot_residual = adjoint.snapshot_residual(snapshot, thetas)
            if self._on_any_rank(model_residual <= _WORTHWHILE_GAIN * snapshot_residual):
                adjoint.withdraw()
                return False

            self._builder.accept_adjoint(point, output, snapshot, snapshot_residual)
            if output not in history.corrected:
                history.corrected.append(output)
            step = AdjointStep(
                parameters=point,
                output=output,
                snapshot_error=snapshot.solved.error,
                sweeps=snapshot.solved.sweeps,
                dimension=self.dimension,
                largest_excess=largest_excess,
            )
            history.adjoint_steps.append(step)
            self._model = None
        return True

    def _adjoint_residual(self, point: Floats, output: int) -> float:
        """‖ℓ − Aᵀz̃‖ of the model. An output that is not corrected has z̃ = 0, and so ‖ℓ‖."""
        corrected = self.history.corrected
        if output in corrected:
            residuals = Evaluation(self.model, point[None]).adjoint_residual_bounds
            return residuals[0, corrected.index(output)]
        thetas = self._builder.adjoint_thetas(point, output)
        load = self._builder.adjoint.load_parts(thetas.load).sum(axis=0)
        return scipy.linalg.norm(load)

    def restore(self, history: History, saved: SavedSnapshots) -> None:
        """Take up an earlier run in a new state. Its snapshots are accepted without any test."""
        self.history = history
        self.use_points(self.training_set.points)
        builder = self._builder
        with self.stopwatch.phase("factorization"):
            for index, step in enumerate(history.steps):
                snapshot = saved(index, PRIMAL)
                builder.primal.offer(snapshot.vector)
                builder.accept_primal(step.parameters, snapshot)
            for output in history.corrected:
                builder.require_output(output)
            for index, adjoint_step in enumerate(history.adjoint_steps):
                point = adjoint_step.parameters
                output = adjoint_step.output
                snapshot = saved(index, output)
                builder.adjoint.offer(snapshot.vector)
                thetas = builder.adjoint_thetas(point, output)
                residual = builder.adjoint.snapshot_residual(snapshot, thetas)
                builder.accept_adjoint(point, output, snapshot, residual)

    def use_certificate(self, certificate: Certificate) -> None:
        """Give the model its error bounds."""
        self._certificate = certificate
        self._model = None

    def use_points(self, points: Floats) -> None:
        """Make the training set these points and the enrichment points."""
        self.training_set.assign(np.vstack([points, *self.history.enrichment_points]))

    def enrich(self, score: Measure) -> bool:
        """Whether the model scores above 1 at any fresh point. The worst such join the set."""
        history = self.history
        failing = failing_fresh_points(
            self.communicator, self.box, self.model, score, history.enrichment_rounds
        )
        if not len(failing):
            return False
        self.training_set.assign(np.vstack([self.training_set.points, failing]))
        history.enrichment_points += failing.tolist()
        history.enrichment_rounds += 1
        return True

    def record_skipped(self, point: Floats) -> None:
        """Note a point whose primal snapshot added nothing."""
        self.history.skipped.append(point.tolist())

    def record_adjoint_picks(self, picks: Sequence[AdjointPick]) -> None:
        self.history.adjoint_picks.extend(picks)

    def record_survey(self, *, indicator: float, residual: float, relative_bound: float) -> None:
        """Note the current model's largest values over the training set."""
        step = self.history.steps[-1]
        step.largest_indicator = indicator
        step.largest_residual = residual
        step.largest_relative_bound = relative_bound

    def record_time(self, seconds: float, full_solve_seconds: float) -> None:
        """Note the times in the last step, and in the other new steps of its batch."""
        steps = self.history.steps
        for step in steps:
            if step is steps[-1] or math.isnan(step.seconds):
                step.seconds = seconds
                step.full_solve_seconds = full_solve_seconds

    def record_eigenvalues(self, eigenvalues: Mapping[str, tuple[float, float]]) -> None:
        self.history.eigenvalues.update(eigenvalues)

    def record_check(self, check: Check) -> None:
        """With the last check, the model gains its estimates."""
        self.history.checks.append(check)
        if len(self.history.checks) == CHECK_COUNT:
            self._model = None
