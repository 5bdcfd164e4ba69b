"""Directions that total reflection or mirrors keep inside a void."""

import numpy as np
import pytest

import rbrte_mpi as rb
from rbrte_mpi.transport.sweep.sweeper import Sweeper

from support.problems import slab, square

METHODS = ["direct", "gmres", "source-iteration"]
GLASS = {"left": {"refractive_index": 1.5}, "right": {"refractive_index": 1.5}}
NO_WAY_OUT = "can neither leave nor be absorbed"


@pytest.fixture
def no_sweeps(monkeypatch):
    def refuse(*arguments, **keywords):
        raise AssertionError("the iteration has begun")

    monkeypatch.setattr(Sweeper, "sweep", refuse)


@pytest.mark.parametrize("method", ["auto", *METHODS])
@pytest.mark.parametrize(
    "changes",
    [
        {"region": [{"source": 1}]},
        {"region": [{"source": 1e-30, "boxes": [0.2, 0.3]}]},
        {"boundary": GLASS | {"right": {"refractive_index": 1.5, "inflow": 1}}},
        {"region": [{"source": 1}], "boundary": GLASS | {"left": "reflecting"}},
    ],
)
def test_feeding_a_trap_is_refused_before_any_sweep(no_sweeps, changes, method):
    with pytest.raises(rb.ConvergenceError, match=NO_WAY_OUT):
        rb.solve(slab({}, boundary=GLASS, solver={"method": method}) | changes)


def test_a_void_channel_between_mirrors_is_a_trap_only_for_its_own_source():
    """Six azimuthal angles include vx = 0, which never leaves a column of cells."""

    def stated(source_box):
        return square(
            {"absorption": 1},
            {"boxes": [0.5, 1, 0, 1]},
            {"boxes": source_box, "source": 1, "absorption": 1.0 * (source_box[1] <= 0.5)},
            azimuthal=6,
            cells=4,
            boundary={"bottom": "reflecting", "top": "reflecting"},
        )

    assert rb.solve(stated([0, 0.25, 0, 1])).balance["error"] < 1e-11
    with pytest.raises(rb.ConvergenceError, match=rf"{NO_WAY_OUT}.* x = 0\.625"):
        rb.solve(stated([0.75, 1, 0, 1]))


@pytest.mark.parametrize("method", METHODS)
def test_a_trap_that_nothing_feeds_stays_empty(method):
    """The diffusion correction is isotropic, and would leave a flux in the trap for good."""
    boundary = GLASS | {"left": {"refractive_index": 1.5, "inflow": "vx > 0.8"}}
    stated = slab({}, polar=8, boundary=boundary, solver={"method": method})
    solution = rb.solve(stated)
    is_trapped = np.abs(solution.directions[:, 0]) < (1 - 1.5**-2) ** 0.5
    assert np.abs(solution.angular_flux[is_trapped]).max() < 1e-11
    nearly_clear = rb.solve(stated | {"region": [{"absorption": 1e-7}], "solver": {}})
    assert solution.flux_integral == pytest.approx(nearly_clear.flux_integral, rel=1e-6)


@pytest.mark.parametrize("method", ["direct", "gmres"])
def test_scattering_from_another_group_into_a_trap_is_refused(method):
    region = {"total": [1, 0], "scattering": [[0.2, 0.5], [0, 0]], "source": [1, 0]}
    stated = slab(region, groups=2, boundary=GLASS, solver={"method": method})
    with pytest.raises(rb.ConvergenceError, match=f"group 2 .*{NO_WAY_OUT}"):
        rb.solve(stated)
