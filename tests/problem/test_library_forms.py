"""Each form in which OpenMC and OpenSn write fission, scattering and group edges."""

from pathlib import Path

import numpy as np
import pytest
from numpy.polynomial import legendre

import rbrte_mpi as rb
from rbrte_mpi.problem.libraries.embedding import read_libraries
from rbrte_mpi.problem.libraries.opensn import parse_opensn
from rbrte_mpi.problem.libraries.scatter_formats import ScatterFormat, legendre_moments

from support.infinite_medium import exact_flux, infinite_medium
from support.libraries import write_material, write_openmc
from support.problems import slab

pytestmark = pytest.mark.usefixtures("in_scratch_folder")

TOTAL = np.array([0.5, 1.3])
SCATTERING = np.array([[0.44, 0.05], [0.001, 1.25]])
ABSORPTION = TOTAL - SCATTERING.sum(axis=1)

NU = np.array([0.005, 0.025])
CHI = np.array([0.7, 0.3])
CHI_PROMPT = np.array([1.0, 0.0])
CHI_DELAYED = np.array([[0.5, 0.5], [0.2, 0.8]])  # (families, groups)
BETA = np.array([0.05, 0.1])
DELAYED = np.outer(BETA, NU)
PROMPT = NU - DELAYED.sum(axis=0)
DELAYED_MATRICES = DELAYED[:, :, None] * CHI_DELAYED[:, None, :]

WHOLE = np.outer(NU, CHI)
PROMPT_MATRIX = np.outer(PROMPT, CHI_PROMPT)
SPLIT = PROMPT_MATRIX + DELAYED_MATRICES.sum(axis=0)
ONE_DELAYED_SPECTRUM = PROMPT_MATRIX + np.outer(NU - PROMPT, CHI_DELAYED[1])

SPECTRA = {"chi-prompt": CHI_PROMPT, "chi-delayed": CHI_DELAYED}
PARTS = {"prompt-nu-fission": PROMPT, "delayed-nu-fission": DELAYED}
MATRIX_PARTS = {"prompt-nu-fission": PROMPT_MATRIX, "delayed-nu-fission": DELAYED_MATRICES}


def production_of(datasets):
    write_material("m.h5", TOTAL, SCATTERING, datasets)
    problem = rb.load_problem(infinite_medium({"material": "m"}, library="m.h5"))
    return sum(material.production for material in problem.materials)


def flux_of(library, material="m", **keys):
    problem = infinite_medium({"material": material} | keys, library=library)
    return rb.solve(problem).scalar_flux[:, 0]


@pytest.mark.parametrize(
    ("datasets", "expected"),
    [
        ({"nu-fission": NU, "chi": 3 * CHI}, WHOLE),
        ({"nu-fission": NU, "chi-prompt": CHI}, WHOLE),
        ({"nu-fission": NU, "chi": CHI, "prompt-nu-fission": PROMPT}, WHOLE),
        ({"nu-fission": NU, "chi": CHI, "beta": BETA} | SPECTRA | PARTS, WHOLE),
        ({"nu-fission": WHOLE}, WHOLE),
        ({"nu-fission": WHOLE, "beta": BETA}, WHOLE),
        ({"chi": CHI} | PARTS, WHOLE),
        (SPECTRA | PARTS, SPLIT),
        ({"nu-fission": NU} | SPECTRA | PARTS, SPLIT),
        ({"nu-fission": NU, "chi": CHI} | SPECTRA | PARTS, SPLIT),
        ({"nu-fission": NU, "beta": BETA} | SPECTRA | PARTS, SPLIT),
        ({"nu-fission": NU, "beta": BETA} | SPECTRA, SPLIT),
        ({"nu-fission": NU, "delayed-nu-fission": DELAYED} | SPECTRA, SPLIT),
        (MATRIX_PARTS, SPLIT),
        ({"nu-fission": WHOLE} | MATRIX_PARTS, SPLIT),
        ({"chi-prompt": CHI_PROMPT} | MATRIX_PARTS | {"prompt-nu-fission": PROMPT}, SPLIT),
        (
            {"nu-fission": NU, "beta": [[0.05, 0], [0, 0.1]]} | SPECTRA,
            NU[:, None] * [[0.975, 0.025], [0.92, 0.08]],
        ),
        (PARTS | SPECTRA | {"chi-delayed": CHI_DELAYED[1]}, ONE_DELAYED_SPECTRUM),
        (
            {"nu-fission": NU, "prompt-nu-fission": PROMPT}
            | SPECTRA
            | {"chi-delayed": CHI_DELAYED[1]},
            ONE_DELAYED_SPECTRUM,
        ),
        (
            PARTS | SPECTRA | {"chi-delayed": [[0, 0], [0.2, 0.8]]},
            np.outer(NU, [0.92, 0.08]),
        ),
    ],
)
def test_prompt_and_delayed_neutrons_of_openmc(datasets, expected):
    np.testing.assert_allclose(production_of(datasets), expected, rtol=1e-14)


@pytest.mark.parametrize(
    ("datasets", "cause"),
    [
        ({"nu-fission": NU} | SPECTRA, "neither beta nor delayed-nu-fission"),
        ({"nu-fission": NU, "beta": [0.5, 0.5000001]} | SPECTRA, "beta: .* up to 1.0000000"),
        ({"nu-fission": NU, "beta": [0.1] * 3} | SPECTRA, "chi-delayed: has the shape"),
        ({"nu-fission": NU, "chi": [0, 0]}, r"no spectrum χ .* as region\[0\].chi"),
    ],
)
def test_fission_data_that_cannot_be_used(datasets, cause):
    with pytest.raises(rb.InputError, match=cause):
        production_of(datasets)


def test_a_delayed_spectrum_reaches_the_flux():
    write_material("m.h5", TOTAL, SCATTERING, {"nu-fission": NU, "beta": BETA} | SPECTRA)
    np.testing.assert_allclose(flux_of("m.h5"), [32.684, 34.857], rtol=2e-5)


def test_a_trace_of_fission_without_a_spectrum_is_left_out():
    write_material("m.h5", TOTAL, SCATTERING, {"nu-fission": [2.5e-9, 0], "chi": [0, 0]})
    with pytest.warns(rb.RbrteWarning, match="this trace is left out"):
        np.testing.assert_allclose(flux_of("m.h5"), 1 / 0.059, rtol=1e-11)


def test_fission_without_a_spectrum_takes_that_of_the_region():
    write_material("m.h5", TOTAL, SCATTERING, {"nu-fission": NU, "chi": [0, 0]})
    flux = flux_of("m.h5", {"m": 2}, chi=CHI, density=3)
    np.testing.assert_allclose(6 * flux, exact_flux(TOTAL, SCATTERING + WHOLE), rtol=1e-10)


def test_a_spectrum_that_cannot_replace_the_librarys_gets_a_warning():
    write_material("m.h5", TOTAL, SCATTERING, {"nu-fission": NU, "chi": CHI})
    with pytest.warns(rb.RbrteWarning, match=r"region\[0\].chi has no effect, as 'm'"):
        rb.load_problem(infinite_medium({"material": "m", "chi": [0, 1]}, library="m.h5"))


def opensn_file(**blocks):
    """Two groups and two precursors. A block is a list of values by index, or of its lines."""
    text = "NUM_GROUPS 2\nNUM_PRECURSORS 2\n"
    for name, entries in ({"SIGMA_T": TOTAL} | blocks).items():
        text += f"{name}_BEGIN\n"
        for index, entry in enumerate(entries):
            text += f"{entry}\n" if isinstance(entry, str) else f"{index} {entry}\n"
        text += f"{name}_END\n"
    return text


OPENSN_SPECTRA = {
    "CHI_PROMPT": CHI_PROMPT,
    "CHI_DELAYED": [f"G_PRECURSOR_VAL {g} {j} {x}" for (j, g), x in np.ndenumerate(CHI_DELAYED)],
    "PRECURSOR_FRACTIONAL_YIELDS": BETA,
}


@pytest.mark.parametrize(
    "blocks",
    [
        {"SIGMA_F": NU / 2, "NU_PROMPT": [1.7, 1.7], "NU_DELAYED": [0.3, 0.3]},
        {"SIGMA_F": NU / 2, "NU": [2, 2], "BETA": [0.15, 0.15]},
        {"SIGMA_F": NU / 2, "NU_PROMPT": [1.7, 1.7], "BETA": [0.15, 0.15]},
        {"NU_SIGMA_F": NU, "BETA": [0.15, 0.15], "CHI": [0, 0], "ENERGY_DEPOSITION": [1, -1]},
    ],
)
def test_prompt_and_delayed_neutrons_of_opensn(blocks):
    entry = parse_opensn(opensn_file(**blocks, **OPENSN_SPECTRA))
    np.testing.assert_allclose(entry.temperatures[0].production, SPLIT, rtol=1e-14)


def test_a_delayed_spectrum_of_opensn_needs_its_share():
    with pytest.raises(rb.InputError, match="CHI_DELAYED needs BETA or NU_DELAYED"):
        parse_opensn(opensn_file(NU_SIGMA_F=NU, **OPENSN_SPECTRA))


def test_the_older_keyword_of_opensn():
    lines = [f"M_GPRIME_G_VAL 0 {entry}" for entry in ("0 0 0.4", "0 1 0.25", "1 1 1.0")]
    Path("m.xs").write_text(opensn_file(SIGMA_T=[0.8, 1.5], TRANSFER_MOMENTS=lines))
    np.testing.assert_allclose(flux_of("m.xs"), [2.5, 1.25], rtol=1e-11)


@pytest.mark.parametrize("scatter_format", [ScatterFormat.HISTOGRAM, ScatterFormat.TABULAR])
@pytest.mark.parametrize("intervals", [1, 7, 32])
def test_moments_agree_with_a_gauss_rule_in_each_interval(scatter_format, intervals):
    edges = np.linspace(-1, 1, intervals + 1)
    roots, weights = legendre.leggauss(60)
    cosines = edges[:-1, None] + (roots + 1) / intervals
    random = np.random.default_rng(0)
    if scatter_format is ScatterFormat.HISTOGRAM:
        values = random.random(intervals)
        density = values[:, None] * intervals / 2
    else:
        values = random.random(intervals + 1)
        density = np.interp(cosines, edges, values)
    expected = np.tensordot(density * weights / intervals, legendre.legvander(cosines, 99), axes=2)
    moments = legendre_moments(values[:, None, None], scatter_format, 100)
    np.testing.assert_allclose(moments.ravel(), expected, rtol=0, atol=1e-13)


PHASE_MOMENTS = np.array([1, 0.3, 0.1])
PHASE = legendre.Legendre(PHASE_MOMENTS * [0.5, 1.5, 2.5])
SAMPLED_PHASES = {
    "histogram": np.diff(PHASE.integ()(np.linspace(-1, 1, 65))),
    "tabular": PHASE(np.linspace(-1, 1, 33)),
}


@pytest.mark.parametrize("scatter_format", SAMPLED_PHASES)
def test_a_histogram_or_a_table_acts_like_the_moments_it_was_made_from(scatter_format):
    sampled = np.multiply.outer(SCATTERING, SAMPLED_PHASES[scatter_format])
    datasets = {"absorption": ABSORPTION}
    write_material("m.h5", TOTAL, sampled, datasets, scatter_format=scatter_format)
    np.testing.assert_allclose(flux_of("m.h5"), 1 / 0.059, rtol=1e-10)

    write_material("moments.h5", TOTAL, np.multiply.outer(SCATTERING, PHASE_MOMENTS))
    lit = slab({"material": "m"}, length=5, polar=8, boundary={"left": {"inflow": [1, 0]}})
    problem = rb.load_problem(lit | {"library": "m.h5"})
    expected = rb.solve(lit | {"library": "moments.h5"}).scalar_flux
    np.testing.assert_allclose(rb.solve(problem).scalar_flux, expected, rtol=1e-3)
    assert problem.geometry.order == 7
    assert rb.load_problem(problem, {"angles.order": 3}).geometry.order == 3
    assert read_libraries("m.h5")["m"].describe()["scatter_format"] == scatter_format


def test_a_table_whose_straight_lines_close_the_balance_is_kept():
    peaked = np.multiply.outer(SCATTERING, [0, 0, 0, 0, 4])
    write_material("m.h5", TOTAL, peaked, {"absorption": ABSORPTION}, scatter_format="tabular")
    np.testing.assert_allclose(flux_of("m.h5"), 1 / 0.059, rtol=1e-10)


def test_a_flat_histogram_is_isotropic():
    flat = np.multiply.outer(SCATTERING, [0.25] * 4)
    write_material("m.h5", TOTAL, flat, scatter_format="histogram")
    assert rb.load_problem(slab({"material": "m"}, library="m.h5")).geometry.order == 0


def mix(edges, other_edges):
    groups = len(edges) - 1
    write_material("a.h5", np.ones(groups), np.zeros((groups, groups)), edges=edges)
    write_material("b.h5", np.ones(groups), np.zeros((groups, groups)), edges=other_edges)
    region = {"material": {"a": 1, "b": 1}}
    return rb.load_problem(slab(region, library={"a": "a.h5", "b": "b.h5"}))


@pytest.mark.parametrize(
    "other_edges", [[1e-5, 0.625, 1e7], [20, 6.25e-7, 1e-11], [0, 6.2506e-4, 2e4]]
)
def test_edges_may_differ_in_unit_order_and_the_outermost(other_edges):
    assert mix([0, 0.625, 2e7], other_edges).geometry.groups == 2


@pytest.mark.parametrize(
    ("edges", "other_edges", "cause"),
    [
        ([0, 0.625, 2e7], [0, 1e5, 2e7], "group 2 reaches up to 0.625 in 'a', but to 100000 in"),
        ([0, 0.625, 2e7], [0, 0.625, 20], r"group 1 reaches up to 20000000 in 'a', but to 20 in"),
        ([0, 1, 10, 2e7], [0, 2, 20, 2e7], "up to 1 in 'a', but to 2 in 'b'"),
        ([0, 6.5, 6.55, 2e7], [0, 6.5, 6.6, 2e7], "up to 6.55 in 'a', but to 6.6 in 'b'"),
    ],
)
def test_other_groups_are_refused_with_both_edges(edges, other_edges, cause):
    with pytest.raises(rb.InputError, match=cause):
        mix(edges, other_edges)


@pytest.mark.parametrize(
    ("keys", "factor"),
    [
        ({"temperature": 284}, 1),
        ({"temperature": 293.6}, 1),
        ({"temperature": 610}, 1.2),
        ({"temperature": "T"}, 1.1),
        ({"material": {"fuel": 1, "heavy": 0}}, 1),
    ],
)
def test_temperatures_and_factors_at_their_limits(keys, factor):
    write_openmc("mgxs.h5", {"fuel": {294: 1, 600: 1.2}, "heavy": {294: 2}})
    tables = {"library": "mgxs.h5", "parameters": {"T": [284, 610]}}
    region = {"material": "fuel", "source": {1: 1}}
    flux = rb.solve(slab(region | keys, **tables), [447]).scalar_flux
    expected = rb.solve(slab(region | {"density": factor}, **tables), [447]).scalar_flux
    np.testing.assert_allclose(flux, expected, rtol=1e-11)


@pytest.mark.parametrize("keys", [{"density": 0}, {"material": {"fuel": 0}}])
def test_none_of_a_material_is_a_void(keys):
    write_openmc("mgxs.h5", {"fuel": {294: 1}})
    flux = rb.solve(slab({"material": "fuel", "source": 1} | keys, library="mgxs.h5")).scalar_flux
    np.testing.assert_allclose(flux, rb.solve(slab({"source": 1}, groups=4)).scalar_flux)
