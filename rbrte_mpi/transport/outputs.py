"""The quantities that users ask for, as sums of functionals that each have their θ."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from rbrte_mpi.arrays import AXES, Floats
from rbrte_mpi.discretization.fields import Field
from rbrte_mpi.discretization.supports import CellSupport
from rbrte_mpi.discretization.transfer import point_weights
from rbrte_mpi.errors import InputError, warn
from rbrte_mpi.problem.expressions import tree as ex
from rbrte_mpi.problem.expressions.tree import ONE, ZERO, Expression, multiply, number
from rbrte_mpi.problem.outputs import OutputRequest
from rbrte_mpi.sides import Side
from rbrte_mpi.transport.discrete_problem import DiscreteProblem, DiscreteSource, Expansion
from rbrte_mpi.transport.functionals import Functional, InCells, OnPlane, Readout
from rbrte_mpi.transport.medium import Medium
from rbrte_mpi.transport.phase_space import PhaseSpace
from rbrte_mpi.transport.reflection import escapes, reflections

# A number in place of a functional is a part that does not depend on the flux.
Term = tuple[Expression, Functional | float]

_ON_LINE = 1e-6  # Of a cell's width.


class Output:
    def __init__(self, request: OutputRequest, discrete_problem: DiscreteProblem) -> None:
        self.name, self._request, self._discrete_problem = request.name, request, discrete_problem
        self._space = space = discrete_problem.space
        key, support = f"output '{request.name}'", CellSupport(space.mesh, space.mesh.basis_shape)
        weights: list[tuple[Expression, Any]] = []
        if request.kind in ("mean", "integral"):
            weights = [(request.support, 1.0)]
        for reaction in (
            x.reaction for x in discrete_problem.reactions if request.kind == "absorption"
        ):
            absorption = sum(x.absorption for theta, x in reaction.law if theta == ONE)
            weights += [(multiply(request.support, reaction.field), absorption)] * bool(
                np.any(absorption)
            )
        self._weights = [
            (Field(key, x, discrete_problem.box, support), groups) for x, groups in weights
        ]
        self._warn_of_negative_absorption()

    def _warn_of_negative_absorption(self) -> None:
        is_summed = np.any(list(self._request.weights.values()), axis=0)
        box = self._discrete_problem.box
        for field, absorption in self._weights:
            negative_groups = np.flatnonzero(is_summed & (absorption < 0))
            if not len(negative_groups):
                continue
            if any(field.dg_coefficients(x).any() for x in (box.centre, box.lower, box.upper)):
                warn(
                    f"the output '{self.name}' counts a negative absorption in group "
                    f"{negative_groups[0] + 1}, so it is no rate of captures. Where no absorption "
                    "is stated it is the total less all scattering, which (n,2n) or photons make "
                    "negative. State absorption beside total, or in the library"
                )
                return

    def terms(self, expand: Expansion) -> list[Term]:
        """There is at least one functional among them."""
        found = [
            (multiply(own, theta), part)
            for own, groups in self._request.weights.items()
            for theta, part in self._terms(groups, expand)
            if theta != ZERO
        ]
        if all(isinstance(part, float) for _, part in found):
            found += self._in_cells(
                ONE,
                np.zeros(self._space.groups),
                np.zeros(self._space.shape[2] * self._space.mesh.cell_count),
            )
        return found

    def _terms(self, groups: Floats, expand: Expansion) -> Iterator[Term]:
        request, mesh = self._request, self._space.mesh
        if request.kind == "point":
            yield from self._in_cells(ONE, groups, point_weights(mesh, request.at))
        elif request.kind == "current":
            yield from self._current(groups, expand)
        elif request.kind == "leakage" and request.side is not None:
            yield from self._at_side(request.side, ONE, 1.0, groups)
        elif request.kind in ("leakage", "escape"):
            for side in mesh.sides if request.side is None else [request.side]:
                yield from self._escape(side, groups, expand)
        else:
            yield from self._integral(groups, expand)

    def _in_cells(self, theta: Expression, groups: Floats, weights: Floats) -> Iterator[Term]:
        by_theta = {ONE: np.eye(1, 1 + self._space.beams)[0]}
        for index, beam in enumerate(self._space.geometry.beams, start=1):
            size, inverse = ex.coefficient(ex.divide(ONE, beam.cosine))
            by_theta.setdefault(inverse, np.zeros(1 + self._space.beams))[index] = size
        row = scipy.sparse.csr_matrix(weights.reshape(1, -1))
        return (
            (multiply(theta, own), InCells(kinds, groups, row)) for own, kinds in by_theta.items()
        )

    def _integral(self, groups: Floats, expand: Expansion) -> Iterator[Term]:
        volumes, discrete_problem = self._space.mesh.volumes[:, None], self._discrete_problem
        parts = [
            (multiply(term.theta, stretch), groups * factors, weights)
            for field, factors in self._weights
            for term in expand(field)
            for stretch, weights in discrete_problem.stretches.split(term.dg_coefficients * volumes)
        ]
        scale = ONE
        if self._request.kind == "mean":
            volume = ex.add(*(multiply(theta, number(x[:, 0].sum())) for theta, _, x in parts))
            if not discrete_problem.values([volume], discrete_problem.box.centre)[0] > 0:
                raise InputError(
                    f"output '{self.name}': its region is empty or lies under later ones, so it "
                    f"has no mean"
                )
            # A stretch that is common to all of the region cancels.
            scale = (
                ex.divide(ONE, volume) if len(parts) > 1 else number(1 / parts[0][2][:, 0].sum())
            )
            parts = parts if len(parts) > 1 else [(ONE, *parts[0][1:])]
        for theta, factors, weights in parts:
            size, theta = ex.coefficient(multiply(theta, scale))
            yield from self._in_cells(theta, factors, size * weights)

    def _chosen_faces(self, axis: int, line: int) -> Floats:
        """(faces, 1): 1 for those of a plane that the request's boxes cover, or for all."""
        mesh = self._space.mesh
        boxes = np.reshape(self._request.boxes, (-1, self._space.mesh.dimension, 2))
        chosen = np.full(mesh.face_shape(axis)[0], not len(boxes))
        for box in boxes:
            covered = np.ones(1, bool)
            for other, (lines, ends) in enumerate(zip(mesh.lines, box, strict=True)):
                low, high = places = np.interp(ends, lines, np.arange(len(lines)))
                if other == axis:
                    covered &= low - _ON_LINE <= line <= high + _ON_LINE
                    continue
                if np.abs(places - places.round()).max() > _ON_LINE:
                    raise InputError(
                        f"output '{self.name}': a box must end on mesh lines along the side or "
                        f"plane; add its ends to mesh.{AXES[other]}"
                    )
                centres = np.arange(len(lines) - 1) + 0.5
                covered = np.outer(covered, (low < centres) & (centres < high)).ravel()
            chosen |= covered
        if not chosen.any() and (self._request.side is not None or self._request.kind == "current"):
            raise InputError(f"output '{self.name}': its boxes do not touch its side or plane")
        return 1.0 * chosen[:, None]

    def _on_plane(
        self, side: Side, line: int, theta: Expression, directions: Any, groups: Floats
    ) -> Iterator[Term]:
        space, axis = self._space, side.axis
        factors, cells = directions * np.ones(len(space.all_directions)), space.mesh.layer(axis, 0)
        if (factors * space.all_speeds(side, True)).any():
            for stretch, faces in self._discrete_problem.stretches.split_faces(
                self._chosen_faces(axis, line), axis, cells
            ):
                yield multiply(theta, stretch), OnPlane(side, line, factors, groups, faces[:, 0])

    def _at_side(
        self, side: Side, theta: Expression, directions: Any, groups: Floats
    ) -> Iterator[Term]:
        return self._on_plane(
            side, side.is_high * self._space.mesh.shape[side.axis], theta, directions, groups
        )

    def _given(
        self,
        emitter: DiscreteSource,
        theta: Expression,
        rates: Floats,
        groups: Floats,
        expand: Expansion,
    ) -> Iterator[Term]:
        side, mesh = emitter.fixed_source.side or Side.LEFT, self._space.mesh
        chosen = self._chosen_faces(side.axis, side.is_high * mesh.shape[side.axis])
        for term in expand(emitter.field) if theta != ZERO else ():
            for stretch, traces in self._discrete_problem.stretches.split_faces(
                term.dg_coefficients * chosen, side.axis, mesh.side_cells(side)
            ):
                current = rates @ traces[..., 0] @ mesh.face_areas(side.axis)
                yield (
                    multiply(theta, term.theta, stretch),
                    float(current * (groups @ emitter.fixed_source.spectrum)),
                )

    def _escape(self, side: Side, groups: Floats, expand: Expansion) -> Iterator[Term]:
        for theta, shares in escapes(self._space, side).items():
            yield from self._at_side(side, theta, shares, groups)
        for emitter in self._discrete_problem.sources:
            if (beam := emitter.fixed_source.beam) is not None and beam.side == side:
                yield from self._given(
                    emitter, beam.turned_away, self._space.all_directions.weights, groups, expand
                )

    def _current(self, groups: Floats, expand: Expansion) -> Iterator[Term]:
        """At a side, what enters is the inflow and what is reflected."""
        (axis, line), space = self._request.plane, self._space
        for end, sign in {"+": [(1, 1.0)], "-": [(0, 1.0)], "net": [(1, 1.0), (0, -1.0)]}[
            self._request.sense
        ]:
            if 0 <= line - end < space.mesh.shape[axis]:
                yield from self._on_plane(Side.of(axis, end == 1), line, ONE, sign, groups)
                continue
            side = Side.of(axis, end == 0)
            for theta, part in reflections(space, side):
                yield from self._at_side(side, theta, sign * part.shares(space), groups)
            rates = sign * space.all_directions.weights * space.all_speeds(side, False)
            for emitter in (
                x for x in self._discrete_problem.sources if x.fixed_source.side == side
            ):
                yield from self._given(emitter, emitter.theta, rates, groups, expand)


class OutputSet:
    """The terms of several outputs. `offsets` has each output's part that is no functional."""

    def __init__(self, space: PhaseSpace, terms: Sequence[list[Term]]) -> None:
        rows = [
            (k, theta, x)
            for k, own in enumerate(terms)
            for theta, x in own
            if not isinstance(x, float)
        ]
        self.owners = np.array([row[0] for row in rows])
        self.thetas = [row[1] for row in rows]
        self.readout = Readout(space, [row[2] for row in rows])
        self.offsets = [
            ex.add(*(multiply(theta, number(x)) for theta, x in own if isinstance(x, float)))
            for own in terms
        ]


def rates(medium: Medium, rho: Floats) -> tuple[float, float]:
    """Of absorption, and of production by fission, for a (groups, cells, moments) scalar flux."""
    absorbed = produced = 0.0
    for section, transfer_matrix in medium.collisions:
        if transfer_matrix.net_absorption.any() or transfer_matrix.fission.any():
            by_group = section.times(rho)[..., 0] @ medium.space.mesh.volumes
            absorbed += float(transfer_matrix.net_absorption @ by_group)
            produced += float(transfer_matrix.fission @ by_group[medium.pairs.sources])
    return absorbed, produced
