"""The mesh and the directions, as every HDF5 file with a field holds them."""

import h5py

from rbrte_mpi.arrays import Floats
from rbrte_mpi.discretization.mesh import Mesh
from rbrte_mpi.storage.hdf5 import write_arrays


def write_mesh(file: h5py.File, mesh: Mesh) -> None:
    group = file.create_group("mesh")
    group.attrs["degree"] = mesh.degree
    write_arrays(group, **dict(zip("xy", mesh.lines, strict=False)))


def read_mesh(file: h5py.File) -> Mesh:
    group = file["mesh"]
    return Mesh([group[axis][()] for axis in "xy" if axis in group], int(group.attrs["degree"]))


def write_directions(file: h5py.File, directions: Floats) -> None:
    write_arrays(file, directions=directions)
    file["directions"].attrs["columns"] = ["vx", "vy", "weight"]
