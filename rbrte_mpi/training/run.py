"""One training run: the greedy loops, with their certificate, checkpoints and early stops."""

import math
import uuid
from functools import partial

import numpy as np

from rbrte_mpi.affine.model import AffineTransport
from rbrte_mpi.arrays import Floats, number_or_none
from rbrte_mpi.errors import blaming
from rbrte_mpi.full_order.input_diagnostics import diagnose_ranges, require_subcritical_corners
from rbrte_mpi.full_order.model import TransportModel
from rbrte_mpi.full_order.solution_diagnostics import diagnose_snapshots
from rbrte_mpi.parallel.partition import batches
from rbrte_mpi.parallel.resources import rank_memory
from rbrte_mpi.progress import Progress
from rbrte_mpi.reduction.history import History
from rbrte_mpi.reduction.offline.builder import Builder
from rbrte_mpi.reduction.offline.checks import CHECKS
from rbrte_mpi.reduction.offline.greedy import Greedy
from rbrte_mpi.reduction.offline.output_greedy import OutputGreedy
from rbrte_mpi.reduction.offline.search import TrainingSet
from rbrte_mpi.reduction.offline.stability import StabilityAnalysis
from rbrte_mpi.reduction.online.certificate import Certificate
from rbrte_mpi.reduction.tolerance_report import ToleranceReport
from rbrte_mpi.storage.model_file import HeldBasis, ModelRecord
from rbrte_mpi.timing import clock
from rbrte_mpi.training.checkpoint import Checkpoint
from rbrte_mpi.training.memory import Footprint, field_dimension, require_training_memory, room_for
from rbrte_mpi.training.plan import output_points, output_tolerances
from rbrte_mpi.training.progress import describe_output_step, describe_step
from rbrte_mpi.training.restoring import Restorer
from rbrte_mpi.training.stopping import StopEarly, StopRule
from rbrte_mpi.transport.phase_space import direction_table

_PHASES = ("full_solves", "factorization", "search", "certificate", "checkpoint")
_MOST_BOXES, _MOST_SLAB_BOXES = 128, 512  # That the certificate tries.
_CHECK_SEED = 2**31  # Not one that users would give to `validate`.


class TrainingRun:
    """Construction takes up the `history`, and `finish` goes on from it. Both are collective."""

    def __init__(
        self,
        transport: TransportModel,
        full: AffineTransport,
        points: Floats,
        history: History,
        checkpoint: Checkpoint | None,
        stop_rule: StopRule,
        progress: Progress,
    ) -> None:
        self._began, self._transport = clock(), transport
        self._problem, self._communicator = problem, communicator = (
            transport.problem,
            transport.space.communicator,
        )
        self._checkpoint, self._stop_rule, self._progress = checkpoint, stop_rule, progress
        diagnose_ranges(transport)
        require_subcritical_corners(transport)
        self._full = full
        settings, footprint = problem.file.training, Footprint.of(full, problem.file.training)
        least = max(
            field_dimension(problem, len(points)), len(history.steps), len(history.adjoint_steps)
        )
        require_training_memory(problem, communicator, footprint, least)
        room = room_for(problem, communicator.size, rank_memory(communicator), footprint, least)
        self._builder = builder = Builder(full, problem.box, settings, room)
        self._set = training_set = TrainingSet(
            communicator, problem.box, np.vstack([points, *history.joined])
        )
        self._tolerances = output_tolerances(problem)
        self._field = Greedy(builder, training_set, settings)
        self._outputs = OutputGreedy(
            builder, training_set, *self._tolerances, settings.max_output_dimension, settings.batch
        )
        self._earlier_solve_seconds = self._saving_seconds = 0.0
        self._no_bound_reason = "training stopped before its constants were computed; resume it"
        self.tolerance_reports: dict[str, ToleranceReport] = {}
        if history.steps and checkpoint is not None:
            builder.restore(history, Restorer(transport, full, checkpoint, progress))
            self._began -= history.steps[-1].seconds
            self._earlier_solve_seconds = history.steps[-1].full_solve_seconds

    @property
    def seconds(self) -> dict[str, float]:
        return {name: self._builder.stopwatch.seconds[name] for name in _PHASES}

    @property
    def is_short_of_memory(self) -> bool:
        return self._builder.room.snapshots < self._problem.file.training.max_output_dimension

    @property
    def _unknowns(self) -> tuple[list[Floats], list[Floats]]:
        builder = self._builder
        return (
            builder.primal.unknowns,
            builder.adjoint.unknowns if builder.history.corrected else [],
        )

    def finish(self, fingerprint: str) -> tuple[ModelRecord, HeldBasis]:
        try:
            reason = self._iterate()
        except StopEarly as stop:
            reason = stop.args[0]
        picks = [step.parameters for step in self._builder.history.steps]
        diagnose_snapshots(self._transport, zip(picks, self._unknowns[0], strict=True))
        if names := self._problem.output_names:
            self.tolerance_reports = dict(
                zip(names, self._outputs.tolerance_reports()[1:], strict=True)
            )
        outputs = {
            name: {"tolerance": x.tolerance, "reached": number_or_none(x.reached), "met": x.met}
            for name, x in self.tolerance_reports.items()
        }
        if reason == "output_tolerance" and not all(x.met for x in self.tolerance_reports.values()):
            reason = "dependent_snapshot"
        record = ModelRecord(
            self._communicator.from_root(lambda: uuid.uuid4().hex),
            reason,
            fingerprint,
            self._no_bound_reason,
            self._problem.to_dict(),
            self._problem.box,
            self._transport.space.mesh,
            direction_table(
                self._transport.space,
                self._transport.discrete_problem.cosines(self._problem.box.centre),
            ),
            self._builder.final_model(),
            self._builder.history,
            self._full.interpolation,
            outputs,
        )
        return record, HeldBasis(*map(np.array, self._unknowns))

    def _iterate(self) -> str:
        settings, history = self._problem.file.training, self._builder.history
        # One snapshot comes first, so that a stop during the certificate leaves a usable model.
        if not history.steps:
            with blaming(self._problem.origin):
                self._field.begin()
            self._after_step(*describe_step(self._problem, history))
        self._certify()
        has_goals, reason = self._tolerances[0].any(), None
        if settings.goal == "field" or not has_goals:
            reason = self._train_field()
        self._check_estimates()
        if has_goals and reason != "non_finite_indicator":
            last = self._train_outputs()
            reason = last if history.corrected or last != "output_tolerance" else reason or last
        if settings.goal == "outputs" and has_goals and settings.tolerance is not None:
            self._field.survey()
            reason = last if (field := self._train_field()) == "tolerance" else field
        assert reason is not None
        return reason

    def _train_field(self) -> str:
        while (reason := self._field.goal_reached()) is None:
            self._stop_rule.check(self._saving_seconds)
            if reason := self._field.advance():
                break
            self._after_step(*describe_step(self._problem, self._builder.history))
        return reason

    def _train_outputs(self) -> str:
        history = self._builder.history
        if (points := output_points(self._problem)) is not None:
            self._set.assign(np.vstack([points, *history.joined]))
        while True:
            self._stop_rule.check(self._saving_seconds)
            if reason := self._outputs.advance(self._field.survey):
                return reason
            self._after_step(
                *describe_output_step(self._problem, history, self._outputs.largest_excess)
            )

    def _certify(self) -> None:
        builder = self._builder
        found: Certificate | str = "the model was trained with certify = false"
        if self._problem.file.training.certify:
            known = builder.history.eigenvalues

            def after_constant() -> None:
                self._save(
                    "certifying", len(known) / (len(known) + 1), f"stability constant {len(known)}"
                )

            is_slab = self._transport.space.mesh.dimension == 1
            before_step = partial(self._stop_rule.check, self._saving_seconds)
            with builder.stopwatch.phase("certificate"), blaming(self._problem.origin):
                found = StabilityAnalysis(
                    self._full, self._problem.box, known, before_step, after_constant
                ).certificate(_MOST_SLAB_BOXES if is_slab else _MOST_BOXES)
        self._no_bound_reason = found if isinstance(found, str) else ""
        if isinstance(found, Certificate):
            builder.certify(found)
        self._field.survey()

    def _check_estimates(self) -> None:
        """Where a bound is missing, make the full solves that estimates are scaled by."""
        builder, problem = self._builder, self._problem
        lacks_bound = math.isnan(builder.history.steps[-1].largest_relative_bound)
        is_wanted = problem.file.training.certify or bool(problem.file.output)
        is_finite = not math.isnan(builder.history.steps[-1].largest_indicator)
        if not (
            is_wanted and is_finite and (lacks_bound or not self._full.output_terms.is_exact.all())
        ):
            return
        points = problem.box.random(CHECKS, _CHECK_SEED)[len(builder.history.checks) :]
        for batch in batches(len(points), self._full.teams):
            self._stop_rule.check(self._saving_seconds)
            builder.check(points[batch])
            count = len(builder.history.checks)
            self._save("checking", count / CHECKS, f"full solve {count} of {CHECKS}")

    def _after_step(self, fraction: float, detail: str) -> None:
        solving = self._earlier_solve_seconds + self._builder.stopwatch.seconds["full_solves"]
        steps = self._builder.history.steps
        for step in (x for x in steps if x is steps[-1] or math.isnan(x.seconds)):
            step.seconds, step.full_solve_seconds = clock() - self._began, solving
        self._save("training", fraction, detail)

    def _save(self, task: str, fraction: float, detail: str) -> None:
        """Keep a finished piece of work, and report it."""
        if self._checkpoint is not None:
            stopwatch = self._builder.stopwatch
            with stopwatch.phase("checkpoint"):
                self._checkpoint.save(self._builder.history, self._unknowns)
            self._saving_seconds = 2 * stopwatch.seconds["checkpoint"]  # The model holds no more.
        self._stop_rule.has_progressed = True
        self._progress(task, fraction, detail)
