"""The memory that training needs, and how many snapshots there is room for."""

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

_WORK_VECTORS = 5  # Lanczos, or the temporaries of one step.
_IMAGE_VECTORS = 4  # Those that a correction's products take besides.
_USABLE = 0.8  # Of a rank's memory, for what is optional.
_MOST_COPY_BYTES = 3e9


@dataclass(frozen=True)
class Footprint:
    """How a problem's terms enter. The defaults are the least that any problem has."""

    columns: float = 1.0  # Angular fluxes for each snapshot.
    loads: int = 0
    zone_columns: Sequence[int] = (1,)  # For each snapshot, in each zone.

    @classmethod
    def of(cls, full: AffineTransport, training: TrainingTable) -> "Footprint":
        extra = (training.inner_product == "euclidean") * (1 + training.method.startswith("g"))
        widths = [zone.mix.shape[1] + extra for zone in full.primal.zones]
        rows = sum(zone.rows * width for zone, width in zip(full.primal.zones, widths, strict=True))
        entries, size = full.communicator.sum([rows, full.size])
        return cls(float(entries / size), full.angular_loads, widths)


def training_bytes(
    problem: Problem, ranks: int, footprint: Footprint, direct: int, adjoint: int = 0
) -> float:
    """An estimate of the peak on a rank, with so many snapshots of each kind."""
    sizes = ProblemSize.of(problem)
    vectors = footprint.columns * (direct + adjoint) + footprint.loads + _WORK_VECTORS
    vectors += _IMAGE_VECTORS * bool(adjoint)
    unknowns = 2 * sizes.state_bytes * (direct + adjoint)
    triangles = 8.0 * 6 * (direct**2 + adjoint**2) * sum(n**2 for n in footprint.zone_columns)
    return sizes.solve_bytes(ranks) + vectors * sizes.flux_bytes(ranks) + unknowns + triangles


def field_dimension(problem: Problem, points: int) -> int:
    """The most that the first stage can reach, unless fresh points join the training set."""
    return min(problem.file.training.max_dimension, points + 1)


def _largest_fitting(limit: int, fits: Callable[[int], bool]) -> int:
    return bisect.bisect(range(1, limit + 1), False, key=lambda count: not fits(count))


def require_training_memory(
    problem: Problem, communicator: Communicator, footprint: Footprint, dimension: int
) -> None:
    """Collective."""
    available, useful = rank_memory(communicator), ProblemSize.of(problem).useful_ranks

    def fits(ranks: int, count: int) -> bool:
        return training_bytes(problem, ranks, footprint, count) <= available

    remedies = ["fewer cells or directions"]
    if fitting := _largest_fitting(dimension, lambda count: fits(communicator.size, count)):
        remedies = [f"training.max_dimension = {fitting}"]
    if (ranks := 1 + _largest_fitting(useful, lambda ranks: not fits(ranks, dimension))) <= useful:
        remedies.insert(0, f"{ranks} ranks with that much each")
    needed = training_bytes(problem, communicator.size, footprint, dimension)
    task = f"{problem.origin}: training to dimension {dimension}"
    require_memory(communicator, needed, task, f"Use {', or '.join(remedies)}.")


def room_for(
    problem: Problem, ranks: int, available: float, footprint: Footprint, least: int
) -> Room:
    """As many snapshots as may be needed and fit in a rank's bytes, but at least `least`."""
    training, usable = problem.file.training, _USABLE * available
    has_adjoints = bool(output_tolerances(problem)[0].any())
    wanted = training.max_output_dimension if has_adjoints else training.max_dimension

    def needed(count: int) -> float:
        return training_bytes(problem, ranks, footprint, count, count * has_adjoints)

    count = max(least, _largest_fitting(min(wanted, 2000), lambda n: needed(n) <= usable))
    spare = min(usable - needed(count), _MOST_COPY_BYTES)
    copies = int(max(spare, 0) / 2 / ProblemSize.of(problem).flux_bytes(ranks))
    return Room(count, min(copies, count))


def peak_bytes(
    problem: Problem, ranks: int, available: float, footprint: Footprint, dimension: int
) -> float:
    """With so many snapshots of each kind that is needed, and the copies that there is room for."""
    adjoint = dimension * bool(output_tolerances(problem)[0].any())
    copies = min(room_for(problem, ranks, available, footprint, dimension).copies, adjoint)
    needed = training_bytes(problem, ranks, footprint, dimension, adjoint)
    return needed + 2 * copies * ProblemSize.of(problem).flux_bytes(ranks)
