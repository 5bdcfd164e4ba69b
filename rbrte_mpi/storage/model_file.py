"""A trained model as a record, and as an HDF5 file. docs/file-formats.md lists what is in that.

The file has two parts, each under its own checksum: the small record, which is read at once, and
the large basis, which is read on demand (see `stored_basis`). Nothing here is collective.
"""

import json
import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

from rbrte_mpi.arguments import whole_number
from rbrte_mpi.arrays import Floats, row_norms
from rbrte_mpi.discretization.mesh import Mesh
from rbrte_mpi.errors import InputError
from rbrte_mpi.files.atomic import FilePath, suffix
from rbrte_mpi.problem.parameters import ParameterBox
from rbrte_mpi.reduction.history import History
from rbrte_mpi.reduction.online.reduced_model import ReducedModel
from rbrte_mpi.storage import format_1
from rbrte_mpi.storage.accuracy_format import AccuracyRecord, accuracy_from, accuracy_tree
from rbrte_mpi.storage.hdf5 import reading, writing
from rbrte_mpi.storage.history_format import history_from, history_tree
from rbrte_mpi.storage.mesh_format import label_directions, mesh_from, mesh_tree
from rbrte_mpi.storage.reduced_format import reduced_from, reduced_tree
from rbrte_mpi.storage.sealed import Rows, read_sealed, write_sealed
from rbrte_mpi.storage.stored_basis import (
    ADJOINT_STATES,
    BASIS_GROUP,
    PRIMAL_STATES,
    FileBasis,
    FluxBasis,
)

if TYPE_CHECKING:
    from rbrte_mpi.problem.problem import Problem


@dataclass(frozen=True)
class ModelRecord:
    """All that a training leaves, but for the basis."""

    identity: str  # Tells this model from one that later takes its file's place.
    stopped_by: str  # The value of a `StopReason`.
    fingerprint: str  # Of all that must be unchanged for training to resume.
    no_bound_reason: str  # Empty if there is a bound, if only in a part of the ranges.
    problem: dict[str, Any]  # As `Problem.to_dict` gives it.
    box: ParameterBox
    mesh: Mesh  # The reference mesh.
    directions: Floats  # A row for each: vx, vy, in 3D vz, and the weight.
    reduced: ReducedModel
    history: History
    interpolation: dict[str, dict[str, float]]  # Each interpolated field's `terms` and `error`.
    outputs: dict[str, dict[str, Any]]  # Each one's `tolerance`, what was `reached`, and `met`.
    # The tables `mesh` and `angles` that were chosen for an accuracy. Else they are the problem's.
    chosen: dict[str, Any] | None = None
    accuracy: AccuracyRecord | None = None  # None if the discretisation's error was not estimated.
    path: str | None = None  # The absolute one of the model's file, if it has one.

    @cached_property
    def checked_problem(self) -> "Problem":
        """Made at its first use, as its imports take longer than most predictions do."""
        from rbrte_mpi.problem.loading import stored_problem

        origin = f"the problem in {os.path.basename(self.path)}" if self.path else "problem"
        return stored_problem(self.problem, origin, self.chosen)

    def mesh_at(self, point: Floats) -> Mesh:
        """The true mesh at a parameter point. It is the reference mesh unless sizes vary."""
        if not self.reduced.measure_thetas:
            return self.mesh
        problem = self.checked_problem
        breaks = [axis.breaks_at(point) for axis in problem.axes]
        return Mesh.graded(breaks, problem.geometry.cell_counts, problem.geometry.degree)

    def truncated(self, dimension: int | None) -> ReducedModel:
        """The reduced model of the first `dimension` basis vectors, or for None of all."""
        if dimension is None:
            return self.reduced
        dimension = whole_number(dimension, "the dimension", 1, self.reduced.dimension)
        if dimension not in self._by_dimension:
            self._by_dimension[dimension] = self.reduced.truncated(dimension)
        return self._by_dimension[dimension]

    @cached_property
    def _by_dimension(self) -> dict[int, ReducedModel]:
        """They are kept, as each prepares factorisations at its first prediction."""
        return {}


@dataclass(frozen=True)
class HeldBasis:
    """Each snapshot's iteration state in memory, and then those of any solves that are waiting.

    A state is flat, as `StateLayout.flatten` gives it. One sweep turns it into an angular flux.
    """

    primal: Sequence[Floats]
    adjoint: Sequence[Floats]


Basis = HeldBasis | FileBasis | FluxBasis


def write_model(path: FilePath, record: ModelRecord, basis: HeldBasis) -> None:
    """Write a model file in the present format."""
    tree = {
        "@identity": record.identity,
        "@stopped_by": str(record.stopped_by),
        "@fingerprint": record.fingerprint,
        "@no_bound_reason": record.no_bound_reason,
        "@dimension": record.reduced.dimension,
        "problem": json.dumps(record.problem, indent=1),
        "interpolation": json.dumps(record.interpolation, indent=1),
        "outputs": json.dumps(record.outputs, indent=1),
        "mesh": mesh_tree(record.mesh),
        "directions": record.directions,
        "reduced": reduced_tree(record.reduced),
        "history": history_tree(record.history),
    }
    if record.chosen is not None:
        tree["discretization"] = json.dumps(record.chosen, indent=1)
    if record.accuracy is not None:
        tree["accuracy"] = accuracy_tree(record.accuracy)
    states = {PRIMAL_STATES: Rows(basis.primal), ADJOINT_STATES: Rows(basis.adjoint)}
    with writing(path, "model") as file:
        write_sealed(file, tree)
        label_directions(file)
        write_sealed(file.create_group(BASIS_GROUP), states)


def open_model(path: FilePath) -> tuple[ModelRecord, FileBasis | FluxBasis]:
    """Read the record of a model file of any format, and give a handle on its unread basis."""
    if suffix(path) == ".toml":
        raise InputError(f"{path}: this is a problem; 'rbrte train' makes a model file of it")
    # All of it stays in the block, which reports a missing or malformed part as damage.
    with reading(path, "model") as file:
        tree = read_sealed(file, [BASIS_GROUP])
        identity = tree["@identity"]
        problem = json.loads(tree["problem"])
        interpolation = json.loads(tree["interpolation"])
        box = ParameterBox(problem["parameters"])
        history = history_from(tree["history"])

        basis: FileBasis | FluxBasis
        triangle = format_1.snapshot_triangle(tree)
        if triangle is None:
            reduced = reduced_from(tree["reduced"], box)
            basis = FileBasis(path, identity)
        else:
            reduced = format_1.reduced_from(tree["reduced"], box)
            if not interpolation:  # An interpolated model fits its snapshots only roughly.
                format_1.require_consistent(reduced, history, triangle)
            basis = FluxBasis(path, identity, triangle, row_norms(reduced.norm_factor.T))

        record = ModelRecord(
            identity=identity,
            stopped_by=tree["@stopped_by"],
            fingerprint=tree["@fingerprint"],
            no_bound_reason=tree["@no_bound_reason"],
            problem=problem,
            box=box,
            mesh=mesh_from(tree["mesh"]),
            directions=tree["directions"],
            reduced=reduced,
            history=history,
            interpolation=interpolation,
            outputs=json.loads(tree.get("outputs", "{}")),  # Format 1 has none.
            chosen=json.loads(tree.get("discretization", "null")),
            accuracy=accuracy_from(tree["accuracy"]) if "accuracy" in tree else None,
            path=os.path.abspath(path),
        )
        return record, basis


def read_model(path: FilePath) -> ModelRecord:
    """The record alone."""
    record, _ = open_model(path)
    return record
