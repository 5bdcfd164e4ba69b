"""Split angular fluxes into the zones of `reduction.protocol`.

A flux is its mean over directions, which only absorption acts on, plus the rest. Cells in which
every varying term has the same constant coefficient share a zone of each kind. A term whose
coefficient is not so simple has a column of its own wherever it acts.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rbrte_mpi.arrays import EPSILON, Floats, Integers
from rbrte_mpi.reduction.protocol import Zone
from rbrte_mpi.transport.medium import CrossSection
from rbrte_mpi.transport.medium_kernel import gathering
from rbrte_mpi.transport.phase_space import PhaseSpace

_MOST_VALUES = 4  # Of a coefficient that is told apart by zones.


@dataclass(frozen=True)
class _Part:
    cells: Integers
    is_mean: bool
    own_sections: list[CrossSection]  # On these cells.


def _coefficients(section: CrossSection) -> Floats:
    """The value in each cell, or infinity where the term needs a column of its own."""
    values, acts = section.means, (section.means != 0) | (section.block_of >= 0)
    distinct = np.unique(values)
    # Pieces of a cell add up to one value only to round-off.
    leaders = distinct[np.diff(distinct, prepend=-np.inf) > 8 * EPSILON * np.abs(distinct)]
    if len(section.blocks) or len(leaders) > _MOST_VALUES:
        return np.where(acts, np.inf, 0)
    return leaders[np.searchsorted(leaders, values, side="right") - 1]


class Zoning:
    def __init__(
        self, space: PhaseSpace, terms: int, varying: dict[int, tuple[str, CrossSection]]
    ) -> None:
        """`varying` has the kind and the coefficient of each term whose θ is not constant."""
        self._space, self._parts, self.zones = space, [], []
        for is_mean in (True, False):
            acting = [q for q, (kind, _) in varying.items() if kind == "absorption" or not is_mean]
            table = np.array(
                [np.zeros(space.mesh.cells), *(_coefficients(varying[q][1]) for q in acting)]
            )
            rows, labels = np.unique(table.T, axis=0, return_inverse=True)
            for label, values in enumerate(rows[:, 1:]):
                cells = np.flatnonzero(labels.ravel() == label)
                cells = cells[space.team.share(len(cells))] if is_mean else cells
                own = [q for q, value in zip(acting, values, strict=True) if value == np.inf]
                mix = np.zeros((terms, 1 + len(own)))
                mix[acting, 0], mix[own, 1 + np.arange(len(own))] = (
                    np.nan_to_num(values, posinf=0),
                    1,
                )
                self._parts.append(
                    _Part(cells, is_mean, [varying[q][1].restricted(cells) for q in own])
                )
                count = len(cells) * space.mesh.moments * (1 if is_mean else space.shape[0])
                self.zones.append(Zone(count, mix))

    def split(self, vector: Floats, columns: Sequence[Floats]) -> None:
        """As `Equation.split`. The terms are symmetric, so it serves the adjoint too."""
        space, flux = self._space, vector.reshape(self._space.shape)
        mean, gather = space.direction_sum(flux), gathering(space.mesh.moments)
        for part, (first, *others) in zip(self._parts, columns, strict=True):
            values = first.reshape(
                1 if part.is_mean else len(flux), len(part.cells), space.mesh.moments
            )
            if part.is_mean:
                values[0] = mean[part.cells]
            else:
                gather(part.cells, flux, space.root_weights, mean, values)
            for column, section in zip(others, part.own_sections, strict=False):
                column[:] = section.times(values).ravel()
