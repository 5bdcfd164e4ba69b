"""Models carry their discretisation and its error, into predictions, studies and files."""

import warnings

import numpy as np
import pytest
from scipy.special import expn

import rbrte_mpi as rb
from rbrte_mpi.accuracy.ranges import choose_for_ranges, survey_ranges
from rbrte_mpi.discretization.error_estimate import ErrorEstimate, ErrorSurvey
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.progress import silent

from support import exact, unconverged

POINTS = np.array([[1, 0.5], [2.2, 1.9], [4, 2], [3.1, 0.7], [1.4, 1.2]])
RIGHT = exact.through_absorber(1 + POINTS.prod(axis=1))


def wall(**keys):
    """An absorber of the thickness t and the cross section s, behind one of optical thickness 1."""
    stated = exact.absorber("1 + t") | {"parameters": {"t": [1, 4], "s": [0.5, 2]}}
    stated["region"] = [{"absorption": 1}, {"absorption": "s", "boxes": [1, "1 + t"]}]
    return stated | {"training": {"goal": "outputs", "points": 7}} | keys


def coarse_wall():
    return wall(mesh={"x": [0, 1, "1 + t"], "nx": [2, 4]}, angles={"polar": 8})


@pytest.fixture(scope="module")
def accurate(tmp_path_factory):
    path = tmp_path_factory.mktemp("accurate") / "wall.h5"
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        rb.train(wall(accuracy=2e-3), output=path, estimate=True)
    return path


@pytest.fixture(scope="module")
def coarse():
    with pytest.warns(
        rb.RbrteWarning, match="'T' may be off by .* at t=4, s=2, because of the mesh"
    ):
        return rb.train(coarse_wall(), estimate=True)


@pytest.mark.filterwarnings("error::rbrte_mpi.RbrteWarning")
def test_the_whole_error_is_within_the_accuracy_over_the_ranges(accurate):
    model = rb.load_model(accurate)
    report = model.outputs["T"]
    assert report["tolerance"] == 5e-4 and report["met"]
    assert 0 < report["discretization_error"] <= 1.5e-3
    found = model.predict(POINTS)
    whole = found.output_bounds["T"] + found.discretization_errors["T"]
    assert (np.abs(found.outputs["T"] - RIGHT) <= whole).all()
    assert (whole <= 2e-3 * RIGHT).all()
    assert found.edges(2)[0][-1] == pytest.approx(5)


def test_its_problem_is_solved_on_its_own_discretisation(accurate):
    model = rb.load_model(accurate)
    assert rb.solve(model.problem, POINTS[1], guess=model).discretization == model.discretization
    assert rb.validate(model, 2)["outputs"]["T"]["relative_error"] <= 5e-4
    restated = rb.load_problem(wall() | model.discretization)
    assert len({stretch for axis in restated.axes for stretch in axis.stretches}) == 2


def test_it_resumes_with_its_discretisation_whatever_the_accuracy_is_now():
    calls = iter(range(100))
    first = rb.train(wall(accuracy=0.05), output="m.h5", should_stop=lambda: next(calls) > 1)
    assert first.stopped_by == "signal"
    with pytest.warns(rb.RbrteWarning, match="train a new one, without --resume"):
        resumed = rb.train(
            wall(accuracy=1e-5, training=wall()["training"] | {"output_tolerance": 0.01}),
            output="m.h5",
            resume=True,
        )
    assert resumed.resumed_from == first.dimension
    assert resumed.discretization == first.discretization
    assert resumed.outputs["T"]["discretization_error"] > 1e-5

    with pytest.warns(rb.RbrteWarning, match="where the accuracy is 1e-05"):
        rb.train(
            wall(accuracy=1e-5, training=resumed.problem.to_dict()["training"]),
            output="m.h5",
            resume=True,
            estimate=False,
        )

    with pytest.raises(rb.InputError, match=r"mesh\.x was"):
        rb.train(wall(mesh={"x": [0, "2 + t"]}), output="m.h5", resume=True)


def test_a_model_of_stated_counts_keeps_them_when_an_accuracy_is_added():
    first = rb.train(coarse_wall(), output="m.h5", estimate=False)
    rb.train(coarse_wall() | {"accuracy": 0.01}, output="m.h5", resume=True)
    resumed = rb.load_model("m.h5")
    assert resumed.discretization == first.discretization
    assert rb.validate(resumed, 1)["outputs"]["T"]["relative_error"] < 2.5e-3


def test_a_checkpoint_keeps_the_choice():
    def crash(task, *_):
        if task == "training":
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        rb.train(wall(accuracy=0.05), output="m.h5", progress=crash)
    tasks = set()
    model = rb.train(
        wall(accuracy=0.05), output="m.h5", resume=True, progress=lambda task, *_: tasks.add(task)
    )
    assert model.resumed_from == 1 and "choosing" not in tasks
    np.testing.assert_allclose(model.predict(POINTS).outputs["T"], RIGHT, rtol=0.05)


def test_a_stop_during_the_estimate_can_be_resumed():
    tasks = []
    options = {"output": "m.h5", "progress": lambda task, *_: tasks.append(task)}
    stopped = rb.train(coarse_wall(), should_stop=lambda: "estimating" in tasks, **options)
    assert (stopped.stopped_by, stopped.outputs["T"]["discretization_error"]) == ("signal", None)
    resumed = rb.train(coarse_wall(), resume=True, **options)
    assert resumed.dimension == stopped.dimension
    assert resumed.outputs["T"]["discretization_error"] > 0.05


def test_predictions_of_a_coarse_model_are_covered_and_warn(coarse):
    found = coarse.predict(POINTS)
    with pytest.warns(rb.RbrteWarning, match="'T' may be off by .* at t=4, s=2"):
        errors = np.abs(found.outputs["T"] - RIGHT)
    ratios = found.discretization_errors["T"] / errors
    assert ratios.min() >= 1 and ratios[2] <= 2  # That point is one of the survey's.
    found.save("rows.csv")
    table = np.genfromtxt("rows.csv", delimiter=",", names=True)
    np.testing.assert_array_equal(table["T_discretization_error"], found.discretization_errors["T"])


def test_without_the_estimate_there_is_none():
    model = rb.train(coarse_wall(), estimate=False)
    assert model.outputs["T"]["discretization_error"] is None
    assert model.seconds["estimate"] == 0
    assert np.isnan(model.predict(POINTS).discretization_errors["T"]).all()


def test_uq_says_when_the_error_matters(coarse, accurate):
    narrow = {"t": "uniform(3.9, 0.1)", "s": 2}
    with pytest.warns(rb.RbrteWarning, match="the discretisation may shift the mean .* of 'T'"):
        result = rb.uq(coarse, 64, distributions=narrow)["outputs"]["T"]
    right = exact.through_absorber(1 + 2 * np.linspace(3.9, 4)).mean()
    assert abs(result["mean"] - right) <= result["discretization_error"]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        rb.uq(accurate, 1024, distributions=narrow)


def test_calibrate_says_when_the_error_matters(coarse, accurate):
    value = exact.through_absorber(1 + 2 * 3.5)
    fits = [
        rb.calibrate(model, {"T": (value, 0.01 * value)}, fixed={"s": 2})
        for model in (coarse, accurate)
    ]
    (note,) = fits[0]["notes"]
    shift = float(note.removeprefix("the discretisation's error may move t by ").split(",")[0])
    assert fits[0]["standard_errors"]["t"] < abs(fits[0]["parameters"]["t"] - 3.5) <= shift
    assert not fits[1]["notes"]


def test_a_source_that_starts_at_zero_hides_no_corner():
    stated = {
        "parameters": {"q": [0, 1], "a": [0.005, 10], "s": [0, 10]},
        "mesh": {"x": [0, 1]},
        "region": [
            {"absorption": "a", "source": "q"},
            {"scattering": "10 - s", "absorption": "a", "source": "q", "boxes": [0, 0.9]},
        ],
        "output": [{"name": "mean"}],
    }
    choice, _ = choose_for_ranges(rb.load_problem(stated), Communicator(), silent)
    right = (1 - (0.5 - expn(3, 0.005)) / 0.005) / 0.005
    found = rb.solve(choice.problem, [1, 0.005, 10], estimate=False).outputs["mean"]
    assert found == pytest.approx(right, rel=0.01)


def test_a_thin_layer_near_the_end_of_a_range_from_zero_is_covered():
    stated = exact.with_counts(
        exact.absorber(1), {"nx": 20, "degree": 3}, exact.DISORT | {"polar": 8}
    )
    stated |= {"parameters": {"a": [0, 20]}, "region": [{"absorption": "a"}]}
    stated["output"] = [{"name": "exit", "kind": "point", "at": [1]}]
    problem = rb.load_problem(stated)
    survey = survey_ranges(problem, Communicator(), silent, lambda: None)
    points = np.array([[0.003], [0.01], [0.1]])
    values = np.array(
        [[row["outputs"]["exit"]] for row in rb.solve_many(stated, points, estimate=False)]
    )
    assert (
        np.abs(values - 2 * expn(2, points)) <= survey.errors_at(problem.box, points, values)
    ).all()


def test_one_estimate_that_failed_leaves_the_others():
    box = rb.load_problem(coarse_wall()).box
    known = ErrorEstimate(np.ones(1), np.full((3, 1), 0.1), np.zeros(1))
    survey = ErrorSurvey.of(POINTS[:2], [known, ErrorEstimate.unknown(np.ones(1))])
    np.testing.assert_allclose(survey.errors_at(box, POINTS, np.full((5, 1), 2.0)), 0.6)


def test_the_worst_corner_of_many_parameters_is_found():
    """The corner at which all five layers are thickest is not among those of the design."""
    names = "abcde"
    stated = exact.with_counts(exact.absorber(5), {"nx": 5}, {"polar": 16})
    stated["parameters"] = {name: [0.5, 1.5] for name in names}
    stated["region"] = [
        {"absorption": name if index % 2 else f"2 - {name}", "boxes": [index, index + 1]}
        for index, name in enumerate(names)
    ]
    model = rb.train(
        stated | {"training": {"max_dimension": 2, "output_tolerance": 0, "certify": False}}
    )
    worst = rb.solve(stated, [0.5, 1.5, 0.5, 1.5, 0.5])
    expected = worst.discretization_errors["T"] / worst.outputs["T"]
    assert model.outputs["T"]["discretization_error"] == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
def test_the_interpolation_covers_random_slabs_between_its_samples():
    ratios = []
    for seed in range(36):
        stated = unconverged.with_ranges(unconverged.problem(seed, 1), seed)
        problem = rb.load_problem(stated)
        survey = survey_ranges(problem, Communicator(), silent, lambda: None)
        points = problem.box.random(5, seed)
        values, right = (
            np.array(
                [list(row["outputs"].values()) for row in rb.solve_many(x, points, estimate=False)]
            )
            for x in (stated, unconverged.reference(stated))
        )
        errors = np.abs(values - right)
        is_clear = errors > 1e-8 * np.abs(values)
        ratios += list(survey.errors_at(problem.box, points, values)[is_clear] / errors[is_clear])
    covered, median = np.mean(np.array(ratios) >= 1), np.median(ratios)
    print(f"{len(ratios)} outputs: {covered:.1%} covered, by {median:.2f} at the median")
    assert covered >= 0.95
    assert median <= 5
