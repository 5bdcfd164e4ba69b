"""What a side sends back, as an operator R from the outgoing traces to the incoming ones.

Of what reaches a side, a share s is mirrored, and a share d is spread evenly over the diffuse
directions. The rest, 1 - s - d, meets a clear surface, which mirrors Fresnel's share F of it:

    R = (s + (1 - s - d) F) · mirror + d · spread
      = F · mirror + s · (1 - F) · mirror + d · (spread - F · mirror).

s and d may depend on the parameters. The second form is a sum of fixed operators that each have a
scalar factor θ, as a reduced model needs.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.discretization import basis
from rbrte_mpi.discretization.quadrature import product_quadrature
from rbrte_mpi.problem.expressions import tree as ex
from rbrte_mpi.problem.expressions.evaluation import evaluate
from rbrte_mpi.problem.expressions.tree import ONE, ZERO, Expression, multiply
from rbrte_mpi.problem.schema import AnglesTable
from rbrte_mpi.problem.surfaces import fresnel
from rbrte_mpi.sides import Side
from rbrte_mpi.transport.flux_sums import FluxSums
from rbrte_mpi.transport.phase_space import PhaseSpace

# Gauss points that resolve Fresnel's law beside the critical angle. One more is added for each
# direction, for the polynomials that the law is multiplied by.
_FRESNEL_POINTS = 64
_ESCAPE_POINTS = 200  # They integrate Fresnel's law, kink and all, to about 1e-3.


class DiffuseReflection(NamedTuple):
    """Diffuse reflection has rank one: incoming = factors · (weights @ outgoing)."""

    weights: Floats  # (all directions,): of each outgoing trace, in the reflected intensity.
    factors: Floats  # (all directions,): of that intensity, in each incoming trace.


@dataclass(frozen=True, eq=False)
class Reflection:
    """The shares that come back of what reaches a side. In a term of a sum they may be negative.

    In the reversed space it acts as its transpose. Nothing here is collective.
    """

    specular: Floats  # (all directions,), and equal for mirror images.
    diffuse: float = 0.0  # Of the diffuse directions.
    diffuse_from_beams: float = 0.0

    @classmethod
    def sum(cls, terms: Sequence[tuple[float, "Reflection"]]) -> "Reflection":
        """Σ factor · reflection, of at least one such pair."""
        return cls(
            specular=sum(factor * term.specular for factor, term in terms),  # type: ignore[arg-type]
            diffuse=sum(factor * term.diffuse for factor, term in terms),
            diffuse_from_beams=sum(factor * term.diffuse_from_beams for factor, term in terms),
        )

    def diffused(self, space: PhaseSpace) -> Floats:
        """The share of each direction's current that comes back diffusely, (all directions,)."""
        return np.where(space.all_diffuse, self.diffuse, self.diffuse_from_beams)

    def shares(self, space: PhaseSpace) -> Floats:
        """The share of each direction's current that comes back in any way, (all directions,)."""
        return self.specular + self.diffused(space)

    def diffuse_part(self, space: PhaseSpace, side: Side) -> DiffuseReflection:
        """The diffuse part: the intensity Σ ω |v · n| d f / Σ ω |v · n|, in all diffuse directions.

        The denominator is the quadrature's own sum, not its limit ¼, so that no particle is lost.
        """
        rates = _all_rates(space, side, outgoing=True)
        takes = self.diffused(space)
        gives = space.all_diffuse.astype(float)
        if space.is_reversed:
            takes, gives = gives, takes
        return DiffuseReflection(weights=rates * takes / (rates @ space.all_diffuse), factors=gives)

    def albedo(self, space: PhaseSpace, side: Side) -> float:
        """The share of an isotropic flux's current that comes back.

        It is computed from what is lost, so that a mirror's is exactly 1.
        """
        rates = _all_rates(space, side, outgoing=True) * space.all_diffuse
        lost = rates @ (1 - self.shares(space))
        return float(1 - lost / rates.sum())

    def norm_bound(self, space: PhaseSpace, side: Side) -> float:
        """A bound on the norm of R, between traces whose squares are weighted with ω |v · n|.

        It adds the norms of the two parts: the largest specular share, and by Cauchy–Schwarz the
        root mean square of the diffuse ones. The transpose has the same norm, so the directions
        are always those that leave in the primal problem.
        """
        rates = _all_rates(space, side, outgoing=not space.is_reversed)
        diffuse_norm = np.sqrt(rates @ self.diffused(space) ** 2 / (rates @ space.all_diffuse))
        return float(np.abs(self.specular).max() + diffuse_norm)

    def mirrored(self, space: PhaseSpace, side: Side, traces: Floats) -> Floats:
        """The specular part of the incoming traces, from the outgoing (directions, ...) ones."""
        along_first_axis = (-1,) + (1,) * (traces.ndim - 1)
        shares = self.specular[space.rows].reshape(along_first_axis)
        return shares * traces[space.directions.mirrors[side.axis]]

    def returned(self, space: PhaseSpace, side: Side, traces: Floats, sums: FluxSums) -> Floats:
        """R · traces, for the flux with these sums. Only the rows that enter have a meaning."""
        incoming = self.mirrored(space, side, traces)
        if self.diffuse or self.diffuse_from_beams:
            of_diffuse, of_beams = sums.currents[side]
            if space.is_reversed:
                current = of_diffuse
            else:
                current = self.diffuse * of_diffuse + self.diffuse_from_beams * of_beams
            intensity = current / (_all_rates(space, side, outgoing=True) @ space.all_diffuse)
            factors = self.diffuse_part(space, side).factors
            incoming += np.multiply.outer(factors[space.rows], intensity)
        return incoming

    def matrix(self, space: PhaseSpace, side: Side) -> Floats:
        """|v · n| R for a flux that is scaled by √ω: (all directions, all directions)."""
        directions = space.all_directions
        weights, factors = self.diffuse_part(space, side)
        unscaled = np.outer(factors, weights)
        unscaled[np.arange(len(directions)), directions.mirrors[side.axis]] += self.specular
        root_weights = np.sqrt(directions.weights)
        row_scales = space.all_speeds(side, outgoing=False) * root_weights
        return row_scales[:, None] * unscaled / root_weights


def _all_rates(space: PhaseSpace, side: Side, outgoing: bool) -> Floats:
    """ω |v · n| for all directions that leave (or enter) through a side, and 0 for the others."""
    return space.all_directions.weights * space.all_speeds(side, outgoing)


def fresnel_shares(cosines: Floats, index: float) -> Floats:
    """The share that is reflected of light from within a medium of this relative index.

    `cosines` are to the normal. At grazing incidence all is reflected, unless the index is 1.
    """
    shares = evaluate(fresnel(ex.name("u"), 1 / index), {"u": cosines})
    at_grazing = 0.0 if index == 1 else 1.0
    return np.where(cosines > 0, shares, at_grazing)


def escape_errors(indices: dict[Side, float], angles: AnglesTable) -> dict[Side, float]:
    """A product rule's relative error in the diffuse light that each refracting side lets out."""
    directions = product_quadrature(angles, folded=False)
    cosines, weights = basis.gauss_rule(_ESCAPE_POINTS)
    errors = {}
    for side, index in indices.items():
        exact = 2 * (weights * cosines) @ (1 - fresnel_shares(cosines, index))
        speeds = np.abs(directions.velocities[side.axis])
        rates = directions.weights * speeds
        by_rule = float(rates @ (1 - fresnel_shares(speeds, index)) / (rates.sum() or 1))
        errors[side] = by_rule / exact - 1
    return errors


def _slab_fresnel_shares(space: PhaseSpace, index: float) -> Floats:
    """Fresnel's share F for each of a slab's directions, adjusted for the quadrature.

    Above the critical cosine, F falls from 1 like a square root, which a Gauss rule integrates
    poorly. The slab's rule has a piece that starts there. On that piece, μ F(μ) is replaced by its
    projection on the polynomials that the piece's points determine. The rule then gives the
    reflected current ∫ μ F f exactly, for any such polynomial f, unless a share has to be clipped.
    """
    cosines = np.abs(space.all_directions.velocities[0])
    shares = fresnel_shares(cosines, index)
    if index <= 1:
        return shares  # There is no critical angle.
    critical = (1 - index**-2) ** 0.5
    piece_end = min(end for end in (*space.geometry.critical_cosines, 1) if end > critical)
    length = piece_end - critical
    in_piece = (cosines > critical) & (cosines < piece_end) & space.all_diffuse
    point_count = np.count_nonzero(in_piece) // 2  # Each cosine occurs with both signs.

    # Substituting μ = critical + length · t² makes the integrand smooth. It brings the factor 2 t.
    t, weights = basis.gauss_rule(_FRESNEL_POINTS + len(cosines))
    fine_cosines = critical + length * t**2
    integrand = 2 * t * weights * fine_cosines * fresnel_shares(fine_cosines, index)
    coefficients = integrand @ basis.values(point_count, t**2)
    projected = basis.values(point_count, (cosines[in_piece] - critical) / length) @ coefficients
    shares[in_piece] = (projected / cosines[in_piece]).clip(0, 1)
    return shares


class _FresnelLaw(NamedTuple):
    """Fresnel's share of each direction: `fixed`, plus Σ θ · indicator over `of_beams`."""

    fixed: Floats  # (all directions,)
    # For each cosine that a slab's beams have, which may depend on the parameters: its share θ, and
    # an array that is 1 for the beams with that cosine and 0 for all other directions.
    of_beams: list[tuple[Expression, Floats]]


def _fresnel_law(space: PhaseSpace, side: Side) -> _FresnelLaw:
    index = space.geometry.surfaces[side].index
    if space.mesh.dimension > 1:
        cosines = np.abs(space.all_directions.velocities[side.axis])
        return _FresnelLaw(fresnel_shares(cosines, index), of_beams=[])
    beam_cosines = [beam.cosine for beam in space.geometry.beams]
    of_beams = []
    for cosine in dict.fromkeys(beam_cosines):
        has_cosine = [other == cosine for other in beam_cosines]
        indicator = np.append(np.zeros(space.first_beam), has_cosine)
        of_beams.append((fresnel(cosine, 1 / index), indicator))
    return _FresnelLaw(_slab_fresnel_shares(space, index) * space.all_diffuse, of_beams)


def reflections(space: PhaseSpace, side: Side) -> list[tuple[Expression, Reflection]]:
    """A side's R as a sum of θ · reflection, by the module's second formula.

    Terms that vanish are left out, and those whose θ differ only by a number are joined.
    """
    surface = space.geometry.surfaces[side]
    law = _fresnel_law(space, side)
    terms = [
        (ONE, Reflection(law.fixed)),
        (surface.specular, Reflection(1 - law.fixed)),
        (surface.diffuse, Reflection(-law.fixed, diffuse=1, diffuse_from_beams=1)),
    ]
    for share, indicator in law.of_beams:
        terms.append((multiply(surface.clear, share), Reflection(indicator)))

    by_theta: dict[Expression, list[tuple[float, Reflection]]] = {}
    for theta, reflection in terms:
        if theta == ZERO:
            continue
        # The diffuse term acts even if its net shares, 1 - F, are all zero.
        if reflection.diffuse or reflection.shares(space).any():
            factor, bare_theta = ex.coefficient(theta)
            by_theta.setdefault(bare_theta, []).append((factor, reflection))
    return [(theta, Reflection.sum(parts)) for theta, parts in by_theta.items()]


def escapes(space: PhaseSpace, side: Side) -> dict[Expression, Floats]:
    """The share of each direction that leaves through a side, as a sum of θ · (all directions,).

    It is the product (1 - s - d) (1 - F), in which nothing cancels as the side nears a mirror.
    """
    clear = space.geometry.surfaces[side].clear
    law = _fresnel_law(space, side)
    transmitted = [(ONE, 1 - law.fixed)]
    transmitted += [(share, -indicator) for share, indicator in law.of_beams]
    by_theta: dict[Expression, Floats] = {}
    for theta, shares in transmitted:
        factor, bare_theta = ex.coefficient(multiply(clear, theta))
        by_theta[bare_theta] = by_theta.get(bare_theta, 0.0) + factor * shares
    return by_theta
