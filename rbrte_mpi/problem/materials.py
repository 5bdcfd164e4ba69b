"""Fixed tables over the groups, which a field multiplies to give the cross sections at a place."""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.problem.expressions.tree import ZERO, Expression


@dataclass(frozen=True, eq=False)
class Material:
    """Cross sections for a unit of some field. Matrices are [from, to].

    There are two absorptions. The transport equation and the particle balance use the net one.
    Outputs report the other, which is the rate at which particles are captured or cause fission.
    They differ where scattering makes particles, as (n,2n) and the photons from a capture do.
    """

    net_absorption: Floats  # (groups,): the total less all scattering out of the group.
    scattering: Floats  # (order + 2, groups, groups). The last moment is δ-M's forward peak.
    production: Floats  # (groups, groups): by fission.
    absorption: Floats  # (groups,): as it was stated, or else the net absorption.

    @cached_property
    def key(self) -> bytes:
        """A digest that is the same for materials with the same tables."""
        tables = (self.net_absorption, self.scattering, self.production, self.absorption)
        return hashlib.sha256(b"".join(table.tobytes() for table in tables)).digest()

    @property
    def is_transparent(self) -> bool:
        """Whether it leaves the flux as it is: it scatters straight ahead, if at all."""
        if self.net_absorption.any() or self.production.any():
            return False
        forward_peak = np.diag(self.scattering[-1].diagonal())
        return bool((self.scattering[:-1] == forward_peak).all())


# A sum of materials, each times a θ. Only a phase function with parameters has other θ than 1.
MaterialSum = tuple[tuple[Expression, Material], ...]


def kept_for_outputs(materials: MaterialSum) -> MaterialSum:
    """The same sum, in a form that reaches the outputs even if it has no effect on the flux.

    `DiscreteProblem` leaves out a reaction whose transfer matrices are all zero, but such a
    reaction may still have an absorption to report: one that is stated beside the total, with a
    field of its own. An absorber with θ = 0 keeps the reaction, and adds nothing to it.
    """
    _, first = materials[0]
    if not first.absorption.any():
        return materials
    if not all(material.is_transparent for _, material in materials):
        return materials
    absorber = replace(first, net_absorption=np.abs(first.absorption))
    return (*materials, (ZERO, absorber))
