"""Outside the trained ranges, a prediction says where the problem does not exist."""

from pathlib import Path

import pytest

import rbrte_mpi as rb

from support.commands import python, refusal, run
from support.problems import slab

QUICK = {"points": 3, "max_dimension": 2, "certify": False}
MEDIUM = {"absorption": 1, "scattering": 1, "source": 1}


def layers():
    """The break points are 0, t and w, so they are in order for 0 < t < w."""
    stated = slab(MEDIUM, cells=2, parameters={"t": [1, 2], "w": [3, 4]}, training=QUICK)
    stated["mesh"]["x"] = [0, "t", "w"]
    return stated


@pytest.fixture(scope="module")
def layers_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("layers") / "layers.h5"
    rb.train(layers(), output=path)
    return path


@pytest.mark.parametrize(
    ("points", "message"),
    [
        ([-1, 3], "at t=-1, w=3, .* mesh.x: the break points 0 and t meet or cross"),
        ([3, 3], "break points t and w meet or cross, as they are 3 and 3"),
        ([[1, 3], [2.5, 3], [5, 4], [-1, 3]], r"point 3 of 4 \(t=5, w=4\), .* t and w"),
    ],
)
def test_break_points_that_meet_or_cross(layers_file, points, message):
    with pytest.raises(rb.InputError, match=message):
        rb.load_model(layers_file).predict(points)
    with pytest.raises(rb.InputError, match=message):
        rb.validate(layers_file, parameters=points)


def test_studies_that_reach_such_a_point(layers_file):
    with pytest.raises(rb.InputError, match=r"meet or cross.*use bounded ones"):
        rb.uq(layers_file, 64, distributions={"t": "norm(1.5, 1)"})
    with pytest.raises(rb.InputError, match="t and w meet or cross"):
        rb.calibrate(layers_file, {"flux_integral": 2}, starts=1, fixed={"t": 5})


def test_a_table_on_several_ranks(layers_file):
    Path("points.csv").write_text("t,w\n" + "1,3\n" * 9000 + "3.5,3\n")
    message = refusal("predict", layers_file, "--samples", "points.csv", "-o", "out.csv", ranks=2)
    assert "point 9,001 of 9,001 (t=3.5, w=3)" in message
    assert not Path("out.csv").exists()


def test_the_check_loads_nothing_of_the_solver(layers_file):
    script = (
        "import sys, rbrte_mpi as rb; rb.load_model(sys.argv[1]).predict([2.5, 3]); "
        "print({'mpi4py', 'petsc4py', 'numba', 'rbrte_mpi.transport'} & set(sys.modules))"
    )
    assert run(python("-c", script, layers_file)).stdout == "set()\n"


@pytest.mark.parametrize(
    ("region", "left", "possible", "impossible", "cause"),
    [
        ({}, {"beam": 1, "cosine": "p"}, 1, 0, "left.cosine: must be above 0"),
        ({}, {"beam": 1, "cosine": "p"}, 0.01, 1.1, "at most 1, but is 1.1"),
        ({}, {"beam": 1, "cosine": "p", "refractive_index": 0.9}, 0.9, 0.2, "totally reflected"),
        ({}, {"beam": 1, "cosine": "p", "refractive_index": 1.4}, 0.1, -0.5, "but is -0.5"),
        ({}, {"diffuse": "p", "specular": 0.2}, 0.8, 0.9, "left: it must reflect a share"),
        ({}, {"inflow": "sqrt(p)"}, 0, -1, "is not finite"),
        ({"absorption": "p"}, {}, 0, -0.1, r"absorption: is negative \(-0.1\)"),
        ({"absorption": "2.4 - 3 * p"}, {}, 0.8, 0.81, "absorption: is negative"),
        ({"scattering": "1 - p * x"}, {}, 1, 2, "scattering: is negative"),
        ({"where": "x < 0.5", "scattering": "1 - p * x"}, {}, 2, 9, "scattering: is negative"),
        ({"phase": {"henyey_greenstein": "p"}}, {}, 0.99, 1.01, "moment of its phase function"),
    ],
)
def test_a_prediction_says_so_where_a_solve_is_refused(region, left, possible, impossible, cause):
    tables = {"parameters": {"p": [0.5, 0.7]}, "boundary": {"left": left}, "training": QUICK}
    stated = slab(MEDIUM, MEDIUM | region, cells=4, **tables)
    model = rb.train(stated)
    with pytest.warns(rb.RbrteWarning, match="outside the trained range"):
        model.predict([possible])
    if "beam" in left:
        with pytest.raises(rb.InputError, match=cause):
            model.predict([impossible])
    else:
        with pytest.warns(rb.RbrteWarning, match=cause):
            model.predict([impossible])
    with pytest.raises(rb.InputError):
        rb.solve(stated, [impossible])
