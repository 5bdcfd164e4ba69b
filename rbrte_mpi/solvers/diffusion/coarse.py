"""Solvers of a symmetric matrix whose rows are split across ranks: GAMG, or else SciPy's LU."""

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
    "dsa_ksp_type": "preonly",
    "dsa_pc_type": "gamg",
    "dsa_pc_gamg_threshold": "0.01",
    "dsa_pc_gamg_reuse_interpolation": "true",
    "dsa_mg_levels_ksp_type": "richardson",
    "dsa_mg_levels_ksp_max_it": "1",
    "dsa_mg_levels_pc_type": "sor",
}


class Gamg:
    """One V-cycle. All methods are collective.

    PETSc objects are destroyed explicitly: the garbage collector does not run on all ranks at once.
    """

    def __init__(self, petsc: Any, communicator: Communicator) -> None:
        self._petsc, self._communicator, self._objects = petsc, communicator, []  # type: ignore[var-annotated]
        with default_options(petsc, DEFAULT_OPTIONS) as options:
            self.name: str = options.getString("dsa_pc_type")

    def prepare(self, rows: scipy.sparse.csr_matrix, is_similar: bool) -> None:
        """For a similar matrix, all patterns and GAMG's interpolation are kept."""
        petsc = self._petsc
        csr = *(x.astype(petsc.IntType, copy=False) for x in (rows.indptr, rows.indices)), rows.data
        self._communicator.check_for_errors()
        with default_options(petsc, DEFAULT_OPTIONS):
            if self._objects and is_similar:
                self._matrix.setValuesCSR(*csr)
                self._matrix.assemble()
            else:
                self.close()
                self._create(csr, rows.shape)
            self._solver.setUp()

    def _create(self, csr: tuple[Any, ...], shape: tuple[int, int]) -> None:
        petsc, comm = self._petsc, self._communicator.mpi_comm or self._petsc.COMM_SELF
        self._matrix: Any = petsc.Mat().createAIJ((shape, shape), csr=csr, comm=comm)
        self._matrix.setOption(petsc.Mat.Option.SPD, True)
        self._solver: Any = petsc.KSP().create(comm)
        self._solution, self._load = self._matrix.createVecs()
        self._objects = [self._solver, self._solution, self._load, self._matrix]
        self._solver.setOptionsPrefix("dsa_")
        self._solver.setOperators(self._matrix)
        try:
            self._solver.setFromOptions()
        except petsc.Error as error:
            cause = str(error).splitlines()[-1].removeprefix("[0] ")
            raise InputError(f"PETSc refuses an option in PETSC_OPTIONS: {cause}") from error

    def solve(self, load: Floats) -> Floats:
        self._load.setArray(load)
        self._communicator.check_for_errors()
        self._solver.solve(self._load, self._solution)
        return np.array(self._solution.getArray(readonly=True))

    def close(self) -> None:
        while self._objects:
            self._objects.pop(0).destroy()


class RepeatedLu:
    """Like `Gamg`, but every rank factorises the whole matrix."""

    name = "lu"

    def __init__(self, communicator: Communicator) -> None:
        self._communicator = communicator

    def prepare(self, rows: scipy.sparse.csr_matrix, is_similar: bool) -> None:
        parts = self._communicator.gather_objects(rows)
        self._starts = np.cumsum([0, *(part.shape[0] for part in parts)])
        self._factors = scipy.sparse.linalg.splu(
            scipy.sparse.vstack(parts, "csc"),
            "MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        )

    def solve(self, load: Floats) -> Floats:
        own = slice(*self._starts[self._communicator.rank : self._communicator.rank + 2])
        return self._factors.solve(self._communicator.join(load, self._starts))[own]

    def close(self) -> None:
        pass
