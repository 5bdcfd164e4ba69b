"""Inputs that would otherwise give a wrong number quietly."""

import re
import warnings
from pathlib import Path

import pytest

import rbrte_mpi as rb

from support.libraries import write_openmc
from support.problems import room, slab, square

REFLECTANCE = [{"name": "R", "kind": "escape", "side": "left"}]


def said(function, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        function(*arguments, **options)
    return "\n".join(str(x.message) for x in caught)


def half_space(degree, cells, **tables):
    region = {"total": "t", "scattering": "0.9 * t"}
    stated = slab(
        region, length=40, cells=cells, parameters={"t": [1, 1.2]}, output=REFLECTANCE, **tables
    )
    return rb.load_problem(stated, {"mesh.degree": degree})


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_cells_that_are_too_thick_under_a_beam(degree):
    coarse, fine = (half_space(degree, n, boundary={"left": {"beam": 1}}) for n in (2, 40))
    assert "decay lengths thick" in said(rb.solve, coarse) and not said(rb.solve, fine)


@pytest.mark.parametrize("task", [rb.solve, rb.train])
def test_a_flux_that_is_negative_only_inside_a_cell(task):
    problem = half_space(2, 2, boundary={"left": {"inflow": 1}})
    assert "the scalar flux is negative near x = 10" in said(task, problem)


def test_the_counts_named_for_a_critical_angle_do():
    tables = {"boundary": {"left": {"refractive_index": 1.4}}, "cells": 2}
    advice = said(rb.solve, square({"source": 1}, azimuthal=20, polar=6, **tables))
    azimuthal, polar = map(int, re.findall(r"= (\d+)", advice))
    assert not said(rb.solve, square({"source": 1}, azimuthal=azimuthal, polar=polar, **tables))


def test_no_source():
    assert "there is no source" in said(rb.solve, slab({"absorption": 1}))


def test_a_source_in_a_group_that_a_library_leaves_empty():
    write_openmc("water.h5", {"water": {294: 1}})
    stated = slab({"material": "water", "source": [0, 1, 0, 0]}, library="water.h5")
    assert "group(s) 2, whose total" in said(rb.solve, stated)


def test_a_library_is_never_overwritten():
    write_openmc("water.h5", {"water": {294: 1}})
    region, before = {"material": {"water": "d"}, "source": {1: 1}}, Path("water.h5").read_bytes()
    training = {"max_dimension": 1, "certify": False}
    stated = slab(region, library="water.h5", parameters={"d": [1, 2]}, training=training)
    for write in (
        rb.solve(stated).save,
        rb.train(stated).save,
        lambda path: rb.train(stated, output=path),
        lambda path: rb.solve_many(stated, [1], output=path),
    ):
        with pytest.raises(rb.InputError, match="also an input"):
            write("water.h5")
    assert Path("water.h5").read_bytes() == before


@pytest.mark.filterwarnings("ignore::rbrte_mpi.RbrteWarning")
def test_a_model_that_stopped_before_its_bound():
    model = rb.train(room(), time_limit=0)
    for use in (
        lambda: rb.uq(model, 16),
        lambda: model.predict([2, 1]).outputs,
        lambda: rb.calibrate(model, {"mean": 1}, starts=1),
    ):
        assert "can be far off" in said(use)


@pytest.mark.parametrize(
    ("moments", "cause"),
    [
        ([1, 0.9, 0.45, 0.189], "Henyey and Greenstein's phase function with the factor"),
        ([1, "3*g", "5*g**2"], "Henyey and Greenstein's phase function with the factor"),
        ([1, 0.9, 0.3], "no phase function has this"),
        ([1, 0.9, 0.81], "'R' is negative.*a phase function is negative at some angles"),
    ],
)
def test_lists_of_moments_that_are_no_phase_function(moments, cause):
    stated = slab(
        {"scattering": 1, "phase": {"legendre": moments}},
        parameters={"g": [0.1, 0.3]},
        boundary={"left": {"beam": 1}},
        output=[{"name": "R", "kind": "escape", "side": "left"}],
    )
    with pytest.warns(rb.RbrteWarning) as caught:
        rb.solve(stated, [0.2])
    assert any(re.search(cause, str(x.message)) for x in caught)


def test_a_bound_for_a_part_of_the_ranges(monkeypatch):
    monkeypatch.setattr("rbrte_mpi.training.effort._MOST_SLAB_BOXES", 5)
    region = {"absorption": ["s", 1], "scattering": [[1, 0.1], [0, 0.5]], "source": 1}
    region |= {"nu_fission": [0, 0.01], "chi": {1: 1}}  # With fission there are only boxes.
    with pytest.warns(rb.RbrteWarning, match="holds in only a part of the ranges"):
        rb.train(slab(region, groups=2, length=9, parameters={"s": [0.01, 9]}))


@pytest.mark.parametrize(
    "stated",
    [
        square({"absorption": 5}, {"where": "abs(y - 0.53) < 0.005"}, cells=20),
        slab({"where": "x - floor(x) < 0.01", "absorption": 30}, length=20, cells=20),
    ],
    ids=["a long duct", "many foils"],
)
def test_thin_features_that_add_up(stated):
    assert "cannot resolve its effect" in said(
        rb.solve, stated | {"boundary": {"left": {"beam": 1}}}
    )


@pytest.mark.parametrize(("share", "is_trapped"), [(0.99, True), (0.5, False)])
def test_a_direction_trapped_between_imperfect_mirrors(share, is_trapped):
    regions = {"absorption": 1}, {"where": "x < 0.5", "absorption": 1e-5, "source": 1}
    boundary = {side: {"specular": share} for side in ("bottom", "top")}
    message = said(rb.solve, square(*regions, azimuthal=6, boundary=boundary))
    assert ("between mirrors" in message) == is_trapped


def test_a_balance_that_round_off_spoils():
    closed = dict.fromkeys(["left", "right"], "reflecting")
    stated = slab({"absorption": 1e-13, "scattering": 1, "source": 1}, polar=8, boundary=closed)
    assert "the particle balance is off" in said(rb.solve, stated)


def test_a_negative_flux_in_one_group():
    region = {"absorption": [10, 0.1], "source": [0, 1]}
    stated = slab(region, groups=2, length=4, cells=4, boundary={"left": {"inflow": [1, 0]}})
    assert re.search("negative near .* in group 1", said(rb.solve, stated))
