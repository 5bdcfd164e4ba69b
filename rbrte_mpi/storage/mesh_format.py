"""The mesh, as every HDF5 file with a field holds it."""

import h5py

from rbrte_mpi.arrays import AXES
from rbrte_mpi.discretization.mesh import Mesh
from rbrte_mpi.storage.sealed import Tree


def mesh_tree(mesh: Mesh) -> Tree:
    return {"@degree": mesh.degree, **dict(zip(AXES, mesh.lines, strict=False))}


def mesh_from(tree: Tree) -> Mesh:
    return Mesh([tree[axis] for axis in AXES if axis in tree], int(tree["@degree"]))


def label_directions(file: h5py.File) -> None:
    file["directions"].attrs["columns"] = [
        *("vx", "vy", "vz")[: file["directions"].shape[1] - 1],
        "weight",
    ]
