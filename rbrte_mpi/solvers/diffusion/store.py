"""Choose the diffusion solvers, and keep them between solves, as their set-up rivals a solve."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

from rbrte_mpi.arrays import Floats
from rbrte_mpi.solvers.diffusion.coarse import Gamg, RepeatedLu
from rbrte_mpi.solvers.diffusion.consistent import ConsistentDiffusion
from rbrte_mpi.solvers.diffusion.mip import DiffusionProblem, Nodes
from rbrte_mpi.solvers.diffusion.multigrid import MultigridDiffusion
from rbrte_mpi.solvers.diffusion.petsc import optional_petsc
from rbrte_mpi.transport.phase_space import PhaseSpace
from rbrte_mpi.transport.scattering_source import Collision

GREY = -1  # In place of a group: the problem that is collapsed over the groups of a block.

# Every group keeps a solver of its own while all groups together have at most so many DG
# coefficients. A solver takes some hundred bytes for each, so that is a few GB.
MOST_KEPT = 2e7


class Diffusion(Protocol):
    """A solver of one group's diffusion equation. All methods are collective."""

    name: str  # As `diffusion_solver` reports it.

    def prepare(self, problem: DiffusionProblem) -> None:
        """Set up for this problem, in place of any earlier one."""

    def solve(self, load: Floats) -> Floats:
        """From a load, integrated against the basis, to the solution's DG coefficients.

        Both are (this rank's cells, basis).
        """

    def close(self) -> None:
        """Free what the garbage collector must not."""


class _Slot(NamedTuple):
    """Which of the kept solvers."""

    block: int  # The block's first group; or 0 for all blocks, if they share their solvers.
    place: int  # The group's place in its block, or GREY.


@dataclass(frozen=True, eq=False)
class _PreparedFor:
    """What a solver is set up for. A medium and its transpose share one list of collisions."""

    collisions: Sequence[Collision]
    block: int
    is_grey_adjoint: bool  # A group has the same diffusion both ways, but its spectrum differs.

    def matches(self, other: "_PreparedFor") -> bool:
        return (
            self.collisions is other.collisions
            and self.block == other.block
            and self.is_grey_adjoint == other.is_grey_adjoint
        )


class DiffusionStore:
    """The diffusion solvers of all groups. All methods are collective."""

    def __init__(self, space: PhaseSpace, dsa: str, converged: bool) -> None:
        """`dsa` is the problem's key. `converged` asks for solutions, and not just one cycle."""
        self._space = space
        self._dsa = dsa
        self._converged = converged
        _, sites, basis_size = space.shape
        self._keeps_all = sites * basis_size <= MOST_KEPT
        self._solvers: dict[_Slot, Diffusion] = {}
        self._prepared_for: dict[_Slot, _PreparedFor] = {}

    @cached_property
    def _nodes(self) -> Nodes | None:
        """Those of the continuous functions, which all groups share. Degree 0 has none."""
        space = self._space
        return Nodes(space.mesh, space.communicator) if space.mesh.degree > 0 else None

    def _create(self) -> Diffusion:
        if self._dsa == "consistent":
            return ConsistentDiffusion(self._space)
        communicator = self._space.communicator
        petsc = optional_petsc(communicator)
        coarse = RepeatedLu(communicator) if petsc is None else Gamg(petsc, communicator)
        return MultigridDiffusion(self._space, self._nodes, coarse, self._converged)

    def prepared(self, block: slice, group: int, problem: DiffusionProblem) -> Diffusion:
        """The solver of a group of a block, or of its GREY problem, set up for `problem`."""
        slot = _Slot(
            block=block.start if self._keeps_all else 0,
            place=GREY if group == GREY else group - block.start,
        )
        if slot not in self._solvers:
            self._solvers[slot] = self._create()
        is_grey_adjoint = group == GREY and problem.medium.space.is_reversed
        wanted = _PreparedFor(problem.medium.collisions, block.start, is_grey_adjoint)
        # It is taken out first, so that a set-up that fails halfway does not count as done.
        last = self._prepared_for.pop(slot, None)
        if last is None or not last.matches(wanted):
            self._solvers[slot].prepare(problem)
        self._prepared_for[slot] = wanted
        return self._solvers[slot]

    def close(self) -> None:
        for solver in self._solvers.values():
            solver.close()
