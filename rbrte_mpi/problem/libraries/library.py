"""A library's materials as the readers of all formats give them, and as problems store them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import InputError
from rbrte_mpi.problem.libraries.fission import Fission
from rbrte_mpi.problem.libraries.scatter_formats import ScatterFormat, legendre_moments
from rbrte_mpi.problem.schema import MOST_GROUPS

# The most numbers in one material's scattering, which is held as a dense array: 400 MB.
MOST_ENTRIES = 5e7
# The key of `Entry.temperatures` for a file that names none.
UNKNOWN_TEMPERATURE = 0.0

# A difference below this share of the total is round-off: a few units in the last place.
_ROUND_OFF = 1e-15
# A transfer may be negative by this share of the total, as processing codes leave such traces.
_NEGLIGIBLE_TRANSFER = 1e-9
# The key under which each format is stored. They differ, so that a program which knows only
# moments cannot take a histogram for them.
_SCATTERING_KEYS = {
    ScatterFormat.LEGENDRE: "scattering",
    ScatterFormat.HISTOGRAM: "histogram",
    ScatterFormat.TABULAR: "tabular",
}


@dataclass(frozen=True, eq=False)
class CrossSections:
    """One material at one temperature."""

    total: Floats  # (groups,)
    scattering: Floats  # (numbers, from, to), with the multiplicity of (n,xn) in it.
    fission: Fission
    own_absorption: Floats | None = None  # (groups,), if the library states it.
    scatter_format: ScatterFormat = ScatterFormat.LEGENDRE

    @property
    def production(self) -> Floats:
        """(from, to): ν σ_f χ."""
        return self.fission.production

    def moments(self, count: int) -> Floats:
        """(count, from, to): the first Legendre moments of the scattering."""
        return legendre_moments(self.scattering, self.scatter_format, count)

    @cached_property
    def net_absorption(self) -> Floats:
        """The total less all scattering out of each group. (n,2n) can make it negative."""
        net = self.total - self.moments(1)[0].sum(axis=1)
        net[np.abs(net) <= _ROUND_OFF * self.total] = 0
        return net

    @property
    def absorption(self) -> Floats:
        """What outputs report: the library's own, or else the net absorption."""
        return self.net_absorption if self.own_absorption is None else self.own_absorption

    @cached_property
    def order(self) -> int:
        """The order of the last Legendre moment that the scattering has.

        The moments of a histogram or a table never end, unless it is flat. The directions then set
        the problem's order, and the only limit here is that the moments fit in memory.
        """
        if self.scatter_format is ScatterFormat.LEGENDRE:
            return int(np.flatnonzero(self.scattering.any(axis=(1, 2))).max(initial=0))
        if (self.scattering == self.scattering[0]).all():
            return 0
        return int(MOST_ENTRIES // len(self.total) ** 2)

    def to_dict(self) -> dict[str, Any]:
        """As plain lists, for `library_data`.

        The key "absorption" is always there, and is empty if the library states none. Problems
        that were stored without that key took absorption as the total less all scattering.
        """
        stored = {
            "total": self.total.tolist(),
            _SCATTERING_KEYS[self.scatter_format]: _sparse_rows(self.scattering),
            "production": _sparse_rows(self.production[None]),
            "absorption": [] if self.own_absorption is None else self.own_absorption.tolist(),
        }
        if self.fission.without_spectrum.any():
            stored["nu_fission_without_chi"] = self.fission.without_spectrum.tolist()
        return stored

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "CrossSections":
        """The inverse of `to_dict`. Damaged data raise one of Python's own errors."""
        total = np.array(stored["total"], float).reshape(-1)
        groups = len(total)
        if not 0 < groups <= MOST_GROUPS or not np.isfinite(total).all():
            raise ValueError("the totals cannot be used")

        scatter_format = ScatterFormat.LEGENDRE
        for candidate, key in _SCATTERING_KEYS.items():
            if key in stored:
                scatter_format = candidate
        scattering = _dense_matrices(stored[_SCATTERING_KEYS[scatter_format]], groups)
        if not scattering.any():
            scatter_format = ScatterFormat.LEGENDRE  # No row is left to tell the table's length.
        if scatter_format is ScatterFormat.TABULAR and len(scattering) < 2:
            raise ValueError("a table of scattering has only one point")

        fission = Fission.of_matrix(_dense_matrices(stored["production"], groups)[0])
        without_spectrum = _optional_vector(stored, "nu_fission_without_chi", groups)
        if without_spectrum is not None:
            fission = Fission(fission.production, without_spectrum)
        absorption = _optional_vector(stored, "absorption", groups)
        return cls(total, scattering, fission, absorption, scatter_format)


def _sparse_rows(matrices: Floats) -> list[list[float]]:
    """A row [from, to, *numbers] for each pair of groups of (numbers, from, to) that has any."""
    sources, targets = np.nonzero(matrices.any(axis=0))
    return np.column_stack([sources, targets, matrices[:, sources, targets].T]).tolist()


def _dense_matrices(rows: Any, groups: int) -> Floats:
    """The inverse of `_sparse_rows`."""
    if not rows:
        return np.zeros((1, groups, groups))
    table = np.array(rows, float)
    if not np.isfinite(table).all() or table.shape[1] < 3:
        raise ValueError("a row cannot be used")
    sources, targets = table[:, :2].T.astype(int)
    numbers = table[:, 2:].T
    matrices = np.zeros((len(numbers), groups, groups))
    matrices[:, sources, targets] = numbers
    return matrices


def _optional_vector(stored: Mapping[str, Any], key: str, groups: int) -> Floats | None:
    if not stored.get(key):
        return None
    vector = np.array(stored[key], float)
    if vector.shape != (groups,) or not np.isfinite(vector).all():
        raise ValueError(f"{key} cannot be used")
    return vector


@dataclass(frozen=True)
class Entry:
    """A material in a library, at each of its temperatures.

    A material that cannot be read has only a `fault`. That message is raised if a problem uses the
    material, so one bad material does not spoil the others in its file.
    """

    temperatures: dict[float, CrossSections] = field(default_factory=dict)  # By kelvin, rising.
    is_nuclide: bool = False  # If so, its data are in barns.
    edges: Floats | None = None  # (groups + 1,) energies, rising, in the file's unit.
    fault: str = ""

    def __post_init__(self) -> None:
        for cross_sections in self.temperatures.values():
            groups = len(cross_sections.total)
            if self.edges is not None and len(self.edges) != groups + 1:
                raise InputError(
                    f"its group structure has {len(self.edges)} edge(s) for {groups} group(s)"
                )
            _refuse_negative_transfers(cross_sections)

    def describe(self) -> dict[str, Any]:
        """What `rbrte check` lists. `order` counts the bins of a histogram, or a table's points."""
        if self.fault:
            return {"unusable": self.fault}
        coldest = next(iter(self.temperatures.values()))
        description = {
            "groups": len(coldest.total),
            "order": len(coldest.scattering) - 1,
            "fissile": bool(coldest.production.any() or coldest.fission.without_spectrum.any()),
            "edges": None if self.edges is None else self.edges[::-1].tolist(),
            "temperatures": [
                kelvin for kelvin in self.temperatures if kelvin != UNKNOWN_TEMPERATURE
            ],
        }
        if coldest.scatter_format is not ScatterFormat.LEGENDRE:
            description["order"] = len(coldest.scattering)
            description["scatter_format"] = coldest.scatter_format.value
        return description


def _refuse_negative_transfers(cross_sections: CrossSections) -> None:
    """Only the scattering within a group may be negative, as a transport correction makes it."""
    transfers = cross_sections.moments(1)[0]
    is_negative = transfers < -_NEGLIGIBLE_TRANSFER * cross_sections.total[:, None]
    np.fill_diagonal(is_negative, False)
    if is_negative.any():
        source, target = np.argwhere(is_negative)[0]
        raise InputError(
            f"its scattering matrix is negative ({transfers[source, target]:g}) from "
            f"group {source + 1} to {target + 1}, counted from 1"
        )
