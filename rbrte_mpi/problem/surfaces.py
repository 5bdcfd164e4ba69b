"""What each side reflects and lets in, and the directions of the beams."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rbrte_mpi.arrays import AXES, Floats
from rbrte_mpi.errors import InputError
from rbrte_mpi.problem.expressions import tree as ex
from rbrte_mpi.problem.expressions.parser import parse
from rbrte_mpi.problem.expressions.tree import ONE, ZERO, Expression, number, substitute
from rbrte_mpi.problem.schema import SideTable
from rbrte_mpi.problem.scope import Scope
from rbrte_mpi.sides import Side

_TRANSMITTED = "where(1 - u*u < n*n, sqrt(1 - (1 - u*u) / (n*n)), 0)"
_REFLECTED = "(((u - n*t) / (u + n*t))**2 + ((n*u - t) / (n*u + t))**2) / 2"


def refracted(cosine: Expression, index: float) -> Expression:
    """The cosine beyond a surface whose far side has this relative index; 0 if there is none."""
    return (
        cosine if index == 1 else substitute(parse(_TRANSMITTED, "un"), {"u": cosine, "n": index})
    )


def fresnel(cosine: Expression, index: float) -> Expression:
    """The share of unpolarised light that such a surface reflects."""
    if index == 1:
        return ZERO
    values = {"u": cosine, "n": index, "t": refracted(cosine, index)}
    return substitute(parse(_REFLECTED, values), values)


@dataclass(frozen=True)
class Surface:
    """Of what reaches it from within, these shares return. Fresnel's law acts on the rest."""

    specular: Expression = ZERO
    diffuse: Expression = ZERO
    index: float = 1.0

    @property
    def clear(self) -> Expression:
        """That rest."""
        return ex.subtract(ONE, ex.add(self.specular, self.diffuse))

    @property
    def is_mirror(self) -> bool:
        return self.specular == ONE

    @property
    def has_images(self) -> bool:
        return self.specular != ZERO or self.index != 1

    @property
    def returns(self) -> bool:
        return self.has_images or self.diffuse != ZERO


@dataclass(frozen=True)
class BeamDirection:
    """In a slab the velocity is ±1, the unknown is the beam's current, and `cosine` is its own.

    That keeps a cosine affine. Elsewhere the velocity is the true one, and `cosine` is 1.
    """

    velocity: tuple[float, ...]  # (3,)
    cosine: Expression = ONE


@dataclass(frozen=True)
class Beam:
    side: Side
    direction: BeamDirection
    currents: list[Expression]  # That arrive, in each group.
    turned_away: Expression  # The share of them.


def read_surface(table: SideTable, key: str, scope: Scope) -> Surface:
    if table.reflecting:
        return Surface(ONE)
    specular, diffuse = (
        scope.within(getattr(table, kind) or 0, f"{key}.{kind}", 0, 1, "must be from 0 to 1")
        for kind in ("specular", "diffuse")
    )
    rule = "diffuse plus specular must be at most 1"
    scope.require_within(ex.add(specular, diffuse), key, 0, 1 + 1e-15, rule)
    return Surface(specular, diffuse, table.refractive_index or 1.0)


def _outside_direction(
    table: SideTable, side: Side, key: str, scope: Scope
) -> tuple[Expression, Floats]:
    """The cosine to the inward normal, and the unit vector."""
    (axis, end), is_slab = divmod(side, 2), len(scope.axes) == 1
    vector = (1 - 2 * end) * np.eye(3)[axis]
    if table.cosine is not None:
        if not is_slab:
            raise InputError(f"{key}.cosine: is for slabs; give direction = [vx, vy, vz]")
        return scope.within(
            table.cosine, f"{key}.cosine", 1e-8, 1, "must be above 0, and at most 1"
        ), vector
    if table.direction is not None:
        key = f"{key}.direction"
        parts = [scope.number(x, key) for x in table.direction]
        if any(part.names for part in parts):
            raise InputError(f"{key}: cannot depend on parameters; only a slab's cosine can")
        if not max(len(scope.axes), 2) <= len(parts) <= 3:
            raise InputError(f"{key}: expected [vx, vy, vz]")
        vector = np.array([*(part.value for part in parts), 0])[:3]
        vector /= math.hypot(*vector) or 1
        if not (1 - 2 * end) * vector[axis] > 1e-8:
            sign = ("positive", "negative")[end]
            raise InputError(f"{key}: must point inwards, with a {sign} v{AXES[axis]}")
    return number(abs(vector[axis])), vector


def read_beam(table: SideTable, side: Side, key: str, scope: Scope) -> Beam | None:
    if table.beam is None:
        if table.cosine is not None or table.direction is not None:
            raise InputError(f"{key}: a cosine or a direction needs the key beam")
        return None
    cosine, vector = _outside_direction(table, side, key, scope)
    index = table.refractive_index or 1.0
    inside, (axis, end) = refracted(cosine, index), divmod(side, 2)
    rule = "the beam is totally reflected; its cosine within must be above 0"
    scope.require_within(inside, key, 1e-8, 1 + 1e-12, rule)
    if len(scope.axes) == 1:
        direction = BeamDirection((1.0 - 2 * end, 0.0, 0.0), inside)
    else:
        vector = np.where(np.arange(3) == axis, (1 - 2 * end) * inside.value, vector / index)
        direction = BeamDirection(tuple((vector + 0.0).tolist()))
    return Beam(side, direction, scope.by_group(table.beam, f"{key}.beam"), fresnel(cosine, index))


def beam_directions(
    beams: Sequence[Beam], surfaces: Sequence[Surface]
) -> tuple[BeamDirection, ...]:
    """Those of the beams, and all their mirror images."""
    found = dict.fromkeys(beam.direction for beam in beams)
    for axis in sorted(
        {side.axis for side, surface in zip(Side, surfaces, strict=False) if surface.has_images}
    ):
        found |= dict.fromkeys([mirror_image(direction, axis) for direction in found])
    return tuple(found)


def mirror_image(direction: BeamDirection, axis: int) -> BeamDirection:
    velocity = tuple(0.0 - v if a == axis else v for a, v in enumerate(direction.velocity))
    return BeamDirection(velocity, direction.cosine)
