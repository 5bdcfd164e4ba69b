"""The several largest entries of a vector, on a lone process."""

import numpy as np
import pytest

from rbrte_mpi.parallel.argmax import global_largest
from rbrte_mpi.parallel.communicator import Communicator


@pytest.mark.parametrize(
    ("values", "indices"),
    [
        ([1, 7, 3, 9], [3, 1]),
        ([9, 2, 9 + 1e-14, 9 + 2e-14], [0, 2]),
        ([1, np.inf, np.inf, np.inf], [1, 2]),
        ([-np.inf, 4, -np.inf], [1]),
        ([], []),
    ],
    ids=["distinct", "tied", "infinite", "ruled out", "empty"],
)
def test_the_two_largest(values, indices):
    largest = global_largest(Communicator(), np.array(values, dtype=float), 10, 2)
    assert largest == [(10 + index, values[index]) for index in indices]
