"""The compiled parts around a sweep, at the edges of their tiles and vectors."""

import numpy as np
import pytest

import rbrte_mpi as rb
from rbrte_mpi.full_order.model import open_transport
from rbrte_mpi.parallel.communicator import Communicator
from rbrte_mpi.transport.tally import Tally
from rbrte_mpi.transport.tally_kernel import add_products

from support.problems import square


@pytest.mark.parametrize("unknowns", [3, 8, 1037])
@pytest.mark.parametrize("directions", [1, 4, 7])
def test_the_tallys_products(directions, unknowns):
    random = np.random.default_rng(0)
    functions = random.random((3, directions))
    piece = random.random((directions, unknowns))
    sums = random.random((3, unknowns + 7))
    expected = sums.copy()
    expected[:, 5:-2] += functions @ piece
    assert add_products(functions, piece, sums, 5) == pytest.approx(np.sum(piece**2), rel=1e-13)
    np.testing.assert_allclose(sums, expected, rtol=1e-14)


@pytest.mark.parametrize("scale", [0, 1e-200, 1e-155, 1, 1e200])
def test_a_tallys_norm_survives_squares_out_of_range(scale):
    with open_transport(rb.load_problem(square({"source": 1})), Communicator()) as model:
        flux = np.random.default_rng(0).random(model.space.shape)
        norm = Tally.of(model.space, [], scale * flux).norm
    assert norm == pytest.approx(scale * np.linalg.norm(flux), rel=1e-13, abs=0)
