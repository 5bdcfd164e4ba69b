"""The discretisation that a training runs on, and the estimate of its error for the model.

Saved work keeps the discretisation that it was begun on, whatever accuracy is stated now, as its
snapshots are of no use on another. All functions are collective.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from rbrte_mpi.accuracy.ranges import choose_for_ranges, survey_ranges
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.problem.accuracy import demands, has_accuracy
from rbrte_mpi.problem.discretization import Discretization
from rbrte_mpi.problem.problem import Problem
from rbrte_mpi.progress import Progress
from rbrte_mpi.reduction.stop_reason import StopReason
from rbrte_mpi.storage.accuracy_format import AccuracyRecord
from rbrte_mpi.storage.model_file import ModelRecord
from rbrte_mpi.training.checkpoint import Checkpoint
from rbrte_mpi.training.stopping import StopEarly


class Settled(NamedTuple):
    """A problem on the discretisation that it is trained on."""

    problem: Problem
    chosen: dict[str, Any] | None = None  # Its tables, unless the problem alone tells them.
    accuracy: AccuracyRecord | None = None  # If a search has just estimated its error.


def settle_discretization(
    problem: Problem, communicator: Communicator, checkpoint: Checkpoint | None, progress: Progress
) -> Settled:
    """That of any saved work; or else the one for the accuracy; or else the stated one."""
    accuracy = None
    if checkpoint is not None and checkpoint.saved.history.steps:
        if checkpoint.saved.chosen is not None:
            problem = problem.discretized(Discretization.from_dict(checkpoint.saved.chosen))
        elif problem.is_chosen or problem.needs_choice:
            problem = problem.discretized(Discretization(problem.file.mesh, problem.file.angles))
    elif problem.needs_choice:
        choice, survey = choose_for_ranges(problem, communicator, progress)
        problem = choice.problem
        accuracy = AccuracyRecord(survey, demands(problem.file), choice.shortfall)

    if not (problem.is_chosen or has_accuracy(problem.file)):
        return Settled(problem)
    if checkpoint is not None:
        checkpoint.use_problem(problem)
    return Settled(problem, problem.discretization.to_dict(), accuracy)


def with_survey(
    record: ModelRecord,
    problem: Problem,
    communicator: Communicator,
    progress: Progress,
    check_stop: Callable[[], None],
) -> ModelRecord:
    """The finished model with the estimates of its discretisation's error.

    If `check_stop` ends the work first, the model counts as stopped early, and resuming adds them.
    """
    if StopReason(record.stopped_by).is_early:
        return record
    try:
        survey = survey_ranges(problem, communicator, progress, check_stop)
    except StopEarly as stop:
        return replace(record, stopped_by=stop.reason.value)
    return replace(record, accuracy=AccuracyRecord(survey, demands(problem.file)))
