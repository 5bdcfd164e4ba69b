"""What a model's warnings say, and advise, is true of the situation in which they come."""

import copy
import warnings
from dataclasses import replace

import pytest

import rbrte_mpi as rb
from rbrte_mpi.storage.model_file import open_model, write_model

from support.libraries import write_openmc
from support.problems import slab


def said(function, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        function(*arguments, **options)
    return "\n".join(str(warning.message) for warning in caught)


def shield(**training):
    return slab(
        {"absorption": "a", "scattering": 1},
        length=3,
        parameters={"a": [0.2, 2]},
        boundary={"left": {"inflow": 1}},
        output=[{"name": "far", "kind": "leakage", "side": "right"}],
        training={"points": 11} | training,
    )


@pytest.mark.parametrize("last_task", ["certifying", "training"])
def test_after_an_early_stop_the_only_advice_is_to_resume(last_task):
    tasks = ["nothing"]
    at_the_end = said(
        rb.train,
        shield(),
        output="model.h5",
        progress=lambda task, *_: tasks.append(task),
        should_stop=lambda: len(tasks) > 2 and tasks[-1] == last_task,
    )
    model = rb.load_model("model.h5")
    assert model.stopped_by == "signal"
    for text in (
        at_the_end,
        said(lambda: model.predict([2]).outputs),
        said(lambda: model.predict([2]).save("table.csv")),
        said(rb.uq, model, 16),
    ):
        assert "Go on with --resume." in text
        for other in ("absolute_tolerance", "output_tolerance", "solver.tolerance", "ranges"):
            assert other not in text


def test_a_time_limit_before_the_bound():
    text = said(rb.train, shield(), time_limit=0)
    assert text.endswith("the tolerance of 'far' cannot be checked yet. Go on with --resume.")


def test_the_advice_on_an_unresolved_output_goes_by_its_cause():
    good = rb.train(shield(spectral_ratio=0.01))
    assert "dimensions; use more" in said(lambda: good.predict([2], dimension=1).outputs)
    assert "train a model on wider ones" in said(lambda: good.predict([30]).outputs)
    limited = rb.train(shield(max_dimension=1))
    assert "room for more dimensions" in said(lambda: limited.predict([2]).outputs)
    unasked = rb.train(shield(max_dimension=1, output_tolerance=0))
    assert "and a training.output_tolerance" in said(lambda: unasked.predict([2]).outputs)


def test_an_output_whose_weight_is_interpolated():
    medium = {"absorption": 1, "source": 1}
    stated = slab(
        medium,
        medium | {"name": "probe", "where": "x < c"},
        cells=4,
        parameters={"c": [0.4, 0.6]},
        output=[{"name": "near", "kind": "integral", "region": "probe"}],
        training={"points": 3, "max_interpolation_terms": 3},
    )
    prediction = rb.train(stated).predict([0.5])
    assert not said(lambda: prediction.error_bound)
    for use in (lambda: prediction.output_bounds, lambda: prediction.save("table.csv")):
        assert "no error bound for 'near', whose weight is interpolated" in said(use)


@pytest.mark.parametrize("has_absorption", [False, True])
def test_a_model_without_its_librarys_absorption(has_absorption):
    write_openmc("water.h5", {"water": {294: 1}})
    stated = slab(
        {"material": {"water": "d"}, "source": {1: 1}},
        cells=2,
        library="water.h5",
        parameters={"d": [1, 2]},
        output=[{"name": "heat", "kind": "absorption"}, {"name": "sum", "kind": "integral"}],
        training={"points": 2, "max_dimension": 1, "certify": False},
    )
    expected = rb.train(stated, output="new.h5").predict([1.2]).outputs["heat"]
    record, basis = open_model("new.h5")
    problem = copy.deepcopy(record.problem)
    (tables,) = problem["library_data"]["water"]["temperatures"].values()
    tables.setdefault("absorption", tables["total"])
    if not has_absorption:
        del tables["absorption"]
    write_model("edited.h5", replace(record, problem=problem), basis)

    text = said(rb.load_model, "edited.h5")
    if has_absorption:
        assert not text
    else:
        assert "'heat' is the rate of total less scattering" in text
        assert "train it again" in text and "'sum'" not in text
    assert rb.load_model("edited.h5").predict([1.2]).outputs["heat"] == expected
