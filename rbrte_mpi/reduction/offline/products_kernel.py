"""The products of a few long vectors with a few others.

BLAS would first copy both sets into a layout of its own, which takes longer than these products do.
"""

import numpy as np

from rbrte_mpi.arrays import Floats
from rbrte_mpi.compiled.cache import kernel
from rbrte_mpi.compiled.lanes import WIDTH, load, spread, total

_TILE = 512  # Entries of each vector. Four tiles and one more fit the first-level cache.
_AT_ONCE = 4  # Vectors on the left. Their sums fill half of AVX2's registers.
_DOUBLE_BYTES = 8


def row_products(left: Floats, right: Floats) -> Floats:
    """left @ right.T, for two arrays whose rows are each contiguous."""
    products = np.zeros((len(left), len(right)))
    whole_vectors = left.shape[1] - left.shape[1] % WIDTH
    if whole_vectors and products.size:
        strides = left.strides[0] // _DOUBLE_BYTES, right.strides[0] // _DOUBLE_BYTES
        _add_products(left[0], right[0], *strides, whole_vectors, products)
    return products + left[:, whole_vectors:] @ right[:, whole_vectors:].T


@kernel
def _add_products(
    left: Floats, right: Floats, left_stride: int, right_stride: int, length: int, products: Floats
) -> None:
    """`left` and `right` are the first rows. The others follow at these strides in memory."""
    left_count, right_count = products.shape
    last = left_count - 1
    for start in range(0, length, _TILE):
        stop = min(start + _TILE, length)
        for first in range(0, left_count, _AT_ONCE):
            # The last row stands in for any that are missing, and those sums are dropped.
            row_0 = first * left_stride
            row_1 = min(first + 1, last) * left_stride
            row_2 = min(first + 2, last) * left_stride
            row_3 = min(first + 3, last) * left_stride
            for column in range(right_count):
                sum_0 = sum_1 = sum_2 = sum_3 = spread(0.0)
                for i in range(start, stop, WIDTH):
                    entries = load(right, column * right_stride + i)
                    sum_0 += load(left, row_0 + i) * entries
                    sum_1 += load(left, row_1 + i) * entries
                    sum_2 += load(left, row_2 + i) * entries
                    sum_3 += load(left, row_3 + i) * entries
                sums = (total(sum_0), total(sum_1), total(sum_2), total(sum_3))
                for k in range(min(_AT_ONCE, left_count - first)):
                    products[first + k, column] += sums[k]
