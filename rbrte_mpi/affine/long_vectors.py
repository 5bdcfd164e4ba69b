"""Snapshots and loads that are never held whole, but made again for each block of directions.

A block of a snapshot follows from its iteration state by a sweep of those directions. To split it
into zones, or to apply the operator to it, takes its `FluxSums` besides. So a first pass over all
blocks gathers those, and whatever else is a sum over all directions. They are about as small as the
state, and are kept beside it.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Protocol

import numpy as np

from rbrte_mpi.affine.direction_blocks import DirectionBlock
from rbrte_mpi.affine.terms import AffineOperator, Combination
from rbrte_mpi.affine.zones import Zoning
from rbrte_mpi.arrays import Floats
from rbrte_mpi.compiled.memory import Scratch
from rbrte_mpi.reduction.protocol import ConstantImage, RowBlock, SolvedState, SolveRequest, Thetas
from rbrte_mpi.transport.flux_sums import FluxSums
from rbrte_mpi.transport.functionals import Readout
from rbrte_mpi.transport.load import Load
from rbrte_mpi.transport.phase_space import PhaseSpace
from rbrte_mpi.transport.tally import Tally


class BlockwiseEquation(Protocol):
    """What these vectors need of their equation. `equations.TransportEquation` describes it."""

    is_adjoint: bool
    space: PhaseSpace
    operator: AffineOperator
    zoning: Zoning
    readout: Readout
    constant_terms: Combination
    summing_blocks: Sequence[DirectionBlock]
    keep: Callable[[Floats], Floats]
    image_room: Scratch
    residual_room: Scratch

    def flux(self, request: SolveRequest, state: Floats, block: DirectionBlock) -> Floats: ...

    def affine_load(self, load_thetas: Floats, block: DirectionBlock) -> Load: ...

    def load_products(self, flux: Floats, block: DirectionBlock) -> Floats: ...


def _squares_by_cell(part: PhaseSpace, flux: Floats) -> Floats:
    """(cells,): the sum of a flux's squares in each."""
    by_direction = flux.reshape(part.shape[0], math.prod(part.shape[1:]))
    squares = np.einsum("dn,dn->n", by_direction, by_direction)
    return squares.reshape(part.groups, part.mesh.cell_count, -1).sum(axis=(0, 2))


def _profile(space: PhaseSpace, own_squares: Floats) -> Floats:
    """For each cell, the largest norm there or in the cells that streaming reaches. Collective."""
    return space.mesh.largest_around(np.sqrt(space.communicator.sum(own_squares)))


def _coordinates(part: PhaseSpace, flux: Floats) -> Floats:
    """The share of these directions in a flux's `FluxSums.coordinates`."""
    return part.project_own(part.moment_basis.q.T, flux)


def _fill(
    zoning: Zoning,
    block: DirectionBlock,
    flux: Floats,
    coordinates: Floats,
    columns: dict[int, Floats],
) -> None:
    """Write a flux's parts in a block into these columns, which are by zone."""
    zoning.fill_rest(block.primal, flux, coordinates, columns)
    if block.has_moments:
        zoning.fill_moments(coordinates, columns)


class TransportLoad:
    """One term of a load, as a `reduction.protocol.LoadTerm`. Construction is collective."""

    def __init__(self, equation: BlockwiseEquation, load_thetas: Floats) -> None:
        self._equation = equation
        self._load_thetas = load_thetas
        space = equation.space
        blocks = equation.summing_blocks

        coordinates = np.zeros((*space.shape[1:], space.angular_moment_count))
        squares = np.zeros(space.mesh.cell_count)
        for block in blocks:
            vector = self._vector(block)
            coordinates += _coordinates(block.primal, vector)
            squares += _squares_by_cell(block.primal, vector)
        self._coordinates = equation.keep(space.communicator.sum(coordinates))
        self.profile = _profile(space, squares)

        squares_by_zone = np.zeros(len(equation.zoning.zones))
        for block in blocks:
            parts = [np.empty(rows) for rows in block.rows]
            self.split(block, parts)
            squares_by_zone += [part @ part for part in parts]
        self.squares_by_zone = space.communicator.sum(squares_by_zone)

    def _vector(self, block: DirectionBlock) -> Floats:
        load = self._equation.affine_load(self._load_thetas, block)
        return load.vector(block.part(self._equation.is_adjoint))

    def split(self, block: RowBlock, parts: Sequence[Floats | None]) -> None:
        assert isinstance(block, DirectionBlock)
        columns = {zone: part for zone, part in enumerate(parts) if part is not None}
        zoning = self._equation.zoning
        if zoning.has_rest(columns):
            zoning.fill_rest(block.primal, self._vector(block), self._coordinates, columns)
        if block.has_moments:
            zoning.fill_moments(self._coordinates, columns)


class TransportSnapshot:
    """A solution as a `reduction.protocol.Snapshot`, which describes the members.

    Construction is collective. It takes a sweep, and a second if a streaming term varies.
    """

    def __init__(
        self,
        equation: BlockwiseEquation,
        request: SolveRequest,
        solved: SolvedState,
        copy_powers: Sequence[float],
    ) -> None:
        self._equation = equation
        self.request = request
        self.solved = solved
        self._copy_powers = copy_powers
        self._gather_sums()
        self._gather_streamed_coordinates()

    def _fluxes(self) -> Iterator[tuple[DirectionBlock, PhaseSpace, Floats]]:
        """The flux, block after block."""
        equation = self._equation
        for block in equation.summing_blocks:
            flux = equation.flux(self.request, self.solved.state, block)
            yield block, block.part(equation.is_adjoint), flux

    def _image(self, operator: Combination, part: PhaseSpace, flux: Floats) -> Floats:
        """It is good until the next is made."""
        return operator.apply(part, flux, self._sums, self._equation.image_room.array(part.shape))

    def _kept_sum(self, own_share: Floats) -> Floats:
        return self._equation.keep(self._equation.space.communicator.sum(own_share))

    def _gather_sums(self) -> None:
        """Set the `FluxSums`, the weighed copies' coordinates, the profile and the outputs."""
        equation = self._equation
        space = equation.space
        sums = None
        of_copies: list[Floats | float] = [0.0] * len(self._copy_powers)
        squares = np.zeros(space.mesh.cell_count)
        tally = None if equation.is_adjoint else Tally(space, equation.readout.planes)
        for block, part, flux in self._fluxes():
            of_block = FluxSums.of_part(part, flux)
            sums = of_block if sums is None else sums + of_block
            for copy, power in enumerate(self._copy_powers):
                of_copies[copy] += _coordinates(part, part.unweighted(flux, power))
            squares += _squares_by_cell(part, flux)
            if tally is not None:
                rows = np.arange(space.shape[0])[block.directions]
                tally.add_all_groups(rows, part.by_group(flux))

        assert sums is not None
        sums = sums.over_ranks(space)
        self._sums = FluxSums(equation.keep(sums.coordinates), sums.currents)
        self._copy_coordinates = [self._kept_sum(np.asarray(own)) for own in of_copies]
        self.shared = self._sums.coordinates.ravel()
        self.profile = _profile(space, squares)
        self.outputs = None if tally is None else equation.readout.values(tally.finish())

    def _gather_streamed_coordinates(self) -> None:
        """Set those of the images under varying streams, which no `FluxSums` tell."""
        equation = self._equation
        operator = equation.operator
        terms = [term for term in equation.zoning.own_columns if operator.terms[term].streams]
        own_shares = {term: np.zeros(self._sums.coordinates.shape) for term in terms}
        if terms:
            for _, part, flux in self._fluxes():
                for term in terms:
                    image = self._image(operator.term(term, equation.is_adjoint), part, flux)
                    own_shares[term] += _coordinates(part, image)
        self._streamed_coordinates = {term: self._kept_sum(own) for term, own in own_shares.items()}

    def split(self, block: RowBlock, columns: Sequence[Floats]) -> None:
        assert isinstance(block, DirectionBlock)
        equation = self._equation
        zoning = equation.zoning
        part = block.part(equation.is_adjoint)
        flux = equation.flux(self.request, self.solved.state, block)
        own_parts = {zone: of_zone[0] for zone, of_zone in enumerate(columns)}
        _fill(zoning, block, flux, self._sums.coordinates, own_parts)

        for term, places in zoning.own_columns.items():
            targets = {zone: columns[zone][column] for zone, column in places}
            self._fill_image(term, block, flux, targets)

        for copy, power in enumerate(self._copy_powers):
            targets = {
                index: columns[index][zone.width + copy] for index, zone in enumerate(zoning.zones)
            }
            weighed = part.unweighted(flux, power).reshape(part.shape)
            _fill(zoning, block, weighed, self._copy_coordinates[copy], targets)

    def _fill_image(
        self, term: int, block: DirectionBlock, flux: Floats, columns: dict[int, Floats]
    ) -> None:
        """Write the image under one term into its columns, which are by zone."""
        equation = self._equation
        zoning = equation.zoning
        needs_rest = zoning.has_rest(columns)
        if not (needs_rest or block.has_moments):
            return
        operator = equation.operator.term(term, equation.is_adjoint)
        coordinates = self._streamed_coordinates.get(term)
        if coordinates is None:
            coordinates = operator.medium.collide_coordinates(self._sums)
        if needs_rest:
            image = self._image(operator, block.part(equation.is_adjoint), flux)
            _fill(zoning, block, image, coordinates, columns)
        else:
            zoning.fill_moments(coordinates, columns)

    def constant_image(
        self, block: RowBlock, thetas: Thetas, parts: Sequence[Floats] | None
    ) -> ConstantImage:
        """The image's parts are written as they are, with its angular moments still in them.

        That does no harm in a product with another flux's rest, which is orthogonal to them.
        """
        assert isinstance(block, DirectionBlock)
        equation = self._equation
        operator = equation.operator
        part = block.part(equation.is_adjoint)
        flux = equation.flux(self.request, self.solved.state, block)
        image = self._image(equation.constant_terms, part, flux)

        load = equation.affine_load(thetas.load, block)
        varying_thetas = np.where(operator.is_constant, 0, thetas.operator)
        varying_terms = operator.combination(varying_thetas, equation.is_adjoint)
        residual = equation.residual_room.array(part.shape)
        varying_terms.apply(part, flux, self._sums, residual, load.source)
        load.subtract_beyond_source(part, residual)
        residual += image
        residual_square = float(np.vdot(residual, residual))

        shared = np.zeros(0)
        if parts is not None:
            columns = dict(enumerate(parts))
            equation.zoning.fill_rest(part, image, None, columns)
            shared = _coordinates(part, image).ravel()
            if block.has_moments:
                equation.zoning.fill_moments(np.zeros(self._sums.coordinates.shape), columns)
        return ConstantImage(residual_square, shared, equation.load_products(flux, block))
