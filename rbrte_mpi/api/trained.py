"""What training leaves, and what predictions and studies work with."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from rbrte_mpi.arguments import whole_number
from rbrte_mpi.arrays import Floats, row_norms
from rbrte_mpi.discretization.mesh import Mesh
from rbrte_mpi.errors import InputError
from rbrte_mpi.files.atomic import HDF5_SUFFIXES, FilePath, check_output
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.problem.expressions.evaluation import tabulate
from rbrte_mpi.reduction.online.reduced_model import ReducedModel
from rbrte_mpi.storage.model_file import FileBasis, HeldBasis, ModelRecord, write_model

if TYPE_CHECKING:
    from rbrte_mpi.full_order.model import TransportModel
    from rbrte_mpi.problem.problem import Problem


class Trained:
    """A model's record with its basis. Only `save` and `vectors` are collective."""

    def __init__(
        self, record: ModelRecord, basis: HeldBasis | FileBasis, communicator: Communicator
    ) -> None:
        self.record, self._basis, self._communicator = record, basis, communicator
        self.path = basis.path if isinstance(basis, FileBasis) else None
        self._by_dimension = {record.reduced.dimension: record.reduced}

    @property
    def problem(self) -> "Problem":
        return self.record.checked_problem

    @cached_property
    def _unknowns(self) -> Floats:
        return (self._basis.held() if isinstance(self._basis, FileBasis) else self._basis).direct

    @property
    def _old_basis(self) -> FileBasis | None:
        is_old = self.record.old_triangle is not None
        return self._basis if is_old and isinstance(self._basis, FileBasis) else None

    def mesh_at(self, point: Floats) -> Mesh:
        """The true one."""
        if not self.record.reduced.measure_thetas:
            return self.record.mesh
        geometry = self.problem.geometry
        return Mesh.graded(
            [axis.breaks_at(point) for axis in self.problem.axes],
            geometry.cell_counts,
            geometry.degree,
        )

    def _cosines(self, point: Floats) -> Floats:
        return tabulate(
            [x.cosine for x in self.problem.geometry.beams], self.record.box.names, point[None]
        )[0]

    def _for_users(self, by_group: Floats) -> Floats:
        return by_group if self.problem.has_groups else by_group[0]

    @cached_property
    def _densities(self) -> Floats:
        """Of the snapshots, (dimension, groups, cells, moments, 1 + beams)."""
        if self._old_basis is not None:
            return self._old_basis.old_scalar_fluxes()[:, None, ..., None]
        mesh, geometry = self.record.mesh, self.problem.geometry
        shape = (
            geometry.groups,
            mesh.cell_count,
            mesh.basis_size,
            geometry.harmonics + len(geometry.beams),
        )
        channels = self._unknowns[:, : math.prod(shape)].reshape(-1, *shape)
        return channels[..., [0, *range(geometry.harmonics, shape[-1])]]

    def scalar_flux(self, weights: Floats, point: Floats) -> Floats:
        """(cells, moments) of a combination of the first snapshots, after any axis of groups."""
        densities = np.tensordot(weights, self._densities[: len(weights)], 1)
        return self._for_users(densities @ np.append(1, 1 / self._cosines(point)))

    def unknowns(self, point: Floats) -> Floats | None:
        """Those of a full solve, joined, as the model predicts them. Format 1 has none."""
        if self._old_basis is not None:
            return None
        reduced = self.record.reduced
        return reduced.space.weights(reduced.coefficients(point[None]))[0] @ self._unknowns

    def vectors(self, transport: "TransportModel") -> Iterator[Floats]:
        """This rank's rows of each snapshot in turn."""
        for index, step in enumerate(self.record.history.steps):
            if self._old_basis is None:
                yield transport.regenerate(step.parameters, self._unknowns[index])
                continue
            vector = self._old_basis.old_vector(index, transport.space.rows).ravel()
            length = row_norms(self.record.reduced.norm_factor.T)[index]
            if not abs(transport.space.communicator.norm(vector) - length) < 1e-10 * length:
                raise InputError(f"{self.path}: the file is damaged (basis vector {index + 1})")
            yield vector

    def angular_flux(self, weights: Floats, point: Floats) -> Floats:
        """Like `scalar_flux`, with (directions, cells, moments)."""
        from rbrte_mpi.full_order.model import open_transport
        from rbrte_mpi.transport.phase_space import plain_flux

        with open_transport(self.problem, Communicator()) as transport:
            pairs = zip(weights, self.vectors(transport), strict=False)
            flux: Any = sum(weight * vector for weight, vector in pairs)
            return self._for_users(plain_flux(transport.space, self._cosines(point), flux))

    def save(self, path: FilePath) -> None:
        def write() -> None:
            check_output(path, HDF5_SUFFIXES, self.problem.input_files[1:])
            if isinstance(self._basis, FileBasis):
                self._basis.copy_to(path)
            else:
                write_model(path, self.record, self._basis)

        with self._communicator.failing_together():
            self._communicator.from_root(write)

    def reduced(self, dimension: int | None = None) -> ReducedModel:
        """The model of the first `dimension` basis vectors; by default of all."""
        whole = self.record.reduced
        if dimension is None:
            return whole
        dimension = whole_number(dimension, "the dimension", 1, whole.dimension)
        if dimension not in self._by_dimension:
            self._by_dimension[dimension] = whole.truncated(dimension)
        return self._by_dimension[dimension]
