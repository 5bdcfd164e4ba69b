"""A full solution as HDF5 or VTK."""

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
from rbrte_mpi.storage.sealed import read_sealed, write_sealed
from rbrte_mpi.storage.vtk import write_vtk


@dataclass(frozen=True)
class SolutionRecord:
    problem: dict[str, Any]
    summary: dict[str, Any]  # As `solve --json` prints it.
    mesh: Mesh
    directions: Floats  # As `Solution.directions`, for all of them.
    scalar_flux: Floats  # (cells, moments). Any groups come first, also in the next.
    current: Floats  # (dimension, cells, moments)


def write_solution(
    communicator: Communicator, path: FilePath, record: SolutionRecord, angular_flux: Floats | None
) -> None:
    """`angular_flux` holds the moments of this rank's directions. Collective."""
    mesh = record.mesh
    with writing_on_root(communicator, path, "solution") as file:
        angular = None
        if file is not None:
            fields = {"scalar_flux": record.scalar_flux, "current": record.current}
            tree = {
                "problem": json.dumps(record.problem, indent=1),
                "summary": json.dumps(record.summary, indent=1),
                "mesh": mesh_tree(mesh),
                "directions": record.directions,
                **{name: mesh.on_grid(moments[..., 0]) for name, moments in fields.items()},
                **{f"{name}_moments": moments for name, moments in fields.items()},
            }
            write_sealed(file, tree)
            label_directions(file)
            if angular_flux is not None:
                shape = (
                    *angular_flux.shape[:-3],
                    len(record.directions),
                    mesh.cell_count,
                    mesh.basis_size,
                )
                angular = create_rows(file, "angular_flux", shape)
        if angular_flux is not None:
            for group in np.ndindex(angular_flux.shape[:-3]):
                write_rows(communicator, angular, angular_flux[group], *group)


def read_solution(path: FilePath) -> SolutionRecord:
    with reading(path, "solution") as file:
        tree = read_sealed(file, ["angular_flux"])
        return SolutionRecord(
            json.loads(tree["problem"]),
            json.loads(tree["summary"]),
            mesh_from(tree["mesh"]),
            tree["directions"],
            tree["scalar_flux_moments"],
            tree["current_moments"],
        )


def write_solution_vtk(path: FilePath, record: SolutionRecord) -> None:
    current = np.moveaxis(record.current[..., 0], -2, -1)
    current = np.pad(current, [(0, 0)] * (current.ndim - 1) + [(0, 3 - record.mesh.dimension)])
    arrays = [
        *named_by_group("scalar_flux", record.scalar_flux[..., 0], 1),
        *named_by_group("current", current, 2),
    ]
    write_vtk(path, record.mesh, arrays, len(arrays))
