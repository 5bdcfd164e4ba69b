"""The choice of a diffusion correction, and the two that use SciPy's LU."""

from typing import Protocol

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from rbrte_mpi.arrays import Floats, Integers
from rbrte_mpi.solvers.mip import MipMatrix
from rbrte_mpi.solvers.multigrid import MultigridDiffusion
from rbrte_mpi.solvers.petsc import optional_petsc
from rbrte_mpi.transport.medium import Medium
from rbrte_mpi.transport.phase_space import PhaseSpace
from rbrte_mpi.transport.streaming import Streaming


class Diffusion(Protocol):
    """Solves the diffusion equation, tested against the basis. All methods are collective."""

    name: str

    def prepare(self, medium: Medium) -> None: ...

    def solve(self, load: Floats) -> Floats:
        """From this rank's (cells, moments) of the load to those of the solution."""

    def close(self) -> None: ...


def _nested_dissection(cells: Integers) -> Integers:
    """A grid's cells in an order of little fill: each half, then the line between them."""
    if cells.size <= 4 or 1 in cells.shape:
        return cells.ravel()
    cells = cells if cells.shape[0] >= cells.shape[1] else cells.T
    middle = len(cells) // 2
    halves = map(_nested_dissection, (cells[:middle], cells[middle + 1 :]))
    return np.concatenate([*halves, cells[middle]])


class _Factorised:
    """Every rank factorises the whole matrix, whose first unknowns are the moments of ρ."""

    name = "lu"

    def __init__(self, space: PhaseSpace) -> None:
        self._space = space

    def _factorise(self, matrix: scipy.sparse.spmatrix) -> None:
        mesh = self._space.mesh
        cells = _nested_dissection(np.arange(mesh.cells).reshape(mesh.shape))
        unknowns = np.arange(matrix.shape[0]).reshape(-1, mesh.cells, mesh.moments)
        self._order = order = unknowns[:, cells].transpose(1, 0, 2).ravel()
        # The symmetric part is positive definite, so the diagonal is a safe choice of pivots.
        self._factors = scipy.sparse.linalg.splu(
            matrix.tocsr()[order].tocsc()[:, order],
            "NATURAL",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        )

    def solve(self, load: Floats) -> Floats:
        whole = self._space.team.join(load, self._space.cell_starts)
        padded = np.append(whole, np.zeros(self._factors.shape[0] - whole.size))
        padded[self._order] = self._factors.solve(padded[self._order])
        return padded[: whole.size].reshape(whole.shape)[self._space.own_cells]

    def close(self) -> None:
        pass


class MipByLu(_Factorised):
    def __init__(self, space: PhaseSpace) -> None:
        super().__init__(space)
        self._mip = MipMatrix(space.mesh, space.reflecting, slice(None))

    def prepare(self, medium: Medium) -> None:
        self._factorise(self._mip.assemble(medium))


class ConsistentDiffusion(_Factorised):
    """The P1 moments of the DG transport equations themselves: a system in δρ and δJ."""

    def __init__(self, space: PhaseSpace) -> None:
        super().__init__(space)
        directions, mesh = space.all_directions, space.mesh
        linear = [v for v in directions.velocities if v.any()]
        functions = np.array([np.ones(len(directions)), *linear]) * np.sqrt(directions.weights)
        functions /= np.linalg.norm(functions, axis=1, keepdims=True)
        self._currents = len(linear)
        self._streaming = Streaming(mesh, space.reflecting).assemble(directions, functions)
        roots = np.tile(np.repeat(space.root_areas, mesh.moments), len(functions))
        self._to_moments = scipy.sparse.diags(roots)

    def prepare(self, medium: Medium) -> None:
        collisions = [medium.absorption.sparse()] + [medium.total.sparse()] * self._currents
        matrix = self._streaming + scipy.sparse.block_diag(collisions)
        self._factorise(self._to_moments @ matrix @ self._to_moments)


def choose_diffusion(space: PhaseSpace, dsa: str, converged: bool) -> Diffusion | None:
    """`converged` asks for a solution, where one multigrid cycle would do for GMRES. Collective."""
    if dsa == "none":
        return None
    if dsa == "consistent":
        return ConsistentDiffusion(space)
    petsc = optional_petsc(space.team)
    return MipByLu(space) if petsc is None else MultigridDiffusion(petsc, space, converged)
