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
from rbrte_mpi.transport.flux_sums import FluxSums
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

    Nothing here is collective.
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

    def on_part(self, part: PhaseSpace) -> "Medium":
        """The same for a sweep of the directions of `part`, in the sense that those have."""
        return replace(self, space=part.on_mesh_of(self.space))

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
    def _totals_on_sites(self) -> list[CrossSection]:
        """The total on all sites: of the diffuse directions, and then of each beam."""
        groups = range(self.space.groups)
        columns = [DIFFUSE, *range(FIRST_BEAM, FIRST_BEAM + self.space.beams)]
        return [CrossSection.chain([self.total(g, column) for g in groups]) for column in columns]

    def collide(
        self,
        part: PhaseSpace,
        flux: Floats,
        sums: FluxSums,
        source: Floats | None = None,
        out: Floats | None = None,
    ) -> Floats:
        """Σ σ C f, less an isotropic `source` of (sites, basis), in the directions of `part`.

        `flux` is f in those directions, in any shape, and `sums` are those of the whole f. The
        result is scaled like it, and has the shape `part.shape`. It is written to any `out`.
        """
        angular_moments = sums.angular_moments(part)
        result = np.empty(part.shape) if out is None else out
        self._set_losses(
            result,
            flux.reshape(part.shape),
            int(np.count_nonzero(part.is_diffuse)),
            part.discrete_to_moment[MEAN, part.rows],
            angular_moments,
        )
        if self._net_source.is_zero and source is None:
            return result
        gains = self._gains(angular_moments)
        if source is not None:
            gains[..., MEAN] += source * part.root_volumes
        part.add_projection(result, -part.discrete_to_moment, gains)
        return result

    def collide_coordinates(self, sums: FluxSums) -> Floats:
        """The `FluxSums.coordinates` of Σ σ C f. They follow from those of f alone."""
        space = self.space
        angular_moments = sums.angular_moments(space)
        triangle = space.moment_basis.r
        by_function = np.ascontiguousarray(np.moveaxis(sums.coordinates, -1, 0))
        losses = np.empty(by_function.shape)
        mean_in_function = triangle[:, MEAN].copy()
        self._set_losses(losses, by_function, len(space.orders), mean_in_function, angular_moments)
        gains = self._gains(angular_moments)
        if not space.has_orthonormal_moments:
            gains = gains @ triangle.T
        return np.moveaxis(losses, 0, -1) - gains

    def _set_losses(
        self,
        result: Floats,
        rows: Floats,
        diffuse_count: int,
        mean_in_row: Floats,
        angular_moments: Floats,
    ) -> None:
        """σ_t (f − ρ), for (rows, sites, basis) of f. Any rows after the diffuse ones are beams."""
        mean = np.ascontiguousarray(angular_moments[..., MEAN])
        of_diffuse, *of_beams = self._totals_on_sites
        diffuse = slice(diffuse_count)
        of_diffuse.times_deviation(rows[diffuse], mean_in_row[diffuse], mean, result[diffuse])
        for beam, row in enumerate(range(diffuse_count, len(rows))):
            own = slice(row, row + 1)
            of_beams[beam].times_deviation(rows[own], mean_in_row[own], mean, result[own])

    def _gains(self, angular_moments: Floats) -> Floats:
        """The scattering source less σ_t ρ, shaped like the (sites, basis, angular moments)."""
        gains = np.zeros(angular_moments.shape)
        by_group = (self.space.groups, -1, *angular_moments.shape[1:])
        self._net_source.add(angular_moments.reshape(by_group), gains.reshape(by_group))
        return gains
