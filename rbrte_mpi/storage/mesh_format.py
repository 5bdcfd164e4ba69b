"""The mesh and the directions, as every HDF5 file with a field holds them."""

import h5py

from rbrte_mpi.arrays import AXES
from rbrte_mpi.discretization.mesh import Mesh
from rbrte_mpi.storage.sealed import Tree


def mesh_tree(mesh: Mesh) -> Tree:
    """The DG degree, and the mesh lines under the name of each axis."""
    lines_by_axis = dict(zip(AXES, mesh.lines, strict=False))
    return {"@degree": mesh.degree, **lines_by_axis}


def mesh_from(tree: Tree) -> Mesh:
    lines = [tree[axis] for axis in AXES if axis in tree]
    return Mesh(lines, int(tree["@degree"]))


def label_directions(file: h5py.File) -> None:
    """Name the columns of the dataset `directions`, for those who open the file themselves."""
    directions = file["directions"]
    components = directions.shape[1] - 1  # The last column is the weight.
    velocities = ["vx", "vy", "vz"][:components]
    directions.attrs["columns"] = [*velocities, "weight"]
