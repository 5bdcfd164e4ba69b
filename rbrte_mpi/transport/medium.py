"""All of the transport operator at one parameter point, but for the streaming.

That is the collisions Σ σ(x) C, and what each side reflects. The solvers take from a `Medium` the
cross sections that they need: the total for a sweep, and the transport and removal cross sections
for the diffusion correction.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.sides import Side
from rbrte_mpi.transport.cross_section import CrossSection
from rbrte_mpi.transport.group_pairs import GroupPairs
from rbrte_mpi.transport.phase_space import PhaseSpace
from rbrte_mpi.transport.reflection import Reflection
from rbrte_mpi.transport.scattering_source import Collision, ScatteringSource, Transfers
from rbrte_mpi.transport.transfer_matrix import (
    DIFFUSE,
    FIRST_BEAM,
    FIRST_CURRENT,
    MEAN,
    TransferMatrix,
)


@dataclass(frozen=True, eq=False)
class Medium:
    """Collisions and reflections. On a reversed `space` it acts as its transpose.

    Only `collide` is collective.
    """

    space: PhaseSpace
    pairs: GroupPairs
    collisions: Sequence[Collision]
    reflections: Mapping[Side, Reflection] = field(default_factory=dict)  # Vacuum sides have none.

    @classmethod
    def sum(
        cls,
        space: PhaseSpace,
        pairs: GroupPairs,
        collisions: Iterable[tuple[float, CrossSection, TransferMatrix]],
        reflections: Iterable[tuple[float, Side, Reflection]] = (),
    ) -> "Medium":
        """A linear combination, in which each entry starts with its factor.

        Sections with the same transfer matrix become one, and so do the reflections of a side.
        """
        by_matrix: dict[TransferMatrix, list[tuple[float, CrossSection]]] = defaultdict(list)
        for factor, section, matrix in collisions:
            by_matrix[matrix].append((factor, section))
        by_side: dict[Side, list[tuple[float, Reflection]]] = defaultdict(list)
        for factor, side, reflection in reflections:
            by_side[side].append((factor, reflection))
        return cls(
            space,
            pairs,
            [(CrossSection.sum(space.mesh, terms), matrix) for matrix, terms in by_matrix.items()],
            {side: Reflection.sum(terms) for side, terms in by_side.items()},
        )

    @cached_property
    def transposed(self) -> "Medium":
        """The medium of the adjoint problem."""
        return replace(self, space=self.space.reversed())

    @cached_property
    def on_own_cells(self) -> "Medium":
        """The same on this rank's share of the cells. It is good for `scattering_source` alone."""
        if self.space.communicator.size == 1:
            return self
        cells = self.space.own_cells
        collisions = [(section.restricted(cells), matrix) for section, matrix in self.collisions]
        return replace(self, collisions=collisions)

    @property
    def all_groups(self) -> slice:
        return slice(0, self.space.groups)

    def scattering_source(
        self, targets: slice, sources: slice, part: Transfers = Transfers.NET
    ) -> ScatteringSource:
        """What these source groups give to these target groups."""
        is_transposed = self.space.is_reversed
        return ScatteringSource(self.collisions, self.pairs, targets, sources, part, is_transposed)

    def _section(self, entry: Callable[[TransferMatrix], float]) -> CrossSection:
        """Σ σ(x) entry(C), over the collisions."""
        terms = ((entry(matrix), section) for section, matrix in self.collisions)
        return CrossSection.sum(self.space.mesh, terms)

    @cached_property
    def _known_totals(self) -> dict[tuple[int, int], CrossSection]:
        return {}

    def total(self, group: int, column: int = DIFFUSE) -> CrossSection:
        """σ_t of a group, less δ-M's forward peak. Beam b has the column FIRST_BEAM + b."""
        if (group, column) not in self._known_totals:
            section = self._section(lambda matrix: matrix.total[group, column])
            self._known_totals[group, column] = section
        return self._known_totals[group, column]

    def transport(self, group: int) -> CrossSection:
        """σ_tr: the total less the scattering within the group times its mean cosine."""
        if self.space.geometry.order == 0:
            return self.total(group)
        own_pair = self.pairs.own[group]
        return self._section(
            lambda matrix: matrix.total[group, DIFFUSE] - matrix.transfer[own_pair, FIRST_CURRENT]
        )

    def removal(self, group: int) -> CrossSection:
        """σ_r: what takes particles out of a group, less the fission within it."""
        own_pair = self.pairs.own[group]
        return self._section(lambda matrix: -matrix.transfer[own_pair, MEAN])

    def albedo(self, side: Side) -> float:
        """The share of an isotropic flux that a side sends back."""
        if side not in self.reflections:
            return 0.0
        return self.reflections[side].albedo(self.space, side)

    @property
    def is_closed(self) -> bool:
        """Whether every side sends back all that reaches it."""
        return all(self.albedo(side) >= 1 for side in self.space.mesh.sides)

    @property
    def has_negative_absorption(self) -> bool:
        """Whether some scattering yields more particles than it takes, as (n,2n) can."""
        return any(matrix.net_absorption.min() < 0 for _, matrix in self.collisions)

    @cached_property
    def _net_source(self) -> ScatteringSource:
        return self.scattering_source(self.all_groups, self.all_groups)

    @cached_property
    def _totals_by_rows(self) -> list[tuple[slice, CrossSection]]:
        """The total on all sites: of this rank's diffuse directions, and of each of its beams."""
        space = self.space

        def on_sites(column: int) -> CrossSection:
            return CrossSection.chain([self.total(g, column) for g in range(space.groups)])

        diffuse_count = np.count_nonzero(space.is_diffuse)
        totals = [(slice(diffuse_count), on_sites(DIFFUSE))]
        # A rank has either all of the beams or none, as its last rows.
        for beam, row in enumerate(range(diffuse_count, space.shape[0])):
            totals.append((slice(row, row + 1), on_sites(FIRST_BEAM + beam)))
        return totals

    def collide(self, vector: Floats, source: Floats | None = None) -> Floats:
        """Σ σ C f, less an isotropic `source` of (sites, basis). Collective.

        `vector` is this rank's part of an angular flux f, in any shape. The result is scaled
        like it, and has the shape `space.shape`.
        """
        space = self.space
        flux = vector.reshape(space.shape)
        angular_moments = space.project(space.discrete_to_moment, flux)

        result = np.empty(space.shape)
        mean = np.ascontiguousarray(angular_moments[..., MEAN])
        mean_in_direction = space.discrete_to_moment[MEAN, space.rows]
        for rows, total in self._totals_by_rows:
            total.times_deviation(flux[rows], mean_in_direction[rows], mean, result[rows])

        if self._net_source.is_zero and source is None:
            return result
        gains = np.zeros_like(angular_moments)
        by_group = (space.groups, -1, *angular_moments.shape[1:])
        self._net_source.add(angular_moments.reshape(by_group), gains.reshape(by_group))
        if source is not None:
            gains[..., MEAN] += source * space.root_volumes
        space.add_projection(result, -space.discrete_to_moment, gains)
        return result
