"""One run of a training: its memory, its checkpoints and early stops, and the model that it leaves.

`stages` has the work itself.
"""

import uuid

from rbrte_mpi.affine.model import AffineTransport
from rbrte_mpi.arrays import Floats, number_or_none
from rbrte_mpi.full_order.input_diagnostics import diagnose_ranges, require_subcritical_corners
from rbrte_mpi.full_order.model import TransportModel
from rbrte_mpi.full_order.solution_diagnostics import diagnose_snapshots
from rbrte_mpi.parallel.resources import rank_memory
from rbrte_mpi.progress import Progress
from rbrte_mpi.reduction.history import History
from rbrte_mpi.reduction.offline.state import GreedyState
from rbrte_mpi.reduction.offline.streaming_tsqr import Room
from rbrte_mpi.reduction.stop_reason import StopReason
from rbrte_mpi.reduction.tolerance_report import ToleranceReport
from rbrte_mpi.storage.checkpoint_folder import SnapshotCounts
from rbrte_mpi.storage.model_file import HeldBasis, ModelRecord
from rbrte_mpi.timing import clock
from rbrte_mpi.training.checkpoint import Checkpoint
from rbrte_mpi.training.memory import Footprint, TrainingMemory, field_dimension
from rbrte_mpi.training.pilot import run_pilot
from rbrte_mpi.training.pilot_level import wants_pilot
from rbrte_mpi.training.plan import Goals
from rbrte_mpi.training.progress import StepReport
from rbrte_mpi.training.restoring import saved_solves
from rbrte_mpi.training.stages import Stages
from rbrte_mpi.training.stopping import StopEarly, StopRule
from rbrte_mpi.transport.phase_space import direction_table

_PHASES = ("full_solves", "factorization", "search", "certificate", "checkpoint", "pilot")
_SECONDS_BETWEEN_REPORTS = 2.0


class TrainingRun:
    """Construction takes up the `history`, and `finish` goes on from it. Both are collective.

    It is the `Supervisor` of its stages. After `finish`, `tolerance_reports` says how each named
    output stands.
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
        self._last_shown = ("", self._began)
        diagnose_ranges(transport)

        self._points = points
        if not history.steps and wants_pilot(self._problem):
            history.pilot = History()
        room = self._require_room(len(points), history)
        self._state = GreedyState(full, self._problem.box, settings, room, points, self.report)
        self._stages = Stages(self._problem, full, self._state, Goals.of(self._problem), self)

        self._began -= history.seconds
        self._earlier_solve_seconds = history.full_solve_seconds
        self.saving_seconds = 0.0  # What writing the model is expected to take.
        self.tolerance_reports: dict[str, ToleranceReport] = {}
        saved = [] if checkpoint is None else saved_solves(transport, full, checkpoint, progress)
        self._state.restore(history, saved)

    def _require_room(self, point_count: int, history: History) -> Room:
        """The room for snapshots, or an error if the field's stage or the history would not fit."""
        problem = self._problem
        communicator = self._communicator
        footprint = Footprint.of(self._full, self._settings)
        is_piloted = history.pilot is not None and wants_pilot(problem)
        memory = TrainingMemory.on(communicator, problem, footprint, is_piloted)
        least = max(field_dimension(problem, point_count), *SnapshotCounts.of_history(history))
        memory.require(communicator, least)
        return memory.room(communicator.size, rank_memory(communicator), least)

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
        diagnose_snapshots(self._transport, zip(picks, state.primal_states, strict=False))
        names = self._problem.output_names
        if names:
            _flux_integral, *reports = self._stages.output_loop.tolerance_reports()
            self.tolerance_reports = dict(zip(names, reports, strict=True))
        # The loop also runs out of picks when what is left is at its floor, or was tried in vain.
        all_are_met = all(report.met for report in self.tolerance_reports.values())
        if reason is StopReason.OUTPUT_TOLERANCE and not all_are_met:
            reason = StopReason.DEPENDENT_SNAPSHOT

        record = self._model_record(reason, fingerprint)
        return record, HeldBasis(state.primal_states, state.adjoint_states)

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
            self._stages.no_bound_reason,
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
        state = self._state
        # The corners are tested first, to fail early. But at size they cost as much as the
        # certificate, which usually covers them, so there they wait for it.
        is_at_size = wants_pilot(self._problem)
        if not is_at_size:
            require_subcritical_corners(self._transport, state.is_certified)
        self._stages.begin()
        self._stages.certify()
        if is_at_size:
            require_subcritical_corners(self._transport, state.is_certified)
        if state.history.pilot is not None:
            plan = None
            if wants_pilot(self._problem):  # It may have been turned off for a resumed run.
                with state.stopwatch.phase("pilot"):
                    plan = run_pilot(self._problem, state, self._points, self)
            if plan is None:
                state.admit_waiting(self.check_stop)
            else:
                self._stages.follow(plan)
        return self._stages.complete()

    def check_stop(self) -> None:
        self._stop_rule.check(self.saving_seconds)

    def report(self, task: str, fraction: float, detail: str) -> None:
        """Unfinished work may report many times a second, which would swamp a job's log."""
        last_task, last_time = self._last_shown
        if task != last_task or clock() - last_time >= _SECONDS_BETWEEN_REPORTS:
            self._show(task, fraction, detail)

    def _show(self, task: str, fraction: float, detail: str) -> None:
        self._last_shown = (task, clock())
        self._progress(task, fraction, detail)

    def _total_seconds(self) -> tuple[float, float]:
        """Over all runs: in total, and in full solves."""
        solve_seconds = self._earlier_solve_seconds + self._state.stopwatch.seconds["full_solves"]
        return clock() - self._began, solve_seconds

    def finish_round(self, report: StepReport) -> None:
        self._state.record_time(*self._total_seconds())
        self.save("training", report.fraction, report.detail)

    def save(self, task: str, fraction: float, detail: str) -> None:
        state = self._state
        state.record_totals(*self._total_seconds())
        if self._checkpoint is not None:
            with state.stopwatch.phase("checkpoint"):
                states = (state.primal_states, state.adjoint_states)
                self._checkpoint.save(state.history, states)
            # The model file holds about what all the checkpoints did. Twice their time is ample.
            self.saving_seconds = 2 * state.stopwatch.seconds["checkpoint"]
        self._stop_rule.has_progressed = True
        self._show(task, fraction, detail)
