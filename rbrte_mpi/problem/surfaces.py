"""What each side reflects and lets in, and the directions of the beams.

A side returns a stated share of what reaches it as a mirror does, and another evenly in all
directions. On the rest act Snell's and Fresnel's laws, if it has a refractive index. Those laws are
built as expressions, since in a slab a beam's cosine may be a parameter.
"""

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

# In these two, u is the cosine of incidence, t that of the refracted ray, and n the far side's
# index over the near side's.
# Snell's law, sin(refracted) = sin(incident) / n, solved for t. It is 0 in total reflection.
_SNELL = "where(1 - u*u < n*n, sqrt(1 - (1 - u*u) / (n*n)), 0)"
# The mean of Fresnel's reflectances for the two polarisations. It is 1 where t is 0.
_FRESNEL = "(((u - n*t) / (u + n*t))**2 + ((n*u - t) / (n*u + t))**2) / 2"


def refracted(cosine: Expression, index: float) -> Expression:
    """The cosine beyond a surface whose far side has this relative index; 0 if nothing passes."""
    if index == 1:
        return cosine
    values = {"u": cosine, "n": index}
    return substitute(parse(_SNELL, values), values)


def fresnel(cosine: Expression, index: float) -> Expression:
    """The share of unpolarised light that a surface reflects, if its far side has this index."""
    if index == 1:
        return ZERO
    values = {"u": cosine, "n": index, "t": refracted(cosine, index)}
    return substitute(parse(_FRESNEL, values), values)


@dataclass(frozen=True)
class Surface:
    """What a side does to the particles that reach it from within. The default is a vacuum.

    Attributes:
        specular: The share that returns as from a mirror.
        diffuse: The share that returns evenly in all directions.
        index: The medium's refractive index over the outside's.
    """

    specular: Expression = ZERO
    diffuse: Expression = ZERO
    index: float = 1.0

    @property
    def clear(self) -> Expression:
        """The share 1 − specular − diffuse, which Fresnel's law reflects or lets out."""
        return ex.subtract(ONE, ex.add(self.specular, self.diffuse))

    @property
    def is_mirror(self) -> bool:
        """Whether it returns everything as a mirror does, whatever the parameters are."""
        return self.specular == ONE

    @property
    def has_images(self) -> bool:
        """Whether it sends any part of a direction into that direction's mirror image."""
        return self.specular != ZERO or self.index != 1

    @property
    def returns(self) -> bool:
        """Whether anything at all comes back from it."""
        return self.has_images or self.diffuse != ZERO


def mirrored_axes(surfaces: Sequence[Surface]) -> list[int]:
    """The axes across which some side has images. `surfaces` are in the order of `Side`."""
    axes = {side.axis for side, surface in zip(Side, surfaces, strict=False) if surface.has_images}
    return sorted(axes)


@dataclass(frozen=True)
class BeamDirection:
    """The direction of an uncollided beam, inside the medium.

    In 2D and 3D, `velocity` is the true unit vector and `cosine` is 1.

    In a slab the true cosine μ may be a parameter, and the directions must not depend on those. So
    the beam's equation μ f′ + σ f = 0 is written for its current J = μ f, as J′ + (σ / μ) J = 0.
    Its velocity is then ±1 along x, and `cosine` is μ, which enters only through θ's.
    """

    velocity: tuple[float, ...]  # (3,)
    cosine: Expression = ONE


@dataclass(frozen=True)
class Beam:
    """A collimated beam that falls on a side.

    Attributes:
        side: Where it enters.
        direction: After refraction.
        currents: For each group, the current that arrives from outside, as a field on the side.
        turned_away: The share of those that the surface reflects, and which never enters.
        outside_cosine: To the inward normal, before refraction.
    """

    side: Side
    direction: BeamDirection
    currents: list[Expression]
    turned_away: Expression
    outside_cosine: Expression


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
    """The beam that a side's table states, refracted by that side's surface; None without one."""
    if table.beam is None:
        if table.cosine is not None or table.direction is not None:
            raise InputError(f"{key}: a cosine or a direction needs the key beam")
        return None

    outside_cosine, outside_vector = _outside_direction(table, side, key, scope)
    index = table.refractive_index or 1.0
    inside_cosine = refracted(outside_cosine, index)
    rule = "the beam is totally reflected; its cosine within must be above 0"
    scope.require_within(inside_cosine, key, _LEAST_COSINE, 1, rule)

    inward_sign = float(-side.outward_sign)
    if len(scope.axes) == 1:
        direction = BeamDirection((inward_sign, 0.0, 0.0), inside_cosine)
    else:
        # By Snell's law, the components along the surface shrink by the index.
        velocity = outside_vector / index
        velocity[side.axis] = inward_sign * inside_cosine.value
        velocity += 0.0  # This turns -0.0 into 0.0.
        direction = BeamDirection(tuple(velocity.tolist()))
    currents = scope.by_group(table.beam, f"{key}.beam")
    return Beam(side, direction, currents, fresnel(outside_cosine, index), outside_cosine)


def beam_directions(
    beams: Sequence[Beam], surfaces: Sequence[Surface]
) -> tuple[BeamDirection, ...]:
    """The distinct directions of the beams, and then all that reflections can turn them into."""
    directions = [beam.direction for beam in beams]
    for axis in mirrored_axes(surfaces):
        directions += [mirror_image(direction, axis) for direction in directions]
    return tuple(dict.fromkeys(directions))


def mirror_image(direction: BeamDirection, axis: int) -> BeamDirection:
    """The direction after a reflection at a side across this axis."""
    velocity = list(direction.velocity)
    velocity[axis] = 0.0 - velocity[axis]  # Unlike a minus sign, this never gives -0.0.
    return BeamDirection(tuple(velocity), direction.cosine)
