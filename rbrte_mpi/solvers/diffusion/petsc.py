"""Start PETSc, if it is installed."""

import atexit
import ctypes
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np

from rbrte_mpi.errors import warn
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.parallel.launch import start_mpi
from rbrte_mpi.timing import start_up


def _set_world(petsc: Any, comm: Any) -> None:
    """Set the C variable PETSC_COMM_WORLD, which petsc4py offers only before it starts."""
    import petsc4py

    mpi = start_mpi()
    variable = ctypes.c_char.in_dll(ctypes.CDLL(petsc.__file__), "PETSC_COMM_WORLD")
    address, size = mpi._addressof(comm), mpi._sizeof(mpi.Comm)  # noqa: SLF001
    ctypes.memmove(ctypes.addressof(variable), address, size)
    petsc4py.init()  # It copies the variable into its own objects.


def _initialise(communicator: Communicator) -> None:
    import petsc4py

    mpi = start_mpi()
    # Starting is collective over its communicator, and ranks outside the team never come.
    is_everyone = communicator.size == mpi.COMM_WORLD.size
    communicator.check_for_errors()
    comm = mpi.COMM_WORLD if is_everyone else mpi.COMM_SELF
    petsc4py.init([sys.executable, "-no_signal_handler"], comm=comm)
    from petsc4py import PETSc

    PETSc.Options().delValue("no_signal_handler")
    if not is_everyone:  # The caller's own use of PETSc must still find all ranks in its world.
        _set_world(PETSc, mpi.COMM_WORLD)
        atexit.register(_set_world, PETSc, comm)  # Ending is collective too.


@contextmanager
def default_options(petsc: Any, defaults: Mapping[str, str]) -> Iterator[Any]:
    """PETSc's options, with these added for the block where the user has not set them."""
    options = petsc.Options()
    added = [option for option in defaults if not options.hasName(option)]
    for option in added:
        options[option] = defaults[option]
    try:
        yield options
    finally:
        for option in added:
            options.delValue(option)


def start_petsc(communicator: Communicator) -> Any:
    """The PETSc module. Raises ImportError if there is no usable one. Collective."""
    with start_up():
        if "petsc4py.PETSc" not in sys.modules:
            _initialise(communicator)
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


def optional_petsc(communicator: Communicator) -> Any:
    """The PETSc module or, with one warning per process, None. Collective."""
    try:
        return start_petsc(communicator)
    except (ImportError, ValueError) as error:  # ValueError: built against another NumPy.
        _say_once(str(error).splitlines()[0])
        return None
