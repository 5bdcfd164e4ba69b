"""How this process was started, and how to start MPI in it."""

import ctypes
import itertools
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rbrte_mpi.errors import InputError

# In order: an mpiexec inside a Slurm step speaks for its own ranks.
_SIZE_VARIABLES = (
    "OMPI_COMM_WORLD_SIZE",
    "PMI_SIZE",
    "MV2_COMM_WORLD_SIZE",
    "SLURM_STEP_NUM_TASKS",
)
_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMI_ID", "PMIX_RANK", "PALS_RANKID")
_MPIEXEC_MARKS = ("OMPI_COMM_WORLD_RANK", "MPI_LOCALNRANKS", "MV2_COMM_WORLD_RANK", "PALS_RANKID")
# What makes an MPI look for its launcher.
_LAUNCHER_VARIABLE = re.compile(
    rb"(SLURM|PMIX?|PALS|HYDRA|HYDI|I_MPI_PMI|OMPI_COMM_WORLD)_|OMPI_MCA_(ess|orte_|pmix)"
)
_FIRST_SPECIAL_STEP = 0xFFFFFFF0  # Slurm's numbers for batch and interactive steps start here.
_REMEDY = (
    "Launch with the mpiexec of the MPI that mpi4py uses, or with 'srun --mpi=pmix' (Open MPI) or "
    "'srun --mpi=pmi2' (MPICH); 'rbrte doctor' names both. If the copies are meant to be "
    "separate jobs, set RBRTE_INDEPENDENT=1."
)


def _number(variable: str) -> int | None:
    text = os.environ.get(variable, "")
    return int(text) if text.isdecimal() else None


def _is_in_slurm_shell() -> bool:
    """Whether a person typed this command in the shell of `salloc` or `srun --pty`.

    That shell is a task, and has a task's variables. SLURM_PTY_PORT alone does not tell, as the
    steps and jobs that the shell starts inherit it.
    """
    if any(mark in os.environ for mark in _MPIEXEC_MARKS):
        return False
    if (_number("SLURM_STEP_ID") or 0) >= _FIRST_SPECIAL_STEP:
        return True
    if "SLURM_PTY_PORT" not in os.environ or _number("SLURM_PROCID"):
        return False
    task = Path(f"/proc/{_number('SLURM_TASK_PID')}")
    try:
        _, *words = (task / "cmdline").read_bytes().rstrip(b"\0").split(b"\0")
        has_terminal = os.readlink(task / "fd/0").startswith("/dev/pts/")
    except OSError:  # In a container, say. The shell's own step is the first, or has a terminal.
        return not _number("SLURM_STEP_ID") or os.isatty(0)
    return has_terminal and all(word.startswith(b"-") for word in words)


def _is_inherited(variable: str) -> bool:
    """Whether it was set for an enclosing Slurm step, and not for this one."""
    owner = os.environ.get("PMIX_NAMESPACE" if variable.startswith("PMIX") else "PMI_JOBID", "")
    step = re.fullmatch(r"(?:slurm\.pmix\.)?(\d+)\.(\d+)", owner)
    if not variable.startswith("PMI") or step is None or "MPI_LOCALNRANKS" in os.environ:
        return False
    return step.groups() != (os.environ.get("SLURM_JOB_ID"), os.environ.get("SLURM_STEP_ID"))


def launched_copies() -> tuple[int, str]:
    """How many copies of this command were started together, and the variable that says so."""
    # SLURM_NTASKS is the size of the allocation, in which a serial command is fine.
    for variable in () if _is_in_slurm_shell() else _SIZE_VARIABLES:
        if (count := _number(variable)) and not _is_inherited(variable):
            return count, variable
    return 1, ""


def _is_independent() -> bool:
    return os.environ.get("RBRTE_INDEPENDENT") == "1"


def _is_rank() -> bool:
    """Whether a launcher waits for this process to join others."""
    if _is_independent() or _is_in_slurm_shell():
        return False
    copies, variable = launched_copies()
    has_rank = any(name in os.environ and not _is_inherited(name) for name in _RANK_VARIABLES)
    return has_rank and (copies > 1 or not variable)


def _c_environment() -> dict[bytes, bytes]:
    """What child processes inherit. `os.environ` does not see what C libraries put there."""
    entries = ctypes.POINTER(ctypes.c_char_p).in_dll(ctypes.CDLL(None), "environ")
    texts = itertools.takewhile(bool, map(entries.__getitem__, itertools.count()))
    return {name: value for name, _, value in (text.partition(b"=") for text in texts) if name}


@contextmanager
def _as_lone_process() -> Iterator[None]:
    """Hide any launcher from MPI, and afterwards take back what MPI adds to the environment."""
    before = _c_environment()
    for name in before:
        if _LAUNCHER_VARIABLE.match(name):
            os.unsetenv(name)
    os.putenv("OMPI_MCA_ess_singleton_isolated", "1")  # Spares Open MPI its helper daemon.
    try:
        yield
    finally:
        for name in _c_environment().keys() - before.keys():
            os.unsetenv(name)
        for name, value in before.items() - _c_environment().items():
            os.putenv(name, value)


def import_mpi() -> Any:
    """Import and so initialise MPI, and return the module."""
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"mpi4py found no MPI library ({str(error).splitlines()[0]}). Load your site's MPI "
            "module, or install one, for example with 'pip install mpich'."
        ) from error
    return MPI


def start_mpi() -> Any:
    if "mpi4py.MPI" in sys.modules or _is_rank():
        return import_mpi()
    with _as_lone_process():
        return import_mpi()


def world() -> Any:
    """The communicator of all ranks, or None for a lone process, which then never starts MPI."""
    if _is_independent():
        return None
    copies, variable = launched_copies()
    # Without a launcher to talk to, some MPIs abort on start-up instead of running alone.
    comm = start_mpi().COMM_WORLD if "mpi4py.MPI" in sys.modules or _is_rank() else None
    if copies > 1 and (comm is None or comm.size == 1):
        raise InputError(
            f"{copies} copies were launched ({variable}={copies}), but each would run as rank 0 "
            f"of 1 and overwrite the others' files. {_REMEDY}"
        )
    return comm


def is_first_copy() -> bool:
    """Whether the launcher calls this process number 0. It holds where MPI's rank does not."""
    ranks = (_number(x) for x in (*_RANK_VARIABLES, "SLURM_PROCID") if not _is_inherited(x))
    return _is_independent() or next((rank for rank in ranks if rank is not None), 0) == 0
