"""The state of an unfinished training, in the folder MODEL.checkpoint.

Each basis vector is written once, to a file of its own. Then `progress.h5` is replaced, and only
that makes the step count, so a kill at any moment leaves a whole state. Vectors that an earlier
run left in the model file itself are not written again. Rank 0 writes; every rank reads.
"""

import shutil
from dataclasses import dataclass, replace
from pathlib import Path

from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import InputError, warn
from rbrte_mpi.io.atomic import FilePath, remove_partial_files
from rbrte_mpi.io.hdf5 import reading, write_rows, writing_on_root
from rbrte_mpi.io.history_format import read_history, write_history
from rbrte_mpi.io.model_file import FileBasis, read_model
from rbrte_mpi.parallel.team import Team
from rbrte_mpi.reduction.history import History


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
        self._set_aside = Path(f"{model_path}.old.checkpoint")
        self._saved = Saved(History(), fingerprint)

    def _vector_path(self, index: int) -> Path:
        return self._folder / f"vector-{index + 1:04}.h5"

    def _find(self) -> Saved | None:
        if (self._folder / "progress.h5").exists():
            with reading(self._folder / "progress.h5", "checkpoint") as file:
                names = file.attrs["fingerprint"], file.attrs["model_identity"]
                saved = Saved(read_history(file["history"]), *names, int(file.attrs["in_model"]))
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
                shutil.rmtree(self._set_aside, ignore_errors=True)
                self._folder.rename(self._set_aside)
                warn(
                    f"starting anew, as --resume was not given. An unfinished training is kept as "
                    f"{self._set_aside} until this one ends; rename it to {self._folder} to "
                    "resume it."
                )
            self._folder.mkdir(exist_ok=True)
            remove_partial_files(self._model_path)
        except OSError as error:
            raise InputError(f"{self._folder}: cannot be written: {error.strerror}") from error
        return saved or self._saved

    def open(self, resume: bool) -> History:
        """The history to go on from, which is empty for a new start."""
        self._saved = self._team.from_root(lambda: self._open(resume))
        return self._saved.history

    def vector(self, index: int, rows: slice) -> Floats | None:
        """These directions of a saved vector, or None if a crash of the machine has damaged it."""
        if index < self._saved.in_model:
            return FileBasis(self._model_path, self._saved.model_identity, self._team).vector(
                index, rows
            )
        try:
            with reading(self._vector_path(index), "checkpoint") as file:
                return file["vector"][rows]
        except InputError:
            return None

    def forget_from(self, index: int) -> None:
        """From now on, this vector and the later ones are in the folder."""
        self._saved = replace(self._saved, in_model=min(self._saved.in_model, index))

    def save_vector(self, index: int, local: Floats, directions: int) -> None:
        # Waiting for the disk would cost as much as the step. A resumed run checks the vectors.
        with writing_on_root(
            self._team, self._vector_path(index), "checkpoint", durable=False
        ) as file:
            shape = (directions, *local.shape[1:])
            write_rows(
                self._team,
                None if file is None else file.create_dataset("vector", shape, "f8"),
                local,
            )

    def save_progress(self, history: History) -> None:
        with writing_on_root(self._team, self._folder / "progress.h5", "checkpoint") as file:
            if file is not None:
                for name in ("fingerprint", "model_identity", "in_model"):
                    file.attrs[name] = getattr(self._saved, name)
                write_history(file.create_group("history"), history)

    def remove(self) -> None:
        def remove() -> None:
            (self._folder / "progress.h5").unlink(missing_ok=True)
            for folder in (self._folder, self._set_aside):
                shutil.rmtree(folder, ignore_errors=True)

        self._team.from_root(remove)
