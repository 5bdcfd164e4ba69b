"""Train a reduced model: the greedy loop, with its certificate, checkpoints and early stops."""

import math
import uuid
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from rbrte_mpi.api import training_plan as plan
from rbrte_mpi.api.model import Model
from rbrte_mpi.api.progress import Progress, silent
from rbrte_mpi.api.stopping import StopEarly, StopRule
from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import InputError, warn
from rbrte_mpi.io.atomic import HDF5_SUFFIXES, FilePath, check_output
from rbrte_mpi.io.checkpoint import Checkpoint
from rbrte_mpi.io.model_file import FileBasis, ModelRecord, StoredBasis, write_model
from rbrte_mpi.parallel.resources import one_blas_thread
from rbrte_mpi.parallel.team import Team
from rbrte_mpi.problem.consistency import blaming
from rbrte_mpi.problem.loading import Source, load_problem
from rbrte_mpi.reduction.greedy import Greedy
from rbrte_mpi.reduction.history import EARLY_STOPS, REASONS, History
from rbrte_mpi.reduction.stability import StabilityAnalysis
from rbrte_mpi.timing import clock
from rbrte_mpi.transport.affine_model import AffineTransport
from rbrte_mpi.transport.full_model import TransportModel, open_transport
from rbrte_mpi.transport.phase_space import PhaseSpace

_PHASES = ("full_solves", "factorization", "search", "certificate", "checkpoint")


def train(
    problem: Source,
    *,
    comm: Any = None,
    output: FilePath | None = None,
    resume: bool = False,
    time_limit: float | None = None,
    should_stop: Callable[[], bool] | None = None,
    progress: Progress | None = None,
) -> Model:
    """Build a reduced model as the problem's [training] table says. Collective over `comm`.

    With `output`, every step is checkpointed and the model is saved there; `resume` then goes on
    from the checkpoint or the model, if there is one. Training ends early, with a usable model,
    ahead of `time_limit` seconds or once `should_stop()` is true on any rank.
    """
    team = Team.of(comm)
    stop_rule = StopRule(team, time_limit, should_stop)
    with team.together():
        problem = load_problem(problem)
        if output is not None:
            inputs = problem.origin, problem.file.training.file
            team.from_root(lambda: check_output(output, HDF5_SUFFIXES, inputs))
        elif resume:
            raise InputError("resume needs the output path of the training to go on from")
        points = plan.training_points(problem, team)
        capacity = plan.basis_capacity(problem, len(points))
        plan.require_training_memory(problem, team, capacity, (1, 1))  # Before the mesh exists.
        fingerprint = plan.fingerprint(problem, points)
        checkpoint = None if output is None else Checkpoint(team, output, fingerprint)
        history = History() if checkpoint is None else checkpoint.open(resume)
        with one_blas_thread():
            began = clock()
            with open_transport(problem, team) as transport:
                run = _Run(
                    transport,
                    points,
                    max(capacity, len(history.steps)),
                    checkpoint,
                    stop_rule,
                    progress or silent,
                )
                resumed_from = run.restore(history)
                record = run.finish(fingerprint)
            seconds = {"total": clock() - began} | {
                name: run.greedy.stopwatch.seconds[name] for name in _PHASES
            }
            basis: StoredBasis = _HeldBasis(transport.space, run.greedy.basis.vectors)
        if output is not None and checkpoint is not None:
            write_model(output, record, basis)
            checkpoint.remove()
            basis = FileBasis(output, record.identity, team)
        model = Model(record, basis)
        model.resumed_from, model.seconds = resumed_from, team.from_root(lambda: seconds)
        _warn_of_shortfalls(record)
        return model


class _HeldBasis:
    """The basis as training leaves it: each rank has its own directions."""

    def __init__(self, space: PhaseSpace, vectors: Floats) -> None:
        self.team, self._rows = space.team, space.rows
        self._vectors = vectors.reshape(len(vectors), *space.shape)
        self._scalar_fluxes = np.array([space.scalar_flux(vector) for vector in vectors])

    def scalar_fluxes(self) -> Floats:
        return self._scalar_fluxes

    def vector(self, index: int, rows: slice | None = None) -> Floats:
        if rows not in (None, self._rows):
            raise InputError(
                "the basis is spread over other ranks than these; save the model and load it"
            )
        return self._vectors[index]


class _Run:
    """One run of a training. All methods are collective."""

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
        self._settings = problem.file.training
        self._checkpoint, self._stop_rule, self._progress = checkpoint, stop_rule, progress
        self._full = full = AffineTransport(transport)
        terms = len(full.operator_thetas), len(full.load_thetas)
        plan.require_training_memory(problem, space.team, capacity, terms)
        with blaming(problem.origin):
            self.greedy = Greedy(full, problem.box, points, self._settings, capacity)
        self._earlier_seconds = self._earlier_solve_seconds = self._seconds_per_vector = 0.0
        self._no_bound_reason = "training stopped before its constants were computed; resume it"

    def restore(self, history: History) -> int:
        """Take up the saved steps, and return their number."""
        if history.steps:
            self.greedy.restore(history, self._saved_vectors(history))
        if history.steps:
            last = history.steps[-1]
            self._earlier_seconds, self._earlier_solve_seconds = (
                last.seconds,
                last.full_solve_seconds,
            )
        return len(history.steps)

    def _saved_vectors(self, history: History) -> Iterator[Floats]:
        assert self._checkpoint is not None
        team, basis = self._space.team, self.greedy.basis
        for index in range(len(history.steps)):
            saved = self._checkpoint.vector(index, self._space.rows)
            vector = np.zeros(self._full.size) if saved is None else saved.ravel()
            if not abs(team.dot(vector, basis.weigh(vector)) - 1) < 1e-11:
                warn(
                    f"saved basis vector {index + 1} is damaged, so training goes on from before it"
                )
                history.truncate(index)
                self._checkpoint.forget_from(index)
                return
            self._progress("resuming", (index + 1) / len(history.steps), f"m = {index + 1}")
            yield vector

    def finish(self, fingerprint: str) -> ModelRecord:
        greedy, problem, team = self.greedy, self._problem, self._space.team
        try:
            if not greedy.history.steps:
                greedy.begin()
                self._after_step()
            self._certify()
            while (reason := team.from_root(greedy.goal_reached)) is None:
                self._check_stop()
                if reason := greedy.advance():
                    break
                self._after_step()
        except StopEarly as stop:
            reason = stop.args[0]
        return ModelRecord(
            team.from_root(lambda: uuid.uuid4().hex),
            problem.to_dict(),
            problem.box,
            self._space.mesh,
            self._space.all_directions.table,
            greedy.model,
            greedy.history,
            reason,
            fingerprint,
            self._no_bound_reason,
            self._full.interpolation,
        )

    def _check_stop(self) -> None:
        self._stop_rule.check(reserve=2 * self._seconds_per_vector * len(self.greedy.basis))

    def _after_step(self) -> None:
        greedy, settings = self.greedy, self._settings
        step, dimension = greedy.history.steps[-1], len(greedy.basis)
        step.seconds = self._earlier_seconds + clock() - self._began
        step.full_solve_seconds = (
            self._earlier_solve_seconds + greedy.stopwatch.seconds["full_solves"]
        )
        if self._checkpoint is not None:
            with greedy.stopwatch.phase("checkpoint"):
                began, vector = clock(), greedy.basis.vectors[-1].reshape(self._space.shape)
                self._checkpoint.save_vector(dimension - 1, vector, len(self._space.all_directions))
                self._checkpoint.save_progress(greedy.history)
                self._seconds_per_vector = clock() - began
        self._stop_rule.has_progressed = True
        decades = math.log(max(step.spectral_ratio, 1e-300)) / math.log(
            settings.spectral_ratio or 1e-300
        )
        figures = {
            "ratio": step.spectral_ratio,
            "residual": step.largest_residual,
            "bound/norm": step.largest_relative_bound,
        }
        detail = "".join(
            f"  {name} {value:.1e}" for name, value in figures.items() if not math.isnan(value)
        )
        fraction = min(1, max(dimension / settings.max_dimension, decades))
        self._progress(
            "training",
            fraction,
            f"m = {dimension:2}{detail}  at {self._problem.box.describe(step.parameters)}",
        )

    def _certify(self) -> None:
        if not self._settings.certify:
            self._no_bound_reason = "the model was trained with certify = false"
            return
        greedy = self.greedy

        def between_solves(finished: bool) -> None:
            if finished:
                count = len(greedy.history.eigenvalues)
                if self._checkpoint is not None:
                    self._checkpoint.save_progress(greedy.history)
                self._stop_rule.has_progressed = True
                self._progress("certifying", count / (count + 1), f"stability constant {count}")
            else:
                self._check_stop()

        with greedy.stopwatch.phase("certificate"):
            form = self._full.energy_form()
            result = (
                form
                if isinstance(form, str)
                else StabilityAnalysis(
                    self._full, form, greedy.history.eigenvalues, between_solves
                ).certificate(self._problem.box)
            )
        self._no_bound_reason = result if isinstance(result, str) else ""
        if not isinstance(result, str):
            greedy.certify(result)


def _warn_of_shortfalls(record: ModelRecord) -> None:
    training = record.problem["training"]
    if training["certify"] and record.no_bound_reason:
        warn(f"the model has no error bound: {record.no_bound_reason}")
    if record.stopped_by == "non_finite_indicator":
        warn(f"training stopped because {REASONS[record.stopped_by]}; a pg method avoids that")
    if "tolerance" in training and record.stopped_by not in ("tolerance", *EARLY_STOPS):
        reached = record.history.steps[-1].largest_relative_bound
        state = (
            "there is no bound to compare it with"
            if math.isnan(reached)
            else f"the bound is {reached:.1e} of the norm"
        )
        warn(
            f"training.tolerance = {training['tolerance']:g} was not reached: {state}, and {REASONS[record.stopped_by]}"
        )
