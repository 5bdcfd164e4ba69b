"""Split angular fluxes into the zones of `reduction.protocol`.

A flux is its part in the span of the channels, plus the rest. On the rest, and on each order of
harmonics or each beam, most terms are a multiple of the identity in a site. Those pieces on which
every varying term has the same multiple form a zone. A term that is not so simple has a column of
its own wherever it acts; in the tables here, its multiple is infinite.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from rbrte_mpi.affine.terms import AffineOperator
from rbrte_mpi.arrays import EPSILON, Floats, Integers
from rbrte_mpi.discretization.stretches import Stretches
from rbrte_mpi.reduction.protocol import Zone
from rbrte_mpi.transport.cross_section import CrossSection
from rbrte_mpi.transport.medium_kernel import gathering
from rbrte_mpi.transport.phase_space import PhaseSpace
from rbrte_mpi.transport.transfer_matrix import GroupPairs, TransferMatrix

_MOST_VALUES = 4  # Of a field that is told apart by zones.


@dataclass(frozen=True)
class _Part:
    is_rest: bool
    places: Integers  # Sites for the rest; else site · channels + channel, this rank's share.
    own_terms: list[int]


def _values(section: CrossSection) -> Floats:
    """In each cell."""
    values, distinct = section.means, np.unique(section.means)
    # Pieces of a cell add up to one value only to round-off.
    leaders = distinct[np.diff(distinct, prepend=-np.inf) > 8 * EPSILON * np.abs(distinct)]
    if len(section.blocks) or len(leaders) > _MOST_VALUES:
        return np.where((values != 0) | (section.block_of >= 0), np.inf, 0)
    return leaders[np.searchsorted(leaders, values, side="right") - 1]


def _multiples(space: PhaseSpace, pairs: GroupPairs, transfer_matrix: TransferMatrix) -> Floats:
    """(groups, 1 + channels): on the rest, and on each channel."""
    count = len(space.orders)
    is_exact = np.array_equal(space.moment_basis[1], np.eye(space.angular_moment_count))
    own = -transfer_matrix.transfer[pairs.own]
    own[:, 1:] += transfer_matrix.total[:, :1]
    table = np.hstack([transfer_matrix.total[:, :1], own, transfer_matrix.total[:, 1:]])
    mixes = np.zeros(space.angular_moment_count, bool)
    mixes[:count] = np.delete(transfer_matrix.transfer, pairs.own, 0).any(axis=0)
    if space.is_reversed:
        mixes[count:] = transfer_matrix.from_beams.any(axis=(0, 2))
    else:
        mixes[:count] |= transfer_matrix.from_beams.any(axis=(0, 1))
    if not is_exact and (mixes[1:count].any() or transfer_matrix.transfer[:, 1:].any()):
        mixes[1:count] = True
    if mixes.any():  # Its column then serves all channels.
        table[:, 1:] = np.where(mixes | table[:, 1:].any(axis=0), np.inf, 0)
    return table


def _product(values: Floats, multiples: Floats) -> Floats:
    left, right = np.broadcast_arrays(values[:, None, None], multiples)
    with np.errstate(invalid="ignore"):
        return np.where(
            (left == 0) | (right == 0), 0, np.nan_to_num(left * right, posinf=np.inf, neginf=np.inf)
        )


class Zoning:
    def __init__(self, space: PhaseSpace, operator: AffineOperator, stretches: Stretches) -> None:
        self._space, self._operator = space, operator
        self._parts: list[_Part] = []
        self.zones: list[Zone] = []
        varying = [q for q, term in enumerate(operator.terms) if term.theta.names]
        multiples = cache(partial(_multiples, space, operator.pairs))
        pieces = []  # Each is a term, its value in each cell, and its multiples.
        for q in varying:
            pieces += [
                (q, _values(x.section), multiples(x.transfer_matrix))
                for x in operator.terms[q].shapes
            ]
            pieces += [
                (q, np.where(x.cells(space.mesh), np.inf, 0), np.ones(1))
                for x in operator.terms[q].streams
            ]
        measures = np.argmax([mask for _, mask in stretches.classes()], axis=0)
        classes, class_of = np.unique(
            np.column_stack([measures, *(x[1] for x in pieces)]), axis=0, return_inverse=True
        )
        table = np.zeros(
            (len(classes), space.groups, 1 + space.angular_moment_count, 1 + len(varying))
        )
        table[..., 0] = classes[:, :1, None]
        for (q, _, own), values in zip(pieces, classes.T[1:], strict=True):
            table[..., 1 + varying.index(q)] += _product(values, own)
        if space.angular_moment_count < len(space.all_directions):
            self._add_zones(True, table[:, :, :1], class_of.ravel(), varying)
        self._add_zones(False, table[:, :, 1:], class_of.ravel(), varying)

    def _add_zones(
        self, is_rest: bool, table: Floats, class_of: Integers, varying: list[int]
    ) -> None:
        space = self._space
        rows, labels = np.unique(table.reshape(-1, table.shape[-1]), axis=0, return_inverse=True)
        labels = labels.reshape(table.shape[:-1])[class_of].swapaxes(0, 1).ravel()
        order = np.argsort(labels, kind="stable")
        for (measure, *values), places in zip(
            rows, np.split(order, np.cumsum(np.bincount(labels))[:-1]), strict=True
        ):
            own = [q for q, value in zip(varying, values, strict=True) if value == np.inf]
            mix = np.zeros((len(self._operator.terms), 1 + len(own)))
            mix[varying, 0], mix[own, 1 + np.arange(len(own))] = np.nan_to_num(values, posinf=0), 1
            places = places if is_rest else places[space.communicator.share(len(places))]
            self._parts.append(_Part(is_rest, places, own))
            self.zones.append(
                Zone(
                    len(places) * space.mesh.basis_size * (space.shape[0] if is_rest else 1),
                    mix,
                    int(measure),
                )
            )

    def _fill(self, vector: Floats, columns: list[tuple[_Part, Floats]]) -> None:
        space = self._space
        flux = vector.reshape(self._space.shape)
        functions = self._space.moment_basis[0].T
        angular_moments, shares = space.project(functions, flux), functions[0, space.rows].copy()
        if space.angular_moment_count > 1 and any(part.is_rest for part, _ in columns):
            flux, shares = flux.copy(), 0 * shares
            space.add_projection(flux, -functions, angular_moments)
        mean = np.ascontiguousarray(angular_moments[..., 0])
        by_place = angular_moments.swapaxes(1, 2).reshape(-1, space.mesh.basis_size)
        for part, column in columns:
            if part.is_rest:
                values = column.reshape(len(flux), len(part.places), space.mesh.basis_size)
                gathering(space.mesh.basis_size)(part.places, flux, shares, mean, values)
            else:
                column[:] = by_place[part.places].ravel()

    def split(self, vector: Floats, columns: Sequence[Floats]) -> None:
        """As `Equation.split`."""
        by_term: dict[int, list[tuple[_Part, Floats]]] = defaultdict(list)
        for part, own in zip(self._parts, columns, strict=True):
            for term, column in zip([-1, *part.own_terms], own, strict=False):
                by_term[term].append((part, column))
        for term, wanted in sorted(by_term.items()):
            self._fill(
                vector if term < 0 else self._operator.apply(self._space, term, vector), wanted
            )
