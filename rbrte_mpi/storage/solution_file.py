"""A full solution as a record, and as an HDF5 or a VTK file."""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np

from rbrte_mpi.arrays import Floats, named_by_group
from rbrte_mpi.discretization.mesh import Mesh
from rbrte_mpi.files.atomic import FilePath
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.storage.hdf5 import create_rows, reading, write_rows, writing_on_root
from rbrte_mpi.storage.mesh_format import label_directions, mesh_from, mesh_tree
from rbrte_mpi.storage.sealed import Tree, read_sealed, write_sealed
from rbrte_mpi.storage.vtk import write_vtk


@dataclass(frozen=True)
class SolutionRecord:
    """All of a solution but its angular flux. It is the same on every rank.

    Fields are DG coefficients, of which the first is the cell's mean. They have a leading axis of
    groups only if the problem states groups.
    """

    problem: dict[str, Any]  # As `Problem.to_dict` gives it.
    summary: dict[str, Any]  # As `solve --json` prints it.
    mesh: Mesh  # The true one, at the solution's parameters.
    directions: Floats  # A row for each: vx, vy, in 3D vz, and the weight.
    scalar_flux: Floats  # ([groups,] cells, basis)
    current: Floats  # ([groups,] axes, cells, basis)


def _solution_tree(record: SolutionRecord) -> Tree:
    mesh = record.mesh
    return {
        "problem": json.dumps(record.problem, indent=1),
        "summary": json.dumps(record.summary, indent=1),
        "mesh": mesh_tree(mesh),
        "directions": record.directions,
        # The cell means repeat a part of what follows, in the form that most users want.
        "scalar_flux": mesh.on_grid(record.scalar_flux[..., 0]),
        "current": mesh.on_grid(record.current[..., 0]),
        "scalar_flux_moments": record.scalar_flux,
        "current_moments": record.current,
    }


def write_solution(
    communicator: Communicator, path: FilePath, record: SolutionRecord, angular_flux: Floats | None
) -> None:
    """Write HDF5. Collective.

    `angular_flux` is ([groups,] this rank's directions, cells, basis), or None to leave it out.
    """
    with writing_on_root(communicator, path, "solution") as file:
        if file is not None:
            write_sealed(file, _solution_tree(record))
            label_directions(file)
        if angular_flux is None:
            return

        group_shape = angular_flux.shape[:-3]
        dataset = None
        if file is not None:
            field_shape = (record.mesh.cell_count, record.mesh.basis_size)
            shape = (*group_shape, len(record.directions), *field_shape)
            dataset = create_rows(file, "angular_flux", shape)
        # Without an axis of groups this runs once, with the empty index.
        for group in np.ndindex(group_shape):
            write_rows(communicator, dataset, angular_flux[group], *group)


def read_solution(path: FilePath) -> SolutionRecord:
    """Read an HDF5 file, but for any angular flux. Not collective."""
    with reading(path, "solution") as file:
        tree = read_sealed(file, ["angular_flux"])
        return SolutionRecord(
            problem=json.loads(tree["problem"]),
            summary=json.loads(tree["summary"]),
            mesh=mesh_from(tree["mesh"]),
            directions=tree["directions"],
            scalar_flux=tree["scalar_flux_moments"],
            current=tree["current_moments"],
        )


def write_solution_vtk(path: FilePath, record: SolutionRecord) -> None:
    """Write the cell means of the scalar flux and the current. Not collective."""
    scalar_flux = record.scalar_flux[..., 0]
    # VTK's vectors have three components, in the last axis.
    current = np.zeros((*scalar_flux.shape, 3))
    current[..., : record.mesh.dimension] = np.moveaxis(record.current[..., 0], -2, -1)
    arrays = [
        *named_by_group("scalar_flux", scalar_flux, 1),
        *named_by_group("current", current, 2),
    ]
    write_vtk(path, record.mesh, arrays, len(arrays))
