"""Fields of a reduced solution, as combinations of the model's stored snapshots.

A reduced solution is Σ λ_m f_m, with the snapshots f_m and the weights λ of a prediction. A model
stores the iteration state of each snapshot. That begins with the angular moments, so scalar fluxes
are read off it, while an angular flux takes one sweep for each snapshot. A basis without states
holds both kinds of flux as they are.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.problem.expressions.evaluation import tabulate
from rbrte_mpi.storage.model_file import Basis, ModelRecord
from rbrte_mpi.storage.stored_basis import FluxBasis

if TYPE_CHECKING:
    from rbrte_mpi.full_order.model import TransportModel
    from rbrte_mpi.transport.sweep.sweeper import Sweeper


class SnapshotFields:
    """The fields of one model's primal snapshots. Only `scaled_fluxes` can be collective.

    `weights` may be fewer than the snapshots, and are then those of the first ones. Results for
    users have a leading axis of groups only if the problem states groups.
    """

    def __init__(self, record: ModelRecord, basis: Basis) -> None:
        self._record = record
        self._basis = basis

    def scalar_flux(self, weights: Floats, point: Floats) -> Floats:
        """Of a combination at a parameter point, ([groups,] cells, basis)."""
        parts = np.tensordot(weights, self._scalar_flux_parts[: len(weights)], 1)
        # In a slab a beam's entry is its current, which is its flux times its cosine.
        factors = np.append(1, 1 / self._beam_cosines(point))
        return self._for_users(parts @ factors)

    def angular_flux(self, weights: Floats, point: Floats) -> Floats:
        """Of a combination, ([groups,] directions, cells, basis), all made by this process."""
        # Imported here, as no other part of a prediction needs the full model.
        from rbrte_mpi.full_order.model import open_transport
        from rbrte_mpi.transport.phase_space import plain_flux
        from rbrte_mpi.transport.sweep.sweeper import Sweeper

        with open_transport(self._record.checked_problem, Communicator()) as transport:
            fluxes = self.scaled_fluxes(transport, Sweeper(transport.space))
            pairs = zip(weights, fluxes, strict=False)
            scaled: Any = sum(weight * flux for weight, flux in pairs)
            return self._for_users(plain_flux(transport.space, self._beam_cosines(point), scaled))

    def predicted_state(self, point: Floats) -> Floats | None:
        """The flat iteration state that the model predicts, or None if its basis has no states."""
        if isinstance(self._basis, FluxBasis):
            return None
        reduced = self._record.reduced
        weights = reduced.space.weights(reduced.coefficients(point[None]))[0]
        pairs = zip(weights, self._basis.primal, strict=False)
        return np.asarray(sum(weight * state for weight, state in pairs))

    @property
    def has_states(self) -> bool:
        """If not, `scaled_fluxes` must be asked for all of a rank's directions."""
        return not isinstance(self._basis, FluxBasis)

    def scaled_fluxes(self, transport: "TransportModel", sweeper: "Sweeper") -> Iterator[Floats]:
        """Each snapshot's angular flux in turn, in the sweeper's directions.

        They are flat, and scaled so that the Euclidean norm is the L² norm on the reference mesh.
        `transport` is the full model of the same problem. Without states, this is collective on it.
        """
        basis = self._basis
        space = transport.space
        for index, step in enumerate(self._record.history.steps):
            if isinstance(basis, FluxBasis):
                flux = basis.angular_flux(index, space.rows).ravel()
                basis.require_length(index, space.communicator.norm(flux))
                yield flux
            else:
                yield transport.regenerate(step.parameters, basis.primal[index], sweeper)

    @cached_property
    def _scalar_flux_parts(self) -> Floats:
        """(snapshots, groups, cells, basis, 1 + beams): the collided flux, and then each beam."""
        if isinstance(self._basis, FluxBasis):
            return self._basis.scalar_fluxes()[:, None, :, :, None]
        mesh = self._record.mesh
        geometry = self._record.checked_problem.geometry
        moment_count = geometry.harmonic_count + len(geometry.beams)
        shape = (geometry.groups, mesh.cell_count, mesh.basis_size, moment_count)
        # The first harmonic is the constant one, and the beams follow the last.
        wanted = [0, *range(geometry.harmonic_count, moment_count)]
        size = math.prod(shape)
        return np.array([state[:size].reshape(shape)[..., wanted] for state in self._basis.primal])

    def _beam_cosines(self, point: Floats) -> Floats:
        cosines = [beam.cosine for beam in self._record.checked_problem.geometry.beams]
        return tabulate(cosines, self._record.box.names, point[None])[0]

    def _for_users(self, by_group: Floats) -> Floats:
        return by_group if self._record.checked_problem.has_groups else by_group[0]
