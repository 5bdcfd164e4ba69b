"""Outputs that count particles crossing a side or a plane of the mesh.

In upwind DG, what crosses a face is the trace of the cell that it leaves. So each current is a sum
of ω |v · n| f over the directions that leave a layer of cells, and the currents agree with the
balance of every cell. What enters through a side has no such cell. It is the reflected share of
what leaves there, and the inflow or beam, which is a number that does not depend on the flux.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rbrte_mpi.arrays import AXES, Floats
from rbrte_mpi.errors import InputError
from rbrte_mpi.problem.expressions.tree import ONE, ZERO, Expression, multiply
from rbrte_mpi.problem.outputs import line_at
from rbrte_mpi.sides import Side
from rbrte_mpi.transport.discrete_problem import DiscreteSource, Expansion
from rbrte_mpi.transport.functionals import OnPlane
from rbrte_mpi.transport.quantity import Quantity, Term
from rbrte_mpi.transport.reflection import escapes, reflections


class _SurfaceQuantity(Quantity):
    """The terms from which all currents are built."""

    @property
    def _has_one_plane(self) -> bool:
        """If not, it sums over all sides, and its boxes need not touch each of them."""
        return self.request.side is not None

    def _line_of(self, side: Side) -> int:
        return self.space.mesh.shape[side.axis] if side.is_high else 0

    def _leaving(
        self,
        exit_side: Side,
        line: int,
        theta: Expression,
        shares: Floats | float,
        group_weights: Floats,
    ) -> Iterator[Term]:
        """θ times the current that leaves cells by their `exit_side`, through a mesh line.

        Each direction counts with its share. There is a term for each set of faces that stretch
        alike.
        """
        space = self.space
        axis = exit_side.axis
        by_direction = shares * np.ones(len(space.all_directions))
        if not (by_direction * space.all_speeds(exit_side, True)).any():
            return
        chosen = self._chosen_faces(axis, line)
        cells = space.mesh.layer(axis, 0)  # The faces of every layer stretch in the same way.
        for stretch, faces in self.discrete_problem.stretches.split_faces(chosen, axis, cells):
            functional = OnPlane(exit_side, line, by_direction, group_weights, faces[:, 0])
            yield Term(multiply(theta, stretch), functional)

    def _reaching(
        self, side: Side, theta: Expression, shares: Floats | float, group_weights: Floats
    ) -> Iterator[Term]:
        """The same for what reaches a side of the domain from within."""
        return self._leaving(side, self._line_of(side), theta, shares, group_weights)

    def _fixed_current(
        self,
        source: DiscreteSource,
        side: Side,
        theta: Expression,
        rates: Floats,
        group_weights: Floats,
        expand: Expansion,
    ) -> Iterator[Term]:
        """θ times the integral of an inflow or a beam over its side, with a rate per direction."""
        mesh = self.space.mesh
        chosen = self._chosen_faces(side.axis, self._line_of(side))
        if theta == ZERO:
            return
        stretches = self.discrete_problem.stretches
        cells = mesh.side_cells(side)
        over_groups = group_weights @ source.fixed_source.spectrum
        for term in expand(source.field):
            on_chosen = term.dg_coefficients * chosen
            for stretch, traces in stretches.split_faces(on_chosen, side.axis, cells):
                means = traces[..., 0]  # (directions, faces)
                current = rates @ means @ mesh.face_areas(side.axis)
                yield Term(multiply(theta, term.theta, stretch), float(current * over_groups))

    def _chosen_faces(self, axis: int, line: int) -> Floats:
        """(faces, 1): 1 for the faces of a plane that the request's boxes cover, and else 0.

        Without boxes all faces are chosen.
        """
        face_count, _ = self.space.mesh.face_shape(axis)
        is_chosen = np.full(face_count, not self.request.boxes)
        for box in self.request.boxes:
            is_chosen |= self._faces_in_box(box, axis, line)
        if self._has_one_plane and not is_chosen.any():
            raise InputError(f"{self.label}: its boxes do not touch its side or plane")
        return is_chosen.astype(float)[:, None]

    def _faces_in_box(self, box: list[float], axis: int, line: int) -> np.ndarray:
        """Whether a box covers each face of a plane. It must cover a face wholly or not at all."""
        is_covered = np.ones(1, bool)
        ends_by_axis = np.reshape(box, (-1, 2))
        for box_axis, lines in enumerate(self.space.mesh.lines):
            start, end = ends_by_axis[box_axis]
            low, high = line_at(lines, start), line_at(lines, end)
            if box_axis == axis:
                is_covered &= line in (low, high) or start < lines[line] < end
                continue
            if low is None or high is None:
                raise InputError(
                    f"{self.label}: a box must end on mesh lines along the side or "
                    f"plane; add its ends to mesh.{AXES[box_axis]}"
                )
            centres = np.arange(len(lines) - 1) + 0.5
            is_covered = np.outer(is_covered, (low < centres) & (centres < high)).ravel()
        return is_covered


class Escape(_SurfaceQuantity):
    """What leaves for good, by one side or by all.

    That is the share of the outgoing current that a side does not send back, and the part of a
    beam that its surface turns away before it enters.
    """

    def terms(self, group_weights: Floats, expand: Expansion) -> Iterator[Term]:
        sides = self.space.mesh.sides if self.request.side is None else [self.request.side]
        for side in sides:
            for theta, shares in escapes(self.space, side).items():
                yield from self._reaching(side, theta, shares, group_weights)
            for source in self.discrete_problem.sources:
                beam = source.fixed_source.beam
                if beam is not None and beam.side == side:
                    # A beam's field is a current already, so it needs no speed.
                    rates = self.space.all_directions.weights
                    yield from self._fixed_current(
                        source, side, beam.turned_away, rates, group_weights, expand
                    )


class Leakage(Escape):
    """All that reaches one side from within, reflected or not. With no side, all that escapes."""

    def terms(self, group_weights: Floats, expand: Expansion) -> Iterator[Term]:
        if self.request.side is None:
            return super().terms(group_weights, expand)
        return self._reaching(self.request.side, ONE, 1.0, group_weights)


class _PartialCurrent(NamedTuple):
    """The particles that cross a plane one way, and the sign that they count with."""

    is_forward: bool  # Whether they move up the axis.
    sign: float


_PARTIAL_CURRENTS_OF_SENSE = {
    "+": [_PartialCurrent(is_forward=True, sign=1.0)],
    "-": [_PartialCurrent(is_forward=False, sign=1.0)],
    "net": [
        _PartialCurrent(is_forward=True, sign=1.0),
        _PartialCurrent(is_forward=False, sign=-1.0),
    ],
}


class Current(_SurfaceQuantity):
    """A partial or the net current through a mesh line or plane, which may be a side."""

    @property
    def _has_one_plane(self) -> bool:
        return True

    def terms(self, group_weights: Floats, expand: Expansion) -> Iterator[Term]:
        axis, line = self.request.plane
        for is_forward, sign in _PARTIAL_CURRENTS_OF_SENSE[self.request.sense]:
            exit_side = Side.of(axis, is_forward)
            upwind_layer = line - 1 if is_forward else line
            if 0 <= upwind_layer < self.space.mesh.shape[axis]:
                yield from self._leaving(exit_side, line, ONE, sign, group_weights)
            else:
                yield from self._entering(exit_side.opposite, sign, group_weights, expand)

    def _entering(
        self, side: Side, sign: float, group_weights: Floats, expand: Expansion
    ) -> Iterator[Term]:
        """What comes in through a side: its reflection, its inflow and its beam."""
        space = self.space
        for theta, reflection in reflections(space, side):
            yield from self._reaching(side, theta, sign * reflection.shares(space), group_weights)
        incoming_speeds = space.all_speeds(side, False)
        rates = sign * space.all_directions.weights * incoming_speeds
        for source in self.discrete_problem.sources:
            if source.fixed_source.side == side:
                yield from self._fixed_current(
                    source, side, source.theta, rates, group_weights, expand
                )
