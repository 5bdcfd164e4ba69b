"""A full solve gives each output to its own size, or says that it does not."""

import numpy as np
import pytest

import rbrte_mpi as rb

from support.assembled import assemble, directions
from support.problems import slab, square

pytestmark = pytest.mark.filterwarnings("error")
CHANNEL = {"left": {"inflow": 1}, "bottom": "reflecting", "top": "reflecting"}
LEAKAGES = [{"name": side, "kind": "leakage", "side": side} for side in ("left", "right")]


def far_side(**solver):
    mesh = {"x": [0, 50], "nx": 250, "y": [0, 1], "ny": 1}
    medium = {"absorption": 1, "scattering": 0.5}
    return square(medium, polar=4, mesh=mesh, boundary=CHANNEL, output=LEAKAGES, solver=solver)


@pytest.mark.parametrize(
    "solver",
    [
        {},
        {"method": "direct"},
        {"method": "source-iteration"},
        {"dsa": "none"},
        {"tolerance": 1e-4},
    ],
    ids=str,
)
def test_the_far_side_of_a_shield(solver):
    assert rb.solve(far_side(**solver)).outputs["right"] == pytest.approx(4.0619062e-36, 1e-7, 0)


def test_detectors_at_every_depth_against_the_assembled_matrix():
    edges, depths = [np.linspace(0, 24, 193), [0, 1]], range(0, 24, 3)
    outputs = [{"name": f"d{i}", "boxes": [i, i + 0.125, 0, 1]} for i in depths]
    regions = {"absorption": 2, "scattering": "1 + y"}, {"boxes": [0, 0.5, 0, 1], "source": 1}
    mesh = {"x": [0, 24], "nx": 192, "y": [0, 1], "ny": 1}
    mirrors = {"bottom": "reflecting", "top": "reflecting"}
    found = rb.solve(
        square(*regions, azimuthal=4, mesh=mesh, output=outputs, boundary=mirrors)
    ).outputs
    fields = lambda x, y: (1 + y) * (x > 0.5), lambda x, y: 2 * (x > 0.5), lambda x, y: x < 0.5
    means = 8 * assemble(edges, 1, directions(2, 4), *fields, mirrors).solve()[1][::24]
    assert means[-1] < 1e-30 and list(found.values()) == pytest.approx(means, 1e-7, 0)


def test_a_faint_reflection_beside_a_bright_inflow():
    def reflected(scattering):
        region = {"absorption": 1, "scattering": scattering}
        return rb.solve(
            square(region, boundary={"left": {"inflow": 1}}, output=LEAKAGES, azimuthal=16)
        )

    assert reflected(1e-20).outputs["left"] == pytest.approx(
        1e-11 * reflected(1e-9).outputs["left"], 1e-7, 0
    )


def test_an_output_whose_parts_cancel_says_so():
    with pytest.warns(rb.RbrteWarning, match="output 'all' has not settled"):
        rb.solve(square({"scattering": 1, "source": "x - 0.5"}, output=[{"name": "all"}]))


@pytest.mark.parametrize("shape", [slab, square])
@pytest.mark.parametrize("scale", [1e-170, 1e160])
def test_sources_near_the_ends_of_the_floats(shape, scale):
    def stated(source):
        region = {"scattering": "s", "source": source}
        return shape(region, parameters={"s": [1, 2]}, output=LEAKAGES)

    found, unit = rb.solve(stated(scale)), rb.solve(stated(1))
    assert found.norm == pytest.approx(scale * unit.norm, 1e-11, 0)
    assert found.outputs["left"] == pytest.approx(scale * unit.outputs["left"], 1e-11, 0)
    with pytest.raises(rb.InputError, match="other units"):
        rb.train(stated(scale))
    with pytest.raises(rb.InputError, match="would overflow"):
        rb.solve(shape({"absorption": 1e160, "source": 1}))
