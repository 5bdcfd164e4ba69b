"""The model file. docs/file-formats.md lists what is in it."""

import json
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import h5py

from rbrte_mpi.arrays import Floats
from rbrte_mpi.discretization.mesh import Mesh
from rbrte_mpi.errors import InputError
from rbrte_mpi.files.atomic import FilePath, replacing, suffix
from rbrte_mpi.problem.parameters import ParameterBox
from rbrte_mpi.reduction.history import History
from rbrte_mpi.reduction.online.reduced_model import ReducedModel
from rbrte_mpi.storage.format_1 import reduced_from_format_1, require_consistent
from rbrte_mpi.storage.hdf5 import reading, writing
from rbrte_mpi.storage.history_format import history_from, history_tree
from rbrte_mpi.storage.mesh_format import label_directions, mesh_from, mesh_tree
from rbrte_mpi.storage.reduced_format import reduced_from, reduced_tree
from rbrte_mpi.storage.sealed import members, read_sealed, write_sealed

if TYPE_CHECKING:
    from rbrte_mpi.problem.problem import Problem

_ATTRIBUTES = ("identity", "stopped_by", "fingerprint", "no_bound_reason")


@dataclass(frozen=True)
class ModelRecord:
    """All of a model but its basis."""

    identity: str  # Tells this model from one that later takes its file's place.
    stopped_by: str
    fingerprint: str  # Of all that must be unchanged for training to resume.
    no_bound_reason: str
    problem: dict[str, Any]
    box: ParameterBox
    mesh: Mesh
    directions: Floats  # A row for each: vx, vy, in 3D vz, and the weight.
    reduced: ReducedModel
    history: History
    interpolation: dict[str, dict[str, float]]
    outputs: dict[str, dict[str, Any]]  # Each one's `tolerance`, what was `reached`, and `met`.
    old_triangle: Floats | None = None  # Of format 1 alone: snapshots = its basis · triangle.
    path: str | None = None  # The absolute one of the model's file, if it has one.

    @cached_property
    def checked_problem(self) -> "Problem":
        from rbrte_mpi.problem.loading import stored_problem

        origin = f"the problem in {os.path.basename(self.path)}" if self.path else "problem"
        return stored_problem(self.problem, origin)


@dataclass(frozen=True)
class HeldBasis:
    """Each snapshot's unknowns, (snapshots, unknowns). They begin with its scalar flux."""

    direct: Floats
    adjoint: Floats


class FileBasis:
    """Reads a model file only when asked. Any process can use it alone."""

    def __init__(self, path: FilePath, identity: str) -> None:
        self.path, self._identity = os.path.abspath(path), identity

    @contextmanager
    def _group(self) -> Iterator[h5py.Group]:
        with reading(self.path, "model") as file:
            if file.attrs["identity"] != self._identity:
                raise InputError(f"{self.path}: the file was replaced after the model was loaded")
            yield file["basis"]

    def held(self) -> HeldBasis:
        with self._group() as group:
            return HeldBasis(**read_sealed(group))

    def old_scalar_fluxes(self) -> Floats:
        """Of format 1's basis, (dimension, cells, moments)."""
        with self._group() as group:
            return _nonzero(group["scalar_flux"])

    def old_vector(self, index: int, rows: slice) -> Floats:
        """These directions of a vector of format 1's basis."""
        with self._group() as group:
            return group["angular_flux"][index, rows]

    def copy_to(self, path: FilePath) -> None:
        with self._group() as group:
            if "angular_flux" not in group:
                read_sealed(group)
            else:  # Reading checks each chunk.
                _nonzero(group["scalar_flux"])
                if not all(vector.any() for vector in group["angular_flux"]):
                    raise ValueError("a basis vector is zero")
        with replacing(path) as partial:
            shutil.copyfile(self.path, partial)


def _nonzero(dataset: h5py.Dataset) -> Floats:
    """Format 1's checksums pass a chunk that has been zeroed."""
    values = dataset[()]
    if not values.any():
        raise ValueError("an array is zero")
    return values


def write_model(path: FilePath, record: ModelRecord, basis: HeldBasis) -> None:
    tree = {
        **{f"@{name}": getattr(record, name) for name in _ATTRIBUTES},
        "@dimension": record.reduced.dimension,
        **{
            name: json.dumps(getattr(record, name), indent=1)
            for name in ("problem", "interpolation", "outputs")
        },
        "mesh": mesh_tree(record.mesh),
        "directions": record.directions,
        "reduced": reduced_tree(record.reduced),
        "history": history_tree(record.history),
    }
    with writing(path, "model") as file:
        write_sealed(file, tree)
        label_directions(file)
        write_sealed(file.create_group("basis"), members(basis))


def read_model(path: FilePath) -> ModelRecord:
    """Does not touch the basis."""
    if suffix(path) == ".toml":
        raise InputError(f"{path}: this is a problem; 'rbrte train' makes a model file of it")
    with reading(path, "model") as file:
        tree = read_sealed(file, ["basis"])
        problem, interpolation = json.loads(tree["problem"]), json.loads(tree["interpolation"])
        box, history = ParameterBox(problem["parameters"]), history_from(tree["history"])
        if (old_triangle := tree["history"].get("triangle")) is None:
            reduced = reduced_from(tree["reduced"], box)
        else:
            try:
                reduced = reduced_from_format_1(tree["reduced"], box)
            except InputError as error:
                raise ValueError(error) from error
            if not interpolation:
                require_consistent(reduced, history, old_triangle)
        return ModelRecord(
            tree["@identity"],
            tree["@stopped_by"],
            tree["@fingerprint"],
            tree["@no_bound_reason"],
            problem,
            box,
            mesh_from(tree["mesh"]),
            tree["directions"],
            reduced,
            history,
            interpolation,
            json.loads(tree.get("outputs", "{}")),
            old_triangle,
            os.path.abspath(path),
        )
