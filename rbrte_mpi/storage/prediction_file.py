"""Predictions as a table, and their scalar fluxes as fields."""

from collections.abc import Callable, Mapping, Sequence

import h5py
import numpy as np

from rbrte_mpi.arrays import AXES, Floats, named_by_group
from rbrte_mpi.discretization.mesh import Mesh
from rbrte_mpi.errors import InputError
from rbrte_mpi.files.atomic import HDF5_SUFFIXES, FilePath, suffix
from rbrte_mpi.storage.hdf5 import writing
from rbrte_mpi.storage.mesh_format import mesh_tree
from rbrte_mpi.storage.sealed import write_sealed
from rbrte_mpi.storage.vtk import write_vtk

# A column's key is its path in the JSON object of a prediction, and in the HDF5 file.
Columns = Mapping[tuple[str, ...], Floats]


def _write_columns(file: h5py.File, columns: Columns) -> None:
    for key, values in columns.items():
        file["/".join(key)] = values


def write_columns(path: FilePath, columns: Columns) -> None:
    with writing(path, "prediction") as file:
        _write_columns(file, columns)


def write_fields(
    path: FilePath, columns: Columns, meshes: Sequence[Mesh], moments: Callable[[int], Floats]
) -> None:
    """`moments(row)` gives one prediction's scalar flux. Only one is in memory at a time."""
    count, mesh, groups = len(meshes), meshes[0], moments(0).shape[:-2]
    moves = any(not all(map(np.array_equal, other.lines, mesh.lines)) for other in set(meshes))
    if suffix(path) not in HDF5_SUFFIXES:
        if moves:
            raise InputError(
                f"{path}: the points have different meshes, and VTK holds one; use HDF5"
            )
        names = ["scalar_flux"] if count == 1 else [f"scalar_flux_{row}" for row in range(count)]
        arrays = (
            x
            for row, name in enumerate(names)
            for x in named_by_group(name, moments(row)[..., 0], 1)
        )
        write_vtk(path, mesh, arrays, count * (1 + sum(groups)))
        return
    with writing(path, "prediction") as file:
        _write_columns(file, columns)
        tree = mesh_tree(mesh)
        for axis, name in enumerate(AXES[: mesh.dimension * moves]):
            tree[name] = np.array([other.lines[axis] for other in meshes])
        write_sealed(file.create_group("mesh"), tree)
        means = file.create_dataset("scalar_flux", (count, *groups, *mesh.shape), "f8")
        whole = file.create_dataset(
            "scalar_flux_moments", (count, *groups, mesh.cell_count, mesh.basis_size), "f8"
        )
        for row in range(count):
            whole[row] = field = moments(row)
            means[row] = mesh.on_grid(field[..., 0])
