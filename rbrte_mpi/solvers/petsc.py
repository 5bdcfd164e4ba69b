"""Start PETSc, if it is installed."""

import sys
from functools import cache
from typing import Any

import numpy as np

from rbrte_mpi.errors import warn
from rbrte_mpi.parallel.launch import start_mpi
from rbrte_mpi.parallel.team import Team
from rbrte_mpi.timing import start_up


def start_petsc(team: Team) -> Any:
    """The PETSc module. Raises ImportError if there is no usable one. Collective."""
    with start_up():
        if "petsc4py.PETSc" not in sys.modules:
            import petsc4py

            mpi = start_mpi()
            # Starting is collective over this communicator, and ranks outside the team never come.
            comm = mpi.COMM_WORLD if team.size == mpi.COMM_WORLD.size else mpi.COMM_SELF
            team.roll_call()
            petsc4py.init(["rbrte", "-no_signal_handler"], comm=comm)
        from petsc4py import PETSc
    if (scalar := np.dtype(PETSc.ScalarType)) != np.float64:
        raise ImportError(f"it was built for {scalar}, not for real doubles")
    return PETSc


@cache
def _say_once(reason: str) -> None:
    warn(
        f"PETSc is not available ({reason}), so the diffusion correction uses SciPy's sparse LU. "
        "It gives the same results, but is slower and is repeated on every rank."
    )


def optional_petsc(team: Team) -> Any:
    """The PETSc module or, with one warning per process, None. Collective."""
    try:
        return start_petsc(team)
    except (ImportError, ValueError) as error:  # ValueError: built against another NumPy.
        _say_once(str(error).splitlines()[0])
        return None
