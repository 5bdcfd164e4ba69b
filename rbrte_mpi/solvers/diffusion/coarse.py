"""Solvers for the coarse level of the diffusion cycle: PETSc's GAMG, or else SciPy's sparse LU.

Both take a symmetric positive definite matrix whose rows are split across the ranks, in order, and
both take and return this rank's rows of a vector.
"""

from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from rbrte_mpi.arrays import Floats
from rbrte_mpi.errors import InputError
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.solvers.diffusion.petsc import default_options

# Options that the user has not set, for example in PETSC_OPTIONS, get these values.
DEFAULT_OPTIONS = {
    # One V-cycle and no Krylov method, so that the correction is a fixed linear operator.
    "dsa_ksp_type": "preonly",
    "dsa_pc_type": "gamg",
    # Weaker couplings are ignored in forming aggregates, which so follow materials and flat cells.
    "dsa_pc_gamg_threshold": "0.01",
    # New values in the same matrix keep the interpolation, and so skip most of the set-up.
    "dsa_pc_gamg_reuse_interpolation": "true",
    # One pass of SOR smooths each level. Unlike Chebyshev's method, it needs no eigenvalues.
    "dsa_mg_levels_ksp_type": "richardson",
    "dsa_mg_levels_ksp_max_it": "1",
    "dsa_mg_levels_pc_type": "sor",
}


class Gamg:
    """One V-cycle of PETSc's algebraic multigrid. All methods are collective.

    PETSc's collectives know nothing of ours, so a collective error check precedes each: a rank
    that has failed would leave the others waiting. Call `close` at the end. Destroying PETSc's
    objects is collective too, and the garbage collector does not run on all ranks at once.
    """

    def __init__(self, petsc: Any, communicator: Communicator) -> None:
        self._petsc = petsc
        self._communicator = communicator
        self._live_objects: list[Any] = []
        with default_options(petsc, DEFAULT_OPTIONS) as options:
            self.name: str = options.getString("dsa_pc_type")

    def prepare(self, rows: scipy.sparse.csr_matrix, is_similar: bool) -> None:
        """Set up for a matrix, given as (this rank's rows, all columns).

        If it `is_similar` to the last one, only the values change: the patterns of all levels and
        GAMG's interpolation are kept.
        """
        petsc = self._petsc
        row_starts = rows.indptr.astype(petsc.IntType, copy=False)
        columns = rows.indices.astype(petsc.IntType, copy=False)
        self._communicator.check_for_errors()
        with default_options(petsc, DEFAULT_OPTIONS):
            if self._live_objects and is_similar:
                self._matrix.setValuesCSR(row_starts, columns, rows.data)
                self._matrix.assemble()
            else:
                self.close()
                self._create((row_starts, columns, rows.data), rows.shape)
            self._solver.setUp()

    def _create(self, csr: tuple[Any, ...], shape: tuple[int, int]) -> None:
        """Make PETSc's matrix, vectors and solver, and give the solver its options."""
        petsc = self._petsc
        comm = self._communicator.mpi_comm or petsc.COMM_SELF
        # PETSc wants the local and the global size, for the rows and then for the columns. Our
        # shape is that pair, and the columns are split like the rows.
        self._matrix: Any = petsc.Mat().createAIJ((shape, shape), csr=csr, comm=comm)
        self._matrix.setOption(petsc.Mat.Option.SPD, True)
        self._solver: Any = petsc.KSP().create(comm)
        self._solution, self._load = self._matrix.createVecs()
        self._live_objects = [self._solver, self._solution, self._load, self._matrix]
        self._solver.setOptionsPrefix("dsa_")
        self._solver.setOperators(self._matrix)
        try:
            self._solver.setFromOptions()
        except petsc.Error as error:
            # The message is a traceback whose last line, after a rank's number, gives the cause.
            cause = str(error).splitlines()[-1].removeprefix("[0] ")
            raise InputError(f"PETSc refuses an option in PETSC_OPTIONS: {cause}") from error

    def solve(self, load: Floats) -> Floats:
        self._load.setArray(load)
        self._communicator.check_for_errors()
        self._solver.solve(self._load, self._solution)
        return np.array(self._solution.getArray(readonly=True))

    def close(self) -> None:
        while self._live_objects:
            self._live_objects.pop(0).destroy()


class RepeatedLu:
    """An exact solve, for which every rank factorises the whole matrix. Collective, like `Gamg`."""

    name = "lu"

    def __init__(self, communicator: Communicator) -> None:
        self._communicator = communicator

    def prepare(self, rows: scipy.sparse.csr_matrix, is_similar: bool) -> None:
        """Factorise anew, whether or not the matrix `is_similar` to the last one."""
        rows_by_rank = self._communicator.gather_objects(rows)
        self._starts = np.cumsum([0, *(part.shape[0] for part in rows_by_rank)])
        # A positive definite matrix needs no pivoting, so a symmetric ordering keeps its low fill.
        self._factors = scipy.sparse.linalg.splu(
            scipy.sparse.vstack(rows_by_rank, "csc"),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        )

    def solve(self, load: Floats) -> Floats:
        rank = self._communicator.rank
        solution = self._factors.solve(self._communicator.join(load, self._starts))
        return solution[self._starts[rank] : self._starts[rank + 1]]

    def close(self) -> None:
        """There is nothing to release."""
