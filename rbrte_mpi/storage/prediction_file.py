"""Predictions as a table, and their scalar fluxes as fields."""

from collections.abc import Callable, Mapping

import h5py

from rbrte_mpi.arrays import Floats
from rbrte_mpi.discretization.mesh import Mesh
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
    path: FilePath, columns: Columns, mesh: Mesh, moments: Callable[[int], Floats]
) -> None:
    """`moments(row)` gives one prediction's (cells, moments). Only one is in memory at a time."""
    count = len(next(iter(columns.values())))
    if suffix(path) not in HDF5_SUFFIXES:
        names = ["scalar_flux"] if count == 1 else [f"scalar_flux_{row}" for row in range(count)]
        write_vtk(path, mesh, ((name, moments(row)[:, 0]) for row, name in enumerate(names)), count)
        return
    with writing(path, "prediction") as file:
        _write_columns(file, columns)
        write_sealed(file.create_group("mesh"), mesh_tree(mesh))
        means = file.create_dataset("scalar_flux", (count, *mesh.shape[: mesh.dimension]), "f8")
        whole = file.create_dataset("scalar_flux_moments", (count, mesh.cells, mesh.moments), "f8")
        for row in range(count):
            whole[row] = field = moments(row)
            means[row] = mesh.on_grid(field[:, 0])
