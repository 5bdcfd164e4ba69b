"""The quantities that users ask for, all linear in the angular flux, and the particle balance."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from rbrte_mpi.arrays import Floats
from rbrte_mpi.discretization.fields import Field
from rbrte_mpi.discretization.supports import CellSupport
from rbrte_mpi.discretization.transfer import point_weights
from rbrte_mpi.errors import InputError
from rbrte_mpi.problem.expressions.tree import Expression
from rbrte_mpi.problem.parameters import ParameterBox
from rbrte_mpi.problem.schema import SIDES, OutputTable
from rbrte_mpi.transport.medium import Load, Medium
from rbrte_mpi.transport.phase_space import PhaseSpace


@dataclass(frozen=True)
class Functional:
    """Weights on the moments of ρ, or else the outgoing current through some sides."""

    weights: Floats | None = None
    sides: tuple[int, ...] = ()


class Readout:
    """Many functionals at once. All methods but `representer` are collective."""

    def __init__(self, space: PhaseSpace, functionals: Iterable[Functional]) -> None:
        self._space, size = space, space.mesh.cells * space.mesh.moments
        rows, sides = [], []
        for functional in functionals:
            weights = (1, size) if functional.weights is None else functional.weights.reshape(1, -1)
            rows.append(scipy.sparse.csr_matrix(weights))
            sides.append([side in functional.sides for side in space.mesh.sides])
        self._weights, self._sides = scipy.sparse.vstack(rows, "csr"), np.array(sides)

    def _leakages(self, flux: Floats, magnitude: Callable[[Floats], Floats]) -> Floats:
        space, flows = self._space, np.zeros(self._sides.shape[1])
        for side in np.flatnonzero(self._sides.any(axis=0)):
            flows[side] = space.flow(magnitude(space.trace(flux, side)), side, True)
        return self._sides @ flows

    def values(self, flux: Floats) -> tuple[Floats, Floats]:
        """Each value, and what it would be if nothing in it cancelled."""
        rho = self._space.scalar_flux(flux).ravel()
        net = self._weights @ rho + self._leakages(flux, np.positive)
        return net, abs(self._weights) @ np.abs(rho) + self._leakages(flux, np.abs)

    def representer(self, index: int) -> Floats:
        """The angular flux whose product with another is this functional's value."""
        space = self._space
        weights = self._weights[index].toarray().reshape(space.shape[1:])
        flux = space.isotropic(weights / space.mesh.areas[:, None])
        for side in np.flatnonzero(self._sides[index]):
            one = np.eye(space.mesh.sizes[1 - side // 2])[0]
            space.add_boundary_term(flux, one, side, outgoing=True)
        return flux

    @cached_property
    def norms(self) -> Floats:
        """The largest value of each on a flux of norm 1."""
        inverse_areas = np.repeat(1 / self._space.mesh.areas, self._space.mesh.moments)
        norms = np.sqrt(self._weights.power(2) @ inverse_areas)
        for index in np.flatnonzero(self._sides.any(axis=1)):
            norms[index] = self._space.team.norm(self.representer(index))
        return norms


class Output:
    """`field` is the weight of an output that integrates ρ, and None for the others."""

    def __init__(
        self, table: OutputTable, weight: Expression | None, box: ParameterBox, space: PhaseSpace
    ) -> None:
        self.name, self.kind = table.name, table.kind
        self._table, self._space = table, space
        self.field: Field | None = None
        if weight is not None:
            support = CellSupport(space.mesh, space.mesh.sizes)
            self.field = Field(f"output '{table.name}'", weight, box, support)

    def integral(self, moments: Floats) -> Functional:
        """The functional for these moments of `field`."""
        weights = moments * self._space.mesh.areas[:, None]
        if self.kind != "mean":
            return Functional(weights)
        if not weights[:, 0].sum() > 0:
            raise InputError(
                f"output '{self.name}': its region is empty or lies under later "
                "ones, so it has no mean"
            )
        return Functional(weights / weights[:, 0].sum())

    def at(self, point: Floats) -> Functional:
        table = self._table
        if self.field is not None:
            return self.integral(self.field.moments(point))
        if table.at is not None:
            return Functional(point_weights(self._space.mesh, table.at))
        return Functional(
            sides=(SIDES.index(table.side),) if table.side else tuple(self._space.open_sides)
        )


def balance(
    space: PhaseSpace, medium: Medium, load: Load, flux: Floats, rho: Floats
) -> dict[str, float]:
    """Gains and losses of particles, and their mismatch relative to the gains. Collective."""
    areas = space.mesh.areas
    terms = {
        "source": 0.0 if load.source is None else float(areas @ load.source[:, 0]),
        "inflow": float(sum(space.flow(t, side, False) for side, t in load.inflows.items())),
        "absorption": float(areas @ medium.absorption.times(rho)[:, 0]),
        "leakage": float(sum(space.flow(space.trace(flux, s), s, True) for s in space.open_sides)),
    }
    mismatch = terms["source"] + terms["inflow"] - terms["absorption"] - terms["leakage"]
    return {**terms, "error": abs(mismatch) / (load.strength(space) or 1)}
