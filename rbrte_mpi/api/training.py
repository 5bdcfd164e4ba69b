"""Train a reduced model: check the job, run it, and keep what it made.

The greedy loops themselves are driven by `training.run`.
"""

import numbers
import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from rbrte_mpi.affine.model import open_affine
from rbrte_mpi.api.accuracy_diagnostics import warn_of_ranges
from rbrte_mpi.api.model import Model
from rbrte_mpi.api.model_diagnostics import warn_of_shortfalls
from rbrte_mpi.arguments import optional
from rbrte_mpi.errors import InputError
from rbrte_mpi.files.atomic import HDF5_SUFFIXES, FilePath, check_output
from rbrte_mpi.full_order.fingerprint import training_fingerprint
from rbrte_mpi.full_order.model import open_transport
from rbrte_mpi.full_order.teams import fitting_teams
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.parallel.resources import one_blas_thread
from rbrte_mpi.problem.accuracy import has_accuracy
from rbrte_mpi.problem.loading import Source, load_problem
from rbrte_mpi.progress import Progress, silent
from rbrte_mpi.reduction.history import History
from rbrte_mpi.reduction.stop_reason import StopReason
from rbrte_mpi.storage.model_file import HeldBasis, ModelRecord, write_model
from rbrte_mpi.storage.stored_basis import FileBasis
from rbrte_mpi.timing import clock
from rbrte_mpi.training.checkpoint import Checkpoint
from rbrte_mpi.training.discretization import settle_discretization, with_survey
from rbrte_mpi.training.memory import Footprint, TrainingMemory, field_dimension
from rbrte_mpi.training.pilot_level import solves_at_a_time
from rbrte_mpi.training.plan import training_points
from rbrte_mpi.training.run import TrainingRun
from rbrte_mpi.training.stopping import StopRule


def train(
    problem: Source,
    *,
    comm: Any = None,
    output: FilePath | None = None,
    resume: bool = False,
    time_limit: float | None = None,
    should_stop: Callable[[], bool] | None = None,
    progress: Progress | None = None,
    teams: int | None = None,
    estimate: bool = True,
) -> Model:
    """Build a reduced model as the problem's [training] table says. Collective over `comm`.

    With `output`, every step is checkpointed and the model is saved there; `resume` then goes on
    from the checkpoint or the model, if there is one. Training ends early, with a usable model,
    ahead of `time_limit` seconds or once `should_stop()` is true on any rank. A round's solves are
    shared among `teams` of ranks, by default as many as pay. With `estimate`, the
    discretisation's error is estimated over the ranges, for every prediction to carry.
    """
    communicator = Communicator.of(comm)
    optional(time_limit, "time_limit", numbers.Real, "a number of seconds")
    optional(should_stop, "should_stop", Callable, "a function")
    optional(progress, "progress", Callable, "a function")
    progress = progress or silent
    stop_rule = StopRule(communicator, time_limit, should_stop)  # Its clock starts here.

    with communicator.failing_together(), one_blas_thread():
        # Whatever can be refused is refused before any work.
        problem = load_problem(problem)
        input_files = problem.input_files
        if output is not None:
            communicator.from_root(lambda: check_output(output, HDF5_SUFFIXES, input_files))
        elif resume:
            raise InputError("resume needs the output path of the training to go on from")
        points = training_points(problem, communicator)
        # With the least footprint that any problem has, as even the mesh may not fit in memory.
        dimension = field_dimension(problem, len(points))
        TrainingMemory.on(communicator, problem, Footprint()).require(communicator, dimension)
        fitting_teams(problem, communicator, problem.file.training.batch, teams)

        fingerprint = training_fingerprint(problem, points)
        checkpoint = None
        history = History()
        if output is not None:
            checkpoint = Checkpoint(communicator, output, problem, fingerprint)
            history = checkpoint.open(resume)
        resumed_from = len(history.steps)

        began = clock()
        settled = settle_discretization(problem, communicator, checkpoint, progress)
        choosing_seconds = clock() - began if settled.accuracy else 0.0
        problem = settled.problem
        jobs = solves_at_a_time(problem, communicator.size)
        teams = fitting_teams(problem, communicator, jobs, teams)
        with (
            open_transport(problem, communicator) as transport,
            open_affine(transport, teams) as full,
        ):
            run = TrainingRun(transport, full, points, history, checkpoint, stop_rule, progress)
            record, basis = run.finish(fingerprint)
        seconds = {"total": clock() - began, **run.seconds, "choice": choosing_seconds}
        reports, is_short_of_memory = run.tolerance_reports, run.is_short_of_memory
        saving_seconds = run.saving_seconds
        del run, full, transport  # The estimate needs the memory of their snapshots.

        began = clock()
        record = replace(record, chosen=settled.chosen, accuracy=settled.accuracy)
        if settled.accuracy is None and (estimate or has_accuracy(problem.file)):
            check = partial(stop_rule.check, saving_seconds)
            record = with_survey(record, problem, communicator, progress, check)
        seconds["estimate"] = clock() - began if estimate else 0.0
        warn_of_ranges(record)  # An accuracy that is missed is told of even without `estimate`.
        if not estimate:
            record = replace(record, accuracy=None)

        if output is not None and checkpoint is not None:
            model = _saved_model(communicator, output, record, basis, checkpoint, resume)
        else:
            model = Model(record, basis, communicator)
        model.resumed_from = resumed_from
        model.teams = teams
        model.seconds = communicator.from_root(lambda: seconds)  # So that all ranks agree.
        warn_of_shortfalls(record, reports, is_short_of_memory, problem.has_fission)
        return model


def _saved_model(
    communicator: Communicator,
    output: FilePath,
    record: ModelRecord,
    basis: HeldBasis,
    checkpoint: Checkpoint,
    was_resumed: bool,
) -> Model:
    """Write the model's file in place of its checkpoint. Collective.

    The result reads its basis from that file when needed, so no rank keeps it in memory.
    """
    is_finished = not StopReason(record.stopped_by).is_early
    if not is_finished and not was_resumed:
        checkpoint.keep_earlier_model()
    communicator.from_root(lambda: write_model(output, record, basis))
    checkpoint.remove(is_finished)
    record = replace(record, path=os.path.abspath(output))
    return Model(record, FileBasis(output, record.identity), communicator)
