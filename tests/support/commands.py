"""Run the command as users do, in new processes and on real ranks."""

import json
import os
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

ROOT = Path(__file__).parents[2]
TIMEOUT = 200
ENVIRONMENT = os.environ | {
    "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "OMPI_MCA_mpi_yield_when_idle": "1",  # Other tests are running on the same cores.
    "OMPI_MCA_orte_execute_quiet": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


@cache
def launcher():
    return run([sys.executable, "-m", "rbrte_mpi.parallel.launcher"]).stdout.strip()


def python(*arguments, ranks=1):
    launch = [launcher(), "-n", str(ranks)] if ranks > 1 else []
    return [*launch, sys.executable, *map(str, arguments)]


def rbrte(*arguments, ranks=1):
    return python("-m", "rbrte_mpi", *arguments, ranks=ranks)


def descendants(pid):
    found = []
    for listing in Path(f"/proc/{pid}/task").glob("*/children"):
        with suppress(OSError):
            for child in map(int, listing.read_text().split()):
                found += [child, *descendants(child)]
    return found


def send(pids, number):
    for pid in pids:
        with suppress(ProcessLookupError):
            os.kill(pid, number)


@contextmanager
def started(command, env=None, **options):
    """A running command. Whatever is left of it is killed at the end of the block."""
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(
        command, env=ENVIRONMENT | (env or {}), text=True, **pipes, **options
    ) as process:
        try:
            yield process
        finally:
            if process.poll() is None:
                send([*descendants(process.pid), process.pid], signal.SIGKILL)


def run(command, status=0, timeout=TIMEOUT, **options):
    with started(command, **options) as process:
        stdout, stderr = process.communicate(timeout=timeout)
    assert status in (None, process.returncode), f"{process.returncode}\n{stdout}\n{stderr}"
    return subprocess.CompletedProcess(command, process.returncode, stdout, stderr)


def result(*arguments, ranks=1, **options):
    return json.loads(run(rbrte(*arguments, "--json", ranks=ranks), **options).stdout)


def refusal(*arguments, ranks=1, status=2, **options):
    """The one error message of a command that fails."""
    finished = run(rbrte(*arguments, ranks=ranks), status, **options)
    messages = [line for line in finished.stderr.splitlines() if line.startswith("error: ")]
    assert len(messages) == 1 and "Traceback" not in finished.stderr, finished.stderr
    return messages[0]


def settings(overrides):
    return [word for key, value in overrides.items() for word in ("--set", f"{key}={value}")]
