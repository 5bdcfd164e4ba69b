"""How a collision takes particles from one group and direction to others, for a unit of a field.

A collision is a loss: each direction loses `total`, and the channels give back what scatters. With
δ-M, the forward peak is taken off both. A beam scatters out, and receives nothing.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
import scipy.sparse

from rbrte_mpi.arrays import Floats, Integers
from rbrte_mpi.discretization.harmonics import legendre_polynomial
from rbrte_mpi.problem.expressions import tree as ex
from rbrte_mpi.problem.expressions.tree import ONE, Expression, multiply
from rbrte_mpi.problem.regions import Material, MaterialSum
from rbrte_mpi.transport.phase_space import PhaseSpace


class GroupPairs:
    """The pairs of groups between which anything passes, by target, and each with itself."""

    def __init__(self, groups: int, materials: Iterable[Material]) -> None:
        passes = np.eye(groups, dtype=bool)
        for material in materials:
            passes |= material.scattering[:-1].any(axis=0) | (material.production != 0)
        self.targets, self.sources = map(np.ascontiguousarray, np.nonzero(passes.T))
        self.own = np.flatnonzero(self.targets == self.sources)
        # A block ends at a group beyond which nothing scatters back.
        reach = np.maximum.accumulate(groups - 1 - passes[::-1].argmax(axis=0))
        ends = 1 + np.flatnonzero(reach == np.arange(groups))
        self.blocks = [slice(a, b) for a, b in itertools.pairwise([0, *ends.tolist()])]
        self._by_source = np.argsort(self.sources, kind="stable")

    def between(
        self, targets: slice, sources: slice, transposed: bool
    ) -> tuple[Integers, Integers, Integers]:
        """The pairs' numbers, and their targets and sources as counted within those ranges."""
        to, origin = (self.sources, self.targets) if transposed else (self.targets, self.sources)
        if transposed:
            chosen = self._by_source[
                slice(*np.searchsorted(to, [targets.start, targets.stop], sorter=self._by_source))
            ]
        else:
            chosen = np.arange(*np.searchsorted(to, [targets.start, targets.stop]))
        chosen = chosen[(origin[chosen] >= sources.start) & (origin[chosen] < sources.stop)]
        return chosen, to[chosen] - targets.start, origin[chosen] - sources.start


@dataclass(frozen=True, eq=False)
class TransferMatrix:
    """It acts on a flux f as total · (f - ρ) - transfer · channels, where nothing cancels."""

    total: Floats  # (groups, 1 + beams): of the diffuse directions, and of each beam.
    transfer: Floats  # (pairs, harmonics). Within a group, harmonic 0 has the total taken off.
    from_beams: Floats  # (pairs, beams, harmonics)
    fission: Floats  # (pairs,): the part of harmonic 0 that is fission.
    fission_from_beams: Floats  # (pairs, beams)
    net_absorption: Floats  # (groups,), for the balance.

    @property
    def tables(self) -> list[Floats]:
        return [getattr(self, table.name) for table in fields(self)]

    @property
    def is_zero(self) -> bool:
        return not any(table.any() for table in self.tables)

    @classmethod
    def sum(
        cls, factors: Iterable[float], transfer_matrices: Sequence["TransferMatrix"]
    ) -> "TransferMatrix":
        tables = zip(
            *(transfer_matrix.tables for transfer_matrix in transfer_matrices), strict=True
        )
        weights = np.fromiter(factors, float)
        return cls(*(np.tensordot(weights, stack, 1) for stack in tables))

    def without_fission(self) -> "TransferMatrix":
        transfer, from_beams = self.transfer.copy(), self.from_beams.copy()
        transfer[:, 0] -= self.fission
        from_beams[..., 0] -= self.fission_from_beams
        return TransferMatrix(
            self.total,
            transfer,
            from_beams,
            0 * self.fission,
            0 * self.fission_from_beams,
            self.net_absorption,
        )

    def with_surplus_as_fission(self, pairs: GroupPairs) -> "TransferMatrix":
        """Where scattering yields more within a block of groups than it takes, as (n,2n) can.

        Twice that surplus counts as fission, so that the rest absorbs. There must be no other.
        """
        block = np.repeat(np.arange(len(pairs.blocks)), [x.stop - x.start for x in pairs.blocks])
        stays = block[pairs.targets] == block[pairs.sources]
        gains = np.bincount(pairs.sources, self.transfer[:, 0] * stays)
        gains[np.abs(gains) <= 1e-14 * np.abs(self.total[:, 0])] = 0
        fission = np.zeros_like(self.fission)
        fission[pairs.own] = 2 * gains.clip(0)
        return replace(self, fission=fission, net_absorption=np.abs(gains))

    def matrix(self, pairs: GroupPairs) -> scipy.sparse.csr_matrix:
        """The transfers, on the channels of all groups. The group runs fastest."""
        groups, (_, beams, count) = len(self.total), self.from_beams.shape
        values = np.concatenate([self.transfer[:, None], self.from_beams], axis=1)
        origins = np.vstack([np.arange(count), *(np.full(count, count + b) for b in range(beams))])
        rows = np.broadcast_to(
            np.arange(count) * groups + pairs.targets[:, None, None], values.shape
        )
        columns, used = origins * groups + pairs.sources[:, None, None], values != 0
        return scipy.sparse.csr_matrix(
            (values[used], (rows[used], columns[used])), ((count + beams) * groups,) * 2
        )

    def on_angular_moments(self, space: PhaseSpace, pairs: GroupPairs) -> Floats:
        """The whole action on the span of the channels, in `moment_basis`, ordered as `matrix`."""
        lift = scipy.sparse.kron(space.moment_basis[1], scipy.sparse.identity(space.groups), "csr")
        totals = self.total[:, [0] * len(space.orders) + list(range(1, 1 + space.beams))].T.copy()
        totals[0] = 0
        return np.diag(totals.ravel()) - (lift @ self.matrix(pairs) @ lift.T).toarray()

    def norm_bound(self, space: PhaseSpace, pairs: GroupPairs) -> float:
        """Roughly: it scales round-off."""
        matrix = abs(self.matrix(pairs))
        sums = np.sqrt(matrix.sum(axis=0).max() * matrix.sum(axis=1).max())
        return float(max(np.abs(self.total).max(), sums))


def _beam_factors(space: PhaseSpace) -> Iterator[tuple[Expression, Floats, Floats]]:
    """θ, with each beam's factor on the total and on its scattering into each harmonic."""
    beams, orders = space.geometry.beams, space.orders
    values = space.harmonics[:, space.first_beam :].T  # In a slab, those at a cosine of ±1.
    for cosine in dict.fromkeys(beam.cosine for beam in beams):
        chosen = np.array([1.0 * (x.cosine == cosine) for x in beams])
        inverse = ex.divide(ONE, cosine)
        yield inverse, chosen, 0 * values
        for order in range(orders[-1] + 1):
            theta = ONE if cosine == ONE else multiply(inverse, legendre_polynomial(order, cosine))
            yield theta, 0 * chosen, values * np.outer(chosen, orders == order)


def transfer_matrices(
    law: MaterialSum, space: PhaseSpace, pairs: GroupPairs
) -> list[tuple[Expression, TransferMatrix]]:
    """A law on these directions, as a sum of couplings that each have their θ."""
    factors = {ONE: [np.eye(1, 1 + space.beams)[0], np.zeros((space.beams, len(space.orders)))]}
    for theta, totals, harmonics in _beam_factors(space):
        size, theta = ex.coefficient(theta)
        known = factors.get(theta, [0, 0])
        factors[theta] = [known[0] + size * np.append(0, totals), known[1] + size * harmonics]
    found = []
    for own_theta, material in law:
        within = material.scattering.diagonal(axis1=1, axis2=2)  # (orders, groups)
        removal = material.net_absorption + (material.scattering[0] - np.diag(within[0])).sum(
            axis=1
        )
        total = removal + (within[0] - within[-1])
        fission = material.production[pairs.sources, pairs.targets]
        scattered = material.scattering[:, pairs.sources, pairs.targets][space.orders].T.copy()
        scattered[pairs.own] -= within[-1][:, None]
        transfer = scattered.copy()
        transfer[pairs.own, 0] = -removal
        scattered[:, 0] += fission
        transfer[:, 0] += fission
        for theta, (totals, harmonics) in factors.items():
            transfer_matrix = TransferMatrix(
                np.outer(total, totals),
                totals[0] * transfer,
                scattered[:, None] * harmonics,
                totals[0] * fission,
                np.outer(fission, harmonics[:, 0]),
                totals[0] * material.net_absorption,
            )
            found += [(multiply(own_theta, theta), transfer_matrix)] * (not transfer_matrix.is_zero)
    return found
