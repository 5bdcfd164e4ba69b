"""Write predictions as a table in HDF5, and their scalar fluxes as fields in HDF5 or VTK.

These files are only for users: nothing reads them back as predictions. Nothing is collective.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence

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

# A column has a value for each point. Its key, such as ("outputs", "dose"), is its path in the JSON
# object of a prediction, and in the HDF5 file.
Columns = Mapping[tuple[str, ...], Floats]

# From a row of the table to the DG coefficients of its scalar flux, ([groups,] cells, basis).
ScalarFluxes = Callable[[int], Floats]


def write_columns(path: FilePath, columns: Columns) -> None:
    with writing(path, "prediction") as file:
        _add_columns(file, columns)


def _add_columns(file: h5py.File, columns: Columns) -> None:
    for key, values in columns.items():
        file["/".join(key)] = values


def write_fields(
    path: FilePath, columns: Columns, meshes: Sequence[Mesh], scalar_flux: ScalarFluxes
) -> None:
    """Write each row's scalar flux on its own one of the `meshes`, in the format of the suffix.

    The fields are asked for one at a time, so that their number does not matter for the memory.
    """
    group_shape = scalar_flux(0).shape[:-2]  # (groups,), or () for a problem without groups.
    if suffix(path) in HDF5_SUFFIXES:
        _write_hdf5_fields(path, columns, meshes, scalar_flux, group_shape)
    else:
        _write_vtk_fields(path, meshes, scalar_flux, group_shape)


def _are_alike(meshes: Sequence[Mesh]) -> bool:
    first = meshes[0]
    # Unless sizes vary, they are all one object, which the set holds once.
    return all(all(map(np.array_equal, mesh.lines, first.lines)) for mesh in set(meshes))


def _write_hdf5_fields(
    path: FilePath,
    columns: Columns,
    meshes: Sequence[Mesh],
    scalar_flux: ScalarFluxes,
    group_shape: tuple[int, ...],
) -> None:
    """The table, and fields with a leading axis of rows. So have the mesh lines, if they differ."""
    first = meshes[0]
    mesh_entries = mesh_tree(first)
    if not _are_alike(meshes):
        for axis in range(first.dimension):
            mesh_entries[AXES[axis]] = np.array([mesh.lines[axis] for mesh in meshes])

    leading_shape = (len(meshes), *group_shape)
    with writing(path, "prediction") as file:
        _add_columns(file, columns)
        write_sealed(file.create_group("mesh"), mesh_entries)
        cell_means = file.create_dataset("scalar_flux", (*leading_shape, *first.shape), "f8")
        dg_coefficients = file.create_dataset(
            "scalar_flux_moments", (*leading_shape, first.cell_count, first.basis_size), "f8"
        )
        for row in range(len(meshes)):
            field = scalar_flux(row)
            dg_coefficients[row] = field
            cell_means[row] = first.on_grid(field[..., 0])


def _write_vtk_fields(
    path: FilePath, meshes: Sequence[Mesh], scalar_flux: ScalarFluxes, group_shape: tuple[int, ...]
) -> None:
    """An array of cell means for each row: its sum over any groups, and then each group."""
    if not _are_alike(meshes):
        raise InputError(f"{path}: the points have different meshes, and VTK holds one; use HDF5")
    rows = len(meshes)

    def arrays() -> Iterator[tuple[str, Floats]]:
        for row in range(rows):
            name = "scalar_flux" if rows == 1 else f"scalar_flux_{row}"
            yield from named_by_group(name, scalar_flux(row)[..., 0], 1)

    arrays_per_row = 1 + group_shape[0] if group_shape else 1
    write_vtk(path, meshes[0], arrays(), rows * arrays_per_row)
