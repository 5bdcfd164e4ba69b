"""Train a reduced model: check the job, run it, and keep what it made."""

import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from rbrte_mpi.api.model import Model, warn_if_poor
from rbrte_mpi.arguments import optional
from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import InputError, warn
from rbrte_mpi.files.atomic import HDF5_SUFFIXES, FilePath, check_output
from rbrte_mpi.parallel.resources import one_blas_thread
from rbrte_mpi.parallel.team import Team
from rbrte_mpi.problem.loading import Source, load_problem
from rbrte_mpi.reduction.history import EARLY_STOPS, REASONS, History
from rbrte_mpi.storage.model_file import FileBasis, ModelRecord, StoredBasis, write_model
from rbrte_mpi.timing import clock
from rbrte_mpi.training import plan
from rbrte_mpi.training.checkpoint import Checkpoint
from rbrte_mpi.training.full_model import open_transport
from rbrte_mpi.training.progress import Progress, silent
from rbrte_mpi.training.run import TrainingRun
from rbrte_mpi.training.stopping import StopRule
from rbrte_mpi.training.trained import Trained
from rbrte_mpi.transport.phase_space import PhaseSpace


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
    optional(time_limit, "time_limit", numbers.Real, "a number of seconds")
    optional(should_stop, "should_stop", Callable, "a function")
    optional(progress, "progress", Callable, "a function")
    stop_rule = StopRule(team, time_limit, should_stop)
    with team.together(), one_blas_thread():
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
        capacity, began = max(capacity, len(history.steps)), clock()
        with open_transport(problem, team) as full:
            run = TrainingRun(full, points, capacity, checkpoint, stop_rule, progress or silent)
            resumed_from = run.restore(history)
            record = run.finish(fingerprint)
        seconds = {"total": clock() - began, **run.seconds}
        basis: StoredBasis = _HeldBasis(full.space, run.vectors)
        if output is not None and checkpoint is not None:
            finished = record.stopped_by not in EARLY_STOPS
            if not (finished or resume):
                checkpoint.keep_earlier_model()
            write_model(output, record, basis)
            checkpoint.remove(finished)
            basis = FileBasis(output, record.identity, team)
        model = Model(Trained(record, basis))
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
            raise InputError("the basis is on other ranks than these; save the model and load it")
        return self._vectors[index]


def _warn_of_shortfalls(record: ModelRecord) -> None:
    training, reason = record.problem["training"], REASONS[record.stopped_by]
    if training["certify"] and record.no_bound_reason:
        warn(f"the model has no error bound: {record.no_bound_reason}")
    if record.stopped_by == "non_finite_indicator":
        advice = "; a pg method avoids that" if training["method"].startswith("g") else ""
        warn(f"training stopped because {reason}{advice}")
    if "tolerance" in training and record.stopped_by not in ("tolerance", *EARLY_STOPS):
        reached = record.history.steps[-1].largest_relative_bound
        state = f"the bound is {reached:.1e} of the norm"
        if math.isnan(reached):
            state = "there is no bound to compare it with"
        tolerance = training["tolerance"]
        warn(f"training.tolerance = {tolerance:g} was not reached: {state}, and {reason}")
    elif record.stopped_by in ("spectral_ratio", "dependent_snapshot", "training_set"):
        warn_if_poor(record)
