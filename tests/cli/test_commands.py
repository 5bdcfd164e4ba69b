"""The `rbrte` command. Only a test that needs ranks, or a fresh Python, starts new processes."""

import json
import tomllib
from pathlib import Path

import h5py
import numpy as np
import pytest

import rbrte_mpi as rb
from rbrte_mpi.cli.argument_values import duration

from support.commands import python, rbrte, refusal, result, run, settings
from support.problems import COARSE, size_settings, small
from support.tiers import quick_first

SMALL_LATTICE = ["lattice", *settings(size_settings(COARSE["lattice"]))]


@pytest.mark.slow
def test_the_demo_on_two_ranks(needs_petsc):
    finished = run(rbrte("demo", *SMALL_LATTICE, "-o", "out", "--json", ranks=2))
    found = json.loads(finished.stdout)
    assert (found["ranks"], found["diffusion_solver"], found["method"]) == (2, "gamg", "pg-res")
    assert found["l2_error"] < found["error_bound"] < 1e-5
    assert finished.stderr.count("training: m =  1 ") == 1
    assert sorted(path.name for path in Path("out").iterdir()) == ["demo.png", "model.h5"]


def test_solve_gives_the_documented_keys(in_process):
    found = result("solve", *SMALL_LATTICE, "--mu", "mu_a=10,mu_s=1", "-o", "flux.h5", ranks=2)
    assert found["parameters"] == {"mu_s": 1, "mu_a": 10} and found["ranks"] == 2
    assert [found["norm"], found["flux_integral"]] == pytest.approx([1.3291079502, 2.39856622182])
    assert set(found["balance"]) == {"source", "inflow", "absorption", "leakage", "error"}
    assert set(found["seconds"]) == {
        "total",
        "sweep",
        "diffusion",
        "communication",
        "choice",
        "estimate",
    }
    assert {"outputs", "sweeps", "diffusion_solver"} < set(found)
    assert in_process.result("plot", "flux.h5") == {"picture": "flux.png"}
    assert Path("flux.png").exists()


def test_without_petsc_it_says_so_once_and_uses_lu():
    hide = "import sys; sys.modules['petsc4py'] = None; import rbrte_mpi.__main__"
    finished = run(python("-c", hide, "solve", *SMALL_LATTICE, "--json", ranks=2))
    assert finished.stderr.count("PETSc is not available") == 1
    found = json.loads(finished.stdout)
    assert found["diffusion_solver"] == "lu" and found["norm"] == pytest.approx(1.3291079502)


def test_petsc_options_reach_gamg(needs_petsc):
    finished = run(rbrte("solve", *SMALL_LATTICE, ranks=2), env={"PETSC_OPTIONS": "-dsa_ksp_view"})
    assert "PC Object: (dsa_) 2 MPI process" in finished.stdout and "type: gamg" in finished.stdout


@pytest.mark.slow
def test_petsc_options_can_replace_gamg(needs_petsc):
    other = result("solve", *SMALL_LATTICE, env={"PETSC_OPTIONS": "-dsa_pc_type jacobi"})
    assert other["diffusion_solver"] == "jacobi" and other["norm"] == pytest.approx(1.3291079502)


@pytest.mark.slow
def test_a_wrong_petsc_option_is_bad_input(needs_petsc):
    options = {"PETSC_OPTIONS": "-dsa_pc_type nonsense"}
    assert "PETSC_OPTIONS" in refusal("solve", *SMALL_LATTICE, ranks=2, env=options)


def test_an_example_is_a_file_to_start_from(in_process):
    assert "lattice" in in_process.result("examples")["examples"]
    text = in_process.run("examples", "pin-cell").stdout
    assert rb.load_problem(tomllib.loads(text)).to_dict() == rb.load_problem("pin-cell").to_dict()
    Path("mine.toml").write_text(text)
    found = in_process.result("check", "mine.toml", "--ranks", 8)
    assert (len(found["operator_terms"]), len(found["load_terms"])) == (4, 1)
    assert found["memory_per_rank"]["solve"] < found["memory_per_rank"]["training"]


def test_predict_one_point(in_process, room_file, room_model):
    arguments = "predict", room_file, "--mu", "2,1", "--dimension", 5, "--gradients"
    (found,) = in_process.result(*arguments)["predictions"]
    expected = room_model.predict([2, 1], 5)
    assert found["parameters"] == {"s": 2, "a": 1}
    for key in ("norm", "flux_integral", "residual", "error_bound"):
        assert found[key] == getattr(expected, key)[0]
    assert found["outputs"]["out"] == expected.outputs["out"][0]
    assert found["output_bounds"]["probe"] == expected.output_bounds["probe"][0]
    assert found["gradients"]["heat"]["a"] == expected.gradients["heat"]["a"][0]


def test_predicting_loads_nothing_heavy(room_file):
    script = (
        "import sys; from rbrte_mpi.cli.main import main; main();"
        "print({'mpi4py', 'petsc4py', 'numba', 'matplotlib', 'pydantic'} & set(sys.modules))"
    )
    assert run(python("-c", script, "predict", room_file, "--mu", "2,1")).stdout.endswith("set()\n")


@pytest.mark.slow
def test_tables_keep_their_order_on_any_rank_count(room_file, room_model):
    points = np.random.default_rng(0).uniform([1, 0.5], [4, 3], (10_000, 2))
    np.savetxt("in.csv", points[:, ::-1], delimiter=",", header="a,s")
    run(rbrte("predict", room_file, "--samples", "in.csv", "-o", "out.csv"))
    run(rbrte("predict", room_file, "--samples", "out.csv", "-o", "out.h5", ranks=3))
    table = np.genfromtxt("out.csv", delimiter=",", names=True)
    expected = room_model.predict(points)
    np.testing.assert_array_equal(table["s"], points[:, 0])
    np.testing.assert_array_equal(table["heat_bound"], expected.output_bounds["heat"])
    with h5py.File("out.h5") as file:
        np.testing.assert_array_equal(file["outputs/mean"], table["mean"])
        np.testing.assert_array_equal(file["error_bound"], expected.error_bound)


@pytest.mark.slow
def test_studies_agree_with_the_library_on_other_rank_counts(room_file, room_model):
    assert result("uq", room_file, "--seed", 3, ranks=3) == rb.uq(room_model, seed=3)
    found = result("validate", room_file, "--count", 2, ranks=2)
    expected = rb.validate(room_model, 2)
    assert found["history"][7] == pytest.approx(expected["history"][7], rel=1e-6)
    outputs = room_model.predict([3, 2]).outputs
    Path("data.csv").write_text(
        "output,value\n" + "".join(f"{n},{v[0]}\n" for n, v in outputs.items())
    )
    fit = result("calibrate", room_file, "--data", "data.csv", ranks=2)
    assert fit["parameters"] == pytest.approx({"s": 3, "a": 2})


def test_solve_starts_from_a_model(in_process):
    rb.train(small("lattice", max_dimension=12, certify=False), output="model.h5")
    guessed = in_process.result("solve", *SMALL_LATTICE, "--mu", "0.7,9", "--guess", "model.h5")
    assert guessed["sweeps"] < rb.solve(small("lattice"), [0.7, 9]).sweeps


TOO_FEW_SWEEPS = ["solve", *SMALL_LATTICE, "--set", "solver.max_sweeps=4"]


def test_no_convergence_has_its_own_status(in_process):
    assert "after 4 sweeps" in in_process.refusal(*TOO_FEW_SWEEPS, status=3)


@pytest.mark.slow
def test_no_convergence_has_that_status_on_two_ranks_too():
    assert "after 4 sweeps" in refusal(*TOO_FEW_SWEEPS, ranks=2, status=3)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("mesh.nxx=3", "mesh.nxx: unknown key; did you mean 'nx'?"),
        ("region.source.source=mu_x", "region[2].source: unknown name 'mu_x'"),
        ("region[0].scattering=mu_s - 1", "region[0].scattering: is negative (-0.5) at mu_s=0.5"),
        ("region[0].scattering=1/(mu_s - 1)", "region[0].scattering: is not finite at mu_s=1"),
        ("angles.azimuthal=7", "angles.azimuthal: must be even"),
        ("mesh.nx=3,4", "mesh.nx: there are 2 counts for the 1 interval"),
        ("region[2].boxes=[[0, 9, 0, 1]]", "region[2].boxes: in x, the box"),
        ("region[0].source=mu_a.__class__", "region[0].source: expected an operator"),
        ("region[0].source=9**9**9**9", "region[0].source: a constant part of it is not a finite"),
    ],
)
def test_bad_input_gets_one_message(in_process, setting, message):
    refused = in_process.refusal("check", "lattice", "--set", setting)
    assert refused.startswith(f"error: lattice: {message}")


# Each is found at another stage: on loading, on parsing, on all ranks, and on rank 0 alone.
REFUSALS = [
    ("solve missing.toml", 3, "no such file"),
    ("solve lattice --nu", 2, "unrecognized arguments: --nu"),
    ("solve lattice --set mesh.nx=900000000", 2, "TB of memory"),
    ("train lattice -o absent/model.h5", 2, "there is no folder"),
]


@pytest.mark.parametrize(("command", "ranks", "message"), quick_first(2, REFUSALS))
def test_bad_input_on_several_ranks_gets_one_message_too(command, ranks, message):
    assert message in refusal(*command.split(), ranks=ranks)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        *((command, message) for command, _, message in REFUSALS),
        ("solve lattice --resume", "--resume needs --samples"),
        ("solve lattice --samples in.csv --mu 1,10", "--mu does not go with --samples"),
        ("solve lattice --angular-flux", "add -o FILE.h5"),
        ("solve lattice --mu mu_s=1 --mu mu_a=10", "give --mu once"),
        ("solve lattice --mu mu_s=1,10", "expected values such as"),
        ("solve lattice --mu mu_s=1,mu_s=2", "given twice"),
        ("solve lattice --mu -1,10", "is negative"),
        ("solve lattice -n 2", "the ranks go first"),
        ("predict model.h5", "either --mu or --samples"),
        ("uq model.h5 --count 0", "expected a whole number from 1"),
    ],
)
def test_a_bad_command_line_gets_one_message(in_process, command, message):
    assert message in in_process.refusal(*command.split())


def test_outputs_are_checked_before_the_work(in_process, room_file):
    Path("points.csv").write_text("s,a\n2,1\n")
    assert "must be one of" in in_process.refusal("solve", "lattice", "-o", "flux.txt")
    for output in ("./points.csv", room_file):
        message = in_process.refusal("predict", room_file, "--samples", "points.csv", "-o", output)
        assert "also an input" in message
    assert Path("points.csv").read_text() == "s,a\n2,1\n"


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("90s", 90),
        ("45m", 2700),
        ("1h30m", 5400),
        ("01:02:03", 3723),
        ("2:30", 150),
        ("1-2", 93600),
    ],
)
def test_time_limits(text, seconds):
    assert duration(text) == seconds
