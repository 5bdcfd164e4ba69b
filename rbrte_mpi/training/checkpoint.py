"""Keep a training's work after each step, and take it up again.

The history and the snapshots' iteration states are all that resuming needs. This module decides
what may be resumed, what has still to be written, and which rank does it. The files themselves are
described in `storage.checkpoint_folder`.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import InputError, warn
from rbrte_mpi.files.atomic import FilePath
from rbrte_mpi.full_order.fingerprint import describe_changes
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.problem.problem import Problem
from rbrte_mpi.reduction.history import History
from rbrte_mpi.storage.checkpoint_folder import (
    UNKNOWN_CHANGE,
    CheckpointFolder,
    SavedWork,
    SnapshotCounts,
)

# Seconds of training. Less than this is not worth waiting for the disk, to guard it against a power
# cut: on a short run those waits would be much of the time.
_WORTH_SYNCING = 10.0


class Checkpoint:
    """The checkpoint of the training whose model will be written to `model_path`.

    Call `open` first. `saved` is then the work that was found. All methods but `earlier_flux` are
    collective.
    """

    def __init__(
        self, communicator: Communicator, model_path: FilePath, problem: Problem, fingerprint: str
    ) -> None:
        self._communicator = communicator
        self._problem = problem
        self._folder = CheckpointFolder(model_path)
        self.saved = SavedWork(History(), fingerprint, problem.to_dict())
        # The leading snapshots whose states are on disk, in the folder or in the model.
        self._on_disk = SnapshotCounts()

    def open(self, resume: bool) -> History:
        """The history to go on from, which is empty for a new start."""
        self.saved = self._communicator.from_root(lambda: self._open_on_root(resume))
        if self.has_states:
            self._on_disk = SnapshotCounts.of_history(self.saved.history)
        return self.saved.history

    def use_problem(self, problem: Problem) -> None:
        """Go on with the problem on the level that was chosen for it, and keep that level too."""
        self._problem = problem
        self.saved = replace(self.saved, chosen=problem.discretization.to_dict())

    def _open_on_root(self, resume: bool) -> SavedWork:
        folder = self._folder
        earlier = folder.find_saved_work() if resume else None
        if earlier is not None:
            self._require_same_problem(earlier)
        try:
            if not resume and folder.has_progress:
                kept = folder.set_aside()
                warn(
                    f"starting anew, as --resume was not given. An unfinished training is kept as "
                    f"{kept} until one is finished; rename it to {folder.path} to resume it."
                )
            folder.create()
        except OSError as error:
            raise InputError(f"{folder.path}: cannot be written: {error.strerror}") from error
        return earlier or self.saved

    def _require_same_problem(self, earlier: SavedWork) -> None:
        if earlier.fingerprint == self.saved.fingerprint:
            return
        if earlier.problem is None:
            changes = UNKNOWN_CHANGE
        else:
            changes = describe_changes(earlier.problem, self._problem)
        raise InputError(
            f"{self._folder.model_path}: cannot resume, as the problem has changed: {changes}. "
            "Only the title, tolerances and limits may differ. Train to another file, or without "
            "--resume."
        )

    @property
    def has_states(self) -> bool:
        """Whether the saved work holds iteration states. If not, use `earlier_flux`.

        Work without states has no adjoint snapshots.
        """
        return self.saved.has_states

    def state(self, index: int, is_adjoint: bool) -> Floats | None:
        """The flat iteration state of a saved snapshot, or None if a crash has damaged it."""

        def read() -> Floats:
            state = self._folder.read_state(self.saved, index, is_adjoint)
            return np.zeros(0) if state is None else state  # Only an array can be broadcast.

        state = self._communicator.array_from_root(read)
        if state.size:
            return state
        # It will be solved again, so the next `save` must write it, and all after it.
        if is_adjoint:
            self._on_disk = self._on_disk._replace(adjoint=min(self._on_disk.adjoint, index))
        else:
            self._on_disk = self._on_disk._replace(primal=min(self._on_disk.primal, index))
        return None

    def earlier_flux(self, index: int, rows: slice) -> Floats:
        """A guess of a primal snapshot's angular flux, where the saved work has no states.

        It is for the directions `rows`, in the shape and the scaling of a flux of the `PhaseSpace`
        that has those rows. Damaged parts count as zero, so start a solve from it. Not collective.
        """
        geometry = self._problem.geometry
        cell_count = math.prod(sum(counts) for counts in geometry.cell_counts)
        basis_size = (geometry.degree + 1) ** len(geometry.cell_counts)
        shape = (rows.stop - rows.start, geometry.groups * cell_count, basis_size)
        return self._folder.read_flux(self.saved, index, rows, shape)

    def finish_reading(self) -> None:
        """Free what `state` and `earlier_flux` have read. Not collective."""
        self._folder.finish_reading()

    def save(self, history: History, states: Sequence[Sequence[Floats]]) -> None:
        """Write what is new. `states` has those of all primal snapshots, and of all adjoint ones.

        Every rank holds every state, so the ranks share the writing of a round's snapshots.
        """
        primal, adjoint = states
        # The last of the solves that were waiting may have been dropped.
        on_disk = SnapshotCounts(
            min(self._on_disk.primal, len(primal)), min(self._on_disk.adjoint, len(adjoint))
        )
        unwritten = [(index, False) for index in range(on_disk.primal, len(primal))]
        unwritten += [(index, True) for index in range(on_disk.adjoint, len(adjoint))]
        for index, is_adjoint in unwritten[self._communicator.share(len(unwritten))]:
            state = adjoint[index] if is_adjoint else primal[index]
            self._folder.write_state(index, is_adjoint, state)
        # No step may count before all ranks have written theirs.
        self._communicator.check_for_errors()

        # From a snapshot on that was solved again, the folder's files replace the model's states.
        in_model = SnapshotCounts(
            min(self.saved.in_model.primal, on_disk.primal),
            min(self.saved.in_model.adjoint, on_disk.adjoint),
        )

        def write_progress() -> None:
            work = replace(
                self.saved, history=history, problem=self._problem.to_dict(), in_model=in_model
            )
            self._folder.write_progress(work, durable=history.seconds > _WORTH_SYNCING)

        self._communicator.from_root(write_progress)
        self.saved = replace(self.saved, in_model=in_model)
        self._on_disk = SnapshotCounts(len(primal), len(adjoint))

    def keep_earlier_model(self) -> None:
        """For a new training that has stopped early, and may be worse than what it replaces."""
        kept = self._communicator.from_root(self._folder.set_model_aside)
        if kept is not None:
            warn(f"this training is unfinished, so the earlier model is kept as {kept}")

    def remove(self, finished: bool) -> None:
        """Once the model is written. Only a finished one supersedes the checkpoints set aside."""

        def remove_on_root() -> None:
            self._folder.remove()
            if finished:
                self._folder.remove_those_set_aside()

        self._communicator.from_root(remove_on_root)
