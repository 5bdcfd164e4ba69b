"""All collisions and reflections at one parameter point, and the right-hand side of a solve."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.sides import Side
from rbrte_mpi.transport.cross_section import CrossSection
from rbrte_mpi.transport.medium_kernel import transferring
from rbrte_mpi.transport.phase_space import PhaseSpace
from rbrte_mpi.transport.reflection import Reflection
from rbrte_mpi.transport.transfer_matrix import GroupPairs, TransferMatrix

Collision = tuple[CrossSection, TransferMatrix]


class ScatteringSource:
    """Adds what the channels of some groups give to those of others, on some cells."""

    def __init__(
        self,
        medium: "Medium",
        targets: slice,
        sources: slice,
        tables: Callable[[TransferMatrix], tuple[Floats, Floats]],
    ) -> None:
        chosen, to, origin = medium.pairs.between(targets, sources, medium.space.is_reversed)
        self._is_transposed, self._parts = medium.space.is_reversed, []
        for section, transfer_matrix in medium.collisions:
            transfer, from_beams = (table[chosen] for table in tables(transfer_matrix))
            if (used := transfer.any(axis=1) | from_beams.any(axis=(1, 2))).any() and len(
                section.support
            ):
                fields = section.support, section.means, section.block_of, section.blocks
                self._parts.append(
                    (*fields, to[used], origin[used], transfer[used], from_beams[used])
                )

    def __bool__(self) -> bool:
        return bool(self._parts)

    def add(self, angular_moments: Floats, result: Floats) -> None:
        """Both are (groups, cells, moments, channels), and `result` is contiguous."""
        for part in self._parts:
            transferring(angular_moments.shape[2], angular_moments.shape[3] == 1)(
                *part,
                self._is_transposed,
                *(x.reshape(len(x), -1) for x in (angular_moments, result)),
            )


def whole(transfer_matrix: TransferMatrix) -> tuple[Floats, Floats]:
    return transfer_matrix.transfer, transfer_matrix.from_beams


def gains_only(pairs: GroupPairs, transfer_matrix: TransferMatrix) -> tuple[Floats, Floats]:
    """Without the total taken off."""
    transfer = transfer_matrix.transfer.copy()
    transfer[pairs.own, 0] += transfer_matrix.total[:, 0]
    return transfer, transfer_matrix.from_beams


def means_only(transfer_matrix: TransferMatrix) -> tuple[Floats, Floats]:
    return transfer_matrix.transfer[:, :1], transfer_matrix.from_beams[:, :0, :1]


def fission_only(transfer_matrix: TransferMatrix) -> tuple[Floats, Floats]:
    return transfer_matrix.fission[:, None], transfer_matrix.from_beams[:, :0, :1]


@dataclass(frozen=True, eq=False)
class Medium:
    """On a reversed `space` it acts as its transpose."""

    space: PhaseSpace
    pairs: GroupPairs
    collisions: Sequence[Collision]
    reflections: Mapping[Side, Reflection] = field(default_factory=dict)

    @classmethod
    def sum(
        cls,
        space: PhaseSpace,
        pairs: GroupPairs,
        collisions: Iterable[tuple[float, CrossSection, TransferMatrix]],
        reflections: Iterable[tuple[float, Side, Reflection]] = (),
    ) -> "Medium":
        """Each entry starts with its factor. Sections with the same coupling become one."""
        by_coupling: dict[TransferMatrix, list[tuple[float, CrossSection]]] = defaultdict(list)
        by_side: dict[Side, list[tuple[float, Reflection]]] = defaultdict(list)
        for factor, section, transfer_matrix in collisions:
            by_coupling[transfer_matrix].append((factor, section))
        for factor, side, reflection in reflections:
            by_side[side].append((factor, reflection))
        merged = [
            (CrossSection.sum(space.mesh, x), transfer_matrix)
            for transfer_matrix, x in by_coupling.items()
        ]
        return cls(space, pairs, merged, {side: Reflection.sum(x) for side, x in by_side.items()})

    @cached_property
    def transposed(self) -> "Medium":
        return replace(self, space=self.space.reversed())

    @property
    def all_groups(self) -> slice:
        return slice(0, self.space.groups)

    @cached_property
    def on_own_cells(self) -> "Medium":
        """For a `ScatteringSource` on this rank's cells."""
        if self.space.communicator.size == 1:
            return self
        own = [(section.restricted(self.space.own_cells), x) for section, x in self.collisions]
        return replace(self, collisions=own)

    def section(self, entry: Callable[[TransferMatrix], Any]) -> CrossSection:
        """The field of one entry of the couplings."""
        return CrossSection.sum(
            self.space.mesh, ((entry(x), section) for section, x in self.collisions)
        )

    @cached_property
    def _totals(self) -> dict[tuple[int, int], CrossSection]:
        return {}

    def total(self, group: int, column: int = 0) -> CrossSection:
        """Column 0 is for the diffuse directions, and 1 + b for beam b."""
        if (group, column) not in self._totals:
            self._totals[group, column] = self.section(lambda x: x.total[group, column])
        return self._totals[group, column]

    def transport(self, group: int) -> CrossSection:
        """The total less the scattering within the group times its mean cosine."""
        if not self.space.geometry.order:
            return self.total(group)
        return self.section(lambda x: x.total[group, 0] - x.transfer[self.pairs.own[group], 1])

    def removal(self, group: int) -> CrossSection:
        """What takes particles out of a group, less the fission within it."""
        return self.section(lambda x: -x.transfer[self.pairs.own[group], 0])

    def albedo(self, side: Side) -> float:
        return self.reflections[side].albedo(self.space, side) if side in self.reflections else 0.0

    @property
    def is_closed(self) -> bool:
        return all(self.albedo(side) >= 1 for side in self.space.mesh.sides)

    @cached_property
    def _collision_parts(self) -> tuple[ScatteringSource, list[tuple[slice, CrossSection]]]:
        space, parts = self.space, []
        count = np.count_nonzero(space.is_diffuse)
        for column in range(1 + space.shape[0] - count):
            rows = slice(count + column - 1, count + column) if column else slice(count)
            parts.append(
                (rows, CrossSection.chain([self.total(g, column) for g in range(space.groups)]))
            )
        return ScatteringSource(self, self.all_groups, self.all_groups, whole), parts

    def collide(self, vector: Floats, source: Floats | None = None) -> Floats:
        """The loss by collisions, less an isotropic (sites, moments) source. Collective."""
        space, (transfer, totals) = self.space, self._collision_parts
        flux, result = vector.reshape(space.shape), np.empty(space.shape)
        angular_moments = space.project(space.discrete_to_moment, flux)
        mean, shares = (
            np.ascontiguousarray(angular_moments[..., 0]),
            space.discrete_to_moment[0, space.rows],
        )
        for rows, total in totals:
            total.times_deviation(flux[rows], shares[rows], mean, result[rows])
        gains, shape = (
            np.zeros_like(angular_moments),
            (space.groups, -1, *angular_moments.shape[1:]),
        )
        transfer.add(angular_moments.reshape(shape), gains.reshape(shape))
        if source is not None:
            gains[..., 0] += source * space.root_volumes
        if transfer or source is not None:
            space.add_projection(result, -space.discrete_to_moment, gains)
        return result


@dataclass(frozen=True)
class Load:
    """A right-hand side: an isotropic source, inflow traces by side, and an angular source."""

    source: Floats | None = None  # (sites, moments)
    inflows: dict[Side, Floats] = field(default_factory=dict)
    angular: Floats | None = None  # Scaled like an angular flux.

    @classmethod
    def sum(cls, terms: Iterable[tuple[float, "Load"]]) -> "Load":
        """Of sources and inflows."""
        source: Any = None
        inflows: dict[Side, Any] = defaultdict(float)
        for factor, load in terms:
            if load.source is not None:
                source = factor * load.source + (0 if source is None else source)
            for side, traces in load.inflows.items():
                inflows[side] += factor * traces
        return cls(source, dict(inflows))

    def vector(self, space: PhaseSpace) -> Floats:
        """b in A f = b."""
        vector = np.zeros(space.shape) if self.source is None else space.isotropic(self.source)
        for side, traces in self.inflows.items():
            space.add_inflow(vector, traces, side)
        return vector if self.angular is None else vector + self.angular

    def gains(
        self, space: PhaseSpace, magnitude: Callable[[Floats], Floats] = np.positive
    ) -> Floats:
        """What the source and the inflow add to each group, (2, groups). Collective."""
        gains = np.zeros((2, space.groups))
        if self.source is not None:
            gains[0] = magnitude(self.source[:, 0]).reshape(space.groups, -1) @ space.mesh.volumes
        for side, traces in self.inflows.items():
            gains[1] += space.flow(magnitude(traces), side, False)
        return gains
