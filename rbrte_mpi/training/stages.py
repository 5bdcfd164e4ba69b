"""The stages of a training in their order, with saving and early stops between them.

1. A first snapshot, so that a stop at any later time leaves a usable model.
2. The certificate, which gives the model its error bounds.
3. If there is a pilot, its training, and the solves at its picks.
4. The greedy loop for the field, unless the goal is "outputs".
5. Full solves to scale the error estimates by, if a bound is missing.
6. The greedy loop for the outputs, if any has a tolerance.
7. With the goal "outputs", the loop for the field, if it has a tolerance.

A resumed run goes through the same stages, and each skips what the history already holds. A pilot
goes through them too.
"""

import math
from typing import Protocol

from rbrte_mpi.affine.model import AffineTransport
from rbrte_mpi.errors import blaming
from rbrte_mpi.parallel.partition import batches
from rbrte_mpi.problem.problem import Problem
from rbrte_mpi.reduction.offline.checks import check_estimates
from rbrte_mpi.reduction.offline.estimate_scaling import CHECK_COUNT
from rbrte_mpi.reduction.offline.greedy import FieldGreedy
from rbrte_mpi.reduction.offline.inverse_norms import Eigenvalues, InverseNorms
from rbrte_mpi.reduction.offline.output_greedy import OutputGreedy
from rbrte_mpi.reduction.offline.planned import Plan, PlannedSolves
from rbrte_mpi.reduction.offline.stability import certify
from rbrte_mpi.reduction.offline.state import GreedyState
from rbrte_mpi.reduction.stop_reason import StopReason
from rbrte_mpi.training.effort import certificate_effort
from rbrte_mpi.training.plan import Goals, output_points
from rbrte_mpi.training.progress import StepReport, describe_output_step, describe_step

# Not a seed that users would give to `validate`, whose points must be new to the estimates.
_CHECK_SEED = 2**31
# Where each pass over the snapshots makes them all again, it serves at least so many checks.
_CHECKS_IN_A_STREAMED_PASS = 8


class Supervisor(Protocol):
    """Who the stages answer to. All methods are collective."""

    def check_stop(self) -> None:
        """Raise `StopEarly` if it is time. It is called before each piece of work."""

    def report(self, task: str, fraction: float, detail: str) -> None:
        """Show the progress of work that is not finished."""

    def save(self, task: str, fraction: float, detail: str) -> None:
        """Keep a finished piece of work, and report it."""

    def finish_round(self, report: StepReport) -> None:
        """Like `save`, when the bases have grown."""


class Stages:
    """Call `begin`, `certify`, perhaps `follow`, and `complete`. All are collective."""

    def __init__(
        self,
        problem: Problem,
        full: AffineTransport,
        state: GreedyState,
        goals: Goals,
        supervisor: Supervisor,
    ) -> None:
        self._problem = problem
        self._full = full
        self._state = state
        self._settings = settings = goals.settings
        self._supervisor = supervisor
        self._has_output_goals = bool(goals.outputs.relative.any())
        self._max_dimension = settings.max_dimension
        if self._has_output_goals:
            self._max_dimension = max(self._max_dimension, goals.max_output_dimension)
        self._field_loop = FieldGreedy(state, settings)
        self.output_loop = OutputGreedy(
            state, goals.outputs, goals.max_output_dimension, settings.batch
        )
        self.no_bound_reason = "training stopped before its constants were computed; resume it"

    def _finish_field_round(self) -> None:
        self._supervisor.finish_round(describe_step(self._problem, self._state.history))

    def begin(self) -> None:
        if not self._state.history.steps:
            with blaming(self._problem.origin):
                self._field_loop.begin()
            self._finish_field_round()

    def certify(self) -> None:
        """Give the model a certificate, or note why it has none."""
        if not self._settings.certify:
            self.no_bound_reason = "the model was trained with certify = false"
            return
        state = self._state
        effort = certificate_effort(self._problem)
        norms = InverseNorms(
            self._full,
            known=state.history.eigenvalues,
            before_step=self._before_lanczos_step,
            record=self._save_eigenvalues,
            looseness=effort.looseness,
        )
        with state.stopwatch.phase("certificate"), blaming(self._problem.origin):
            certification = certify(self._full, self._problem.box, norms, effort)
        self.no_bound_reason = certification.no_bound_reason
        if certification.certificate is not None:
            state.use_certificate(certification.certificate)
            if state.history.pilot is not None:
                # A stop within the pilot must find the bound in the history, or it seems missing.
                self._field_loop.survey()

    def _before_lanczos_step(self, step: int) -> None:
        self._supervisor.check_stop()
        if step:
            count = len(self._state.history.eigenvalues)
            detail = f"stability constant {count + 1}, step {step}"
            self._supervisor.report("certifying", count / (count + 1), detail)

    def _save_eigenvalues(self, eigenvalues: Eigenvalues) -> None:
        self._state.record_eigenvalues(eigenvalues)
        count = len(self._state.history.eigenvalues)
        # How many there will be is not known, so the fraction only creeps towards 1.
        self._supervisor.save("certifying", count / (count + 1), f"stability constant {count}")

    def follow(self, plan: Plan) -> None:
        """Solve at a pilot's picks, and add all those snapshots in one pass."""
        state = self._state
        supervisor = self._supervisor
        solves = PlannedSolves(state, plan, self._max_dimension)
        while solves.pending:
            supervisor.check_stop()
            solves.advance()
            done = len(state.solves)
            count = done + len(solves.pending)
            supervisor.save("solving", done / count, f"pick {done} of {count}")
        state.admit_waiting(supervisor.check_stop)
        self._field_loop.survey()
        self._finish_field_round()

    def complete(self) -> StopReason:
        """Run the loops until the goals are met, or a rule stops them."""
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
            self._supervisor.check_stop()
            reason = self._field_loop.advance()
            if reason is not None:
                return reason
            self._finish_field_round()

    def _train_outputs(self) -> StopReason:
        points = output_points(self._problem)
        if points is not None:
            self._state.use_points(points)
        while True:
            self._supervisor.check_stop()
            # The field's survey fills in each new step of the history.
            reason = self.output_loop.advance(after_primal=self._field_loop.survey)
            if reason is not None:
                return reason
            excess = self.output_loop.largest_excess
            report = describe_output_step(self._problem, self._state.history, excess)
            self._supervisor.finish_round(report)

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
        points = self._problem.box.random(CHECK_COUNT, _CHECK_SEED)[len(history.checks) :]
        least = _CHECKS_IN_A_STREAMED_PASS if self._state.is_streaming else 1
        for batch in batches(len(points), max(self._full.teams, least)):
            self._supervisor.check_stop()
            check_estimates(self._full, self._state, points[batch])
            count = len(history.checks)
            detail = f"full solve {count} of {CHECK_COUNT}"
            self._supervisor.save("checking", count / CHECK_COUNT, detail)
