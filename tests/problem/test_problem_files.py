"""Reading a problem: the examples, encodings, overrides, and the message for each mistake."""

from pathlib import Path

import pytest

import rbrte_mpi as rb
from rbrte_mpi.api.checking import check
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.problem.catalog import example_path

from support.problems import room, slab


@pytest.mark.parametrize(
    ("name", "operator_terms", "unknowns", "training_points"),
    [
        ("homogeneous", 3, 2560, 441),
        ("two-material", 3, 3840, 2121),
        ("varying-scattering", 3, 2560, 10201),
        ("lattice", 3, 4_704_000, 441),
        ("line-source", 2, 4_608_000, 101),
        ("pin-cell", 4, 4_608_000, 361),
    ],
)
def test_examples_have_the_papers_sizes(name, operator_terms, unknowns, training_points):
    report = check(rb.load_problem(name), Communicator())
    assert len(report["operator_terms"]) == operator_terms
    assert len(report["load_terms"]) == 1
    assert report["unknowns"] == unknowns
    assert report["training_points"] == training_points


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        # Unknown keys and names.
        ({"mesh.nxx": 3}, "mesh.nxx: unknown key; did you mean"),
        ({"region.0.scatering": 1}, "region[0].scatering: unknown key; did you mean 'scattering'?"),
        ({"trainig.method": "g-l1"}, "did you mean 'training'?"),
        ({"boundary.top.inflw": 1}, "did you mean 'inflow'?"),
        ({"boundary.left": "mirror"}, 'boundary.left: expected "vacuum", "reflecting"'),
        ({"region.block.absorption": "aa"}, "region[1].absorption: unknown name 'aa'"),
        ({"region.blok.absorption": 1}, "did you mean 'block'?"),
        ({"region.0.source": "vx"}, "unknown name 'vx'"),
        # Coefficients that are negative or not finite somewhere.
        ({"region.1.absorption": "a - 1"}, "region[1].absorption: is negative (-0.5) at a=0.5"),
        ({"region.1.absorption": "(a - 1.234)**2 - 1e-4"}, "is negative"),
        ({"region.1.absorption": "1 / (a - 1.234)**2"}, "is not finite"),
        ({"region.1.absorption": -1}, "is negative"),
        ({"region.0.scattering": "x - 0.01"}, "region[0].scattering: is negative"),
        ({"region.0.scattering": "log(s - 1)**2"}, "is not finite at s=1"),
        ({"region.0.source": "sqrt(x - 0.5)"}, "region[0].source: is not finite"),
        ({"region.1.total": "a"}, "region[1].total minus scattering: is negative"),
        # The directions, the mesh and boxes.
        ({"angles.azimuthal": 7}, "angles.azimuthal: must be even"),
        ({"angles.rule": "double-gauss"}, "slabs only"),
        ({"mesh.nx": [3, 4]}, "mesh.nx: there are 2 counts for the 1 interval(s)"),
        ({"mesh.nx": 0}, "mesh.nx: should be greater than or equal to 1"),
        ({"mesh.nx": True}, "mesh.nx: expected a number"),
        ({"mesh.x": [1, 0]}, "mesh.x: the break points must increase"),
        ({"mesh.degree": 4}, "mesh.degree"),
        ({"mesh.y": None}, "give both y and ny"),
        ({"region.1.boxes": [[0.5, 1.5, 0, 1]]}, "region[1].boxes: in x, the box"),
        ({"region.1.boxes": [[0.5, 1]]}, "must have the form [x0, x1, y0, y1]"),
        # Parameters and outputs.
        ({"parameters.s": [4, 1]}, "parameters.s: the range runs backwards"),
        ({"parameters.s": 4}, "parameters.s: expected a range"),
        ({"parameters.x": [0, 1]}, "the name 'x' is reserved"),
        ({"output.1.region": "wal"}, "did you mean 'wall'?"),
        ({"output.1.name": "mean"}, "the name 'mean' is taken"),
        ({"output.1.name": "."}, "must be more than dots and blanks"),
        ({"parameters.s": {"range": [0, 1], "scale": "log"}}, "a log scale needs a positive"),
        ({"parameters.s.scal": "log"}, "parameters.s.scal: unknown key; did you mean 'scale'"),
        ({"output.3.at": [2, 0]}, "outside the domain"),
        ({"output.0.side": "left"}, 'does not go with kind = "mean"'),
        # Training and the solver.
        ({"training.points": [3, 3, 3]}, "3 counts for 2 parameter(s)"),
        ({"training.first": [9, 1]}, "s = 9 is outside its range"),
        ({"training.method": "pod"}, "training.method: should be 'g-l1'"),
        ({"solver.tolerance": float("nan")}, "solver.tolerance"),
    ],
)
def test_mistakes_are_named(overrides, message):
    with pytest.raises(rb.InputError) as error:
        rb.load_problem(room(), overrides)
    assert message in str(error.value)


def test_values_count_only_where_their_region_shows():
    """The first absorption is negative only under the second region, whose own is round-off."""
    regions = (
        {"absorption": "x - 0.5", "source": 1},
        {"boxes": [[0, 0.5]], "total": 0.3, "scattering": "3*0.1"},
    )
    assert rb.solve(slab(*regions)).balance["absorption"] > 0


def test_a_solve_checks_a_parameter_outside_the_range():
    with (
        pytest.warns(rb.RbrteWarning, match="a = -1 is outside"),
        pytest.raises(rb.InputError, match="absorption: is negative"),
    ):
        rb.solve(room(boundary={}), {"s": 1, "a": -1})


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_files_as_editors_save_them(encoding):
    text = (
        example_path("two-material")
        .read_text()
        .replace("Two-material", "Zwölf")
        .replace("\n", "\r\n")
    )
    Path("p.toml").write_bytes(text.encode(encoding))
    expected = rb.load_problem("two-material", {"title": "Zwölf slab"}).to_dict()
    assert rb.load_problem("p.toml").to_dict() == expected


def test_files_that_are_no_problem(room_file):
    Path("broken.toml").write_text("[mesh\n")
    for name, cause in [
        ("broken.toml", "broken.toml: not valid TOML"),
        ("absent.toml", "absent.toml: there is no such file"),
        ("latice", "did you mean 'lattice'"),
        (room_file, "this is an HDF5 file"),
    ]:
        with pytest.raises(rb.InputError, match=cause):
            rb.load_problem(name)


def test_overrides_displace_alternatives_and_leave_the_source_alone():
    stated = room()
    training = rb.load_problem(stated, {"training.samples": 64}).to_dict()["training"]
    assert training["samples"] == 64
    assert "points" not in training
    assert stated == room()


@pytest.mark.parametrize("call", [rb.solve, rb.train])
def test_a_problem_too_large_is_refused_with_the_estimate(call):
    with pytest.raises(rb.InputError, match=r"needs about [\d.e+]+ TB of memory per rank"):
        call(rb.load_problem("lattice", {"mesh.nx": 10**6, "mesh.ny": 10**6}))


def test_too_many_affine_terms():
    source = " + ".join(f"a**{n} * x**{n}" for n in range(300))
    with pytest.raises(rb.InputError, match="300 affine terms, and the limit is 256"):
        rb.train(slab({"source": source}, parameters={"a": [0, 1]}))


@pytest.mark.parametrize(
    ("line", "hint"),
    [
        ("scattering = mu", "in quotes"),
        ("scattering = “mu”", "straight quotes"),
        ("scattering = 0,1", "decimal point"),
        ("[region]", "two brackets"),
        ("parameters = { mu = [1, 2] }", "top of the file"),
        ('where = "x - 0.5"', "expected a condition"),
        ('source = "np.exp(x)"', "leave out 'np.'"),
    ],
)
def test_common_slips_get_their_remedy(line, hint):
    start = "mesh = { x = [0, 1], nx = 4 }\nangles = { polar = 2 }\n[[region]]\n"
    Path("slip.toml").write_text(f"{start}{line}\n", "utf-8")
    with pytest.raises(rb.InputError, match=hint):
        rb.load_problem("slip.toml")


def test_a_hidden_region_gets_a_warning():
    with pytest.warns(rb.RbrteWarning, match="rod has no effect"):
        rb.load_problem(slab({"name": "rod", "boxes": [[0.2, 0.3]]}, {"scattering": 1}))
