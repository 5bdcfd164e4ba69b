"""The scripts of slurm/, under a real Slurm. scripts/test-slurm runs these."""

import csv
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest

import rbrte_mpi as rb

from cluster import cluster, wait_until
from support.commands import ENVIRONMENT, ROOT, rbrte, result, run, settings
from support.problems import example, picks, size_settings

pytestmark = [pytest.mark.slurm, pytest.mark.timeout(600)]

SIZE, DIMENSION = (112, 24, 4), 25
SETTINGS = settings(size_settings(SIZE) | {"training.max_dimension": DIMENSION})


@pytest.fixture(scope="module")
def slurm():
    # A socket's path must be short, which pytest's folders are not.
    with tempfile.TemporaryDirectory() as folder, cluster(Path(folder)) as variables:
        yield variables | {"RBRTE_VENV": sys.prefix}


@pytest.fixture
def two_nodes(slurm):
    """The nodes are one host, so Open MPI would give their shared segments the same names."""
    by_network = {"OMPI_MCA_btl": "self,tcp", "OMPI_MCA_btl_tcp_if_include": "lo"}
    return slurm | by_network | {"RBRTE_LAUNCHER": f"srun {result('doctor')['srun_option']}"}


@pytest.fixture(params=["mpiexec", "srun"])
def site(request, slurm):
    srun = f"srun {result('doctor')['srun_option']}"
    return slurm | {"RBRTE_LAUNCHER": srun if request.param == "srun" else "mpiexec"}


def submit(environment, options, script, *arguments):
    command = ["sbatch", "--parsable", *options, ROOT / "slurm" / script, *arguments]
    return run(list(map(str, command)), env=environment).stdout.strip()


def log(job):
    path = Path(f"slurm-{job}.out")
    return path.read_text() if path.exists() else ""


def outcome(environment, job):
    wait_until(lambda: not run(["squeue", "-h", "-j", job], env=environment).stdout, 500)
    return re.findall(
        r"JobState=(\w+)", run(["scontrol", "show", "job", job], env=environment).stdout
    )[0]


def test_training_stops_ahead_of_its_limit_and_resumes_when_requeued(site):
    """The margin is the whole limit, so a run makes one step, or the discretisation's estimate."""
    site |= {"RBRTE_MARGIN": "60"}
    short = *SETTINGS, *settings({"training.max_dimension": 3, "training.certify": "false"})
    job = submit(site, ["-n2", "-t1"], "train.sbatch", "lattice", "model.h5", *short)
    assert outcome(site, job) == "COMPLETED", log(job)
    assert log(job).count("time_limit") == 3 and "resumed from 3" in log(job)
    unbroken = rb.train(example("lattice", SIZE, max_dimension=3))
    assert picks(rb.load_model("model.h5")) == picks(unbroken)


def test_a_piloted_training_on_teams_across_two_nodes_is_requeued_in_each_phase(two_nodes):
    """Each run ends after one piece of work. The four teams take two turns over the picks."""
    site = two_nodes | {"RBRTE_MARGIN": "60"}
    piloted = *SETTINGS, *settings({"training.max_dimension": 6, "training.pilot": "true"})
    options = ["--nodes=2", "--ntasks-per-node=2", "-t1"]
    job = submit(site, options, "train.sbatch", "lattice", "model.h5", *piloted, "--no-estimate")
    assert outcome(site, job) == "COMPLETED", log(job)
    runs = log(job).split("time_limit")
    for task in ("certifying", "piloting", "solving"):
        assert any(f"{task}: " in text for text in runs[:-1])
    unbroken = rb.train(example("lattice", SIZE, max_dimension=6, pilot=True))
    assert picks(rb.load_model("model.h5")) == picks(unbroken)


def test_a_cancelled_training_keeps_its_work_and_stays_cancelled(site):
    job = submit(site, ["-n2"], "train.sbatch", "lattice", "model.h5", *SETTINGS)
    wait_until(lambda: "m =  3" in log(job) or "error" in log(job))
    run(["scancel", job], env=site)
    assert outcome(site, job) == "CANCELLED"
    assert result("train", "lattice", "-o", "model.h5", "--resume", *SETTINGS)["resumed_from"] >= 3


def test_predictions_over_a_large_table(site, room_file, room_model):
    points = room_model.problem.box.random(200_000, 0)
    np.save("in.npy", points)
    job = submit(site, ["-n3"], "predict.sbatch", room_file, "in.npy", "out.csv")
    assert outcome(site, job) == "COMPLETED", log(job)
    table = np.genfromtxt("out.csv", delimiter=",", names=True)
    np.testing.assert_array_equal(table["mean"], room_model.predict(points).outputs["mean"])


def test_a_scaling_study_from_separate_jobs(site):
    arguments = "scaling.sbatch", "study", "lattice", "--repeats", 1, *SETTINGS
    for job in [submit(site, [f"-n{ranks}"], *arguments) for ranks in (1, 2)]:
        assert outcome(site, job) == "COMPLETED", log(job)
    with open("study/scaling.csv") as stream:
        found = [(row["task"], row["ranks"]) for row in csv.DictReader(stream)]
    assert found == [("solve", "1"), ("solve", "2"), ("train", "1"), ("train", "2")]


def test_srun_without_mpi_is_refused_but_a_serial_command_runs(slurm):
    solve = rbrte("solve", "lattice", "--no-estimate", "--json", "-o", "flux.h5")
    refused = run(["srun", "--mpi=none", "-n2", *solve], 2, env=slurm)
    assert refused.stderr.count("rank 0 of 1") == 1 and not os.listdir()
    run(["sbatch", "--wait", "-n4", "-o", "out.json", "--wrap", " ".join(solve)], env=slurm)
    assert json.loads(Path("out.json").read_text())["ranks"] == 1


SHORT = *SETTINGS, *settings({"training.max_dimension": 2, "training.certify": "false"})


def test_a_job_across_two_nodes(two_nodes):
    site = two_nodes
    options = ["--nodes=2", "--ntasks-per-node=2", "--export=PYTHONPATH," + ",".join(site)]
    job = submit(site, options, "train.sbatch", "lattice", "model.h5", *SHORT, "--json", "-q")
    assert outcome(site, job) == "COMPLETED", log(job)
    assert '"ranks": 4' in log(job)
    assert picks(rb.load_model("model.h5")) == picks(
        rb.train(example("lattice", SIZE, max_dimension=2))
    )


@pytest.mark.parametrize("how", ["copy", "chdir", "array"])
def test_the_time_limit_holds_however_a_script_is_submitted(slurm, how):
    habits = {"SLURM_TIME_FORMAT": "relative", "SQUEUE_STATES": "PD", "SQUEUE_FORMAT2": "name"}
    site = slurm | habits | {"RBRTE_MARGIN": "60", "RBRTE_MAX_REQUEUES": "0"}
    Path("work").mkdir()
    Path("project").symlink_to(ROOT)
    script, options = "project/slurm/train.sbatch", ["--wait", "-t1", "-o", Path("log").absolute()]
    if how == "copy":
        script = shutil.copy(script, "my job.sh")
        site |= {"RBRTE_SLURM": str(ROOT / "slurm")}
    options += {"chdir": ["--chdir=work"], "array": ["--array=7"]}.get(how, [])
    run(list(map(str, ["sbatch", *options, script, "lattice", "m.h5", *SHORT])), 4, env=site)
    assert "time_limit" in Path("log").read_text()


def test_a_script_that_cannot_find_its_folder_stops(slurm):
    lost = slurm | {"RBRTE_VENV": "none", "VIRTUAL_ENV": "", "XDG_STATE_HOME": "none"}
    run(
        ["sbatch", "--wait", "-o", "log", shutil.copy(ROOT / "slurm/predict.sbatch", ".")],
        2,
        env=lost,
    )
    assert Path("log").read_text().startswith("error: set RBRTE_SLURM")


@pytest.mark.parametrize("plugin", ["pmi2", "pmix", "none"])
def test_an_interactive_shell_is_no_rank_but_its_steps_are(slurm, plugin):
    solve = shlex.join(rbrte("solve", "lattice", "--no-estimate", "--json"))
    step = f"srun --overlap --mpi=none -n2 {solve}"
    typed = f"{solve} >alone.json; {step} 2>refused; {step.replace('-n2', '-n1')} >one.json; exit\n"
    keyboard, terminal = os.openpty()
    shell = ["srun", f"--mpi={plugin}", "-n2", "--pty", "bash", "--norc"]
    with subprocess.Popen(shell, env=ENVIRONMENT | slurm, stdin=terminal, stdout=terminal) as srun:
        os.write(keyboard, typed.encode())
        try:
            srun.wait(100)
        finally:
            srun.terminate()
    assert [json.loads(Path(f"{n}.json").read_text())["ranks"] for n in ("alone", "one")] == [1, 1]
    assert "rank 0 of 1" in Path("refused").read_text()


def test_a_table_of_full_solves(site):
    Path("in.csv").write_text("mu_s,mu_a\n1,9\n0.6,11\n1.4,8\n")
    job = submit(site, ["-n2"], "solve.sbatch", "lattice", "in.csv", "out.csv", *SETTINGS)
    assert outcome(site, job) == "COMPLETED", log(job)
    found = np.genfromtxt("out.csv", delimiter=",", names=True)["norm"]
    assert found[1] == pytest.approx(rb.solve(example("lattice", SIZE), [0.6, 11]).norm, rel=1e-10)
