"""How this process was started, and whether the launcher and the MPI library agree."""

import os
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any

from rbrte_mpi.errors import InputError

# In order: an mpiexec inside a Slurm step speaks for its own ranks.
_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE")
_MPI_PREFIXES = ("PMI_", "PMIX_RANK", "OMPI_COMM_WORLD_", "I_MPI_PMI_LIBRARY", "PALS_RANKID")
_FIRST_SPECIAL_STEP = 0xFFFFFFF0  # Slurm's numbers for batch and interactive steps start here.
_REMEDY = (
    "Launch with the mpiexec of the MPI that mpi4py uses, or with 'srun --mpi=pmix' (Open MPI) or "
    "'srun --mpi=pmi2' (MPICH); 'rbrte doctor' names both. If the copies are meant to be "
    "separate jobs, set RBRTE_INDEPENDENT=1."
)


def _number(variable: str) -> int | None:
    text = os.environ.get(variable, "")
    return int(text) if text.isdigit() else None


def launched_copies() -> tuple[int, str]:
    """How many copies of this command were started together, and the variable that says so."""
    for variable in _SIZE_VARIABLES:
        if count := _number(variable):
            return count, variable
    # SLURM_NTASKS is the size of the allocation, in which a serial command is fine.
    in_shell = (
        "SLURM_PTY_PORT" in os.environ or (_number("SLURM_STEP_ID") or 0) >= _FIRST_SPECIAL_STEP
    )
    if not in_shell and (count := _number("SLURM_STEP_NUM_TASKS")):
        return count, "SLURM_STEP_NUM_TASKS"
    return 1, ""


def _launcher_speaks_mpi() -> bool:
    return any(name.startswith(_MPI_PREFIXES) for name in os.environ)


def start_mpi() -> Any:
    """Import and so initialise MPI, and return the module."""
    if "mpi4py.MPI" not in sys.modules and not _launcher_speaks_mpi():
        # Spares a lone Open MPI process its helper daemon, and the search for a launcher.
        os.environ.setdefault("OMPI_MCA_ess_singleton_isolated", "1")
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"mpi4py found no MPI library ({str(error).splitlines()[0]}). Load your site's MPI "
            "module, or install one, for example with 'pip install mpich'."
        ) from error
    return MPI


def world() -> Any:
    """The communicator of all ranks, or None for a lone process, which then never starts MPI."""
    if os.environ.get("RBRTE_INDEPENDENT") == "1":
        return None
    copies, variable = launched_copies()
    started = "mpi4py.MPI" in sys.modules
    if copies == 1 and not started and not _launcher_speaks_mpi():
        return None
    # Without a launcher to talk to, some MPIs abort on start-up instead of running alone.
    comm = start_mpi().COMM_WORLD if started or _launcher_speaks_mpi() else None
    if copies > 1 and (comm is None or comm.size == 1):
        raise InputError(
            f"{copies} copies were launched ({variable}={copies}), but each would run as rank 0 "
            f"of 1 and overwrite the others' files. {_REMEDY}"
        )
    return comm


def is_first_copy() -> bool:
    """Whether the launcher calls this process number 0. It holds where MPI's rank does not."""
    for variable in ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "SLURM_PROCID"):
        if (rank := _number(variable)) is not None:
            return rank == 0
    return True


def find_launcher() -> str | None:
    """The path of an mpiexec that belongs to the MPI that mpi4py loads."""
    wants_open_mpi = start_mpi().get_vendor()[0] == "Open MPI"
    folders = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    for name in ("mpiexec", "mpiexec.openmpi", "mpiexec.mpich", "mpiexec.hydra", "mpirun"):
        if path := shutil.which(name, path=folders):
            banner = subprocess.run([path, "--version"], capture_output=True, text=True).stdout
            if ("Open MPI" in banner or "OpenRTE" in banner) == wants_open_mpi:
                return path
    return None
