"""Fixed tables over the groups, which a field multiplies to give the cross sections at a place."""

import hashlib
from dataclasses import dataclass
from functools import cached_property

from rbrte_mpi.arrays import Floats
from rbrte_mpi.problem.expressions.tree import Expression


@dataclass(frozen=True, eq=False)
class Material:
    """Cross sections for a unit of some field. Matrices are [from, to].

    There are two absorptions. The transport equation and the particle balance use the net one.
    Outputs report the other, which is the rate at which particles are captured or cause fission.
    They differ where scattering makes particles, as (n,2n) and the photons from a capture do.

    `scattering` holds the Legendre moments as they were stated, before δ-M takes the forward peak
    off. Moment 0 counts the particles that come out, so one (n,2n) event counts twice.
    """

    net_absorption: Floats  # (groups,): the total less all scattering out of the group.
    scattering: Floats  # (order + 2, groups, groups). The last moment is δ-M's forward peak.
    production: Floats  # (groups, groups): ν σ_f[from] χ[to]. χ sums to 1 only to about 0.1%.
    absorption: Floats  # (groups,): as it was stated, or else the net absorption.

    @cached_property
    def key(self) -> bytes:
        """A digest that is the same for materials with the same tables."""
        tables = (self.net_absorption, self.scattering, self.production, self.absorption)
        return hashlib.sha256(b"".join(table.tobytes() for table in tables)).digest()


# A sum of materials, each times a θ. Only a phase function with parameters has other θ than 1. It
# spreads the scattering over them, so a cross section is the sum over all θ, not the entry for 1.
MaterialSum = tuple[tuple[Expression, Material], ...]
