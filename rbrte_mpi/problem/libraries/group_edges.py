"""Check that the materials of one problem have the same energy groups.

Files do not say in which unit their edges are, and programs choose the two outermost edges as they
like: 0 or 1e-5 eV, and 10 or 20 MeV. So the inner edges are compared, in the unit that fits best.
The highest edges only have to be of one magnitude. That tells 0.625 eV from 0.625 MeV.
"""

from collections.abc import Mapping

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import InputError
from rbrte_mpi.problem.libraries.library import Entry

# The ratios between any two of eV, keV and MeV.
_UNIT_RATIOS = (1.0, 1e3, 1e-3, 1e6, 1e-6)
# Two edges agree within this share of their value, which allows for printing to three digits,
_SHARE_OF_EDGE = 0.01
# and within this share of the groups beside them, which matters where groups are narrow.
_SHARE_OF_WIDTH = 0.1
# The highest edges may differ by this factor. It is well below the step from one unit to the next.
_HIGHEST_EDGE_FACTOR = 100


def require_same_groups(entries: Mapping[str, Entry]) -> None:
    """Raise if two materials have different edges. The error names an edge of each.

    Materials whose files give no edges cannot be compared. Different numbers of groups are left to
    the problem, which also compares them with its key `groups`.
    """
    first_with_count: dict[int, tuple[str, Floats]] = {}
    for name, entry in entries.items():
        if entry.edges is None or len(entry.edges) <= 2:  # One group has no inner edge.
            continue
        first_name, first_edges = first_with_count.setdefault(len(entry.edges), (name, entry.edges))
        by_unit = [_differing_edges(first_edges, ratio * entry.edges) for ratio in _UNIT_RATIOS]
        differing = min(by_unit, key=len)
        if not differing:
            continue
        index = differing[0]
        raise InputError(
            f"the groups of '{first_name}' and of '{name}' have different edges: group "
            f"{len(first_edges) - index} reaches up to {first_edges[index]:.8g} in '{first_name}', "
            f"but to {entry.edges[index]:.8g} in '{name}'. Collapse both to one group structure"
        )


def _differing_edges(edges: Floats, others: Floats) -> list[int]:
    """The indices at which two rising lists of edges in one unit disagree, from the lowest up."""
    widths = np.diff(edges)
    narrower_neighbour = np.minimum(widths[:-1], widths[1:])
    inner = edges[1:-1]
    allowed = np.minimum(_SHARE_OF_EDGE * inner, _SHARE_OF_WIDTH * narrower_neighbour)
    differing: list[int] = (1 + np.flatnonzero(np.abs(others[1:-1] - inner) > allowed)).tolist()
    lower, higher = sorted([edges[-1], others[-1]])
    if higher > _HIGHEST_EDGE_FACTOR * lower:
        differing.append(len(edges) - 1)
    return differing
