"""How a reaction moves particles between groups and directions, for one unit of its field.

A reaction's part of the transport operator is σ(x) C, where σ is a scalar field and the transfer
matrix C acts on groups and directions alone. With φ the angular moments of the flux f, and ρ = φ₀
its mean over the directions,

    C f = total · (f - ρ) - Σ_h Y_h (transfer_h φ_h + from_beams_h · beams).

The usual form is total · f less the scattering source. In a thick scatterer those two nearly
cancel, and their difference would be round-off. So total · ρ is taken off both: the transfer of a
group's mean to itself is minus the removal cross section, which is formed from the data directly.

δ-M counts the forward peak of the phase function as not scattered, so the peak is taken off the
total and off every moment within a group. An uncollided beam scatters out, and receives nothing.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
import scipy.sparse

from rbrte_mpi.arrays import Floats
from rbrte_mpi.discretization.harmonics import legendre_polynomial
from rbrte_mpi.problem.expressions import tree as ex
from rbrte_mpi.problem.expressions.tree import ONE, Expression, multiply
from rbrte_mpi.problem.materials import Material, MaterialSum
from rbrte_mpi.transport.group_pairs import GroupPairs
from rbrte_mpi.transport.phase_space import PhaseSpace

# Columns of `TransferMatrix.total`: that of all diffuse directions, and then one for each beam.
DIFFUSE = 0
FIRST_BEAM = 1
# Columns of `TransferMatrix.transfer`: the mean's harmonic, and the first of those of order 1.
MEAN = 0
FIRST_CURRENT = 1

# A net gain this far below the total is the round-off of summing a row of some hundred groups.
_ROUND_OFF_GAIN = 1e-14


@dataclass(frozen=True, eq=False)
class TransferMatrix:
    """The C of this module's formula, with rows for the `GroupPairs` of the problem.

    Two of them are equal only if they are the same object, so that they can be keys of a dict.
    """

    total: Floats  # (groups, 1 + beams)
    transfer: Floats  # (pairs, harmonics)
    from_beams: Floats  # (pairs, beams, harmonics)
    fission: Floats  # (pairs,): the part of `transfer[:, MEAN]` that is fission.
    fission_from_beams: Floats  # (pairs, beams): the same of `from_beams`.
    net_absorption: Floats  # (groups,): the total less all scattering out, for the balance.

    @property
    def tables(self) -> list[Floats]:
        """All members, in the constructor's order."""
        return [getattr(self, member.name) for member in fields(self)]

    @property
    def is_zero(self) -> bool:
        return not any(table.any() for table in self.tables)

    @classmethod
    def sum(cls, factors: Floats, terms: Sequence["TransferMatrix"]) -> "TransferMatrix":
        """Σ factors[i] · terms[i]."""
        if len(terms) == 1:
            return cls(*(factors[0] * table for table in terms[0].tables))
        stacks = zip(*(term.tables for term in terms), strict=True)
        return cls(*(np.tensordot(factors, stack, 1) for stack in stacks))

    def without_fission(self) -> "TransferMatrix":
        """The same reaction, if fission took particles and gave none."""
        transfer = self.transfer.copy()
        transfer[:, MEAN] -= self.fission
        from_beams = self.from_beams.copy()
        from_beams[..., MEAN] -= self.fission_from_beams
        return replace(
            self,
            transfer=transfer,
            from_beams=from_beams,
            fission=np.zeros_like(self.fission),
            fission_from_beams=np.zeros_like(self.fission_from_beams),
        )

    def with_surplus_as_fission(self, pairs: GroupPairs) -> "TransferMatrix":
        """The same operator, with what its scattering multiplies labelled as fission.

        (n,2n) can yield more within a block of groups than it takes. Twice that surplus is called
        fission, so that the rest absorbs as much as it gained. The test for criticality then tells
        whether the scattering keeps itself going. The reaction must have no fission of its own.
        """
        block_lengths = [block.stop - block.start for block in pairs.blocks]
        block_of_group = np.repeat(np.arange(len(pairs.blocks)), block_lengths)
        stays_in_block = block_of_group[pairs.targets] == block_of_group[pairs.sources]
        gains = np.bincount(pairs.sources, np.where(stays_in_block, self.transfer[:, MEAN], 0))
        gains[np.abs(gains) <= _ROUND_OFF_GAIN * np.abs(self.total[:, DIFFUSE])] = 0
        fission = np.zeros_like(self.fission)
        fission[pairs.own] = 2 * gains.clip(min=0)
        return replace(self, fission=fission, net_absorption=np.abs(gains))

    def pair_blocks(self) -> Floats:
        """What each angular moment of a pair's source gives to each of its target.

        The shape is (pairs, angular moments of the target, angular moments of the source).
        """
        pair_count, beams, harmonics = self.from_beams.shape
        blocks = np.zeros((pair_count, harmonics + beams, harmonics + beams))
        diagonal = np.arange(harmonics)
        blocks[:, diagonal, diagonal] = self.transfer
        blocks[:, :harmonics, harmonics:] = self.from_beams.swapaxes(1, 2)
        return blocks

    def matrix(self, pairs: GroupPairs) -> scipy.sparse.csr_matrix:
        """The transfers as one matrix on the angular moments of all groups, the group fastest."""
        groups = len(self.total)
        blocks = self.pair_blocks()
        pair, target_moment, source_moment = np.nonzero(blocks)
        rows = target_moment * groups + pairs.targets[pair]
        columns = source_moment * groups + pairs.sources[pair]
        size = blocks.shape[1] * groups
        values = blocks[pair, target_moment, source_moment]
        return scipy.sparse.csr_matrix((values, (rows, columns)), (size, size))

    def _on_moment_basis(self, space: PhaseSpace, pairs: GroupPairs) -> scipy.sparse.csr_matrix:
        """The sparse form of `on_angular_moments`."""
        _, triangle = space.moment_basis
        to_basis = scipy.sparse.kron(triangle, scipy.sparse.identity(space.groups), "csr")
        harmonics = len(space.orders)
        totals = np.empty((space.angular_moment_count, space.groups))
        totals[:harmonics] = self.total[:, DIFFUSE]
        totals[harmonics:] = self.total[:, FIRST_BEAM:].T
        totals[MEAN] = 0  # The total acts on f - ρ.
        return scipy.sparse.diags(totals.ravel()) - to_basis @ self.matrix(pairs) @ to_basis.T

    def on_angular_moments(self, space: PhaseSpace, pairs: GroupPairs) -> Floats:
        """All of C on the fluxes that the angular moments span, ordered like `matrix`.

        The coordinates are the orthonormal ones of `space.moment_basis`. On the fluxes that are
        orthogonal to those, C is just the diffuse directions' total.
        """
        return self._on_moment_basis(space, pairs).toarray()

    def norm_bound(self, space: PhaseSpace, pairs: GroupPairs) -> float:
        """At least ‖C‖, in the norm of angular fluxes.

        C keeps the span of the angular moments apart from the rest. So its norm is the larger of
        the total and the norm on that span, where ‖M‖₂² ≤ ‖M‖₁ ‖M‖∞ bounds it.
        """
        magnitudes = abs(self._on_moment_basis(space, pairs))
        on_moments = np.sqrt(magnitudes.sum(axis=0).max() * magnitudes.sum(axis=1).max())
        return float(max(np.abs(self.total).max(), on_moments))


@dataclass
class _DirectionFactors:
    """The factors on a material's data, for the directions whose part of C has one θ."""

    on_total: Floats  # (1 + beams,), like a row of `TransferMatrix.total`.
    on_beam_scattering: Floats  # (beams, harmonics)


def _direction_factors(space: PhaseSpace) -> dict[Expression, _DirectionFactors]:
    """How the diffuse directions and the beams see any material, by θ.

    In a slab the unknown of a beam is its current, μ₀ times its flux, and the cosine μ₀ may be a
    parameter. The beam then loses total / μ₀, and scatters into order l with P_l(μ₀) / μ₀. Those
    are its θ's. Everywhere else the beam's cosine is 1 by convention, and so is every θ.
    """
    beams = space.geometry.beams
    # (beams, harmonics). In a slab these are the values at a cosine of ±1.
    harmonics_at_beams = space.harmonics[:, space.first_beam :].T
    by_theta: dict[Expression, _DirectionFactors] = {}

    def factors_of(theta: Expression) -> _DirectionFactors:
        if theta not in by_theta:
            by_theta[theta] = _DirectionFactors(
                np.zeros(1 + len(beams)), np.zeros(harmonics_at_beams.shape)
            )
        return by_theta[theta]

    factors_of(ONE).on_total[DIFFUSE] = 1
    for cosine in dict.fromkeys(beam.cosine for beam in beams):
        has_cosine = np.array([beam.cosine == cosine for beam in beams])
        inverse_cosine = ex.divide(ONE, cosine)
        constant, theta = ex.coefficient(inverse_cosine)
        factors_of(theta).on_total[FIRST_BEAM:][has_cosine] += constant
        for order in range(space.orders[-1] + 1):
            strength = ONE
            if cosine != ONE:
                strength = multiply(inverse_cosine, legendre_polynomial(order, cosine))
            constant, theta = ex.coefficient(strength)
            entries = np.outer(has_cosine, space.orders == order)
            factors_of(theta).on_beam_scattering[entries] += constant * harmonics_at_beams[entries]
    return by_theta


class TransferMatrixBuilder:
    """Turns materials into transfer matrices, for one set of directions and pairs of groups."""

    def __init__(self, space: PhaseSpace, pairs: GroupPairs) -> None:
        self._orders = space.orders
        self._pairs = pairs
        self._direction_factors = _direction_factors(space)

    def terms(self, materials: MaterialSum) -> list[tuple[Expression, TransferMatrix]]:
        """The transfer matrix of a sum of materials, as terms that each have their θ."""
        terms = []
        for material_theta, material in materials:
            for direction_theta, matrix in self._terms_of(material):
                if not matrix.is_zero:
                    terms.append((multiply(material_theta, direction_theta), matrix))
        return terms

    def _terms_of(self, material: Material) -> list[tuple[Expression, TransferMatrix]]:
        """One material's matrix for each θ of the directions. Some may be zero."""
        pairs = self._pairs
        self_scattering = material.scattering.diagonal(axis1=1, axis2=2)  # (orders, groups)
        forward_peak = self_scattering[-1]
        out_scattering = (material.scattering[0] - np.diag(self_scattering[0])).sum(axis=1)
        removal = material.net_absorption + out_scattering
        total = removal + (self_scattering[0] - forward_peak)
        fission = material.production[pairs.sources, pairs.targets]

        by_order = material.scattering[:, pairs.sources, pairs.targets]
        gains = by_order[self._orders].T.copy()  # (pairs, harmonics)
        gains[pairs.own] -= forward_peak[:, None]
        transfer = gains.copy()
        transfer[pairs.own, MEAN] = -removal  # The gain less the total, with nothing cancelled.
        gains[:, MEAN] += fission
        transfer[:, MEAN] += fission

        terms = []
        for theta, factors in self._direction_factors.items():
            on_diffuse = factors.on_total[DIFFUSE]
            matrix = TransferMatrix(
                total=np.outer(total, factors.on_total),
                transfer=on_diffuse * transfer,
                from_beams=gains[:, None] * factors.on_beam_scattering,
                fission=on_diffuse * fission,
                fission_from_beams=np.outer(fission, factors.on_beam_scattering[:, MEAN]),
                net_absorption=on_diffuse * material.net_absorption,
            )
            terms.append((theta, matrix))
        return terms
