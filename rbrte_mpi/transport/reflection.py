"""What a side sends back, and the parts of that as the parameters change."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.discretization import basis
from rbrte_mpi.problem.expressions import tree as ex
from rbrte_mpi.problem.expressions.evaluation import evaluate
from rbrte_mpi.problem.expressions.tree import ONE, ZERO, Expression, multiply
from rbrte_mpi.problem.surfaces import fresnel
from rbrte_mpi.sides import Side
from rbrte_mpi.transport.phase_space import PhaseSpace

_FINE = 64  # Points that resolve Fresnel's law beside the critical angle.


@dataclass(frozen=True, eq=False)
class Reflection:
    """Shares of what reaches a side. In the reversed space it acts as its transpose."""

    specular: Floats  # For all directions, and equal for mirror images.
    diffuse: float = 0.0
    diffuse_from_beams: float = 0.0

    @classmethod
    def sum(cls, terms: Sequence[tuple[float, "Reflection"]]) -> "Reflection":
        names = [member.name for member in fields(cls)]
        return cls(*(sum(factor * getattr(term, name) for factor, term in terms) for name in names))  # type: ignore[arg-type]

    def diffused(self, space: PhaseSpace) -> Floats:
        return np.where(space.all_diffuse, self.diffuse, self.diffuse_from_beams)

    def shares(self, space: PhaseSpace) -> Floats:
        """Of each direction's current, what comes back."""
        return self.specular + self.diffused(space)

    def diffusion(self, space: PhaseSpace, side: Side) -> tuple[Floats, Floats]:
        """The weights of the outgoing traces in one intensity, and its factor in each direction.

        The discrete weights' own sum normalises it, so that no particle is lost.
        """
        rates = space.all_directions.weights * space.all_speeds(side, True)
        weights, factors = self.diffused(space), 1.0 * space.all_diffuse
        if space.is_reversed:
            weights, factors = factors, weights
        return rates * weights / (rates @ space.all_diffuse), factors

    def albedo(self, space: PhaseSpace, side: Side) -> float:
        """For isotropic light."""
        rates = space.all_directions.weights * space.all_speeds(side, True) * space.all_diffuse
        return float(1 - rates @ (1 - self.shares(space)) / rates.sum())

    def norm_bound(self, space: PhaseSpace, side: Side) -> float:
        """From outgoing to incoming traces, each weighted with ω |v · n|."""
        rates = space.all_directions.weights * space.all_speeds(side, not space.is_reversed)
        diffuse = np.sqrt(rates @ self.diffused(space) ** 2 / (rates @ space.all_diffuse))
        return float(np.abs(self.specular).max() + diffuse)

    def mirrored(self, space: PhaseSpace, side: Side, traces: Floats) -> Floats:
        """The specular part of the incoming traces."""
        shares = self.specular[space.rows].reshape(-1, *[1] * (traces.ndim - 1))
        return shares * traces[space.directions.mirrors[side.axis]]

    def returned(self, space: PhaseSpace, side: Side, traces: Floats) -> Floats:
        """The incoming traces, from the outgoing ones. Collective."""
        incoming = self.mirrored(space, side, traces)
        if self.diffuse or self.diffuse_from_beams:
            weights, factors = (x[space.rows] for x in self.diffusion(space, side))
            incoming += np.multiply.outer(
                factors, space.communicator.sum(np.tensordot(weights, traces, 1))
            )
        return incoming

    def matrix(self, space: PhaseSpace, side: Side) -> Floats:
        """|v · n| times `returned`, on all directions of a scaled flux."""
        directions, (weights, factors) = space.all_directions, self.diffusion(space, side)
        matrix, roots = np.outer(factors, weights), np.sqrt(directions.weights)
        matrix[np.arange(len(roots)), directions.mirrors[side.axis]] += self.specular
        return (space.all_speeds(side, False) * roots)[:, None] * matrix / roots


def fresnel_shares(cosines: Floats, index: float) -> Floats:
    """What is reflected of the light that comes from within."""
    shares = evaluate(fresnel(ex.name("u"), 1 / index), {"u": cosines})
    return np.where(cosines > 0, shares, 1.0 * (index != 1))


def _slab_fresnel_shares(space: PhaseSpace, index: float) -> Floats:
    """Beyond the critical angle the law goes like a square root, which a Gauss rule misses.

    So each direction there takes the law's mean under its own Lagrange polynomial.
    """
    cosines = np.abs(space.all_directions.velocities[0])
    shares = fresnel_shares(cosines, index)
    if index > 1:
        low = (1 - index**-2) ** 0.5
        high = min(x for x in (*space.geometry.critical_cosines, 1) if x > low)
        chosen = (cosines > low) & (cosines < high) & space.all_diffuse
        count = np.count_nonzero(chosen) // 2
        roots, weights = basis.gauss_rule(_FINE + len(cosines))
        fine = low + (high - low) * roots**2
        moments = (2 * roots * weights * fine * fresnel_shares(fine, index)) @ basis.values(
            count, roots**2
        )
        projected = basis.values(count, (cosines[chosen] - low) / (high - low)) @ moments
        shares[chosen] = (projected / cosines[chosen]).clip(0, 1)
    return shares


def _fresnel_law(space: PhaseSpace, side: Side) -> tuple[Floats, list[tuple[Expression, Floats]]]:
    """Its share of each direction. A slab's beams come apart, as each has the θ of its cosine."""
    index, beams = space.geometry.surfaces[side].index, space.geometry.beams
    if space.mesh.dimension > 1:
        return fresnel_shares(np.abs(space.all_directions.velocities[side.axis]), index), []
    of_beams = [
        (
            fresnel(cosine, 1 / index),
            np.append(np.zeros(space.first_beam), [x.cosine == cosine for x in beams]),
        )
        for cosine in dict.fromkeys(x.cosine for x in beams)
    ]
    return _slab_fresnel_shares(space, index) * space.all_diffuse, of_beams


def reflections(space: PhaseSpace, side: Side) -> list[tuple[Expression, Reflection]]:
    """A side's reflection, as a sum of parts that each have their θ."""
    surface, (shares, of_beams) = space.geometry.surfaces[side], _fresnel_law(space, side)
    parts = [
        (ONE, Reflection(shares)),
        (surface.specular, Reflection(1 - shares)),
        (surface.diffuse, Reflection(-shares, 1, 1)),
        *((multiply(surface.clear, theta), Reflection(chosen)) for theta, chosen in of_beams),
    ]
    by_theta: dict[Expression, list[tuple[float, Reflection]]] = {}
    for theta, part in parts:
        if theta != ZERO and part.shares(space).any() | bool(part.diffuse):
            factor, theta = ex.coefficient(theta)
            by_theta.setdefault(theta, []).append((factor, part))
    return [(theta, Reflection.sum(terms)) for theta, terms in by_theta.items()]


def escapes(space: PhaseSpace, side: Side) -> dict[Expression, Floats]:
    """The share of each direction that leaves, by θ. Nothing cancels as a side nears a mirror."""
    shares, of_beams = _fresnel_law(space, side)
    by_theta: dict[Expression, Floats] = {}
    for theta, part in [(ONE, 1 - shares), *((theta, -chosen) for theta, chosen in of_beams)]:
        factor, theta = ex.coefficient(multiply(space.geometry.surfaces[side].clear, theta))
        by_theta[theta] = by_theta.get(theta, 0.0) + factor * part
    return by_theta
