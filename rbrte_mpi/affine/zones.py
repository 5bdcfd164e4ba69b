"""Split angular fluxes into the zones of `reduction.protocol`.

Training must factorise the images A_q f of every snapshot f under every varying term. Stored whole,
they would take one vector for each term. Zones avoid that.

A flux is its part in the span of the angular moments, plus the *rest*, which is orthogonal to them.
Call the rest in one site, or one angular moment in one site, a *place*. In most places a collision
is a multiple of the identity: the cross section's value in the cell, times the total (on the rest)
or the total less what scatters back (on a harmonic). A *zone* is a set of places in which every
varying term has the same multiple. There, all images are multiples of f's own part in the zone,
so one column serves for all terms.

A term that is no such multiple in a zone gets a column of its own there, which holds its image.
That is so for streams, for cross sections that vary in space, and for transfer between groups or
from beams. In the tables of this module its multiple is `_OWN_COLUMN`.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rbrte_mpi.affine.terms import AffineOperator
from rbrte_mpi.arrays import EPSILON, Floats, Integers
from rbrte_mpi.compiled.memory import Scratch
from rbrte_mpi.discretization.stretches import Stretches
from rbrte_mpi.reduction.protocol import Zone
from rbrte_mpi.transport.cross_section import CrossSection
from rbrte_mpi.transport.group_pairs import GroupPairs
from rbrte_mpi.transport.medium_kernel import gathering
from rbrte_mpi.transport.phase_space import PhaseSpace
from rbrte_mpi.transport.transfer_matrix import TransferMatrix

# Infinity serves as this mark because it survives the sum over a term's pieces.
_OWN_COLUMN = np.inf

# A cross section with more distinct values gets a column of its own, in place of a zone for each
# value. Zones save memory, but each has its own factorisation.
_MOST_VALUES = 4

# Values that differ by less, relative to their size, are one: the pieces of a cell add up to the
# same mean only to round-off.
_SAME_VALUE = 8 * EPSILON


@dataclass(frozen=True)
class _ZoneLayout:
    """Where a zone's rows lie in a flux, and what its columns hold.

    Ranks share a zone of the rest by directions, as they do a flux. All ranks know all angular
    moments, so they share a zone of those by places.
    """

    is_rest: bool
    # For the rest, all its sites. Else this rank's places, as site · angular moments + moment.
    places: Integers
    own_terms: list[int]  # The terms whose images are the columns after the first.


class ZoneColumn(NamedTuple):
    """Which zone, and which of its columns."""

    zone: int
    column: int


class _Piece(NamedTuple):
    """A collision or a stream. Its multiple in a place is the product of its two factors."""

    position: int  # Of its term, among the varying ones.
    by_cell: Floats  # (cells,)
    by_angle: Floats  # (groups, 1 + angular moments): on the rest, and on each angular moment.


class _CellClasses(NamedTuple):
    """The cells, in classes within which nothing tells them apart."""

    class_of: Integers  # (cells,)
    measures: Floats  # (classes,): as `Zone.measure`.
    multiples: Floats  # (classes, groups, 1 + angular moments, varying terms)


class Zoning:
    """The zones, which the primal and the adjoint equation share.

    All ranks find the same zones in the same order. Nothing here is collective.
    """

    def __init__(self, operator: AffineOperator, stretches: Stretches) -> None:
        self._space = space = operator.space
        self._operator = operator
        self._varying = np.flatnonzero(~operator.is_constant).tolist()
        self._layouts: list[_ZoneLayout] = []
        self._scratch = Scratch()
        self.zones: list[Zone] = []

        classes = _classify_cells(space, stretches, self._pieces(), len(self._varying))
        has_rest = space.angular_moment_count < len(space.all_directions)
        if has_rest:
            self._add_zones(classes, is_rest=True)
        self._add_zones(classes, is_rest=False)

    def _pieces(self) -> list[_Piece]:
        """The collisions and the streams of all varying terms."""
        space = self._space
        angular_multiples = cache(partial(_angular_multiples, space, self._operator.pairs))
        on_all_angles = np.ones((space.groups, 1 + space.angular_moment_count))
        pieces = []
        for position, index in enumerate(self._varying):
            term = self._operator.terms[index]
            for collision in term.collisions:
                by_angle = angular_multiples(collision.transfer_matrix)
                pieces.append(_Piece(position, _cell_values(collision.section), by_angle))
            for stream in term.streams:
                by_cell = np.where(stream.cells(space.mesh), _OWN_COLUMN, 0)
                pieces.append(_Piece(position, by_cell, on_all_angles))
        return pieces

    def _add_zones(self, classes: _CellClasses, is_rest: bool) -> None:
        """Add the zones of the rest, or else those of the angular moments.

        The *signature* of a place is its measure, followed by each varying term's multiple. There
        is one zone for each distinct signature.
        """
        multiples = classes.multiples[:, :, :1] if is_rest else classes.multiples[:, :, 1:]
        table_shape = multiples.shape[:-1]  # (classes, groups, places in a site)
        measures = np.broadcast_to(classes.measures[:, None, None], table_shape)
        table = np.concatenate([measures[..., None], multiples], axis=-1)
        signatures, zone_of_entry = np.unique(
            table.reshape(-1, table.shape[-1]), axis=0, return_inverse=True
        )

        zone_by_cell = zone_of_entry.reshape(table_shape)[classes.class_of]
        zone_of_place = zone_by_cell.swapaxes(0, 1).ravel()  # Sites go group by group.
        places_in_zone_order = np.argsort(zone_of_place, kind="stable")
        zone_ends = np.cumsum(np.bincount(zone_of_place))
        places_by_zone = np.split(places_in_zone_order, zone_ends[:-1])
        for (measure, *term_multiples), places in zip(signatures, places_by_zone, strict=True):
            self._add_zone(is_rest, places, int(measure), term_multiples)

    def _add_zone(
        self, is_rest: bool, places: Integers, measure: int, multiples: list[float]
    ) -> None:
        """Add the zone of these places, in which the varying terms have these multiples."""
        space = self._space
        multiple_of = dict(zip(self._varying, multiples, strict=True))
        own_terms = [term for term, multiple in multiple_of.items() if multiple == _OWN_COLUMN]
        mix = np.zeros((len(self._operator.terms), 1 + len(own_terms)))
        for term, multiple in multiple_of.items():
            if multiple != _OWN_COLUMN:
                mix[term, 0] = multiple
        for column, term in enumerate(own_terms, start=1):
            mix[term, column] = 1

        if not is_rest:
            places = places[space.communicator.share(len(places))]
        self._layouts.append(_ZoneLayout(is_rest, places, own_terms))
        self.zones.append(Zone(mix, measure))

    def rows(self, directions: int, with_moments: bool) -> list[int]:
        """Each zone's rows in so many directions, and perhaps this rank's share of the moments."""
        basis_size = self._space.mesh.basis_size
        return [
            len(layout.places) * basis_size * (directions if layout.is_rest else with_moments)
            for layout in self._layouts
        ]

    @cached_property
    def own_columns(self) -> dict[int, list[ZoneColumn]]:
        """For each term that has columns of its own, where those are."""
        by_term = defaultdict(list)
        for zone, layout in enumerate(self._layouts):
            for column, term in enumerate(layout.own_terms, start=1):
                by_term[term].append(ZoneColumn(zone, column))
        return dict(by_term)

    def has_rest(self, zones: Iterable[int]) -> bool:
        """Whether any of these zones is of the rest."""
        return any(self._layouts[zone].is_rest for zone in zones)

    def fill_moments(self, coordinates: Floats, columns: Mapping[int, Floats]) -> None:
        """Write `FluxSums.coordinates` into those `columns`, by zone, that are of moments."""
        by_place = coordinates.swapaxes(1, 2).reshape(-1, self._space.mesh.basis_size)
        for zone, values in columns.items():
            layout = self._layouts[zone]
            if not layout.is_rest:
                values[:] = by_place[layout.places].ravel()

    def fill_rest(
        self,
        part: PhaseSpace,
        flux: Floats,
        coordinates: Floats | None,
        columns: Mapping[int, Floats],
    ) -> None:
        """Write some directions of a flux into those `columns`, by zone, that are of the rest.

        What its `coordinates` stand for is taken off. With None, the flux is written as it is.
        """
        if not self.has_rest(columns):
            return
        basis_size = part.mesh.basis_size
        functions = part.moment_basis.q.T
        # The kernel subtracts shares[direction] · mean on its way. If the mean is the only angular
        # moment, that is the whole projection, and saves a copy.
        shares = np.zeros(len(flux))
        mean = np.zeros(part.shape[1:])
        if coordinates is not None and part.angular_moment_count == 1:
            shares = functions[0, part.rows].copy()
            mean = coordinates[..., 0]
        elif coordinates is not None:
            rest = self._scratch.array(flux.shape)
            rest[:] = flux
            part.add_projection(rest, -functions, coordinates)
            flux = rest

        for zone, values in columns.items():
            layout = self._layouts[zone]
            if layout.is_rest:
                by_direction = values.reshape(len(flux), len(layout.places), basis_size)
                gathering(basis_size)(layout.places, flux, shares, mean, by_direction)


def _cell_values(section: CrossSection) -> Floats:
    """(cells,): the cross section's value, if it is constant in each cell and takes few values.

    Otherwise the result is `_OWN_COLUMN` in all cells in which it is not zero.
    """
    distinct = np.unique(section.means)
    gaps = np.diff(distinct, prepend=-np.inf)
    levels = distinct[gaps > _SAME_VALUE * np.abs(distinct)]  # The least of each cluster.
    if len(section.blocks) or len(levels) > _MOST_VALUES:
        values = np.zeros(len(section.means))
        values[section.support] = _OWN_COLUMN
        return values
    return levels[np.searchsorted(levels, section.means, side="right") - 1]


def _angular_multiples(
    space: PhaseSpace, pairs: GroupPairs, transfer_matrix: TransferMatrix
) -> Floats:
    """(groups, 1 + angular moments): a transfer matrix's multiple on the rest, and on each moment.

    If the matrix couples any angular moment to another, the term needs a column of its own there.
    That column then serves all moments on which the matrix acts, which makes for fewer zones.
    """
    on_rest = transfer_matrix.total[:, :1]
    on_beams = transfer_matrix.total[:, 1:]
    on_harmonics = -transfer_matrix.transfer[pairs.own]
    on_harmonics[:, 1:] += on_rest  # The table's harmonic 0 includes the total already.
    on_moments = np.hstack([on_harmonics, on_beams])

    receives = _receives_from_others(space, pairs, transfer_matrix)
    if receives.any():
        is_acted_on = receives | on_moments.any(axis=0)
        on_moments[:] = np.where(is_acted_on, _OWN_COLUMN, 0)
    return np.hstack([on_rest, on_moments])


def _receives_from_others(
    space: PhaseSpace, pairs: GroupPairs, transfer_matrix: TransferMatrix
) -> NDArray[np.bool_]:
    """(angular moments,): whether the image in it depends on another moment or another group."""
    harmonics = len(space.orders)
    receives = np.zeros(space.angular_moment_count, bool)
    between_groups = np.delete(transfer_matrix.transfer, pairs.own, axis=0)
    receives[:harmonics] = between_groups.any(axis=0)
    receives[:harmonics] |= transfer_matrix.from_beams.any(axis=(0, 1))
    receives[harmonics:] = transfer_matrix.from_beams.any(axis=(0, 2))  # In the transpose.

    # A quadrature that is too coarse for the harmonics leaves them not orthonormal. Anisotropic
    # scattering is then not diagonal in their orthonormal basis.
    is_anisotropic = receives[1:harmonics].any() or transfer_matrix.transfer[:, 1:].any()
    if is_anisotropic and not space.has_orthonormal_moments:
        receives[1:harmonics] = True
    return receives


def _classify_cells(
    space: PhaseSpace, stretches: Stretches, pieces: list[_Piece], varying_terms: int
) -> _CellClasses:
    """Join the cells that have the same stretch and the same value of every piece.

    The table of multiples then has a row for each class, and does not grow with the mesh.
    """
    measure_of_cell = np.argmax([is_in_class for _, is_in_class in stretches.classes()], axis=0)
    by_cell = np.column_stack([measure_of_cell, *(piece.by_cell for piece in pieces)])
    by_class, class_of = np.unique(by_cell, axis=0, return_inverse=True)
    measures, *values_by_piece = by_class.T

    shape = (len(by_class), space.groups, 1 + space.angular_moment_count, varying_terms)
    multiples = np.zeros(shape)
    for piece, values in zip(pieces, values_by_piece, strict=True):
        multiples[..., piece.position] += _multiply(values[:, None, None], piece.by_angle)
    return _CellClasses(class_of.ravel(), measures, multiples)


def _multiply(left: Floats, right: Floats) -> Floats:
    """A product of multiples: `_OWN_COLUMN` times 0 is 0, and times anything else is itself."""
    with np.errstate(invalid="ignore"):
        product = left * right
    product[np.isinf(product)] = _OWN_COLUMN  # Also if the other factor is negative.
    return np.where((left == 0) | (right == 0), 0, product)
