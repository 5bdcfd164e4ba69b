"""TSQR, the global argmax, long messages and failing together."""

import numpy as np
import pytest
import scipy.linalg

import rbrte_mpi as rb
from rbrte_mpi.parallel import communicator as communicator_module
from rbrte_mpi.parallel.argmax import global_argmax
from rbrte_mpi.parallel.node_store import NodeStore
from rbrte_mpi.parallel.partition import offsets
from rbrte_mpi.parallel.tsqr import GrowingTsqr, merged_triangles
from rbrte_mpi.reduction.offline.snapshots import pivoted_factor


def factorise(communicator, matrix, layout):
    starts = {
        "even": offsets(len(matrix), communicator.size),
        "few rows": [*range(communicator.size), len(matrix)],
        "all on the last": [0] * communicator.size + [len(matrix)],
    }[layout]
    own = matrix[starts[communicator.rank] : starts[communicator.rank + 1]]
    tsqr = GrowingTsqr(len(own), matrix.shape[1])
    for columns in np.array_split(own.T, [1, 4, 6, 13]):
        tsqr.room(tsqr.columns, len(columns))[:] = columns
        tsqr.append(len(columns))
    return merged_triangles(communicator, [tsqr])[0]


@pytest.mark.parametrize("layout", ["even", "few rows", "all on the last"])
@pytest.mark.parametrize("rows", [20, 5003])
def test_tsqr_against_lapack(communicator, rows, layout):
    matrix = np.random.default_rng(0).normal(size=(rows, 17))
    found, expected = factorise(communicator, matrix, layout), np.linalg.qr(matrix, mode="r")
    signs = np.sign(found.diagonal() * expected.diagonal())
    np.testing.assert_allclose(signs[:, None] * found, expected, atol=1e-12)


@pytest.mark.parametrize("layout", ["even", "few rows", "all on the last"])
@pytest.mark.parametrize("rows", [7, 3001])
def test_rank_deficient_matrices(communicator, rows, layout):
    random = np.random.default_rng(1)
    matrix = random.normal(size=(rows, 6)) * 0.01 ** np.arange(6) @ random.normal(size=(6, 17))
    matrix[:, 2], matrix[:, 9], matrix[rows // 2 :, 0] = 0, matrix[:, 3], 0
    triangle, size = factorise(communicator, matrix, layout), np.linalg.norm(matrix)
    found, expected = (
        np.abs(scipy.linalg.qr(m, mode="r", pivoting=True)[0].diagonal())
        for m in (triangle, matrix)
    )
    np.testing.assert_allclose(found[: len(expected)], expected, rtol=0, atol=1e-14 * size)
    # Lengths far below the square root of round-off, which a Gram matrix would lose.
    directions = np.linalg.svd(matrix, full_matrices=False)[2].T
    lengths = [np.linalg.norm(m @ directions, axis=0) for m in (pivoted_factor(triangle), matrix)]
    np.testing.assert_allclose(*lengths, rtol=0, atol=1e-14 * size)


@pytest.mark.parametrize(
    ("values", "index"),
    [([1, 7, 3, 7, 2, 7], 1), ([1, 2, 9, 9 + 1e-14], 2), ([5], 0), ([-np.inf] * 3, None)],
)
def test_the_argmax_breaks_ties_towards_the_lowest_index(communicator, values, index):
    own = communicator.share(len(values))
    assert global_argmax(communicator, np.array(values, dtype=float)[own], own.start) == index


def test_long_arrays_travel_in_pieces(communicator, monkeypatch):
    monkeypatch.setattr(communicator_module, "MESSAGE_LENGTH", 7)
    whole, written = np.arange(69.0).reshape(23, 3), np.zeros((23, 3))
    own = whole[communicator.share(23)]
    np.testing.assert_array_equal(communicator.sum(whole.copy()), communicator.size * whole)
    np.testing.assert_array_equal(communicator.join(own, offsets(23, communicator.size)), whole)
    communicator.funnel(own, written.__setitem__)
    np.testing.assert_array_equal(communicator.array_from_root(lambda: written), whole)


def test_a_failure_on_one_rank_is_raised_on_all(communicator):
    with pytest.raises(Exception, match="only here"), communicator.failing_together():
        if communicator.rank == communicator.size - 1:
            raise KeyError("only here")
        communicator.sum(np.ones(3))
    assert communicator.sum(1.0) == communicator.size


def test_bad_input_on_one_rank_is_raised_on_all(communicator):
    with pytest.raises(rb.InputError, match="no such file"):
        rb.solve("missing.toml" if communicator.rank == 1 else "homogeneous")
    with pytest.raises(rb.InputError, match="there is no folder"):
        rb.train("homogeneous", output="absent/model.h5")


@pytest.mark.parametrize("may_map", [True, False])
def test_a_node_holds_an_array_once_or_else_each_rank_its_own(communicator, may_map, monkeypatch):
    if not may_map:
        monkeypatch.setattr("rbrte_mpi.parallel.node_store._mapped", lambda *_: None)
    store = NodeStore(communicator)
    arrays = [np.full((100, 100 + count), float(count)) for count in range(70)]
    kept = [store.keep(array.copy()) for array in arrays]
    assert all(np.array_equal(*pair) for pair in zip(kept, arrays, strict=True))

    communicator.check_for_errors()
    if communicator.rank == 0:
        kept[-1][0, 0] = -1
    communicator.check_for_errors()
    assert (kept[-1][0, 0] == -1) == (may_map or communicator.rank == 0)
