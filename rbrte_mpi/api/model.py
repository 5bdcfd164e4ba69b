"""A trained reduced model, as users hold it."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from rbrte_mpi.api.accuracy_diagnostics import judged_names
from rbrte_mpi.api.extrapolation import check_points
from rbrte_mpi.api.model_diagnostics import warn_of_net_absorption
from rbrte_mpi.api.prediction import Prediction
from rbrte_mpi.api.snapshot_fields import SnapshotFields
from rbrte_mpi.arguments import path_argument
from rbrte_mpi.arrays import number_or_none
from rbrte_mpi.files.atomic import HDF5_SUFFIXES, FilePath, check_output
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.storage.model_file import Basis, HeldBasis, ModelRecord, open_model, write_model
from rbrte_mpi.tables.points import as_points

if TYPE_CHECKING:
    from rbrte_mpi.problem.problem import Problem


class Model:
    """Get one from `train` or `load_model`. Every rank can predict with it on its own.

    `resumed_from`, `teams` and `seconds` describe the run of `train` that returned it.
    """

    def __init__(self, record: ModelRecord, basis: Basis, communicator: Communicator) -> None:
        # Every name without an underscore is a promise to users. These two are for the whole
        # package, as the studies work on them.
        self._record = record
        self._snapshot_fields = SnapshotFields(record, basis)

        self._basis = basis
        self._communicator = communicator  # The ranks that `save` is collective over.
        self.resumed_from = 0
        self.teams = 1
        self.seconds: dict[str, float] = {}

    def __repr__(self) -> str:
        return f"<Model {self._record.problem['title']!r} of dimension {self.dimension}>"

    @property
    def dimension(self) -> int:
        """The number of vectors in the primal basis."""
        return self._record.reduced.dimension

    @property
    def adjoint_dimension(self) -> int:
        """The number of vectors in the basis that corrects outputs; 0 if none needed it."""
        return len(self._record.history.adjoint_steps)

    @property
    def outputs(self) -> dict[str, dict[str, Any]]:
        """Each output's `tolerance`, the bound over value `reached`, and whether it was `met`.

        Its `discretization_error` is the largest relative one that was found in the ranges.
        """
        record = self._record
        largest: dict[str, float | None] = {}
        if record.accuracy is not None:
            errors = record.accuracy.survey.relative_errors().max(axis=0)
            largest = dict(zip(judged_names(record), map(number_or_none, errors), strict=True))
        return {
            name: report | {"discretization_error": largest.get(name)}
            for name, report in record.outputs.items()
        }

    @property
    def discretization(self) -> dict[str, Any]:
        """The tables `mesh` and `angles` that it was trained on, as a problem file states them."""
        return self.problem.used_discretization()

    @property
    def parameters(self) -> dict[str, tuple[float, float]]:
        """Each parameter's trained range, in order."""
        return self._record.box.ranges

    @property
    def output_names(self) -> tuple[str, ...]:
        """The outputs that the problem states. `flux_integral`, which every model has, is not."""
        return self._record.reduced.output_names[1:]

    @property
    def stopped_by(self) -> str:
        """Why training ended, such as "output_tolerance" or "time_limit"."""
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
            entry = {
                "dimension": dimension,
                "parameters": self._record.box.named(step.parameters),
                "sweeps": step.sweeps,
            }
            for name, value in asdict(step).items():
                if name not in entry:
                    entry[name] = number_or_none(value)
            entries.append(entry)
        return entries

    @property
    def problem(self) -> "Problem":
        """The problem that it was trained on."""
        return self._record.checked_problem

    def predict(self, parameters: Any, dimension: int | None = None) -> Prediction:
        """Solve the reduced model, or that of its first `dimension` basis vectors. Not collective.

        `parameters` is a table or its path, a mapping of names, one vector or an (n, d) array.
        A point outside the trained ranges gets a warning, or an error if no problem exists there.
        """
        points = as_points(parameters, self._record.box)
        check_points(self._record, points)
        return Prediction(self._record, self._snapshot_fields, dimension, points)

    def save(self, path: FilePath) -> None:
        """Write one HDF5 file. Collective over the ranks that trained it, if it was not loaded."""

        def write() -> None:
            # The first is the problem's origin, which for a stored problem is no file.
            _, *input_files = self.problem.input_files
            check_output(path, HDF5_SUFFIXES, input_files)
            if isinstance(self._basis, HeldBasis):
                write_model(path, self._record, self._basis)
            else:
                self._basis.copy_model_to(path)

        with self._communicator.failing_together():
            self._communicator.from_root(write)


def load_model(path: FilePath) -> Model:
    """Open a model file. Its basis is read only for fields and validation. Not collective."""
    record, basis = open_model(path_argument(path, "the model", "a Model or the path of one"))
    warn_of_net_absorption(record)
    return Model(record, basis, Communicator())


def as_model(model: Model | FilePath) -> Model:
    """For the functions that take a model or its path."""
    return model if isinstance(model, Model) else load_model(model)
