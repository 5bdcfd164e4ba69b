"""Libraries of OpenMC and OpenSn: solves with them, and the errors for damaged ones."""

import os
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rbrte_mpi as rb
from rbrte_mpi.problem.libraries.opensn import parse_opensn

from support import libraries
from support.commands import result
from support.general import solve_general
from support.infinite_medium import MIRRORS, exact_flux
from support.libraries import opensn_text, write_openmc, write_opensn
from support.problems import slab


def stated(library, material, **keys):
    """A slab of four cells of one material, with a source in group 1."""
    region = {"material": material, "source": {1: 1}} | keys
    return slab(region, length=3, cells=4, library=library)


def exact(factor):
    """That slab's cell means from a plain matrix, for the test material times a factor."""
    # The reference solver takes δ-M's forward peak as a last moment, which is zero here.
    moments = np.concatenate([libraries.SCATTERING, np.zeros((1, 4, 4))])
    production = np.outer(libraries.NU_FISSION, libraries.CHI)
    source = np.array([1.0, 0, 0, 0])
    tables = (factor * libraries.TOTAL, factor * moments, factor * production, source)
    lines = np.linspace(0, 3, 5)
    integrals, _ = solve_general([lines], 1, {"polar": 4}, 1, lambda x: tables, {})
    return integrals / np.diff(lines)


@pytest.fixture(autouse=True)
def files(in_scratch_folder):
    write_openmc("mgxs.h5", {"fuel": {294: 1, 600: 1.2}, "heavy": {900: 2}})
    write_opensn("fuel.xs")


@pytest.mark.parametrize(
    ("library", "material", "keys", "factor"),
    [
        ("mgxs.h5", "fuel", {}, 1),
        ("fuel.xs", "fuel", {}, 1),
        ("mgxs.h5", "fuel", {"temperature": 600}, 1.2),
        ("mgxs.h5", "fuel", {"temperature": 447}, 1.1),
        ({"a": "fuel.xs", "heavy": "mgxs.h5"}, {"a": 0.5, "heavy": "1/4"}, {"density": 1.5}, 1.5),
    ],
)
def test_against_the_plain_matrix(library, material, keys, factor):
    solution = rb.solve(stated(library, material, **keys))
    np.testing.assert_allclose(solution.scalar_flux, exact(factor), rtol=1e-10, atol=1e-30)
    assert solution.balance["error"] < 1e-10


def test_an_empty_group_between_mirrors():
    closed = stated("mgxs.h5", "fuel") | {"boundary": MIRRORS}
    gains = libraries.SCATTERING[0] + np.outer(libraries.NU_FISSION, libraries.CHI)
    total = libraries.TOTAL.copy()
    total[1] = 1  # Nothing enters the empty group, so any total gives it the flux 0.
    expected = exact_flux(total, gains)
    np.testing.assert_allclose(rb.solve(closed).scalar_flux[:, 0], expected, rtol=1e-9)


def test_a_path_is_relative_to_the_file_and_a_model_needs_no_library():
    Path("study").mkdir()
    os.rename("mgxs.h5", "study/data.h5")
    Path("study/p.toml").write_text(
        'library = "data.h5"\nparameters = { rho = [0.9, 1.1] }\nmesh = { x = [0, 3], nx = 4 }\n'
        'angles = { polar = 4 }\nregion = [{ material = { fuel = "rho" }, source = { 1 = 1 } }]\n'
    )
    listed = result("check", "study/p.toml")["library"]
    assert listed["heavy"] == {
        "groups": 4,
        "order": 1,
        "fissile": True,
        "edges": [1e7, 1e3, 10, 1, 0],
        "temperatures": [900],
    }
    rb.train("study/p.toml", output="model.h5")
    os.remove("study/data.h5")
    model = rb.load_model("model.h5")
    assert rb.validate(model, 2)["smallest_effectivity"] >= 1
    np.testing.assert_allclose(rb.solve(model.problem, [1.1]).scalar_flux, exact(1.1), rtol=1e-10)


@pytest.mark.parametrize(
    ("attributes", "cause"),
    [
        ({"representation": "angle"}, "representation is 'angle'"),
        ({"scatter_format": "histgram"}, "scatter_format is 'histgram'.*mean 'histogram'"),
        ({"scatter_format": "tabular"}, "its order is 1, but tabular data need at least 2"),
        ({"order": 2}, "dataset /fuel/294K/scatter_data/scatter_matrix: has the shape"),
        ({"atomic_weight_ratio": 1.0}, "is a nuclide"),
    ],
)
def test_what_is_not_supported_is_named(attributes, cause):
    write_openmc("other.h5", {"fuel": {294: 1}}, **attributes)
    with pytest.raises(rb.InputError, match=cause):
        rb.load_problem(stated("other.h5", "fuel"))


def test_wrong_names_temperatures_and_datasets():
    with h5py.File("mgxs.h5", "r+") as file:
        file["heavy/900K/total"][2] = np.nan
    for problem, cause in (
        (stated("mgxs.h5", "feul"), "did you mean 'fuel'"),
        (stated("mgxs.h5", "fuel", temperature=900), "has data at 294 K, 600 K only"),
        (stated("mgxs.h5", "heavy"), "/heavy/900K/total: holds a value that is not finite"),
        (stated("fuel.xs", "fuel") | {"groups": 3}, "numbers of groups differ"),
        (stated("absent.xs", "fuel"), "absent.xs: cannot be read"),
    ):
        with pytest.raises(rb.InputError, match=cause):
            rb.load_problem(problem)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("3\t2.0", "4\t2.0", "line 5: expected an index from 0 to 3"),
        ("3\t2.0", "3\tnan", "line 5: expected a finite number"),
        ("2\t1.0", "3\t1.0", "line 6: this entry of SIGMA_T is given twice"),
        ("SIGMA_T_END", "", "line 10: SIGMA_T_END is missing"),
        ("TRANSFER_MOMENTS_END", "", "the block TRANSFER_MOMENTS never ends"),
        ("NUM_MOMENTS", "NUM_MOMENT", "line 3: unknown keyword.*NUM_MOMENTS"),
    ],
)
def test_a_damaged_text_gets_its_line_named(old, new, cause):
    with pytest.raises(rb.InputError, match=cause):
        parse_opensn(opensn_text().replace(old, new, 1))


WORDS = opensn_text().replace("\n", " \n ").split(" ")


@given(
    st.dictionaries(
        st.integers(0, len(WORDS) - 1),
        st.sampled_from([*WORDS, "-1", "1e400", "٣", "999"]),
        max_size=4,
    )
)
def test_any_text_gives_a_result_or_an_input_error(changes):
    words = [changes.get(index, word) for index, word in enumerate(WORDS)]
    try:
        entry = parse_opensn(" ".join(words))
    except rb.InputError:
        return
    assert np.isfinite(entry.temperatures[0].production).all()


def test_a_file_without_a_count_of_moments():
    transfer = "TRANSFER_MOMENTS_BEGIN\nM_GFROM_GTO_VAL 0 0 0 1.5\nTRANSFER_MOMENTS_END"
    Path("m.xs").write_text(f"NUM_GROUPS 1\nSIGMA_T_BEGIN\n0 2\nSIGMA_T_END\n{transfer}")
    from_file = rb.solve(slab({"material": "m", "source": 1}, library="m.xs"))
    typed = rb.solve(slab({"total": 2, "scattering": 1.5, "source": 1}))
    assert from_file.norm == pytest.approx(typed.norm)


def write_multiplying(down=0.1, more=""):
    """The material "n", whose group 1 scatters 1.3 particles into itself for each collision."""
    lines = ""
    for source, target, value in [(0, 0, 1.3), (0, 1, down), (1, 1, 0.5)]:
        lines += f"M_GFROM_GTO_VAL 0 {source} {target} {value}\n"
    Path("n.xs").write_text(
        "NUM_GROUPS 2\nSIGMA_T_BEGIN\n0 1\n1 1\nSIGMA_T_END\n"
        f"TRANSFER_MOMENTS_BEGIN\n{lines}TRANSFER_MOMENTS_END\n{more}"
    )


def test_scattering_that_keeps_itself_going_is_refused_in_an_infinite_medium():
    """Group 1 has the flux 1 / (a - 0.3)."""
    write_multiplying()
    region = {"material": "n", "absorption": "a", "source": [1, 0]}
    problem = slab(region, library="n.xs", parameters={"a": [0.25, 1]}, boundary=MIRRORS)
    np.testing.assert_allclose(rb.solve(problem, [0.301]).scalar_flux[0], 1000, rtol=1e-8)
    with pytest.raises(rb.InputError, match=r"at a=0.25: .* supercritical even without fission"):
        rb.train(problem)


def test_such_scattering_is_refused_in_a_thick_layer_but_not_in_a_thin_one():
    write_multiplying()
    absorber = {"absorption": 1, "source": "x < 1"}
    thick = slab(
        absorber, {"boxes": [10, 20], "material": "n"}, library="n.xs", length=20, cells=40
    )
    with pytest.raises(rb.InputError, match="supercritical even without fission"):
        rb.solve(thick)
    thin = slab({"material": "n", "source": 1}, library="n.xs")
    assert rb.solve(thin).scalar_flux.min() > 0


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"down": -0.1}, r"negative \(-0.1\) from group 1 to 2"),
        ({"more": "GROUP_STRUCTURE_BEGIN\n1\nGROUP_STRUCTURE_END"}, r"1 edge\(s\) for 2"),
    ],
)
def test_data_that_cannot_be_right(change, cause):
    write_multiplying(**change)
    with pytest.raises(rb.InputError, match=cause):
        rb.load_problem(slab({"material": "n"}, library="n.xs"))


def test_a_spectrum_with_a_parameter_must_sum_to_1():
    region = {"absorption": 1, "nu_fission": 0.1, "chi": ["c", 0.5]}
    with pytest.raises(rb.InputError, match="chi: must sum to 1, but is"):
        rb.load_problem(slab(region, groups=2, parameters={"c": [0.5, 1.5]}))
