"""How a process finds out whether it is a rank, and what it leaves behind."""

import json
import os
import sys
from pathlib import Path

import pytest

from rbrte_mpi.parallel.launcher import find_launcher

from support.commands import ROOT, python, rbrte, refusal, result, run, settings
from support.problems import COARSE, size_settings
from support.tiers import quick_first

SOLVE = "solve", "lattice", *settings(size_settings(COARSE["lattice"]))
SRUN_WITHOUT_MPI = {"SLURM_JOBID": "1", "SLURM_JOB_ID": "1", "SLURM_NODELIST": "vm"}
SRUN_WITHOUT_MPI |= {"SLURM_STEP_ID": "0", "SLURM_STEP_NUM_TASKS": "2", "SLURM_PROCID": "0"}
PMI = {"PMI_FD": "9", "PMI_RANK": "0", "PMI_SIZE": "2", "PMI_JOBID": "1.0"}


@pytest.mark.parametrize("inherited", [{}, {"SLURM_PTY_PORT": "1", "SLURM_STEP_ID": "1"}])
def test_copies_that_would_each_be_rank_zero_are_stopped(inherited):
    message = refusal(*SOLVE, "-o", "flux.h5", env=SRUN_WITHOUT_MPI | inherited)
    assert "rank 0 of 1" in message and "srun --mpi=" in message and not os.listdir()


def test_the_doctor_inside_a_step():
    assert "rank 0 of 1" in result("doctor", env=SRUN_WITHOUT_MPI, status=2)["problems"][0]
    found = result("doctor", env=SRUN_WITHOUT_MPI | {"SLURM_STEP_NUM_TASKS": "1"})
    ours, others = ["PMI_SIZE", "PMI_RANK"], ["OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"]
    foreign = dict(zip(ours if "Open MPI" in found["mpi"] else others, "20", strict=True))
    assert "rank 0 of 1" in refusal("examples", env=foreign)


@pytest.mark.parametrize(
    "environment",
    quick_first(
        2,
        [
            {"SLURM_JOB_ID": "1", "SLURM_NTASKS": "64", "SLURM_PROCID": "0", "PMI_DEBUG": "0"},
            SRUN_WITHOUT_MPI | {"SLURM_STEP_ID": "4294967290"},
            SRUN_WITHOUT_MPI | PMI | {"SLURM_PTY_PORT": "1"},
            SRUN_WITHOUT_MPI | PMI | {"RBRTE_INDEPENDENT": "1", "SLURM_PROCID": "1"},
        ],
    ),
    ids=["batch script", "salloc", "srun --pty", "task farm"],
)
def test_a_serial_command_in_a_larger_allocation_runs(environment):
    assert result(*SOLVE, env=environment)["ranks"] == 1


SMALL_SOLVE = 'rb.solve(rb.load_problem("lattice", {"mesh.nx": 7, "mesh.ny": 7}), comm=comm)'


def test_independent_copies_do_not_wait_for_each_other():
    script = f"""
import os, rbrte_mpi as rb
if os.environ.get("OMPI_COMM_WORLD_RANK", os.environ.get("PMI_RANK")) == "1":
    comm = None
    {SMALL_SOLVE}
    from mpi4py import MPI
    print(MPI.COMM_WORLD.size)
"""
    assert run(python("-c", script, ranks=2), env={"RBRTE_INDEPENDENT": "1"}).stdout == "1\n"


@pytest.mark.slow
def test_a_script_can_start_a_parallel_job_after_a_solve():
    script = f"""
import subprocess, sys, rbrte_mpi as rb
before, comm = subprocess.check_output("env"), None
{SMALL_SOLVE}
assert sorted(subprocess.check_output("env").splitlines()) == sorted(before.splitlines())
subprocess.run(sys.argv[1:], check=True)
"""
    job = rbrte("solve", "homogeneous", "--json", ranks=2)
    assert json.loads(run(python("-c", script, *job)).stdout)["ranks"] == 2


@pytest.mark.parametrize("users", ["True", "MPI.COMM_WORLD.rank == 0"])
def test_petsc_keeps_its_world_and_its_options(needs_petsc, users):
    script = f"""
import rbrte_mpi as rb
from mpi4py import MPI
comm = MPI.COMM_SELF
if MPI.COMM_WORLD.rank == 0:
    {SMALL_SOLVE}
if {users}:
    if MPI.COMM_WORLD.rank == 1:
        {SMALL_SOLVE}
    from petsc4py import PETSc
    assert (PETSc.COMM_WORLD.size, PETSc.Options().getAll()) == (2, {{}})
if {users == "True"}:
    vector = PETSc.Vec().createMPI(10)
    vector.set(1)
    assert (vector.local_size, vector.sum()) == (5, 10)
"""
    assert "Traceback" not in run(python("-m", "mpi4py", "-c", script, ranks=2)).stderr


def test_all_ranks_solve_after_some_have_started_petsc(needs_petsc):
    script = f"""
import rbrte_mpi as rb
from mpi4py import MPI
comm = MPI.COMM_SELF
if MPI.COMM_WORLD.rank == 0:
    {SMALL_SOLVE}
comm = MPI.COMM_WORLD
{SMALL_SOLVE}
print("solved")
"""
    assert run(python("-m", "mpi4py", "-c", script, ranks=2)).stdout.count("solved") == 2


def test_launchers_are_told_apart_by_their_banners(monkeypatch):
    for name, banner in (("a", "HYDRA build details:"), ("b", "prterun (PRRTE) 3.0.5")):
        Path(name).mkdir()
        Path(name, "mpiexec").write_text(f"#!/bin/sh\necho '{banner}' >&2\n")
        Path(name, "mpiexec").chmod(0o755)
    monkeypatch.setenv("PATH", "a:b")
    monkeypatch.setattr(sys, "executable", "none/python")
    assert [find_launcher(name) for name in ("MPICH", "Open MPI")] == ["a/mpiexec", "b/mpiexec"]


def test_an_environment_of_the_users_own_is_never_changed():
    Path("mine/bin").mkdir(parents=True)
    Path("mine/pyvenv.cfg").write_text("mine")
    said = run([str(ROOT / "scripts/run"), "doctor"], 2, env={"RBRTE_VENV": "mine"}).stderr
    assert "mine is your own" in said and Path("mine/pyvenv.cfg").read_text() == "mine"
    assert sorted(map(str, Path().rglob("*"))) == ["mine", "mine/bin", "mine/pyvenv.cfg"]
