"""Start MPI only where it is needed, and only in a way that suits how the process was launched.

Importing `mpi4py.MPI` initialises MPI, so nothing else in the package imports it. There are three
cases, which `launch_variables.py` tells apart:

- A rank of a parallel job starts MPI as usual.
- A lone process does without. If PETSc needs MPI later, it is started with any launcher hidden.
- Copies that were launched together but cannot join each other are refused.
"""

import ctypes
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from rbrte_mpi.errors import InputError
from rbrte_mpi.parallel.launch_variables import (
    is_independent,
    is_rank,
    launched_copies,
)

# The variables that make an MPI library look for its launcher.
_LAUNCHER_VARIABLE = re.compile(
    rb"(SLURM|PMIX?|PALS|HYDRA|HYDI|I_MPI_PMI|OMPI_COMM_WORLD)_|OMPI_MCA_(ess|orte_|pmix)"
)
_REMEDY = (
    "Launch with the mpiexec of the MPI that mpi4py uses, or with 'srun --mpi=pmix' (Open MPI) or "
    "'srun --mpi=pmi2' (MPICH); 'rbrte doctor' names both. If the copies are meant to be "
    "separate jobs, set RBRTE_INDEPENDENT=1."
)


def world() -> Any:
    """The mpi4py communicator of all ranks, or None for a lone process, which leaves MPI alone.

    It refuses copies that MPI does not see as one job. The launcher of another MPI makes those, and
    so does `srun --mpi=none`.
    """
    if is_independent():
        return None
    copies, variable = launched_copies()
    # MPI cannot simply be started and asked: without a launcher to talk to, some libraries abort.
    comm = start_mpi().COMM_WORLD if _is_mpi_imported() or is_rank() else None
    if copies > 1 and (comm is None or comm.size == 1):
        raise InputError(
            f"{copies} copies were launched ({variable}={copies}), but each would run as rank 0 "
            f"of 1 and overwrite the others' files. {_REMEDY}"
        )
    return comm


def start_mpi() -> Any:
    """The module `mpi4py.MPI`, initialised. On ranks, the first call may wait for the others."""
    if _is_mpi_imported() or is_rank():
        return import_mpi()
    with _as_lone_process():
        return import_mpi()


def import_mpi() -> Any:
    """The module `mpi4py.MPI`, imported with no regard to the launch. Prefer `start_mpi`."""
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        cause = str(error).splitlines()[0]
        raise InputError(
            f"mpi4py found no MPI library ({cause}). Load your site's MPI "
            "module, or install one, for example with 'pip install mpich'."
        ) from error
    return MPI


def _is_mpi_imported() -> bool:
    return "mpi4py.MPI" in sys.modules


@contextmanager
def _as_lone_process() -> Iterator[None]:
    """Hide any launcher from MPI within the block, and then restore the environment.

    That also takes back what MPI adds as it starts. A parallel job that the user's script launches
    later would otherwise inherit those variables.
    """
    before = _c_environment()
    for name in before:
        if _LAUNCHER_VARIABLE.match(name):
            os.unsetenv(name)
    os.putenv("OMPI_MCA_ess_singleton_isolated", "1")  # Spares Open MPI its helper daemon.
    try:
        yield
    finally:
        after = _c_environment()
        for name in after.keys() - before.keys():
            os.unsetenv(name)
        for name, value in before.items():
            if after.get(name) != value:
                os.putenv(name, value)


def _c_environment() -> dict[bytes, bytes]:
    """The environment that C libraries see and child processes inherit.

    `os.environ` is a copy made as Python starts, and lacks what C libraries have set since. So this
    reads C's `environ`: an array of strings "NAME=value" that ends with a null pointer.
    """
    entries = ctypes.POINTER(ctypes.c_char_p).in_dll(ctypes.CDLL(None), "environ")
    environment = {}
    index = 0
    while entries[index]:
        name, _, value = entries[index].partition(b"=")
        if name:
            environment[name] = value
        index += 1
    return environment
