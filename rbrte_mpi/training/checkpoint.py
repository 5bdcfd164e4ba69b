"""The state of an unfinished training, in the folder MODEL.checkpoint.

Each basis vector is written once, by all ranks at the same time: each puts its directions in a
file named after the first of them. Then rank 0 replaces `progress.h5`, and only that makes the step
count, so a kill at any moment leaves a whole state. Vectors that an earlier run left in the model
file itself are not written again.
"""

import errno
import re
import shutil
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import count, pairwise
from pathlib import Path

import numpy as np

from rbrte_mpi.arrays import Floats, Integers
from rbrte_mpi.errors import InputError, warn
from rbrte_mpi.files.atomic import FilePath, remove_partial_files
from rbrte_mpi.parallel.team import Team
from rbrte_mpi.reduction.history import History
from rbrte_mpi.storage.hdf5 import reading, writing, writing_on_root
from rbrte_mpi.storage.history_format import read_history, write_history
from rbrte_mpi.storage.model_file import FileBasis, read_model

_WORTH_SYNCING = 10.0  # Seconds of work. Less is not worth guarding against a power cut.


@dataclass(frozen=True)
class Saved:
    history: History
    fingerprint: str
    model_identity: str = ""  # The model file that holds the first `in_model` vectors.
    in_model: int = 0


class Checkpoint:
    """All methods but `vector` are collective."""

    def __init__(self, team: Team, model_path: FilePath, fingerprint: str) -> None:
        self._team, self._model_path = team, Path(model_path)
        self._folder = Path(f"{model_path}.checkpoint")
        self._saved = Saved(History(), fingerprint)

    def _piece_path(self, index: int, start: int) -> Path:
        return self._folder / f"vector-{index + 1:04}-from-{start}.h5"

    def _set_aside(self, path: Path) -> Path:
        """Rename the folder or the model to a name that is still free."""
        marks = (f"old-{number}" if number > 1 else "old" for number in count(1))
        names = (Path(f"{self._model_path}.{mark}{path.suffix}") for mark in marks)
        return path.rename(next(name for name in names if not name.exists()))

    def _read_progress(self) -> Saved:
        try:
            with reading(self._folder / "progress.h5", "checkpoint") as file:
                names = file.attrs["fingerprint"], file.attrs["model_identity"]
                return Saved(read_history(file["history"]), *names, int(file.attrs["in_model"]))
        except InputError as error:
            raise InputError(f"{error}. To go on without it, remove {self._folder}.") from error

    def _find(self) -> Saved | None:
        if (self._folder / "progress.h5").exists():
            saved = self._read_progress()
            # A kill just after the model was written leaves a checkpoint that it supersedes.
            if not saved.in_model or read_model(self._model_path).identity == saved.model_identity:
                return saved
        if not self._model_path.exists():
            return None
        record = read_model(self._model_path)
        return Saved(record.history, record.fingerprint, record.identity, record.reduced.dimension)

    def _open(self, resume: bool) -> Saved:
        saved = self._find() if resume else None
        if saved is not None and saved.fingerprint != self._saved.fingerprint:
            raise InputError(
                f"{self._model_path}: cannot resume, as the problem has changed. Only the title, "
                "solver.max_sweeps and the training keys spectral_ratio, max_dimension, tolerance "
                "and certify may differ. Train to another file, or without --resume."
            )
        try:
            if not resume and (self._folder / "progress.h5").exists():
                kept = self._set_aside(self._folder)
                warn(
                    f"starting anew, as --resume was not given. An unfinished training is kept as "
                    f"{kept} until one is finished; rename it to {self._folder} to resume it."
                )
            self._folder.mkdir(exist_ok=True)
            remove_partial_files(self._model_path)
        except OSError as error:
            raise InputError(f"{self._folder}: cannot be written: {error.strerror}") from error
        return saved or self._saved

    def open(self, resume: bool) -> History:
        """The history to go on from, which is empty for a new start."""
        self._saved = self._team.from_root(lambda: self._open(resume))
        with suppress(OSError):  # For a node that does not see rank 0's folder yet, or at all.
            self._folder.mkdir(parents=True, exist_ok=True)
        return self._saved.history

    def vector(self, index: int, rows: slice) -> Floats | None:
        """These directions of a saved vector, or None if a crash of the machine has damaged it."""
        if index < self._saved.in_model:
            return FileBasis(self._model_path, self._saved.model_identity, self._team).vector(
                index, rows
            )
        try:
            # Pieces from a killed run on other ranks may lie around. The first names the true ones.
            with reading(self._piece_path(index, 0), "checkpoint") as file:
                starts, pieces = file["starts"][()].tolist(), [file["vector"][:0]]
            for start, stop in pairwise(starts):
                first, last = max(start, rows.start), min(stop, rows.stop)
                if first < last:
                    with reading(self._piece_path(index, start), "checkpoint") as file:
                        pieces.append(file["vector"][first - start : last - start])
        except InputError as error:
            if getattr(error.__cause__, "errno", None) not in (None, errno.ENOENT):
                raise  # The file may well be whole, and readable later.
            return None
        vector = np.concatenate(pieces)
        return vector if len(vector) == rows.stop - rows.start else None

    def forget_from(self, index: int) -> None:
        """From now on, this vector and the later ones are in the folder."""
        self._saved = replace(self._saved, in_model=min(self._saved.in_model, index))

    def save_vector(self, index: int, local: Floats, starts: Integers) -> None:
        """Rank r has the directions from starts[r] on."""
        path = self._piece_path(index, starts[self._team.rank])
        with self._team.together():
            if len(local):
                # Waiting for the disk would cost as much as the step. Resuming checks the vectors.
                with writing(path, "checkpoint", durable=False) as file:
                    file["starts"], file["vector"] = starts, local

    def save_progress(self, history: History) -> None:
        path, durable = self._folder / "progress.h5", history.steps[-1].seconds > _WORTH_SYNCING
        with writing_on_root(self._team, path, "checkpoint", durable=durable) as file:
            if file is not None:
                for name in ("fingerprint", "model_identity", "in_model"):
                    file.attrs[name] = getattr(self._saved, name)
                write_history(file.create_group("history"), history)

    def keep_earlier_model(self) -> None:
        """For a new training that has stopped early, and may be worse than what it replaces."""

        def keep() -> str | None:
            return str(self._set_aside(self._model_path)) if self._model_path.exists() else None

        if kept := self._team.from_root(keep):
            warn(f"this training is unfinished, so the earlier model is kept as {kept}")

    def remove(self, finished: bool) -> None:
        """Once the model is written. Only a finished one supersedes the checkpoints set aside."""

        def remove() -> None:
            (self._folder / "progress.h5").unlink(missing_ok=True)
            shutil.rmtree(self._folder, ignore_errors=True)
            aside = re.compile(rf"{re.escape(self._model_path.name)}\.old(-\d+)?\.checkpoint")
            for folder in self._folder.parent.glob("*.checkpoint") if finished else ():
                if aside.fullmatch(folder.name):
                    shutil.rmtree(folder, ignore_errors=True)

        self._team.from_root(remove)
