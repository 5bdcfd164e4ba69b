"""Call a function in new processes, on some number of ranks."""

import json
import shlex
import subprocess
import sys
import warnings
from collections.abc import Callable
from importlib import import_module
from os import environ
from typing import Any

from rbrte_mpi.cli.console import Console
from rbrte_mpi.parallel.communicator import Communicator


def launch_command(ranks: int) -> list[str]:
    return [*shlex.split(environ["RBRTE_LAUNCHER"]), "-n", str(ranks)] if ranks > 1 else []


def isolated(function: Callable[..., Any], *arguments: Any, ranks: int = 1) -> Any:
    """Rank 0's result. It and the arguments travel as JSON."""
    call = json.dumps([function.__module__, function.__name__, arguments])
    command = [*launch_command(ranks), sys.executable, "-m", "mpi4py", "-m", __name__, call]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return json.loads(output.splitlines()[-1])


if __name__ == "__main__":
    module, name, values = json.loads(sys.argv[1])
    console = Console(speaking=Communicator.of(None).rank == 0)
    warnings.showwarning = console.show_warning
    result = getattr(import_module(module), name)(*values)
    if console.speaking:
        print(json.dumps(result))
