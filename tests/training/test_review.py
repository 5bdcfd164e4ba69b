"""What the mesh or the directions cannot resolve gets a warning, and what they can gets none."""

import pytest

import rbrte_mpi as rb
from rbrte_mpi.api.checking import check
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.problem.catalog import example_names

from support.problems import slab, square
from support.tiers import quick_first

pytestmark = pytest.mark.filterwarnings("error")
MIRRORS = {"bottom": "reflecting", "top": "reflecting"}
GAS = {"scattering": 1, "absorption": 0.5}, {"where": "x < 0.5", "absorption": 1e-5, "source": 1}


def test_a_direction_trapped_in_a_near_void():
    with pytest.warns(rb.RbrteWarning, match=r"vx = 0, vy = .*between mirrors.*azimuthal = 32"):
        rb.solve(square(*GAS, azimuthal=30, boundary=MIRRORS))
    with pytest.warns(rb.RbrteWarning, match=r"vx = 0 runs parallel to the slab.*polar = 6"):
        rb.solve(slab(*GAS, polar=5))
    rb.solve(square(*GAS, azimuthal=32, boundary=MIRRORS))
    rb.solve(square(*GAS, azimuthal=30, boundary={"bottom": "reflecting"}))
    rb.solve(slab(GAS[0] | {"source": 1}, polar=5, cells=1000))


@pytest.mark.parametrize("shape", [slab, square])
@pytest.mark.parametrize(
    ("inflow", "message"),
    [
        ("vx > 0.98", "directions miss boundary.left.inflow.* 0, where 0.0099 is stated"),
        ("exp(-1e8 * (vx - 0.5)**2)", "0, where 4.43e-05 is stated"),
        ("vx - 0.5", "boundary.left.inflow is negative"),
    ],
)
def test_inflows_that_the_directions_miss(shape, inflow, message):
    with pytest.warns(rb.RbrteWarning, match=message):
        rb.solve(shape({"absorption": 1}, polar=8, boundary={"left": {"inflow": inflow}}))


@pytest.mark.filterwarnings("ignore:the scalar flux is negative")
@pytest.mark.parametrize(
    "feature",
    [
        {"where": "(x - 0.3)**2 + (y - 0.3)**2 < 1e-4", "absorption": 200, "scattering": 20},
        {"boxes": [0, 1, 0.3, 0.31]},
    ],
    ids=["black disc", "duct"],
)
def test_a_feature_too_thin_for_the_mesh(feature):
    with pytest.warns(rb.RbrteWarning, match="mesh cannot resolve its effect"):
        rb.solve(square({"scattering": 20, "source": 1}, feature))
    rb.solve(square({"scattering": 20, "source": 1}, {"where": "x*x + y*y < 0.4", "absorption": 9}))


# These search for an accuracy in 2D or 3D, which takes long.
DEAR_EXAMPLES = ["dose", "duct", "optical", "shielding"]
QUICK_EXAMPLES = [name for name in example_names() if name not in DEAR_EXAMPLES]


@pytest.mark.parametrize("name", quick_first(len(QUICK_EXAMPLES), QUICK_EXAMPLES + DEAR_EXAMPLES))
def test_the_examples_give_no_warning(name):
    check(rb.load_problem(name), Communicator())
    rb.solve(name)
