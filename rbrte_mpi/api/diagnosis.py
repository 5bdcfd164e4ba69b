"""What `rbrte doctor` reports: the state of MPI, the launcher, PETSc, threads and the kernel cache.

It must work on an installation that is broken, so each fault becomes a finding and not an error.
"""

import os
import platform
import shutil
import subprocess
import sys
from dataclasses import dataclass, field
from importlib.metadata import version
from typing import Any

from threadpoolctl import threadpool_info

from rbrte_mpi.compiled.cache import cache_folder, cache_troubles
from rbrte_mpi.errors import InputError
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.parallel.launch import start_mpi, world
from rbrte_mpi.parallel.launch_variables import launched_copies
from rbrte_mpi.parallel.launcher import find_launcher
from rbrte_mpi.parallel.resources import format_bytes, node_memory
from rbrte_mpi.solvers.diffusion.petsc import start_petsc
from rbrte_mpi.version import __version__

_LIBRARIES = ("numpy", "scipy", "numba", "h5py", "mpi4py")


@dataclass
class _ParallelFindings:
    """What was found of MPI and PETSc. A value stays None if a fault came before it."""

    launched_copies: int | str | None = None  # With the variable that tells, if one does.
    mpi: str | None = None
    launcher: str | None = None
    ranks: int | None = None
    petsc: str | None = None
    srun: dict[str, str | None] = field(default_factory=dict)  # Entries only if MPI has started.
    problems: list[str] = field(default_factory=list)
    advice: list[str] = field(default_factory=list)


def diagnose() -> dict[str, Any]:
    """What `rbrte doctor --json` prints. Collective over all ranks.

    Its `problems` stop a run, while its `advice` only makes one faster.
    """
    parallel = _examine_mpi_and_petsc()
    blas_threads = _blas_threads()
    folder = cache_folder()

    advice = list(parallel.advice)
    if blas_threads > 1:
        advice.append(f"each rank runs {blas_threads} BLAS threads; leave it that many cores")
    advice.extend(cache_troubles())
    if folder is None:
        advice.append("no cache can be written, so every run compiles; set RBRTE_CACHE_DIR")

    return {
        "version": __version__,
        "python": f"{platform.python_version()} ({sys.executable})",
        "libraries": {name: version(name) for name in _LIBRARIES},
        "mpi": parallel.mpi,
        "launcher": parallel.launcher,
        "launched_copies": parallel.launched_copies,
        "ranks": parallel.ranks,
        "petsc": parallel.petsc,
        "problems": parallel.problems,
        "advice": advice,
        **parallel.srun,
        "blas_threads": blas_threads,
        "memory": format_bytes(node_memory()),
        "kernel_cache": None if folder is None else str(folder),
        "compiled_kernels": 0 if folder is None else len(list(folder.glob("*.done"))),
    }


def _dotted(numbers: tuple[int, ...]) -> str:
    return ".".join(str(number) for number in numbers)


def _examine_mpi_and_petsc() -> _ParallelFindings:
    """Start both, as a run would. Collective."""
    findings = _ParallelFindings()
    try:
        copies, variable = launched_copies()
        findings.launched_copies = f"{copies} ({variable})" if variable else copies

        communicator = Communicator(world())
        vendor, vendor_version = start_mpi().get_vendor()
        findings.mpi = f"{vendor} {_dotted(vendor_version)}"
        findings.ranks = communicator.size
        findings.launcher = find_launcher(vendor)
        if findings.launcher is None:
            findings.advice.append(f"no mpiexec on the path belongs to {vendor}; load its module")
        findings.srun = {
            "srun_option": "--mpi=pmix" if vendor == "Open MPI" else "--mpi=pmi2",
            "srun_offers": _srun_plugins() if communicator.rank == 0 else None,
        }
    except InputError as error:
        findings.problems.append(str(error))
        return findings

    try:
        findings.petsc = _dotted(start_petsc(communicator).Sys.getVersion())
    except (ImportError, ValueError) as error:
        findings.advice.append(
            f"PETSc is not available ({error}), so SciPy's LU stands in for GAMG"
        )
    return findings


def _srun_plugins() -> str | None:
    """The ways in which Slurm's srun can start MPI here; None outside a Slurm job."""
    if shutil.which("srun") is None or "SLURM_JOB_ID" not in os.environ:
        return None
    listing = subprocess.run(["srun", "--mpi=list"], capture_output=True, text=True)
    plugins = []
    for line in (listing.stdout + listing.stderr).splitlines():
        # A plugin stands alone on its line, or after "srun:". Longer lines are sentences.
        words = line.split()
        if 1 <= len(words) <= 2:
            plugins.append(words[-1])
    return ", ".join(plugins)


def _blas_threads() -> int:
    """The most of any BLAS that is loaded. NumPy and SciPy may each bring their own."""
    counts = [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]
    return max(counts, default=1)
