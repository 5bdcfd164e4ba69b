"""Outputs that weigh the scalar flux ρ over the cells: integrals, means, absorption and points."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from rbrte_mpi.arrays import Floats
from rbrte_mpi.discretization.fields import Field
from rbrte_mpi.discretization.supports import CellSupport
from rbrte_mpi.discretization.transfer import point_weights
from rbrte_mpi.errors import InputError, warn
from rbrte_mpi.problem.expressions import tree as ex
from rbrte_mpi.problem.expressions.tree import ONE, Expression, multiply, number
from rbrte_mpi.problem.materials import Material
from rbrte_mpi.problem.outputs import OutputRequest
from rbrte_mpi.transport.discrete_problem import DiscreteProblem, Expansion
from rbrte_mpi.transport.functionals import InCells
from rbrte_mpi.transport.phase_space import PhaseSpace
from rbrte_mpi.transport.quantity import Quantity, Term


def scalar_flux_terms(
    space: PhaseSpace, theta: Expression, group_weights: Floats, cell_weights: Floats
) -> Iterator[Term]:
    """θ times the sum of `cell_weights`, (cells, basis), against the DG coefficients of ρ.

    ρ is the diffuse flux and each beam's. In a slab a beam's unknown is its current, so its flux
    has the factor 1 / cosine. A cosine that is a parameter gets a term of its own.
    """
    diffuse_only = np.zeros(1 + space.beams)
    diffuse_only[0] = 1
    factors_by_theta = {ONE: diffuse_only}
    for index, beam in enumerate(space.geometry.beams, start=1):
        factor, beam_theta = ex.coefficient(ex.divide(ONE, beam.cosine))
        factors = factors_by_theta.setdefault(beam_theta, np.zeros(1 + space.beams))
        factors[index] = factor
    row = scipy.sparse.csr_matrix(cell_weights.reshape(1, -1))
    for beam_theta, factors in factors_by_theta.items():
        yield Term(multiply(theta, beam_theta), InCells(factors, group_weights, row))


class PointValue(Quantity):
    """ρ at a point. The point moves with the mesh, so no stretching enters."""

    def terms(self, group_weights: Floats, expand: Expansion) -> Iterator[Term]:
        cell_weights = point_weights(self.space.mesh, self.request.at)
        return scalar_flux_terms(self.space, ONE, group_weights, cell_weights)


class Response(NamedTuple):
    """What a unit of ρ adds to an output: a field of place and parameters, times group factors."""

    field: Expression
    by_group: Floats  # (groups,)


class _Piece(NamedTuple):
    """A part of an integral that has one θ."""

    theta: Expression
    group_weights: Floats
    cell_weights: Floats  # (cells, basis): a response's DG coefficients times the cells' volumes.

    @property
    def volume(self) -> float:
        """The response's integral over the reference mesh, as coefficient 0 is a cell's mean."""
        return float(self.cell_weights[:, 0].sum())


class Integral(Quantity):
    """∫ r ρ over the request's volume, where the response r is 1 unless a subclass says more."""

    def __init__(self, request: OutputRequest, discrete_problem: DiscreteProblem) -> None:
        super().__init__(request, discrete_problem)
        cells = CellSupport(self.space.mesh, self.space.mesh.basis_shape)
        self._responses: list[tuple[Field, Floats]] = []
        for response in self.responses():
            in_volume = multiply(request.support, response.field)
            field = Field(self.label, in_volume, discrete_problem.box, cells)
            self._responses.append((field, response.by_group))

    def responses(self) -> Iterator[Response]:
        """The parts whose sum is r. They need not vanish outside the request's volume."""
        yield Response(ONE, np.ones(self.space.groups))

    def terms(self, group_weights: Floats, expand: Expansion) -> Iterator[Term]:
        return self._scaled_terms(self._pieces(group_weights, expand), ONE)

    def _pieces(self, group_weights: Floats, expand: Expansion) -> list[_Piece]:
        """One for each term of each response, and each set of cells that stretch alike."""
        volumes = self.space.mesh.volumes[:, None]
        stretches = self.discrete_problem.stretches
        pieces = []
        for field, by_group in self._responses:
            for term in expand(field):
                for stretch, cell_weights in stretches.split(term.dg_coefficients * volumes):
                    theta = multiply(term.theta, stretch)
                    pieces.append(_Piece(theta, group_weights * by_group, cell_weights))
        return pieces

    def _scaled_terms(self, pieces: Sequence[_Piece], scale: Expression) -> Iterator[Term]:
        for piece in pieces:
            factor, theta = ex.coefficient(multiply(piece.theta, scale))
            cell_weights = factor * piece.cell_weights
            yield from scalar_flux_terms(self.space, theta, piece.group_weights, cell_weights)


class Mean(Integral):
    """∫ ρ over the request's volume, divided by that volume, which may depend on the parameters."""

    def terms(self, group_weights: Floats, expand: Expansion) -> Iterator[Term]:
        pieces = self._pieces(group_weights, expand)
        volume = ex.add(*(multiply(piece.theta, number(piece.volume)) for piece in pieces))
        (central_volume,) = self.discrete_problem.values([volume], self.discrete_problem.box.centre)
        if not central_volume > 0:
            raise InputError(
                f"{self.label}: its region is empty or lies under later ones, so it has no mean"
            )
        if len(pieces) > 1:
            return self._scaled_terms(pieces, ex.divide(ONE, volume))
        # All of the volume stretches alike, so the θ cancels.
        (piece,) = pieces
        return self._scaled_terms([piece._replace(theta=ONE)], number(1 / piece.volume))


class ReactionRate(Integral):
    """∫ σ ρ, where a subclass says which cross section of a material σ is."""

    @abstractmethod
    def cross_section(self, material: Material) -> Floats:
        """(groups,). It must be linear in the material's tables, as the materials are summed."""

    def responses(self) -> Iterator[Response]:
        for reaction in self.discrete_problem.stated_reactions:
            by_theta: dict[Expression, Floats] = {}
            for theta, material in reaction.materials:
                by_theta[theta] = by_theta.get(theta, 0.0) + self.cross_section(material)
            for theta, by_group in by_theta.items():
                if by_group.any():
                    yield Response(multiply(theta, reaction.field), by_group)


class Absorption(ReactionRate):
    """∫ σ_a ρ, with the absorption that was stated (`Material.absorption`) and not the net one."""

    def __init__(self, request: OutputRequest, discrete_problem: DiscreteProblem) -> None:
        super().__init__(request, discrete_problem)
        self._warn_if_negative()

    def cross_section(self, material: Material) -> Floats:
        return material.absorption

    def _warn_if_negative(self) -> None:
        """Warn if a material with a negative absorption in a summed group lies in the volume."""
        is_summed = np.any(list(self.request.weights.values()), axis=0)
        box = self.discrete_problem.box
        # The field may vanish at one of these, as that of a temperature at the far end does.
        points = (box.centre, box.lower, box.upper)
        for field, absorption in self._responses:
            negative_groups = np.flatnonzero(is_summed & (absorption < 0))
            if len(negative_groups) == 0:
                continue
            if any(field.dg_coefficients(point).any() for point in points):
                warn(
                    f"the {self.label} counts a negative absorption in group "
                    f"{negative_groups[0] + 1}, so it is no rate of captures. Where no absorption "
                    "is stated it is the total less all scattering, which (n,2n) or photons make "
                    "negative. State absorption beside total, or in the library"
                )
                return
