"""One run of the greedy loop, with its certificate, checkpoints and early stops."""

import uuid
from collections.abc import Iterator

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import blaming, warn
from rbrte_mpi.reduction.certificate import Certificate
from rbrte_mpi.reduction.greedy import Greedy
from rbrte_mpi.reduction.history import History
from rbrte_mpi.reduction.stability import StabilityAnalysis
from rbrte_mpi.storage.model_file import ModelRecord
from rbrte_mpi.timing import clock
from rbrte_mpi.training import plan
from rbrte_mpi.training.affine_model import AffineTransport
from rbrte_mpi.training.checkpoint import Checkpoint
from rbrte_mpi.training.full_model import TransportModel
from rbrte_mpi.training.progress import Progress, describe_step
from rbrte_mpi.training.review import review_ranges
from rbrte_mpi.training.stopping import StopEarly, StopRule

_PHASES = ("full_solves", "factorization", "search", "certificate", "checkpoint")


class TrainingRun:
    """Call `restore`, then `finish`. Construction and both methods are collective."""

    def __init__(
        self,
        transport: TransportModel,
        points: Floats,
        capacity: int,
        checkpoint: Checkpoint | None,
        stop_rule: StopRule,
        progress: Progress,
    ) -> None:
        self._began = clock()
        self._problem, self._space = problem, space = transport.problem, transport.space
        self._checkpoint, self._stop_rule, self._progress = checkpoint, stop_rule, progress
        review_ranges(transport)
        self._full = full = AffineTransport(transport)
        terms = len(full.operator_thetas), len(full.load_thetas)
        plan.require_training_memory(problem, space.team, capacity, terms)
        with blaming(problem.origin):
            self._greedy = Greedy(full, problem.box, points, problem.file.training, capacity)
        self._earlier_solve_seconds = self._seconds_per_vector = 0.0
        self._no_bound_reason = "training stopped before its constants were computed; resume it"

    @property
    def seconds(self) -> dict[str, float]:
        return {name: self._greedy.stopwatch.seconds[name] for name in _PHASES}

    @property
    def vectors(self) -> Floats:
        """This rank's rows of the basis, (dimension, rows)."""
        return self._greedy.basis.vectors

    def restore(self, history: History) -> int:
        """Take up the saved steps, and return their number."""
        self._greedy.restore(history, self._saved_vectors(history))
        for last in history.steps[-1:]:
            self._began -= last.seconds
            self._earlier_solve_seconds = last.full_solve_seconds
        return len(history.steps)

    def _saved_vectors(self, history: History) -> Iterator[Floats]:
        team, basis = self._space.team, self._greedy.basis
        for index in range(len(history.steps)):
            assert self._checkpoint is not None
            saved = self._checkpoint.vector(index, self._space.rows)
            vector = np.zeros(self._full.size) if saved is None else saved.ravel()
            if not abs(team.dot(vector, basis.weigh(vector)) - 1) < 1e-11:
                warn(f"saved basis vector {index + 1} is damaged, so training goes on before it")
                history.truncate(index)
                self._checkpoint.forget_from(index)
                return
            self._progress("resuming", (index + 1) / len(history.steps), f"m = {index + 1}")
            yield vector

    def finish(self, fingerprint: str) -> ModelRecord:
        try:
            reason = self._iterate()
        except StopEarly as stop:
            reason = stop.args[0]
        return ModelRecord(
            self._space.team.from_root(lambda: uuid.uuid4().hex),
            self._problem.to_dict(),
            self._problem.box,
            self._space.mesh,
            self._space.all_directions.table,
            self._greedy.model,
            self._greedy.history,
            reason,
            fingerprint,
            self._no_bound_reason,
            self._full.interpolation,
        )

    def _iterate(self) -> str:
        greedy = self._greedy
        # One snapshot comes first, so that a stop during the certificate leaves a usable model.
        if not greedy.history.steps:
            greedy.begin()
            self._after_step()
        with greedy.stopwatch.phase("certificate"):
            certificate = self._certificate()
        self._no_bound_reason = certificate if isinstance(certificate, str) else ""
        if isinstance(certificate, Certificate):
            greedy.certify(certificate)
        while (reason := self._space.team.from_root(greedy.goal_reached)) is None:
            self._check_stop()
            if reason := greedy.advance():
                break
            self._after_step()
        return reason

    def _check_stop(self) -> None:
        self._stop_rule.check(reserve=2 * self._seconds_per_vector * len(self.vectors))

    def _after_step(self) -> None:
        history, stopwatch = self._greedy.history, self._greedy.stopwatch
        step = history.steps[-1]
        step.seconds = clock() - self._began
        step.full_solve_seconds = self._earlier_solve_seconds + stopwatch.seconds["full_solves"]
        if self._checkpoint is not None:
            with stopwatch.phase("checkpoint"):
                began, vector = clock(), self.vectors[-1].reshape(self._space.shape)
                starts = self._space.direction_starts
                self._checkpoint.save_vector(len(self.vectors) - 1, vector, starts)
                self._checkpoint.save_progress(history)
                self._seconds_per_vector = clock() - began
        self._stop_rule.has_progressed = True
        self._progress("training", *describe_step(self._problem, history))

    def _certificate(self) -> Certificate | str:
        if not self._problem.file.training.certify:
            return "the model was trained with certify = false"
        form = self._full.energy_form()
        if isinstance(form, str):
            return form
        known = self._greedy.history.eigenvalues
        analysis = StabilityAnalysis(
            self._full, form, known, self._check_stop, self._after_constant
        )
        return analysis.certificate(self._problem.box)

    def _after_constant(self) -> None:
        history = self._greedy.history
        if self._checkpoint is not None:
            self._checkpoint.save_progress(history)
        self._stop_rule.has_progressed = True
        count = len(history.eigenvalues)
        self._progress("certifying", count / (count + 1), f"stability constant {count}")
