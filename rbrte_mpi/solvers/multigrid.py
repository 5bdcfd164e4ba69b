"""The distributed MIP diffusion solve, with PETSc.

One cycle is a forward Gauss–Seidel pass, a GAMG V-cycle on the continuous subspace, and a backward
pass. GAMG does well on that subspace, and poorly on the discontinuous matrix itself.
"""

from typing import Any

import numpy as np
import scipy.sparse

from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import InputError
from rbrte_mpi.solvers.mip import MipMatrix, continuous_embedding, diffusion_coefficients
from rbrte_mpi.solvers.petsc import default_options
from rbrte_mpi.transport.medium import Medium
from rbrte_mpi.transport.phase_space import PhaseSpace

# Options that the user has not set, for example in PETSC_OPTIONS, get these values.
DEFAULT_OPTIONS = {
    "dsa_ksp_type": "preonly",
    "dsa_pc_type": "gamg",
    "dsa_pc_gamg_threshold": "0.01",
    "dsa_pc_gamg_reuse_interpolation": "true",
    "dsa_mg_levels_ksp_type": "richardson",
    "dsa_mg_levels_ksp_max_it": "1",
    "dsa_mg_levels_pc_type": "sor",
    "dsa_outer_ksp_type": "cg",
    "dsa_outer_ksp_rtol": "1e-6",
    "dsa_outer_ksp_max_it": "200",
}
_REUSE_WITHIN = 3.0  # GAMG's aggregates serve while no diffusion coefficient changes by more.


def _apply_options(petsc: Any, solver: Any) -> None:
    try:
        solver.setFromOptions()
    except petsc.Error as error:
        cause = str(error).splitlines()[-1].removeprefix("[0] ")
        raise InputError(f"PETSc refuses an option in PETSC_OPTIONS: {cause}") from error


class _Cycle:
    """The two-level cycle for one matrix. `apply` has the form of a PETSc shell preconditioner."""

    def __init__(self, petsc: Any, matrix: Any, embedding: Any) -> None:
        self._sor, self._matrix, self._embedding = petsc.Mat.SORType, matrix, embedding
        self._coarse = matrix if embedding is None else matrix.ptap(embedding)
        self._coarse.setOption(petsc.Mat.Option.SPD, True)
        self.solver = petsc.KSP().create(matrix.comm)
        self.solver.setOptionsPrefix("dsa_")
        self.solver.setOperators(self._coarse)
        _apply_options(petsc, self.solver)
        self.solver.setUp()
        self._residual = matrix.createVecLeft()
        self._coarse_solution, self._coarse_load = self._coarse.createVecs()

    def update(self, csr: tuple[Any, ...]) -> None:
        """Take new entries of the matrix, and keep all patterns and GAMG's interpolation."""
        self._matrix.setValuesCSR(*csr)
        self._matrix.assemble()
        if self._embedding is not None:
            self._matrix.ptap(self._embedding, self._coarse)
        self.solver.setUp()

    def apply(self, _: Any, load: Any, solution: Any) -> None:
        if self._embedding is None:  # Degree 0.
            self.solver.solve(load, solution)
            return
        matrix, sor = self._matrix, self._sor
        matrix.SOR(load, solution, sortype=sor.LOCAL_FORWARD_SWEEP | sor.ZERO_INITIAL_GUESS)
        matrix.mult(solution, self._residual)
        self._residual.aypx(-1, load)
        self._embedding.multTranspose(self._residual, self._coarse_load)
        self.solver.solve(self._coarse_load, self._coarse_solution)
        self._embedding.multAdd(self._coarse_solution, solution, solution)
        matrix.SOR(load, solution, sortype=sor.LOCAL_BACKWARD_SWEEP)

    def close(self) -> None:
        vectors = (self._residual, self._coarse_solution, self._coarse_load)
        for petsc_object in (self.solver, self._coarse, self._matrix, *vectors):
            petsc_object.destroy()


class MultigridDiffusion:
    """One cycle per solve or, if `converged`, CG with that cycle. All methods are collective.

    PETSc objects are destroyed explicitly: the garbage collector does not run on all ranks at once.
    """

    def __init__(self, petsc: Any, space: PhaseSpace, converged: bool) -> None:
        self._petsc, self._team, self._converged = petsc, space.team, converged
        self._comm = space.team.comm or petsc.COMM_SELF
        mesh, cells = space.mesh, space.own_cells
        self._mip = MipMatrix(mesh, space.reflecting, cells)
        with default_options(petsc, DEFAULT_OPTIONS) as options:
            self.name: str = options.getString("dsa_pc_type")
        embedding = continuous_embedding(mesh, cells) if mesh.degree else None
        self._embedding = None if embedding is None else self._distribute(embedding, petsc.DECIDE)
        self._cycle: _Cycle | None = None
        self._outer: Any = None
        self._built_for: Floats = np.ones(mesh.cells)  # The hierarchy's diffusion coefficients.

    def _csr(self, rows: scipy.sparse.csr_matrix) -> tuple[Any, ...]:
        integer = self._petsc.IntType
        return *(i.astype(integer, copy=False) for i in (rows.indptr, rows.indices)), rows.data

    def _distribute(self, rows: scipy.sparse.csr_matrix, own_columns: int) -> Any:
        petsc, csr = self._petsc, self._csr(rows)
        size = (rows.shape[0], petsc.DECIDE), (own_columns, rows.shape[1])
        self._team.roll_call()
        return petsc.Mat().createAIJ(size, csr=csr, comm=self._comm)

    def prepare(self, medium: Medium) -> None:
        with default_options(self._petsc, DEFAULT_OPTIONS):
            self._prepare(medium)

    def _prepare(self, medium: Medium) -> None:
        rows, coefficients = self._mip.assemble(medium), diffusion_coefficients(medium)
        change = np.maximum(coefficients / self._built_for, self._built_for / coefficients).max()
        is_similar = self._team.max(change) <= _REUSE_WITHIN  # Also the roll call before PETSc.
        if self._cycle is not None and is_similar:
            self._cycle.update(self._csr(rows))
            return
        self._release()
        self._built_for = coefficients
        matrix = self._distribute(rows, rows.shape[0])
        self._cycle = _Cycle(self._petsc, matrix, self._embedding)
        self._solution, self._load = matrix.createVecs()
        if self._converged:
            self._outer = self._petsc.KSP().create(self._comm)
            self._outer.setOptionsPrefix("dsa_outer_")
            self._outer.setOperators(matrix)
            self._outer.pc.setType("python")
            self._outer.pc.setPythonContext(self._cycle)
            _apply_options(self._petsc, self._outer)

    def solve(self, load: Floats) -> Floats:
        """On this rank's (cells, moments)."""
        assert self._cycle is not None
        self._load.setArray(load.ravel())
        self._team.roll_call()
        if self._converged:
            self._outer.solve(self._load, self._solution)
        else:
            self._cycle.apply(None, self._load, self._solution)
        return np.array(self._solution.getArray(readonly=True)).reshape(load.shape)

    def _release(self) -> None:
        if self._cycle is not None:
            for petsc_object in filter(None, (self._outer, self._solution, self._load)):
                petsc_object.destroy()
            self._cycle.close()
            self._cycle = None

    def close(self) -> None:
        self._release()
        if self._embedding is not None:
            self._embedding.destroy()
