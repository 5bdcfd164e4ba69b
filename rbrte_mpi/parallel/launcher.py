"""Find the mpiexec of mpi4py's MPI. Run as a program, it prints that without starting MPI."""

import os
import re
import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from rbrte_mpi.parallel.launch import import_mpi

_NAMES = ("mpiexec", "mpiexec.openmpi", "mpiexec.mpich", "mpiexec.hydra", "mpirun")
# From version 5 on, Open MPI's launcher may speak as PRRTE, and on standard error.
_OPEN_MPI = re.compile(r"Open ?MPI|open-mpi|OpenRTE|PRR?TE|prterun")


def find_launcher(vendor: str) -> str | None:
    """`vendor` is as `MPI.get_vendor` names it."""
    folders = [str(Path(sys.executable).parent), *os.environ.get("PATH", "").split(os.pathsep)]
    paths = (shutil.which(name, path=folder) for folder in folders for name in _NAMES)
    for path in dict.fromkeys(filter(None, paths)):
        with suppress(OSError, subprocess.TimeoutExpired):
            said = subprocess.run([path, "--version"], capture_output=True, text=True, timeout=30)
            if bool(_OPEN_MPI.search(said.stdout + said.stderr)) == (vendor == "Open MPI"):
                return path
    return None


if __name__ == "__main__":
    import mpi4py

    mpi4py.rc.initialize = False
    print(find_launcher(import_mpi().get_vendor()[0]) or "")
