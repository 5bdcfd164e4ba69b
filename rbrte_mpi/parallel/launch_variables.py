"""Work out from environment variables, without starting MPI, how this process was launched.

A launcher (`mpiexec`, or Slurm's `srun`) tells each copy that it starts its number, and how many
there are. But variables are inherited, so a process may also see some that were meant for another:

- The shell of `salloc` or `srun --pty` is itself a task, and every command typed in it has its
  variables.
- A Slurm step that was started from within another keeps the outer one's PMI variables. (PMI and
  PMIx are the protocols by which an MPI library talks to its launcher.)
"""

import os
import re
from pathlib import Path

# The first that is set counts, since an mpiexec inside a Slurm step speaks for its own ranks.
# SLURM_NTASKS is not among them: it is the size of the allocation, where a serial command is fine.
_SIZE_VARIABLES = (
    "OMPI_COMM_WORLD_SIZE",
    "PMI_SIZE",
    "MV2_COMM_WORLD_SIZE",
    "SLURM_STEP_NUM_TASKS",
)
# Set by launchers that offer MPI a way to join the ranks.
_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMI_ID", "PMIX_RANK", "PALS_RANKID")
# Set by the mpiexec of Open MPI, MPICH, MVAPICH and Cray's PALS, in that order, and not by srun.
_MPIEXEC_VARIABLES = (
    "OMPI_COMM_WORLD_RANK",
    "MPI_LOCALNRANKS",
    "MV2_COMM_WORLD_RANK",
    "PALS_RANKID",
)
_FIRST_SPECIAL_STEP = 0xFFFFFFF0  # Slurm's numbers for batch and interactive steps start here.
# How Slurm names a step to PMI ("12.0") and to PMIx ("slurm.pmix.12.0").
_STEP_NAME = re.compile(r"(?:slurm\.pmix\.)?(?P<job>\d+)\.(?P<step>\d+)")


def is_independent() -> bool:
    """Whether the user has declared the launched copies to be separate jobs."""
    return os.environ.get("RBRTE_INDEPENDENT") == "1"


def launched_copies() -> tuple[int, str]:
    """How many copies of this command were started together, and the variable that says so.

    If no variable does, the result is (1, "").
    """
    if not _is_in_slurm_shell():
        for variable in _SIZE_VARIABLES:
            count = _number(variable)
            if count and not _is_from_outer_step(variable):
                return count, variable
    return 1, ""


def is_rank() -> bool:
    """Whether a launcher waits for this process to join others through MPI."""
    if is_independent() or _is_in_slurm_shell():
        return False
    has_rank_number = any(
        variable in os.environ and not _is_from_outer_step(variable) for variable in _RANK_VARIABLES
    )
    copies, size_variable = launched_copies()
    # A launcher may give a rank's number and no count. There may then be others.
    is_count_unknown = not size_variable
    return has_rank_number and (copies > 1 or is_count_unknown)


def is_first_copy() -> bool:
    """Whether the launcher calls this process number 0, or it stands alone.

    It picks the one copy that prints before MPI has started, or where MPI calls every copy rank 0.
    """
    if is_independent():
        return True
    for variable in (*_RANK_VARIABLES, "SLURM_PROCID"):
        number = _number(variable)
        if number is not None and not _is_from_outer_step(variable):
            return number == 0
    return True


def _number(variable: str) -> int | None:
    text = os.environ.get(variable, "")
    return int(text) if text.isdecimal() else None


def _is_in_slurm_shell() -> bool:
    """Whether the task is a shell, as of `salloc` or `srun --pty`, and we are its command."""
    if any(variable in os.environ for variable in _MPIEXEC_VARIABLES):
        return False
    step = _number("SLURM_STEP_ID") or 0
    if step >= _FIRST_SPECIAL_STEP:
        return True
    # `srun --pty` gives its terminal to task 0. The variable alone does not settle it, as the steps
    # and jobs that are started from that shell inherit it.
    if "SLURM_PTY_PORT" not in os.environ or _number("SLURM_PROCID"):
        return False
    try:
        return _is_interactive_shell(Path(f"/proc/{_number('SLURM_TASK_PID')}"))
    except OSError:
        # The task cannot be seen, as from inside a container. The shell's own step is usually the
        # job's first, and its commands usually have the terminal.
        return step == 0 or os.isatty(0)


def _is_interactive_shell(process_folder: Path) -> bool:
    """Whether a process reads from a terminal and has only options for arguments, as `bash -l`."""
    command_line = (process_folder / "cmdline").read_bytes()
    arguments = command_line.rstrip(b"\0").split(b"\0")[1:]
    has_terminal = os.readlink(process_folder / "fd/0").startswith("/dev/pts/")
    return has_terminal and all(argument.startswith(b"-") for argument in arguments)


def _is_from_outer_step(variable: str) -> bool:
    """Whether this is a variable of PMI or PMIx that Slurm set for another step than ours."""
    if not variable.startswith("PMI"):
        return False
    if "MPI_LOCALNRANKS" in os.environ:  # MPICH's mpiexec has set the variables afresh.
        return False
    name_variable = "PMIX_NAMESPACE" if variable.startswith("PMIX") else "PMI_JOBID"
    owner = _STEP_NAME.fullmatch(os.environ.get(name_variable, ""))
    if owner is None:
        return False
    our_step = os.environ.get("SLURM_JOB_ID"), os.environ.get("SLURM_STEP_ID")
    return (owner["job"], owner["step"]) != our_step
