"""The quantities that users ask for, all linear in the angular flux, and the particle balance."""

from dataclasses import dataclass

import numpy as np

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

    def value(self, space: PhaseSpace, flux: Floats, rho: Floats) -> float:
        """Collective."""
        if self.weights is not None:
            return float(np.vdot(self.weights, rho))
        return float(sum(space.flow(space.trace(flux, side), side, True) for side in self.sides))

    def gross_value(self, space: PhaseSpace, flux: Floats, rho: Floats) -> float:
        """The value if nothing in it cancelled. Collective."""
        if self.weights is not None:
            return float(np.vdot(np.abs(self.weights), np.abs(rho)))
        return sum(space.flow(np.abs(space.trace(flux, s)), s, True) for s in self.sides)

    def norm(self, space: PhaseSpace) -> float:
        """The largest value on a flux of norm 1. Collective."""
        if self.weights is not None:
            return float(np.linalg.norm(self.weights / space.root_areas[:, None]))
        representer = np.zeros(space.shape)
        for side in self.sides:
            one = np.eye(space.mesh.sizes[1 - side // 2])[0]
            space.add_boundary_term(representer, one, side, outgoing=True)
        return space.team.norm(representer)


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
        "leakage": Functional(sides=tuple(space.open_sides)).value(space, flux, rho),
    }
    mismatch = terms["source"] + terms["inflow"] - terms["absorption"] - terms["leakage"]
    return {**terms, "error": abs(mismatch) / (load.strength(space) or 1)}
