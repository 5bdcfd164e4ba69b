"""The choice of a diffusion solver, the paper's one, and a store that keeps them between solves."""

from functools import cached_property
from typing import Any, Protocol

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from rbrte_mpi.arrays import Floats, Integers
from rbrte_mpi.solvers.diffusion.coarse import Gamg, RepeatedLu
from rbrte_mpi.solvers.diffusion.mip import DiffusionProblem, Nodes
from rbrte_mpi.solvers.diffusion.multigrid import MultigridDiffusion
from rbrte_mpi.solvers.diffusion.petsc import optional_petsc
from rbrte_mpi.transport.phase_space import PhaseSpace
from rbrte_mpi.transport.streaming import streaming_matrix

_MOST_KEPT = 2e7  # Unknowns of all the groups' solvers together.


class Diffusion(Protocol):
    """Solves the diffusion equation, tested against the basis. All methods are collective."""

    name: str

    def prepare(self, problem: DiffusionProblem) -> None: ...

    def solve(self, load: Floats) -> Floats:
        """From this rank's (cells, moments) of the load to those of the solution."""

    def close(self) -> None: ...


def _nested_dissection(cells: Integers) -> Integers:
    """A grid's cells in an order of little fill: each half, then the plane between them."""
    if cells.size <= 4 or cells.size == max(cells.shape):
        return cells.ravel()
    cells = cells.swapaxes(0, int(np.argmax(cells.shape)))
    middle = len(cells) // 2
    halves = map(_nested_dissection, (cells[:middle], cells[middle + 1 :]))
    return np.concatenate([*halves, cells[middle].ravel()])


class ConsistentDiffusion:
    """The P1 moments of the DG transport equations themselves, by an LU on every rank."""

    name = "lu"

    def __init__(self, space: PhaseSpace) -> None:
        self._space, directions, mesh = space, space.all_directions, space.mesh
        linear = [v for v in directions.velocities[: mesh.dimension] if v[space.all_diffuse].any()]
        functions = np.array([np.ones(len(directions)), *linear]) * space.discrete_to_moment[0]
        self._functions = functions / np.linalg.norm(functions, axis=1, keepdims=True)
        cells = _nested_dissection(np.arange(mesh.cell_count).reshape(mesh.shape))
        unknowns = np.arange(len(functions) * mesh.cell_count * mesh.basis_size).reshape(
            -1, mesh.cell_count, mesh.basis_size
        )
        self._order = unknowns[:, cells].transpose(1, 0, 2).ravel()

    def prepare(self, problem: DiffusionProblem) -> None:
        medium, count = problem.medium, len(self._functions)
        space = medium.space.reversed() if medium.space.is_reversed else medium.space
        mesh = medium.space.mesh
        collisions = [problem.absorption.sparse] + [problem.transport.sparse] * (count - 1)
        matrix = streaming_matrix(
            space, medium.reflections, 1, self._functions
        ) + scipy.sparse.block_diag(collisions)
        to_moments = scipy.sparse.diags(
            np.tile(np.repeat(np.sqrt(mesh.volumes), mesh.basis_size), count)
        )
        # The symmetric part is positive definite, so the diagonal is a safe choice of pivots.
        self._factors = scipy.sparse.linalg.splu(
            (to_moments @ matrix @ to_moments).tocsr()[self._order].tocsc()[:, self._order],
            "NATURAL",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        )

    def solve(self, load: Floats) -> Floats:
        whole = self._space.communicator.join(load, self._space.cell_starts)
        padded = np.append(whole, np.zeros(self._factors.shape[0] - whole.size))
        padded[self._order] = self._factors.solve(padded[self._order])
        return padded[: whole.size].reshape(whole.shape)[self._space.own_cells]

    def close(self) -> None:
        pass


class DiffusionStore:
    """Keeps each group's solver while memory allows, as its set-up rivals a solve. Collective.

    `converged` asks for solutions, where one multigrid cycle would do for GMRES.
    """

    def __init__(self, space: PhaseSpace, dsa: str, converged: bool) -> None:
        self._space, self._dsa, self._converged = space, dsa, converged
        self._keeps_all = space.shape[1] * space.shape[2] <= _MOST_KEPT
        self._solvers: dict[Any, Diffusion] = {}
        self._prepared: dict[Any, Any] = {}

    @cached_property
    def _nodes(self) -> Nodes | None:
        return (
            Nodes(self._space.mesh, self._space.communicator) if self._space.mesh.degree else None
        )

    def _create(self) -> Diffusion:
        if self._dsa == "consistent":
            return ConsistentDiffusion(self._space)
        communicator = self._space.communicator
        coarse = (
            RepeatedLu(communicator)
            if (petsc := optional_petsc(communicator)) is None
            else Gamg(petsc, communicator)
        )
        return MultigridDiffusion(self._space, self._nodes, coarse, self._converged)

    def prepared(self, block: slice, group: int, problem: DiffusionProblem) -> Diffusion:
        """For a group of a block, or for -1 its grey problem."""
        place = group if group < 0 else group - block.start
        key = (block.start * self._keeps_all, place)
        if key not in self._solvers:
            self._solvers[key] = self._create()
        # A medium and its transpose have the same collisions, and a group the same diffusion.
        wanted = (
            problem.medium.collisions,
            block.start,
            group < 0 and problem.medium.space.is_reversed,
        )
        known = self._prepared.pop(key, (None,))
        if known[0] is not wanted[0] or known[1:] != wanted[1:]:
            self._solvers[key].prepare(problem)
        self._prepared[key] = wanted
        return self._solvers[key]

    def close(self) -> None:
        for solver in self._solvers.values():
            solver.close()
