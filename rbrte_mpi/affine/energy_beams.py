"""Bounds on N, the part of the operator that passes particles from beams to diffuse directions.

Beams scatter in the medium and are diffused by sides, and they take nothing back. So A is block
triangular, and the energy bounds for its diagonal blocks extend to it (docs/error-bound.md,
"Beams"). That needs a bound on ‖N A_b⁻¹‖, for which this module gives two tables:

- `one_way_norms` bounds ‖N‖ itself.
- `one_way_losses` bounds ‖N v‖ by what the beams of v lose. It is the sharper one in thick media,
  where ‖N‖ is large but a beam dies out soon.

All of this is for one group, and nothing here is collective.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rbrte_mpi.affine.energy_collisions import CollisionPart, collisions_by_transfer_matrix
from rbrte_mpi.affine.terms import AffineOperator, TermCollision
from rbrte_mpi.arrays import Floats, Integers, row_norms
from rbrte_mpi.sides import Side
from rbrte_mpi.transport.reflection import Reflection
from rbrte_mpi.transport.streaming import Stream

_TINY_WEIGHT = 1e-300  # It stands in for a weight of 0 in a division.


class _BeamScattering(NamedTuple):
    """A collision that scatters out of beams."""

    term: int
    collision: TermCollision
    # The transfer matrix's block from the beams to the diffuse directions, along orthonormal
    # functions of direction: (harmonics, beams).
    block: Floats


class _BeamDiffusion(NamedTuple):
    """A side that diffuses beams."""

    term: int
    side: Side
    reflection: Reflection  # Nothing but that diffusion.
    largest_mask: float  # The largest factor that its stream has in any cell.


def one_way_norms(operator: AffineOperator) -> Floats:
    """(operator terms,), such that ‖N‖ ≤ |θ| @ norms."""
    norms = np.zeros(len(operator.terms))
    for scattering in _beam_scatterings(operator):
        of_block = np.linalg.norm(scattering.block, 2)
        norms[scattering.term] += of_block * scattering.collision.section.norm_bound()
    for term, side, reflection, largest_mask in _beam_diffusions(operator):
        stream = Stream(side.axis, False, {side: reflection})
        norms[term] += stream.norm_bound(operator.space) * largest_mask
    return norms


def one_way_losses(
    operator: AffineOperator, collision_parts: list[CollisionPart], typical_weights: Floats
) -> tuple[Floats, Integers]:
    """`Beams.losses` and `Beams.loss_parts`, for a form whose first parts are `collision_parts`.

    The first row is for the beams' outflow through the sides, which is a loss with the weight 1.
    Then a part has a row for each harmonic, as what it scatters into those is orthogonal. An entry
    is infinite where a beam gives without a loss to set against it.

    Any part in which the beam loses would do for a scattering. The one chosen gives the least
    bound at `typical_weights`, (parts,).
    """
    term_count = len(operator.terms)
    by_outflow = np.zeros(term_count)
    for diffusion in _beam_diffusions(operator):
        by_outflow[diffusion.term] += _diffused_per_outflow(operator, diffusion)

    by_part = np.zeros((len(collision_parts), len(operator.space.orders), term_count))
    root_weights = np.sqrt(typical_weights[: len(collision_parts)].clip(_TINY_WEIGHT))
    least_sections = [part.section.extremes()[0].clip(0) for part in collision_parts]
    for scattering in _beam_scatterings(operator):
        ratios = _section_per_loss(scattering.collision, collision_parts, least_sections)
        best = int(np.argmin(ratios / root_weights))
        by_harmonic = row_norms(scattering.block)
        harmonics = np.flatnonzero(by_harmonic)
        by_part[best, harmonics, scattering.term] += by_harmonic[harmonics] * ratios[best]

    parts, harmonics = np.nonzero(by_part.any(axis=2))
    return np.vstack([by_outflow, by_part[parts, harmonics]]), np.append(0, 1 + parts)


def _beam_scatterings(operator: AffineOperator) -> Iterator[_BeamScattering]:
    space = operator.space
    harmonics = slice(len(space.orders))
    to_orthonormal = space.moment_basis.r[harmonics, harmonics]
    for transfer_matrix, members in collisions_by_transfer_matrix(operator).items():
        block = to_orthonormal @ transfer_matrix.from_beams[0].T
        if block.any():
            for term, collision in members:
                yield _BeamScattering(term, collision, block)


def _beam_diffusions(operator: AffineOperator) -> Iterator[_BeamDiffusion]:
    for index, term in enumerate(operator.terms):
        for stream in term.streams:
            largest_mask = 1.0 if stream.mask is None else np.abs(stream.mask).max()
            for side, whole in stream.reflections.items():
                if whole.diffuse_from_beams:
                    no_mirror = np.zeros_like(whole.specular)
                    reflection = Reflection(no_mirror, 0, whole.diffuse_from_beams)
                    yield _BeamDiffusion(index, side, reflection, largest_mask)


def _diffused_per_outflow(operator: AffineOperator, diffusion: _BeamDiffusion) -> float:
    """At least ‖N v‖ / ‖R₀ v‖ for one side, where ‖R₀ v‖² is half the square of the beams' outflow.

    That half is lost only if the side has no mirror image of a beam to feed, and it is a fixed
    loss only if the streaming does not vary. Otherwise the result is infinite.
    """
    space = operator.space
    side = diffusion.side
    if operator.streaming_varies or space.geometry.surfaces[side].has_images:
        return np.inf
    # A polynomial of degree k on a width h has |end value| ≤ (k + 1) / √h times its L2 norm.
    width = space.mesh.widths[side.axis][-1 if side.is_high else 0]
    trace_norm = (space.mesh.degree + 1) / width**0.5
    return 2**0.5 * trace_norm * diffusion.reflection.norm_bound(space, side)


def _section_per_loss(
    collision: TermCollision, parts: list[CollisionPart], least_sections: list[Floats]
) -> Floats:
    """For each part p, at least ‖s v‖ / ‖R_p v‖, for v in the beams that the collision scatters.

    s is the collision's cross section. The ratio is the largest |s| / √(loss of part p) over the
    cells of s, and so is infinite for a part that takes nothing from those beams in one of them.
    `least_sections` has the least value of each part's shape in each cell.
    """
    cells = collision.section.support
    is_scattered = collision.transfer_matrix.from_beams[0].any(axis=1)  # (beams,)
    magnitudes = np.abs(collision.section.extremes()).max(axis=0)[cells]

    ratios = np.empty(len(parts))
    for index, (part, least_section) in enumerate(zip(parts, least_sections, strict=True)):
        beam_totals = part.transfer_matrix.total[0, 1:]
        losses = least_section[cells] * max(beam_totals[is_scattered].min(), 0)
        with np.errstate(divide="ignore"):
            ratios[index] = (magnitudes / np.sqrt(losses)).max()
    return ratios
