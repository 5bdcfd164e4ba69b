"""A full solution, as users hold it."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import InputError
from rbrte_mpi.files.atomic import HDF5_SUFFIXES, VTK_SUFFIXES, FilePath, check_output, suffix
from rbrte_mpi.storage.solution_file import SolutionRecord, write_solution, write_solution_vtk
from rbrte_mpi.tables.csv_output import write_cell_table
from rbrte_mpi.transport.phase_space import PhaseSpace

SOLUTION_SUFFIXES = (*HDF5_SUFFIXES, ".csv", *VTK_SUFFIXES)


def check_solution_format(path: FilePath, angular_flux: bool) -> None:
    if angular_flux and suffix(path) not in HDF5_SUFFIXES:
        raise InputError(f"{path}: only an HDF5 file can hold the angular flux")


class Solution:
    """A full solution, from `solve`. All but `angular_flux` and `directions` is on every rank.

    Fields are cell means, with an axis for each of the mesh's. With groups, their axis is first.
    """

    def __init__(
        self,
        record: SolutionRecord,
        space: PhaseSpace,
        make_angular_flux: Callable[[], Floats],
        input_files: list[str | None],
    ) -> None:
        self._record = record  # Hidden from users, but for the whole package.
        self._space = space
        self._make_angular_flux = make_angular_flux
        self._input_files = input_files  # Which `save` must not overwrite.

        summary = record.summary
        self.parameters: dict[str, float] = summary["parameters"]
        self.norm: float = summary["norm"]
        self.flux_integral: float = summary["flux_integral"]
        self.outputs: dict[str, float] = summary["outputs"]
        self.discretization_errors: dict[str, float | None] = summary["discretization_errors"]
        self.discretization: dict[str, Any] = summary["discretization"]
        self.balance: dict[str, float] = summary["balance"]
        self.sweeps: int = summary["sweeps"]
        self.diffusion_solver: str | None = summary["diffusion_solver"]
        self.ranks: int = summary["ranks"]
        self.seconds: dict[str, float] = summary["seconds"]

    @property
    def edges(self) -> tuple[Floats, ...]:
        """The mesh lines along each axis."""
        return self._record.mesh.lines

    @property
    def scalar_flux(self) -> Floats:
        """The weighted sum of the angular flux over the directions, beams included."""
        cell_means = self._record.scalar_flux[..., 0]
        return self._record.mesh.on_grid(cell_means)

    @property
    def scalar_flux_moments(self) -> Floats:
        """The whole polynomial on each cell, as (cells, basis). See docs/file-formats.md."""
        return self._record.scalar_flux

    @property
    def current(self) -> Floats:
        """One field for each axis."""
        cell_means = self._record.current[..., 0]
        return self._record.mesh.on_grid(cell_means)

    @property
    def directions(self) -> Floats:
        """A row for each of this rank's: vx, vy, in 3D vz, and the weight. Beams come last."""
        return self._record.directions[self._space.rows]

    @cached_property
    def angular_flux(self) -> Floats:
        """(directions, cells, basis) for this rank's directions. It takes one sweep."""
        return self._make_angular_flux()

    def to_dict(self) -> dict[str, Any]:
        """What `rbrte solve --json` prints."""
        return dict(self._record.summary)

    def save(self, path: FilePath, *, angular_flux: bool = False) -> None:
        """Write HDF5, CSV or VTK, by the suffix. Collective."""
        communicator = self._space.communicator
        record = self._record
        with communicator.failing_together():
            check_solution_format(path, angular_flux)
            communicator.from_root(lambda: check_output(path, SOLUTION_SUFFIXES, self._input_files))
            if suffix(path) in HDF5_SUFFIXES:
                own_flux = self.angular_flux if angular_flux else None
                write_solution(communicator, path, record, own_flux)
            elif communicator.rank == 0:
                if suffix(path) == ".csv":
                    write_cell_table(path, record.mesh, record.scalar_flux, record.current)
                else:
                    write_solution_vtk(path, record)
