"""Estimate the memory that training needs on a rank, and how many snapshots there is room for.

Besides what one full solve needs, a rank holds:

- the factorisation of the snapshots: for each, about one angular flux on the rank's own directions,
  which is the part that more ranks make smaller;
- the whole iteration state of each snapshot;
- the small triangles of each zone, which grow with the square of the dimension;
- if there is room, plain copies of snapshots, which save the sweeps that would make them again.

All sizes are in bytes, and are estimates from counts alone, so they are known before any work.
"""

import bisect
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from rbrte_mpi.affine.model import AffineTransport
from rbrte_mpi.full_order.problem_size import ProblemSize
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.parallel.resources import rank_memory, require_memory
from rbrte_mpi.problem.problem import Problem
from rbrte_mpi.problem.schema import TrainingTable
from rbrte_mpi.reduction.offline.builder import Room
from rbrte_mpi.training.plan import output_tolerances

_DOUBLE_BYTES = 8.0
# Angular fluxes for the Lanczos iteration, or for the temporaries of one greedy step.
_WORK_FLUXES = 5
# Those that the products of primal and adjoint snapshots take besides: a batch of images A_q f.
_IMAGE_FLUXES = 4
# States are held in a list, and once more in the array that is saved at the end.
_STATE_COPIES = 2
# A rough count for each zone's triangle: the rank's own, the merged one, and what is made of it.
_TRIANGLE_COPIES = 6
# Optional snapshots and copies may fill this share of a rank's memory. The rest allows for the
# error of these estimates.
_USABLE_SHARE = 0.8
# Copies only save time, so they get no more than this, even on a large machine.
_MOST_COPY_BYTES = 3e9
# Room is made for no more optional snapshots of each kind, whatever training.max_dimension says,
# as address space is reserved for all of them at the start.
_MOST_SNAPSHOTS = 2000


@dataclass(frozen=True)
class Footprint:
    """How a problem's affine terms add to the memory. The defaults are the least possible."""

    fluxes_per_snapshot: float = 1.0  # The size of its columns in all zones, in angular fluxes.
    angular_loads: int = 0  # Load terms with an inflow, each of which takes an angular flux.
    zone_columns: Sequence[int] = (1,)  # For each zone, the columns that a snapshot adds to it.

    @classmethod
    def of(cls, full: AffineTransport, training: TrainingTable) -> "Footprint":
        """The true footprint, once the problem's zones are known. Collective."""
        # The Euclidean inner product takes a column for its basis, and one more for Galerkin.
        extra_columns = 0
        if training.inner_product == "euclidean":
            extra_columns = 2 if training.method.startswith("g") else 1

        zone_columns = []
        own_entries = 0
        for zone in full.primal.zones:
            columns = zone.mix.shape[1] + extra_columns
            zone_columns.append(columns)
            own_entries += zone.rows * columns
        entries, flux_entries = full.communicator.sum([own_entries, full.size])
        return cls(float(entries / flux_entries), full.angular_loads, zone_columns)


def training_bytes(
    problem: Problem, ranks: int, footprint: Footprint, primal: int, adjoint: int = 0
) -> float:
    """The peak on a rank with so many snapshots of each kind, and no copies of them."""
    size = ProblemSize.of(problem)
    snapshots = primal + adjoint

    fluxes = footprint.fluxes_per_snapshot * snapshots + footprint.angular_loads + _WORK_FLUXES
    if adjoint:
        fluxes += _IMAGE_FLUXES
    states = _STATE_COPIES * size.state_bytes * snapshots
    # A zone's triangle has the order (snapshots of a kind) · (its columns for each).
    squared_columns = sum(columns**2 for columns in footprint.zone_columns)
    triangles = _DOUBLE_BYTES * _TRIANGLE_COPIES * (primal**2 + adjoint**2) * squared_columns
    return size.solve_bytes(ranks) + fluxes * size.flux_bytes(ranks) + states + triangles


def field_dimension(problem: Problem, points: int) -> int:
    """The most that the field's stage can reach on a training set of so many points.

    The first pick need not be one of them. Fresh points that join the set could take it further.
    """
    return min(problem.file.training.max_dimension, points + 1)


def _needs_adjoints(problem: Problem) -> bool:
    return bool(output_tolerances(problem).relative.any())


def _last_true(limit: int, holds: Callable[[int], bool]) -> int:
    """The largest n from 1 to `limit` that `holds`, or 0. Once false, it must stay false."""
    # The key is sorted, with False before True, so bisection counts the leading ones that hold.
    return bisect.bisect_right(range(1, limit + 1), False, key=lambda n: not holds(n))


def require_training_memory(
    problem: Problem, communicator: Communicator, footprint: Footprint, dimension: int
) -> None:
    """Refuse a training whose primal snapshots cannot fit, and say what would. Collective."""
    available = rank_memory(communicator)

    def fits(ranks: int, snapshots: int) -> bool:
        return training_bytes(problem, ranks, footprint, snapshots) <= available

    remedies = []
    useful_ranks = ProblemSize.of(problem).useful_ranks
    enough_ranks = 1 + _last_true(useful_ranks, lambda ranks: not fits(ranks, dimension))
    if enough_ranks <= useful_ranks:
        remedies.append(f"{enough_ranks} ranks with that much each")
    fitting_dimension = _last_true(dimension, lambda snapshots: fits(communicator.size, snapshots))
    if fitting_dimension:
        remedies.append(f"training.max_dimension = {fitting_dimension}")
    else:
        remedies.append("fewer cells or directions")

    require_memory(
        communicator,
        training_bytes(problem, communicator.size, footprint, dimension),
        f"{problem.origin}: training to dimension {dimension}",
        f"Use {', or '.join(remedies)}.",
    )


def room_for(
    problem: Problem, ranks: int, available: float, footprint: Footprint, least: int
) -> Room:
    """As many snapshots as may be needed and fit in `available` bytes, but at least `least`.

    What is left over goes to copies, as many of the primal snapshots as of the adjoint ones.
    """
    training = problem.file.training
    usable = _USABLE_SHARE * available
    needs_adjoints = _needs_adjoints(problem)
    wanted = training.max_output_dimension if needs_adjoints else training.max_dimension

    def needed(snapshots: int) -> float:
        adjoint = snapshots if needs_adjoints else 0
        return training_bytes(problem, ranks, footprint, snapshots, adjoint)

    fitting = _last_true(min(wanted, _MOST_SNAPSHOTS), lambda count: needed(count) <= usable)
    snapshots = max(least, fitting)
    spare = max(min(usable - needed(snapshots), _MOST_COPY_BYTES), 0)
    copies = int(spare / 2 / ProblemSize.of(problem).flux_bytes(ranks))
    return Room(snapshots, min(copies, snapshots))


def peak_bytes(
    problem: Problem, ranks: int, available: float, footprint: Footprint, dimension: int
) -> float:
    """The peak with `dimension` snapshots of each kind that is needed, and the copies that fit."""
    adjoint = dimension if _needs_adjoints(problem) else 0
    # Copies serve the products with adjoint snapshots, so without those there are none.
    copies = min(room_for(problem, ranks, available, footprint, dimension).copies, adjoint)
    copy_bytes = 2 * copies * ProblemSize.of(problem).flux_bytes(ranks)
    return training_bytes(problem, ranks, footprint, dimension, adjoint) + copy_bytes
