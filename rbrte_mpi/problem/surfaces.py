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

# The least cosine between a beam and the inward normal. A beam's flux is its current over that
# cosine, so it must stay away from 0. This is about the square root of a float's precision: below
# it, 1 − cosine² rounds to 1.
_LEAST_COSINE = 1e-8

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
    """The surface that a side's table states. Its shares must not add up to more than 1."""
    if table.reflecting:
        return Surface(specular=ONE)
    rule = "must be from 0 to 1"
    specular = scope.within(table.specular or 0, f"{key}.specular", 0, 1, rule)
    diffuse = scope.within(table.diffuse or 0, f"{key}.diffuse", 0, 1, rule)
    reflected = ex.add(specular, diffuse)
    scope.require_within(reflected, key, 0, 1, "diffuse plus specular must be at most 1")
    if reflected.is_number and reflected.value > 1:
        # The excess is round-off, but it would make what escapes negative.
        diffuse = ex.subtract(ONE, specular)
    return Surface(specular, diffuse, table.refractive_index or 1.0)


def _stated_direction(stated: list[float | str], side: Side, key: str, scope: Scope) -> Floats:
    """The unit vector, (3,), along a beam's `direction`, which must point into the domain."""
    components = [scope.number(value, key) for value in stated]
    if any(component.names for component in components):
        raise InputError(f"{key}: cannot depend on parameters; only a slab's cosine can")
    # Below 3D, vz may be left out.
    if not max(len(scope.axes), 2) <= len(components) <= 3:
        raise InputError(f"{key}: expected [vx, vy, vz], but got {stated}")

    vector = np.zeros(3)
    vector[: len(components)] = [component.value for component in components]
    length = math.hypot(*vector)
    if length > 0:
        vector /= length
    inward_sign = -side.outward_sign
    cosine = inward_sign * vector[side.axis]
    if not cosine > _LEAST_COSINE:
        sign = "negative" if side.is_high else "positive"
        raise InputError(
            f"{key}: must point inwards, with a {sign} v{AXES[side.axis]} of over "
            f"{_LEAST_COSINE:g} of its length, but is {stated}"
        )
    return vector


def _outside_direction(
    table: SideTable, side: Side, key: str, scope: Scope
) -> tuple[Expression, Floats]:
    """A beam's cosine to the inward normal, and its unit vector (3,), before any refraction.

    With the key `cosine`, which only a slab has, the vector is just the inward normal.
    """
    if table.direction is not None:
        vector = _stated_direction(table.direction, side, f"{key}.direction", scope)
        return number(abs(vector[side.axis])), vector

    inward_normal = -side.outward_sign * np.eye(3)[side.axis]
    if table.cosine is None:
        return ONE, inward_normal
    if len(scope.axes) > 1:
        raise InputError(f"{key}.cosine: is for slabs; give direction = [vx, vy, vz]")
    rule = f"must be above 0 (at least {_LEAST_COSINE:g}), and at most 1"
    return scope.within(table.cosine, f"{key}.cosine", _LEAST_COSINE, 1, rule), inward_normal


def read_beam(table: SideTable, side: Side, key: str, scope: Scope) -> Beam | None:
    if table.beam is None:
        if table.cosine is not None or table.direction is not None:
            raise InputError(f"{key}: a cosine or a direction needs the key beam")
        return None
    cosine, vector = _outside_direction(table, side, key, scope)
    index = table.refractive_index or 1.0
    inside, (axis, end) = refracted(cosine, index), divmod(side, 2)
    rule = "the beam is totally reflected; its cosine within must be above 0"
    scope.require_within(inside, key, _LEAST_COSINE, 1, rule)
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
