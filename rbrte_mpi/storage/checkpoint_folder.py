"""The files of an unfinished training, in the folder MODEL.checkpoint.

Each snapshot's iteration state is written once, to `snapshot-M.h5` or `adjoint-M.h5`. Then
`progress.h5`, which holds the history, is replaced. Only that makes a step count, so a kill at any
moment leaves a whole checkpoint. A training that goes on from a model file does not copy that
model's snapshots: `progress.h5` says how many of them are to be found there.

Nothing here is collective. `training.checkpoint` decides which rank does what.
"""

import errno
import itertools
import json
import os
import re
import shutil
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import InputError
from rbrte_mpi.files.atomic import FilePath, remove_partial_files
from rbrte_mpi.reduction.history import History
from rbrte_mpi.storage import format_1
from rbrte_mpi.storage.hdf5 import reading, writing
from rbrte_mpi.storage.history_format import history_from, history_tree
from rbrte_mpi.storage.model_file import open_model, read_model
from rbrte_mpi.storage.sealed import read_sealed, write_sealed
from rbrte_mpi.storage.stored_basis import FileBasis, FluxBasis

# What can be said of a changed problem, if the saved work does not hold the earlier one.
UNKNOWN_CHANGE = "its checkpoint, of format 1, does not tell in which key"

# The name of the iteration state in a snapshot's file.
_STATE = "unknowns"
# The files of any format, and the partial ones that killed writers leave.
_OUR_FILES = re.compile(r"\.?(progress|(snapshot|adjoint|vector)-\d+(-from-\d+)?)\.h5(\..*)?")


class SnapshotCounts(NamedTuple):
    primal: int = 0
    adjoint: int = 0

    def of_kind(self, is_adjoint: bool) -> int:
        return self.adjoint if is_adjoint else self.primal

    @classmethod
    def of_history(cls, history: History) -> "SnapshotCounts":
        """Those that are waiting count too. Their states follow those of the bases."""
        requests = history.requests
        adjoint = sum(request.is_adjoint for request in requests)
        return cls(len(requests) - adjoint, adjoint)


@dataclass(frozen=True)
class SavedWork:
    """How far a training had come, as its checkpoint or its model tells."""

    history: History
    fingerprint: str  # Of all that must be unchanged for training to resume.
    problem: dict[str, Any] | None  # A checkpoint of format 1 does not hold it.
    model_identity: str = ""  # Of the model file that holds the first snapshots, if one does.
    in_model: SnapshotCounts = SnapshotCounts()  # How many it holds.  # noqa: RUF009
    triangle: Floats | None = None  # Of format 1 alone: the snapshots are its basis times this.
    chosen: dict[str, Any] | None = None  # The `mesh` and `angles` chosen for an accuracy.

    @property
    def has_states(self) -> bool:
        return self.triangle is None


def _followed(path: Path) -> Path:
    return path.resolve() if path.is_symlink() else path


class CheckpointFolder:
    """The checkpoint that belongs to a model's path. Neither need exist yet."""

    def __init__(self, model_path: FilePath) -> None:
        self.model_path = _followed(Path(model_path))
        # If the model's path is a link, the folder lies beside its target, unless one is there
        # beside the link.
        folder = Path(f"{model_path}.checkpoint")
        if not os.path.lexists(folder):
            folder = Path(f"{self.model_path}.checkpoint")
        self.path = _followed(folder)
        self._progress_path = self.path / "progress.h5"
        self._model_basis: FileBasis | FluxBasis | None = None

    @property
    def has_progress(self) -> bool:
        return self._progress_path.exists()

    def _state_path(self, index: int, is_adjoint: bool) -> Path:
        kind = "adjoint" if is_adjoint else "snapshot"
        return self.path / f"{kind}-{index + 1:04}.h5"

    # Reading.

    def find_saved_work(self) -> SavedWork | None:
        """The checkpoint's work, or else the model's, or else None."""
        saved = self._read_progress() if self.has_progress else None
        if saved is None or self._is_superseded(saved):
            saved = self._read_model() if self.model_path.exists() else None
        if saved is not None and not saved.has_states:
            # Format 1 integrated curved shapes less well, so its constants are for other operators.
            saved.history.eigenvalues.clear()
        return saved

    def _is_superseded(self, saved: SavedWork) -> bool:
        """A kill just after writing a model leaves a checkpoint that needs the one before."""
        if not any(saved.in_model):
            return False
        return read_model(self.model_path).identity != saved.model_identity

    def _read_progress(self) -> SavedWork:
        try:
            with reading(self._progress_path, "checkpoint") as file:
                tree = read_sealed(file)
                # Format 1 has a single number, as it had no adjoint snapshots.
                counts = np.ravel(tree["@in_model"]).tolist()
                return SavedWork(
                    history_from(tree["history"]),
                    tree["@fingerprint"],
                    json.loads(tree["problem"]) if "problem" in tree else None,
                    tree["@model_identity"],
                    SnapshotCounts(*counts),
                    format_1.snapshot_triangle(tree),
                    json.loads(tree.get("discretization", "null")),
                )
        except InputError as error:
            raise InputError(f"{error}. To go on without it, remove {self.path}.") from error

    def _read_model(self) -> SavedWork:
        record, basis = open_model(self.model_path)
        return SavedWork(
            record.history,
            record.fingerprint,
            record.problem,
            record.identity,
            SnapshotCounts.of_history(record.history),
            basis.triangle if isinstance(basis, FluxBasis) else None,
            record.chosen,
        )

    def read_state(self, saved: SavedWork, index: int, is_adjoint: bool) -> Floats | None:
        """A snapshot's flat iteration state, or None if its file is missing or damaged."""
        try:
            if index < saved.in_model.of_kind(is_adjoint):
                if not isinstance(self._model_basis, FileBasis):
                    self._model_basis = FileBasis(self.model_path, saved.model_identity)
                states = self._model_basis.adjoint if is_adjoint else self._model_basis.primal
                return states[index]
            with reading(self._state_path(index, is_adjoint), "checkpoint") as file:
                return read_sealed(file)[_STATE]
        except InputError as error:
            if getattr(error.__cause__, "errno", None) not in (None, errno.ENOENT):
                raise  # Such as a lack of permission: the file may be whole, and readable later.
            return None

    def read_flux(
        self, saved: SavedWork, index: int, rows: slice, shape: tuple[int, ...]
    ) -> Floats:
        """These directions of a snapshot's angular flux, in `shape`, for work without states.

        It is a combination of the first basis vectors. Those that are damaged are left out.
        """
        assert saved.triangle is not None
        flux = np.zeros(shape)
        for position, weight in enumerate(saved.triangle[: index + 1, index]):
            vector = self._read_basis_vector(saved, position, rows)
            if vector is not None and vector.shape == shape and np.isfinite(vector).all():
                flux += weight * vector
        return flux

    def _read_basis_vector(self, saved: SavedWork, index: int, rows: slice) -> Floats | None:
        """These directions of a basis vector of format 1, or None if it cannot be read."""
        try:
            if index >= saved.in_model.primal:
                return format_1.checkpoint_vector(self.path, index, rows)
            if self._model_basis is None:
                _, self._model_basis = open_model(self.model_path)
            if isinstance(self._model_basis, FluxBasis):
                return self._model_basis.angular_flux(index, rows)
        except InputError:
            pass
        return None

    def finish_reading(self) -> None:
        """Free what was read of the model."""
        self._model_basis = None

    # Writing.

    def create(self) -> None:
        """Make the folder, and delete what killed writers of the model have left."""
        self.path.mkdir(exist_ok=True)
        remove_partial_files(self.model_path)

    def write_state(self, index: int, is_adjoint: bool, state: Floats) -> None:
        # Waiting for the disk would cost as much as the solve, by which a lost state is made again.
        with writing(self._state_path(index, is_adjoint), "checkpoint", durable=False) as file:
            write_sealed(file, {_STATE: state})

    def write_progress(self, saved: SavedWork, *, durable: bool) -> None:
        """Make the steps of this work count. Their states must have been written."""
        tree = {
            "@fingerprint": saved.fingerprint,
            "@model_identity": saved.model_identity,
            "@in_model": np.array(saved.in_model),
            "problem": json.dumps(saved.problem),
            "discretization": json.dumps(saved.chosen),
            "history": history_tree(saved.history),
        }
        with writing(self._progress_path, "checkpoint", durable=durable) as file:
            write_sealed(file, tree)

    # Setting aside, and removing.

    def set_aside(self) -> Path:
        """Rename the folder to MODEL.old.checkpoint or the like, and return that path."""
        return self._rename_to_free_name(self.path, ".checkpoint")

    def set_model_aside(self) -> Path | None:
        """Rename the model, if there is one, to MODEL.old.h5 or the like, and return that path."""
        if not self.model_path.exists():
            return None
        return self._rename_to_free_name(self.model_path, self.model_path.suffix)

    def _rename_to_free_name(self, path: Path, ending: str) -> Path:
        for number in itertools.count(1):
            mark = "old" if number == 1 else f"old-{number}"
            target = path.with_name(f"{self.model_path.name}.{mark}{ending}")
            if not target.exists():
                break
        return path.rename(target)

    def remove(self) -> None:
        """Delete the checkpoint. A folder that a link leads to may hold other files, which stay."""
        # This goes first, so that a kill leaves no checkpoint that lacks its snapshots.
        self._progress_path.unlink(missing_ok=True)
        with suppress(OSError):
            for path in self.path.iterdir():
                if _OUR_FILES.fullmatch(path.name):
                    path.unlink()
            self.path.rmdir()

    def remove_those_set_aside(self) -> None:
        pattern = re.compile(rf"{re.escape(self.model_path.name)}\.old(-\d+)?\.checkpoint")
        for folder in self.path.parent.glob("*.checkpoint"):
            if pattern.fullmatch(folder.name):
                shutil.rmtree(folder, ignore_errors=True)
