"""The reflecting sides' parts of the energy form. See docs/error-bound.md, "Sides".

Measure the traces on a side by Σ ω |v · n| ∫ f². If the side returns at most a share r, it adds

    ½ ‖out‖² + ½ ‖in‖² - (in, reflected out)  ≥  ½ (1 - r) ‖out‖²

to (A f, f). So a reflection that varies with the parameters is a part L R with the weight 1 - r.
R f is the outgoing trace over √2. L multiplies by √2, reflects with shares of at most 1, and feeds
the result in. So L Lᵀ is at most twice the form of the incoming traces.

What a side diffuses out of beams is left to `energy_beams`.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rbrte_mpi.affine.nonnegative_parts import Weight
from rbrte_mpi.affine.terms import CONSTANT_TERM, AffineOperator
from rbrte_mpi.arrays import Floats
from rbrte_mpi.sides import Side
from rbrte_mpi.transport.phase_space import PhaseSpace
from rbrte_mpi.transport.reflection import Reflection
from rbrte_mpi.transport.streaming import Stream


class ScaledReflection(NamedTuple):
    """A reflection times a factor, as `Medium.sum` takes it."""

    factor: float
    side: Side
    reflection: Reflection


@dataclass(frozen=True)
class SidePart:
    """A reflection θ · `reflection`, which is the only varying one on its side and directions.

    Together with the side's fixed reflections it returns a share of at most
    r = 1 - escaping_share + θ · largest_share.
    """

    term: int  # The operator term that has its θ.
    side: Side
    reflection: Reflection
    directions: NDArray[np.bool_]  # (all directions,): those that it reflects.
    escaping_share: float  # The least share of those directions that the fixed reflections let go.
    largest_share: float

    @property
    def weight(self) -> Weight:
        """1 - r."""
        return Weight(self.escaping_share, -self.largest_share, self.term)

    def at_weight(self, weight: float) -> ScaledReflection:
        """The reflection for the θ at which the part has this weight."""
        theta = (self.escaping_share - weight) / self.largest_share
        return ScaledReflection(theta, self.side, self.reflection)

    def norm_bound(self, space: PhaseSpace) -> float:
        """At least ‖L‖². The bound on the upwind derivative covers twice a face's form."""
        return Stream(self.side.axis, True, {}).norm_bound(space)

    def add_energy(self, space: PhaseSpace, factor: float, flux: Floats, result: Floats) -> None:
        """Add `factor` times an operator that is at least L Lᵀ, applied to `flux`."""
        factors = 2 * factor * self.directions[space.rows]
        add_trace_form(space, self.side, factors, flux, result, outgoing=False)


def add_trace_form(
    space: PhaseSpace,
    side: Side,
    factors: Floats | float,
    flux: Floats,
    result: Floats,
    *,
    outgoing: bool,
) -> None:
    """Add to `result` the image of `flux` under the operator of Σ factor ω |v · n| ∫ f².

    The integral is over the side, and the sum over the directions that leave through it, or else
    over those that enter. `factors` has one entry for each of this rank's directions, or one for
    all. Not collective.
    """
    rates = space.rates(side, outgoing) * factors
    space.add_face_term(result, space.trace(flux, side), rates, side, space.mesh.side_cells(side))


def fixed_reflections(operator: AffineOperator) -> list[ScaledReflection]:
    """Those that no parameter changes. They belong to D, with the streaming."""
    return [
        ScaledReflection(1.0, side, reflection)
        for term, side, reflection in _reflections_within_a0(operator)
        if term == CONSTANT_TERM
    ]


def side_parts(operator: AffineOperator) -> list[SidePart] | None:
    """A part for each reflection that varies, or None if their weights would not bound the loss.

    The weight 1 - r is affine in one θ only if no direction of a side has two varying reflections,
    and if no share is negative. Where the streaming varies there are no parts, as only the
    coercivity is then of use, to which the sides add nothing.
    """
    if operator.streaming_varies:
        return []
    space = operator.space
    all_fixed = fixed_reflections(operator)
    parts: list[SidePart] = []
    for term, side, reflection in _reflections_within_a0(operator):
        if term == CONSTANT_TERM:
            continue
        directions = reflection.specular != 0
        if reflection.diffuse:
            directions |= space.all_diffuse

        on_this_side = [(1.0, entry.reflection) for entry in all_fixed if entry.side == side]
        # The first summand is zero. It gives the sum its shape if the side has nothing fixed.
        fixed = Reflection.sum([(0.0, reflection), *on_this_side])
        escaping_share = 1 - fixed.shares(space)[directions].max()

        overlaps_another = any(
            other.side == side and (other.directions & directions).any() for other in parts
        )
        if overlaps_another or escaping_share <= 0:
            return None
        if _has_negative_share(reflection) or _has_negative_share(fixed):
            return None
        largest_share = reflection.shares(space).max()
        parts.append(SidePart(term, side, reflection, directions, escaping_share, largest_share))
    return parts


def _reflections_within_a0(operator: AffineOperator) -> Iterator[tuple[int, Side, Reflection]]:
    """Each reflection, with its term and its side, and without what it diffuses out of beams."""
    for index, term in enumerate(operator.terms):
        for stream in term.streams:
            for side, reflection in stream.reflections.items():
                yield index, side, replace(reflection, diffuse_from_beams=0.0)


def _has_negative_share(reflection: Reflection) -> bool:
    return bool(reflection.specular.min() < 0 or reflection.diffuse < 0)
