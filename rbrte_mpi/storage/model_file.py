"""The model file. docs/file-formats.md lists what is in it."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields
from typing import Any, Protocol

import h5py
import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.discretization.mesh import Mesh
from rbrte_mpi.errors import InputError
from rbrte_mpi.files.atomic import FilePath, suffix
from rbrte_mpi.parallel.team import Team
from rbrte_mpi.problem.expressions.parser import parse
from rbrte_mpi.problem.parameters import ParameterBox
from rbrte_mpi.reduction.certificate import Certificate
from rbrte_mpi.reduction.history import History
from rbrte_mpi.reduction.reduced_model import ReducedModel
from rbrte_mpi.storage.hdf5 import (
    create_rows,
    reading,
    write_arrays,
    write_rows,
    write_texts,
    writing_on_root,
)
from rbrte_mpi.storage.history_format import read_history, write_history
from rbrte_mpi.storage.mesh_format import read_mesh, write_directions, write_mesh

_ARRAYS = ("output_matrix", "output_norms", "norm_factor")
_OPTIONAL_ARRAYS = ("galerkin_matrices", "galerkin_loads", "residual_factor")


@dataclass(frozen=True)
class ModelRecord:
    """All of a model but its basis."""

    identity: str  # Tells this model from one that later takes its file's place.
    problem: dict[str, Any]
    box: ParameterBox
    mesh: Mesh
    directions: Floats  # (directions, 3): vx, vy and the weight.
    reduced: ReducedModel
    history: History
    stopped_by: str
    fingerprint: str  # Of all that must be unchanged for training to resume.
    no_bound_reason: str
    interpolation: dict[str, dict[str, float]]


class StoredBasis(Protocol):
    """The large part of a model. `team` is the one whose ranks hold it between them."""

    team: Team

    def scalar_fluxes(self) -> Floats:
        """(dimension, cells, moments)."""

    def vector(self, index: int, rows: slice | None = None) -> Floats:
        """These directions of a basis vector, or those that this rank holds."""


class FileBasis:
    """Reads a model file only when asked. Any process can use it alone."""

    def __init__(self, path: FilePath, identity: str, team: Team) -> None:
        self.path, self._identity, self.team = os.path.abspath(path), identity, team

    @contextmanager
    def _group(self) -> Iterator[h5py.Group]:
        with reading(self.path, "model") as file:
            if file.attrs["identity"] != self._identity:
                raise InputError(f"{self.path}: the file was replaced after the model was loaded")
            yield file["basis"]

    def scalar_fluxes(self) -> Floats:
        with self._group() as group:
            return group["scalar_flux"][()]

    def vector(self, index: int, rows: slice | None = None) -> Floats:
        with self._group() as group:
            vectors = group["angular_flux"]
            return vectors[index, self.team.share(vectors.shape[1]) if rows is None else rows]


def _write_reduced(group: h5py.Group, model: ReducedModel) -> None:
    write_texts(group, "operator_thetas", [theta.text for theta in model.operator_thetas])
    write_texts(group, "load_thetas", [theta.text for theta in model.load_thetas])
    write_texts(group, "output_names", [name for name, _ in model.output_terms])
    write_texts(group, "output_thetas", [theta.text for _, theta in model.output_terms])
    write_arrays(group, **{name: getattr(model, name) for name in (*_ARRAYS, *_OPTIONAL_ARRAYS)})
    if model.certificate is not None:
        arrays = {
            f.name: np.asarray(getattr(model.certificate, f.name)) for f in fields(Certificate)
        }
        write_arrays(group.create_group("certificate"), **arrays)


def _read_reduced(group: h5py.Group, names: tuple[str, ...]) -> ReducedModel:
    operator_thetas, load_thetas, output_thetas = (
        [parse(text, names, limited=False) for text in group[f"{kind}_thetas"].asstr()[()]]
        for kind in ("operator", "load", "output")
    )
    arrays = {name: group[name][()] for name in _ARRAYS}
    arrays |= {name: group[name][()] if name in group else None for name in _OPTIONAL_ARRAYS}
    certificate = None
    if "certificate" in group:
        certificate = Certificate(*(group["certificate"][f.name][()] for f in fields(Certificate)))
    return ReducedModel(
        names,
        operator_thetas,
        load_thetas,
        list(zip(group["output_names"].asstr()[()], output_thetas, strict=True)),
        **arrays,
        certificate=certificate,
    )


def write_model(path: FilePath, record: ModelRecord, basis: StoredBasis) -> None:
    """Collective over `basis.team`."""
    dimension, mesh = record.reduced.dimension, record.mesh
    with writing_on_root(basis.team, path, "model") as file:
        vectors = None
        if file is not None:
            for name in ("identity", "stopped_by", "fingerprint", "no_bound_reason"):
                file.attrs[name] = getattr(record, name)
            file.attrs["dimension"] = dimension
            write_texts(file, "problem", json.dumps(record.problem, indent=1))
            write_texts(file, "interpolation", json.dumps(record.interpolation))
            write_mesh(file, mesh)
            write_directions(file, record.directions)
            _write_reduced(file.create_group("reduced"), record.reduced)
            write_history(file.create_group("history"), record.history)
            write_arrays(file.create_group("basis"), scalar_flux=basis.scalar_fluxes())
            shape = (dimension, len(record.directions), mesh.cells, mesh.moments)
            vectors = create_rows(file, "basis/angular_flux", shape)
        for index in range(dimension):
            write_rows(basis.team, vectors, basis.vector(index), index)


def read_model(path: FilePath) -> ModelRecord:
    """Not collective, and does not touch the basis."""
    if suffix(path) == ".toml":
        raise InputError(f"{path}: this is a problem; 'rbrte train' makes a model file of it")
    with reading(path, "model") as file:
        problem = json.loads(file["problem"][()])
        box = ParameterBox(problem["parameters"])
        return ModelRecord(
            file.attrs["identity"],
            problem,
            box,
            read_mesh(file),
            file["directions"][()],
            _read_reduced(file["reduced"], box.names),
            read_history(file["history"]),
            file.attrs["stopped_by"],
            file.attrs["fingerprint"],
            file.attrs["no_bound_reason"],
            json.loads(file["interpolation"][()]),
        )
