"""Loads, norms of transfer matrices, and the fields of many layers."""

import numpy as np
import pytest

import rbrte_mpi as rb
from rbrte_mpi.full_order.model import open_transport
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.sides import Side
from rbrte_mpi.transport.cross_section import CrossSection
from rbrte_mpi.transport.flux_sums import FluxSums
from rbrte_mpi.transport.load import Load
from rbrte_mpi.transport.medium import Medium

from support.problems import slab, square

TWO_GROUPS = {"total": [1, 2], "scattering": [[0.5, 0.4], [0.3, 1.6]]}


def test_a_sum_of_loads_keeps_every_part():
    one = np.ones(2)
    total = Load.sum(
        [(2, Load(one, {Side.LEFT: one}, one)), (3, Load(angular=one)), (5, Load(one))]
    )
    assert [*total.source, *total.inflows[Side.LEFT], *total.angular] == [7, 7, 2, 2, 5, 5]


@pytest.mark.parametrize(
    "stated",
    [
        slab({"scattering": 1, "phase": {"henyey_greenstein": -0.9}}, polar=8),
        slab(
            {"scattering": 1, "phase": {"henyey_greenstein": -0.7}},
            angles={"polar": 8, "rule": "double-gauss"},
            boundary={"left": {"beam": 1, "cosine": 0.9}},
        ),
        slab(TWO_GROUPS | {"phase": {"legendre": [1, -0.6, 0.3]}}, groups=2),
        square({"scattering": 1, "phase": "rayleigh"}, polar=4, boundary={"left": {"beam": 1}}),
    ],
)
def test_the_norm_bound_of_a_transfer_matrix_is_one(stated):
    problem = rb.load_problem(
        stated, {"mesh.nx": 1} | ({"mesh.ny": 1} if "y" in stated["mesh"] else {})
    )
    with open_transport(problem, Communicator()) as model:
        space, pairs = model.space, model.discrete_problem.pairs
        for _, matrix in model.data(np.zeros(0)).medium.collisions:
            unit = Medium(space, pairs, [(CrossSection.flat(space.mesh, np.ones(1)), matrix)])
            dense = [
                unit.collide(space, column, FluxSums.of(space, column)).ravel()
                for column in np.eye(np.prod(space.shape))
            ]
            norm = np.linalg.norm(dense, 2)
            assert norm <= (1 + 1e-12) * matrix.norm_bound(space, pairs) <= 5 * norm


def layers(asymmetries):
    """Layers of one cell each, under a beam."""
    depths = np.linspace(0, 3, len(asymmetries) + 1)
    regions = [
        {
            "boxes": depths[i : i + 2],
            "total": 1,
            "scattering": 0.9,
            "phase": {"henyey_greenstein": g},
        }
        for i, g in enumerate(asymmetries)
    ]
    return slab(
        *regions,
        mesh={"x": depths, "nx": 1},
        boundary={"left": {"beam": 1, "cosine": 0.6}},
        output=[{"name": "R", "kind": "escape", "side": "left"}],
    )


def test_the_fields_of_layers_grow_linearly_with_their_number():
    def nodes(count):
        problem = rb.load_problem(layers(np.linspace(0.3, 0.8, count)))
        return sum(reaction.field.size for reaction in problem.reactions)

    assert nodes(80) <= 4 * nodes(20)


@pytest.mark.parametrize("method", ["direct", "gmres"])
def test_layers_that_differ_by_nothing_much_are_one_layer(method):
    many = layers(0.6 + 1e-13 * np.arange(30)) | {"solver": {"method": method}}
    one = layers([0.6]) | {"mesh": {"x": [0, 3], "nx": 30}}
    assert len(rb.load_problem(many).reactions) == 30 + 1
    assert rb.solve(many).outputs["R"] == pytest.approx(rb.solve(one).outputs["R"], rel=1e-10)
