"""Faults on one rank, full disks and wrong launches."""

import json
import os
import pkgutil
import shutil
from pathlib import Path

import pytest

import rbrte_mpi as rb

from support.commands import python, result, run, settings
from support.problems import COARSE, size_settings
from support.tiers import quick_first

SMALL_LATTICE = ["lattice", *settings(size_settings(COARSE["lattice"]))]

# Runs the command with one method failing on one rank, at its third call.
INJECT = """
import itertools, pkgutil, sys
from mpi4py import MPI

rank, place = sys.argv.pop(1), sys.argv.pop(1)
owner, _, method = place.rpartition(".")
owner = pkgutil.resolve_name(owner)
original, calls = getattr(owner, method), itertools.count(1)

def faulty(*arguments, **options):
    if MPI.COMM_WORLD.rank == int(rank) and next(calls) == 3:
        raise MemoryError("injected")
    return original(*arguments, **options)

setattr(owner, method, faulty)
import rbrte_mpi.__main__
"""

# A limit on the size of files fails a write as a full disk does.
LIMITED = """
import resource, signal, sys
from rbrte_mpi.parallel.launch import start_mpi

start_mpi()
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (int(sys.argv.pop(1)), -1))
import rbrte_mpi.__main__
"""


def errors_of(finished):
    assert "Traceback" not in finished.stderr, finished.stderr
    return [line for line in finished.stderr.splitlines() if line.startswith("error: ")]


# The rank that fails, and the method in which it does.
FAULTS = [
    (2, "rbrte_mpi.transport.sweep.sweeper:Sweeper.sweep"),
    (1, "rbrte_mpi.parallel.tsqr:GrowingTsqr.append"),
    (1, "rbrte_mpi.reduction.online.affine_system:AffineSystem.residual_norms"),
    (0, "rbrte_mpi.storage.checkpoint_folder:CheckpointFolder.write_progress"),
    (1, "rbrte_mpi.solvers.diffusion.multigrid:MultigridDiffusion._relax"),
]


@pytest.mark.parametrize("place", [place for _, place in FAULTS])
def test_each_fault_is_injected_into_a_method_that_exists(place, request):
    """So that a new name shows at once, even for the cases that are left to `scripts/verify`."""
    if "multigrid" in place:
        request.getfixturevalue("needs_petsc")
    assert callable(pkgutil.resolve_name(place))


@pytest.mark.parametrize(("rank", "place"), quick_first(1, FAULTS))
def test_an_exception_on_one_rank_ends_the_job_with_one_message(rank, place, request):
    if "multigrid" in place:
        request.getfixturevalue("needs_petsc")
    train = "train", *SMALL_LATTICE, "-o", "model.h5", "--set", "training.certify=false"
    (message,) = errors_of(run(python("-c", INJECT, rank, place, *train, ranks=3), 1))
    assert f"rank {rank} failed with MemoryError: injected" in message


@pytest.mark.slow
def test_a_full_disk_leaves_the_earlier_model_and_the_checkpoint(in_process):
    train = "train", *SMALL_LATTICE, "-o", "model.h5", "--resume", "--set"
    in_process.run(*train, "training.max_dimension=2")
    earlier, longer = Path("model.h5").read_bytes(), "training.max_dimension=5"
    (message,) = errors_of(run(python("-c", LIMITED, len(earlier), *train, longer, ranks=2), 1))
    assert "model.h5: writing failed: File too large" in message
    assert Path("model.h5").read_bytes() == earlier
    assert sorted(os.listdir()) == ["model.h5", "model.h5.checkpoint"]
    assert in_process.result(*train, longer)["resumed_from"] == 5


@pytest.mark.parametrize("name", quick_first(1, ["out.h5", "out.csv", "out.vtk"]))
def test_a_full_disk_leaves_an_earlier_result(room_file, name):
    Path(name).write_text("earlier")
    limited = python("-c", LIMITED, 200, "predict", room_file, "--mu", "2,1", "-o", name)
    assert "writing failed" in errors_of(run(limited, 1))[0]
    assert os.listdir() == [name] and Path(name).read_text() == "earlier"


def test_the_doctor_on_two_ranks():
    found = result("doctor", ranks=2)
    assert (found["ranks"], found["blas_threads"], found["problems"]) == (2, 1, [])
    assert Path(found["launcher"]).exists() and Path(found["kernel_cache"]).is_dir()


@pytest.mark.slow
def test_the_doctor_sees_the_threads_that_the_user_chose():
    threads = {"OMP_NUM_THREADS": "2", "OPENBLAS_NUM_THREADS": "2"}
    assert result("doctor", env=threads)["blas_threads"] == min(2, len(os.sched_getaffinity(0)))


def test_the_library_leaves_signals_logging_and_the_exit_alone():
    script = """
import logging, signal, sys, warnings
import rbrte_mpi as rb

def state():
    caught = [line for line in open("/proc/self/status") if line.startswith("SigCgt")]
    mask = int(caught[0].split()[1], 16)
    numbers = signal.SIGINT, signal.SIGTERM, signal.SIGUSR1, signal.SIGHUP
    handlers = [(signal.getsignal(number), mask >> (number - 1) & 1) for number in numbers]
    return handlers, logging.root.handlers[:], sys.excepthook, warnings.showwarning

from mpi4py import MPI
before = state()
small = {"mesh.nx": 7, "mesh.ny": 7, "angles.azimuthal": 8, "angles.polar": 2}
rb.train(rb.load_problem("lattice", small | {"training.max_dimension": 2}))
assert state() == before, (state(), before)
"""
    assert "Traceback" not in run(python("-c", script)).stderr


KERNEL = """
import json, numpy as np
from rbrte_mpi.compiled.cache import cache_folder
from rbrte_mpi.transport.medium_kernel import multiplication

multiply, values = multiplication(1), np.ones((1, 2, 1))
multiply(np.array([2.0, 3.0]), np.full(2, -1), values[:0], values, np.zeros(1), values[0], values)
compiled = sum(multiply.stats.cache_misses.values())
print(json.dumps([values.sum(), compiled, str(cache_folder())]) + "\\n", end="")
"""


def use_a_kernel(ranks=1, **environment):
    lines = run(python("-c", KERNEL, ranks=ranks), env=environment).stdout.splitlines()
    values, compiled, folders = zip(*map(json.loads, lines), strict=True)
    assert values == (5,) * ranks
    return sum(compiled), Path(folders[0])


@pytest.mark.slow
def test_a_kernel_compiles_once_for_all_ranks_and_runs_and_again_for_another_cpu():
    compiled, folder = use_a_kernel(4, RBRTE_CACHE_DIR="cache")
    assert compiled == 1 and use_a_kernel(RBRTE_CACHE_DIR="cache") == (0, folder)
    compiled, other = use_a_kernel(RBRTE_CACHE_DIR="cache", NUMBA_CPU_NAME="generic")
    assert compiled == 1 and other != folder


def test_the_cache_needs_neither_the_installation_nor_a_home(tmp_path):
    package = shutil.copytree(
        Path(rb.__file__).parent, "rbrte_mpi", ignore=shutil.ignore_patterns("__pycache__")
    )
    before = sorted(Path(package).rglob("*"))
    nowhere = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "RBRTE_CACHE_DIR"), f"{os.devnull}/none")
    _, folder = use_a_kernel(**nowhere, TMPDIR=str(tmp_path), PYTHONDONTWRITEBYTECODE="1")
    assert folder.is_relative_to(tmp_path) and list(folder.rglob("*.nbc"))
    assert sorted(Path(package).rglob("*")) == before


@pytest.mark.slow
@pytest.mark.parametrize(("suffix", "kept"), [("nbi", 0), ("nbc", 999)])
def test_a_damaged_kernel_cache_is_compiled_again(suffix, kept):
    (path,) = use_a_kernel(RBRTE_CACHE_DIR="cache")[1].rglob(f"*.{suffix}")
    path.write_bytes(path.read_bytes()[:kept])
    assert "damaged" in result("doctor", env={"RBRTE_CACHE_DIR": "cache"})["advice"][-1]
    assert [use_a_kernel(RBRTE_CACHE_DIR="cache")[0] for _ in range(2)] == [1, 0]


@pytest.mark.slow
def test_a_full_quota_in_the_kernel_cache_is_not_fatal():
    limited = LIMITED.replace("import rbrte_mpi.__main__", KERNEL)
    assert (
        run(python("-c", limited, 5000), env={"RBRTE_CACHE_DIR": "cache"}).stdout[:8] == "[5.0, 1,"
    )
