"""One run of a training: its stages in order, with checkpoints and early stops between them.

1. A first snapshot, so that a stop at any later time leaves a usable model.
2. The certificate, which gives the model its error bounds.
3. The greedy loop for the field, unless the goal is "outputs".
4. Full solves to scale the error estimates by, if a bound is missing.
5. The greedy loop for the outputs, if any has a tolerance.
6. With the goal "outputs", the loop for the field, if it has a tolerance.

A resumed run goes through the same stages, and each skips what the history already holds.
"""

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
from rbrte_mpi.reduction.offline.builder import Room
from rbrte_mpi.reduction.offline.checks import EstimateChecker
from rbrte_mpi.reduction.offline.estimate_scaling import CHECK_COUNT
from rbrte_mpi.reduction.offline.greedy import FieldGreedy
from rbrte_mpi.reduction.offline.inverse_norms import Eigenvalues, InverseNorms
from rbrte_mpi.reduction.offline.output_goals import OutputGoals
from rbrte_mpi.reduction.offline.output_greedy import OutputGreedy
from rbrte_mpi.reduction.offline.stability import certify
from rbrte_mpi.reduction.offline.state import GreedyState
from rbrte_mpi.reduction.stop_reason import StopReason
from rbrte_mpi.reduction.tolerance_report import ToleranceReport
from rbrte_mpi.storage.model_file import HeldBasis, ModelRecord
from rbrte_mpi.timing import clock
from rbrte_mpi.training.checkpoint import Checkpoint
from rbrte_mpi.training.memory import Footprint, field_dimension, require_training_memory, room_for
from rbrte_mpi.training.plan import output_points, output_tolerances
from rbrte_mpi.training.progress import StepReport, describe_output_step, describe_step
from rbrte_mpi.training.restoring import Restorer
from rbrte_mpi.training.stopping import StopEarly, StopRule
from rbrte_mpi.transport.phase_space import direction_table

_PHASES = ("full_solves", "factorization", "search", "certificate", "checkpoint")
# How many boxes the certificate may try. Each costs up to four eigenvalues, so these limit its
# time, at the risk of leaving a part of the ranges without a bound. A slab's solves are cheap.
_MOST_BOXES = 128
_MOST_SLAB_BOXES = 512
# Not a seed that users would give to `validate`, whose points must be new to the estimates.
_CHECK_SEED = 2**31


class TrainingRun:
    """Construction takes up the `history`, and `finish` goes on from it. Both are collective.

    After `finish`, `tolerance_reports` says how each named output stands.
    """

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
        """`points` are the training set. A history with steps needs its checkpoint."""
        self._began = clock()
        self._transport = transport
        self._full = full
        self._problem = transport.problem
        self._settings = settings = transport.problem.file.training
        self._communicator = transport.space.communicator
        self._checkpoint = checkpoint
        self._stop_rule = stop_rule
        self._progress = progress
        diagnose_ranges(transport)
        require_subcritical_corners(transport)

        room = self._require_room(len(points), history)
        self._state = GreedyState(full, self._problem.box, settings, room, points)
        relative, absolute = output_tolerances(self._problem)
        self._has_output_goals = bool(relative.any())
        self._field_loop = FieldGreedy(self._state, settings)
        self._output_loop = OutputGreedy(
            self._state,
            OutputGoals(relative, absolute),
            settings.max_output_dimension,
            settings.batch,
        )

        self._earlier_solve_seconds = 0.0  # In full solves, by the runs before this one.
        self.saving_seconds = 0.0  # What writing the model is expected to take.
        self._no_bound_reason = "training stopped before its constants were computed; resume it"
        self.tolerance_reports: dict[str, ToleranceReport] = {}
        if history.steps and checkpoint is not None:
            self._state.restore(history, Restorer(transport, full, checkpoint, progress))
            self._began -= history.steps[-1].seconds
            self._earlier_solve_seconds = history.steps[-1].full_solve_seconds

    def _require_room(self, point_count: int, history: History) -> Room:
        """The room for snapshots, or an error if the field's stage or the history would not fit."""
        problem = self._problem
        communicator = self._communicator
        footprint = Footprint.of(self._full, self._settings)
        least = max(
            field_dimension(problem, point_count), len(history.steps), len(history.adjoint_steps)
        )
        require_training_memory(problem, communicator, footprint, least)
        return room_for(problem, communicator.size, rank_memory(communicator), footprint, least)

    @property
    def seconds(self) -> dict[str, float]:
        """This run's time in each phase."""
        return {name: self._state.stopwatch.seconds[name] for name in _PHASES}

    @property
    def is_short_of_memory(self) -> bool:
        """Whether memory, and not the settings, limits the bases in training for the outputs."""
        return self._state.room.snapshots < self._settings.max_output_dimension

    def finish(self, fingerprint: str) -> tuple[ModelRecord, HeldBasis]:
        """Train until a rule stops it. Returns the model, and its snapshots' iteration states."""
        state = self._state
        try:
            reason = self._run_stages()
        except StopEarly as stop:
            reason = stop.reason

        picks = [step.parameters for step in state.history.steps]
        diagnose_snapshots(self._transport, zip(picks, state.primal_states, strict=True))
        names = self._problem.output_names
        if names:
            _flux_integral, *reports = self._output_loop.tolerance_reports()
            self.tolerance_reports = dict(zip(names, reports, strict=True))
        # The loop also runs out of picks when what is left is at its floor, or was tried in vain.
        all_are_met = all(report.met for report in self.tolerance_reports.values())
        if reason is StopReason.OUTPUT_TOLERANCE and not all_are_met:
            reason = StopReason.DEPENDENT_SNAPSHOT

        record = self._model_record(reason, fingerprint)
        return record, HeldBasis(np.array(state.primal_states), np.array(state.adjoint_states))

    def _model_record(self, reason: StopReason, fingerprint: str) -> ModelRecord:
        problem = self._problem
        transport = self._transport
        identity = self._communicator.from_root(lambda: uuid.uuid4().hex)
        beam_cosines = transport.discrete_problem.cosines(problem.box.centre)
        outputs = {}
        for name, report in self.tolerance_reports.items():
            outputs[name] = {
                "tolerance": report.tolerance,
                "reached": number_or_none(report.reached),
                "met": report.met,
            }
        return ModelRecord(
            identity,
            reason.value,
            fingerprint,
            self._no_bound_reason,
            problem.to_dict(),
            problem.box,
            transport.space.mesh,
            direction_table(transport.space, beam_cosines),
            self._state.final_model(),
            self._state.history,
            self._full.interpolation,
            outputs,
        )

    def _run_stages(self) -> StopReason:
        if not self._state.history.steps:
            with blaming(self._problem.origin):
                self._field_loop.begin()
            self._finish_round(describe_step(self._problem, self._state.history))
        self._certify()
        self._field_loop.survey()
        if self._has_output_goals and self._settings.goal == "outputs":
            return self._train_outputs_first()
        return self._train_field_first()

    def _train_field_first(self) -> StopReason:
        field_reason = self._train_field()
        self._check_estimates()
        if not self._has_output_goals or field_reason is StopReason.NON_FINITE_INDICATOR:
            return field_reason
        output_reason = self._train_outputs()
        if output_reason is StopReason.OUTPUT_TOLERANCE and not self._state.history.corrected:
            return field_reason  # The field's basis was enough, so its rule ended the training.
        return output_reason

    def _train_outputs_first(self) -> StopReason:
        self._check_estimates()
        output_reason = self._train_outputs()
        if self._settings.tolerance is None:
            return output_reason
        self._field_loop.survey()  # The training set may have changed.
        field_reason = self._train_field()
        # A goal that was missed must not be hidden by one that was reached.
        return output_reason if field_reason is StopReason.TOLERANCE else field_reason

    def _train_field(self) -> StopReason:
        while True:
            reason = self._field_loop.goal_reached()
            if reason is not None:
                return reason
            self._stop_rule.check(self.saving_seconds)
            reason = self._field_loop.advance()
            if reason is not None:
                return reason
            self._finish_round(describe_step(self._problem, self._state.history))

    def _train_outputs(self) -> StopReason:
        points = output_points(self._problem)
        if points is not None:
            self._state.use_points(points)
        while True:
            self._stop_rule.check(self.saving_seconds)
            # The field's survey fills in each new step of the history.
            reason = self._output_loop.advance(after_primal=self._field_loop.survey)
            if reason is not None:
                return reason
            excess = self._output_loop.largest_excess
            self._finish_round(describe_output_step(self._problem, self._state.history, excess))

    def _certify(self) -> None:
        """Give the model a certificate, or note why it has none."""
        if not self._settings.certify:
            self._no_bound_reason = "the model was trained with certify = false"
            return
        state = self._state
        norms = InverseNorms(
            self._full,
            known=state.history.eigenvalues,
            before_step=partial(self._stop_rule.check, self.saving_seconds),
            record=self._save_eigenvalues,
        )
        is_slab = self._transport.space.mesh.dimension == 1
        most_boxes = _MOST_SLAB_BOXES if is_slab else _MOST_BOXES
        with state.stopwatch.phase("certificate"), blaming(self._problem.origin):
            certification = certify(self._full, self._problem.box, norms, most_boxes)
        self._no_bound_reason = certification.no_bound_reason
        if certification.certificate is not None:
            state.use_certificate(certification.certificate)

    def _save_eigenvalues(self, eigenvalues: Eigenvalues) -> None:
        self._state.record_eigenvalues(eigenvalues)
        count = len(self._state.history.eigenvalues)
        # How many there will be is not known, so the fraction only creeps towards 1.
        self._save("certifying", count / (count + 1), f"stability constant {count}")

    def _needs_estimates(self) -> bool:
        """Whether a bound is missing, for the field or an output, where one would be used."""
        if not self._settings.certify and not self._problem.file.output:
            return False
        last_step = self._state.history.steps[-1]
        if math.isnan(last_step.largest_indicator):
            return False  # The model is singular somewhere, and training is about to end.
        field_lacks_bound = math.isnan(last_step.largest_relative_bound)
        return field_lacks_bound or not self._full.output_terms.is_exact.all()

    def _check_estimates(self) -> None:
        """Make the full solves that the estimates are scaled by, as far as they are missing."""
        if not self._needs_estimates():
            return
        history = self._state.history
        checker = EstimateChecker(self._full, self._state)
        points = self._problem.box.random(CHECK_COUNT, _CHECK_SEED)[len(history.checks) :]
        for batch in batches(len(points), self._full.teams):
            self._stop_rule.check(self.saving_seconds)
            checker.check(points[batch])
            count = len(history.checks)
            self._save("checking", count / CHECK_COUNT, f"full solve {count} of {CHECK_COUNT}")

    def _finish_round(self, report: StepReport) -> None:
        solve_seconds = self._earlier_solve_seconds + self._state.stopwatch.seconds["full_solves"]
        self._state.record_time(clock() - self._began, solve_seconds)
        self._save("training", report.fraction, report.detail)

    def _save(self, task: str, fraction: float, detail: str) -> None:
        """Keep a finished piece of work, and report it."""
        state = self._state
        if self._checkpoint is not None:
            with state.stopwatch.phase("checkpoint"):
                self._checkpoint.save(state.history, (state.primal_states, state.adjoint_states))
            # The model file holds about what all the checkpoints did. Twice their time is ample.
            self.saving_seconds = 2 * state.stopwatch.seconds["checkpoint"]
        self._stop_rule.has_progressed = True
        self._progress(task, fraction, detail)
