"""The state of the greedy loops: the bases, the training set, and the history of both.

The loops decide where to solve. They hand each round's solves to this state, which keeps those that
add more than the solver's own error, and which then makes `model` and `history` follow.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.problem.expressions.evaluation import tabulate
from rbrte_mpi.problem.parameters import ParameterBox
from rbrte_mpi.problem.schema import TrainingTable
from rbrte_mpi.progress import Progress, silent
from rbrte_mpi.reduction.history import AdjointPick, AdjointStep, Check, History, Waiting
from rbrte_mpi.reduction.offline.admission import Admission, Standard
from rbrte_mpi.reduction.offline.builder import ModelBuilder
from rbrte_mpi.reduction.offline.estimate_scaling import CHECK_COUNT, scaled_estimator
from rbrte_mpi.reduction.offline.fresh_points import ScoredPoints, fresh_points
from rbrte_mpi.reduction.offline.search import Measure, TrainingSet
from rbrte_mpi.reduction.offline.streaming_tsqr import Room
from rbrte_mpi.reduction.online.certificate import Certificate
from rbrte_mpi.reduction.online.evaluation import nested_evaluation
from rbrte_mpi.reduction.online.reduced_model import ReducedModel
from rbrte_mpi.reduction.protocol import PRIMAL, GreedyModel, Snapshot, SolvedState, SolveRequest
from rbrte_mpi.timing import Stopwatch


class Solve(NamedTuple):
    """A request with its result."""

    request: SolveRequest
    solved: SolvedState


def _go_on() -> None:
    """For work that may not be stopped."""


class GreedyState:
    """All that a training has built so far. Others read its members, and only it changes them.

    `add`, `admit_waiting` and `restore` change the bases. `enrich` and `use_points` change the
    training set. The `record_` methods only write the history, and are not collective; nor are
    `add_waiting`, the properties and `final_model`. The rest is collective.
    """

    def __init__(
        self,
        full: GreedyModel,
        box: ParameterBox,
        settings: TrainingTable,
        room: Room,
        points: Floats,
        progress: Progress = silent,
    ) -> None:
        self.full = full
        self.box = box
        self.room = room
        self.communicator = full.communicator
        self.history = History()
        self.stopwatch = Stopwatch()
        self.training_set = TrainingSet(full.communicator, box, points)
        self._passed_dimensions = range(0)
        self._progress = progress
        self._spectral_norm = settings.spectral_norm
        self._certificate: Certificate | None = None
        self._model: ReducedModel | None = None  # None whenever it has to be built again.
        self._waiting: list[Solve] = []  # As in `History.waiting`.
        self._builder = ModelBuilder(full, box, settings, room)

    @property
    def dimension(self) -> int:
        """Of the primal basis."""
        return len(self._builder.primal)

    @property
    def is_streaming(self) -> bool:
        """Whether each pass makes all snapshots again, as there is no room to keep them."""
        return self._builder.tsqr.is_streaming

    @property
    def solves(self) -> list[Solve]:
        """Those of the primal basis, those of the adjoint basis, and those that are waiting."""
        snapshots = [*self._builder.primal.accepted, *self._builder.adjoint.accepted]
        return [Solve(own.request, own.solved) for own in snapshots] + self._waiting

    @property
    def primal_states(self) -> list[Floats]:
        """The iteration state of each primal snapshot, and then of any that are waiting."""
        return [solved.state for request, solved in self.solves if not request.is_adjoint]

    @property
    def adjoint_states(self) -> list[Floats]:
        """Like `primal_states`."""
        return [solved.state for request, solved in self.solves if request.is_adjoint]

    def load_parts(self, load_thetas: Floats) -> Floats:
        """θ_p b_p in small coordinates, (terms, rows). It needs an earlier `add`."""
        return self._builder.primal.load_parts(load_thetas)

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

    def _offer(
        self, solves: Sequence[Solve], check_stop: Callable[[], None], to_accept: bool = True
    ) -> list[Snapshot]:
        """Factorise the solves. If `check_stop` raises, nothing has changed."""

        def before_block(fraction: float) -> None:
            check_stop()
            self._progress(
                "factorising", fraction, f"{len(solves)} new snapshot(s), {fraction:.0%}"
            )

        snapshots = []
        for solve in solves:
            if self.is_streaming:
                before_block(0.0)
            snapshots.append(self._builder.snapshot(*solve))
        self._builder.offer(snapshots, before_block, to_accept)
        return snapshots

    def distances(self, solves: Sequence[Solve], weights: Sequence[Floats]) -> list[Floats]:
        """For each primal solve f, ‖f − Σ_i λ_i f_i‖ for each row λ of its `weights`."""
        with self.stopwatch.phase("factorization"):
            self._offer(solves, _go_on, to_accept=False)
            numbered = enumerate(weights, start=self.dimension)
            distances = [self._builder.primal.distances(*pair) for pair in numbered]
            self._builder.accept()
        return distances

    def add(
        self,
        solves: Sequence[Solve],
        standard: Standard,
        largest_excess: float = math.nan,
        check_stop: Callable[[], None] = _go_on,
    ) -> list[Snapshot]:
        """Add those of a round's snapshots that are worth it, and return them.

        `largest_excess` is only recorded.
        """
        history = self.history
        builder = self._builder
        old_dimension = self.dimension
        old_adjoint_dimension = len(builder.adjoint)
        model = self.model if old_dimension else None
        with self.stopwatch.phase("factorization"):
            snapshots = self._offer(solves, check_stop)
            admission = Admission(self.communicator, builder, model, history, standard)
            primal = [snapshot for snapshot in snapshots if not snapshot.request.is_adjoint]
            adjoint = [snapshot for snapshot in snapshots if snapshot.request.is_adjoint]
            steps = admission.primal_steps(primal, self._spectral_norm)
            builder.accept(list(steps), admission.adjoint_numbers(adjoint))

            history.steps += steps.values()
            added_adjoint = builder.adjoint.accepted[old_adjoint_dimension:]
            for snapshot in added_adjoint:
                self._record_adjoint(snapshot, largest_excess)
            if steps or added_adjoint:
                self._model = None
            self._record_errors_at_picks(max(old_dimension, 1))
        self._passed_dimensions = range(old_dimension + 1, self.dimension)
        return builder.primal.accepted[old_dimension:] + added_adjoint

    def _record_adjoint(self, snapshot: Snapshot, largest_excess: float) -> None:
        point, output = snapshot.request
        assert output is not PRIMAL
        if output not in self.history.corrected:
            self.history.corrected.append(output)
        solved = snapshot.solved
        step = AdjointStep(
            point, output, solved.error, solved.sweeps, self.dimension, largest_excess
        )
        self.history.adjoint_steps.append(step)

    def _record_errors_at_picks(self, first_dimension: int) -> None:
        """A snapshot is the truth at its point, so it shows the error of the model before it."""
        steps = self.history.steps
        for dimension in range(first_dimension, self.dimension):
            before = nested_evaluation(self.model, steps[dimension].parameters, [dimension])
            true_error = self._builder.primal.distances(dimension, before.weights)[0]
            steps[dimension - 1].training_error = self.communicator.max(true_error)
            steps[dimension - 1].training_residual = float(before.residuals[0])
        if first_dimension < self.dimension and self.model.estimator is not None:
            self._model = None  # Its estimates go by those errors.

    def record_pilot_finished(self) -> None:
        self.history.is_pilot_finished = True

    def record_totals(self, seconds: float, full_solve_seconds: float) -> None:
        self.history.seconds = seconds
        self.history.full_solve_seconds = full_solve_seconds

    def add_waiting(self, solves: Sequence[Solve]) -> None:
        """Keep solves at a pilot's picks until all of them can be factorised together."""
        self._waiting += solves
        self.history.waiting += [Waiting.of(*solve) for solve in solves]

    def admit_waiting(self, check_stop: Callable[[], None]) -> None:
        """Add all that are waiting, as the pilot has judged them, and be done with that pilot."""
        history = self.history
        assert history.pilot is not None
        if self._waiting:
            self.add(self._waiting, Standard(is_planned=True), check_stop=check_stop)
        # The adjoint basis was empty, so its steps are the first of the pilot's.
        for step, of_pilot in zip(history.adjoint_steps, history.pilot.adjoint_steps, strict=False):
            step.largest_excess = of_pilot.largest_excess  # They tell how fast the bounds fall.
            history.adjoint_picks.append(AdjointPick(step.output, step.parameters.tolist()))
        self._waiting = []
        history.waiting = []
        history.pilot = None
        history.is_pilot_finished = False

    def restore(self, history: History, solves: Sequence[Solve]) -> None:
        """Take up a history in a new state. `solves` are of its `requests`, and are not tested."""
        self.history = history
        self.use_points(self.training_set.points)
        in_bases = len(history.steps) + len(history.adjoint_steps)
        self._waiting = list(solves[in_bases:])
        if in_bases:
            with self.stopwatch.phase("factorization"):
                self._offer(solves[:in_bases], _go_on)
                self._builder.accept(range(len(history.steps)), range(len(history.adjoint_steps)))

    def use_certificate(self, certificate: Certificate) -> None:
        """Give the model its error bounds."""
        self._certificate = certificate
        self._model = None

    def is_certified(self, point: Floats) -> bool:
        """Whether the certificate holds at a point."""
        if self._certificate is None:
            return False
        thetas = tabulate(self.full.operator_thetas, self.box.names, point[None])
        return bool(self.communicator.min(np.isfinite(self._certificate.stability(thetas)[0])))

    def use_points(self, points: Floats) -> None:
        """Make the training set these points and the enrichment points."""
        self.training_set.assign(np.vstack([points, *self.history.enrichment_points]))

    def draw_fresh_points(
        self, measure: Measure, score: Callable[[Floats], Floats], is_last: bool = False
    ) -> ScoredPoints:
        """As `fresh_points`. The draw is the same until one has enriched the training set."""
        round_number = self.history.enrichment_rounds
        return fresh_points(
            self.communicator, self.box, self.model, measure, score, round_number, is_last
        )

    def enrich(self, drawn: ScoredPoints) -> bool:
        """Whether any of the points scores above 1. The worst such join the training set."""
        history = self.history
        failing = drawn.failing()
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

    def take_passed_dimensions(self) -> range:
        """Those within the last round, whose steps await a survey. They are told only once."""
        dimensions, self._passed_dimensions = self._passed_dimensions, range(0)
        return dimensions

    def record_survey(
        self, dimension: int, *, indicator: float, residual: float, relative_bound: float
    ) -> None:
        """Note the largest values of the model of this dimension."""
        step = self.history.steps[dimension - 1]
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
