"""What has been released keeps working. Add to these lists and files; never take from them."""

import inspect
import json
import shutil

import h5py
import numpy as np
import pytest

import rbrte_mpi as rb
from rbrte_mpi.cli.arguments import build_parser
from rbrte_mpi.problem.schema import TABLES
from rbrte_mpi.storage.solution_file import read_solution

from support.commands import ROOT
from support.problems import picks

STORED = ROOT / "tests" / "data" / "format-1"
SIGNATURES = {
    "load_problem": "source, overrides=None",
    "solve": "problem, parameters=None, *, comm=None, guess=None, estimate=True, progress=None",
    "refine": "problem, parameters=None, *, output=None, comm=None, progress=None",
    "train": "problem, *, comm=None, output=None, resume=False, time_limit=None, "
    "should_stop=None, progress=None, teams=None, estimate=True",
    "solve_many": "problem, samples, *, comm=None, teams=None, output=None, resume=False, "
    "progress=None, estimate=True",
    "load_model": "path",
    "validate": "model, count=20, seed=0, *, parameters=None, comm=None, progress=None, teams=None",
    "uq": "model, count=8192, seed=0, *, distributions=None, plot=None, comm=None",
    "calibrate": "model, data, *, starts=8, confirm=False, plot=None, comm=None, fixed=None",
    "plot": "subject, path",
    "Model.predict": "self, parameters, dimension=None",
    "Model.save": "self, path",
    "Solution.save": "self, path, *, angular_flux=False",
    "Prediction.save": "self, path, *, gradients=False",
    "Prediction.save_fields": "self, path",
    "Prediction.angular_flux": "self, index=0",
    "Prediction.edges": "self, index=0",
    "Prediction.scalar_flux": "self, index=0",
    "Prediction.scalar_flux_moments": "self, index=0",
}
MEMBERS = {
    "Problem": "title parameters output_names to_dict",
    "Solution": "parameters norm flux_integral outputs balance sweeps diffusion_solver ranks "
    "seconds edges scalar_flux scalar_flux_moments current directions angular_flux to_dict "
    "discretization discretization_errors",
    "Model": "dimension parameters output_names problem history stopped_by interpolation "
    "resumed_from seconds adjoint_dimension outputs teams discretization",
    "Prediction": "coefficients parameters norm flux_integral outputs residual error_bound "
    "output_bounds gradients error_estimate output_estimates discretization_errors",
}
FLAGS = {
    "demo": "--set -o --output",
    "examples": "",
    "check": "--set --ranks",
    "solve": "--set --mu -o --output --angular-flux --guess --samples --resume --teams "
    "--no-estimate",
    "refine": "--set --mu -o --output",
    "train": "--set -o --output --resume --time-limit --teams --no-estimate",
    "predict": "--mu --samples --dimension --gradients -o --output --fields",
    "validate": "--count --seed --teams",
    "uq": "--count --seed --distribution -o --plot",
    "calibrate": "--data --fix --starts --confirm -o --plot",
    "plot": "--set -o --output",
    "doctor": "",
}
KEYS = {
    "mesh": "x nx y ny degree z nz",
    "angles": "azimuthal azimuthal_rule polar rule order",
    "region": "name boxes where scattering absorption total source phase nu_fission chi material "
    "density temperature",
    "boundary": "left right bottom top back front",
    "left": "inflow reflecting beam cosine direction diffuse specular refractive_index",
    "output": "name kind boxes region at side plane sense groups weights tolerance "
    "absolute_tolerance accuracy",
    "solver": "method dsa tolerance max_sweeps",
    "training": "method points samples file first spectral_ratio spectral_norm max_dimension "
    "tolerance candidates inner_product certify interpolation_tolerance max_interpolation_terms "
    "pilot "
    "output_tolerance goal batch max_dimension_stated",
    "parameters": "range scale default",
}


def test_the_exported_names():
    others = "ConvergenceError InputError RbrteError RbrteWarning __version__"
    functions = [name for name in SIGNATURES if "." not in name]
    assert sorted(rb.__all__) == sorted([*functions, *MEMBERS, *others.split()])


@pytest.mark.parametrize("name", SIGNATURES)
def test_arguments(name, with_estimates):
    function = rb
    for part in name.split("."):
        function = getattr(function, part)
    arguments = inspect.signature(function).parameters.values()
    bare = inspect.Signature([a.replace(annotation=a.empty) for a in arguments])
    assert str(bare) == f"({SIGNATURES[name]})"


def test_members(room_model):
    problem = room_model.problem
    for item in (problem, rb.solve(problem), room_model, room_model.predict([2, 1])):
        assert set(MEMBERS[type(item).__name__].split()) <= set(dir(item))


def test_flags_and_keys():
    commands = build_parser()._subparsers._group_actions[0].choices
    for name, flags in FLAGS.items():
        found = {flag for action in commands[name]._actions for flag in action.option_strings}
        assert found == {"-h", "--help", "--json", "-q", "--quiet", *flags.split()}
    for name, keys in KEYS.items():
        assert set(TABLES[name].model_fields) == set(keys.split())


def test_the_keys_of_results(room_model):
    results = [
        (
            room_model.history[0],
            "dimension parameters sweeps spectral_ratio snapshot_error seconds full_solve_seconds "
            "largest_indicator largest_residual largest_relative_bound training_error "
            "training_residual",
        ),
        (
            rb.validate(room_model, 1)["history"][0],
            "dimension l2_error relative_error residual error_bound smallest_effectivity condition",
        ),
        (
            rb.uq(room_model, 8)["outputs"]["mean"],
            "mean std quantiles sobol_first sobol_total discretization_error",
        ),
        (
            rb.calibrate(room_model, rb.solve(room_model.problem).outputs, starts=1),
            "parameters standard_errors identifiable chi_square measurements notes",
        ),
    ]
    for found, keys in results:
        assert set(found) == set(keys.split())


@pytest.mark.parametrize(
    "name", ["format-1/certified", "format-1/interpolated", "format-2/corrected", "format-2/groups"]
)
def test_a_stored_model_gives_the_same_numbers(name):
    path = STORED.parent / f"{name}.h5"
    expected = json.loads(path.with_name("expected.json").read_text())[path.stem]
    found = rb.load_model(path).predict(expected["point"])
    numbers = [
        *(found.norm, found.residual, found.error_bound),
        *found.outputs.values(),
        *found.output_bounds.values(),
        *(slope for slopes in found.gradients.values() for slope in slopes.values()),
        found.scalar_flux().ravel(),
    ]
    stored = np.array(expected["numbers"], dtype=float)
    np.testing.assert_allclose(np.concatenate(numbers), stored, rtol=1e-9)


def test_a_stored_model_can_be_trained_further():
    model = rb.load_model(shutil.copy(STORED / "certified.h5", "model.h5"))
    problem = rb.load_problem(model.problem, {"training.max_dimension": 7})
    longer = rb.train(problem, output="model.h5", resume=True)
    assert (longer.resumed_from, longer.dimension) == (5, 7)
    assert rb.validate(longer, 2)["smallest_effectivity"] >= 1


def test_a_stored_solution_is_what_its_problem_gives_today():
    record = read_solution(STORED / "solution.h5")
    solution = rb.solve(record.problem, record.summary["parameters"])
    assert solution.outputs == pytest.approx(record.summary["outputs"], rel=1e-10)
    with h5py.File(STORED / "solution.h5") as file:
        for name in ("scalar_flux", "scalar_flux_moments", "current", "directions", "angular_flux"):
            np.testing.assert_allclose(getattr(solution, name), file[name], atol=1e-11)
    rb.plot(STORED / "solution.h5", "flux.png")


@pytest.mark.parametrize("name", ["format-1/certified", "format-2/corrected", "format-2/groups"])
def test_a_stored_basis_still_gives_the_snapshots(name):
    model = rb.load_model(STORED.parent / f"{name}.h5")
    point = model.history[-1]["parameters"]
    expected = rb.solve(model.problem, point).angular_flux
    np.testing.assert_allclose(model.predict(point).angular_flux(), expected, atol=1e-8)


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_checkpoint_resumes(version):
    shutil.copytree(
        STORED.parent / f"format-{version}" / "model.h5.checkpoint", "model.h5.checkpoint"
    )
    problem = rb.load_problem("homogeneous", {"mesh.nx": 10, "training.max_dimension": 6})
    model = rb.train(problem, output="model.h5", resume=True)
    assert model.resumed_from == 3 and picks(model) == picks(rb.train(problem))


@pytest.mark.filterwarnings("ignore::rbrte_mpi.RbrteWarning")
def test_the_shielding_example_still_takes_three_values():
    counts = {"mesh.nx": 6, "mesh.ny": 10, "angles.azimuthal": 8, "angles.polar": 4}
    problem = rb.load_problem("shielding", counts | {"accuracy": None})
    with pytest.warns(rb.RbrteWarning, match="no value is given for thickness, so it is 10"):
        assert rb.solve(problem, [0.8, 2, 0.5]).parameters["thickness"] == 10
