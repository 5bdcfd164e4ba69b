"""Find the `mpiexec` that belongs to the MPI library of mpi4py.

A machine may have several MPIs, and the launcher of the wrong one starts copies that each run
alone. Launchers are told apart by what `--version` prints, and only as Open MPI's or not.

Run as a program, the module prints the launcher's path, or an empty line, without starting MPI.
"""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

from rbrte_mpi.parallel.launch import import_mpi

_NAMES = ("mpiexec", "mpiexec.openmpi", "mpiexec.mpich", "mpiexec.hydra", "mpirun")
# From version 5 on, Open MPI's launcher may speak as PRRTE, and on standard error.
_OPEN_MPI_BANNER = re.compile(r"Open ?MPI|open-mpi|OpenRTE|PRR?TE|prterun")
_TIMEOUT_SECONDS = 30  # Only a launcher that hangs should reach it, even on a slow file system.


def find_launcher(vendor: str) -> str | None:
    """The path of the first launcher that suits `vendor`, as `MPI.get_vendor` names it."""
    wants_open_mpi = vendor == "Open MPI"
    for path in _installed_launchers():
        try:
            finished = subprocess.run(
                [path, "--version"], capture_output=True, text=True, timeout=_TIMEOUT_SECONDS
            )
        except (OSError, subprocess.TimeoutExpired):
            continue
        is_open_mpi = _OPEN_MPI_BANNER.search(finished.stdout + finished.stderr) is not None
        if is_open_mpi == wants_open_mpi:
            return path
    return None


def _installed_launchers() -> list[str]:
    """First those beside Python, where pip and conda install an MPI, and then those on PATH."""
    folders = [str(Path(sys.executable).parent), *os.environ.get("PATH", "").split(os.pathsep)]
    paths = []
    for folder in folders:
        for name in _NAMES:
            path = shutil.which(name, path=folder)
            if path and path not in paths:
                paths.append(path)
    return paths


if __name__ == "__main__":
    import mpi4py

    mpi4py.rc.initialize = False
    mpi_vendor, _ = import_mpi().get_vendor()
    print(find_launcher(mpi_vendor) or "")
