"""Turn an object into arrays of bytes for MPI and back, without copying its large arrays.

Pickle's protocol 5 can leave a contiguous NumPy array out of the pickle, and hand over a view of
its memory instead. An object thus becomes a list of *parts*: the pickle, then each large array.

`mpi4py.util.pkl5` does the same, but it pickles and allocates inside its collective calls. A rank
that failed in either would leave the others waiting, with no error check to release them.
"""

import pickle
from typing import Any

import numpy as np
from numpy.typing import NDArray

Bytes = NDArray[np.uint8]

# A smaller array is copied into the pickle, which spares it a message of its own.
SMALLEST_SEPARATE_BYTES = 2**20


def pickle_in_parts(value: Any) -> list[Bytes]:
    """The pickle of `value`, followed by a view of the memory of each large array in it."""
    large_arrays: list[Bytes] = []

    def stays_in_pickle(buffer: pickle.PickleBuffer) -> bool:
        memory = buffer.raw()
        if memory.nbytes < SMALLEST_SEPARATE_BYTES:
            return True
        large_arrays.append(np.frombuffer(memory, dtype=np.uint8))
        return False

    pickled = pickle.dumps(value, protocol=5, buffer_callback=stays_in_pickle)
    return [np.frombuffer(pickled, dtype=np.uint8), *large_arrays]


def unpickle_parts(parts: list[Bytes]) -> Any:
    """The reverse of `pickle_in_parts`. The object's large arrays use the memory of the parts."""
    pickled, *large_arrays = parts
    return pickle.loads(pickled.data, buffers=large_arrays)
