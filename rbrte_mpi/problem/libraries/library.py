"""What each reader fills. Groups count from 0 here, the fastest first."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import InputError
from rbrte_mpi.problem.schema import MOST_GROUPS


@dataclass(frozen=True)
class CrossSections:
    """One material at one temperature."""

    total: Floats  # (groups,)
    scattering: Floats  # (moments, from, to), without the factor 2l + 1.
    production: Floats  # (from, to): ν σ_f χ

    def to_dict(self) -> dict[str, Any]:
        """Each matrix as rows of from, to and the values."""

        def rows(matrices: Floats) -> list[list[float]]:
            pairs = np.nonzero(matrices.any(axis=0))
            return np.column_stack([*pairs, matrices[:, *pairs].T]).tolist()

        return {
            "total": self.total.tolist(),
            "scattering": rows(self.scattering),
            "production": rows(self.production[None]),
        }

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "CrossSections":
        total = np.array(data["total"], float).reshape(-1)
        if not 0 < len(total) <= MOST_GROUPS or not np.isfinite(total).all():
            raise ValueError("the totals cannot be used")

        def matrices(rows: Any) -> Floats:
            table = np.array(rows or [[0, 0, 0]], float)
            if not np.isfinite(table).all() or table.shape[1] < 3:
                raise ValueError("a row cannot be used")
            result = np.zeros((table.shape[1] - 2, len(total), len(total)))
            result[:, *table[:, :2].T.astype(int)] = table[:, 2:].T
            return result

        return cls(total, matrices(data["scattering"]), matrices(data["production"])[0])


@dataclass(frozen=True)
class Entry:
    """A material in a library. A `fault` is raised only if a problem uses it."""

    temperatures: dict[float, CrossSections] = field(default_factory=dict)  # Kelvin; 0 if unknown.
    is_nuclide: bool = False  # Its data are in barns.
    edges: Floats | None = None  # Of the groups, rising.
    fault: str = ""

    def __post_init__(self) -> None:
        for tables in self.temperatures.values():
            groups, transfers = len(tables.total), tables.scattering[0]
            if self.edges is not None and np.size(self.edges) != groups + 1:
                raise InputError(
                    f"its group structure has {np.size(self.edges)} edge(s) for {groups} group(s)"
                )
            # A transport correction can make the scattering within a group negative.
            is_negative = (transfers < -1e-9 * tables.total[:, None]) & ~np.eye(groups, dtype=bool)
            for source, target in np.argwhere(is_negative)[:1]:
                raise InputError(
                    f"its scattering matrix is negative ({transfers[source, target]:g}) from "
                    f"group {source + 1} to {target + 1}, counted from 1"
                )

    def describe(self) -> dict[str, Any]:
        if self.fault:
            return {"unusable": self.fault}
        first = next(iter(self.temperatures.values()))
        return {
            "groups": len(first.total),
            "order": len(first.scattering) - 1,
            "fissile": bool(first.production.any()),
            "edges": None if self.edges is None else np.ravel(self.edges)[::-1].tolist(),
            "temperatures": [kelvin for kelvin in self.temperatures if kelvin],
        }


MOST_ENTRIES = 5e7  # Moments times groups squared.


def fission_matrix(nu_fission: Floats, chi: Floats) -> Floats:
    """χ is scaled to sum to 1, as both programs do."""
    if nu_fission.any() and not chi.sum() > 0:
        raise InputError("there is fission, but no spectrum χ for it")
    return np.outer(nu_fission, chi / (chi.sum() or 1))
