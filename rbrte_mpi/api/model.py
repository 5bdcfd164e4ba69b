"""A trained reduced model."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from rbrte_mpi.api.extrapolation import check_points
from rbrte_mpi.api.model_diagnostics import warn_of_net_absorption
from rbrte_mpi.api.prediction import Prediction
from rbrte_mpi.api.trained import Trained
from rbrte_mpi.arguments import path_argument
from rbrte_mpi.arrays import number_or_none
from rbrte_mpi.files.atomic import FilePath
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.storage.model_file import (
    FileBasis,
    read_model,
)
from rbrte_mpi.tables.points import as_points

if TYPE_CHECKING:
    from rbrte_mpi.problem.problem import Problem


class Model:
    """Get one from `train` or `load_model`. Every rank can predict with it on its own.

    `resumed_from`, `teams` and `seconds` describe the run of `train` that returned it.
    """

    def __init__(self, trained: Trained) -> None:
        self._trained, self._record = trained, trained.record
        self.resumed_from, self.teams = 0, 1
        self.seconds: dict[str, float] = {}

    def __repr__(self) -> str:
        return f"<Model {self._record.problem['title']!r} of dimension {self.dimension}>"

    @property
    def dimension(self) -> int:
        return self._record.reduced.dimension

    @property
    def adjoint_dimension(self) -> int:
        """Of the basis that corrects outputs; 0 if none needed it."""
        return len(self._record.history.adjoint_steps)

    @property
    def outputs(self) -> dict[str, dict[str, Any]]:
        """Each output's `tolerance`, the bound over value `reached`, and whether it was `met`."""
        return self._record.outputs

    @property
    def parameters(self) -> dict[str, tuple[float, float]]:
        """Each parameter's trained range, in order."""
        return self._record.box.ranges

    @property
    def output_names(self) -> tuple[str, ...]:
        return self._record.reduced.output_names[1:]

    @property
    def stopped_by(self) -> str:
        return self._record.stopped_by

    @property
    def interpolation(self) -> dict[str, dict[str, float]]:
        """The number of `terms` and the relative `error` of each field that was interpolated."""
        return self._record.interpolation

    @property
    def history(self) -> list[dict[str, Any]]:
        """One entry for each greedy step, as `rbrte train --json` prints them."""
        entries = []
        for dimension, step in enumerate(self._record.history.steps, start=1):
            values = asdict(step)
            point, sweeps = self._record.box.named(values.pop("parameters")), values.pop("sweeps")
            numbers = {name: number_or_none(value) for name, value in values.items()}
            entries.append(
                {"dimension": dimension, "parameters": point, "sweeps": sweeps, **numbers}
            )
        return entries

    @property
    def problem(self) -> "Problem":
        """The problem that it was trained on."""
        return self._trained.problem

    def predict(self, parameters: Any, dimension: int | None = None) -> Prediction:
        """Solve the reduced model, or that of its first `dimension` basis vectors. Not collective.

        `parameters` is a table or its path, a mapping of names, one vector or an (n, d) array.
        """
        box = self._record.box
        points = as_points(parameters, box)
        check_points(self._record, points)
        return Prediction(self._trained, dimension, points)

    def save(self, path: FilePath) -> None:
        """Write one HDF5 file. Collective over the ranks that trained it, if it was not loaded."""
        self._trained.save(path)


def load_model(path: FilePath) -> Model:
    """Open a model file. Its basis is read only for fields and validation. Not collective."""
    record = read_model(path_argument(path, "the model", "a Model or the path of one"))
    warn_of_net_absorption(record)
    return Model(Trained(record, FileBasis(path, record.identity), Communicator()))


def as_model(model: Model | FilePath) -> Model:
    return model if isinstance(model, Model) else load_model(model)


def trained(model: Model) -> Trained:
    """For the rest of the package, to which a `Model` shows only what users see."""
    return model._trained  # noqa: SLF001
