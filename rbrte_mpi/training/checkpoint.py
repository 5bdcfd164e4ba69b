"""The state of an unfinished training, in the folder MODEL.checkpoint.

Each snapshot's unknowns are written once. Then `progress.h5` is replaced, and only that makes the
step count, so a kill at any moment leaves a whole state. A snapshot that is lost is solved again.
"""

import errno
import itertools
import json
import os
import re
import shutil
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import InputError, warn
from rbrte_mpi.files.atomic import FilePath, remove_partial_files
from rbrte_mpi.full_order.fingerprint import describe_changes
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.problem.problem import Problem
from rbrte_mpi.reduction.history import History
from rbrte_mpi.storage.format_1 import checkpoint_vector
from rbrte_mpi.storage.hdf5 import reading, writing
from rbrte_mpi.storage.history_format import history_from, history_tree
from rbrte_mpi.storage.model_file import FileBasis, HeldBasis, read_model
from rbrte_mpi.storage.sealed import read_sealed, write_sealed

_WORTH_SYNCING = 10.0  # Seconds of work. Less is not worth guarding against a power cut.


@dataclass(frozen=True)
class Saved:
    history: History
    fingerprint: str
    problem: dict[str, Any] | None
    model_identity: str = ""  # The model file that holds the first snapshots of each kind.
    in_model: tuple[int, ...] = (0, 0)
    old_triangle: Floats | None = None  # If format 1 wrote it: snapshots = basis · triangle.


def _followed(path: Path) -> Path:
    return path.resolve() if path.is_symlink() else path


class Checkpoint:
    """Ranks share the writing of a round's snapshots. All but `old_vector` is collective."""

    def __init__(
        self, communicator: Communicator, model_path: FilePath, problem: Problem, fingerprint: str
    ) -> None:
        self._communicator, self._problem = communicator, problem
        self._model_path = _followed(Path(model_path))
        folders = [Path(f"{name}.checkpoint") for name in (model_path, self._model_path)]
        self._folder = _followed(folders[0] if os.path.lexists(folders[0]) else folders[1])
        self.saved = Saved(History(), fingerprint, problem.to_dict())
        self._written = [0, 0]

    def _snapshot_path(self, index: int, is_adjoint: bool) -> Path:
        return self._folder / f"{'adjoint' if is_adjoint else 'snapshot'}-{index + 1:04}.h5"

    def _set_aside(self, path: Path, ending: str) -> Path:
        """Rename the folder or the model to a name that is still free."""
        marks = (f"old-{number}" if number > 1 else "old" for number in itertools.count(1))
        names = (path.with_name(f"{self._model_path.name}.{mark}{ending}") for mark in marks)
        return path.rename(next(name for name in names if not name.exists()))

    def _read_progress(self) -> Saved:
        try:
            with reading(self._folder / "progress.h5", "checkpoint") as file:
                tree = read_sealed(file)
                return Saved(
                    history_from(tree["history"]),
                    tree["@fingerprint"],
                    json.loads(tree.get("problem", "null")),
                    tree["@model_identity"],
                    (*np.ravel(tree["@in_model"]).tolist(), 0)[:2],
                    tree["history"].get("triangle"),
                )
        except InputError as error:
            raise InputError(f"{error}. To go on without it, remove {self._folder}.") from error

    def _find(self) -> Saved | None:
        if (self._folder / "progress.h5").exists():
            saved = self._read_progress()
            # A kill just after the model was written leaves a checkpoint that it supersedes.
            if (
                not any(saved.in_model)
                or read_model(self._model_path).identity == saved.model_identity
            ):
                return saved
        if not self._model_path.exists():
            return None
        model = read_model(self._model_path)
        counts = len(model.history.steps), len(model.history.adjoint_steps)
        return Saved(
            model.history,
            model.fingerprint,
            model.problem,
            model.identity,
            counts,
            model.old_triangle,
        )

    def _open(self, resume: bool) -> Saved:
        saved = self._find() if resume else None
        if saved is not None and saved.fingerprint != self.saved.fingerprint:
            raise InputError(
                f"{self._model_path}: cannot resume, as the problem has changed: "
                f"{describe_changes(saved.problem, self._problem)}. Only the title, tolerances and "
                "limits may differ. Train to another file, or without --resume."
            )
        try:
            if not resume and (self._folder / "progress.h5").exists():
                kept = self._set_aside(self._folder, ".checkpoint")
                warn(
                    f"starting anew, as --resume was not given. An unfinished training is kept as "
                    f"{kept} until one is finished; rename it to {self._folder} to resume it."
                )
            self._folder.mkdir(exist_ok=True)
            remove_partial_files(self._model_path)
        except OSError as error:
            raise InputError(f"{self._folder}: cannot be written: {error.strerror}") from error
        return saved or self.saved

    def open(self, resume: bool) -> History:
        """The history to go on from, which is empty for a new start."""
        self.saved = self._communicator.from_root(lambda: self._open(resume))
        history = self.saved.history
        if self.saved.old_triangle is None:
            self._written = [len(history.steps), len(history.adjoint_steps)]
        else:  # Curved shapes were integrated less well then.
            history.eigenvalues.clear()
        return history

    @cached_property
    def _model_basis(self) -> HeldBasis:
        return FileBasis(self._model_path, self.saved.model_identity).held()

    def _read_unknowns(self, index: int, is_adjoint: bool) -> Floats:
        try:
            if index < self.saved.in_model[is_adjoint]:
                return (self._model_basis.adjoint if is_adjoint else self._model_basis.direct)[
                    index
                ]
            with reading(self._snapshot_path(index, is_adjoint), "checkpoint") as file:
                return read_sealed(file)["unknowns"]
        except InputError as error:
            if getattr(error.__cause__, "errno", None) not in (None, errno.ENOENT):
                raise  # The file may well be whole, and readable later.
            return np.zeros(0)

    def unknowns(self, index: int, is_adjoint: bool) -> Floats | None:
        """Of a saved snapshot, or None if a crash of the machine has damaged them."""
        found = self._communicator.array_from_root(lambda: self._read_unknowns(index, is_adjoint))
        if not found.size:
            self._written[is_adjoint] = min(self._written[is_adjoint], index)
        return found if found.size else None

    def old_vector(self, index: int, rows: slice) -> Floats | None:
        """These directions of a basis vector that format 1 saved, unless it is damaged."""
        with suppress(InputError):
            if index < self.saved.in_model[0]:
                return FileBasis(self._model_path, self.saved.model_identity).old_vector(
                    index, rows
                )
            return checkpoint_vector(self._folder, index, rows)
        return None

    def save(self, history: History, unknowns: Sequence[Sequence[Floats]]) -> None:
        """`unknowns` are those of all direct snapshots, and those of all adjoint ones."""
        in_model = np.minimum(self.saved.in_model, self._written)

        new = [
            (self._snapshot_path(index, is_adjoint), rows[index])
            for is_adjoint, rows in zip((False, True), unknowns, strict=True)
            for index in range(self._written[is_adjoint], len(rows))
        ]
        for path, row in new[self._communicator.share(len(new))]:
            # Waiting for the disk would cost as much as the step.
            with writing(path, "checkpoint", durable=False) as file:
                write_sealed(file, {"unknowns": row})
        self._communicator.check_for_errors()

        def write() -> None:
            tree = {
                "@fingerprint": self.saved.fingerprint,
                "@model_identity": self.saved.model_identity,
                "@in_model": in_model,
                "problem": json.dumps(self._problem.to_dict()),
                "history": history_tree(history),
            }
            durable = history.steps[-1].seconds > _WORTH_SYNCING
            with writing(self._folder / "progress.h5", "checkpoint", durable=durable) as file:
                write_sealed(file, tree)

        self._communicator.from_root(write)
        self.saved = replace(self.saved, in_model=tuple(in_model.tolist()))
        self._written = [len(rows) for rows in unknowns]

    def keep_earlier_model(self) -> None:
        """For a new training that has stopped early, and may be worse than what it replaces."""
        path = self._model_path

        def keep() -> str | None:
            return str(self._set_aside(path, path.suffix)) if path.exists() else None

        if kept := self._communicator.from_root(keep):
            warn(f"this training is unfinished, so the earlier model is kept as {kept}")

    def remove(self, finished: bool) -> None:
        """Once the model is written. Only a finished one supersedes the checkpoints set aside."""

        def remove() -> None:
            ours = re.compile(r"\.?(progress|(snapshot|adjoint|vector)-\d+(-from-\d+)?)\.h5(\..*)?")
            (self._folder / "progress.h5").unlink(missing_ok=True)
            with suppress(OSError):  # A folder that a link leads to may hold the user's files too.
                for path in self._folder.iterdir():
                    if ours.fullmatch(path.name):
                        path.unlink()
                self._folder.rmdir()
            aside = re.compile(rf"{re.escape(self._model_path.name)}\.old(-\d+)?\.checkpoint")
            for folder in self._folder.parent.glob("*.checkpoint") if finished else ():
                if aside.fullmatch(folder.name):
                    shutil.rmtree(folder, ignore_errors=True)

        self._communicator.from_root(remove)
