"""The state of MPI, the launcher, PETSc, threads and the kernel cache."""

import os
import platform
import shutil
import subprocess
import sys
from importlib.metadata import version
from typing import Any

from threadpoolctl import threadpool_info

from rbrte_mpi.compiled.cache import cache_folder, cache_troubles
from rbrte_mpi.errors import InputError
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.parallel.launch import launched_copies, start_mpi, world
from rbrte_mpi.parallel.launcher import find_launcher
from rbrte_mpi.parallel.resources import format_bytes, node_memory
from rbrte_mpi.solvers.diffusion.petsc import start_petsc
from rbrte_mpi.version import __version__


def _slurm_plugins() -> str | None:
    if shutil.which("srun") is None or "SLURM_JOB_ID" not in os.environ:
        return None
    listing = subprocess.run(["srun", "--mpi=list"], capture_output=True, text=True)
    lines = (listing.stdout + listing.stderr).splitlines()
    return ", ".join(words[-1] for words in map(str.split, lines) if 1 <= len(words) <= 2)


def _parallel_state(findings: dict[str, Any]) -> None:
    copies, variable = launched_copies()
    findings["launched_copies"] = f"{copies} ({variable})" if variable else copies
    communicator = Communicator(world())
    vendor, numbers = start_mpi().get_vendor()
    findings["mpi"] = f"{vendor} {'.'.join(map(str, numbers))}"
    findings["ranks"] = communicator.size
    findings["launcher"] = find_launcher(vendor)
    findings["srun_option"] = "--mpi=pmix" if vendor == "Open MPI" else "--mpi=pmi2"
    findings["srun_offers"] = _slurm_plugins() if communicator.rank == 0 else None
    if findings["launcher"] is None:
        findings["advice"].append(f"no mpiexec on the path belongs to {vendor}; load its module")
    try:
        findings["petsc"] = ".".join(map(str, start_petsc(communicator).Sys.getVersion()))
    except (ImportError, ValueError) as error:
        findings["advice"].append(
            f"PETSc is not available ({error}), so SciPy's LU stands in for GAMG"
        )


def diagnose() -> dict[str, Any]:
    """`problems` stop a run, while `advice` only makes one faster. Collective over all ranks."""
    libraries = ("numpy", "scipy", "numba", "h5py", "mpi4py")
    findings: dict[str, Any] = {
        "version": __version__,
        "python": f"{platform.python_version()} ({sys.executable})",
        "libraries": {name: version(name) for name in libraries},
        **dict.fromkeys(("mpi", "launcher", "launched_copies", "ranks", "petsc")),
        "problems": [],
        "advice": [],
    }
    try:
        _parallel_state(findings)
    except InputError as error:
        findings["problems"].append(str(error))
    threads = max(
        (pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"), default=1
    )
    folder = cache_folder()
    findings |= {
        "blas_threads": threads,
        "memory": format_bytes(node_memory()),
        "kernel_cache": folder and str(folder),
        "compiled_kernels": len(list(folder.glob("*.done"))) if folder else 0,
    }
    if threads > 1:
        findings["advice"].append(
            f"each rank runs {threads} BLAS threads; leave it that many cores"
        )
    for trouble in cache_troubles():
        findings["advice"].append(trouble)
    if folder is None:
        findings["advice"].append(
            "no cache can be written, so every run compiles; set RBRTE_CACHE_DIR"
        )
    return findings
