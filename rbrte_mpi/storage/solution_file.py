"""A full solution as HDF5 or VTK."""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.discretization.mesh import Mesh
from rbrte_mpi.files.atomic import FilePath
from rbrte_mpi.parallel.team import Team
from rbrte_mpi.storage.hdf5 import (
    create_rows,
    reading,
    write_arrays,
    write_rows,
    write_texts,
    writing_on_root,
)
from rbrte_mpi.storage.mesh_format import read_mesh, write_directions, write_mesh
from rbrte_mpi.storage.vtk import write_vtk


@dataclass(frozen=True)
class SolutionRecord:
    problem: dict[str, Any]
    summary: dict[str, Any]  # As `solve --json` prints it.
    mesh: Mesh
    directions: Floats  # (directions, 3): vx, vy and the weight.
    scalar_flux: Floats  # (cells, moments)
    current: Floats  # (dimension, cells, moments)


def write_solution(
    team: Team, path: FilePath, record: SolutionRecord, angular_flux: Floats | None
) -> None:
    """`angular_flux` holds the moments of this rank's directions. Collective."""
    mesh = record.mesh
    with writing_on_root(team, path, "solution") as file:
        angular = None
        if file is not None:
            write_texts(file, "problem", json.dumps(record.problem, indent=1))
            write_texts(file, "summary", json.dumps(record.summary, indent=1))
            write_mesh(file, mesh)
            write_directions(file, record.directions)
            fields = {"scalar_flux": record.scalar_flux, "current": record.current}
            write_arrays(file, **{name: mesh.on_grid(f[..., 0]) for name, f in fields.items()})
            write_arrays(file, **{f"{name}_moments": f for name, f in fields.items()})
            if angular_flux is not None:
                shape = (len(record.directions), mesh.cells, mesh.moments)
                angular = create_rows(file, "angular_flux", shape)
        if angular_flux is not None:
            write_rows(team, angular, angular_flux)


def read_solution(path: FilePath) -> SolutionRecord:
    with reading(path, "solution") as file:
        return SolutionRecord(
            json.loads(file["problem"][()]),
            json.loads(file["summary"][()]),
            read_mesh(file),
            file["directions"][()],
            file["scalar_flux_moments"][()],
            file["current_moments"][()],
        )


def write_solution_vtk(path: FilePath, record: SolutionRecord) -> None:
    current = np.pad(record.current[..., 0].T, ((0, 0), (0, 3 - record.mesh.dimension)))
    write_vtk(
        path, record.mesh, [("scalar_flux", record.scalar_flux[:, 0]), ("current", current)], 2
    )
