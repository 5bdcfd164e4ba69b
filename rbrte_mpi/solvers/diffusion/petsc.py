"""Start PETSc, if it is installed, without disturbing a program that uses it too.

PETSc is optional and slow to start, so it is imported only when a diffusion solve first needs it.
If the caller has started it already, it is used as it is. Otherwise we start it, and leave its
options, its world communicator and the signal handlers as the caller would expect to find them.
"""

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
    handle_address = mpi._addressof(comm)  # noqa: SLF001
    handle_size = mpi._sizeof(mpi.Comm)  # noqa: SLF001
    ctypes.memmove(ctypes.addressof(variable), handle_address, handle_size)
    petsc4py.init()  # It copies the variable into its own objects.


def _initialise(starting_ranks: int) -> None:
    """Start PETSc in this process. It is one of `starting_ranks` that do so now.

    Starting and ending PETSc are collective over its world. So unless these are all ranks, each
    starts it for itself alone. The world is then set to all ranks, for the caller's own use of
    PETSc, and set back just before PETSc ends.
    """
    import petsc4py

    mpi = start_mpi()
    is_everyone = starting_ranks == mpi.COMM_WORLD.size
    comm = mpi.COMM_WORLD if is_everyone else mpi.COMM_SELF
    # PETSc's handlers would replace those of Python and of the caller.
    petsc4py.init([sys.executable, "-no_signal_handler"], comm=comm)
    from petsc4py import PETSc

    PETSc.Options().delValue("no_signal_handler")
    if not is_everyone:
        _set_world(PETSc, mpi.COMM_WORLD)
        atexit.register(_set_world, PETSc, comm)


@contextmanager
def default_options(petsc: Any, defaults: Mapping[str, str]) -> Iterator[Any]:
    """Yield PETSc's options, with `defaults` for those that the user has not set.

    The options are global to the process, so the defaults are removed when the block ends.
    """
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
        # A team may have started it before the others, and would not join them.
        is_starting = "petsc4py.PETSc" not in sys.modules
        starting_ranks = int(communicator.sum(is_starting))
        if is_starting:
            _initialise(starting_ranks)
        from petsc4py import PETSc
    scalar_type = np.dtype(PETSc.ScalarType)
    if scalar_type != np.float64:
        raise ImportError(f"it was built for {scalar_type}, not for real doubles")
    return PETSc


@cache
def _warn_once(reason: str) -> None:
    """Being cached, this runs only once for each reason."""
    warn(
        f"PETSc is not available ({reason}), so the diffusion correction uses SciPy's sparse LU. "
        "It gives the same results, but is slower and is repeated on every rank."
    )


def optional_petsc(communicator: Communicator) -> Any:
    """The PETSc module or, with one warning per process, None. Collective."""
    try:
        return start_petsc(communicator)
    except (ImportError, ValueError) as error:  # ValueError: built against another NumPy.
        _warn_once(str(error).splitlines()[0])
        return None
